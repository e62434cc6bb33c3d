"""Explicit Runge-Kutta methods with dense output (Hairer, Norsett and Wanner, 1993, II.6)."""

import functools
from typing import NamedTuple

import numpy as np

from ocp.numerics.compiled import Array
from ocp.numerics.piecewise import Nodes


class Tableau(NamedTuple):
    """`dense[stage, k]` is the coefficient of theta^(k + 1) in the stage's weight b(theta)."""

    nodes: Nodes
    matrix: Array
    dense: Array

    @property
    def degree(self) -> int:
        return self.dense.shape[1]

    @property
    def weights(self) -> Array:
        return self.dense.sum(axis=1)

    def continued(self, positions: Nodes) -> Array:
        """Weights[position, stage] that reach these shares of a step."""
        return np.power.outer(positions, np.arange(1, self.degree + 1)) @ self.dense.T


RK4 = Tableau(
    (0.0, 0.5, 0.5, 1.0),
    np.diag([0.5, 0.5, 1.0], -1),
    np.array([[6, -9, 4], [0, 6, -4], [0, 6, -4], [0, -3, 4]]) / 6,
)


@functools.cache
def dormand_prince() -> Tableau:
    """Order 5. Its seventh stage, at the end of the step, serves only the dense output."""
    from scipy.integrate import RK45  # slow to import, and needed only for wide models

    matrix = np.zeros((7, 7))
    matrix[:6, :5] = RK45.A
    matrix[6, :6] = RK45.B
    return Tableau((*RK45.C, 1.0), matrix, RK45.P)


def dormand_prince_error() -> Array:
    """The weights of the stages in the error of the embedded method, of order 4."""
    from scipy.integrate import RK45

    return RK45.E
