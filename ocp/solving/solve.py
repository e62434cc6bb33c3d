"""`solve`: what is tried, and in what order."""

import dataclasses
from collections.abc import Callable

import numpy as np

from ocp.model.problem import Problem, levels_of, system_of
from ocp.results.solution import Solution
from ocp.solving.admission import check_options, refusal, solvable_system, start_run
from ocp.solving.decisions import choose_decisions
from ocp.solving.levels import choose_levels
from ocp.solving.nested import search_decisions, searched_decisions
from ocp.solving.request import Request
from ocp.solving.rewriting import rate_limited, rewritten
from ocp.solving.strategy import solve_system
from ocp.solving.way_back import restated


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
    solvable_system(problem)
    check_options(method, starts, seed, steps)
    request = Request(start_run(tol, time_limit, verbose, progress), method, starts, seed, steps)
    if reason := refusal(problem, method):
        return request.refused(problem, reason)
    solution = _solve(problem, request)
    return dataclasses.replace(
        solution, seconds=request.run.seconds, route=tuple(request.run.route)
    )


def _solve(problem: Problem, request: Request) -> Solution:
    """Each step takes one feature out of the problem, and comes back here with the rest."""
    if levels_of(problem):
        return choose_levels(problem, request, _solve)
    if inner := rewritten(problem):
        return restated(problem, _solve(inner, request))
    if searched_decisions(problem):
        return search_decisions(problem, request, _solve)
    if problem.decisions or system_of(problem).equations.extremes:
        return choose_decisions(problem, request)
    return solve_system(problem, system_of(problem), request)


def is_core(problem: Problem) -> bool:
    """Whether the methods take the problem as it stands."""
    system = system_of(problem)
    return not (
        problem.decisions or levels_of(problem) or system.equations.extremes or rate_limited(system)
    )
