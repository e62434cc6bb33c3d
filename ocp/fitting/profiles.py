"""Profile-likelihood intervals: how far a quantity can go, all else refitted, before the
likelihood falls by half the 95% point of chi-squared."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ocp.fitting.descent import bounded_step, descend, pinned, room_at
from ocp.fitting.likelihood import Evaluation, Likelihood
from ocp.numerics.compiled import Array

# The signed root of twice the fall is nearly straight in the quantity, so secants find its 1.96.
_ROOT = 1.959963984540054
_CLOSE = 3e-3
_TOLERANCE = 1e-9
_GAIN = 1e-5
_MOST_POINTS = 40
# The longest step in the quantity, whose scale is logarithmic, and the furthest that R0 is
# followed.
_LONGEST = 2.0
_FURTHEST = 12.0
# A profile that finds a likelihood this much better has found another optimum.
_BETTER = 1e-3
# On a ridge, a profile is a long way through curved valleys. It is not begun for a quantity whose
# standard error is above this share of it, and is given up after so many evaluations.
_OPEN = 0.3
_RIDGE_EVALUATIONS = 60


class End(NamedTuple):
    """`limit` is what stopped it, if not the data: "bound" its own, "other" another parameter's,
    "unknown" if the profile could not be followed, or "open" if it was not begun."""

    value: float
    limit: str = ""


class BetterOptimumError(Exception):
    def __init__(self, point: Evaluation) -> None:
        self.point = point


Pin = Callable[[Evaluation, float], tuple[Evaluation, float]]


def covariance(point: Evaluation) -> Array:
    """Of theta, by the information. A direction that the data leave free has a variance near 1."""
    return np.linalg.pinv(point.information + np.eye(len(point.theta)), hermitian=True, rcond=0)


class _SpentError(Exception):
    """The evaluations for this end of an interval are used up."""


class Profiles:
    def __init__(self, likelihood: Likelihood, best: Evaluation, *, on_a_ridge: bool) -> None:
        self.best = best
        self.scaling = likelihood.scaling
        self.box = likelihood.scaling.box
        self.on_a_ridge = on_a_ridge
        self._objective = likelihood.objective(_TOLERANCE)
        self._evaluations_left = np.inf
        self.covariance = covariance(best)
        self.least = min(best.value, self.objective(best.theta, best).value)

    def objective(self, theta: Array, near: Evaluation | None) -> Evaluation:
        self._evaluations_left -= 1
        if self._evaluations_left < 0:
            raise _SpentError
        return self._objective(theta, near)

    def _sizes(self) -> Array:
        return np.maximum(np.abs(self.scaling.values(self.best.theta)), self.scaling.sizes / 10)

    def _is_open(self, slope: Array) -> bool:
        """For a quantity with this relative slope in theta. Each parameter is taken to be known
        beforehand to within ten times its size."""
        vague = (self.scaling.slopes(self.best.theta) / self._sizes() / 10) ** 2
        variance = slope @ np.linalg.solve(self.best.information + np.diag(vague), slope)
        return self.on_a_ridge and bool(variance > _OPEN**2)

    def of_parameter(self, index: int) -> tuple[End, End]:
        own = np.arange(len(self.best.theta)) == index
        if self._is_open(own * self.scaling.slopes(self.best.theta) / self._sizes()):
            return End(np.nan, "open"), End(np.nan, "open")

        def pin(near: Evaluation, target: float) -> tuple[Evaluation, float]:
            box = pinned(self.box, own, np.full(len(own), target))
            room = pinned(room_at(near.theta, self.box), own, target - near.theta)
            step, _ = bounded_step(near, near.information, room, 1e-8)
            start = self.objective(np.clip(near.theta + step, *box), near)
            return descend(self.objective, start, box, _GAIN, 40).point, target

        def end(side: int) -> End:
            edge, bound = (
                (self.box.high, self.scaling.upper)
                if side > 0
                else (self.box.low, self.scaling.lower)
            )
            theta, limit = self._follow(
                pin,
                self.best.theta[index],
                side * self.covariance[index, index] ** 0.5,
                edge[index],
                ~own,
            )
            return End(
                float(
                    bound[index] if limit == "bound" else self.scaling.values(own * theta)[index]
                ),
                limit,
            )

        return end(-1), end(1)

    def of_function(self, function: Callable[[Array], float]) -> tuple[End, End]:
        """Of a positive function of the values, which a stiff spring holds near each target."""

        def logarithm(theta: Array) -> tuple[float, Array]:
            steps = np.where(theta + 1e-6 > self.box.high, -1e-6, 1e-6)
            here, *others = np.log(
                [function(self.scaling.values(own)) for own in [theta, *(theta + np.diag(steps))]]
            )
            return here, (np.array(others) - here) / steps

        centre, slope = logarithm(self.best.theta)
        if self._is_open(slope):
            return End(np.nan, "open"), End(np.nan, "open")
        if not (deviation := float(np.sqrt(slope @ self.covariance @ slope))) > 1e-9:
            return End(float(np.exp(centre))), End(float(np.exp(centre)))
        stiffness = (20 / deviation) ** 2

        def pin(near: Evaluation, target: float) -> tuple[Evaluation, float]:
            plain = {}

            def sprung(point: Evaluation) -> Evaluation:
                value, slope = logarithm(point.theta)
                if not np.isfinite([value, *slope]).all():
                    return dataclasses.replace(point, value=np.inf)
                plain[point.theta.tobytes()] = (point, value)
                pull = stiffness * (value - target)
                curvature = point.information + stiffness * np.outer(slope, slope)
                return Evaluation(
                    point.theta,
                    point.value + pull * (value - target) / 2,
                    point.gradient + pull * slope,
                    curvature,
                    point.states,
                )

            found = descend(
                lambda theta, near: sprung(self.objective(theta, near)),
                sprung(near),
                self.box,
                _GAIN,
                40,
            )
            return plain[found.point.theta.tobytes()]

        def end(side: int) -> End:
            value, limit = self._follow(
                pin,
                centre,
                side * deviation,
                centre + side * _FURTHEST,
                np.ones(len(slope), dtype=bool),
            )
            return End(float(np.exp(side * np.inf if limit == "bound" else value)), limit)

        return end(-1), end(1)

    def _follow(
        self, pin: Pin, centre: float, deviation: float, edge: float, others: np.ndarray
    ) -> tuple[float, str]:
        """Distances are from the centre, toward the edge."""
        side = np.sign(deviation)
        furthest = abs(edge - centre)
        inside = 0.0
        outside = np.inf
        near = self.best
        last = (0.0, 0.0)
        self._evaluations_left = _RIDGE_EVALUATIONS if self.on_a_ridge else np.inf
        target = min(_ROOT * abs(deviation), furthest)
        for _ in range(_MOST_POINTS if furthest > 1e-9 else 0):
            try:
                point, reached = pin(near, centre + side * target)
            except _SpentError:
                return np.nan, "unknown"
            if point.value < self.least - _BETTER:
                raise BetterOptimumError(point)
            distance = side * (reached - centre)
            root = np.sqrt(2 * max(point.value - self.least, 0))
            slope = (root - last[1]) / (distance - last[0]) if distance != last[0] else 0.0
            if abs(root - _ROOT) < _CLOSE and slope > 0:
                return reached + side * (_ROOT - root) / slope, "other" * self._pressed(
                    point, others
                )
            if root > _ROOT:
                outside = target
            elif target >= furthest:
                return reached, "bound"
            elif target - distance > max(0.5 * (target - inside), 0.1 * target):
                return reached, "other"
            else:
                inside = target
                near = point
            if outside - inside < 1e-6 * target:  # a cliff: a jump, or where the model breaks down
                return centre + side * inside, "" if np.isfinite(root) and abs(
                    root - _ROOT
                ) < 1 else "unknown"
            last = (distance, root) if np.isfinite(root) else last
            target += (_ROOT - root) / slope if 0 < slope < np.inf else np.inf
            if np.isfinite(outside) and not inside < target < outside:
                target = (inside + outside) / 2
            target = min(target, inside + min(_LONGEST, 4 * max(inside, abs(deviation))), furthest)
        return (centre + side * inside, "unknown") if furthest > 1e-9 else (centre, "bound")

    def _pressed(self, point: Evaluation, others: np.ndarray) -> bool:
        """Whether one of these is held back by a bound that it is not on at the estimate."""

        def held(own: Evaluation) -> np.ndarray:
            gap = np.where(own.gradient > 0, own.theta - self.box.low, self.box.high - own.theta)
            return (gap < 1e-7) & (np.abs(own.gradient) > 1e-2 * np.sqrt(np.diag(own.information)))

        gaps = np.minimum(self.best.theta - self.box.low, self.box.high - self.best.theta)
        return bool((held(point) & (gaps > 1e-7) & others).any())
