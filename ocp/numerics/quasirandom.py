"""Points that fill a cube evenly, without chance."""

import numpy as np

from ocp.numerics.compiled import Array


def quasirandom_points(count: int, size: int) -> Array:
    """[point, coordinate] in (0, 1), by steps in powers of the generalised golden ratio."""
    ratio = 2.0
    for _ in range(60):
        ratio = (1 + ratio) ** (1 / (size + 1))
    return (0.5 + np.arange(count)[:, None] / ratio ** np.arange(1, size + 1)) % 1
