"""A program as a function of its independent unknowns (Nocedal and Wright, 2006, section 15.3).

The dependent ones follow from equations, block by block, so a derivative costs one pass forward or
backward, nearly linear in the width of a block, where a factorisation of the whole program is cubic
in it.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ocp.nlp.assembly import Term
from ocp.nlp.program import Instance, Program
from ocp.numerics.block_triangular import BlockTriangular
from ocp.numerics.compiled import Array
from ocp.numerics.deadline import check_clock

# Newton's method for the dependent unknowns ends at this scaled step, and keeps its factors while
# each step is this much shorter than the last.
_SETTLED = 1e-11
_CONTRACTING = 0.3
# Points within this scaled distance give the limits the same gradients, as far as a step needs.
_STILL = 2e-3
_MOST_STEPS = 40
_MOST_FACTORINGS = 6


class SparseNlp:
    """The terms of a program, evaluated with SciPy."""

    def __init__(self, nlp: Program, data: Array) -> None:
        self.linear = sparse.csr_matrix(nlp.linear)
        lengths = [nlp.terms[0].local.values.numel_in(2)]
        for term in nlp.terms:
            lengths += [term.gather.shape[0], term.local.values.numel_in(1) * len(term.weights)]
        self.p, *given = np.split(data, np.cumsum(lengths)[:-1])
        self.terms = [
            (
                dataclasses.replace(term, gather=term.gather.tocsr(), scatter=term.scatter.tocsr()),
                offset,
                constants.reshape(len(term.weights), -1),
            )
            for term, offset, constants in zip(nlp.terms, given[::2], given[1::2], strict=True)
        ]

    def _nodes(self, x: Array) -> Iterator[tuple[Term, Array, Array]]:
        for term, offset, constants in self.terms:
            yield term, (term.gather @ x + offset).reshape(len(constants), -1), constants

    def values(self, x: Array) -> tuple[float, Array]:
        cost = 0.0
        rows = self.linear @ x
        for term, *nodes in self._nodes(x):
            outputs = term.local.in_arrays[0](*nodes, self.p).outputs
            cost = cost + term.weights @ outputs[:, 0]
            rows = rows + term.scatter @ outputs.ravel()
        return float(cost), rows

    def slopes(self, x: Array) -> tuple[Array, sparse.csr_matrix]:
        gradient = np.zeros(len(x))
        jacobian = self.linear
        for term, *nodes in self._nodes(x):
            blocks = term.local.in_arrays[1](*nodes, self.p).tocsr() @ term.gather
            gradient += term.weights @ blocks[:: blocks.shape[0] // len(term.weights)]
            jacobian = jacobian + term.scatter @ blocks
        return gradient, jacobian

    def hessian(self, x: Array, multipliers: Array) -> sparse.csr_matrix:
        total = sparse.csr_matrix((len(x), len(x)))
        for term, *nodes in self._nodes(x):
            seeds = (multipliers @ term.scatter).reshape(len(term.weights), -1)
            seeds[:, 0] = term.weights
            blocks = term.local.in_arrays[2](*nodes, seeds, self.p).T
            total = total + term.gather.T.tocsr() @ (blocks @ term.gather)
        return total


class Point(NamedTuple):
    """`excess` is that of the limits: the other rows, then the bounds on dependent unknowns."""

    x: Array
    cost: float
    rows: Array
    excess: Array


class Reduction:
    """`dependent` and `free` index the unknowns that follow and those that are chosen; `defining`
    and `others` the rows."""

    def __init__(self, program: Program, instance: Instance) -> None:
        self.nlp = SparseNlp(program, instance.data)
        low = instance.lower
        high = instance.upper
        row_of = program.staircase.defining_row
        imposed = np.isfinite(instance.row_upper)
        self.dependent = np.flatnonzero((row_of >= 0) & imposed[row_of])
        self.free = np.flatnonzero((row_of < 0) & (low < high))
        self.defining = row_of[self.dependent]
        self.others = np.setdiff1d(np.flatnonzero(imposed), self.defining)
        self.starts = np.unique(self.dependent.searchsorted(program.staircase.block_starts))
        above, below = (self.dependent[np.isfinite(side[self.dependent])] for side in (high, low))
        signs = np.repeat([1.0, -1.0], [len(above), len(below)])
        bounded = np.append(above, below)
        self.bounds = sparse.csr_matrix(
            (signs, (np.arange(len(signs)), bounded)), (len(signs), len(low))
        )
        self._limits = np.append(high[above], -low[below])
        self.equal = np.append(program.equal[self.others], np.zeros(len(signs), dtype=bool))

    def restore(self, x: Array, near: Linearised | None) -> Point | None:
        """Bring the dependent unknowns onto the equations, at first with the factors of a point
        nearby."""
        x = x.copy()
        factors = near.factors if near else None
        last = np.inf
        factorings = 0
        for _ in range(_MOST_STEPS):
            check_clock()
            cost, rows = self.nlp.values(x)
            if not (np.isfinite(rows).all() and np.isfinite(cost)):
                return None
            if last < _SETTLED:
                return Point(
                    x, cost, rows, np.append(rows[self.others], self.bounds @ x - self._limits)
                )
            step = factors.forward(rows[self.defining]) if factors else np.full(1, np.inf)
            if factors is None or not np.abs(step).max() < min(_CONTRACTING * last, 1):
                if np.abs(step).max() < 100 * _SETTLED:  # what is left is rounding
                    last = 0
                    continue
                if (factorings := factorings + 1) > _MOST_FACTORINGS or (
                    factors := self.factorised(self.nlp.slopes(x)[1])
                ) is None:
                    return None
                step = factors.forward(rows[self.defining])
            last = np.abs(step).max()
            x[self.dependent] -= step / max(1, last)
        return None

    def factorised(self, jacobian: sparse.csr_matrix) -> BlockTriangular | None:
        try:
            return BlockTriangular(jacobian[self.defining][:, self.dependent], self.starts)
        except RuntimeError:
            return None


class Linearised:
    """The derivatives at a point, through the dependent unknowns. Raises ArithmeticError if they
    have none."""

    def __init__(
        self, reduction: Reduction, point: Point, before: Linearised | None = None
    ) -> None:
        self.reduction = reduction
        self.point = point
        self._anchor = point.x[reduction.dependent]
        self._through = dict[int, Array]()
        if before and np.abs(self._anchor - before._anchor).max() < _STILL:
            self._anchor = before._anchor
            self._through = before._through
        self.gradient, self.jacobian = reduction.nlp.slopes(point.x)
        if (factors := reduction.factorised(self.jacobian)) is None:
            raise ArithmeticError
        self.factors = factors
        self._by_free = self.jacobian[reduction.defining][:, reduction.free]
        self._of_free = self._by_free.T
        self.limits = sparse.vstack(
            [self.jacobian[reduction.others], reduction.bounds], format="csr"
        )

    def spread(self, change: Array) -> Array:
        """A change of the free unknowns, with what it does to the dependent unknowns."""
        whole = np.zeros(len(self.gradient))
        whole[self.reduction.free] = change
        whole[self.reduction.dependent] = -self.factors.forward(self._by_free @ change)
        return whole

    def reduced(self, slope: Array) -> Array:
        """A gradient in all unknowns, as one in the free ones."""
        return slope[self.reduction.free] - self._of_free @ self.factors.backward(
            slope[self.reduction.dependent]
        )

    def reduced_limits(self, which: np.ndarray) -> Array:
        """The gradients of these limits, as columns. The part that passes through the dependent
        unknowns is dear, and is kept while those hardly move."""
        if new := [row for row in which.tolist() if row not in self._through]:
            found = self.factors.backward_through(
                self.limits[new][:, self.reduction.dependent].T, self._by_free
            )
            self._through |= dict(zip(new, np.ascontiguousarray(found.T), strict=True))
        direct = self.limits[which][:, self.reduction.free].toarray()
        return (direct - [self._through[row] for row in which.tolist()]).T

    def row_multipliers(self, multipliers: Array) -> Array:
        """Of all rows, given those of the limits."""
        reduction = self.reduction
        found = np.zeros(self.jacobian.shape[0])
        found[reduction.others] = multipliers[: len(reduction.others)]
        found[reduction.defining] = -self.factors.backward(
            (self.gradient + multipliers @ self.limits)[reduction.dependent]
        )
        return found
