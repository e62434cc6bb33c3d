"""The section on the control problem, and on Pontryagin's conditions for it."""

from typing import Any

import numpy as np

from ocp.chapter.findings import Findings
from ocp.chapter.model import MOST_EQUATIONS, label_of, spread
from ocp.chapter.writer import Writer
from ocp.formulas.derivation import derive, hidden_meanings, statement
from ocp.formulas.indexed import IrregularError
from ocp.formulas.indexed_derivation import IndexedSystem
from ocp.formulas.orders import RATES
from ocp.formulas.prose import Section, Sentence
from ocp.formulas.symbolic import symbol
from ocp.model.problem import (
    Problem,
    by_family,
    decision_ranges,
    families_of,
    levels_of,
    section_of,
    system_of,
)
from ocp.model.references import final_time_name
from ocp.report.blocks import Symbol
from ocp.report.wording import tr

# A model with groups that has no indexed form is written member by member up to this size.
_MOST_STATES = 12


def write_control(w: Writer, found: Findings) -> None:
    problem = found.problem
    w.section(tr("The optimal control problem"))
    with w.part(tr("Controls and objective")):
        _levers(w, problem)
        _objective(w, problem)
    with w.part(tr("Existence of an optimal control")):
        proof = found.existence()
        w.theorem(proof, Sentence("the existence of an optimal control"))
        if proof.holds:
            w.sources.add("Fleming")
    with w.part(tr("Necessary conditions")):
        _conditions(w, found.in_time(lambda: _sections(problem)))


def _levers(w: Writer, problem: Problem) -> None:
    system = system_of(problem)
    levels = levels_of(problem)
    rows: list[list[Any]] = []
    for stem, members in by_family(problem, problem.controls).items():
        first = members[0]
        rules = []
        if np.isfinite(system.hold[first]):
            rules.append(Sentence("held for {time}", time=w.time(system.hold[first])))
        if first in levels:
            rules.append(Sentence("one of {levels}", levels=tuple(levels[first].tolist())))
        if np.isfinite(system.max_change[first]):
            rules.append(
                Sentence("changes by at most {size}", size=float(system.max_change[first]))
            )
        bounds = (spread(ends[members]) for ends in (system.lower, system.upper))
        rows.append([Symbol(stem), label_of(problem, "controls", stem), *bounds, tuple(rules)])
    ranges = np.reshape(list(decision_ranges(problem).values()), (-1, 2))
    for stem, members in by_family(problem, problem.decisions).items():
        rows.append(
            [
                Symbol(stem),
                label_of(problem, "decisions", stem),
                *map(spread, ranges[members].T),
                tr("one number"),
            ]
        )
    w.say(
        Sentence(
            "What may be chosen is {names}, within the bounds of {table}.",
            names=tuple(row[0] for row in rows),
            table=w.next_table,
        )
    )
    w.table(
        Sentence("The controls and their bounds."),
        [tr("Control"), tr("Meaning"), tr("Least"), tr("Greatest"), tr("Remark")],
        rows,
    )


def _objective(w: Writer, problem: Problem) -> None:
    system = system_of(problem)
    equations = system.equations
    if families_of(problem):
        objective = [IndexedSystem(problem).objective()]
        limits = []
    else:
        (section,) = statement(problem)._sections
        defined = set(map(symbol, section_of(problem, "definitions")))
        stated = [
            each
            for each in section.relations
            if each.left.func not in RATES and not (each.left in defined and each.sign == "=")
        ]
        objective, limits = stated[:1], stated[1:]
    w.say(
        Sentence("The aim is to minimise the objective")
        if equations.sign > 0
        else Sentence("The aim is to maximise the objective")
    )
    w.equations(objective)
    end = symbol(final_time_name(equations.translator.declared))
    earliest, latest = system.end_range
    w.say(
        Sentence(
            "The final time {name} is free, from {earliest} to {latest}.",
            name=end,
            earliest=earliest,
            latest=w.time(latest),
        )
        if equations.free_end
        else Sentence("The final time is {name} = {end}.", name=end, end=w.time(latest)),
        *hidden_meanings(equations),
        limits and Sentence("The following constraints must hold."),
    )
    w.equations(limits[:MOST_EQUATIONS])
    texts = [
        each.text for kind in equations.constraints.values() for each in kind if not each.hidden
    ]
    if texts and not limits:
        w.say(
            Sentence(
                "There are {count} constraints, of which the first is {first}.",
                count=len(texts),
                first=texts[0],
            )
        )


def _sections(problem: Problem) -> list[Section]:
    if families_of(problem):
        try:
            return IndexedSystem(problem).conditions()
        except IrregularError:
            if len(problem.states) > _MOST_STATES:
                return []
    return derive(problem)._sections[1:]  # the first states the problem, or that it is too large


def _conditions(w: Writer, sections: list[Section]) -> None:
    w.sources.add("Pontryagin")
    w.say(
        Sentence(
            "The principle of Pontryagin et al. (1962) gives conditions that an optimal control "
            "must meet. It gives each state a costate, which is the marginal value of that state."
        )
    )
    if not sections:
        w.say(
            Sentence(
                "For this model the conditions are too long to print. The rate of each costate "
                "is minus the derivative of the Hamiltonian by its state."
            )
        )
    openings = {
        "Hamiltonian": Sentence(
            "The Hamiltonian is the running cost, plus each costate times the rate of its state."
        ),
        "Adjoint system": Sentence(
            "The rate of each costate is minus the derivative of the Hamiltonian by its state, "
            "which gives the adjoint equations."
        ),
        "Events": Sentence("At an event the states and the costates jump."),
        "Transversality conditions": Sentence(
            "The costates are fixed at the final time, by the transversality conditions."
        ),
        "Control law": Sentence(
            "The control law follows from the derivative of the Hamiltonian by each control, "
            "together with the bounds."
        ),
        "Decisions": Sentence("Each constant that is chosen has a condition of its own."),
        "Complementary slackness": Sentence(
            "Each constraint has a multiplier, which is zero wherever the constraint is slack."
        ),
    }
    for section in sections:
        w.say(openings[section.heading], *section.notes[:6])
        w.equations(section.relations[:MOST_EQUATIONS])
        if (left := len(section.relations) - MOST_EQUATIONS) > 0:
            w.say(Sentence("A further {count} equations are left out.", count=left))
