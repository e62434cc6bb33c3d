"""`solve`: run a method, and say what its answer is worth."""

import contextlib
from collections.abc import Callable

import numpy as np

from ocp.direct import solver as direct
from ocp.direct.switching import locate_switches
from ocp.dynamics.deadline import limited_to
from ocp.dynamics.trajectory import SimulationError, Trajectory
from ocp.indirect import solver as sweep
from ocp.indirect import textbook
from ocp.model.problem import Problem
from ocp.model.system import System
from ocp.results.solution import LocalOptimum, Solution
from ocp.search.run import Findings, Run
from ocp.search.starts import Starts
from ocp.solving.admission import check_options, refusal, solvable_system, start_run
from ocp.solving.conclusion import conclude
from ocp.solving.feasibility import least_violation
from ocp.solving.multistart import search_widely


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
    check_options(method, starts, seed, steps)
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
