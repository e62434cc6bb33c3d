"""The pieces that every summary is made of, whatever shows it."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Table:
    """Without a header, the rows are pairs of a label and its value."""

    header: list[str]
    rows: list[list[str]]


Block = str | Table


def number(value: float | None, digits: int = 7) -> str:
    return "-" if value is None else f"{value + 0.0:.{digits}g}"


def small(value: float | None) -> str:
    return "-" if value is None else f"{value:.1e}"


def facts(*rows: tuple[str, str]) -> Table:
    return Table([], [list(row) for row in rows if row[1]])
