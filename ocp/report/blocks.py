"""The pieces that every summary is made of, whatever shows it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from ocp.formulas.notation import Text

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Table:
    """Without a header, the rows are pairs of a label and its value."""

    header: list[str]
    rows: list[list[str]]


class Symbol(str):
    """A cell that is one of the model's names, to be typeset where that can be done."""

    __slots__ = ()


@dataclass(frozen=True)
class Equation:
    """`write(notation)` gives its left side, and its sign with its right side."""

    write: Callable[[Text], tuple[str, str]]


@dataclass(frozen=True)
class Subheading:
    heading: str


@dataclass(frozen=True)
class Picture:
    figure: Figure
    caption: str


Block = str | Table | Equation | Subheading | Picture


@dataclass(frozen=True)
class Chapter:
    title: str
    parts: dict[str, list[Block]]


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
