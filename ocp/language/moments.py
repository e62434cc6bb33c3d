"""Values at one moment, as I(30), and extremes over time, as max(I), in terms of the core.

A value at the start is the initial value. A later one is a hidden state that an event sets. An
extreme is a hidden number, listed under `extremes`, that bounds its expression.
"""

import re
from collections.abc import Callable
from typing import Any

from ocp import limits
from ocp.errors import InputError
from ocp.language.expression import Call, Name, Node, mapped, parse, split_relation, unparse
from ocp.language.names import NAME, fresh_name, resolve
from ocp.language.schema import Document, declared_names

_SAMPLE = "at"
_MAY_HOLD_ONE = re.compile(r"\w\s*\(")


def rewrite_moments(document: Document, is_start: Callable[[str, str], bool]) -> Document:
    """`is_start(text, place)` tells whether a constant time is the start."""
    rewriter = _Rewriter(document, is_start)
    result = dict(document)
    for section in ("parameters", "definitions", "objective", "strategies"):
        if section in document:
            result[section] = {
                key: rewriter.text(item, f"{section}.{key}")
                for key, item in document[section].items()
            }
    for section in ("states", "controls", "decisions"):
        if section in document:
            result[section] = {
                name: {
                    key: item if key == "label" else rewriter.text(item, f"{section}.{name}.{key}")
                    for key, item in entry.items()
                }
                for name, entry in document[section].items()
            }
    if "fit" in document:
        result["fit"] = document["fit"] | {
            "observe": {
                name: {
                    key: rewriter.text(item, f"fit.observe.{name}.{key}")
                    for key, item in own.items()
                }
                for name, own in document["fit"]["observe"].items()
            }
        }
    if "constraints" in document:
        result["constraints"] = {
            kind: [
                rewriter.relation(text, f"constraints.{kind}[{number}]")
                for number, text in enumerate(texts, 1)
            ]
            for kind, texts in document["constraints"].items()
        }
    events = [
        event
        | {
            "set": {
                name: rewriter.text(item, f"events[{number}].set.{name}")
                for name, item in event["set"].items()
            },
            "cost": rewriter.text(event["cost"], f"events[{number}].cost"),
        }
        for number, event in enumerate(document.get("events", []), 1)
    ]
    # A value at the time of an event is the one just before it.
    samples = [
        {"at": [time], "set": {name: value}, "cost": 0, "place": place}
        for (value, time), (name, place) in rewriter.samples.items()
    ]
    if samples or events:
        result["events"] = samples + [
            {"place": f"events[{number}]"} | event for number, event in enumerate(events, 1)
        ]
        result["states"] = result["states"] | {
            name: {"initial": 0, "rate": 0} for name, _ in rewriter.samples.values()
        }
    if rewriter.extremes:
        result["extremes"] = {
            name: {"kind": kind, "of": of, "place": place}
            for (kind, of), (name, place) in rewriter.extremes.items()
        }
    return result


class _Rewriter:
    def __init__(self, document: Document, is_start: Callable[[str, str], bool]) -> None:
        self.document = document
        self.is_start = is_start
        self.declared = declared_names(document)
        self.constants = {*document.get("parameters", {}), *document.get("decisions", {})}
        self.samples: dict[tuple[str, str], tuple[str, str]] = {}
        self.extremes: dict[tuple[str, str], tuple[str, str]] = {}
        self._depth = 0

    def relation(self, text: str, place: str) -> str:
        if not _MAY_HOLD_ONE.search(text):
            return text
        left, relation, right = split_relation(text, place)
        new = self.text(left, place), self.text(right, place)
        return text if new == (left, right) else f"{new[0]} {relation} {new[1]}"

    def text(self, source: Any, place: str) -> Any:
        if not (isinstance(source, str) and _MAY_HOLD_ONE.search(source)):
            return source
        tree = parse(source, place)
        return source if (new := self._node(tree, place)) == tree else unparse(new)

    def _node(self, node: Node, place: str) -> Node:
        node = mapped(node, lambda part: self._node(part, place))
        if not isinstance(node, Call) or len(node.arguments) != 1:
            return node
        name = resolve(node.name, self.declared)
        (argument,) = node.arguments
        at_end = place.startswith(("objective.terminal", "constraints.final", "definitions"))
        if name is None and node.name in ("max", "min") and at_end:
            return self._hidden(self.extremes, (node.name, unparse(argument)), node.name, place)
        timed = name in self.document["states"] or name in self.document.get("definitions", {})
        if name is None or not timed or not self._is_constant(argument):
            return node
        if name in self.document["states"] and self.is_start(unparse(argument), place):
            return self._initial(name, place)
        if not at_end:
            raise InputError(
                f"{place}: {unparse(node)}, a value at one time, may stand only in the "
                "terminal cost and in final "
                "constraints, unless it is a state's at the start. For a product write "
                f"{node.name}*(...)."
            )
        return self._hidden(self.samples, (name, unparse(argument)), _SAMPLE, place)

    def _initial(self, name: str, place: str) -> Node:
        source = self.document["states"][name]["initial"]
        self._depth = self._depth + 1
        if self._depth > limits.NESTING:
            raise InputError(
                f"{place}: the initial value of {name} is defined by itself. Give it a number."
            )
        value = (
            self._node(parse(source, f"states.{name}.initial"), place)
            if isinstance(source, str)
            else float(source)
        )
        self._depth -= 1
        return value

    def _hidden(
        self,
        known: dict[tuple[str, str], tuple[str, str]],
        key: tuple[str, str],
        stem: str,
        place: str,
    ) -> Name:
        if key not in known:
            known[key] = fresh_name(f"{stem}{len(known) + 1}", self.declared), place
        name, _ = known[key]
        return Name(name)

    def _is_constant(self, node: Node) -> bool:
        return all(
            resolve(word, self.constants)
            for word in re.findall(rf"(?<![\w.])({NAME.pattern})(?![\w(])", unparse(node))
        )


def hidden_names(core: Document) -> dict[str, str]:
    """Each name that stands for a value at one time or for an extreme, with what the user wrote."""
    names = {name: f"{own['kind']}({own['of']})" for name, own in core.get("extremes", {}).items()}
    for event in core.get("events", []):
        if not event["place"].startswith("events"):
            names |= {name: f"{value}({event['at'][0]})" for name, value in event["set"].items()}
    return names
