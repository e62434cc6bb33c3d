"""Linear equations that can be solved interval by interval, forward or (transposed) backward."""

import itertools
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ocp.dynamics.deadline import check_clock
from ocp.model.compiled import Array

# Intervals are factorised together up to this many unknowns, as each call has its overhead.
_TOGETHER = 600


class Marching:
    """A matrix that is block lower triangular, with blocks that begin at `starts`. Only those on
    the diagonal are factorised, so the cost is linear in the intervals and nothing fills in between
    them. Raises RuntimeError if one is singular."""

    def __init__(self, matrix: sparse.spmatrix, starts: np.ndarray) -> None:
        rows, size = sparse.csr_matrix(matrix), matrix.shape[0]
        cuts = np.unique(
            np.append(starts[:: max(1, _TOGETHER * len(starts) // size)], [0, size])
        ).tolist()
        self._blocks = []
        for first, last in itertools.pairwise(cuts):
            check_clock()
            band = rows[first:last]
            reach = min(int(band.indices.min(initial=first)), first)
            factors = splu(
                band[:, first:last].tocsc(),
                permc_spec="MMD_AT_PLUS_A",
                diag_pivot_thresh=0.01,
                relax=1,
                panel_size=1,
            )
            earlier = band[:, reach:first]
            self._blocks.append(
                (slice(first, last), slice(reach, first), factors, earlier, earlier.T)
            )

    def forward(self, right: Array) -> Array:
        result = np.zeros(right.shape)
        for own, past, factors, earlier, _ in self._blocks:
            result[own] = _solved(factors, right[own] - earlier @ result[past], "N")
        return result

    def backward(self, right: Array) -> Array:
        result = np.array(right, dtype=float)
        for own, past, factors, _, later in reversed(self._blocks):
            result[own] = _solved(factors, result[own], "T")
            result[past] -= later @ result[own]
        return result


def _solved(factors: Any, right: Array, side: str) -> Array:
    """Of many columns, most are zero until the time at which they begin."""
    if right.ndim == 1:
        return factors.solve(right, side)
    check_clock()
    if (used := right.any(axis=0)).any():
        right[:, used] = factors.solve(right[:, used], side)
    return right
