"""Whether D^a y = J y decays (Matignon, 1996; Deng, Li and Lue, Nonlinear Dynamics 48, 2007).

It does just if det(diag(s^a) - J) has no root with Re s >= 0. With one order for all, that says
that every eigenvalue of J has an argument beyond a pi/2.
"""

import numpy as np

from ocp.numerics.compiled import Array

# An angle within this of the limit decides nothing.
_DOUBT = 1e-9
_POINTS = 4000


def beyond_the_angle(eigenvalues: Array, order: float) -> bool | None:
    margins = np.abs(np.angle(eigenvalues[eigenvalues != 0])) - order * np.pi / 2
    if (margins < -_DOUBT).any():
        return False
    return True if (margins > _DOUBT).all() and eigenvalues.all() else None


def no_root_on_the_right(jacobian: Array, orders: Array) -> bool | None:
    """By the argument principle. As s climbs the imaginary axis, the determinant turns by sum(a)
    pi/2, less pi for each such root. None if it passes too close to zero to be followed."""
    sizes = np.abs(np.linalg.eigvals(jacobian))
    if not sizes.min() > 1e-11 * sizes.max():
        return None
    ends = np.outer(np.log([1e-4 * sizes.min(), 1e4 * sizes.max()]), 1 / orders)
    logarithms = np.linspace(ends.min(), ends.max(), _POINTS) + 0.5j * np.pi
    signs = np.concatenate(
        [
            np.linalg.slogdet(
                np.exp(np.outer(batch, orders))[..., None] * np.eye(len(orders)) - jacobian
            ).sign
            for batch in np.array_split(logarithms, len(orders))
        ]
    )
    turns = np.angle(signs[1:] / signs[:-1])
    roots = (orders.sum() * np.pi / 2 - turns.sum()) / np.pi
    if not (np.abs(turns).max() < 1 and abs(roots - round(roots)) < 0.1):
        return None
    return round(roots) == 0
