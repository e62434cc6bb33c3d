"""`from_sbml`: the text of a model file, and its problem."""

from __future__ import annotations

import itertools
import json
import math
import numbers
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ocp.dynamics.trajectory import right_sides
from ocp.errors import InputError, ModelWarning
from ocp.files import StrPath
from ocp.language.expression import Call, Name, Node, mapped, unparse
from ocp.language.toml_text import parse_toml
from ocp.model.problem import Problem, from_document, system_of
from ocp.model.translation import constant_value_of
from ocp.sbml.events import Events
from ocp.sbml.mathml import TIME, UNKNOWN, chain, names_in, nodes, substituted, with_steps
from ocp.sbml.quantities import Quantities
from ocp.sbml.reading import citation, notes_of, read_sbml, unit_of_time
from ocp.tables.table import in_file
from ocp.threads import one_at_a_time

_END = 100


@one_at_a_time
def from_sbml(path: StrPath, *, end: float | None = None) -> Problem:
    """Translate an SBML file. SBML has no final time: `end` gives it, and is 100 otherwise.

    What the dynamics need and cannot be translated raises InputError. What they do not read and
    cannot be translated is left out, with a warning. Add controls by `to_dict()`.
    """
    return from_document(parse_toml(sbml_text(path, end)))


def sbml_text(path: StrPath, end: float | None) -> str:
    if end is not None and not (isinstance(end, numbers.Real) and 0 < end < math.inf):
        raise InputError(f"end: got {end!r}. Give a positive time.")
    with in_file(path):
        document = read_sbml(path)
        try:
            translation = _Translation(document.getModel(), Path(path).stem)
            text = translation.text(_END if end is None else end)
        except RecursionError:
            raise InputError(
                "its rules or functions are circular, or nested too deeply. Mend the file."
            ) from None
        translation.check(from_document(parse_toml(text)))
    remarks = [f"SBML has no final time, so time.end is {_END}. Set it, or give --end"] * (
        end is None
    )
    for remark in [*remarks, *(f"left out: {own}" for own in translation.left_out)]:
        warnings.warn(f"{remark}.", ModelWarning, stacklevel=4)
    return text


class _Translation:
    def __init__(self, model: Any, stem: str) -> None:
        self.model = model
        self.stem = stem
        self.quantities = Quantities(model)
        events = Events(self.quantities, self._value)
        self.firings = events.translate()
        self.left_out = events.left_out
        quantities = self.quantities
        self.left_out += [
            f"{model.getNumConstraints()} SBML constraints, which only assert"
        ] * bool(model.getNumConstraints())
        self.states = [name for name, own in quantities.items() if own.rate is not None]
        if not self.states:
            raise InputError(
                "has no reaction or rate rule, so nothing in it changes. Is it a kinetic model?"
            )
        needed = quantities.needs(
            [
                *self.states,
                *(
                    name
                    for own in self.firings
                    for new in (own.time, *own.sets.values())
                    for name in names_in(new)
                ),
            ]
        )
        stale = events.changed - events.needed
        self.sources: dict[str, Node] = {}
        for name, own in quantities.items():
            moving = own.rule is not None and quantities.moves(own.rule)
            self.sources[name] = (
                self._along(own.rule)
                if moving and own.rule is not None
                else self._at_start(Name(name), top=True)
            )
        self.rates = {name: self._along(quantities[name].rate or 0.0) for name in self.states}
        self.sets = [
            {key: self._along(new) for key, new in own.sets.items()} for own in self.firings
        ]
        faults = {
            name: fault
            for name in quantities
            if (fault := self._fault([self.sources[name], self.rates.get(name, 0.0)]))
        }
        for firing, sets in zip(self.firings, self.sets, strict=True):
            if fault := self._fault(list(sets.values())):
                raise InputError(
                    f"event {firing.name}: has {fault}, which cannot be translated. Rewrite it "
                    f"in the SBML file."
                )
        for name in sorted(needed & faults.keys()):
            raise InputError(
                f"{name}: has {faults[name]}, which cannot be translated, and the dynamics "
                f"need it. Rewrite it in the SBML file."
            )
        self.left_out += [
            f"{name}, which has {fault} and which the dynamics do not read"
            for name, fault in faults.items()
        ]
        for name in [
            name
            for name in quantities
            if quantities.needs([name]) & {*faults, *stale} and name not in needed
        ]:
            del self.sources[name]
            self.left_out += [f"{name}, which reads what is left out"] * (
                name not in faults and name not in stale
            )

    def _fault(self, parts: list[Node]) -> str:
        own = [node for part in parts for node in nodes(part)]
        unknown = [
            node.name[1:]
            for node in own
            if isinstance(node, Call) and node.name[0] in f"{UNKNOWN}@"
        ]
        unknown += [
            f"the undeclared name {node.name}"
            for node in own
            if isinstance(node, Name) and node != TIME and node.name not in self.quantities
        ]
        return next(iter(unknown), "")

    def _along(self, node: Node) -> Node:
        quantities = self.quantities

        def resolved(node: Node) -> Node:
            match node := mapped(node, resolved):
                case Call("@delay", (Name(name) as own, delay)):
                    then = chain("-", [TIME, delay])
                    if quantities.moves(delay):
                        return Call(f"{UNKNOWN}a delay that varies", ())
                    return (
                        then
                        if own == TIME
                        else Call(name, (then,))
                        if quantities.moves(own)
                        else own
                    )
                case Call("@rate", (Name(name) as own,)):
                    if name in quantities and (rate := quantities[name].rate) is not None:
                        return resolved(rate)
                    return (
                        Call(f"{UNKNOWN}the rate of {name}, which a rule assigns", ())
                        if quantities.moves(own)
                        else 0.0
                    )
            return node

        return with_steps(
            resolved(node),
            lambda relation: isinstance(relation, Call) and TIME in relation.arguments,
        )

    def _at_start(self, node: Node, *, top: bool = False) -> Node:
        """In terms of parameters and initial states. At the `top`, a name is what is being
        defined."""

        def change(name: Name) -> Node:
            nonlocal top
            own = self.quantities.get(name.name)
            defining = top
            top = False
            if own is None or name == TIME:
                return 0.0 if name == TIME else name
            if own.rate is not None and not defining:
                return Call(name.name, (0.0,))
            if defining or (own.rule is not None and self.quantities.moves(own.rule)):
                return substituted(own.at_start, change)
            return name

        return self._along(substituted(node, change))

    def _value(self, node: Node) -> float:
        """Of a constant, with the values of the file."""

        def change(name: Name) -> Node:
            own = self.quantities.get(name.name)
            return (
                0.0 if name == TIME else name if own is None else substituted(own.at_start, change)
            )

        if fault := self._fault(
            [constant := with_steps(substituted(node, change), lambda _: False)]
        ):
            raise InputError(
                f"an event's trigger or delay has {fault}, which cannot be translated. Give "
                f"it a plain time."
            )
        return constant_value_of({}, unparse(constant), "an event's trigger")

    def check(self, problem: Problem) -> None:
        system = system_of(problem)
        rates = right_sides(
            system, system.steady(system.start, system.initial, system.baseline)
        ).rates
        for name in itertools.compress(problem.states, ~np.isfinite(rates)):
            raise InputError(
                f"{name}: its rate is undefined at the start. If a piecewise term guards a "
                f"division by zero, guard the divisor instead, with max."
            )

    def text(self, end: float) -> str:
        model = self.model
        quantities = self.quantities
        unit = unit_of_time(self.model)
        about = {
            "title": model.getName() or model.getId() or self.stem,
            "source": citation(model),
            "notes": notes_of(model),
        }
        lines = ["# Translated from SBML. To solve it, add [controls] and an [objective]."]
        lines += [f"# Left out: {_flat(own)}." for own in self.left_out]
        lines += [f"{key} = {_quoted(text)}" for key, text in about.items() if text]
        lines += [
            "",
            "[time]",
            f"end = {_written(float(end))}",
            *([f"unit = {_quoted(unit)}"] if unit else []),
        ]
        sections: dict[str, list[str]] = {"parameters": [], "definitions": [], "states": []}
        for name, source in self.sources.items():
            own = quantities[name]
            said = _flat(own.about) * (own.about != name)
            if name in self.rates:
                rate = _written(self.rates[name])
                label = f", label = {_quoted(said)}" * bool(said)
                section = "states"
                entry = f"{{ initial = {_written(source)}, rate = {rate}{label} }}"
                said = ""
            else:
                section = "definitions" if quantities.moves(Name(name)) else "parameters"
                entry = _written(source)
            comment = ", ".join(filter(None, [said, own.unit and f"in {_flat(own.unit)}"]))
            sections[section].append(f"{name} = {entry}" + f"  # {comment}" * bool(comment))
        lines += [
            line
            for section, entries in sections.items()
            if entries
            for line in ("", f"[{section}]", *entries)
        ]
        for firing, sets in zip(self.firings, self.sets, strict=True):
            assigned = ", ".join(f"{name} = {_written(new)}" for name, new in sets.items())
            lines += [
                "",
                f"[[events]]  # {_flat(firing.name)}",
                f"at = {_written(self._at_start(firing.time))}",
                f"set = {{ {assigned} }}",
            ]
        return "\n".join(lines) + "\n"


def _written(node: Node) -> str:
    return unparse(node) if isinstance(node, float) else f'"{unparse(node)}"'


def _flat(text: str) -> str:
    return " ".join(re.sub(r"[\x00-\x1f\x7f]", " ", text).split())


def _quoted(text: str) -> str:
    return json.dumps(_flat(text), ensure_ascii=False)
