"""Which compartments are infected, and which of their inflows are new infections."""

import functools
from dataclasses import dataclass

import casadi as ca
import numpy as np

from ocp.model.compiled import Array, Pointwise, column
from ocp.model.flows import probe_points
from ocp.model.problem import Problem, by_family, families_of, section_of, system_of
from ocp.model.system import System
from ocp.model.transmission import Transmission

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
    names, families = [problem.states[index] for index in states], families_of(problem)
    return ", ".join(
        name
        for stem, own in by_family(problem, names).items()
        for name in ([stem] if len(own) == len(families.get(stem, ())) else [names[k] for k in own])
    )


def infected_states(problem: Problem) -> tuple[list[int], list[int]]:
    """The infected, and those of them that are counted."""
    epidemic, index = section_of(problem, "epidemic"), problem.states.index
    found = functools.cache(lambda: Transmission(system_of(problem)))
    counted = list(map(index, epidemic.get("counted", ())))
    infected = list(map(index, epidemic.get("infected", ()))) or sorted(
        {*found().infected(), *counted, *map(index, epidemic.get("new_infections", ()))}
    )
    if not counted and len(infected) > 1:
        return infected, found().hosts(infected, by_family(problem, problem.states).values())
    return infected, counted or infected


def find_infection(problem: Problem) -> Infection:
    system, epidemic = system_of(problem), section_of(problem, "epidemic")
    given, notes, (infected, counted) = epidemic.get("new_infections"), [], infected_states(problem)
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
    new = []
    for index in infected:
        name = problem.states[index]
        if given is None:
            new.append(_inflows_from_uninfected(system, index, infected))
        else:
            new.append(
                system.equations.expression(given.get(name, 0), f"epidemic.new_infections.{name}")
            )
    if infected and all(term.is_zero() for term in new):
        notes.append(
            "No inflow was recognised as new infection; give it under [epidemic] new_infections."
        )
    return Infection(infected, counted, column(new), tuple(notes))


def _evaluate(system: System, expressions: ca.SX, states: Array) -> Array:
    """At a steady state, at the time at which each is largest."""
    probe = Pointwise([system.equations.point, system.equations.p], values=expressions)
    values = probe(probe_points(system, states), system.p).values
    return values[np.abs(values).argmax(axis=0), np.arange(values.shape[1])]


def _populated(system: System) -> Array:
    positive = system.initial[system.initial > 0]
    return np.where(system.initial > 0, system.initial, positive.min(initial=1.0))


def _inflows_from_uninfected(system: System, index: int, infected: list[int]) -> ca.SX:
    equations = system.equations
    symbols = [*equations.x.elements(), *equations.z.elements()]
    sources = [*range(system.n), *equations.lag_sources]
    states = [(s, source) for s, source in zip(symbols, sources, strict=True) if source < system.n]
    uninfected = column([s for s, source in states if source not in infected])
    anyone = column([s for s, _ in states])
    probe = _populated(system)
    probe[infected] *= 1e-3

    def saturates(term: ca.SX) -> bool:
        """As (N - I)*I does, in which the susceptible have no name."""
        own = equations.x[index]
        if not ca.depends_on(term, own) or (ca.is_linear(term, anyone)):
            return False
        slope = ca.gradient(term, own)
        (first, second) = _evaluate(system, ca.vertcat(slope, ca.gradient(slope, own)), probe)
        return bool(first < 0 or second < 0)

    def incoming(terms: list[ca.SX]) -> list[ca.SX]:
        involved = [term for term in terms if ca.depends_on(term, uninfected) or saturates(term)]
        values = _evaluate(system, column(involved), probe) if involved else np.empty(0)
        return [term for term, value in zip(involved, values, strict=True) if value >= 0]

    def split(expression: ca.SX, depth: int = 0) -> list[ca.SX]:
        """Terms, multiplying out only brackets that hold an inflow: (beta*S - gamma)*I, but
        neither (1 - u)*S*I nor (N - I - R)*I."""
        if depth > 200 or not ca.depends_on(expression, anyone) or expression.is_symbolic():
            return [expression]
        code, parts = expression.op(), [expression.dep(k) for k in range(expression.n_dep())]
        if code in (ca.OP_ADD, ca.OP_SUB):
            sign = 1 if code == ca.OP_ADD else -1
            return split(parts[0], depth + 1) + [sign * term for term in split(parts[1], depth + 1)]
        if code in (ca.OP_NEG, ca.OP_TWICE):
            return [(-1 if code == ca.OP_NEG else 2) * term for term in split(parts[0], depth + 1)]
        if code not in (ca.OP_MUL, ca.OP_DIV):
            return [expression]
        factors = []
        for position, part in enumerate(parts):
            terms = [part] if position and code == ca.OP_DIV else split(part, depth + 1)
            factors.append(terms if len(terms) > 1 and incoming(terms) else [part])
        if len(factors[0]) * len(factors[1]) > _MOST_TERMS:
            return [expression]
        return [a * b if code == ca.OP_MUL else a / b for a in factors[0] for b in factors[1]]

    return sum(incoming(split(equations.rates[index])), ca.SX(0))
