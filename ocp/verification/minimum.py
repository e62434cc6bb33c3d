"""Whether the control minimises H over its whole admissible set, and not only nearby.

Where H is not seen to be convex, the set is searched by branch and bound with interval
arithmetic, at every sampled instant at once.
"""

from dataclasses import dataclass

import numpy as np

from ocp.dynamics.extremal import Extremal
from ocp.dynamics.scales import Scales
from ocp.dynamics.slices import Slice, control_forms
from ocp.model.point import Instants
from ocp.model.system import System, equalities
from ocp.numerics.compiled import Array
from ocp.numerics.deadline import check_clock
from ocp.numerics.intervals import Interval
from ocp.verification.samples import Samples

# The most promising boxes that are kept for each instant. Only if H has more near-equal minima
# than this, or a flat valley, is one dropped that might hold a gain.
_BOXES = 12
_PARTS = 4
_MOST_LEVELS = 60
# An open side is searched to this many times the control's size.
_OPEN = 1e4
# Within this share of its range, a control is on its bound.
_ON_BOUND = 1e-3
# A value is admissible if it breaks a constraint by less than this share, and pays for that.
_ADMISSIBLE = 1e-5
# Gains that would add up to less than this share of the tolerance are not looked for.
_UNSOUGHT = 0.02


@dataclass(frozen=True, eq=False)
class Minimisers:
    """The best `controls[instant, control]` found, and by how much they lower H."""

    controls: Array
    gains: Array


def search_controls(
    system: System,
    extremal: Extremal,
    samples: Samples,
    scales: Scales,
    tol: float,
    *,
    beyond_slope: bool,
) -> Minimisers:
    """With `beyond_slope`, only the gain that H's slope does not promise is counted. That is none
    where H is convex, and all of it at a stationary control."""
    controls = samples.controls.reshape(-1, system.m).copy()
    horizon = extremal.end - system.start
    gains = np.zeros(len(controls))
    least = _UNSOUGHT * tol * scales.controllable / horizon
    for block, doubtful in _nonconvex(system, extremal, samples, scales, least).items():
        rows = np.flatnonzero(doubtful)
        h = Slice(system, extremal, block, Instants(*(clock[rows] for clock in samples.flat)))
        search = _Search(system, h, list(block), scales, beyond_slope)
        search.run(least)
        controls[rows[:, None], block] = search.best
        gains[rows] += search.gains
    return Minimisers(controls, gains)


def _nonconvex(
    system: System, extremal: Extremal, samples: Samples, scales: Scales, least: float
) -> dict[tuple[int, ...], np.ndarray]:
    """The blocks to search, with the instants at which their form does not show H convex."""
    forms = control_forms(system.equations)
    found = dict[tuple[int, ...], np.ndarray]()
    curvature = samples.derivatives.curvature.reshape(-1, system.m)
    free = np.isnan(system.hold) & (system.lower < system.upper)
    for whole in forms.blocks:
        if not (block := [control for control in whole if free[control]]):
            continue
        spans = scales.controls[block]
        if not forms.quadratic[block].all():
            lowest = np.full(len(curvature), -np.inf)
        elif len(block) == 1:
            lowest = (curvature[:, block] * spans**2).ravel()
        else:
            hessians = Slice(system, extremal, tuple(block), samples.flat).hessians()
            lowest = np.linalg.eigvalsh(np.nan_to_num(hessians) * np.outer(spans, spans)).min(
                axis=1
            )
        if (doubtful := lowest < -least).any():
            tied = tuple(control for control in forms.tied[whole] if free[control])
            found[tied] = doubtful | found.get(tied, False)
    return found


class _Search:
    """Minimises H(v) - tilt.(v - u), less what the multipliers credit for slack."""

    def __init__(
        self, system: System, h: Slice, block: list[int], scales: Scales, tilted: bool
    ) -> None:
        self.h = h
        self.spans = scales.controls[block]
        u = h.controls
        self.equal = equalities(system, "path")[h.form.constraints]
        self.allowed = _ADMISSIBLE * scales.constraints["path"][h.form.constraints]
        low = np.maximum(system.lower[block], u - _OPEN * self.spans)
        high = np.minimum(system.upper[block], u + _OPEN * self.spans)
        here = h(u)
        self.tilt = np.zeros(u.shape)
        if tilted:
            slope = np.nan_to_num(here.gradient)
            pressed = np.where(slope > 0, u - low, high - u) < _ON_BOUND * self.spans
            self.tilt = np.where(pressed, 0, slope)
            low = np.where(pressed & (slope > 0), u, low)
            high = np.where(pressed & (slope < 0), u, high)
        self.box = Interval(low, high)
        self.best = u.copy()
        self.gains = np.zeros(len(u))
        self.present = here.value.ravel()

    def run(self, least: float) -> None:
        rows = np.arange(len(self.best))
        box = self.box
        for _ in range(_MOST_LEVELS):
            check_clock()
            promise = self._examine(rows, box)
            # A gain need be known only to a hundredth of itself.
            alive = np.flatnonzero(promise > 1.01 * self.gains[rows] + least)
            alive = alive[np.lexsort((-promise[alive], rows[alive]))]
            rank = np.arange(len(alive)) - rows[alive].searchsorted(rows[alive])
            alive = alive[rank < _BOXES]
            if not len(alive):
                return
            rows = np.repeat(rows[alive], _PARTS)
            box = self._cut(Interval(box.low[alive], box.high[alive]))

    def _examine(self, rows: np.ndarray, box: Interval) -> Array:
        """Try each box's centre and its downhill corner. Return the most that it could gain."""
        form = self.h.form
        known = self.h.known[rows]
        tilt = self.tilt[rows]
        centre = (box.low + box.high) / 2
        radius = (box.high - box.low) / 2
        gain, slope = self._try(rows, centre)
        self._try(rows, np.where(slope > 0, box.low, box.high))
        slopes = form.gradient_bounds(box, known)
        by_slope = gain + (np.maximum(slopes.high - tilt, tilt - slopes.low) * radius).sum(axis=1)
        by_value = self.present[rows] - form.value_bounds(box, known).low.ravel()
        by_value += (tilt * (centre - self.h.controls[rows]) + np.abs(tilt) * radius).sum(axis=1)
        excess = form.excess_bounds(box, known)
        outside = (excess.low > self.allowed) | (self.equal & (excess.high < -self.allowed))
        return np.where(outside.any(axis=1), -np.inf, np.fmin(by_slope, by_value))

    def _try(self, rows: np.ndarray, values: Array) -> tuple[Array, Array]:
        """Keep these values where they are the best yet. Return their gain in H, and its slope."""
        there = self.h(values, rows)
        tilt = self.tilt[rows]
        gain = (
            self.present[rows]
            - there.value.ravel()
            + (tilt * (values - self.h.controls[rows])).sum(axis=1)
        )
        slack = np.where(self.equal, 0, np.maximum(-there.excess, 0))
        real = gain - (np.maximum(self.h.multipliers[rows], 0) * slack).sum(axis=1)
        admissible = (np.where(self.equal, np.abs(there.excess), there.excess) <= self.allowed).all(
            axis=1
        )
        better = np.flatnonzero(admissible & (real > self.gains[rows]))
        better = better[np.argsort(real[better])]  # of repeated rows, the last is assigned
        self.gains[rows[better]] = real[better]
        self.best[rows[better]] = values[better]
        return gain, there.gradient - tilt

    def _cut(self, box: Interval) -> Interval:
        """Cut each box across its widest side."""
        widths = box.high - box.low
        side = np.arange(len(self.spans)) == (widths / self.spans).argmax(axis=1)[:, None]
        step = (side * widths / _PARTS)[:, None]
        part = np.arange(_PARTS)[:, None]
        low = box.low[:, None] + part * step
        high = box.high[:, None] - part[::-1] * step
        return Interval(low.reshape(-1, len(self.spans)), high.reshape(-1, len(self.spans)))
