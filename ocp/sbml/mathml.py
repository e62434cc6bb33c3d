"""SBML's mathematics as the model file's expressions. A condition is 1 or 0, written with
step()."""

from __future__ import annotations

import functools
import itertools
import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from ocp import limits
from ocp.errors import InputError
from ocp.language.expression import Call, Chain, Name, Node, mapped

_SAME = "exp ln abs sin cos tan sinh cosh tanh min max"
_RECIPROCALS = {
    "sec": "cos",
    "csc": "sin",
    "cot": "tan",
    "sech": "cosh",
    "csch": "sinh",
    "coth": "tanh",
}
_CONSTANTS = {
    "pi": math.pi,
    "exponentiale": math.e,
    "true": 1.0,
    "false": 0.0,
    "avogadro": 6.02214179e23,
}
_SIGNS = {"plus": "+", "minus": "-", "times": "*", "divide": "/", "power": "^", "and": "*"}
RELATIONS = ("lt", "leq", "gt", "geq", "eq", "neq")
TIME = Name("t")
# What has no counterpart keeps its name behind this mark, and is refused if the dynamics need it.
UNKNOWN = "?"


def chain(sign: str, parts: Sequence[Node]) -> Node:
    neutral = 0.0 if sign in "+-" else 1.0
    if sign == "*" and 0.0 in parts:
        return 0.0
    kept = [
        part for k, part in enumerate(parts) if part != neutral or (k == 0 and sign in "-/^")
    ] or [neutral]
    return Chain(kept[0], tuple((sign, part) for part in kept[1:])) if len(kept) > 1 else kept[0]


def signed_sum(terms: Sequence[tuple[str, Node]]) -> Node:
    if not terms:
        return 0.0
    (sign, first), *rest = terms
    first = first if sign == "+" else chain("-", [0.0, first])
    return Chain(first, tuple(rest)) if rest else first


def nodes(node: Node) -> Iterator[Node]:
    pending = [node]
    while pending:
        yield (own := pending.pop())
        if isinstance(own, Call):
            pending += own.arguments
        elif isinstance(own, Chain):
            pending += [own.first, *(part for _, part in own.rest)]


def names_in(node: Node) -> set[str]:
    return {own.name for own in nodes(node) if isinstance(own, Name | Call)}


def substituted(node: Node, change: Callable[[Name], Node]) -> Node:
    return (
        change(node)
        if isinstance(node, Name)
        else mapped(node, lambda part: substituted(part, change))
    )


class MathReader:
    """Relations stay as calls until `with_steps`, which must know what is constant."""

    def __init__(self, model: Any, rename: Callable[[str], str]) -> None:
        import libsbml

        self._kinds = {
            value: key.lower().split("_")[-1]
            for key, value in vars(libsbml).items()
            if key.startswith("AST_") and isinstance(value, int)
        }
        self._kinds |= {
            libsbml.AST_CONSTANT_E: "exponentiale",
            libsbml.AST_FUNCTION_RATE_OF: "rateof",
        }
        self._functions = {own.getId(): own for own in model.getListOfFunctionDefinitions()}
        self._rename = rename
        self._calls = 0

    def read(self, ast: Any, local: Mapping[str, Node] | None = None) -> Node:
        self._calls += 1
        if self._calls > limits.EXPANDED_TERMS:
            raise InputError(
                f"its functions expand to more than {limits.EXPANDED_TERMS} terms. Simplify them."
            )
        if ast is None:
            return Call(f"{UNKNOWN}an empty formula", ())
        kind = self._kinds.get(ast.getType(), "")
        local = local or {}
        if ast.isNumber():
            return number(ast.getValue())
        if kind == "name":
            return local.get(ast.getName(), Name(self._rename(ast.getName())))
        if kind == "time" or kind in _CONSTANTS:
            return _CONSTANTS.get(kind, TIME)
        parts = [self.read(ast.getChild(k), local) for k in range(ast.getNumChildren())]
        if kind != "function":
            return _applied(kind, parts)
        function = self._functions.get(ast.getName())
        # COPASI writes rateOf, and random numbers, as functions with an annotation and no true
        # body.
        if function is None or re.search(
            "annotations/(symbols|distribution)", function.getAnnotationString()
        ):
            return _applied(
                "rateof" if ast.getName().lower().startswith("rateof") else f" {ast.getName()}",
                parts,
            )
        if function.getNumArguments() != len(parts):
            return Call(f"{UNKNOWN}{ast.getName()} with {len(parts)} arguments", ())
        return self.read(
            function.getBody(),
            {function.getArgument(k).getName(): part for k, part in enumerate(parts)},
        )


def number(value: float) -> Node:
    return float(value) if math.isfinite(value) else Call(f"{UNKNOWN}the value {value}", ())


def _negated(condition: Node) -> Node:
    return chain("-", [1.0, condition])


def _applied(kind: str, parts: list[Node]) -> Node:
    if kind == "minus" and len(parts) == 1:
        return -parts[0] if isinstance(parts[0], float) else Chain(0.0, (("-", parts[0]),))
    if kind in _SIGNS:
        return chain(_SIGNS[kind], parts)
    if kind in RELATIONS:
        return chain("*", [Call(f"@{kind}", pair) for pair in itertools.pairwise(parts)])
    if kind in ("min", "max") and len(parts) == 1:
        return parts[0]
    if kind in _SAME.split() or kind in ("arcsin", "arccos", "arctan"):
        return Call(kind.replace("arc", "a"), tuple(parts))
    match kind, parts:
        case "not", [condition]:
            return _negated(condition)
        case "or", _:
            return _negated(chain("*", list(map(_negated, parts))))
        case "xor", [_, *_]:
            return functools.reduce(lambda a, b: Call("abs", (chain("-", [a, b]),)), parts)
        case "root", [degree, value]:
            return (
                Call("sqrt", (value,))
                if degree == 2.0
                else chain("^", [value, chain("/", [1.0, degree])])
            )
        case "log", [base, value]:
            return (
                Call("log10", (value,))
                if base == 10.0
                else chain("/", [Call("ln", (value,)), Call("ln", (base,))])
            )
        case "piecewise", _:
            # With no piece that holds, SBML gives no value; simulators take 0.
            result = parts[-1] if len(parts) % 2 else 0.0
            for value, condition in reversed(list(zip(parts[::2], parts[1::2], strict=False))):
                result = chain(
                    "+", [chain("*", [condition, value]), chain("*", [_negated(condition), result])]
                )
            return result
        case "delay", [value, delay]:
            return substituted(value, lambda own: Call("@delay", (own, delay)))
        case "rateof", [Name() as own]:
            return Call("@rate", (own,))
        case _, [value] if kind in _RECIPROCALS:
            return chain("/", [1.0, Call(_RECIPROCALS[kind], (value,))])
    return Call(f"{UNKNOWN}{kind.strip()}()", tuple(parts))


def with_steps(node: Node, moves: Callable[[Node], bool]) -> Node:
    """A quantity that `moves` through its threshold is on it for no time, so < may stand for <=."""
    node = mapped(node, lambda part: with_steps(part, moves))
    if not (isinstance(node, Call) and node.name[1:] in RELATIONS and node.name[0] == "@"):
        return node
    left, right = node.arguments
    kind = node.name[1:]
    above, below = (Call("step", (chain("-", pair),)) for pair in ([left, right], [right, left]))
    if kind in ("eq", "neq"):
        return chain("*", [above, below]) if kind == "eq" else _negated(chain("*", [above, below]))
    holds, opposite = (above, below) if kind[0] == "g" else (below, above)
    return holds if kind.endswith("eq") or moves(node) else _negated(opposite)
