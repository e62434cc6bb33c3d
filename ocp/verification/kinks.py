"""Whether the slopes that an answer takes at its kinks are ones that the kinks have.

Blending replaces max(a, 0) by theta*a. The difference, at H's price for the ramp, is what J may
miss: none off the kink with the right side's slope, and none on it.
"""

from typing import NamedTuple

import numpy as np

from ocp.dynamics.extremal import Extremal, final_instant
from ocp.dynamics.hamiltonian import (
    kink_arguments,
    kink_prices,
    kink_slopes,
)
from ocp.dynamics.scales import Scales
from ocp.dynamics.trajectory import Trajectory, points
from ocp.model.kinks import blended, kinks_of_controls
from ocp.model.system import System
from ocp.numerics.compiled import Array, any_along
from ocp.verification.samples import Samples

# A slope within this of 0 or 1 is one side's; further in, the trajectory is on the kink.
_ONE_SIDED = 1e-2
# So it is where the argument stays below this share of its largest value.
_ON_KINK = 1e-5
# A polynomial that should rest on the kink for a whole interval stays this close to it.
_NEAR_KINK = 1e-2


class KinkFit(NamedTuple):
    """Per interval of the policy: the share of J at fault; whether a kink is in play; and whether
    the trajectory may be resting on one, so that its slope is known only in the mean."""

    cost: Array
    active: np.ndarray
    resting: np.ndarray
    end_cost: float


def fit_kinks(
    system: System, extremal: Extremal, trajectory: Trajectory, samples: Samples, scales: Scales
) -> KinkFit:
    count = len(extremal.policy.edges) - 1
    if not system.equations.kinked:
        nowhere = np.zeros(count, dtype=bool)
        return KinkFit(np.zeros(count), nowhere, nowhere, 0.0)
    at = samples.at
    weights = samples.weights[..., None]
    point = points(system, trajectory.policy, trajectory.states, at)
    a = kink_arguments(system, point)
    theta = kink_slopes(system, extremal.multipliers, point, at)
    prices, end_prices = kink_prices(system, extremal, at)
    gaps = (weights * np.abs(prices * (np.maximum(a, 0) - theta * a))).sum(axis=(1, 2))
    # On the kink, theta is known in the mean. It must be a slope, and the kink must be a valley.
    sizes = np.abs(a).max(axis=(0, 1))
    mean, price = ((weights * v).sum(axis=1) / weights.sum(axis=1) for v in (theta, prices))
    staying = (np.abs(theta - 0.5) < 0.5 - _ONE_SIDED).all(axis=1)
    wrong = np.maximum(np.abs(mean - 0.5) - 0.5 - _ONE_SIDED, 0) + staying * (price < 0) * mean * (
        1 - mean
    )
    gaps += (
        weights.sum(axis=1) * np.abs(price * wrong) * np.abs(a).max(axis=1).clip(_ONE_SIDED * sizes)
    ).sum(axis=1)
    along = blended(system.equations).along
    distance = np.zeros((count, len(sizes)))
    np.maximum.at(distance, samples.cell, np.abs(a).max(axis=1))
    active = distance <= _ON_KINK * sizes
    np.logical_or.at(
        active, samples.cell, (np.abs(theta - mean.round()[:, None]) > _ONE_SIDED).any(1)
    )
    # A kink of the states that is merely crossed leaves H's slope in the controls well defined.
    near = distance <= _NEAR_KINK * sizes
    near |= np.roll(near, 1, axis=0) | np.roll(near, -1, axis=0)
    resting = active & (near | kinks_of_controls(system.equations))

    last = system.steady(trajectory.end, trajectory.states.final, trajectory.policy.final)
    a = kink_arguments(system, last)
    theta = kink_slopes(system, extremal.multipliers, last[None], final_instant(extremal)).ravel()
    end_cost = np.abs(end_prices * (np.maximum(a, 0) - theta * a)).sum()
    return KinkFit(
        np.nan_to_num(np.bincount(samples.cell, gaps, count), nan=1e100) / scales.objective,
        any_along(active[:, :along]),
        any_along(resting[:, :along]),
        float(end_cost / scales.objective),
    )
