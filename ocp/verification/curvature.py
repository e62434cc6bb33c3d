"""The second-order test: no change that the active constraints allow may curve J downward.

The second variation points to the worst change, and simulating that change confirms it. So the
test refuses an answer only with a better policy in hand.
"""

import dataclasses
import functools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ocp.dynamics.extremal import Extremal
from ocp.dynamics.lagrangian import priced_cost
from ocp.dynamics.linearisation import Response, respond
from ocp.dynamics.scales import Scales
from ocp.dynamics.slices import Slice
from ocp.dynamics.trajectory import SimulationError, Trajectory, simulate_policy
from ocp.model.constraint import Kind
from ocp.model.point import Instants
from ocp.model.system import System, equalities
from ocp.numerics.compiled import Array
from ocp.numerics.piecewise import locate
from ocp.verification.variations import Switch, Variations

# Changes that move an active constraint are held back by these penalties, in shares of J for the
# squared share of the constraint's scale. Steps cannot follow a path constraint exactly.
_ON_TOTALS = 1e7
_ON_PATHS = 1e4
# A multiplier that is worth less than this share of J is a trace, and holds nothing back.
_TRACE = 1e-7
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
    variations = Variations(system, extremal, scales, tol)
    if not len(variations.least):
        return None
    response = respond(
        system, dataclasses.replace(extremal, policy=variations.ramped()), variations.changes
    )
    curvature = response.curvature / scales.objective
    for index, switch in zip(variations.switching, variations.switches, strict=True):
        curvature[index, index] += _stiffness(system, extremal, switch) / scales.objective
    penalty = _penalty(system, extremal, response, scales, active)
    form = np.nan_to_num(curvature + curvature.T) / 2 + penalty

    def value(path: Trajectory, amounts: Array) -> float:
        warp = functools.partial(variations.warp, amounts)
        priced = priced_cost(system, extremal.multipliers, path, warp) / scales.objective
        return priced + amounts @ penalty @ amounts / 2

    best = None
    for direction in _downhill(form, variations.least):
        for amounts in np.outer(_AMOUNTS, direction):
            if (promised := -amounts @ form @ amounts / 2) <= max(tol, best.gain if best else 0):
                break
            try:
                path = simulate_policy(system, variations.apply(amounts), tol / 1000, scales.states)
            except SimulationError:
                continue
            gain = min(promised, value(trajectory, 0 * amounts) - value(path, amounts))
            best = Rival(gain, path) if gain > (best.gain if best else 0) else best
    return best


def _downhill(form: Array, least: Array) -> Iterator[Array]:
    """The directions of least curvature, with and without the changes that go one way only."""
    for used in {tuple(least < 0), (True,) * len(least)} - {(False,) * len(least)}:
        values, vectors = np.linalg.eigh(form[np.ix_(used, used)])
        if values[0] < 0:
            direction = np.zeros(len(least))
            direction[list(used)] = vectors[:, 0] / vectors[np.abs(vectors[:, 0]).argmax(), 0]
            yield from (np.maximum(sign * direction, least) for sign in (1, -1))


def _stiffness(system: System, extremal: Extremal, switch: Switch) -> float:
    """What a late jump costs by itself: how fast H's preference for the new value grows."""
    step = switch.reach / 20
    times = switch.time + np.array([-step, step])
    h = Slice(system, extremal, (switch.control,), Instants(times, times))
    old, new = (h(np.full((2, 1), value)).value.ravel() for value in (switch.before, switch.after))
    return float(np.diff(old - new).item() / (2 * step) * switch.reach**2)


def _penalty(
    system: System, extremal: Extremal, response: Response, scales: Scales, active: np.ndarray
) -> Array:
    multipliers = extremal.multipliers
    rows = []
    totals: dict[Kind, tuple[Array, Array]] = {
        "integral": (multipliers.integral, response.integral),
        "final": (multipliers.final, response.final),
    }
    for kind, (prices, moves) in totals.items():
        scale = scales.constraints[kind]
        binding = equalities(system, kind) | (np.abs(prices) * scale > _TRACE * scales.objective)
        rows.append(np.sqrt(_ON_TOTALS) * (moves / scale[:, None])[binding])
    mass = np.abs(multipliers.path(*response.at)) * response.weights[:, None]
    mass *= active[locate(extremal.policy.edges, response.at.inside)]
    mass = np.where(equalities(system, "path"), response.weights[:, None], mass)
    scale = scales.constraints["path"]
    mass[-1] += multipliers.path_end * (multipliers.path_end * scale > _TRACE * scales.objective)
    weights = np.sqrt(_ON_PATHS * mass / (mass.sum(axis=0) + 1e-300)) / scale
    rows.append((response.path * weights[..., None])[weights > 0])
    stacked = np.concatenate(rows)
    return stacked.T @ stacked
