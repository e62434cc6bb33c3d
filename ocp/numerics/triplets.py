"""Building a sparse matrix from arrays of entries."""

import numpy as np
from scipy import sparse

from ocp.numerics.compiled import Array


class Triplets:
    """Collects the entries of a sparse matrix from arrays that broadcast together."""

    def __init__(self) -> None:
        self._entries: list[list[np.ndarray]] = [[np.empty(0, int), np.empty(0, int), np.empty(0)]]

    def add(self, rows: np.ndarray | int, columns: np.ndarray | int, values: Array | float) -> None:
        self._entries.append([part.ravel() for part in np.broadcast_arrays(rows, columns, values)])

    def matrix(self, *shape: int) -> sparse.csc_matrix:
        rows, columns, values = (np.concatenate(part) for part in zip(*self._entries, strict=True))
        kept = values != 0
        return sparse.coo_matrix((values[kept], (rows[kept], columns[kept])), shape=shape).tocsc()


def with_rows_scaled(matrix: sparse.csr_matrix, factors: Array) -> sparse.csr_matrix:
    scaled = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return sparse.csr_matrix((scaled, matrix.indices, matrix.indptr), matrix.shape)
