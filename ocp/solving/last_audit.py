"""The last word on an answer, by plain simulation of the model as its user wrote it.

Nothing here knows how the answer was found. It takes the policy, the decisions, the solver's J and
the prices from the result, and shares no rewriting, mesh or plan with any solver.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import casadi as ca
import numpy as np

from ocp.dynamics.extremal import Multipliers
from ocp.dynamics.lagrangian import Evaluation, Lagrangian, policy_breaks
from ocp.dynamics.peaks import run_policy
from ocp.dynamics.scales import Scales, control_spans, measure_scales
from ocp.dynamics.trajectory import Trajectory, objective_of
from ocp.model.problem import Problem, decision_ranges, levels_of, system_at, system_of
from ocp.model.system import System
from ocp.numerics.compiled import column
from ocp.numerics.piecewise import Piecewise, gauss_rule, lobatto_nodes, locate
from ocp.results.solution import Solution, extremal_of
from ocp.solving.differences import one_sided_differences
from ocp.solving.given_policy import limits_broken
from ocp.solving.rewriting import rate_limited
from ocp.solving.way_back import with_check, without_prices
from ocp.verification.check import Check
from ocp.verification.feasibility import violations


@dataclass(frozen=True)
class Settings:
    # In shares of a decision's range: the step of the differences, and how far a slope is followed.
    step: float = 1e-4
    reach: float = 2e-3
    # The prices must balance the slope of J to this share of the terms, or of J.
    imbalance: float = 0.01
    negligible_slope: float = 1e-3


SETTINGS = Settings()


def audit_solution(solution: Solution) -> Solution:
    """With the checks "as written" and "decisions", and without the prices that do not hold."""
    problem = solution.problem
    extremal = extremal_of(solution)
    system = system_at(problem, solution.decisions)
    system, path = run_policy(system, extremal.policy, min(solution.tol * 1e-4, 1e-10))
    scales = measure_scales(system, path)
    size = max(scales.objective, abs(path.objective) * bool(problem.decisions))
    miss = abs(path.objective - objective_of(system, extremal.cost, path.end)) / size
    detail = (
        "J and the constraints of the model as written, against those of the form that was solved"
    )
    broken = _broken(problem, system, path, scales)
    solution = with_check(solution, Check("as written", max(miss, broken), solution.tol, detail))
    if solution.status != "optimal":
        return solution
    lagrangian = Lagrangian(system, extremal.policy, _at_the_printed_prices(system, solution))
    if names := _free_decisions(problem):
        gains = {name: _gain(problem, lagrangian, name, scales) / size for name in names}
        worst = max(gains, key=gains.__getitem__)
        detail = f"J gained by moving a decision, most by {worst}, at the constraints' prices"
        solution = with_check(solution, Check("decisions", gains[worst], solution.tol, detail))
    if any(report.shadow_price for report in solution.constraints) and not _balanced(
        problem, lagrangian, size
    ):
        reason = "they do not balance the slope of J in a simulation of the model as written"
        return without_prices(solution, reason)
    return solution


def _broken(problem: Problem, system: System, path: Trajectory, scales: Scales) -> float:
    # The rewritten constraints were each met to the tolerance, and an extreme adds one to another.
    shares = [violation.share / 2 for violation in violations(system, path, scales)]
    values = path.policy.at((0.0, 0.5, 1.0))
    beyond = np.maximum(values - system.upper, system.lower - values) / scales.controls
    off_limits = any(limits_broken(problem, system, path.policy))
    return float(max([*shares, beyond.max(initial=0) / 2, off_limits]))


def _at_the_printed_prices(system: System, solution: Solution) -> Multipliers:
    """The solver's multipliers say when a path constraint binds; the result says how hard."""
    given = extremal_of(solution).multipliers
    nodes, weights = gauss_rule(5)
    masses = np.diff(given.path.edges) @ (weights @ given.path.at(nodes)) + given.path_end
    constraints = [c for kind in system.equations.constraints.values() for c in kind]
    paths = len(system.equations.constraints["path"])
    totals = np.concatenate([masses[:paths], given.integral, given.final])
    for index, (constraint, report) in enumerate(
        zip(constraints, solution.constraints, strict=True)
    ):
        if report.active and np.isfinite(report.shadow_price):
            totals[index] = -system.equations.sign * constraint.orientation * report.shadow_price
    factors = np.ones(len(masses))
    np.divide(totals[:paths], masses[:paths], out=factors[:paths], where=masses[:paths] != 0)
    integral, final = np.split(totals[paths:], [len(given.integral)])
    density = Piecewise(given.path.edges, given.path.coefficients * factors)
    return Multipliers(density, given.path_end * factors, integral, final)


def _free_decisions(problem: Problem) -> list[str]:
    """One that limits a control whose rate is limited too has no slope under a fixed policy."""
    system = system_of(problem)
    settings = system.equations.settings
    limits = [
        settings[key][j] for key in ("lower", "upper", "max_change") for j in rate_limited(system)
    ]
    symbols = system.equations.translator.parameters
    return [
        name
        for name, (low, high) in decision_ranges(problem).items()
        if low < high and not ca.depends_on(column(limits), symbols[name])
    ]


def _gain(problem: Problem, lagrangian: Lagrangian, name: str, scales: Scales) -> float:
    """The most that a short move of this decision gains, to either side."""
    gain = 0.0
    for side in one_sided_differences(problem, lagrangian, name, SETTINGS.step):
        if side.first.corner and lagrangian.multipliers.path.coefficients.any():
            gain = max(gain, _feasible_gain(lagrangian.here, side.first, scales))
        elif side.slope < 0:
            length = min(SETTINGS.reach, side.room, -side.slope / max(side.curvature, 1e-300))
            gain = max(gain, -side.slope * length - max(side.curvature, 0) * length**2 / 2)
    return gain


def _feasible_gain(here: Evaluation, there: Evaluation, scales: Scales) -> float:
    """Without multipliers: what J gains, if no constraint is the worse for it."""
    worst = [
        max((v.share for v in violations(end.system, end.trajectory, scales)), default=0)
        for end in (here, there)
    ]
    return here.terms[0] - there.terms[0] if worst[1] <= max(worst[0], 0) else 0.0


def _balanced(problem: Problem, lagrangian: Lagrangian, size: float) -> bool:
    """Whether, at these prices, no admissible change of the controls lowers the Lagrangian."""
    for change in _changes(lagrangian.system, lagrangian.policy, list(levels_of(problem))):
        for step in (SETTINGS.step, -SETTINGS.step):
            slopes = (lagrangian.under(change(step)).terms - lagrangian.here.terms) / SETTINGS.step
            allowed = SETTINGS.imbalance * np.abs(slopes).sum() + SETTINGS.negligible_slope * size
            if slopes.sum() < -allowed:
                return False
    return True


def _changes(
    system: System, policy: Piecewise, with_levels: list[int]
) -> Iterator[Callable[[float], Piecewise]]:
    """Raising the controls wherever they are off their bounds; and making them jump later."""
    spans = control_spans(system, policy)
    free = ~np.isin(np.arange(system.m), [*rate_limited(system), *with_levels])
    nodes = lobatto_nodes(max(2 * policy.coefficients.shape[1], 2))
    values = policy.at(nodes)
    distances = np.nan_to_num([values - system.lower, system.upper - values] / spans, posinf=1)
    raised = distances.prod(axis=0) * spans * free
    if raised.any():
        yield lambda step: Piecewise.through(policy.edges, nodes, values + step * raised)
    if system.m and free.all() and not system.held:
        breaks = policy_breaks(system, policy.edges[-1])
        phase = locate(breaks, policy.edges)
        lengths = np.diff(breaks)[phase]
        share = (policy.edges - breaks[phase]) / lengths
        later = lengths * share * (1 - share)
        yield lambda step: Piecewise(policy.edges + step * later, policy.coefficients)
