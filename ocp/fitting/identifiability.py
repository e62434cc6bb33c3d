"""What the data cannot determine, and which parameters trade off."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ocp.fitting.likelihood import Evaluation
from ocp.fitting.profiles import covariance
from ocp.numerics.compiled import Array

# An eigenvalue of the scaled information below this is rounding: no data would help.
_SINGULAR = 1e-11
_INVOLVED = 1e-2
_CORRELATED = 0.95


@dataclass(frozen=True)
class TradeOff:
    parameters: tuple[str, str]
    correlation: float


def free_directions(point: Evaluation) -> Array:
    """[direction, parameter]: changes of theta that leave every mean as it is."""
    sizes = np.sqrt(np.maximum(np.diag(point.information), 1e-14))
    values, vectors = np.linalg.eigh(point.information / np.outer(sizes, sizes))
    flat = (values < _SINGULAR) | (
        np.einsum("pd,p,pd->d", vectors, np.diag(point.information) < 1e-14, vectors) > 0.5
    )
    return np.where(np.abs(vectors) > _INVOLVED, vectors / sizes[:, None], 0).T[flat]


def trade_offs(names: Sequence[str], point: Evaluation) -> tuple[TradeOff, ...]:
    spread = covariance(point)
    correlations = spread / np.sqrt(np.outer(np.diag(spread), np.diag(spread)))
    return tuple(
        TradeOff((names[a], names[b]), float(correlations[a, b]))
        for a, b in itertools.combinations(range(len(names)), 2)
        if abs(correlations[a, b]) > _CORRELATED
    )


def determined_combination(names: Sequence[str], values: Array, change: Array) -> str:
    """For a change of two values that the data cannot see: what it keeps, if that is simple."""
    if len(moved := np.flatnonzero(change)) != 2:
        return ""
    a, b = (names[k] for k in moved.tolist())
    x, y = values[moved]
    dx, dy = change[moved]
    forms = {
        f"{a}*{b}": (x * y, y * dx, x * dy),
        f"{a}/{b}": (x / y, y * dx, -x * dy),
        f"{a} + {b}": (x + y, dx, dy),
        f"{a} - {b}": (x - y, dx, -dy),
    }
    kept = (
        f"{text} = {value:.6g}"
        for text, (value, one, other) in forms.items()
        if abs(one + other) < 1e-4 * abs(one)
    )
    return next(kept, "")
