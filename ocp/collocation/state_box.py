"""A trust region: bounds that keep the states near a trajectory. They are no part of the problem:
verification knows nothing of them."""

import numpy as np

from ocp.collocation.near_zero import linear_range, when_empty
from ocp.collocation.transcription import Transcription
from ocp.dynamics.extremal import Extremal
from ocp.dynamics.timeline import instants
from ocp.dynamics.trajectory import points
from ocp.model.system import System
from ocp.numerics.compiled import Array
from ocp.numerics.intervals import Interval

# Shares of a state's size. A rough polynomial may undershoot zero by the first. Below the second, a
# state hardly acts on the others. The third is room for a state to leave zero.
_DIP = 0.2
_NEGLIGIBLE = 1e-4
_LEAST_ROOM = 1e-6
# A fed state can run out within an interval, so it never gets a larger factor than this.
_FED_FACTOR = 5.0


def state_box(
    nlp: Transcription, centre: Extremal, factor: float, shifting: bool = False
) -> Interval:
    """A positive state may change by this factor; another, by its size for each decade of it.

    If `shifting`, it may also take the values of the neighbouring intervals.
    """
    system = nlp.system
    times = nlp.layout.support_times
    coordinates = nlp.coordinates
    sizes = nlp.scales.states
    x = centre.states(*instants(nlp.layout.edges, nlp.rule.support))
    x = np.clip(x, system.state_min, system.state_max)  # or the region could be empty
    least, most = _with_neighbours(np.abs(x)) if shifting else (np.abs(x), np.abs(x))
    # A negligible state may also move by half the decades that it lies below that.
    depth = np.maximum(_NEGLIGIBLE * sizes / np.maximum(most, 1e-300), 1)
    factors = factor * np.where(coordinates.logarithmic, np.sqrt(depth), 1)
    positive, leeway = _near_zero(system, centre, sizes)
    factors = np.where(leeway > 0, np.minimum(factors, _FED_FACTOR), factors)
    leeway = np.where(coordinates.logarithmic, 0, leeway)
    unit = coordinates.slope(0 * x, times)
    room = np.choose(coordinates.kinds, [np.maximum(_LEAST_ROOM * sizes, leeway), 0, unit / 100])
    width = np.log10(factor) * sizes
    lowest = np.where(positive, np.maximum(least / factors - leeway, -_DIP * leeway), x - width)
    highest = np.where(positive, most * factors + room, x + width)
    box = Interval(np.full(nlp.layout.size, -np.inf), np.full(nlp.layout.size, np.inf))
    box.low[nlp.layout.states] = coordinates.encode_guess(lowest, times) / nlp.state_unit
    box.high[nlp.layout.states] = coordinates.encode_guess(highest, times) / nlp.state_unit
    return box


def _with_neighbours(x: Array) -> tuple[Array, Array]:
    """The least and greatest of x[interval, node, state], over each interval and the two beside."""
    around = np.concatenate([np.roll(x, shift, axis=0) for shift in (-1, 0, 1)], axis=1)
    return around.min(axis=1, keepdims=True), around.max(axis=1, keepdims=True)


def _near_zero(system: System, centre: Extremal, sizes: Array) -> tuple[np.ndarray, Array]:
    """Which states count as positive, and the leeway within which their distance from zero does
    not matter. One that could grow back from next to nothing has none."""
    point = points(
        system, centre.policy, centre.states, instants(centre.states.edges, (0.0, 0.5, 1.0))
    )
    x = point[..., system.layout.states]
    dips = -x.min(axis=(0, 1)) / sizes
    point[..., system.layout.states] = np.where(dips < _DIP, np.maximum(x, 0), x)
    empty = when_empty(system, point, centre.states.peak)
    positive = dips < np.where(empty.stays_positive, _DIP, 1e-9)
    indifferent = empty.is_fed | ~empty.stays_positive
    if not (positive & indifferent).any():
        return positive, np.zeros(system.n)
    return positive, indifferent * np.minimum(linear_range(system, point), sizes)
