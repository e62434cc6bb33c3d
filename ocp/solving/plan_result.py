"""From a plan to the result that its user reads."""

import dataclasses
import functools
import itertools

import numpy as np

from ocp.dynamics.costates import integrate_costates
from ocp.dynamics.extremal import unpriced
from ocp.dynamics.lagrangian import with_epigraphs
from ocp.dynamics.peaks import run_policy, with_true_extremes
from ocp.dynamics.scales import measure_scales
from ocp.dynamics.trajectory import SimulationError, cost_of
from ocp.errors import InputError
from ocp.model.problem import Problem, system_at
from ocp.plans.multipliers import read_multipliers
from ocp.plans.polish import Polished
from ocp.plans.program import Candidate, PlanProgram
from ocp.results.arcs import arcs_by_value
from ocp.results.policy_words import describe_policy
from ocp.results.prices import shadow_price
from ocp.results.simulation import trajectory_of
from ocp.results.solution import ConstraintReport, Iteration, Solution, extremal_of
from ocp.search.attempt import Reason
from ocp.solving.request import Request
from ocp.solving.way_back import with_check
from ocp.verification.check import Check
from ocp.verification.feasibility import constraint_check, violations, worded

SCHEME = "single shooting with RK4 steps, solved by SLSQP"


def unverified_plan(
    problem: Problem, request: Request, program: PlanProgram, candidate: Candidate, reason: str
) -> Solution:
    """What the plan leads to, simulated, with every multiplier at zero."""
    decisions = program.form.decided(candidate.plan)
    policy = program.form.policy(candidate.plan)
    tol = request.run.tol
    try:
        system, path = run_policy(system_at(problem, decisions), policy, min(tol * 1e-4, 1e-10))
    except (SimulationError, InputError) as error:
        return request.refused(problem, str(Reason.NOT_INTEGRABLE.given(error=error)))
    arcs = [arcs_by_value(system, policy, control) for control in range(system.m)]
    claimed = cost_of(system, program.objective(candidate), path.end)
    constraints = system.equations.constraints
    return Solution(
        problem,
        request.method,
        "inaccurate",
        f"{reason}. Not verified",
        tol,
        request.run.seconds,
        SCHEME,
        objective=path.objective,
        policy=describe_policy(system, policy, arcs, decisions),
        arcs=tuple(itertools.chain(*arcs)),
        constraints=tuple(
            ConstraintReport(c.text, kind, (), np.nan)
            for kind in constraints
            for c in constraints[kind]
        ),
        history=(Iteration(program.simulator.steps, candidate.iterations, path.objective, np.nan),),
        _trajectory=path,
        _extremal=unpriced(with_epigraphs(system), policy, path.states, claimed),
        decisions=decisions,
    )


def polished_plan(problem: Problem, request: Request, polished: Polished) -> Solution:
    """With its checks, prices and costates."""
    tol = request.run.tol
    solution = unverified_plan(
        problem, request, polished.subproblem.program, polished.candidate, ""
    )
    if solution.objective is None:
        return solution
    system, path = with_true_extremes(
        system_at(problem, solution.decisions), trajectory_of(solution)
    )
    multipliers, bindings = read_multipliers(polished)
    extremal = dataclasses.replace(extremal_of(solution), multipliers=multipliers, scheme=SCHEME)
    scales = measure_scales(system, path)
    least = 1e-4 * scales.objective / scales.states
    costates = integrate_costates(with_epigraphs(system), extremal, 1e-8, least)
    constraints = itertools.chain(*system.equations.constraints.values())
    reports = tuple(
        dataclasses.replace(
            report,
            active=binding.spans,
            shadow_price=shadow_price(system, constraint, binding.multiplier)
            if binding.unique
            else np.nan,
        )
        for report, constraint, binding in zip(
            solution.constraints, constraints, bindings, strict=True
        )
    )
    estimate = polished.conditions.gain + polished.grid_error
    solution = dataclasses.replace(
        solution,
        status="optimal",
        message=f"verified local optimum ({SCHEME})",
        error_estimate=estimate,
        constraints=reports,
        notes=tuple(
            f"The shadow price of '{report.constraint}' is withheld: J has a corner or a jump at "
            "this limit, so tightening it and relaxing it have different prices"
            for report in reports
            if np.isnan(report.shadow_price)
        ),
        _extremal=dataclasses.replace(extremal, costates=costates),
    )
    checks = [Check("optimality", estimate, tol, "estimated relative error of J")]
    if worst := next(iter(violations(system, path, scales)), None):
        checks.append(constraint_check(worst, tol))
    return functools.reduce(with_check, checks, solution)


def infeasible_plan(
    problem: Problem, request: Request, program: PlanProgram, closest: Candidate
) -> Solution:
    """Names what the plan of least violation breaks."""
    solution = unverified_plan(problem, request, program, closest, "")
    if solution.objective is None:
        return solution
    system, path = with_true_extremes(
        system_at(problem, solution.decisions), trajectory_of(solution)
    )
    found = violations(system, path, measure_scales(system, path))
    broken = [violation for violation in found if violation.share >= found[0].share / 100]
    message = str(Reason.INFEASIBLE.given(failures=worded(broken)))
    return dataclasses.replace(request.refused(problem, message), status="infeasible")
