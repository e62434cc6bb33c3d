"""`solve`: what is tried, and in what order."""

import functools
from collections.abc import Callable

import numpy as np

from ocp.direct.switching import locate_switches
from ocp.dynamics.deadline import limited_to
from ocp.indirect.textbook import STEPS, solve_textbook
from ocp.model.problem import Problem
from ocp.results.solution import LocalOptimum, Solution
from ocp.search.attempt import Attempt
from ocp.search.run import Run
from ocp.search.starts import Starts
from ocp.solving.admission import check_options, refusal, solvable_system, start_run
from ocp.solving.chattering import examine_chattering, may_chatter
from ocp.solving.conclusion import conclude
from ocp.solving.feasibility import examine_feasibility, may_be_infeasible
from ocp.solving.idle_limits import Found, idle_limits_aside
from ocp.solving.last_resort import best_feasible
from ocp.solving.methods import DIRECT, SWEEP, Method
from ocp.solving.multistart import from_random_starts, local_optima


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
    run = start_run(tol, time_limit, verbose, progress)
    if reason := refusal(system, method):
        return Solution(problem, method, "failed", reason, tol, run.seconds)
    candidates = Starts(system)
    with limited_to(run.seconds_left):
        if method == "textbook":
            attempt, optima = (
                solve_textbook(system, run, steps or STEPS),
                tuple[LocalOptimum, ...](),
            )
        else:
            chosen = DIRECT if method == "direct" else SWEEP
            search = functools.partial(_search, run, chosen, starts - 1, seed)
            attempt, optima = idle_limits_aside(run, candidates, search)
            if may_chatter(attempt):
                attempt = attempt.then(examine_chattering(problem, run, chosen, attempt))
            if may_be_infeasible(system, attempt):
                attempt = attempt.then(examine_feasibility(problem, run, candidates, chosen))
    attempt = best_feasible(system, run, candidates, attempt)
    return conclude(problem, method, run, attempt, optima, candidates.failure)


def _search(run: Run, method: Method, more_starts: int, seed: int, starts: Starts) -> Found:
    """The method from its own starts, then from random ones; then sharper switches."""
    system = starts.system
    attempt = method.solve(system, run, starts)
    descend = functools.partial(method.solve_from, system, run, starts)
    others = from_random_starts(run, starts, descend, more_starts, seed)
    optima = local_optima(system, [attempt, *others], run.tol) if more_starts else ()
    attempt = functools.reduce(Attempt.then, others, attempt)
    if method is DIRECT:
        attempt = locate_switches(system, run, starts.sizes, attempt)
    return attempt, optima
