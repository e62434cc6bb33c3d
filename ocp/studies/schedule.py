"""A policy as a planner can follow it: one rounded value for each period, simulated again."""

import math
from dataclasses import dataclass

import numpy as np

from ocp.dynamics.breaks import hold_edges, model_edges
from ocp.dynamics.peaks import run_policy
from ocp.dynamics.scales import measure_scales
from ocp.dynamics.timeline import instants, merge
from ocp.dynamics.trajectory import Trajectory, points
from ocp.model.infection import find_infection
from ocp.model.problem import Problem, decision_ranges, levels_of, system_of
from ocp.model.system import System
from ocp.numerics.compiled import Array, Pointwise
from ocp.numerics.piecewise import Piecewise, gauss_rule
from ocp.results.simulation import trajectory_of
from ocp.results.solution import Solution
from ocp.solving.trials import BROKEN
from ocp.tables.calendar import DAYS
from ocp.tables.words import unit_of
from ocp.verification.feasibility import Violation, violations

_DIGITS = 3
_MOST_PERIODS = 400


@dataclass(frozen=True, eq=False)
class Schedule:
    """`values` and `infections` are by period, and `states` by edge. All that follows from the
    policy is that of the rounded one, and so are the constraints that it `misses`."""

    edges: Array
    values: Array
    decisions: dict[str, float]
    objective: float
    states: Array
    infections: Array | None
    counted: list[int]
    misses: list[Violation]


def schedule_of(solution: Solution) -> Schedule:
    ranges = decision_ranges(solution.problem)
    decisions = {
        name: float(np.clip(_rounded(np.array(value), _DIGITS + 1), *ranges[name]))
        for name, value in solution.decisions.items()
    }
    problem = solution.problem.with_parameters(**decisions) if decisions else solution.problem
    system = system_of(problem)
    policy = trajectory_of(solution).policy
    edges = _periods(problem, system, float(policy.edges[-1]))
    values = np.diff(_integrals(policy, edges), axis=0) / np.diff(edges)[:, None]
    values = values[:, : system.m]
    levels = levels_of(problem)
    for control in range(system.m):
        column = values[:, control]
        if control in levels:
            column[:] = levels[control][np.abs(column[:, None] - levels[control]).argmin(axis=1)]
        else:
            column[:] = np.clip(
                _rounded(column, _DIGITS), system.lower[control], system.upper[control]
            )
    system, path = run_policy(system, Piecewise.steps(edges, values))
    infection = find_infection(problem)
    misses = [
        each
        for each in violations(system, path, measure_scales(system, path))
        if each.share > BROKEN
    ]
    return Schedule(
        edges,
        values,
        decisions,
        path.objective,
        np.vstack(
            [
                system.initial,
                path.states.at((1.0,))[
                    path.states.edges[1:-1].searchsorted(edges[1:] - 1e-9 * np.ptp(edges)), 0
                ],
            ]
        )[:, : len(problem.states)],
        None if infection.new.is_zero() else _by_period(system, path, infection.incidence, edges),
        infection.counted,
        misses,
    )


def _rounded(values: Array, digits: int) -> Array:
    """To so many digits of the largest."""
    largest = np.abs(values).max(initial=0)
    return values.round(digits - 1 - math.floor(math.log10(largest))) + 0.0 if largest else values


def _periods(problem: Problem, system: System, end: float) -> Array:
    """A held control keeps its periods. Any other is set by the day or the week, if the model's
    time has a length, and else about sixty times."""
    cuts = [hold_edges(system, control, end) for control in system.held]
    if len(system.held) < system.m or not cuts:
        horizon = end - system.start
        days = DAYS.get(unit_of(problem.to_dict()["time"].get("unit", "days")) or "", math.nan)
        natural = [
            length / days for length in (1, 7, 28) if 20 <= horizon * days / length <= _MOST_PERIODS
        ]
        even = max(
            size * 10.0 ** math.floor(math.log10(horizon / 50))
            for size in (1, 2, 5)
            if size * 10.0 ** math.floor(math.log10(horizon / 50)) <= horizon / 50
        )
        cuts.append(np.arange(system.start, end, natural[0] if natural else even))
    cuts = [each[each < end] for each in (*cuts, model_edges(system, end)[:_MOST_PERIODS])]
    return merge(np.array([system.start, end]), *cuts)


def _integrals(policy: Piecewise, edges: Array) -> Array:
    """Of each control, from the start to each edge."""
    fine = merge(edges, policy.edges)
    nodes, weights = gauss_rule(6)
    return _accumulated(fine, weights @ policy(*instants(fine, nodes)), edges)


def _accumulated(fine: Array, means: Array, edges: Array) -> Array:
    totals = np.vstack(
        [np.zeros(means.shape[1]), np.cumsum(np.diff(fine)[:, None] * means, axis=0)]
    )
    return totals[np.abs(fine[:, None] - edges).argmin(axis=0)]


def _by_period(system: System, path: Trajectory, rate: object, edges: Array) -> Array:
    fine = merge(edges, path.states.edges)
    nodes, weights = gauss_rule(8)
    function = Pointwise([system.equations.point, system.equations.p], values=rate)
    values = function(
        points(system, path.policy, path.states, instants(fine, nodes)), system.p
    ).values
    return np.diff(_accumulated(fine, weights @ values, edges)[:, 0])
