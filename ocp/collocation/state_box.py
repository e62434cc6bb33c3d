"""A trust region: bounds that keep the states near a trajectory. They are no part of the problem:
verification knows nothing of them."""

import numpy as np

from ocp.collocation.transcription import Transcription
from ocp.dynamics.timeline import instants
from ocp.dynamics.trajectory import Trajectory
from ocp.numerics.intervals import Interval


def state_box(
    nlp: Transcription, start: Trajectory, factor: float, shifting: bool = False
) -> Interval:
    """A state may change by this factor; one that changes sign, by its peak for each decade.

    If `shifting`, it may also take the values of the neighbouring intervals.
    """
    x = start.states(*instants(nlp.layout.edges, nlp.rule.support))
    sizes = nlp.scales.states
    positive = x.min(axis=(0, 1)) >= -1e-9 * sizes
    width = np.log10(factor) * sizes
    floor = nlp.coordinates.slope(0 * x, nlp.layout.support_times)
    floor = np.choose(nlp.coordinates.kinds, [1e-6 * sizes, 0, floor / 100])
    low = np.full(nlp.layout.size, -np.inf)
    high = np.full(nlp.layout.size, np.inf)
    least = np.abs(x)
    most = np.abs(x)
    if shifting:
        least, most = (
            extreme(
                [np.roll(extreme(least, axis=1, keepdims=True), k, axis=0) for k in (-1, 0, 1)],
                axis=0,
            )
            for extreme in (np.min, np.max)
        )
    sides = (
        np.where(positive, least / factor, x - width),
        np.where(positive, most * factor + floor, x + width),
    )
    for bounds, side in zip((low, high), sides, strict=True):
        bounds[nlp.layout.states] = (
            nlp.coordinates.encode_guess(side, nlp.layout.support_times) / nlp.state_unit
        )
    return Interval(low, high)
