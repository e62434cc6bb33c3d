"""Policies of the shapes that the optima of epidemics have, and picking the distinct good ones."""

import itertools

import numpy as np

from ocp.numerics.compiled import Array
from ocp.numerics.quasirandom import quasirandom_points

# A shape is drawn from this many numbers.
SHAPE_DRAWS = 7
# Plans closer than this, in shares of their ranges, are taken to lie in one valley.
_APART = 0.12


def shape_draws(count: int) -> Array:
    """Single waves on a ladder of starts and lengths, hard and then mild; then mixed shapes."""
    ladder = itertools.product((1, 0.4), (0.2, 0.45, 0.6, 0.75), (0.18, 0.26, 0.36, 0.5, 0.7))
    waves = [(start, length, level, 0, 0, 0, 0) for level, start, length in ladder]
    waves = waves[: 2 * count // 3]
    return np.vstack([waves, quasirandom_points(count - len(waves), SHAPE_DRAWS)])


def shaped(draws: Array, periods: int) -> Array:
    """Shares[policy, period] from `draws[policy, SHAPE_DRAWS]` in (0, 1).

    Each policy has a wave of effort, early or late, short or long, mild or hard. Half of them have
    a second wave, and half keep up some effort throughout.
    """
    start, length, level, second_start, second_length, second_level, rest = draws.T[..., None]
    edges = np.linspace(0, 1, periods + 1)

    def wave(begins: Array, lasts: Array) -> Array:
        """The part of each period that it covers."""
        covered = np.clip(edges, begins, begins + lasts)
        return np.diff(covered) * periods

    first = np.minimum(1.4 * level, 1) * wave(np.maximum(1.5 * start - 0.5, 0) ** 1.5, length**2)
    second = np.clip(2.8 * second_level - 1.4, 0, 1) * wave(second_start, second_length / 2)
    background = np.maximum(2 * rest - 1, 0) ** 2
    return np.maximum(np.maximum(first, second), background)


def valleys(plans: Array, merits: Array, weights: Array, most: int) -> np.ndarray:
    """The rows of the best plans that have no better one nearby, the best first (nearest-better
    clustering; Preuss, Multimodal Optimization by Means of Evolutionary Algorithms, 2015)."""
    order = np.argsort(merits, kind="stable")[: max(40 * most, 100)]
    points = plans[order] * np.sqrt(weights)
    squares = (points**2).sum(axis=1)
    distances = squares[:, None] + squares - 2 * points @ points.T
    distances[np.triu_indices(len(order))] = np.inf
    return order[distances.min(axis=1) > _APART**2][:most]
