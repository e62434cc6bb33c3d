"""Linear systems with exact coefficients."""

from collections.abc import Mapping
from fractions import Fraction
from typing import NamedTuple

import sympy as sp
from sympy.polys.matrices import DomainMatrix

from ocp.numerics.deadline import check_clock
from ocp.numerics.routh import routh_column
from ocp.proofs.signs import Signs


class Affine(NamedTuple):
    """y' = matrix y + constant."""

    states: list[sp.Symbol]
    matrix: sp.Matrix
    constant: sp.Matrix

    def rest(self) -> dict[sp.Symbol, sp.Rational]:
        return dict(zip(self.states, solved(self.matrix, -self.constant), strict=True))


def affine(signs: Signs, rates: Mapping[sp.Symbol, sp.Expr]) -> Affine | None:
    """The system, if these rates are affine in their own states and read no other."""
    states = list(rates)
    terms = [
        signs.terms(sp.cancel(rate) if _divides(rate, states) else rate) for rate in rates.values()
    ]
    if any(term != 1 and term not in rates for row in terms for term in row):
        return None
    matrix = sp.Matrix(len(states), len(states), lambda i, j: terms[i].get(states[j], 0))
    return Affine(states, matrix, sp.Matrix(len(states), 1, [row.get(1, 0) for row in terms]))


def _divides(rate: sp.Expr, states: list[sp.Symbol]) -> bool:
    return any(power.exp.is_negative and power.has(*states) for power in rate.atoms(sp.Pow))


def solved(matrix: sp.Matrix, right: sp.Matrix) -> list[sp.Rational]:
    if not matrix.rows:
        return []
    return list(_exact(matrix).lu_solve(_exact(right)).to_Matrix())


def is_metzler(matrix: sp.Matrix) -> bool:
    """No entry off the diagonal is negative, so that larger solutions stay larger."""
    return all(value >= 0 for (row, column), value in matrix.todok().items() if row != column)


def is_hurwitz(matrix: sp.Matrix) -> bool:
    """Every eigenvalue has a negative real part."""
    check_clock()
    if not matrix.rows:
        return True
    if is_metzler(matrix):
        return _exact(matrix).rank() == matrix.rows and min(decay_weights(matrix)) > 0
    polynomial = [Fraction(int(c.numerator), int(c.denominator)) for c in _exact(matrix).charpoly()]
    return min(routh_column(polynomial)) > 0


def decay_weights(matrix: sp.Matrix) -> list[sp.Rational]:
    """The row w with w M = (-1, ..., -1). Of a Metzler matrix, it is positive just if M is
    Hurwitz."""
    return solved(matrix.T, -sp.ones(matrix.rows, 1))


def _exact(matrix: sp.Matrix) -> DomainMatrix:
    return DomainMatrix.from_Matrix(matrix).convert_to(sp.QQ).to_dense()
