"""The conditions that events and decisions add (Bryson and Ho, 1975, sections 3.5 to 3.7)."""

from collections.abc import Iterator
from typing import NamedTuple

import sympy as sp
from sympy.core.function import AppliedUndef

from ocp.formulas.optimality import Optimality
from ocp.formulas.prose import Section, Sentence
from ocp.formulas.symbolic import TIME, Formulas, product, step, symbol, value_at
from ocp.formulas.typesetting import Relation, after, before, integral, ordered
from ocp.model.problem import section_of
from ocp.solving.decision_search import searched_decisions

# An event that is repeated more often is written once, for a time t_k.
_WRITTEN_OUT = 3


class _Event(NamedTuple):
    """`worth` is its cost plus the costates after it times the states after it."""

    times: list[sp.Expr]
    changes: dict[str, sp.Expr]
    cost: sp.Expr
    worth: sp.Expr


def _events(system: Optimality) -> Iterator[_Event]:
    equations = system.equations
    convert = Formulas(system.equations).convert
    for jump in equations.jumps:
        values = dict(zip(equations.state_names, map(convert, jump.after.elements()), strict=True))
        worth = convert(jump.cost) + sum(
            symbol(system.formulas.costate(name)) * value for name, value in values.items()
        )
        changes = {name: values[name] for name in (equations.state_names[k] for k in jump.changed)}
        yield _Event(list(map(convert, jump.times.elements())), changes, convert(jump.cost), worth)


def _at(system: Optimality, formula: sp.Expr, time: sp.Expr) -> sp.Expr:
    """With the states just before the time, and the costates just after."""
    names = system.equations.state_names
    sides = {symbol(name): value_at(name, before(time)) for name in names}
    sides |= {symbol(name): value_at(name, after(time)) for name in system.formulas.costates}
    return sp.sympify(formula).xreplace(sides | {TIME: time})


def event_costs(system: Optimality) -> list[sp.Expr]:
    return [
        _at(system, event.cost, time)
        for event in _events(system)
        if event.cost != 0
        for time in event.times
    ]


def events(system: Optimality) -> Section:
    relations = []
    notes = [Sentence("Other states and costates are continuous.")]
    for event in _events(system):
        times = event.times
        if len(times) > _WRITTEN_OUT:
            each = symbol(system.named("t_k"))
            notes.append(
                Sentence("{time} is each of an event's {count} times.", time=each, count=len(times))
            )
            times = [each]
        for time in times:
            relations += [
                Relation(value_at(name, after(time)), _at(system, value, time))
                for name, value in event.changes.items()
            ]
            for name in system.equations.state_names:
                if (slope := event.worth.diff(symbol(name))) != symbol(
                    system.formulas.costate(name)
                ):
                    relations.append(
                        Relation(
                            value_at(system.formulas.costate(name), before(time)),
                            _at(system, slope, time),
                        )
                    )
    return Section("Events", relations, notes)


def decisions(system: Optimality) -> Section:
    names = [*system.problem.decisions, *section_of(system.problem, "extremes")]
    relations = [
        Relation(symbol(system.named(f"G_{name}")), ordered(*_slope(system, symbol(name))))
        for name in names
    ]
    notes = [
        Sentence(
            "G is the derivative of J by a constant that is chosen. It is zero unless the "
            "constant is at a bound."
        )
    ]
    if shaping := tuple(map(symbol, sorted(searched_decisions(system.problem)))):
        notes.append(
            Sentence(
                "What {names} does through a delay, a bound or the horizon is not derived.",
                names=shaping,
            )
        )
    return Section("Decisions", relations, notes)


def _slope(system: Optimality, decision: sp.Symbol) -> list[sp.Expr]:
    equations = system.equations
    convert = Formulas(system.equations).convert

    def smooth_part(formula: sp.Expr) -> sp.Expr:
        formula = system.formulas.expanded(sp.sympify(formula), decision)
        frozen = {item: sp.Dummy() for item in formula.atoms(AppliedUndef)}
        return (
            formula.xreplace(frozen)
            .diff(decision)
            .xreplace({dummy: item for item, dummy in frozen.items()})
        )

    along = system.formulas.collect(weight * smooth_part(part) for weight, part in system.parts)
    terms = [integral(system.start, system.final_time, ordered(*along))] * bool(along)
    terms.append(system.at_end(smooth_part(system.end_function)))
    limits = zip(system.multipliers["integral"], equations.allowances.elements(), strict=True)
    terms += [-int(equations.sign) * nu * convert(limit).diff(decision) for nu, limit in limits]
    for name, initial in zip(equations.state_names, equations.initial.elements(), strict=True):
        terms.append(
            value_at(system.formulas.costate(name), system.start) * convert(initial).diff(decision)
        )
    times = set()
    for event in _events(system):
        for time in event.times:
            moving = event.worth.diff(TIME) * time.diff(decision)
            terms.append(_at(system, smooth_part(event.worth) + moving, time))
            times.add(time)
    for argument in {
        own.args[0]
        for _, part in system.parts
        for own in system.formulas.expanded(part).atoms(step)
    }:
        if (rate := argument.diff(TIME)) != 0 and not rate.has(TIME):
            times.add(sp.expand(TIME - argument / rate))
    for time in sorted(times, key=sp.default_sort_key):
        terms.append(
            product(
                time.diff(decision),
                value_at(system.hamiltonian, before(time))
                - value_at(system.hamiltonian, after(time)),
            )
        )
    return [term for term in terms if term != 0]
