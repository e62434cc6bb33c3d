"""The Routh-Hurwitz test."""

from collections.abc import Sequence
from fractions import Fraction


def routh_column(polynomial: Sequence[float | Fraction]) -> list[Fraction]:
    """The Routh array's first column, in exact arithmetic, up to its first zero. All roots have
    negative real parts just if it is all positive."""
    exact = [Fraction(coefficient) for coefficient in polynomial]
    above = exact[::2]
    row = exact[1::2]
    column = exact[:1]
    while row and column[-1]:
        column.append(row[0])
        if row[0]:
            padded = [*row[1:], Fraction(0)]
            below = [a - above[0] * b / row[0] for a, b in zip(above[1:], padded, strict=False)]
            above = row
            row = below
    return column
