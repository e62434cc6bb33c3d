"""The Riemann-Liouville integral of a piecewise polynomial, with its true kernel.

    (I^a f)(t) = integral from the start to t of (t - s)^(a - 1) f(s) ds / Gamma(a)

On each piece f is the polynomial through its values at `NODES`. Far from t the kernel is smooth,
and the nodes' own quadrature serves. Near t the product is integrated exactly, by a Gauss-Jacobi
rule (product integration; Brunner, Collocation Methods for Volterra Integral Equations, 2004).
"""

import functools
import math

import numpy as np

from ocp.numerics.compiled import Array
from ocp.numerics.piecewise import lagrange_basis
from ocp.numerics.radau import radau

NODES = radau(9).nodes
_WEIGHTS = radau(9).weights
# In widths of a piece, from its start. Further off, its own quadrature is right to 1e-11; nearer,
# so
# is the polynomial's continuation, which the exact rule needs.
_NEAR = 1.75


class ProductRule:
    """`own[node, node]` integrates over a piece of width 1, from its start to each of its nodes."""

    def __init__(self, order: float) -> None:
        from scipy.special import roots_jacobi

        self.order = order
        points, weights = roots_jacobi(len(NODES) // 2 + 1, order - 1, 0)
        self._points = (points + 1) / 2
        self._weights = weights / weights.sum() / math.gamma(order + 1)
        self.own = self._between(0.0, np.array(NODES))

    def _between(self, start: float, ends: Array) -> Array:
        """Of each Lagrange polynomial, from `start` to each of the `ends`: [end, node]."""
        lengths = (ends - start)[:, None]
        return lengths**self.order * (
            self._weights @ lagrange_basis(NODES, start + lengths * self._points)
        )

    def of_the_past(self, times: Array, edges: Array) -> Array:
        """Weights[time, piece, node], for the pieces between the edges. A piece that has not
        ended by a time has none."""
        widths = np.diff(edges)
        beyond = (times[:, None] - edges[1:]) / widths
        over = beyond > 0
        distances = np.where(over, beyond, 1.0)[..., None] + (1 - np.array(NODES))
        weights = distances ** (self.order - 1) * (_WEIGHTS / math.gamma(self.order))
        if (near := over & (beyond < _NEAR - 1)).any():
            weights[near] = self._between(0.0, 1 + beyond[near]) - self._between(
                1.0, 1 + beyond[near]
            )
        return weights * (over * widths**self.order)[..., None]


product_rule = functools.lru_cache(maxsize=64)(ProductRule)
