"""Events in time. One that only changes parameters becomes steps; one that sets a state stays."""

from __future__ import annotations

import collections
import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

from ocp.errors import InputError
from ocp.language.expression import Call, Name, Node
from ocp.sbml.mathml import RELATIONS, TIME, chain, names_in, nodes, substituted
from ocp.sbml.quantities import Quantities, Quantity


class Firing(NamedTuple):
    """`value` is the time as a number. `sets` are already those of the instant of the trigger."""

    value: float
    time: Node
    sets: dict[str, Node]
    name: str


class Events:
    """`value(node)` evaluates a constant. `left_out` names the events that change nothing that
    the dynamics read, or that never fire."""

    def __init__(self, quantities: Quantities, value: Callable[[Node], float]) -> None:
        self.quantities = quantities
        self.value = value
        self.left_out = list[str]()
        read = quantities.math.read
        self._sets = {
            index: {
                quantities.name(own.getVariable()): read(own.getMath())
                for own in event.getListOfEventAssignments()
            }
            for index, event in enumerate(quantities.model.getListOfEvents())
        }
        self.changed = {name for own in self._sets.values() for name in own}
        self.needed = quantities.needs(
            name
            for name, own in quantities.items()
            if own.rate is not None or (own.species and name in self.changed)
        )
        while (
            more := {
                name
                for own in self._sets.values()
                for target in self.needed & own.keys()
                for name in names_in(own[target])
            }
            - self.needed
        ):
            self.needed |= quantities.needs(more)

    def translate(self) -> list[Firing]:
        """Rewrite the quantities that events change, and return the firings that remain."""
        for species in sorted(self.needed & self.quantities.keys()):
            size = self.quantities.needs(names_in(self.quantities[species].size), rates=False)
            if resized := sorted(size & self.changed):
                raise InputError(
                    f"an event sets {resized[0]}, and so the size of the compartment of "
                    f"{species}, whose concentration would jump. "
                    "That is not translated; remove it."
                )
        firings = list[Firing]()
        for index, event in enumerate(self.quantities.model.getListOfEvents()):
            name = event.getId() or event.getName() or f"number {index + 1}"
            sets = {
                target: own for target, own in self._sets[index].items() if target in self.needed
            }
            if idle := self._sets[index].keys() - sets.keys():
                self.left_out.append(
                    f"what event {name} does to {', '.join(sorted(idle))}, which the dynamics "
                    f"do not read"
                )
            if sets and not (own := list(self._firings(event, name, sets))):
                self.left_out.append(f"event {name}, which never fires with these values")
            firings += own if sets else []
        firings.sort(key=lambda own: own.value)
        self._check(firings)
        jumping = {
            target
            for target in self.changed & self.needed
            if self.quantities[target].rate is not None
        }
        while (
            more := {
                target
                for own in firings
                for target, new in own.sets.items()
                if self._reads(new, jumping) or self.quantities[target].species
            }
            - jumping
        ):
            jumping |= more
        self._as_steps(firings, jumping)
        for target in jumping:
            self.quantities[target].rate = self.quantities[target].rate or 0.0
        return [
            own._replace(sets=sets)
            for own in firings
            if (sets := {key: new for key, new in own.sets.items() if key in jumping})
        ]

    def _reads(self, node: Node, jumping: set[str]) -> bool:
        names = self.quantities.needs(names_in(node), rates=False)
        return bool(names & jumping) or any(
            name in self.quantities and self.quantities[name].rate is not None for name in names
        )

    def _written_out(self, node: Node, current: Mapping[str, Node], time: Node = TIME) -> Node:
        """With rules in the place of their names, and these values for those that events change."""

        def change(name: Name) -> Node:
            own = self.quantities.get(name.name)
            if own and own.rule is not None:
                return substituted(own.rule, change)
            return time if name == TIME else current.get(name.name, name)

        return substituted(node, change)

    def _firings(self, event: Any, name: str, sets: dict[str, Node]) -> Iterator[Firing]:
        read = self.quantities.math.read
        trigger = self._written_out(read(event.getTrigger() and event.getTrigger().getMath()), {})
        delay = (
            self._written_out(read(event.getDelay().getMath()), {}) if event.isSetDelay() else 0.0
        )
        if self._reads(chain("+", [trigger, delay]), self.changed) or TIME.name in names_in(delay):
            raise InputError(
                f"event {name}: its trigger or delay reads a quantity that changes, and it "
                f"sets {', '.join(sets)}. Only events at known times are translated. Give it "
                f"a time."
            )
        times: dict[float, Node] = {0.0: 0.0} | dict(self._thresholds(trigger, name))
        marks = sorted(mark for mark in times if mark >= 0)

        def holds(time: float) -> bool:
            return self.value(self._written_out(trigger, {}, time)) != 0

        before = event.getLevel() < 3 or event.getTrigger().getInitialValue()
        for mark, following in zip(marks, [*marks[1:], 2 * marks[-1] + 2], strict=True):
            on = holds(mark)
            after = holds((mark + following) / 2)
            if (on and not before) or (after and not on):
                if lag := self.value(delay):
                    self._check_delayed(event, name, sets)
                frozen = times[mark] if lag and event.getUseValuesFromTriggerTime() else TIME
                own = {target: self._written_out(new, {}, frozen) for target, new in sets.items()}
                yield Firing(mark + lag, chain("+", [times[mark], delay]), own, name)
            before = after

    def _check_delayed(self, event: Any, name: str, sets: dict[str, Node]) -> None:
        stale = event.getUseValuesFromTriggerTime() and any(
            self._reads(new, self.changed) for new in sets.values()
        )
        if stale or (event.getLevel() > 2 and not event.getTrigger().getPersistent()):
            raise InputError(
                f"event {name}: is delayed, and keeps values from before its delay or can be "
                f"cancelled, which is not translated. Put the delay into its trigger."
            )

    def _thresholds(self, trigger: Node, name: str) -> Iterator[tuple[float, Node]]:
        """The times at which each comparison turns."""
        for relation in nodes(trigger):
            if (
                isinstance(relation, Call)
                and relation.name[1:] in RELATIONS
                and TIME.name in names_in(relation)
            ):
                left, right = relation.arguments
                at = [
                    self._written_out(chain("-", [left, right]), {}, time)
                    for time in (0.0, 1.0, 37.3)
                ]
                first, second, far = map(self.value, at)
                if first == second or not math.isclose(far - first, 37.3 * (second - first)):
                    raise InputError(
                        f"event {name}: its trigger is no straight line in time. Only events "
                        f"at known times are translated. Give it a time."
                    )
                plain = [side for side in (left, right) if TIME.name not in names_in(side)]
                time = (
                    plain[0]
                    if plain and TIME in (left, right)
                    else chain("/", [at[0], chain("-", at[:2])])
                )
                yield self.value(time), time

    def _check(self, firings: list[Firing]) -> None:
        for one, other in itertools.pairwise(firings):
            touched = [
                self.quantities.needs(
                    [*own.sets, *(name for new in own.sets.values() for name in names_in(new))],
                    rates=False,
                )
                for own in (one, other)
            ]
            if one.value == other.value and (
                one.sets.keys() & touched[1] or other.sets.keys() & touched[0]
            ):
                raise InputError(
                    f"events {one.name} and {other.name}: fire together at t = {one.value:g} "
                    f"on the same quantity, where their order matters. Join them, or part "
                    f"their times."
                )
        for own in firings:
            for target in own.sets:
                if target not in self.quantities or self.quantities.model.getCompartment(target):
                    raise InputError(
                        f"event {own.name}: sets {target}, which is no species or parameter. "
                        f"That is not translated; remove it."
                    )

    def _as_steps(self, firings: list[Firing], jumping: set[str]) -> None:
        quantities = self.quantities
        stepped = {target for own in firings for target in own.sets} - jumping
        current: dict[str, Node] = {
            name: quantities.fresh(f"{name}_0", dataclasses.replace(quantities[name]))
            for name in sorted(stepped)
        }
        terms = {name: [first] for name, first in current.items()}
        counts = collections.Counter[str]()
        for index, firing in enumerate(firings):
            # An event sees the values from before it, and a step has changed by its own time.
            before = dict(current)
            for target, new in firing.sets.items():
                counts[target] += 1
                if target in stepped:
                    value = Quantity(
                        self._written_out(new, before, firing.time),
                        f"set by event {firing.name}",
                        quantities[target].unit,
                    )
                    current[target] = quantities.fresh(f"{target}_{counts[target]}", value)
                    switch = Call("step", (chain("-", [TIME, firing.time]),))
                    terms[target].append(
                        chain("*", [switch, chain("-", [current[target], before[target]])])
                    )
            firings[index] = firing._replace(
                sets={target: self._written_out(new, before) for target, new in firing.sets.items()}
            )
        for name, own in terms.items():
            quantities[name].rule = chain("+", own)
            quantities[name].initial = own[0]
            quantities[name].stepped = True
