"""The expression language, parsed by recursive descent into a small tree. Nothing is executed."""

from __future__ import annotations

import math
import operator
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import NoReturn

from ocp import limits
from ocp.errors import InputError, excerpt
from ocp.language.names import NAME, resolve


@dataclass(frozen=True)
class Name:
    """`indices` pick a member of a group, as in S[age]."""

    name: str
    indices: tuple[Node, ...] = ()


@dataclass(frozen=True)
class Call:
    """A function call or a delayed value; only the declared names can tell which."""

    name: str
    arguments: tuple[Node, ...]
    indices: tuple[Node, ...] = ()


@dataclass(frozen=True)
class Sum:
    """sum(term for index in group), with any number of such `loops`."""

    term: Node
    loops: tuple[tuple[str, str], ...]


@dataclass(frozen=True)
class Chain:
    """Operands joined left to right. Flat, so that a sum of a thousand terms is not deep."""

    first: Node
    rest: tuple[tuple[str, Node], ...]


Node = float | Name | Call | Sum | Chain
OPERATORS = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
}

_RANKS = {"+": 0, "-": 0, "*": 1, "/": 1, "^": 2}
_SIGNS = {
    **dict.fromkeys("−–—‐‑‒﹣－", "-"),
    **dict.fromkeys("·×⋅∗∙•＊", "*"),
    **dict.fromkeys("÷∕⁄", "/"),
    **dict.fromkeys("≤⩽≦", "<="),
    **dict.fromkeys("≥⩾≧", ">="),
    **dict.fromkeys("\u200b\u200c\u200d\u2060\ufeff\u00ad\u2061", ""),
    **{"½": "(1/2)", "¼": "(1/4)", "¾": "(3/4)", "ˆ": "^", "＋": "+"},
}
_TO_ASCII = str.maketrans(_SIGNS)
_SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺"
_LOWERED = str.maketrans(_SUPERSCRIPTS, "0123456789-+")
NUMBER = re.compile(r"(?:[0-9]+(?:_[0-9]{3})*\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_TOKEN = re.compile(rf"{NUMBER.pattern}|{NAME.pattern}|\*\*|\.[*/^]|[<>=]=|\S")
_SAME_OPERATOR = {"**": "^", ".^": "^", ".*": "*", "./": "/"}
_CLOSING = {"(": ")", "[": "]", "{": "}"}
_RELATIONS = ("<=", ">=", "==")
DECIMAL_COMMA = "a comma stands in a number. Write decimals with a point and no separators: 1234.5"
GROUPED_DIGITS = "a number has thousands separators. Write it without them, as 224081587"
CURLY_QUOTES = 'curly quotes, as a word processor types them. Use straight quotes: "..."'


def plain_signs(text: str) -> str:
    """Replace typographic operators and superscript powers by the ones on a keyboard."""
    return re.sub(
        f"[{_SUPERSCRIPTS}]+",
        lambda power: f"^({power[0].translate(_LOWERED)})",
        text.translate(_TO_ASCII),
    )


def parse(text: str, place: str) -> Node:
    """Parse an expression. `place` says where it stands, for messages."""
    parser = _Parser(text, place)
    tree = parser.sum()
    parser.expect("")
    return tree


def unparse(node: Node) -> str:
    """The text of a tree without indices or sums."""
    match node:
        case Name(name):
            return name
        case Call(name, arguments):
            return f"{name}({', '.join(map(unparse, arguments))})"
        case Chain(first, rest):
            rank = _RANKS[rest[0][0]]

            def operand(part: Node, leading: bool = False) -> str:
                inner = (
                    _RANKS[part.rest[0][0]]
                    if isinstance(part, Chain)
                    else 3 * (not isinstance(part, float) or part >= 0)
                )
                return (
                    unparse(part)
                    if inner > rank or (leading and inner == rank < 2)
                    else f"({unparse(part)})"
                )

            gap = " " * (rank == 0)
            if rank == 0 and first == 0.0 and len(rest) == 1 and rest[0][0] == "-":
                return f"-{operand(rest[0][1])}"
            return operand(first, True) + "".join(
                f"{gap}{sign}{gap}{operand(part)}" for sign, part in rest
            )
    return repr(node).removesuffix(".0")


def mapped(node: Node, change: Callable[[Node], Node]) -> Node:
    """The node with `change` made to each of its parts."""
    match node:
        case Call():
            return Call(node.name, tuple(map(change, node.arguments)), node.indices)
        case Chain(first, rest):
            return Chain(change(first), tuple((sign, change(part)) for sign, part in rest))
        case Sum(term, loops):
            return Sum(change(term), loops)
    return node


def split_relation(text: str, place: str) -> tuple[str, str, str]:
    """Split a constraint into its left side, its relation and its right side."""
    parts = re.split("(<=|>=|==)", plain_signs(text))
    if len(parts) > 3:
        raise InputError(f"{place}: '{excerpt(text)}' has two relations. Write two constraints.")
    if len(parts) < 3:
        raise InputError(
            f"{place}: '{excerpt(text)}' needs one of <=, >= or ==, as in 'u*S <= 125'."
        )
    return parts[0].strip(), parts[1], parts[2].strip()


class _Parser:
    def __init__(self, text: str, place: str) -> None:
        self.text = plain_signs(text)
        self.place = place
        self.matches = list(_TOKEN.finditer(self.text))
        self.tokens = [_SAME_OPERATOR.get(match[0], match[0]) for match in self.matches] + [""]
        self.position = 0
        self.depth = 0

    @property
    def token(self) -> str:
        return self.tokens[self.position]

    def take(self) -> str:
        self.position += 1
        return self.tokens[self.position - 1]

    def sum(self) -> Node:
        first = self.product()
        rest = []
        while self.token in ("+", "-"):
            rest.append((self.take(), self.product()))
        return Chain(first, tuple(rest)) if rest else first

    def product(self) -> Node:
        first = self.factor()
        rest = []
        while self.token in ("*", "/"):
            rest.append((self.take(), self.factor()))
        return Chain(first, tuple(rest)) if rest else first

    def factor(self) -> Node:
        self.depth += 1
        if self.depth > limits.NESTING:
            self.fail(f"nested deeper than {limits.NESTING} levels. Move parts to [definitions]")
        node: Node
        if self.token in ("+", "-"):
            node = Chain(0.0, ((self.take(), self.factor()),))
        else:
            node = self.atom()
            if self.token == "^":
                node = Chain(node, ((self.take(), self.factor()),))
        self.depth -= 1
        return node

    def atom(self) -> Node:
        if NUMBER.fullmatch(self.token):
            if math.isinf(float(self.token)):
                self.fail("the number is too large. Rescale the model's units")
            value = float(self.take())
            if self.token == "%" and not re.match(r"[\w(.]", self.tokens[self.position + 1]):
                self.take()
                return float(f"{value / 100:.15g}")
            return value
        if self.token in _CLOSING:
            closing = _CLOSING[self.take()]
            inner = self.sum()
            self.expect(closing)
            return inner
        if not NAME.fullmatch(self.token):
            self.fail(self.stray("a number, a name or a bracket"))
        name = self.take()
        indices = self.indices() if self.token == "[" else ()
        if self.token != "(":
            return Name(name, indices)
        self.take()
        first = self.sum()
        if name == "sum" and self.token == "for":
            return Sum(first, self.loops())
        return Call(name, self.arguments(first), indices)

    def indices(self) -> tuple[Node, ...]:
        self.take()
        indices = [self.sum()]
        while self.token == ",":
            self.take()
            indices.append(self.sum())
        self.expect("]")
        return tuple(indices)

    def loops(self) -> tuple[tuple[str, str], ...]:
        loops = []
        while self.token == "for":
            words = self.tokens[self.position + 1 : self.position + 4]
            if len(words) < 3 or words[1] != "in" or not all(map(NAME.fullmatch, words)):
                self.fail("a sum is written sum(I[a] for a in age)")
            loops.append((words[0], words[2]))
            self.position += 4
        self.expect(")")
        return tuple(loops)

    def arguments(self, first: Node) -> tuple[Node, ...]:
        arguments = [first]
        suspect = False
        while self.token == ",":
            suspect |= self.comma_in_number()
            self.take()
            arguments.append(self.sum())
        if suspect and len(arguments) > 2:
            self.fail(f"{DECIMAL_COMMA}, or put a space after a comma between arguments")
        self.expect(")")
        return tuple(arguments)

    def expect(self, wanted: str) -> None:
        if self.token == wanted:
            self.position += bool(wanted)
            return
        previous = self.tokens[self.position - 1]
        if self.comma_in_number():
            self.fail(DECIMAL_COMMA)
        if NUMBER.fullmatch(previous) and re.fullmatch(r"\.?[0-9]{3}(\.[0-9]*)?", self.token):
            self.fail(GROUPED_DIGITS)
        if NUMBER.fullmatch(self.token) or NAME.fullmatch(self.token) or self.token in _CLOSING:
            self.fail(
                f"an operator is missing between '{previous}' and '{self.token}'. "
                f"For a product write {previous}*{self.token}"
            )
        self.fail(self.stray(f"'{wanted}'" if wanted else "an operator or the end"))

    def comma_in_number(self) -> bool:
        if self.token != ",":
            return False
        start = self.matches[self.position].start()
        around = self.text[start - 1 : start + 2]
        after_number = NUMBER.fullmatch(self.tokens[self.position - 1])
        return bool(after_number and re.fullmatch("[0-9],[0-9]", around))

    def stray(self, wanted: str) -> str:
        if not self.token:
            return f"it ends where {wanted} should follow. Complete the expression"
        if self.token in "“”‘’„":
            return CURLY_QUOTES
        if self.token in (*_RELATIONS, "<", ">", "="):
            return (
                f"'{self.token}' cannot stand in an expression. Give the right-hand side alone; "
                "for a switch use step(x), for a limit [constraints]"
            )
        if self.token == "%":
            return "'%' is not an operator, and a comment starts with #. A percentage is written 5%"
        return f"found {self.token!r} where {wanted} should be. Remove or replace it"

    def fail(self, reason: str) -> NoReturn:
        at_end = self.position >= len(self.matches)
        column = len(self.text) if at_end else self.matches[self.position].start()
        nearby = excerpt(self.text[max(0, column - 40) : column + 30])
        raise InputError(f"{self.place}, character {column + 1} (near '{nearby}'): {reason}.")


def renamed(source: str | float, new: Mapping[str, str], declared: Collection[str]) -> str:
    """An expression with some of the declared names replaced."""
    return _TOKEN.sub(
        lambda word: new.get(resolve(word[0], declared) or "", word[0]), plain_signs(str(source))
    )
