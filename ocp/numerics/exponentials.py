"""The kernel t^(a - 1)/Gamma(a), for 0 < a < 1, as a short sum of exponentials.

The kernel is the integral of exp(-r t) r^(-a) sin(pi a)/pi over all rates r > 0. The trapezoidal
rule in ln r turns that into a long sum. The short one has a Laplace transform that agrees with
s^(-a), in value and in slope, at a few points s in geometric progression: a multipoint Pade
approximant, found by projection on a rational Krylov space (Guettel, GAMM-Mitteilungen 36,
2013).
"""

import math
from typing import NamedTuple

import numpy as np

from ocp.numerics.compiled import Array

# The first point s, times the horizon, and the ratio of each to the one before.
_FIRST = 1.5
_RATIO = 1.85
_STEP = 0.25
_REACH = 40


class Exponentials(NamedTuple):
    """The kernel is the sum of weights*exp(-rates*t). Both are positive, and the rates rise."""

    rates: Array
    weights: Array


def sum_of_exponentials(order: float, horizon: float, count: int) -> Exponentials:
    """With the first point as the unit of s, each rate r is taken as m = 1/(1 + r), which lies
    in [0, 1]."""
    fine = np.exp(np.arange(-_REACH, _REACH + _STEP / 2, _STEP))
    density = _STEP * math.sin(math.pi * order) / math.pi
    masses = density * fine ** (1 - order) / (1 + fine)
    # The rule's terms beyond each end add up as a geometric series.
    slowest = density * fine[0] ** (1 - order) / math.expm1(_STEP * (1 - order))
    fastest = density * fine[-1] ** -order / math.expm1(_STEP * order)
    m = np.concatenate([[1.0], 1 / (1 + fine), [0.0]])
    roots = np.sqrt(np.concatenate([[slowest], masses, [fastest]]))
    basis = np.empty((0, len(m)))
    vector = roots
    for point in _RATIO ** np.arange(count):
        if len(basis):
            vector = basis[-1] * m / (1 + (point - 1) * m)
        for _ in range(2):
            vector = vector - basis @ vector @ basis
        basis = np.vstack([basis, vector / np.linalg.norm(vector)])
    values, vectors = np.linalg.eigh(basis * m @ basis.T)
    unit = _FIRST / horizon
    rates = np.maximum(1 / values - 1, 0) * unit
    weights = (vectors.T @ basis @ roots) ** 2 / values * unit ** (1 - order)
    return Exponentials(rates[::-1], weights[::-1])
