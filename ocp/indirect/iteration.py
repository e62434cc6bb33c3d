"""The safeguarded, accelerated sweep on one grid.

A plain sweep replaces the control by its law and often cycles. Here the move toward the law is
shortened until the cost falls, and Anderson's method (Walker and Ni, SIAM J. Numer. Anal. 49,
2011) extrapolates from the last few sweeps whenever that lowers the cost too.
"""

from collections import deque

import numpy as np

from ocp.dynamics.extremal import Extremal
from ocp.dynamics.trajectory import objective_of
from ocp.indirect.lagrangian import Lagrangian
from ocp.indirect.law import slope_and_curvature, within_bounds
from ocp.indirect.passes import Forward, Passes
from ocp.numerics.compiled import Array
from ocp.numerics.deadline import check_clock
from ocp.results.solution import Iteration
from ocp.search.run import Run
from ocp.verification.verdict import control_limit

# Older sweeps than this describe a control too unlike the present one to extrapolate from.
_MEMORY = 8
# Each cuts the stride to a third, so the last is far below rounding.
_HALVINGS = 20
# Sweeps without progress after which the grid, not the iteration, is taken to be at fault.
_PATIENCE = 10


def _stalled(trail: list[tuple[float, float]], tol: float) -> bool:
    """Whether neither the merit nor the change has fallen lately, as on too coarse a grid."""
    if len(trail) <= _PATIENCE:
        return False
    merit, change = np.min(trail[:-_PATIENCE], axis=0)
    new_merit, new_change = np.min(trail, axis=0)
    return bool(new_merit > merit - tol / 100 and new_change > change / 2)


class Sweep:
    """Holds the current forward pass and its extremal, and improves them."""

    def __init__(self, passes: Passes, lagrangian: Lagrangian, forward: Forward, run: Run) -> None:
        self.passes = passes
        self.lagrangian = lagrangian
        self.run = run
        self.system = passes.system
        self.scales = lagrangian.scales
        self.forward = forward
        self.stride = 1.0
        self.settled = False
        self.cut_short = False
        self._norm = np.sqrt(passes.weights / passes.widths.sum())[..., None] / self.scales.controls

    def converge(self, tol: float, most: int) -> Extremal:
        """Sweep until the law promises less than `tol`, or progress stops."""
        memory: deque[tuple[Array, Array]] = deque(maxlen=_MEMORY)
        merit = self.lagrangian.merit(self.forward)
        trail: list[tuple[float, float]] = []
        for remaining in range(most, -1, -1):
            check_clock()
            extremal = self.passes.backward(self.forward, self.lagrangian.multipliers(self.forward))
            slope, curvature = slope_and_curvature(
                self.passes, extremal, self.lagrangian.curvature(self.forward)
            )
            change, gain = self._promise(slope, curvature)
            self._record(change)
            settled = change <= control_limit(tol) / 10 and gain <= tol / 50
            trail.append((merit, change))
            if settled or not remaining or not np.isfinite(change) or _stalled(trail, tol):
                break
            self.linear = ~(curvature > 0)
            memory.append((self.forward.controls, -slope / self._metric(slope, curvature)))
            # The derived adjoint is not exactly that of the discrete steps, so near the fixed
            # point the discrete cost may rise by a trace.
            improved = self._improve(memory, merit + tol / 1000)
            if improved is None:
                break
            self.forward, merit = improved
        self.settled = settled
        self.cut_short = not (settled or remaining)
        return extremal

    def _metric(self, slope: Array, curvature: Array) -> Array:
        """H's curvature; where it has none, a unit in which the full range is one cost's worth."""
        unit = self.scales.controllable / self.passes.widths.sum() / self.scales.controls**2
        return np.where(curvature > 0, curvature, unit)

    def _promise(self, slope: Array, curvature: Array) -> tuple[float, float]:
        """How far the law would move the control (RMS, in ranges), and the share of J gained."""
        system = self.system
        controls = self.forward.controls
        spans = self.scales.controls
        convex = np.maximum(curvature, 0)
        down = np.where(np.isfinite(system.lower), system.lower, controls - spans)
        up = np.where(np.isfinite(system.upper), system.upper, controls + spans)
        move = (
            within_bounds(system, np.clip(controls - slope / (convex + 1e-300), down, up))
            - controls
        )
        gain = self.passes.weights[..., None] * (-slope * move - convex * move**2 / 2)
        soft = within_bounds(system, controls - slope / self._metric(slope, curvature)) - controls
        change = np.sqrt(((soft * self._norm) ** 2).sum(axis=(0, 1))).max()
        return float(change), float(gain.sum() / self.scales.controllable)

    def _moved(self, controls: Array, direction: Array) -> Array:
        """A linear control may take any stride; the others never overshoot their law."""
        stride = np.where(self.linear, self.stride, min(self.stride, 1.0))
        return within_bounds(self.system, controls + stride * direction)

    def _improve(
        self, memory: deque[tuple[Array, Array]], ceiling: float
    ) -> tuple[Forward, float] | None:
        if len(memory) > 1:
            targets = np.array([self._moved(*entry) for entry in memory])
            residuals = (targets - np.array([controls for controls, _ in memory])) * self._norm
            residuals = residuals.reshape(len(memory), -1)
            mix = np.linalg.lstsq(np.diff(residuals, axis=0).T, residuals[-1], rcond=1e-7)[0]
            extrapolated = targets[-1] - np.tensordot(mix, np.diff(targets, axis=0), axes=1)
            trial = self.passes.forward(within_bounds(self.system, extrapolated))
            if (merit := self.lagrangian.merit(trial)) <= ceiling:
                return trial, merit
            while len(memory) > 2:
                memory.popleft()
        self.stride = min(2 * self.stride, 1e6 if self.linear.any() else 1.0)
        for _ in range(_HALVINGS):
            trial = self.passes.forward(self._moved(*memory[-1]))
            if (merit := self.lagrangian.merit(trial)) <= ceiling:
                return trial, merit
            self.stride /= 3
        self.stride = 1.0
        return None

    def _record(self, change: float) -> None:
        history = self.run.history
        objective = objective_of(self.system, self.forward.cost, self.passes.edges[-1])
        history.append(Iteration(len(self.passes.widths), 1, objective, change))
        if len(history) % 20 == 0:
            self.run.report(
                f"sweep {len(history)} on {len(self.passes.widths)} steps: J = {objective:.9g}"
            )
