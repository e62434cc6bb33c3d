"""`solve`: run a method, and say what its answer is worth."""

import contextlib
import math
import numbers
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from ocp import limits
from ocp.direct import solver as direct
from ocp.direct.switching import locate_switches
from ocp.errors import InputError, suggest
from ocp.indirect import solver as sweep
from ocp.indirect import textbook
from ocp.model.problem import Problem, system_of
from ocp.model.system import System
from ocp.numerics.deadline import limited_to
from ocp.numerics.timeline import model_edges
from ocp.search.arcs import describe_arcs, find_arcs, sharpen
from ocp.search.prices import report_constraints
from ocp.search.run import Findings, Run
from ocp.search.starts import Starts
from ocp.simulation import SimulationError, Trajectory
from ocp.solution import LocalOptimum, Solution, Status
from ocp.solving.feasibility import least_violation
from ocp.solving.multistart import search_widely

METHODS = ("direct", "sweep", "textbook")


@np.errstate(all="ignore")  # overflow is a finding, which the result reports
def solve(
    problem: Problem,
    *,
    method: str = "direct",
    tol: float = 1e-6,
    starts: int = 1,
    seed: int = 0,
    steps: int | None = None,
    time_limit: float | None = None,
    verbose: bool = False,
    progress: Callable[[str], None] | None = None,
) -> Solution:
    """Solve the problem and verify the answer. Only bad input raises; see `Solution.status`.

    method: "direct" (collocation), "sweep", or "textbook" (the papers' sweep, on `steps` steps).
    tol: the relative error allowed in J.
    starts, seed: also start from `starts - 1` random policies, and list the local optima.
    time_limit: seconds after which the best answer so far is returned.
    verbose: let IPOPT print. progress: called with a line of text as the work goes on.
    """
    system = solvable_system(problem)
    _check_options(method, starts, seed, steps)
    run, findings = start_run(tol, time_limit, verbose, progress), Findings()
    if reason := refusal(system, method):
        return Solution(problem, method, "failed", reason, tol, run.seconds)
    optima: tuple[LocalOptimum, ...] = ()
    candidates = Starts(system)

    def attempt(own: Findings, start: Trajectory) -> None:
        solver = direct.solve_from if method == "direct" else sweep.sweep_from
        solver(system, run, own, candidates.sizes, start)

    with limited_to(run.seconds_left):
        if method == "textbook":
            textbook.solve_textbook(system, run, findings, steps or textbook.STEPS)
        else:
            (direct.solve_direct if method == "direct" else sweep.solve_sweep)(
                system, run, findings, candidates
            )
        if starts > 1:
            optima = search_widely(system, run, findings, candidates, attempt, starts - 1, seed)
        if method == "direct":
            locate_switches(system, run, findings, candidates.sizes)
        if _may_be_infeasible(system, findings):
            _examine_feasibility(
                problem, run, findings, candidates, attempt if method == "direct" else None
            )
    if not findings.best and candidates.failure:
        findings.obstacle = "; ".join(
            filter(None, [f"under a constant policy, {candidates.failure}", findings.obstacle])
        )
    return conclude(problem, method, run, findings, optima)


def solvable_system(problem: Problem) -> System:
    system = system_of(problem)
    if not system.m:
        raise InputError(
            "controls: there is none to optimise. Add one, as u = { min = 0, max = 1 }."
        )
    if not system.equations.has_objective:
        raise InputError('objective: is missing. Add one, as running = "I + u^2".')
    return system


def start_run(
    tol: float,
    time_limit: float | None,
    verbose: bool = False,
    progress: Callable[[str], None] | None = None,
) -> Run:
    if not (isinstance(tol, numbers.Real) and 1e-10 <= tol <= 1e-2):
        raise InputError(f"tol: got {tol!r}. Give a number from 1e-10 to 1e-2.")
    if time_limit is not None and not (isinstance(time_limit, numbers.Real) and time_limit > 0):
        raise InputError(f"time limit: got {time_limit!r}. Give a positive number of seconds.")
    return Run(tol, time_limit, verbose, progress)


def check_count(name: str, value: Any, least: int, most: float = math.inf) -> None:
    if not (isinstance(value, numbers.Integral) and least <= int(value) <= most):
        limit = f"from {least} to {most}" if most < math.inf else f"of at least {least}"
        raise InputError(f"{name}: got {value!r}. Give a whole number {limit}.")


def _check_options(method: str, starts: int, seed: int, steps: int | None) -> None:
    if method not in METHODS:
        raise InputError(f"unknown method '{method}'. {suggest(str(method), METHODS)}")
    check_count("starts", starts, 1, limits.STARTS)
    check_count("seed", seed, 0)
    if steps is not None:
        check_count("steps", steps, 2, limits.SWEEP_STEPS)
        if method != "textbook":
            raise InputError("steps: only the textbook method has a fixed grid. Leave it out.")
    if method == "textbook" and starts > 1:
        raise InputError(
            "starts: the textbook method always starts from the baseline. Leave it out."
        )


def refusal(system: System, method: str) -> str:
    """Why the method will not attempt this problem; empty if it will."""
    equations = system.equations
    if equations.state_switches:
        return (
            f"{equations.state_switches[0]}: step() of a state or control is not supported, as "
            "the costates would jump. Smooth it: (1 + tanh(x/width))/2"
        )
    if equations.free_end:
        parts = [equations.rates, equations.running, equations.integrands, equations.excess("path")]
        earliest, latest = system.end_range
        features = {
            "a delay": len(system.delays) > 0,
            "hold": bool(system.held),
            "a step() that it may or may not reach": ca.depends_on(
                ca.vertcat(*parts), equations.inside
            )
            and model_edges(system, latest)[-2] > earliest,
        }
        if present := [feature for feature, used in features.items() if used]:
            return (
                f"a free final time together with {present[0]} is not supported. "
                "Make the final time a parameter, and scan it"
            )
    return {"sweep": sweep.refusal, "textbook": textbook.refusal}.get(method, lambda _: "")(system)


def _may_be_infeasible(system: System, findings: Findings) -> bool:
    if findings.verified or not any(system.equations.constraints.values()):
        return False
    return findings.best is None or findings.best.shortfall("constraints") > 100


def _examine_feasibility(
    problem: Problem,
    run: Run,
    findings: Findings,
    candidates: Starts,
    attempt: Callable[[Findings, Trajectory], None] | None,
) -> None:
    with contextlib.suppress(SimulationError):
        closest = least_violation(problem, run, candidates)
        if closest and closest.proven:
            findings.best, findings.infeasible, findings.obstacle = None, True, closest.describe()
        elif closest and attempt:
            attempt(findings, closest.trajectory)


def conclude(
    problem: Problem,
    method: str,
    run: Run,
    findings: Findings,
    optima: tuple[LocalOptimum, ...] = (),
) -> Solution:
    """Word the findings as a result. This is the only place that says "optimal"."""
    system, verdict, history = system_of(problem), findings.best, tuple(findings.history)
    obstacle = findings.obstacle or "no start could be found"
    if run.seconds_left <= 0 and not findings.infeasible:
        obstacle = f"the time limit of {run.time_limit:g} s passed"
    if system.equations.kinked and not findings.infeasible:
        obstacle += (
            ". The optimum may lie on a kink of abs, min or max, where IPOPT and the minimum "
            "principle need derivatives; smooth it, or write it as a constraint"
        )
    status: Status = "infeasible" if findings.infeasible else "failed"
    if verdict is None:
        return Solution(
            problem,
            method,
            status,
            obstacle,
            run.tol,
            run.seconds,
            findings.scheme,
            history=history,
        )
    if verdict.passed:
        verdict = sharpen(system, verdict, run.tol)
        status, message = "optimal", f"verified local optimum ({findings.scheme})"
    else:
        failed = [check for check in verdict.checks.values() if not check.passed]
        listed = "; ".join(f"{c.detail}: {c.value:.1e}, allowed {c.limit:.1e}" for c in failed)
        status, message = "inaccurate", f"{obstacle}. Not verified: {listed}"
    arcs = find_arcs(system, verdict)
    policy, constraints = (
        describe_arcs(system, verdict.extremal.policy, arcs),
        report_constraints(system, verdict),
    )
    return Solution(
        problem,
        method,
        status,
        message,
        run.tol,
        run.seconds,
        findings.scheme,
        objective=verdict.trajectory.objective,
        error_estimate=verdict.error_estimate,
        policy=policy,
        arcs=tuple(arc for own in arcs for arc in own),
        constraints=constraints,
        checks=tuple(verdict.checks.values()),
        history=history,
        local_optima=optima,
        _trajectory=verdict.trajectory,
        _extremal=verdict.extremal,
    )
