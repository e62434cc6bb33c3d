"""The slope of the Lagrangian in one decision, from either side."""

from typing import NamedTuple

import numpy as np

from ocp.dynamics.lagrangian import Evaluation, Lagrangian
from ocp.dynamics.peaks import with_true_extremes
from ocp.dynamics.trajectory import SimulationError
from ocp.errors import InputError
from ocp.model.problem import Problem, decision_ranges, system_at
from ocp.results.simulation import trajectory_of
from ocp.results.solution import Solution, extremal_of


class Side(NamedTuple):
    """Toward one side, the `direction` -1 or 1, and in shares of the decision's `span`: the
    Lagrangian's slope and curvature, and the `room` to the bound. `first` is the evaluation one
    step away."""

    direction: int
    span: float
    slope: float
    curvature: float
    room: float
    first: Evaluation


def decision_span(problem: Problem, name: str, value: float) -> float:
    """Its range, or its size if the range is open."""
    low, high = decision_ranges(problem)[name]
    return high - low if np.isfinite(high - low) else abs(value) or 1.0


def one_sided_differences(
    problem: Problem, lagrangian: Lagrangian, name: str, step: float
) -> list[Side]:
    """Of second order, for each side on which there is room. J may have a corner between them."""
    p = lagrangian.system.p
    slot = lagrangian.system.equations.parameter_names.index(name)
    low, high = decision_ranges(problem)[name]
    span = decision_span(problem, name, p[slot])
    sides = []
    for direction, room in ((-1, (p[slot] - low) / span), (1, (high - p[slot]) / span)):
        if room < 2 * step:
            continue
        move = direction * step * span * (np.arange(len(p)) == slot)
        try:
            first = lagrangian.at(p + move)
            second = lagrangian.at(p + 2 * move)
        except (InputError, SimulationError):  # the model itself ends there
            continue
        rise = first.value - lagrangian.here.value
        bend = second.value - first.value - rise
        first = first._replace(corner=first.corner or second.corner)
        sides.append(Side(direction, span, (rise - bend / 2) / step, bend / step**2, room, first))
    return sides


def lagrangian_of(solution: Solution) -> Lagrangian:
    system = system_at(solution.problem, solution.decisions)
    system, _ = with_true_extremes(system, trajectory_of(solution))
    return Lagrangian(system, trajectory_of(solution).policy, extremal_of(solution).multipliers)
