"""Descent within bounds: Fisher scoring damped as by Levenberg, with BFGS updates once the gains
are small and the data's own curvature matters (Fletcher and Xu, IMA J. Numer. Anal. 7, 1987)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ocp.fitting.likelihood import Evaluation, Objective
from ocp.numerics.box_qp import minimise_in_box
from ocp.numerics.compiled import Array
from ocp.numerics.intervals import Interval

# The longest step in theta: a factor of about seven.
_LONGEST = 2.0
# Added to the scaled curvature, which may be singular.
_RIDGE = 1e-10
# A gain above this is far from the optimum, where an update would mislead.
_FAR = 0.5
# A step that fails though it is this short has met a kink, or rounding.
_SHORTEST = 1e-7
# A descent is given up if, at thrice the pace of its recent steps, it would end this far behind.
_RECENT = 6
_HOPELESS = 200.0
# A step that promises less than this is along a valley, and gets up to so many corrections.
_VALLEY = 5.0
_CORRECTIONS = 3


class Descended(NamedTuple):
    """`gain` is what the quadratic model still promises. A descent that is `crawling` has made many
    small steps."""

    point: Evaluation
    gain: float
    crawling: bool = False


def bounded_step(
    point: Evaluation, curvature: Array, room: Interval, ridge: float = _RIDGE
) -> tuple[Array, float]:
    """The step within the room that minimises the damped quadratic model, and its gain."""
    free = room.low < room.high
    step = np.where(room.low < room.high, 0, room.low)
    if free.any():
        sizes = np.sqrt(np.maximum(np.diag(curvature)[free], 1e-12))
        slope = (point.gradient + curvature @ step)[free] / sizes
        scaled = curvature[np.ix_(free, free)] / np.outer(sizes, sizes) + ridge * np.eye(len(sizes))
        own = minimise_in_box(scaled, slope, room.low[free] * sizes, room.high[free] * sizes)
        step[free] = own / sizes
    return step, float(-point.gradient @ step - step @ curvature @ step / 2)


def room_at(theta: Array, box: Interval) -> Interval:
    return Interval(np.maximum(box.low - theta, -_LONGEST), np.minimum(box.high - theta, _LONGEST))


def pinned(box: Interval, which: np.ndarray, theta: Array) -> Interval:
    return Interval(np.where(which, theta, box.low), np.where(which, theta, box.high))


def descend(
    objective: Objective,
    here: Evaluation,
    box: Interval,
    tol: float,
    most: int = 150,
    known: Sequence[Evaluation] = (),
    patience: float = np.inf,
) -> Descended:
    """Until the gain is below `tol`, or one of the `known` optima is plainly where it leads; or
    until `patience` small steps have been made."""
    curvature = here.information
    damping = 0.0
    gain = np.inf
    small_steps = 0
    values = list[float]()
    for done in range(most if np.isfinite(here.value) else 0):
        room = room_at(here.theta, box)
        if (gain := bounded_step(here, here.information, room)[1]) < tol:
            break
        for other in known:
            apart = here.theta - other.theta
            if 0 <= here.value - other.value < 2 and apart @ other.information @ apart < 4:
                return Descended(other, 0.0)
        values.append(here.value)
        if known and done >= _RECENT:
            reach = 3 * (values[-_RECENT - 1] - here.value) / _RECENT * (most - done)
            if here.value - reach > min(other.value for other in known) + _HOPELESS:
                break
        damping = gain / 10 if done == 0 else damping
        step, _ = bounded_step(here, curvature + damping * np.eye(len(here.theta)), room)
        promised = -here.gradient @ step - step @ curvature @ step / 2
        small_steps += promised < _VALLEY
        if small_steps > patience:
            return Descended(here, gain, crawling=True)
        there = objective(np.clip(here.theta + step, *box), here)
        if 0 < promised < _VALLEY and here.value - there.value < promised / 2:
            there = _back_in_the_valley(objective, there, step, promised, damping, box)
        if (gained := here.value - there.value) > 0:
            damping *= 0.15 if gained > promised / 2 else 1 if gained > promised / 10 else 3
            curvature = (
                there.information
                if gained > _FAR
                else _updated(curvature, step, there.gradient - here.gradient)
            )
            here = there
        elif np.abs(step).max() < _SHORTEST or promised < tol / 1000:
            return _along_kinks(objective, Descended(here, gain), box, tol, most - done - 1)
        else:
            damping = max(6 * damping, promised / (step @ step))
            curvature = here.information
    return Descended(here, gain)


def _back_in_the_valley(
    objective: Objective,
    point: Evaluation,
    step: Array,
    promised: float,
    damping: float,
    box: Interval,
) -> Evaluation:
    """A straight step climbs the side of a curved valley. A second step at right angles to it comes
    down again, and keeps the distance gained."""
    along = np.outer(step, step) / (step @ step) ** 2
    for _ in range(_CORRECTIONS if np.isfinite(point.value) else 0):
        curvature = point.information + damping * np.eye(len(step)) + along
        correction, gain = bounded_step(point, curvature, room_at(point.theta, box))
        if correction @ correction > step @ step or gain < promised / 10:
            break
        corrected = objective(np.clip(point.theta + correction, *box), point)
        if not corrected.value < point.value:
            break
        point = corrected
    return point


def _updated(curvature: Array, step: Array, change: Array) -> Array:
    expected = curvature @ step
    if (bend := step @ expected) <= 0:
        return curvature
    if change @ step < 0.1 * bend:  # Powell's damping keeps it positive
        share = 0.9 * bend / (bend - change @ step)
        change = share * change + (1 - share) * expected
    return (
        curvature + np.outer(change, change) / (change @ step) - np.outer(expected, expected) / bend
    )


def _along_kinks(
    objective: Objective, stalled: Descended, box: Interval, tol: float, most: int
) -> Descended:
    """The likelihood has a kink where an estimated time meets a row's. A parameter whose slope
    changes sign there is stationary, and is held while the others go on."""

    def kinked(point: Evaluation, candidates: np.ndarray) -> np.ndarray:
        found = candidates.copy()
        for index in np.flatnonzero(candidates):
            moved = point.theta.copy()
            moved[index] -= 20 * _SHORTEST * np.sign(point.gradient[index])
            beyond = objective(np.clip(moved, *box), point)
            found[index] = (
                beyond.gradient[index] * point.gradient[index] < 0
                and abs(beyond.gradient[index] - point.gradient[index])
                > 200 * _SHORTEST * point.information[index, index]
            )
        return found

    held = kinked(stalled.point, box.low < box.high)
    if not held.any():
        return stalled
    found = descend(objective, stalled.point, pinned(box, held, stalled.point.theta), tol, most)
    if np.array_equal(kinked(found.point, held), held):
        return found
    return descend(objective, found.point, box, tol, most // 2)
