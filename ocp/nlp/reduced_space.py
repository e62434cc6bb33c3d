"""An interior-point method on the independent unknowns alone, for blocks too wide for IPOPT.

It is primal-dual with a filter, as IPOPT is (Waechter and Biegler, Math. Program. 106, 2006). But
every iterate solves the staircase of equations, and each bound shortens only the step of its
unknown, so that thousands can be reached at once.
"""

from __future__ import annotations

import numpy as np

from ocp.nlp.elimination import Linearised, Point, Reduction
from ocp.nlp.newton_step import NewtonStep
from ocp.nlp.program import Closeness, Ending, Instance, Iterate, Options, Outcome, Program
from ocp.numerics.compiled import Array

NAME = "a reduced-space interior-point method"
# For each kind of start: the first duality gap, and the push off the bounds.
_STARTS: dict[Closeness, tuple[float, float]] = {
    Closeness.COLD: (1e-1, 1e-2),
    Closeness.NEAR: (1e-3, 1e-3),
    Closeness.ROUGH: (1e-3, 1e-3),
    Closeness.WARM: (1e-6, 1e-4),
    Closeness.FLAT: (1e-6, 1e-4),
    Closeness.PERTURBED: (1e-6, 1e-4),
}
_MOST_ITERATIONS = 150
_MOST_CUTS = 10
# The barrier falls by this factor once a step gains less than its total; a step may go this far
# toward a bound.
_FALL = 25.0
_TOWARD = 0.995
# Steps cut to less than this share, so many times in a row, are the end.
_CRAWL = 1e-3
_MOST_STALLS = 4
# An equality is a limit with this weight.
_RIGID = 1e12
# No step moves a dependent unknown by more than this, or the equations would not be found again.
_LONGEST = 1.0
# No step breaks a limit by more than this share, unless it is broken by more already.
_MOST_BROKEN = 0.02
_CORRECTIONS = 3


def solve_in_reduced_space(
    program: Program, instance: Instance, start: Iterate, options: Options
) -> Outcome:
    barrier_total, push = _STARTS[options.closeness]
    tol = 1e-3 if options.closeness is Closeness.ROUGH else min(options.tol, 1e-6)
    accuracy = tol * 1e-3
    least_barrier = max(tol * 1e-7 * options.barrier_factor, 1e-18)
    search = _Search(Reduction(program, instance), instance.lower, instance.upper)
    try:
        search.begin(start, barrier_total, push)
    except ArithmeticError:
        return Outcome(NAME, start, Ending.INFEASIBLE)
    ending = None
    count = 0
    try:
        while ending is None and count < _MOST_ITERATIONS:
            ending = search.iterate(accuracy, least_barrier)
            count += 1
    except ArithmeticError:
        ending = Ending.UNDEFINED
    residual = search.broken(search.here.point, search.slacks)
    return Outcome(NAME, search.result(), ending or Ending.ITERATION_LIMIT, count, residual)


class _Search:
    """`duals` belong to the free unknowns' bounds, lower then upper; `multipliers` to the
    limits."""

    def __init__(self, reduction: Reduction, low: Array, high: Array) -> None:
        self.reduction = reduction
        self.box = (low, high)
        self.unequal = ~reduction.equal
        self.low = low[reduction.free]
        self.high = high[reduction.free]
        self.finite = np.isfinite([self.low, self.high])
        self.count = max(int(self.finite.sum() + self.unequal.sum()), 1)
        self.filter = list[tuple[float, float]]()

    def begin(self, start: Iterate, total: float, push: float) -> None:
        reduction = self.reduction
        x = np.clip(start.x, *self.box)
        margin = push * np.minimum(self.high - self.low, 1)
        x[reduction.free] = np.clip(x[reduction.free], self.low + margin, self.high - margin)
        if (point := reduction.restore(x, None)) is None:
            raise ArithmeticError
        self.here = Linearised(reduction, point)
        self.mu = total / self.count
        self.slacks = np.where(self.unequal, np.maximum(np.abs(point.excess), push), 0)
        known = np.zeros(len(self.slacks))
        if start.lam_g is not None and start.lam_x is not None:
            known = np.append(start.lam_g[reduction.others], reduction.bounds @ start.lam_x)
        self.multipliers = np.where(
            self.unequal, np.maximum(known, self.mu / (self.slacks + 1e-300)), known
        )
        slope = self.here.reduced(self.here.gradient + self.multipliers @ self.here.limits)
        gaps = self.gaps(x)
        self.duals = np.maximum(self.mu / gaps, np.array([slope, -slope]) * (gaps < 10 * push))
        self.damping = 0.0
        self.stalls = 0

    def gaps(self, x: Array) -> Array:
        independent = x[self.reduction.free]
        return np.maximum([independent - self.low, self.high - independent], 1e-30)

    def broken(self, point: Point, slacks: Array) -> float:
        return float(np.abs(point.excess + slacks).max(initial=0))

    def merit(self, point: Point, slacks: Array) -> float:
        return point.cost - self.mu * (
            np.log(self.gaps(point.x)[self.finite]).sum() + np.log(slacks[self.unequal]).sum()
        )

    def iterate(self, accuracy: float, least: float) -> Ending | None:
        """One step. Returns the ending, if it is the last."""
        here = self.here
        mu = self.mu
        gaps = self.gaps(self.here.point.x)
        slacks = self.slacks + self.reduction.equal
        weights = np.where(self.unequal, self.multipliers / slacks, _RIGID)
        targets = np.where(self.unequal, mu / slacks, self.multipliers)
        pulls = mu / gaps[1] - mu / gaps[0]
        slope = here.reduced(here.gradient) + pulls
        residuals = here.point.excess + self.slacks
        hessian = self.reduction.nlp.hessian(here.point.x, here.row_multipliers(self.multipliers))
        barrier = (self.duals / gaps).sum(axis=0)
        step = NewtonStep(
            here,
            hessian,
            slope,
            barrier,
            weights,
            residuals + targets / weights,
            self.multipliers,
            self.damping,
        )
        change = step.whole[self.reduction.free]
        loosening = self.unequal * (targets - step.multipliers) / weights
        descent = slope @ change - (targets * loosening).sum()
        if not np.isfinite(descent):
            raise ArithmeticError
        length = self._advance(step, loosening, descent, accuracy)
        needed = abs(descent) / (change @ change + 1e-300) / max(length, 1e-3)
        self.damping = (
            step.damping / 10 if length > 0.5 else max(step.damping, needed / 3 * (length < 0.1))
        )
        self.stalls = (self.stalls + 1) * (length < _CRAWL)
        closing = np.array([change, -change])
        broken = self.broken(self.here.point, self.slacks)
        duals = (mu - self.duals * closing) / gaps
        self.duals = _toward(self.duals, duals, max(length, 0.1), mu / self.gaps(self.here.point.x))
        multipliers = _toward(
            self.multipliers, step.multipliers, max(length, 0.1), mu / (self.slacks + 1e-300)
        )
        self.multipliers = np.where(
            self.unequal,
            multipliers,
            self.multipliers + length * (step.multipliers - self.multipliers),
        )
        # A multiplier that the step wanted negative belongs to a limit that has yet to let go.
        dual_error = (
            np.abs(self.multipliers - step.multipliers).sum() + np.abs(self.duals - duals).sum()
        )
        gain = abs(descent) + np.abs(step.multipliers) @ np.abs(residuals) + dual_error**2
        if self.here.point.cost < -1e7:
            return Ending.DIVERGED
        if (
            mu <= least
            and gain < accuracy
            and broken < 10 * accuracy
            and np.abs(change).max() < accuracy**0.25
            and dual_error < 10 * accuracy**0.75
        ):
            return Ending.CONVERGED
        if self.stalls > _MOST_STALLS or (length == 0 and gain < 1e3 * accuracy):
            return (
                Ending.CONVERGED
                if max(gain, mu * self.count, broken) < 1e3 * accuracy
                else Ending.STALLED
            )
        if gain < max(10 * mu * self.count, accuracy) and broken < max(
            1e3 * mu * self.count, 10 * accuracy
        ):
            self.mu = max(mu / (_FALL if gain > mu * self.count else 4 * _FALL), least)
            self.filter = []
        return None

    def _advance(
        self, step: NewtonStep, loosening: Array, descent: float, accuracy: float
    ) -> float:
        """Move as far along the step as the filter allows, and return the share of it."""
        here = self.here
        gaps = self.gaps(self.here.point.x)
        residuals = self.here.point.excess + self.slacks
        broken = self.broken(here.point, self.slacks)
        merit = self.merit(here.point, self.slacks)
        worth = 3 * (max(descent, 0) + np.abs(step.multipliers) @ np.abs(residuals))
        length = min(1.0, _LONGEST / (np.abs(step.whole[self.reduction.dependent]).max() + 1e-300))
        for _ in range(_MOST_CUTS):
            change = length * step.whole[self.reduction.free]
            aimed = np.maximum(self.slacks + length * loosening, (1 - _TOWARD) * self.slacks)
            # The bounds and the limits' own curvature spoil a step, and a correction mends that.
            for _ in range(_CORRECTIONS if len(aimed) else 1):
                change = np.clip(change, -_TOWARD * gaps[0], _TOWARD * gaps[1])
                if (
                    point := self.reduction.restore(here.point.x + here.spread(change), here)
                ) is None:
                    break
                slacks = np.where(self.unequal & (-point.excess > aimed / 10), -point.excess, aimed)
                pair = self.broken(point, slacks), self.merit(point, slacks)
                cheaper = pair[1] <= merit + 1e-4 * length * min(descent, 0) + accuracy / 10
                closer = (
                    accuracy < broken > pair[0] / (1 - 1e-3 * length)
                    and pair[1] < merit + length * worth
                )
                new = all(
                    pair[0] < one or pair[1] < other + accuracy / 10 for one, other in self.filter
                )
                if new and pair[0] < max(broken, _MOST_BROKEN) * 1.2 and (cheaper or closer):
                    self.filter += [(broken, merit)] * (not cheaper)
                    self.here = Linearised(self.reduction, point, here)
                    self.slacks = slacks
                    return length
                change = change + step.correction(point.excess + aimed - (1 - length) * residuals)
            length /= 2.5
        return 0.0

    def result(self) -> Iterate:
        here = self.here
        reduction = self.reduction
        rows = here.row_multipliers(self.multipliers)
        bounds = -(here.gradient + rows @ here.jacobian)
        bounds[reduction.dependent] = (
            self.multipliers[len(reduction.others) :] @ reduction.bounds
        )[reduction.dependent]
        bounds[reduction.free] = self.duals[1] - self.duals[0]
        return Iterate(here.point.x.copy(), rows, bounds, here.point.cost)


def _toward(old: Array, new: Array, length: float, central: Array) -> Array:
    """Multipliers stay positive, and within reach of the barrier's own."""
    moved = np.maximum(old + length * (new - old), (1 - _TOWARD) * old)
    return np.clip(moved, central / 1e6, central * 1e10)
