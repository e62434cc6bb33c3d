"""Adaptive integration of y' = f(y, inputs(t)), where the inputs may look back on y.

The span is covered piece by piece, and y is stored as a polynomial on each. A piece on which
that polynomial is not accurate is cut. Earlier pieces serve the delays (the method of steps); a
delay shorter than the piece is met by iterating on the piece until it reproduces itself.
"""

import itertools
from collections.abc import Callable, Iterable

import numpy as np

from ocp.dynamics.deferred_correction import BATCHES, NODES, TAIL, Flow
from ocp.dynamics.timeline import instants, nearest_edge, subdivide
from ocp.model.point import Instants, PointLayout
from ocp.numerics.compiled import Array
from ocp.numerics.deadline import check_clock
from ocp.numerics.piecewise import Piecewise, interpolation_matrix

Inputs = Callable[[Instants, Piecewise], Array]
Jumps = Iterable[tuple[float, Callable[[Array], Array]]]

_NARROWEST = 1e-13
_MOST_CUTS = 20_000
_CUTS_FOR_A_FAILURE = 40
_LARGEST = 1e100
_NEGLIGIBLE = 1e-150
# Between nodes, a component is followed down to this share of its peak.
_FOLLOWED = 1e-3
_FEEDBACK_ITERATIONS = 25
_MOST_DELAY_SPANS = 200
# Rate times width at which the iteration is at ease, and rate times horizon that counts as stiff.
_REACH = 3.0
_STIFF = 400.0


class IntegrationError(ArithmeticError):
    """The integration could not go past `time`, where y and the inputs had these values."""

    def __init__(self, time: float, values: Array, inputs: Array, so_far: Piecewise) -> None:
        super().__init__(f"integration stopped at t = {time:g}")
        self.time = time
        self.values = values
        self.inputs = inputs
        self.so_far = so_far


class Integration:
    """One run of a flow across `edges`, at each of which the inputs may jump.

    A component is resolved to `tolerance` relative to its own size, down to `floor` times the
    largest it has been (or its `typical` size). `delay` is the shortest look-back, if any.
    With `multistep`, CVODES crosses every piece, as a second opinion on the iteration.
    `is_caught(y, inputs)` is asked before a piece is cut, and stops the run where cutting is in
    vain.
    """

    def __init__(
        self,
        flow: Flow,
        p: Array,
        inputs: Inputs,
        *,
        typical: Array,
        tolerance: float,
        floor: float | Array,
        delay: float = np.inf,
        most_cuts: int = _MOST_CUTS,
        multistep: bool = False,
        is_caught: Callable[[Array, Array], object] | None = None,
    ) -> None:
        self.is_caught = is_caught
        self.most_cuts = most_cuts
        self.multistep = multistep and flow.has_cvodes
        self.flow = flow
        self.p = p
        self.inputs = inputs
        self.delay = delay * (1 + 1e-9)
        self.tolerance = tolerance
        self.floor = floor
        self.peak = typical.copy()
        self._edges = np.empty(65)
        self._coefficients = np.empty((64, len(NODES), len(typical)))
        self._count = 0
        self._cuts = 0
        self._horizon = 0.0

    def run(self, edges: Array, initial: Array, jumps: Jumps = ()) -> Piecewise:
        """At the time of each of the `jumps`, which is one of the edges, its function maps y."""
        self._edges[0] = edges[0]
        self._horizon = edges[-1] - edges[0]
        if self._horizon / _MOST_DELAY_SPANS < self.delay < np.inf:
            # Cheaper than iterating on pieces that look back into themselves.
            edges = subdivide(edges, np.ceil(np.diff(edges) / self.delay).astype(int))
        maps = {nearest_edge(edges, time): change for time, change in jumps}
        stops = sorted({0, *maps, len(edges) - 1})
        value = initial
        for first, last in itertools.pairwise(stops):
            value = self._cover(
                edges[first : last + 1], maps[first](value) if first in maps else value
            )
        return Piecewise(self._edges[: self._count + 1], self._coefficients[: self._count])

    def so_far(self, value: Array) -> Piecewise:
        """During a run: the solution, continued by this value."""
        return self._with_trial(self._edges[self._count] + self._horizon, value)

    def _cover(self, edges: Array, value: Array) -> Array:
        """Go on from this value across the edges, and return the last."""
        pending = edges[:0:-1].tolist()
        batch = BATCHES[1]
        while pending:
            check_clock()
            span = np.array([self._edges[self._count], *pending[: -batch - 1 : -1]])
            span = span[: max(2, span.searchsorted(span[0] + self.delay, side="right"))]
            values, parts = self._cross(span, value)
            kept, rough = self._keep(span[1:], values)
            # The inputs of a long batch are wasted where a piece needs cutting.
            batch = BATCHES[2] if kept >= BATCHES[1] else BATCHES[1]
            if kept:
                value = values[kept - 1, -1]
                del pending[-kept:]
            if parts := max(parts if kept == len(values) else 0, rough):
                left = span[kept]
                right = span[kept + 1]
                self._cuts += parts
                spent = (
                    right - left < _NARROWEST * max(self._horizon, abs(left))
                    or self._cuts > self.most_cuts
                )
                if spent or self.is_caught:
                    so_far = self._with_trial(right, value)
                    inputs = self._inputs(span[kept : kept + 2], so_far)[0]
                    if self.is_caught and self.is_caught(value, inputs[0]):
                        raise IntegrationError(left, value, inputs[0], so_far)
                    if spent:
                        raise IntegrationError(left, value, inputs[-1], so_far)
                pending += np.linspace(right, left, parts + 1)[1:-1].tolist()
        return value

    def _inputs(self, span: Array, past: Piecewise) -> Array:
        inputs = self.inputs(instants(span, NODES, self._horizon), past)
        inputs[..., PointLayout.INSIDE] = inputs[:, len(NODES) // 2, None, PointLayout.INSIDE]
        return inputs

    def _cross(self, span: Array, start: Array) -> tuple[Array, int]:
        """Values on the first pieces of the span, and the parts to cut the next one into,
        if any."""
        widths = np.diff(span)
        trial = start
        for _ in range(_FEEDBACK_ITERATIONS):
            values, parts = self._advance(
                start, widths, self._inputs(span, self._with_trial(span[1], trial))
            )
            if widths[0] <= self.delay or not len(values):
                return values, parts
            if (
                np.abs(values - trial) <= 10 * self.tolerance * self._sizes(values, _FOLLOWED)
            ).all():
                return values, parts
            trial = values[0]
        return values[:0], 2

    def _advance(self, start: Array, widths: Array, inputs: Array) -> tuple[Array, int]:
        rate = self.flow.fastest_rate(start, inputs[0, 0], self.p)
        stiff = bool(rate * self._horizon > _STIFF) and self.flow.has_cvodes
        too_long = rate * widths[0] > self.flow.reach
        if too_long and not stiff:
            return np.empty((0, len(NODES), len(start))), int(np.ceil(rate * widths[0] / _REACH))
        if not (too_long or self.multistep):
            least = np.array([self.floor * self.peak, _FOLLOWED * self.peak]) + _NEGLIGIBLE
            values = self.flow.iterate(start, widths, inputs, self.p, least, self.tolerance)
            values = values[
                : np.argmin(np.append(np.abs(values).max(axis=(1, 2)) < _LARGEST, False))
            ]
            if len(values):
                return values, 0
            if (widths[0] > self._horizon / 200 and not stiff) or not self.flow.has_cvodes:
                return values[:0], 2
        return self._by_cvodes(start, widths[0], inputs[0], stiff)

    def _by_cvodes(
        self, start: Array, width: float, inputs: Array, stiff: bool
    ) -> tuple[Array, int]:
        peak = np.where(self.peak > _NEGLIGIBLE, self.peak, 1.0)
        # The last resort is for a component that is only the rounding noise of larger ones.
        for implicit, floor in ((False, self.floor), (True, self.floor), (True, 1e-3))[stiff:]:
            scale = np.maximum(np.abs(start), floor * peak)
            values = self.flow.cvodes(
                start, width, inputs, self.p, scale=scale, stiff=implicit, tolerance=self.tolerance
            )
            if values is not None and np.abs(values).max() < _LARGEST:
                return values[None], 0
        self._cuts += _CUTS_FOR_A_FAILURE
        return np.empty((0, len(NODES), len(start))), 4

    def _sizes(self, values: Array, floor: float | Array) -> Array:
        return np.maximum(np.abs(values).max(axis=-2), floor * self.peak) + _NEGLIGIBLE

    def _keep(self, rights: Array, values: Array) -> tuple[int, int]:
        """Store pieces while their last two Chebyshev coefficients, which bound the error, are
        small. Return how many those are, and the parts to cut the first rough one into."""
        coefficients = interpolation_matrix(NODES) @ values
        sizes = self._sizes(values, _FOLLOWED)
        excess = (np.abs(coefficients[:, -2:]).max(axis=1) / sizes).max(axis=1) / (
            TAIL * self.tolerance
        )
        kept = int(np.argmax(np.append(excess, 2) > 1))
        self._store(rights[:kept], coefficients[:kept])
        self._count += kept
        self.peak = np.maximum(self.peak, sizes[:kept].max(axis=0, initial=0))
        return kept, int(np.clip(np.ceil(excess[kept] ** (1 / 8)), 2, 4)) if kept < len(
            values
        ) else 0

    def _store(self, rights: Array, coefficients: Array) -> None:
        first = self._count
        last = self._count + len(rights)
        if last > len(self._coefficients):
            self._coefficients = np.concatenate([self._coefficients, self._coefficients])
            self._edges = np.resize(self._edges, len(self._coefficients) + 1)
        self._edges[first + 1 : last + 1] = rights
        self._coefficients[first:last] = coefficients

    def _with_trial(self, right: float, values: Array) -> Piecewise:
        """The solution so far, continued to `right` by these values at the nodes, or a constant."""
        at_nodes = values if values.ndim > 1 else values[None].repeat(len(NODES), axis=0)
        self._store(np.array([right]), (interpolation_matrix(NODES) @ at_nodes)[None])
        return Piecewise(self._edges[: self._count + 2], self._coefficients[: self._count + 1])
