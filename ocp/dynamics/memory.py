"""Integrating Caputo equations with their true kernel.

D^a y = f is the Volterra equation y = y(start) + I^a f. It is solved by collocation, one piece
after another, and each piece reads all earlier ones. A solution goes like (t - b)^a after each
break b, so pieces begin very short there. A component of order 1 is an ordinary integral.

Nothing here is shared with the sum of exponentials that the solvers work on.
"""

import itertools
from collections.abc import Callable

import numpy as np

from ocp.dynamics.integration import IntegrationError, Jumps
from ocp.dynamics.timeline import between, nearest_edge
from ocp.model.point import Instants, PointLayout
from ocp.numerics.compiled import Array
from ocp.numerics.deadline import check_clock
from ocp.numerics.piecewise import Piecewise, interpolation_matrix
from ocp.numerics.product_rule import NODES, product_rule

# (y[node, component], inputs[node, input]) -> f[node, component], or its slopes by the states.
Rates = Callable[[Array, Array], Array]

# A polynomial's last two coefficients may be this many times the tolerance, which they overstate.
_TAIL = 100.0
_NARROWEST = 1e-13
MOST_PIECES = 6_000
_ITERATIONS = 30
# With more unknowns on a piece, a dense Newton step costs more than plain iteration on shorter
# ones.
_MOST_FOR_NEWTON = 300
_NODES = np.array(NODES)


class MemoryIntegration:
    """The first `count` components are states, on which f may depend. `slopes` gives
    df/dy[node, state, state] of those. Errors are relative to each component's peak, or
    `typical` size."""

    def __init__(
        self,
        orders: Array,
        count: int,
        rates: Rates,
        slopes: Rates,
        inputs: Callable[[Instants], Array],
        *,
        typical: Array,
        tolerance: float,
        most_pieces: int = MOST_PIECES,
    ) -> None:
        self.most_pieces = most_pieces
        self.orders = orders
        self.count = count
        self.rates = rates
        self.slopes = slopes
        self.inputs = inputs
        self.peak = typical.copy()
        self.tolerance = tolerance
        self._own = np.array([product_rule(order).own for order in orders.tolist()])
        self._fractional = {
            order: np.flatnonzero(orders == order) for order in set(orders[orders < 1].tolist())
        }
        self._edges = list[float]()
        self._values = list[Array]()
        self._past = np.empty((64, len(NODES), len(orders)))
        self._horizon = 0.0

    def run(self, edges: Array, initial: Array, jumps: Jumps = ()) -> Piecewise:
        """The inputs may jump at the edges. The `jumps` change only components of order 1."""
        self._horizon = edges[-1] - edges[0]
        self._edges = [edges[0]]
        maps = {nearest_edge(edges, time): change for time, change in jumps}
        value = initial
        width = self._horizon / 8
        for number, (left, right) in enumerate(itertools.pairwise(edges)):
            value = maps[number](value) if number in maps else value
            while self._edges[-1] < right:
                check_clock()
                start = self._edges[-1]
                end = right if right - start < 1.3 * width else start + width
                values, rates, excess = self._piece(start, end, value, initial)
                if excess <= 1 or (end - start < _NARROWEST * self._horizon and excess < np.inf):
                    self._keep(end, values, rates)
                    value = values[-1]
                    grown = (end - start) * np.clip(
                        0.8 * (excess + 1e-12) ** (-1 / len(NODES)), 0.8, 8
                    )
                    width = max(grown, width) if end == right else grown
                    continue
                if (
                    end - start < _NARROWEST * max(self._horizon, abs(start))
                    or len(self._values) > self.most_pieces
                ):
                    raise IntegrationError(
                        start, value, self._inputs(start, end)[0], self._so_far(end, value)
                    )
                # Just after a break the error falls as a low power of the width.
                power = self.orders.min() + 0.5 if start == left else len(NODES) - 1
                width = (end - start) * (
                    0.25 if excess == np.inf else np.clip(0.7 * excess ** (-1 / power), 1e-4, 0.7)
                )
        return Piecewise.through(np.array(self._edges), NODES, np.array(self._values))

    def _inputs(self, start: float, end: float) -> Array:
        inputs = self.inputs(between(np.array([start]), np.array([end]), NODES, self._horizon))[0]
        inputs[:, PointLayout.INSIDE] = (start + end) / 2
        return inputs

    def _so_far(self, end: float, value: Array) -> Piecewise:
        values = [*self._values, np.tile(value, (len(NODES), 1))]
        return Piecewise.through(np.append(self._edges, end), NODES, np.array(values))

    def _remembered(self, times: Array, value: Array, initial: Array) -> Array:
        """What y would be at these times, if f were zero from the last edge on."""
        found = np.tile(np.where(self.orders < 1, initial, value), (len(times), 1))
        if count := len(self._values):
            past = self._past[:count].reshape(-1, len(self.orders))
            for order, members in self._fractional.items():
                weights = product_rule(order).of_the_past(times, np.array(self._edges))
                found[:, members] += weights.reshape(len(times), -1) @ past[:, members]
        return found

    def _piece(
        self, start: float, end: float, value: Array, initial: Array
    ) -> tuple[Array, Array, float]:
        """The values and the rates at its nodes, and its error over the one allowed."""
        width = end - start
        inputs = self._inputs(start, end)
        remembered = self._remembered(start + width * _NODES, value, initial)
        weights = self._own * (width**self.orders)[:, None, None]
        values = np.tile(value, (len(NODES), 1))
        step = self._stepper(weights, values, inputs)
        before = np.inf
        for _ in range(_ITERATIONS):
            rates = self.rates(values, inputs)
            target = remembered + np.einsum("cij,jc->ic", weights, rates)
            change = step(target - values)
            values = values + change
            sizes = np.maximum(self.peak, np.abs(values).max(axis=0)) + 1e-150
            size = (np.abs(change) / sizes).max()
            if size < max(self.tolerance / 100, 1e-14):
                tail = np.abs(interpolation_matrix(NODES)[-2:] @ values).max(axis=0)
                # An error that lasts only a short time does less to all that follows.
                weight = np.sqrt(width / self._horizon)
                return (
                    values,
                    self.rates(values, inputs),
                    float((tail / sizes).max() * weight / (_TAIL * self.tolerance)),
                )
            if not size < 2 * before:
                break
            before = size if size < 1e-2 else np.inf
        return values, values, np.inf

    def _stepper(self, weights: Array, values: Array, inputs: Array) -> Callable[[Array], Array]:
        """From a residual to a change: the simplified Newton method, or plain iteration."""
        from scipy.linalg.lapack import dgetrf, dgetrs

        n = self.count
        if n * len(NODES) > _MOST_FOR_NEWTON:
            return np.asarray
        coupling = np.einsum(
            "cij,jcd->icjd",
            weights[:n],
            np.nan_to_num(self.slopes(values, inputs), posinf=0, neginf=0),
        )
        factors, pivots, _ = dgetrf(np.eye(n * len(NODES)) - coupling.reshape(n * len(NODES), -1))

        def step(residual: Array) -> Array:
            residual[:, :n] = dgetrs(factors, pivots, residual[:, :n].ravel())[0].reshape(-1, n)
            return residual

        return step

    def _keep(self, end: float, values: Array, rates: Array) -> None:
        count = len(self._values)
        if count == len(self._past):
            self._past = np.concatenate([self._past, self._past])
        self._past[count] = rates
        self._edges.append(end)
        self._values.append(values)
        self.peak = np.maximum(self.peak, np.abs(values).max(axis=0))
