"""The constraints to first order, in coordinates in which the program's metric B is the identity.

With G their slopes in those coordinates, G G' is the curvature of the dual function. It falls apart
into small dense blocks, one for each set of rows that share no unknown with the others.
"""

from collections.abc import Iterator

import numpy as np
from scipy import linalg, sparse
from scipy.optimize import nnls
from scipy.sparse.csgraph import connected_components

from ocp.numerics.compiled import Array
from ocp.numerics.deadline import check_clock
from ocp.numerics.triplets import Triplets


class _Block:
    """The dense `slopes` of some `rows` by the unknowns that they read."""

    def __init__(self, slopes: sparse.csr_matrix, rows: np.ndarray) -> None:
        own = slopes[rows]
        self.rows = rows
        columns, renumbered = np.unique(own.indices, return_inverse=True)
        shape = len(rows), len(columns)
        self.slopes = sparse.csr_matrix((own.data, renumbered, own.indptr), shape).toarray()


class LinearModel:
    """Of rows with these `slopes[row, unknown]`, by the unknowns that are `free`."""

    def __init__(
        self, slopes: sparse.csr_matrix, metric: sparse.csr_matrix, free: np.ndarray
    ) -> None:
        self.free = free
        self.whitened = _inverse_root(metric[free][:, free])
        self.slopes = (slopes[:, free] @ self.whitened).tocsr()
        self.blocks = [_Block(self.slopes, rows) for rows in _independent_sets(self.slopes)]

    def curvatures(self) -> Array:
        """For each row, a close bound on the largest eigenvalue of its block."""
        found = np.zeros(self.slopes.shape[0])
        for block in self.blocks:
            sizes = np.abs(block.slopes)
            found[block.rows] = (sizes @ sizes.sum(axis=0)).max()
        return found

    def dual_step(
        self, excess: Array, multipliers: Array, equal: np.ndarray, proximal: Array
    ) -> Array:
        """The change s of the multipliers that minimises s'(G G' + proximal)s/2 - excess.s, and
        leaves none of an inequality negative."""
        change = np.zeros(len(excess))
        for block in self.blocks:
            check_clock()
            own = block.rows
            dual = block.slopes @ block.slopes.T + np.diag(proximal[own])
            change[own] = _bounded_step(dual, excess[own], multipliers[own], equal[own])
        return change


def _inverse_root(metric: sparse.csr_matrix) -> sparse.csr_matrix:
    """W with W W' = metric^-1. Only the few unknowns of one control on one step are linked."""
    _, labels = connected_components(metric, directed=False)
    order = np.argsort(labels, kind="stable")
    sizes = np.bincount(labels)[labels[order]]
    entries = Triplets()
    for size in np.unique(sizes):
        members = order[sizes == size].reshape(-1, size)
        rows, columns = np.broadcast_arrays(members[:, :, None], members[:, None])
        blocks = np.asarray(metric[rows.ravel(), columns.ravel()]).reshape(rows.shape)
        entries.add(rows, columns, np.linalg.inv(np.linalg.cholesky(blocks)).transpose(0, 2, 1))
    return entries.matrix(*metric.shape).tocsr()


def _independent_sets(slopes: sparse.csr_matrix) -> Iterator[np.ndarray]:
    count, width = slopes.shape
    if not count:
        return
    starts = np.append(slopes.indptr, np.full(width, slopes.indptr[-1]))
    links = sparse.csr_matrix(
        (np.ones(slopes.nnz), slopes.indices + count, starts), (count + width,) * 2
    )
    labels = connected_components(links, directed=False)[1][:count]
    order = np.argsort(labels, kind="stable")
    yield from np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)


def _bounded_step(dual: Array, excess: Array, multipliers: Array, equal: np.ndarray) -> Array:
    size = dual.diagonal().max()
    root = linalg.cholesky(dual / size + 1e-13 * np.eye(len(dual)), check_finite=False)
    target = root @ multipliers + linalg.solve_triangular(root, excess / size, trans="T")
    # The multiplier of an equality is the difference of two that are not negative.
    found, _ = nnls(np.hstack([root, -root[:, equal]]), target, maxiter=30 * len(excess))
    new, negative = np.split(found, [len(excess)])
    new[equal] -= negative
    return new - multipliers
