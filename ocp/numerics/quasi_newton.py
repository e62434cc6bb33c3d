"""A rough minimum within bounds, by projected L-BFGS (Bertsekas, SIAM J. Control Optim. 20, 1982;
Nocedal and Wright, 2006, algorithm 7.4).

SciPy's L-BFGS-B does this as well, and is used where an answer depends on it. This one only finds
starts. It is here because importing scipy.optimize takes longer than solving a paper's model.
"""

import math
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ocp.numerics.compiled import Array

_MEMORY = 10
_MOST_CUTS = 10
_WINDOW = 4
# Of a bound, in unknowns whose range is about 1.
_NEAR = 1e-2
# A step must gain this share of what its slope promises.
_SUFFICIENT = 1e-4
# One after which the slope is still this steep was too short, and the next is so much longer.
_STILL_STEEP = 0.9
_STRETCH = 4.0


class Minimum(NamedTuple):
    value: float
    x: Array
    converged: bool = False


def descend_in_box(
    function: Callable[[Array], tuple[float, Array]],
    x: Array,
    lower: Array,
    upper: Array,
    *,
    evaluations: int,
    least_gain: float,
    is_known: Callable[[Array], bool],
) -> Minimum:
    """`function` gives the value, which is infinite where it is undefined, and the gradient. It has
    converged when its last few steps together gain less than `least_gain`. It gives up at an x that
    `is_known`."""
    value, gradient = function(x)
    pairs: deque[tuple[Array, Array]] = deque(maxlen=_MEMORY)
    length = scale = 1.0
    values = deque([math.inf, value], maxlen=_WINDOW + 1)
    while evaluations > 0 and math.isfinite(value):
        # An unknown that a plain gradient step would carry to its bound is sent there directly.
        wall = np.where(gradient > 0, lower, upper)
        free = np.abs(wall - x) > np.minimum(scale * np.abs(gradient), _NEAR)
        direction = np.where(free, _direction(gradient, free, pairs), wall - x)
        if not np.abs(direction).max() > 1e-9:
            return Minimum(value, x, True)
        for _ in range(_MOST_CUTS):
            moved = np.minimum(np.maximum(x + length * direction, lower), upper)
            promise = gradient @ (x - moved)
            reached, slope = function(moved)
            evaluations -= 1
            if reached <= value - _SUFFICIENT * abs(promise):
                break
            # The least of the parabola through what is known, within safe limits.
            length *= min(max(promise / (reached - value + promise) / 2, 0.1), 0.5)
        else:
            if not pairs:
                return Minimum(value, x, True)
            pairs.clear()
            length = 1.0
            continue
        step = moved - x
        change = slope - gradient
        pairs.append((step, change))
        scale = max(step @ change, 0) / (change @ change + 1e-300) or scale
        length = _STRETCH * length if slope @ step < -_STILL_STEEP * promise else 1.0
        values.append(reached)
        settled = values[0] - reached < least_gain
        x, value, gradient = moved, reached, slope
        if settled or is_known(x):
            return Minimum(value, x, settled)
    return Minimum(value, x)


def _direction(gradient: Array, free: np.ndarray, pairs: deque[tuple[Array, Array]]) -> Array:
    """In the free unknowns, by the two-loop recursion."""
    direction = -gradient * free
    used = []
    for step, change in reversed(pairs):
        step, change = step * free, change * free
        if (curvature := step @ change) > 1e-10 * (change @ change):
            share = step @ direction / curvature
            direction -= share * change
            used.append((step, change, curvature, share))
    if not used:
        return direction / max(math.sqrt(direction @ direction), 1.0)
    _, change, curvature, _ = used[0]
    direction *= curvature / (change @ change)
    for step, change, curvature, share in reversed(used):
        direction += (share - change @ direction / curvature) * step
    return direction
