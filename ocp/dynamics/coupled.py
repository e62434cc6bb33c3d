"""Integrating a model whose couplings are products of matrices, which CasADi does not see."""

from collections.abc import Callable, Sequence

import casadi as ca
import numpy as np

from ocp.dynamics.deferred_correction import NODES, TAIL, Flow, antiderivative
from ocp.model.equations import Equations, per_model
from ocp.numerics.compiled import Array, Pointwise
from ocp.numerics.piecewise import interpolation_matrix

# (values[..., component], inputs[..., input], parameters) -> the rates of the values.
Rates = Callable[[Array, Array, Array], Array]
# On a piece that is not too long, each iteration gains most of a digit.
_MOST_ITERATIONS = 30


@per_model
def forward_rates(equations: Equations) -> Rates:
    """Of the states, the cost and the integrals."""
    rates = ca.vertcat(equations.rates, equations.cost_rate, equations.integrands)
    local = Pointwise([equations.point, equations.p], rates=rates)
    count = equations.x.numel()

    def whole(values: Array, inputs: Array, p: Array) -> Array:
        point = equations.layout.with_states(inputs, values[..., :count])
        return local(equations.couplings.fill(point, p), p).rates

    return whole


def backward_rates(
    equations: Equations, symbols: Sequence[ca.SX], by_states: ca.SX, by_sums: ca.SX
) -> Rates:
    """Of the costates in reversed time, from H's partial slopes. The `symbols` are the costates,
    inputs that begin with a point, and parameters that begin with the model's."""
    local = Pointwise(symbols, by_states=by_states, by_sums=by_sums)
    size = equations.layout.size
    count = equations.p.numel()

    def whole(costates: Array, inputs: Array, p: Array) -> Array:
        slopes = local(costates, inputs, p)
        point = inputs[..., :size]
        return equations.couplings.total_slope(point, slopes.by_states, slopes.by_sums, p[:count])

    return whole


class CoupledFlow(Flow):
    """Crosses a piece by Picard's iteration, y <- y(0) + integral of f(y), at all its Chebyshev
    nodes at once. The symbolic `rates` only say how fast the states decay; `whole` gives the true
    ones. There is no implicit method to fall back on, so a stiff model needs many pieces."""

    has_cvodes = False

    def __init__(self, y: ca.SX, inputs: ca.SX, p: ca.SX, rates: ca.SX, whole: Rates) -> None:
        super().__init__(y, inputs, p, rates)
        self._whole = whole

    def iterate(
        self, start: Array, widths: Array, inputs: Array, p: Array, least: Array, tolerance: float
    ) -> Array:
        resolved, followed = least
        pieces = []
        for width, given in zip(widths, inputs, strict=True):
            values = self._cross(start, width, given, p, resolved, tolerance)
            if values is None:
                break
            pieces.append(values)
            start = values[-1]
            tail = np.abs(interpolation_matrix(NODES)[-2:] @ values).max(axis=0)
            if (tail > TAIL * tolerance * np.maximum(np.abs(values).max(axis=0), followed)).any():
                break
        return np.array(pieces).reshape(-1, len(NODES), len(start))

    def _cross(
        self, start: Array, width: float, inputs: Array, p: Array, least: Array, tolerance: float
    ) -> Array | None:
        integrate = width * antiderivative().T
        values = start + np.outer(width * np.array(NODES), self._whole(start, inputs[0], p))
        for _ in range(_MOST_ITERATIONS):
            before = values[-1]
            values = start + integrate @ self._whole(values, inputs, p)
            sizes = np.maximum(np.maximum(np.abs(start), np.abs(before)), least)
            if (np.abs(values[-1] - before) <= tolerance * sizes).all():
                return values
        return None
