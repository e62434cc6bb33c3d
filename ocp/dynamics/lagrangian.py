"""The Lagrangian of a fixed policy, by plain simulation of the model as written.

    Lagrangian = J (negated if maximised) + sum over constraints of multiplier times excess

At an optimum its slope in a decision is zero, and its slope in a parameter is that of the optimal J
(the envelope theorem). For that the policy must stay admissible as the model changes. So a control
moves with its bounds, and its jumps and the multipliers move with the model's breaks.
"""

import copy
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ocp.dynamics.breaks import hold_edges, model_edges
from ocp.dynamics.extremal import Multipliers
from ocp.dynamics.timeline import instants, merge, with_shifts
from ocp.dynamics.trajectory import Trajectory, end_values, points, right_sides, simulate_policy
from ocp.model.constraint import Kind
from ocp.model.equations import Equations, per_model
from ocp.model.system import System, evaluate_system
from ocp.numerics.compiled import Array
from ocp.numerics.piecewise import Piecewise, gauss_rule

TimeMap = Callable[[Array], Array]
_TOLERANCE = 1e-11


@per_model
def _with_epigraphs(equations: Equations) -> Equations:
    bounded = copy.copy(equations)
    paths = [*equations.constraints["path"], *equations.extremes]
    bounded.constraints = equations.constraints | {"path": paths}
    bounded.compiled = {}
    return bounded


def with_epigraphs(system: System) -> System:
    """Each max over time as a further path constraint, whose limit is its parameter."""
    if not system.equations.extremes:
        return system
    return dataclasses.replace(system, equations=_with_epigraphs(system.equations))


def end_excess(system: System, trajectory: Trajectory) -> dict[Kind, Array]:
    end = end_values(system, trajectory.end, trajectory.states.final, trajectory.policy.final)
    return {"integral": trajectory.integrals - end.allowances, "final": end.excess}


def priced_excess(
    system: System, multipliers: Multipliers, trajectory: Trajectory, warp: TimeMap = np.asarray
) -> Array:
    """Each constraint's excess times its multiplier: path, then integral, then final. `warp` takes
    the multipliers' times to the trajectory's."""
    on_paths = np.zeros(len(multipliers.path_end))
    if len(on_paths):
        edges = multipliers.path.edges
        nodes, weights = gauss_rule(7)
        at = instants(warp(edges), (*nodes, 1.0))
        excess = right_sides(
            system, points(system, trajectory.policy, trajectory.states, at)
        ).excess
        on_paths = np.diff(edges) @ (weights @ (multipliers.path.at(nodes) * excess[:, :-1]))
        on_paths += multipliers.path_end * excess[-1, -1]
    totals = end_excess(system, trajectory)
    priced = [multipliers.integral * totals["integral"], multipliers.final * totals["final"]]
    return np.concatenate([on_paths, *priced])


def priced_cost(
    system: System, multipliers: Multipliers, trajectory: Trajectory, warp: TimeMap = np.asarray
) -> float:
    """The cost, with each constraint's excess at its price."""
    return float(trajectory.cost + priced_excess(system, multipliers, trajectory, warp).sum())


class Evaluation(NamedTuple):
    """`terms` are the signed J, then each constraint's priced excess. At a `corner`, breaks that
    coincided have parted, and it is not known which of them a multiplier should follow."""

    terms: Array
    system: System
    trajectory: Trajectory
    corner: bool

    @property
    def value(self) -> float:
        return float(self.terms.sum())


class Lagrangian:
    """`system` holds the true extremes, and `multipliers` include those of their epigraphs."""

    def __init__(self, system: System, policy: Piecewise, multipliers: Multipliers) -> None:
        self.system = with_epigraphs(system)
        self.policy = policy
        self.multipliers = multipliers

    @functools.cached_property
    def here(self) -> Evaluation:
        return self.under(self.policy)

    def under(self, policy: Piecewise) -> Evaluation:
        """With another policy. Raises SimulationError."""
        return self._evaluate(self.system, policy, np.asarray, False)

    def at(self, p: Array) -> Evaluation:
        """At slightly other parameters. Raises SimulationError, or InputError for values that the
        model does not allow."""
        moved = evaluate_system(self.system.equations, p)
        end = self.policy.edges[-1] if moved.equations.free_end else moved.end
        before = policy_breaks(self.system, self.policy.edges[-1])
        after, corner = _matched(before, policy_breaks(moved, end))
        warp: Any = functools.partial(np.interp, xp=before, fp=after)
        controls = [self._moved_control(moved, j, warp, end) for j in range(moved.m)]
        none = Piecewise.steps(after[[0, -1]], np.empty((1, 0)))
        return self._evaluate(
            moved, Piecewise.stacked(controls) if controls else none, warp, corner
        )

    def _evaluate(
        self, system: System, policy: Piecewise, warp: TimeMap, corner: bool
    ) -> Evaluation:
        path = simulate_policy(system, policy, _TOLERANCE)
        priced = priced_excess(system, self.multipliers, path, warp)
        terms = np.append(system.equations.sign * path.objective, priced)
        return Evaluation(terms, system, path, corner)

    def _moved_control(self, moved: System, control: int, warp: TimeMap, end: float) -> Piecewise:
        system = self.system
        old = self.policy.select([control])
        if control in system.held:
            periods = hold_edges(system, control, old.edges[-1])
            edges = hold_edges(moved, control, end)
            values = old((periods[:-1] + periods[1:]) / 2)
            new = Piecewise.steps(
                edges, values[np.minimum(np.arange(len(edges) - 1), len(values) - 1)]
            )
        elif np.isfinite(system.max_change[control]):  # which never jumps, and must not speed up
            new = Piecewise(np.append(old.edges[:-1], end), old.coefficients)
        else:
            new = Piecewise(warp(old.edges), old.coefficients)
        bounds = np.array([system.lower[control], system.upper[control]])
        moved_bounds = np.array([moved.lower[control], moved.upper[control]])
        shifts = np.subtract(moved_bounds, bounds, out=np.zeros(2), where=np.isfinite(bounds))
        if not shifts.any():
            return new
        width = bounds[1] - bounds[0]
        stretch = (shifts[1] - shifts[0]) / width if 0 < width < np.inf else 0.0
        side = int(not np.isfinite(bounds[0]))
        coefficients = new.coefficients * (1 + stretch)
        coefficients[:, 0] += shifts[side] - stretch * bounds[side]
        return Piecewise(new.edges, coefficients)


def policy_breaks(system: System, end: float) -> Array:
    """Wherever the rates or an optimal control may jump."""
    holds = (hold_edges(system, control, end) for control in system.held)
    edges = merge(model_edges(system, end), *holds)
    return with_shifts(edges, np.append(system.control_delays, -system.control_delays))


def _matched(before: Array, after: Array) -> tuple[Array, bool]:
    """Where each break has gone: the mean of those that are now nearest to it. And whether one has
    split, or vanished."""
    owner = np.searchsorted((before[:-1] + before[1:]) / 2, after)
    counts = np.bincount(owner, minlength=len(before))
    means = np.bincount(owner, after, len(before)) / np.maximum(counts, 1)
    matched = np.where(counts > 0, means, before)
    matched[[0, -1]] = after[[0, -1]]
    return matched, bool((counts != 1).any())
