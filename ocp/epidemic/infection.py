"""Which compartments are infected, and which of their inflows are new infections."""

import re
from dataclasses import dataclass

import casadi as ca
import numpy as np

from ocp.model.compiled import Array, column
from ocp.model.problem import Problem, section_of, system_of
from ocp.model.system import System

_MOST_TERMS = 2000


@dataclass(frozen=True, eq=False)
class Infection:
    """`new` holds the new infections of each of the `infected` states."""

    infected: list[int]
    new: ca.SX
    notes: tuple[str, ...]

    @property
    def counted(self) -> list[int]:
        return self.infected


def find_infection(problem: Problem) -> Infection:
    system, epidemic = system_of(problem), section_of(problem, "epidemic")
    given, notes = epidemic.get("new_infections"), []
    if "infected" in epidemic:
        infected = [problem.states.index(name) for name in epidemic["infected"]]
    else:
        infected = _guess_infected(system, [problem.states.index(name) for name in given or ()])
        names = ", ".join(problem.states[index] for index in infected)
        notes.append(
            f"The infected compartments are taken to be {names}; set "
            "[epidemic] infected to say otherwise."
            if infected
            else "No infected compartment is known; list them under [epidemic] infected."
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
    return Infection(infected, column(new), tuple(notes))


def _evaluate(system: System, expressions: ca.SX, states: Array) -> Array:
    """At a steady state, with the controls a third of the way into their ranges."""
    ranges = np.nan_to_num(system.upper - system.lower, posinf=0)
    controls = np.where(ranges > 0, system.lower + ranges / 3, system.baseline)
    point = system.steady((system.start + system.end) / 2, states, controls)
    function = ca.Function(
        "probe", [system.equations.point, system.equations.p], [ca.densify(expressions)]
    )
    return function(point, system.p).full().ravel()


def _populated(system: System) -> Array:
    positive = system.initial[system.initial > 0]
    return np.where(system.initial > 0, system.initial, positive.min(initial=1.0))


def _guess_infected(system: System, known: list[int]) -> list[int]:
    """The states named like I or E, and then the smallest ones that could rekindle them."""
    names, equations = system.equations.state_names, system.equations
    infected = sorted(
        {
            *known,
            *(i for i, n in enumerate(names) if re.fullmatch(r"[IE](_?\w{0,2})|[Ii]nfect\w*", n)),
        }
    )
    while 0 < len(infected) < system.n:
        states = _populated(system)
        states[infected] = 0
        rates = equations.rates[infected]
        if not _evaluate(system, rates, states).any():
            return infected
        variables = ca.vertcat(equations.x, equations.z)
        effects = _evaluate(system, ca.sum1(ca.fabs(ca.jacobian(rates, variables))), states)
        sources = np.array([*range(system.n), *equations.lag_sources])[effects > 0]
        feeders = [int(i) for i in sources if i < system.n and i not in infected]
        if not feeders:
            break
        infected = sorted([*infected, min(feeders, key=lambda index: system.initial[index])])
    return []


def _inflows_from_uninfected(system: System, index: int, infected: list[int]) -> ca.SX:
    equations = system.equations
    symbols = [*equations.x.elements(), *equations.z.elements()]
    sources = [*range(system.n), *equations.lag_sources]
    states = [(s, source) for s, source in zip(symbols, sources, strict=True) if source < system.n]
    uninfected = column([s for s, source in states if source not in infected])
    anyone = column([s for s, _ in states])
    probe = _populated(system)
    probe[infected] *= 1e-3

    def incoming(terms: list[ca.SX]) -> list[ca.SX]:
        involved = [term for term in terms if ca.depends_on(term, uninfected)]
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
