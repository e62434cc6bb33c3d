"""How well a trajectory keeps its constraints, between a solver's nodes as well as at them."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ocp.dynamics.breaks import hold_edges, model_edges
from ocp.dynamics.extremal import Extremal, Masses, final_instant
from ocp.dynamics.lagrangian import end_excess
from ocp.dynamics.scales import Scales, path_scales
from ocp.dynamics.timeline import between, instants, merge, with_shifts
from ocp.dynamics.trajectory import Trajectory, points, right_sides
from ocp.model.constraint import Kind
from ocp.model.equations import controlled_paths
from ocp.model.point import Instants
from ocp.model.system import System, equalities
from ocp.numerics.compiled import Array
from ocp.numerics.piecewise import gauss_rule, lobatto_nodes, locate
from ocp.verification.check import Check

_PROBES = lobatto_nodes(33)
# The trapezoidal rule. The probes crowd at the ends, where a solver holds a constraint best.
_PROBE_WEIGHTS = np.convolve(np.diff(_PROBES), [0.5, 0.5])
# Each zoom narrows the place of a maximum four-fold, and so its height sixteen-fold.
_ZOOM = tuple(np.linspace(0, 1, 9))
_ZOOMS = 3
# Within this share of its scale, a constraint may be active.
_TOUCHING = 1e-4
# A polynomial can stay on a constraint to the end of its interval when it should have left just
# before. That loses at most about this share of the multiplier times the slack next door.
_OVERSTAY = 0.01
# Instants whose points are formed together, which bounds the memory of a wide model.
_AT_ONCE = 500


@dataclass(frozen=True, eq=False)
class Violation:
    """`amount` is in the user's units, `share` relative to the constraint's scale."""

    text: str
    time: float
    amount: float
    share: float


@dataclass(frozen=True, eq=False)
class ConstraintFit:
    """Arrays are per interval of the policy. Costs are shares of J lost to slack or excess."""

    worst: Violation | None
    violation: Array
    active: np.ndarray
    path_cost: Array
    end_cost: float


def path_shares(
    system: System, trajectory: Trajectory, scales: Scales, at: Instants
) -> tuple[Array, Array]:
    """The path constraints' excess at these instants: in the user's units, and as a share of
    their scale there."""
    point = points(system, trajectory.policy, trajectory.states, at)
    excess, local = path_scales(system, point, scales.reach)
    return excess, excess / local


class Probes(NamedTuple):
    """The path constraints, sampled: arrays [piece, probe] and [piece, probe, constraint]."""

    edges: Array
    times: Array
    excess: Array
    shares: Array


def probe_paths(system: System, trajectory: Trajectory, scales: Scales, *grids: Array) -> Probes:
    """The integrator's pieces resolve the states and every term of time, so a constraint is smooth
    on each."""
    edges = merge(trajectory.policy.edges, *grids, trajectory.states.edges)
    at = instants(edges, _PROBES)
    return Probes(edges, at.times, *path_shares(system, trajectory, scales, at))


def _worst_points(
    system: System, trajectory: Trajectory, scales: Scales, probes: Probes
) -> Iterator[Violation]:
    """Close in on each constraint's maximum, in every piece that could hold it."""
    shares = probes.shares
    horizon = trajectory.end - system.start
    bulge = np.abs(np.diff(shares, 2, axis=1)).max(axis=1)
    piece, path = np.nonzero(shares.max(axis=1) + np.minimum(bulge, 1) >= shares.max(axis=(0, 1)))
    times = probes.times[piece]
    rows = np.arange(len(piece))
    excess = probes.excess[piece, :, path]
    shares = shares[piece, :, path]
    for _ in range(_ZOOMS):
        best = shares.argmax(axis=1)
        left, right = (times[rows, np.clip(best + side, 0, times.shape[1] - 1)] for side in (-1, 1))
        at = between(left, right, _ZOOM, horizon)
        found = path_shares(system, trajectory, scales, at)
        times = at.times
        excess, shares = (values[rows, :, path] for values in found)
    for index, constraint in enumerate(system.equations.constraints["path"]):
        worst = np.argmax(np.where(path[:, None] == index, shares, -np.inf))
        yield Violation(constraint.text, times.flat[worst], excess.flat[worst], shares.flat[worst])


def violations(
    system: System, trajectory: Trajectory, scales: Scales, probes: Probes | None = None
) -> list[Violation]:
    """The worst instant of every constraint, the most broken first."""
    constraints = system.equations.constraints
    found = list[Violation]()
    if constraints["path"]:
        probes = probes or probe_paths(system, trajectory, scales)
        found += _worst_points(system, trajectory, scales, probes)
    for kind, excess in end_excess(system, trajectory).items():
        excess = np.nan_to_num(
            np.where(equalities(system, kind), np.abs(excess), excess), nan=1e300
        )
        for constraint, amount, scale in zip(
            constraints[kind], excess, scales.constraints[kind], strict=True
        ):
            text = f"{kind} {constraint.text}"
            found.append(Violation(text, trajectory.end, amount, amount / scale))
    return sorted(found, key=lambda violation: -violation.share)


def _slack_beside(system: System, trajectory: Trajectory) -> Array:
    """Each path constraint's distance from its limit, half an interval outside each interval."""
    cells = trajectory.policy.edges
    times = cells[:-1, None] + np.diff(cells)[:, None] * np.array([-0.5, 1.5])
    smooth = model_edges(system, trajectory.end)
    for control in system.held:
        smooth = merge(
            smooth, with_shifts(hold_edges(system, control, trajectory.end), system.control_delays)
        )
    phase = locate(smooth, times.mean(axis=1))[:, None]
    within = (times > smooth[phase]) & (times < smooth[phase + 1])
    point = points(system, trajectory.policy, trajectory.states, Instants(times, times))
    slack = np.abs(right_sides(system, point).excess)
    return np.where(within[..., None], slack, 0).max(axis=1)


def fit_constraints(
    system: System, trajectory: Trajectory, extremal: Extremal, scales: Scales
) -> ConstraintFit:
    """Measure feasibility and complementarity.

    A multiplier times its constraint's distance from the limit is, to first order, the amount
    by which J misses the optimum. A multiplier of the wrong sign counts with the whole scale.
    """
    multipliers = extremal.multipliers
    cells = extremal.policy.edges
    count = len(cells) - 1
    path_count = len(multipliers.path_end)
    probes = probe_paths(system, trajectory, scales, extremal.states.edges) if path_count else None
    worst = next(iter(violations(system, trajectory, scales, probes)), None)

    def cost(kind: Kind, multiplier: Array, distance: Array) -> Array:
        wrong_sign = (multiplier < 0) & ~equalities(system, kind)
        distance = np.where(wrong_sign, scales.constraints[kind], distance)
        return np.abs(multiplier * distance).sum(axis=-1) / scales.objective

    excess = end_excess(system, trajectory)
    end_cost = cost("integral", multipliers.integral, excess["integral"])
    end_cost += cost("final", multipliers.final, excess["final"])
    violation = np.zeros(count)
    path_cost = np.zeros(count)
    active = np.zeros((count, path_count), dtype=bool)
    if probes:
        edges = probes.edges
        sampled = probes.excess
        shares = probes.shares.max(axis=1)
        cell = locate(cells, (edges[:-1] + edges[1:]) / 2)
        widths = np.diff(edges)[:, None]
        np.maximum.at(violation, cell, shares.max(axis=1))
        np.logical_or.at(active, cell, shares > -_TOUCHING)

        nodes, weights = gauss_rule(4)
        mass, distance = np.zeros((2, count, path_count))
        np.add.at(mass, cell, widths * (weights @ multipliers.path(*instants(edges, nodes))))
        np.add.at(distance, cell, widths * (_PROBE_WEIGHTS @ np.abs(sampled)))
        distance = distance / np.diff(cells)[:, None] + _OVERSTAY * _slack_beside(
            system, trajectory
        )
        if multipliers.masses:
            path_cost = cost("path", mass * controlled_paths(system.equations), distance)
            path_cost += _cost_of_masses(system, trajectory, multipliers.masses, scales)
        else:
            path_cost = cost("path", mass, distance)
        # An interior-point method leaves a trace of every multiplier; that is not activity.
        weight = np.abs(mass) * scales.constraints["path"] / scales.objective
        active &= weight > 1e-7 * np.diff(cells)[:, None] / (cells[-1] - cells[0])
        last = points(system, trajectory.policy, trajectory.states, final_instant(extremal))
        at_end = right_sides(system, last).excess.ravel()
        end_cost += cost("path", multipliers.path_end, at_end)
    return ConstraintFit(worst, violation, active, path_cost, float(end_cost))


def _cost_of_masses(
    system: System, trajectory: Trajectory, masses: Masses, scales: Scales
) -> Array:
    """On each interval of the policy: each mass times its constraint's distance at that instant."""
    cells = trajectory.policy.edges
    times, instant = np.unique(masses.times, return_inverse=True)
    distance = np.empty(len(instant))
    for first in range(0, len(times), _AT_ONCE):
        some = times[first : first + _AT_ONCE]
        point = points(system, trajectory.policy, trajectory.states, Instants(some, some))
        own = (instant >= first) & (instant < first + _AT_ONCE)
        distance[own] = right_sides(system, point).excess[instant[own] - first, masses.paths[own]]
    wrong_sign = (masses.amounts < 0) & ~equalities(system, "path")[masses.paths]
    distance = np.where(wrong_sign, scales.constraints["path"][masses.paths], distance)
    costs = np.abs(masses.amounts * distance) / scales.objective
    return np.bincount(locate(cells, masses.times), costs, len(cells) - 1)


def constraint_check(worst: Violation, tol: float) -> Check:
    detail = f"{worst.text} comes closest to failing at t = {worst.time:.6g}"
    if worst.share > tol:
        detail = f"{worst.text} fails by {worst.amount:.3g} at t = {worst.time:.6g}"
    return Check("constraints", max(float(worst.share), 0.0), tol, detail)


def worded(broken: list[Violation]) -> str:
    """The first few, for a message."""
    return ", and ".join(
        f"'{v.text}' fails by {v.amount:.3g} at t = {v.time:.6g}" for v in broken[:3]
    )
