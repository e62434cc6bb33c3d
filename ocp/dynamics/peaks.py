"""The true value of each max and min over time, for a trajectory that was integrated without."""

import dataclasses

import casadi as ca
import numpy as np

from ocp.dynamics.timeline import between, instants, merge
from ocp.dynamics.trajectory import Trajectory, end_values, objective_of, points, simulate_policy
from ocp.model.equations import Equations, per_model
from ocp.model.point import Instants
from ocp.model.system import System
from ocp.numerics.compiled import Array, Pointwise, column
from ocp.numerics.piecewise import Piecewise, lobatto_nodes

_PROBES = lobatto_nodes(17)
_ZOOM = tuple(np.linspace(0, 1, 17))
_ZOOMS = 4


@per_model
def _bounded(equations: Equations) -> Pointwise:
    values = column([extreme.orientation * extreme.left for extreme in equations.extremes])
    if equations.warp:
        values = ca.substitute(values, equations.t, equations.warp.real_time)
    return Pointwise([equations.point, equations.p], values=values)


def extreme_terms(system: System, point: Array) -> Array:
    """What each extreme is the greatest value of; negated for a min."""
    return _bounded(system.equations)(point, system.p).values


def true_extremes(system: System, path: Trajectory) -> Array:
    def values(at: Instants) -> Array:
        return extreme_terms(system, points(system, path.policy, path.states, at))

    edges = merge(path.policy.edges, path.states.edges)
    found = []
    sampled = values(instants(edges, _PROBES))
    for index, extreme in enumerate(system.equations.extremes):
        heights = sampled[..., index]
        near = heights.max(axis=1) + np.abs(np.diff(heights, 2)).max(axis=1) >= heights.max()
        times = instants(edges, _PROBES).times[near]
        heights = heights[near]
        for _ in range(_ZOOMS):
            best = heights.argmax(axis=1)
            rows = np.arange(len(heights))
            left, right = (
                times[rows, np.clip(best + side, 0, times.shape[1] - 1)] for side in (-1, 1)
            )
            at = between(left, right, _ZOOM, edges[-1] - edges[0])
            times = at.times
            heights = values(at)[..., index]
        found.append(extreme.orientation * heights.max())
    return np.array(found)


def with_true_extremes(system: System, path: Trajectory) -> tuple[System, Trajectory]:
    """Put them where the equations read them: in the last parameters, or the last controls."""
    if not system.equations.extremes:
        return system, path
    values = true_extremes(system, path)
    policy = path.policy
    settled = system
    if system.equations.decision_count:
        for control, value in enumerate(values, system.m - len(values)):
            policy = policy.overwritten(control, -np.inf, np.inf, value)
    else:
        settled = dataclasses.replace(system, p=np.append(system.p[: -len(values)], values))
    before, after = (
        end_values(s, path.end, path.states.final, u.final).cost.item()
        for s, u in ((system, path.policy), (settled, policy))
    )
    cost = path.cost + after - before
    return settled, Trajectory(
        policy, path.states, objective_of(settled, cost, path.end), path.integrals, cost
    )


def run_policy(
    system: System, policy: Piecewise, tolerance: float = 1e-10, typical: Array | None = None
) -> tuple[System, Trajectory]:
    """`simulate_policy`, with each max and min over time at its true value."""
    return with_true_extremes(system, simulate_policy(system, policy, tolerance, typical))
