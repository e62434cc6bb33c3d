"""`solve`: from a problem to a verified result, or to one that says what went wrong."""

import dataclasses
from collections.abc import Callable

import numpy as np

from ocp.errors import our_fault
from ocp.model.problem import Problem, can_be_written_out, compact
from ocp.results.solution import RouteStep, Solution
from ocp.solving.admission import check_options, refusal, solvable_system, start_run
from ocp.solving.decisions import is_better
from ocp.solving.request import Request
from ocp.solving.strategy import run_problem_stages
from ocp.threads import one_at_a_time

# With more states that are all linked, collocation takes hours and gigabytes.
_MOST_STATES_WRITTEN_OUT = 200


@one_at_a_time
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
    solvable_system(compact(problem))
    check_options(method, starts, seed, steps)
    request = Request(start_run(tol, time_limit, verbose, progress), method, starts, seed, steps)
    return solve_request(problem, request)


@np.errstate(all="ignore")  # overflow is a finding, which the result reports
def solve_request(problem: Problem, request: Request) -> Solution:
    if reason := refusal(compact(problem), request.method):
        route = (RouteStep("admission", "refused", request.run.seconds),)
        return dataclasses.replace(request.refused(problem, reason), route=route)
    solution = _in_either_form(problem, request)
    run = request.run
    if run.faults:
        notes = tuple(dict.fromkeys(map(our_fault, run.faults)))
        message = solution.message if solution.status == "optimal" else notes[0]
        solution = dataclasses.replace(solution, message=message, notes=solution.notes + notes)
    return dataclasses.replace(solution, seconds=run.seconds, route=tuple(run.route))


def _in_either_form(problem: Problem, request: Request) -> Solution:
    """The compact form is far faster. The written-out one has every stage, and is the last
    resort."""
    run = request.run
    solution = run_problem_stages(compact(problem), request)
    settled = solution.status in ("optimal", "infeasible") or run.seconds_left <= 0
    small = len(problem.states) <= _MOST_STATES_WRITTEN_OUT
    if not settled and small and compact(problem) is not problem and can_be_written_out(problem):
        run.report("solving the model written out term by term")
        run.route.append(RouteStep("written out", f"the compact form ended {solution.status}", 0.0))
        again = run_problem_stages(problem, request)
        solution = again if is_better(again, solution) else solution
    return dataclasses.replace(solution, problem=problem)
