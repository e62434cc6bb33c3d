"""Which compartments are infected, and which of their inflows are new infections."""

import functools
from dataclasses import dataclass

import casadi as ca
import numpy as np

from ocp.model.flows import probe_points
from ocp.model.problem import Problem, by_family, families_of, section_of, system_of
from ocp.model.system import System
from ocp.model.transmission import Transmission
from ocp.numerics.compiled import Array, Pointwise, column

_MOST_TERMS = 2000


@dataclass(frozen=True, eq=False)
class Infection:
    """`new` holds the new infections of each of the `infected` states. Cases and peaks are those
    of the `counted` ones."""

    infected: list[int]
    counted: list[int]
    new: ca.SX
    notes: tuple[str, ...]

    @property
    def incidence(self) -> ca.SX:
        terms = zip(self.infected, self.new.elements(), strict=True)
        return sum((term for state, term in terms if state in self.counted), ca.SX(0))


def listed(problem: Problem, states: list[int]) -> str:
    """Their names; a whole group by its own."""
    names = [problem.states[index] for index in states]
    families = families_of(problem)
    return ", ".join(
        name
        for stem, own in by_family(problem, names).items()
        for name in ([stem] if len(own) == len(families.get(stem, ())) else [names[k] for k in own])
    )


def infected_states(problem: Problem) -> tuple[list[int], list[int]]:
    """The infected, and those of them that are counted."""
    epidemic = section_of(problem, "epidemic")
    index = problem.states.index
    found = functools.cache(lambda: Transmission(system_of(problem)))
    counted = list(map(index, epidemic.get("counted", ())))
    infected = list(map(index, epidemic.get("infected", ()))) or sorted(
        {*found().infected(), *counted, *map(index, epidemic.get("new_infections", ()))}
    )
    if not counted and len(infected) > 1:
        return infected, found().hosts(infected, by_family(problem, problem.states).values())
    return infected, counted or infected


def find_infection(problem: Problem) -> Infection:
    system = system_of(problem)
    epidemic = section_of(problem, "epidemic")
    given = epidemic.get("new_infections")
    notes = []
    infected, counted = infected_states(problem)
    if "infected" not in epidemic:
        notes.append(
            f"From the equations, the infected compartments are {listed(problem, infected)}; "
            f"set [epidemic] infected to say otherwise."
            if infected
            else "No cycle of infection was found in the equations; list the infected "
            "compartments under [epidemic] infected."
        )
    if counted != infected and "counted" not in epidemic:
        notes.append(
            f"Cases and peaks count {listed(problem, counted)}, of the longest-lived "
            f"population; set [epidemic] counted to say otherwise."
        )
    if given is None:
        new = list(map(_Inflows(system, infected), infected))
    else:
        names = (problem.states[index] for index in infected)
        new = [
            system.equations.expression(given.get(name, 0), f"epidemic.new_infections.{name}")
            for name in names
        ]
    if infected and all(term.is_zero() for term in new):
        notes.append(
            "No inflow was recognised as new infection; give it under [epidemic] new_infections."
        )
    return Infection(infected, counted, column(new), tuple(notes))


class _Inflows:
    """The inflows to an infected state that involve an uninfected one."""

    def __init__(self, system: System, infected: list[int]) -> None:
        equations = system.equations
        sources = system.layout.sources.tolist()
        self.system = system
        self.equations = equations
        self.infected = set(infected)
        slots = zip(equations.point.elements(), sources, strict=True)
        self._states = {
            symbol.element_hash(): source for symbol, source in slots if 0 <= source < system.n
        }
        states = np.where(
            system.initial > 0, system.initial, system.initial[system.initial > 0].min(initial=1.0)
        )
        states[infected] *= 1e-3
        symbols = ca.vertcat(equations.point, equations.p).elements()
        values = np.column_stack(
            [probes := probe_points(system, states), np.tile(system.p, (len(probes), 1))]
        )
        self._values = {
            symbol.element_hash(): own for symbol, own in zip(symbols, values.T, strict=True)
        }

    def __call__(self, state: int) -> ca.SX:
        return sum(self._incoming(state, self._split(state, self.equations.rates[state])), ca.SX(0))

    def _reads(self, expression: ca.SX) -> set[int]:
        keys = (symbol.element_hash() for symbol in ca.symvar(expression))
        return {self._states[key] for key in keys if key in self._states}

    def _evaluate(self, expressions: ca.SX) -> Array:
        """At a steady state, at the time at which each is largest."""
        symbols = ca.symvar(expressions)
        probes = np.transpose([self._values[symbol.element_hash()] for symbol in symbols])
        values = Pointwise([column(symbols), ca.SX(0, 1)], values=expressions)(
            probes, np.empty(0)
        ).values
        return values[np.abs(values).argmax(axis=0), np.arange(values.shape[1])]

    def _saturates(self, state: int, term: ca.SX) -> bool:
        """As (N - I)*I does, in which the susceptible have no name."""
        if state not in self._reads(term) or not self._reads(
            slope := ca.gradient(term, own := self.equations.x[state])
        ):
            return False
        return bool((self._evaluate(ca.vertcat(slope, ca.gradient(slope, own))) < 0).any())

    def _incoming(self, state: int, terms: list[ca.SX]) -> list[ca.SX]:
        involved = [
            term
            for term in terms
            if self._reads(term) - self.infected or self._saturates(state, term)
        ]
        values = self._evaluate(column(involved)) if involved else np.empty(0)
        return [term for term, value in zip(involved, values, strict=True) if value >= 0]

    def _split(self, state: int, expression: ca.SX, depth: int = 0) -> list[ca.SX]:
        """Terms, multiplying out only brackets that hold an inflow: (beta*S - gamma)*I, but
        neither (1 - u)*S*I nor (N - I - R)*I."""
        if depth > 200 or expression.is_symbolic() or not self._reads(expression):
            return [expression]
        code = expression.op()
        parts = [expression.dep(k) for k in range(expression.n_dep())]
        split = functools.partial(self._split, state, depth=depth + 1)
        if code in (ca.OP_ADD, ca.OP_SUB):
            return split(parts[0]) + [
                term if code == ca.OP_ADD else -term for term in split(parts[1])
            ]
        if code in (ca.OP_NEG, ca.OP_TWICE):
            return [(-1 if code == ca.OP_NEG else 2) * term for term in split(parts[0])]
        if code not in (ca.OP_MUL, ca.OP_DIV):
            return [expression]
        factors = []
        for position, part in enumerate(parts):
            terms = [part] if position and code == ca.OP_DIV else split(part)
            factors.append(terms if len(terms) > 1 and self._incoming(state, terms) else [part])
        if len(factors[0]) * len(factors[1]) > _MOST_TERMS:
            return [expression]
        return [a * b if code == ca.OP_MUL else a / b for a in factors[0] for b in factors[1]]
