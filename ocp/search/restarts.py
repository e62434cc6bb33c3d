"""From an answer that a check refuted, to a better start."""

import contextlib
import dataclasses
from collections.abc import Iterator

import numpy as np

from ocp.dynamics.lagrangian import priced_cost
from ocp.dynamics.timeline import instants, merge
from ocp.dynamics.trajectory import SimulationError, Trajectory, simulate_policy
from ocp.model.system import System
from ocp.numerics.compiled import Array, any_along
from ocp.numerics.piecewise import Piecewise, lobatto_nodes, locate
from ocp.search.starts import Start, merit
from ocp.verification.minimum import Minimisers, search_controls
from ocp.verification.samples import JUMP, SWITCH, jump_times
from ocp.verification.verdict import Verdict

# The control is replaced where that gains at least these shares of the largest gain. Replacing it
# everywhere at once can overshoot, as the costates then change too.
_SHARES = (0.0, 0.1, 0.3, 0.55, 0.8, 0.95)
# Where that only moves the jumps, it may as well fall short, so these multiples are tried too.
_MULTIPLES = (0.4, 0.7, 1.5, 2.2, 3.3, 5.0)


def better_start(system: System, verdict: Verdict, tol: float) -> Start | None:
    if verdict.checks["minimum"].passed:
        return Start(verdict.rival.trajectory, near=True) if verdict.rival else None
    scales = verdict.scales
    found = search_controls(
        system, verdict.integrated, verdict.samples, scales, tol, beyond_slope=False
    )

    def priced(path: Trajectory) -> float:
        """Constraints count at their prices, so that keeping one with room to spare is a loss."""
        cost = priced_cost(system, verdict.extremal.multipliers, path)
        return merit(system, dataclasses.replace(path, cost=cost), scales)

    spans = np.where(np.isnan(system.hold), scales.controls, np.inf)
    paths = []
    policies = [_replaced(verdict, found, share) for share in _SHARES]
    if not system.periodic:
        policies += _shifted(verdict.extremal.policy, policies[0], spans)
    for policy in policies:
        with contextlib.suppress(SimulationError):
            paths.append(simulate_policy(system, policy, tol / 100, scales.states))
    if (best := min(paths, key=priced, default=None)) is None:
        return None
    return Start(best, near=True, jumps=jump_times(best.policy, spans))


def _shifted(old: Piecewise, new: Piecewise, spans: Array) -> Iterator[Piecewise]:
    """The new policy, with its jumps moved by multiples of their way from the old ones."""
    before, after = (
        np.union1d(p.edges[[0, -1]], jump_times(p, SWITCH / JUMP * spans)) for p in (old, new)
    )
    for multiple in _MULTIPLES if len(before) == len(after) > 2 else ():
        moved = before + multiple * (after - before)
        if (np.diff(moved) > 0).all():
            yield Piecewise(np.interp(new.edges, after, moved), new.coefficients)


def _replaced(verdict: Verdict, found: Minimisers, share: float) -> Piecewise:
    """The policy with the minimisers in its place, wherever they gain enough."""
    policy = verdict.extremal.policy
    times = verdict.samples.flat.times
    spans = verdict.scales.controls
    present = verdict.samples.controls.reshape(found.controls.shape)
    far = any_along(np.abs(found.controls - present) > JUMP * spans)
    taken = far & (found.gains >= share * (found.gains * far).max())
    values = np.where(taken[:, None], found.controls, present)
    # A new jump goes between two samples; an old one that stays keeps its edge.
    steps = np.abs(np.diff(values, axis=0)) > SWITCH * spans
    cuts = np.flatnonzero((taken[1:] != taken[:-1]) | (steps.any(axis=1) & taken[1:]))
    cell = locate(policy.edges, times)
    marks = np.where(
        cell[cuts] != cell[cuts + 1],
        policy.edges[cell[cuts + 1]],
        (times[cuts] + times[cuts + 1]) / 2,
    )
    edges = merge(policy.edges, marks)
    nodes = lobatto_nodes(4)
    at = instants(edges, nodes)
    result = policy(*at)
    run = marks.searchsorted(at.inside.mean(axis=1))
    for index, members in enumerate(np.split(np.arange(len(times)), cuts + 1)):
        if taken[members[0]]:
            lines = [
                np.interp(at.times[run == index], times[members], control)
                for control in values[members].T
            ]
            result[run == index] = np.stack(lines, axis=-1)
    return Piecewise.through(edges, nodes, result)
