"""The second-order test: no change that the active constraints allow may curve J downward.

The second variation points to the worst change, and simulating that change confirms it. So the
test refuses an answer only with a better policy in hand.
"""

import functools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ocp.dynamics.extremal import Extremal
from ocp.dynamics.lagrangian import priced_cost
from ocp.dynamics.scales import Scales
from ocp.dynamics.trajectory import SimulationError, Trajectory, simulate_policy
from ocp.model.compactness import only_by_products
from ocp.model.system import System
from ocp.numerics.compiled import Array
from ocp.verification.second_variation import FormByProducts, WholeForm
from ocp.verification.variations import Variations

# The amounts of the worst change that are simulated.
_AMOUNTS = (1.0, 0.3, 0.1, 0.03)


@dataclass(frozen=True, eq=False)
class Rival:
    """A policy that a check found better, by this share of J."""

    gain: float
    trajectory: Trajectory


def find_descent(
    system: System,
    extremal: Extremal,
    trajectory: Trajectory,
    scales: Scales,
    active: np.ndarray,
    tol: float,
) -> Rival | None:
    """`active[interval, constraint]` says where the path constraints bind."""
    wide = only_by_products(system)
    variations = Variations(system, extremal, scales, tol, many=wide)
    if not len(variations.least):
        return None
    form = (FormByProducts if wide else WholeForm)(system, extremal, scales, variations, active)

    def value(path: Trajectory, amounts: Array) -> float:
        warp = functools.partial(variations.warp, amounts)
        return priced_cost(system, extremal.multipliers, path, warp) / scales.objective

    best = None
    for direction in _downhill(form, variations.least):
        curvature, penalty = form.along(direction)
        for amount in _AMOUNTS:
            if (promised := -curvature * amount**2 / 2) <= max(tol, best.gain if best else 0):
                break
            amounts = amount * direction
            try:
                path = simulate_policy(system, variations.apply(amounts), tol / 1000, scales.states)
            except SimulationError:
                continue
            gain = value(trajectory, 0 * amounts) - value(path, amounts) - penalty * amount**2 / 2
            gain = min(promised, gain)
            best = Rival(gain, path) if gain > (best.gain if best else 0) else best
    return best


def _downhill(form: WholeForm | FormByProducts, least: Array) -> Iterator[Array]:
    """The directions of least curvature, with and without the changes that go one way only."""
    for chosen in {tuple(least < 0), (True,) * len(least)} - {(False,) * len(least)}:
        used = np.array(chosen)
        for vector in form.least(used):
            direction = np.zeros(len(least))
            direction[used] = vector / vector[np.abs(vector).argmax()]
            yield from (np.maximum(sign * direction, least) for sign in (1, -1))
