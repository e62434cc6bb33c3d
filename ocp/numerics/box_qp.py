"""A convex quadratic within bounds, by the primal active-set method (Nocedal and Wright, Numerical
Optimization, 2006, section 16.5).

SciPy's bounded least squares stops on a relative change of its cost, which along a nearly flat
direction holds a huge constant. It can then return a point that is worse than the start.
"""

import numpy as np

from ocp.numerics.compiled import Array


def minimise_in_box(curvature: Array, slope: Array, low: Array, high: Array) -> Array:
    """The x in [low, high] of least slope.x + x.curvature.x/2. The box holds 0, and `curvature` is
    positive definite. No iterate is worse than the last."""
    x = np.zeros(len(slope))
    free = ((low < 0) | (slope < 0)) & ((high > 0) | (slope > 0))
    for _ in range(10 * len(slope)):
        move = np.zeros(len(x))
        move[free] = np.linalg.solve(curvature[np.ix_(free, free)], -(slope + curvature @ x)[free])
        walls = np.where(move > 0, high, low)
        shares = np.divide(walls - x, move, out=np.full(len(x), np.inf), where=move != 0)
        blocking = int(shares.argmin())
        if shares[blocking] < 1:
            x += shares[blocking] * move
            x[blocking] = walls[blocking]
            free[blocking] = False
            continue
        x += move
        gradient = slope + curvature @ x
        pull = np.where(free, 0, np.where(x <= low, -gradient, gradient))
        if not pull.max() > 1e-12 * np.abs(slope).max():
            break
        free[pull.argmax()] = True
    return x
