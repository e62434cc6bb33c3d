"""The pieces that every summary is made of, whatever shows it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

from ocp.formulas.notation import BREAK, Text

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Math(str):
    """Text that stands for a formula, which `write` sets where that can be done."""

    write: Callable[[Text], str]

    def __new__(cls, write: Callable[[Text], str]) -> Self:
        made = super().__new__(cls, write(Text()).replace(BREAK, ""))
        made.write = write
        return made


class Symbol(Math):
    """One of the model's names."""

    def __new__(cls, name: str) -> Self:
        return super().__new__(cls, lambda notation: name and notation.name(name))


class Reference(str):
    """The number of a table, a figure or an equation."""

    target: str

    def __new__(cls, kind: str, number: int) -> Self:
        made = super().__new__(cls, number)
        made.target = f"{kind}-{number}"
        return made


class Strong(str):
    __slots__ = ()


class Rich(str):
    """Text that is joined from `parts` of the kinds above."""

    parts: tuple[str, ...]

    def __new__(cls, parts: Iterable[str]) -> Self:
        kept = tuple(parts)
        made = super().__new__(cls, "".join(kept))
        made.parts = kept
        return made


@dataclass(frozen=True)
class Table:
    """Without a header, the rows are pairs of a label and its value. Here and below, what has a
    `number` of 0 is not numbered."""

    header: list[str]
    rows: list[list[str]]
    caption: str = ""
    number: int = 0

    def widths(self) -> list[int]:
        """Of the columns, in characters. A formula is set narrower than it is typed."""
        columns = zip(*self.rows, *[self.header] * bool(self.header), strict=True)
        return [
            3 + max(len(cell) * 2 // 3 if isinstance(cell, Math) else len(cell) for cell in cells)
            for cells in columns
        ]


@dataclass(frozen=True)
class Equation:
    """`write(notation)` gives its left side, and its sign with its right side."""

    write: Callable[[Text], tuple[str, str]]
    number: int = 0


@dataclass(frozen=True)
class Subheading:
    """Level 1 is a section, and level 0 one of several problems."""

    heading: str
    level: int = 2
    number: str = ""


@dataclass(frozen=True)
class Picture:
    figure: Figure
    caption: str
    number: int = 0


Block = str | Table | Equation | Subheading | Picture


def number(value: float | None, digits: int = 7) -> str:
    return "-" if value is None or math.isnan(value) else f"{value + 0.0:.{digits}g}"


def small(value: float | None) -> str:
    return "-" if value is None else f"{value:.1e}"


def facts(*rows: tuple[str, str]) -> Table:
    return Table([], [list(row) for row in rows if row[1]])


def listing(items: list[str], most: int = 30) -> str:
    return ", ".join(items[:most]) + f", and {len(items) - most} more" * (len(items) > most)


def warned(warnings: Iterable[str]) -> list[Block]:
    return [f"Warning: {warning}" + "." * (not warning.endswith("?")) for warning in warnings]
