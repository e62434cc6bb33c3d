"""Which compartments are infected, and which of their inflows are new infections."""

import functools
from dataclasses import dataclass

import casadi as ca
import numpy as np

from ocp.model.new_infections import new_infections
from ocp.model.problem import (
    Problem,
    by_family,
    can_be_written_out,
    compact,
    core_of,
    families_of,
    from_core,
    section_of,
    system_of,
)
from ocp.model.transmission import transmission_of
from ocp.numerics.compiled import column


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


def _members_apart(problem: Problem) -> Problem:
    """A stand-in for a model that is too large to write out. Each member of a group meets only its
    own kind, at the total of its row of each square matrix. That shows what a compartment does."""
    if can_be_written_out(problem):
        return problem
    core = core_of(compact(problem))
    definitions = core.setdefault("definitions", {})
    for coupling in core.pop("couplings"):
        terms = coupling["terms"]
        matrix = coupling["matrix"]
        if len(matrix) == len(terms):
            matrix = np.diag(matrix.sum(axis=1))
        for name, row in zip(coupling["sums"], matrix, strict=True):
            parts = [f"{row[k]:.17g}*({terms[k]})" for k in np.flatnonzero(row)]
            definitions[name] = " + ".join(parts) or 0
    return from_core(core, compact(problem))


def infected_states(problem: Problem) -> tuple[list[int], list[int]]:
    """The infected, and those of them that are counted."""
    epidemic = section_of(problem, "epidemic")
    index = problem.states.index
    found = functools.cache(lambda: transmission_of(system_of(_members_apart(problem))))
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
        notes += _on_the_reading(problem, infected)
    if counted != infected and "counted" not in epidemic:
        notes.append(
            f"Cases and peaks count {listed(problem, counted)}, of the longest-lived "
            f"population; set [epidemic] counted to say otherwise."
        )
    if given is None:
        new = new_infections(transmission_of(system).flows, infected)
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


def _on_the_reading(problem: Problem, infected: list[int]) -> list[str]:
    if not infected:
        return [
            "No cycle of infection was found in the equations; list the infected compartments "
            "under "
            "[epidemic] infected."
        ]
    notes = [
        f"From the equations, the infected compartments are {listed(problem, infected)}; "
        f"set [epidemic] infected to say otherwise."
    ]
    transmission = transmission_of(system_of(problem))
    strains, _, others = transmission.reading
    notes += [
        f"{listed(problem, other)} spreads by contact too. As the objective does not count it, "
        "it is "
        "read as a behaviour and not as an infection; list it among the infected to say otherwise."
        for other in others
    ]
    taken = {
        first: strain
        for strain in strains
        for first in strain[:1]
        for contact in transmission.flows.contacts
        if contact.victim in strain
        and contact.recipient in infected
        and contact.recipient not in strain
    }
    return notes + [
        f"Another strain takes over the hosts of {listed(problem, strain)}, which is read as an "
        "infection "
        "too. If it is a behaviour, or a prey, list the infected without it."
        for strain in list(taken.values())[:3]
    ]
