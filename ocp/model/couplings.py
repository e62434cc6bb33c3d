"""The sums over a large group, kept as products of a matrix and a vector.

    y = M c(t, x, y')

where y' are sums that come earlier. The equations read y as they read a state. So a function F
has the total slope dF/dx + (dc/dx)' M' dF/dy, which costs one more product. NumPy does the
products, several times faster than CasADi would.
"""

import functools
from collections.abc import Iterator, Sequence
from types import SimpleNamespace
from typing import NamedTuple

import casadi as ca
import numpy as np

from ocp.errors import InputError
from ocp.model.point import PointLayout
from ocp.numerics.compiled import Array, Pointwise, column


class Coupling(NamedTuple):
    matrix: Array
    terms: ca.SX
    sums: ca.SX


class Product(NamedTuple):
    """A coupling, compiled. `slots` are those of its sums in a point. `terms` gives the vector,
    and `slopes` the derivatives of weights.terms by the states and by the sums."""

    matrix: Array
    slots: slice
    terms: Pointwise
    slopes: Pointwise


class Couplings:
    """Those of one model; false if it has none."""

    def __init__(
        self, couplings: Sequence[Coupling], point: ca.SX, p: ca.SX, layout: PointLayout
    ) -> None:
        self._couplings = couplings
        self._symbols = point, p
        self._layout = layout
        self.terms = column([each.terms for each in couplings])

    def __bool__(self) -> bool:
        return bool(self._couplings)

    @functools.cached_property
    def products(self) -> list[Product]:
        """In an order in which each reads only the sums of those before it."""
        point, p = self._symbols
        layout = self._layout
        ends = layout.sums.start + np.cumsum([len(each.matrix) for each in self._couplings])
        products = []
        for index in self._order():
            matrix, terms, _ = self._couplings[index]
            weights = ca.SX.sym("weights", terms.numel())
            slope = ca.gradient(ca.dot(weights, terms), point)
            slopes = Pointwise(
                [point, weights, p], by_states=slope[layout.states], by_sums=slope[layout.sums]
            )
            slots = slice(int(ends[index]) - len(matrix), int(ends[index]))
            products.append(Product(matrix, slots, Pointwise([point, p], values=terms), slopes))
        return products

    def _order(self) -> Iterator[int]:
        waiting = dict(enumerate(self._couplings))
        while waiting:
            unknown = column([each.sums for each in waiting.values()])
            ready = [k for k, each in waiting.items() if not ca.depends_on(each.terms, unknown)]
            if not ready:
                raise InputError("definitions: a sum over a group is defined by itself.")
            for index in ready:
                del waiting[index]
                yield index

    def on_diagonals(self, expressions: ca.SX) -> ca.SX:
        """With each member's own term added to its sum, for square matrices. The sums then stand
        for what the *other* members add."""
        for index in reversed(list(self._order())):
            matrix, terms, sums = self._couplings[index]
            if len(matrix) == terms.numel():
                own = ca.DM(matrix.diagonal().tolist()) * terms
                expressions = ca.substitute(expressions, sums, sums + own)
        return expressions

    def from_others(self, point: Array, p: Array) -> Array:
        """A copy of these points, with sums for the expressions of `on_diagonals`."""
        others = point.copy()
        for matrix, slots, terms, _ in self.products:
            if matrix.shape[0] == matrix.shape[1]:
                others[..., slots] -= matrix.diagonal() * terms(point, p).values
        return others

    def fill(self, point: Array, p: Array) -> Array:
        """Set the sums of points[..., slot], in place."""
        for matrix, slots, terms, _ in self.products:
            vectors = terms(point, p).values
            sums = vectors.reshape(-1, matrix.shape[1]) @ matrix.T
            point[..., slots] = sums.reshape(*vectors.shape[:-1], -1)
        return point

    def total_slope(self, point: Array, by_states: Array, by_sums: Array, p: Array) -> Array:
        """A function's slope in the states, from its partial slopes in them and in the sums."""
        return by_states + sum(
            passed.by_states for *_, passed in self._pulled_back(point, by_sums, p)
        )

    def slope_in_parameters(self, point: Array, by_sums: Array, p: Array) -> Array | float:
        """The part of a function's slope in the parameters that passes through the sums."""
        symbols, parameters = self._symbols
        total: Array | float = 0.0
        for product, weights, _ in self._pulled_back(point, by_sums, p):
            seeds = ca.SX.sym("weights", weights.shape[-1])
            slope = ca.gradient(
                ca.dot(seeds, product.terms.function(symbols, parameters)), parameters
            )
            total = (
                total
                + Pointwise([symbols, seeds, parameters], slope=slope)(point, weights, p).slope
            )
        return total

    def _pulled_back(
        self, point: Array, by_sums: Array, p: Array
    ) -> Iterator[tuple[Product, Array, SimpleNamespace]]:
        """From the last coupling to the first: the function's slope in its terms, and their
        `slopes`."""
        first = self._layout.sums.start
        for product in reversed(self.products):
            matrix, slots, _, slopes = product
            own = by_sums[..., slots.start - first : slots.stop - first]
            weights = (own.reshape(-1, len(matrix)) @ matrix).reshape(*own.shape[:-1], -1)
            passed = slopes(point, weights, p)
            by_sums = by_sums + passed.by_sums
            yield product, weights, passed
