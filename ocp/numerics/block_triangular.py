"""Linear equations that can be solved interval by interval, forward or (transposed) backward."""

import itertools
from typing import Any

import numpy as np
from scipy import sparse

from ocp.numerics.compiled import Array
from ocp.numerics.deadline import check_clock

# Intervals are factorised together up to this many unknowns, as each call has its overhead.
_TOGETHER = 600
# Blocks of up to this many unknowns are fastest to solve as dense ones.
_MOST_DENSE = 36


def solve_forward(matrix: sparse.spmatrix, starts: np.ndarray, right: Array) -> Array:
    """Once, for such a matrix. Raises RuntimeError if it is singular."""
    if len(right) > _MOST_DENSE * len(starts):
        return BlockTriangular(matrix, starts).forward(right)
    rows = sparse.csr_matrix(matrix)
    owners = np.repeat(np.arange(len(right)), np.diff(rows.indptr))
    result = np.empty(right.shape)
    for first, last in itertools.pairwise([*starts.tolist(), len(right)]):
        entries = slice(rows.indptr[first], rows.indptr[last])
        reach = int(rows.indices[entries].min(initial=first))
        band = np.zeros((last - first, last - reach))
        band[owners[entries] - first, rows.indices[entries] - reach] = rows.data[entries]
        known = right[first:last] - band[:, : first - reach] @ result[reach:first]
        try:
            result[first:last] = np.linalg.solve(band[:, first - reach :], known)
        except np.linalg.LinAlgError as error:
            raise RuntimeError("singular block") from error
    return result


class BlockTriangular:
    """A matrix that is block lower triangular, with blocks that begin at `starts`. Only those on
    the diagonal are factorised, so the cost is linear in the intervals and nothing fills in between
    them. Raises RuntimeError if one is singular."""

    def __init__(self, matrix: sparse.spmatrix, starts: np.ndarray) -> None:
        from scipy.sparse.linalg import splu  # slow to import, and small models do without

        rows = sparse.csr_matrix(matrix)
        size = matrix.shape[0]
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
        for block, past, factors, earlier, _ in self._blocks:
            result[block] = _solved(factors, right[block] - earlier @ result[past])
        return result

    def backward(self, right: Array) -> Array:
        result = np.array(right, dtype=float)
        for block, past, factors, _, later in reversed(self._blocks):
            result[block] = factors.solve(result[block], "T")
            result[past] -= later @ result[block]
        return result

    def backward_through(self, right: sparse.spmatrix, output: sparse.spmatrix) -> Array:
        """output.T @ backward(right), for many sparse columns. What a block hands to earlier ones
        lies in a few rows, so it is solved for those rows, and not for every column."""
        right = sparse.csr_matrix(right)
        output = sparse.csr_matrix(output)
        linked = np.unique(
            np.concatenate(
                [past.start + earlier.indices for _, past, _, earlier, _ in self._blocks]
            )
        )
        carried = np.zeros((len(linked), right.shape[1]))
        result = np.zeros((output.shape[1], right.shape[1]))
        for block, past, factors, earlier, _ in reversed(self._blocks):
            check_clock()
            rows = slice(*linked.searchsorted([block.start, block.stop]))
            given = right[block]
            fresh = np.unique(given.indices)
            count = rows.stop - rows.start
            basis = np.zeros((block.stop - block.start, count + len(fresh)), order="F")
            basis[linked[rows] - block.start, np.arange(count)] = 1
            basis[:, count:] = given[:, fresh].toarray()
            weights = np.vstack([carried[rows], np.arange(right.shape[1]) == fresh[:, None]])
            if not (used := np.flatnonzero(weights.any(axis=0))).size:
                continue
            weights = weights[:, used]
            if len(used) < len(weights):
                basis = basis @ weights
                weights = np.eye(len(used))
            solved = factors.solve(basis, "T")
            for matrix, target, place in (
                (output[block], result, None),
                (-earlier, carried, past.start),
            ):
                columns = np.unique(matrix.indices)
                at = columns if place is None else linked.searchsorted(place + columns)
                target[np.ix_(at, used)] += (matrix[:, columns].T @ solved) @ weights
        return result


def _solved(factors: Any, right: Array) -> Array:
    """Of many columns, most are zero until the time at which they begin."""
    if right.ndim == 1:
        return factors.solve(right)
    check_clock()
    if (used := right.any(axis=0)).any():
        right[:, used] = factors.solve(right[:, used])
    return right
