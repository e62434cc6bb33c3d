"""Solving a system as the methods know it: what is tried, and in what order."""

import functools

from ocp.direct.switching import locate_switches
from ocp.dynamics.deadline import limited_to
from ocp.indirect.textbook import STEPS, solve_textbook
from ocp.model.problem import Problem
from ocp.model.system import System
from ocp.results.solution import LocalOptimum, Solution
from ocp.search.attempt import Attempt
from ocp.search.run import Run
from ocp.search.starts import Starts
from ocp.solving.chattering import examine_chattering, may_chatter
from ocp.solving.conclusion import conclude
from ocp.solving.feasibility import examine_feasibility, may_be_infeasible
from ocp.solving.idle_limits import Found, idle_limits_aside
from ocp.solving.last_resort import best_feasible
from ocp.solving.methods import DIRECT, SWEEP, Method
from ocp.solving.multistart import from_random_starts, local_optima
from ocp.solving.request import Request


def solve_core(problem: Problem, system: System, request: Request) -> Solution:
    run = request.run
    candidates = Starts(system)
    with limited_to(run.seconds_left):
        if request.method == "textbook":
            attempt = solve_textbook(system, run, request.steps or STEPS)
            optima = tuple[LocalOptimum, ...]()
        else:
            chosen = DIRECT if request.method == "direct" else SWEEP
            search = functools.partial(_search, run, chosen, request.count - 1, request.seed)
            attempt, optima = idle_limits_aside(run, candidates, search)
            if may_chatter(system, attempt):
                attempt = attempt.then(examine_chattering(problem, run, chosen, attempt))
            if may_be_infeasible(system, attempt):
                attempt = attempt.then(examine_feasibility(problem, run, candidates, chosen))
    attempt = best_feasible(system, run, candidates, attempt)
    return conclude(problem, system, request.method, run, attempt, optima, candidates.failure)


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
