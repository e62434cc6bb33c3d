"""What is tried on a system of equations, in what order, and under which conditions.

The second table of stages in docs/stages.md is this list, and a test holds it to that.
"""

import dataclasses

from ocp.direct.switching_times import locate_switches, may_switch
from ocp.direct.trust_region import solve_in_trust_regions
from ocp.indirect import textbook
from ocp.model.problem import Problem
from ocp.model.system import System
from ocp.results.solution import HAND_OVER, Solution
from ocp.search.attempt import Attempt, Reason
from ocp.solving import (
    chattering,
    hand_over,
    inactive_limits,
    least_violation,
    starting,
    time_windows,
)
from ocp.solving.best_feasible import keep_best_feasible, unexplained
from ocp.solving.conclusion import conclude
from ocp.solving.descents import Descents
from ocp.solving.local_optima import local_optima
from ocp.solving.request import Request
from ocp.solving.restarting import restart
from ocp.solving.stage import Stage, run_stages
from ocp.wide.admission import is_wide

# Iterations of the optimiser, in all.
_LABORIOUS = 100
_ROUNDS_FOR_A_DEARER_VALLEY = 2


def solve_system(problem: Problem, system: System, request: Request) -> Solution:
    """Run the stages on a system in the form that the methods know, and word the outcome."""
    search = Descents(problem, system, request, SYSTEM_STAGES)
    run_stages(SYSTEM_STAGES, search)
    optima = local_optima(system, search.optima, request.run.tol) if len(search.optima) > 1 else ()
    listed = optima if request.count > 1 or len(optima) > 1 else ()
    failure = search.starts.failure
    return conclude(problem, system, request.method, request.run, search.attempt, listed, failure)


def _run_textbook(search: Descents) -> str:
    steps = search.request.steps or textbook.STEPS
    return search.add(textbook.solve_textbook(search.system, search.run, steps))


def _descend(search: Descents) -> str:
    start = search.current = search.waiting.popleft()
    # A dearer valley is solved only to be listed, which is not worth much time.
    if search.request.count == 1 and starting.outdone(search, start):
        if sum(entry.iterations for entry in search.run.history) > _LABORIOUS:
            search.latest = Attempt()
            return "skipped: a dearer valley, of a problem that is slow to solve"
        start = dataclasses.replace(start, most_rounds=_ROUNDS_FOR_A_DEARER_VALLEY)
    return search.add(search.descend(start))


def _shoot_wide(search: Descents) -> str:
    """Where collocation can take the model too, a start that this fails on stays in the queue."""
    start = search.waiting.popleft()
    attempt = search.shoot_wide(start)
    if search.collocating and not attempt.verified:
        search.waiting.appendleft(start)
    search.with_placed_switches += filter(None, [attempt.best])
    return search.add(attempt)


def _needs_trust_region(search: Descents) -> bool:
    latest = search.latest
    start = search.current
    if not search.collocating or start is None or start.density > 1:
        return False
    outdone = starting.outdone(search, start)
    return not (outdone or latest.verified or latest.refuted or latest.reason is Reason.UNBOUNDED)


def _run_trust_region(search: Descents) -> str:
    assert search.current is not None
    centre = search.current.trajectory
    search.current = None
    known = len(search.starts.met)
    attempt = solve_in_trust_regions(search.system, search.run, search.starts, centre)
    search.stepped_to = search.starts.met[-1] if len(search.starts.met) > known else None
    # Pinning clears the mesh around each switch, which a stiff model needs there.
    if search.stiff and attempt.best and attempt.verified:
        search.with_placed_switches.append(attempt.best)
    return search.add(attempt)


def _locate_switches(search: Descents) -> str:
    before = search.attempt.best
    search.attempt = locate_switches(search.system, search.run, search.starts.sizes, search.attempt)
    after = search.attempt.best
    if after is None or after is before:
        return "kept as it was"
    search.optima = [after, *(verdict for verdict in search.optima if verdict is not before)]
    return search.attempt.summary


def _may_locate_switches(search: Descents) -> bool:
    placed = search.attempt.best in search.with_placed_switches
    return search.collocating and not placed and _exhausted(search) and may_switch(search.attempt)


def _searching(search: Descents) -> bool:
    return search.request.method != "textbook"


def _exhausted(search: Descents) -> bool:
    """Whether every start has had its turn."""
    return _searching(search) and not search.unfinished


def _diagnosing(search: Descents) -> bool:
    return _exhausted(search) and not search.request.auxiliary


SYSTEM_STAGES: tuple[Stage[Descents], ...] = (
    Stage(
        "textbook sweep",
        "The method is `textbook`.",
        lambda search: not _searching(search),
        _run_textbook,
    ),
    Stage(
        "inactive limits",
        "There are path constraints, and no final ones.",
        lambda search: _searching(search) and inactive_limits.may_have_some(search.system),
        inactive_limits.leave_out,
    ),
    Stage(
        "time windows",
        "The method is `direct`, and the cost is discounted by more than eight decades.",
        lambda search: (
            search.direct
            and not search.request.auxiliary
            and time_windows.discount_windows(search.starts)
        ),
        time_windows.solve_in_windows,
    ),
    Stage(
        "first start",
        "There is no verified answer yet.",
        lambda search: _searching(search) and not search.attempt.verified,
        starting.queue_first_start,
    ),
    Stage(
        "shooting",
        "The method is `direct`, and a rough start is waiting.",
        lambda search: search.rough,
        starting.shoot,
        repeats=True,
    ),
    Stage(
        "wide shooting",
        "The method is `direct`, the model is wide, and a start is waiting.",
        lambda search: search.direct and search.waiting and is_wide(search.system),
        _shoot_wide,
        repeats=True,
    ),
    Stage(
        "collocation",
        "The method is `direct`, and a start is waiting.",
        lambda search: search.collocating and search.waiting,
        _descend,
        repeats=True,
    ),
    Stage(
        "sweep",
        "The method is `sweep`, and a start is waiting.",
        lambda search: not search.direct and search.waiting,
        _descend,
        repeats=True,
    ),
    Stage(
        "trust region",
        "Collocation from this start was neither verified nor refuted.",
        _needs_trust_region,
        _run_trust_region,
        repeats=True,
    ),
    Stage(
        "restart",
        "A check has found a better policy than the last answer.",
        lambda search: _searching(search) and search.latest.refuted and not search.latest.verified,
        restart,
        repeats=True,
    ),
    Stage(
        "further start",
        "No answer is close, or a constant policy beats the verified one.",
        lambda search: _searching(search) and starting.needs_further_start(search),
        starting.queue_further_start,
        repeats=True,
    ),
    Stage(
        "random start",
        "`--starts` asks for more.",
        lambda search: _exhausted(search) and search.random_starts_tried < search.request.count - 1,
        starting.queue_random_start,
        repeats=True,
    ),
    Stage(
        "switching times",
        "The method is `direct`, and a control of the answer may jump.",
        _may_locate_switches,
        _locate_switches,
    ),
    Stage(
        "all limits",
        "Limits were left out.",
        lambda search: _exhausted(search) and search.kept_limits is not None,
        inactive_limits.put_back,
        final=True,
    ),
    Stage(
        "relaxation",
        "Restarts keep finding a better control with more jumps.",
        lambda search: _diagnosing(search) and chattering.may_chatter(search),
        chattering.examine_chattering,
    ),
    Stage(
        "least violation",
        "No answer comes near to meeting the constraints.",
        lambda search: _diagnosing(search) and least_violation.may_be_infeasible(search),
        least_violation.examine_feasibility,
    ),
    Stage(
        HAND_OVER,
        "The method is `sweep`, and it could not finish.",
        hand_over.is_needed,
        hand_over.finish_by_collocation,
    ),
    Stage(
        "best policy met",
        "Nothing was verified, and no cause was found.",
        lambda search: not (search.unfinished or search.request.auxiliary) and unexplained(search),
        keep_best_feasible,
        final=True,
    ),
)
