"""Choosing decisions, and extremes, together with the controls."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np

from ocp.dynamics.peaks import run_policy
from ocp.dynamics.scales import measure_scales
from ocp.dynamics.trajectory import SimulationError
from ocp.errors import InputError
from ocp.model.problem import (
    Problem,
    decision_ranges,
    equations_of,
    system_at,
    system_of,
)
from ocp.numerics.compiled import Array
from ocp.numerics.piecewise import Piecewise
from ocp.numerics.quasirandom import quasirandom_points
from ocp.results.simulation import trajectory_of
from ocp.results.solution import Arc, Solution, extremal_of
from ocp.search.starts import START_TOLERANCE
from ocp.solving.choosing import choosing_system, crowded, real_times
from ocp.solving.request import Request
from ocp.solving.system_stages import solve_system
from ocp.solving.way_back import restated, with_check
from ocp.verification.check import Check
from ocp.verification.feasibility import violations

# A chosen time passes one break, or a run of them, in each round.
_MOST_ROUNDS = 12
# Time that is squeezed to this share of its length has run out.
_SQUEEZED = 1e-4
# Shares of its range by which a decision is moved off a break.
_NUDGES = (0, 2e-3, -2e-3, 7e-3, -7e-3, 2e-2, -2e-2)


class Beginning(NamedTuple):
    """Where a solve is to begin: the values of the decisions, and the controls if they are
    known."""

    decisions: dict[str, float]
    policy: Piecewise | None = None


def choose_decisions(problem: Problem, request: Request, begin: Beginning) -> Solution:
    """Solve with the decisions and extremes as constant controls, if there are any."""
    if not (problem.decisions or system_of(problem).equations.extremes):
        return solve_system(
            problem, system_of(problem), dataclasses.replace(request, start=begin.policy)
        )
    if not (timed := timed_decisions(problem)):
        return _solve_about(problem, request, begin).solution
    best = None
    for _ in range(_MOST_ROUNDS):
        begin = begin._replace(decisions=_apart(problem, begin.decisions, timed))
        solution, blocked = _solve_about(problem, request, begin)
        if best and not is_better(solution, best):
            return best
        if solution.objective is None or not blocked:
            return solution
        best = solution
        beyond = _beyond(problem, solution, begin.decisions, timed)
        begin = Beginning(beyond, trajectory_of(solution).policy)
    assert best is not None
    detail = f"a chosen time still presses on a break after {_MOST_ROUNDS} rounds"
    return with_check(best, Check("timing", 1.0, 0.0, detail))


def timed_decisions(problem: Problem) -> list[str]:
    """Those that set the time of a step or of an event."""
    equations = equations_of(problem, choosing=True)
    times = equations.warp.times if equations.warp else ca.SX(0, 1)
    symbols = equations.translator.variables
    return [name for name in problem.decisions if ca.depends_on(times, symbols[name])]


def is_better(solution: Solution, than: Solution) -> bool:
    if solution.objective is None or than.objective is None or solution.status != than.status:
        return solution.objective is not None and (
            than.objective is None or solution.status == "optimal"
        )
    gain = system_of(than.problem).equations.sign * (than.objective - solution.objective)
    return gain > than.tol * abs(than.objective) / 4


class _Round(NamedTuple):
    """If `blocked`, a chosen time has met a break, and might gain by passing it."""

    solution: Solution
    blocked: bool


def _solve_about(problem: Problem, request: Request, begin: Beginning) -> _Round:
    system = choosing_system(problem, begin.decisions)
    start = begin.policy
    if start:
        constants = Piecewise.steps(start.edges[[0, -1]], system.baseline[None, system.decisions])
        start = Piecewise.stacked([start, constants])
    core = solve_system(problem, system, dataclasses.replace(request, start=start))
    if core._trajectory is None:
        return _Round(core, False)
    decided = np.clip(core._trajectory.policy.final, system.lower, system.upper)[system.decisions]
    chosen = dict(zip(problem.decisions, decided.tolist(), strict=False))
    moved = functools.partial(real_times, system, decided)
    solution = restated(problem, _in_real_time(core, moved), chosen, solved=system)
    edges = core._trajectory.policy.edges
    squeezed = (np.diff(moved(edges)) < _SQUEEZED * np.diff(edges)).any()
    # A time that lay outside the horizon was not free to move, and may have come in.
    entered = not math.isclose(solution.objective or 0, core.objective or 0, rel_tol=core.tol)
    return _Round(solution, bool(system.equations.warp and (squeezed or entered)))


def _moved_density(density: Piecewise, edges: Array) -> Piecewise:
    """Each piece keeps its mass, and so a sliver of time however it was squeezed."""
    widths = np.maximum(np.diff(edges), _SQUEEZED**2 * (edges[-1] - edges[0]))
    widths *= (edges[-1] - edges[0]) / widths.sum()
    factors = np.diff(density.edges) / widths
    edges = edges[0] + np.append(0, np.cumsum(widths))
    return Piecewise(edges, density.coefficients * factors[:, None, None])


def _in_real_time(core: Solution, moved: Callable[[Array], Array]) -> Solution:
    def function(curve: Piecewise) -> Piecewise:
        return curve.moved(moved(curve.edges))

    def span(start: float, end: float) -> tuple[float, float]:
        first, last = moved(np.array([start, end])).tolist()
        return first, last

    path = trajectory_of(core)
    extremal = extremal_of(core)
    arcs = [Arc(arc.control, arc.kind, *span(arc.start, arc.end)) for arc in core.arcs]
    density = _moved_density(extremal.multipliers.path, moved(extremal.grid))
    multipliers = dataclasses.replace(extremal.multipliers, path=density)
    return dataclasses.replace(
        core,
        arcs=tuple(
            arc
            for arc in arcs
            if arc.end - arc.start > _SQUEEZED**2 * (path.end - path.policy.edges[0])
        ),
        constraints=tuple(
            dataclasses.replace(c, active=tuple(span(*stretch) for stretch in c.active))
            for c in core.constraints
        ),
        _trajectory=dataclasses.replace(
            path, policy=function(path.policy), states=function(path.states)
        ),
        _extremal=dataclasses.replace(
            extremal, costates=function(extremal.costates), multipliers=multipliers
        ),
    )


def search_ranges(problem: Problem, names: Sequence[str]) -> tuple[Array, Array]:
    """The decisions' bounds; an open side reaches as far as the horizon."""
    system = system_of(problem)
    ranges = decision_ranges(problem)
    low, high = np.transpose([ranges[name] for name in names])
    horizon = system.end - system.start
    low = np.where(np.isfinite(low), low, np.minimum(system.start, high - horizon))
    return low, np.where(np.isfinite(high), high, np.maximum(system.end, low + horizon))


def _merit(
    problem: Problem, decisions: Mapping[str, float], policy: Piecewise
) -> tuple[float, float]:
    """How far the constraints are broken, roughly, and the cost."""
    try:
        system, path = run_policy(system_at(problem, decisions), policy, START_TOLERANCE)
    except (SimulationError, InputError):
        return np.inf, np.inf
    if not any(system.equations.constraints.values()):
        return 0.0, system.equations.sign * path.objective
    shares = [max(v.share, 0) for v in violations(system, path, measure_scales(system, path))]
    return round(sum(shares), 2), system.equations.sign * path.objective


def _apart(problem: Problem, nominal: dict[str, float], timed: list[str]) -> dict[str, float]:
    low, high = search_ranges(problem, timed)
    values = np.array([nominal[name] for name in timed])
    apart = 1 + quasirandom_points(len(timed), 1).ravel()
    for share in _NUDGES:
        moved = np.clip(values + share * apart * (high - low), low, high)
        trial = nominal | dict(zip(timed, moved.tolist(), strict=True))
        with contextlib.suppress(InputError):
            if not crowded(problem, trial):
                return trial
    return nominal


def _beyond(
    problem: Problem, solution: Solution, nominal: dict[str, float], timed: list[str]
) -> dict[str, float]:
    """Go on the way that the times have come, past the break, and further while that gains."""
    low, high = search_ranges(problem, timed)
    policy = trajectory_of(solution).policy
    reached, before = (
        np.array([chosen[name] for name in timed]) for chosen in (solution.decisions, nominal)
    )
    step = (reached - before) / (np.abs((reached - before) / (high - low)).max() + 1e-300)
    best = solution.decisions
    least = (np.inf, np.inf)
    for share in 1e-3 * 2.0 ** np.arange(10):
        trial = solution.decisions | dict(
            zip(timed, np.clip(reached + share * step, low, high).tolist(), strict=True)
        )
        if (merit := _merit(problem, trial, policy)) >= least:
            break
        best = trial
        least = merit
    return best
