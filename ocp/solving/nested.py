"""Decisions that shape the mesh itself: a delay, a hold, a bound, the horizon, or a time in a model
with delays. They are searched for from outside, with a verified solve at each trial."""

import contextlib
import dataclasses

import casadi as ca
import numpy as np

from ocp.errors import InputError
from ocp.model.problem import (
    Problem,
    constant_value,
    decision_ranges,
    equations_of,
    section_of,
    system_of,
)
from ocp.numerics.compiled import Array, column
from ocp.numerics.deadline import OutOfTimeError
from ocp.numerics.quasirandom import quasirandom_points
from ocp.results.solution import Solution
from ocp.search.attempt import Reason
from ocp.solving.decisions import search_ranges
from ocp.solving.request import Request, Solver
from ocp.solving.rewriting import with_decisions_given
from ocp.solving.way_back import restated, with_check
from ocp.verification.check import Check

# Trials for each decision that look over its whole range, and that may then refine the best.
_SURVEYED = 9
_MOST_TRIALS = 150
# Shares of its range at which the neighbours of the answer are solved, until they bound the gain.
_PROBES = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7)


def searched_decisions(problem: Problem) -> list[str]:
    if not problem.decisions:
        return []
    equations = system_of(problem).equations
    own = equations.settings
    shaping = [
        own[key]
        for key in ("delays", "series_delays", "hold", "times", "lower", "upper", "max_change")
    ]
    shaping += [equations.history[equations.lag_sources]] if equations.lags else []

    def within(parts: list[ca.SX]) -> list[str]:
        whole = column(parts)
        symbols = equations.translator.parameters
        return [name for name in problem.decisions if ca.depends_on(whole, symbols[name])]

    timing = [equations.crossings, own["jump_times"]]
    if equations.lags or equations.free_end:
        return within(shaping + timing)
    return within(shaping) or (
        within(timing) if equations_of(problem, choosing=True).state_switches else []
    )


def search_decisions(problem: Problem, request: Request, solve: Solver) -> Solution:
    from scipy.optimize import minimize

    trials = _Trials(problem, request, solve)
    size = len(trials.names)
    with contextlib.suppress(OutOfTimeError):
        guess = trials.guess()
        for shares in [guess] if guess is not None else quasirandom_points(_SURVEYED * size, size):
            trials.cost(shares)
        if np.isfinite(trials.cost(start := trials.best)):
            steps = np.where(start > 0.5, -1, 1) * np.eye(size) / _SURVEYED
            options = {
                "initial_simplex": np.vstack([start, start + steps]),
                "xatol": 1e-4,
                "fatol": request.run.tol * abs(trials.cost(start)) / 4,
                "maxfev": _MOST_TRIALS * size,
            }
            minimize(
                trials.cost, start, method="Nelder-Mead", bounds=[(0, 1)] * size, options=options
            )
    if not trials.solved:
        return request.refused(problem, str(Reason.TIME_LIMIT.given()))
    best = trials.best
    solution = restated(problem, trials.solved[tuple(best)], trials.values(best))
    return with_check(solution, trials.check(best)) if solution.status == "optimal" else solution


class _Trials:
    """Solves, by the shares of the decisions' ranges."""

    def __init__(self, problem: Problem, request: Request, solve: Solver) -> None:
        self.problem = problem
        self.run = request.run
        self.solve = solve
        self.names = searched_decisions(problem)
        self.low, self.high = search_ranges(problem, self.names)
        # The trials' own errors must not pass for differences between them.
        self.request = dataclasses.replace(
            request,
            run=dataclasses.replace(
                request.run, tol=max(request.run.tol / 10, 1e-10), progress=None
            ),
        )
        self.solved: dict[tuple[float, ...], Solution] = {}
        self._given: Problem | None = None

    def guess(self) -> Array | None:
        entries = section_of(self.problem, "decisions")
        if not all("guess" in entries[name] for name in self.names):
            return None
        values = [
            constant_value(self.problem, entries[name]["guess"], f"decisions.{name}.guess")
            for name in self.names
        ]
        return np.clip((np.array(values) - self.low) / (self.high - self.low), 0, 1)

    def values(self, shares: Array) -> dict[str, float]:
        return dict(
            zip(self.names, (self.low + shares * (self.high - self.low)).tolist(), strict=True)
        )

    @property
    def best(self) -> Array:
        return np.array(
            min(
                self.solved,
                key=lambda key: (self.cost(np.array(key)), self.solved[key].objective is None),
            )
        )

    def cost(self, shares: Array) -> float:
        if tuple(shares) not in self.solved:
            if self.run.seconds_left <= 0:
                raise OutOfTimeError
            values = self.values(shares)
            self.run.report(", ".join(f"{name} = {value:.6g}" for name, value in values.items()))
            try:
                self._given = (
                    self._given.with_parameters(**values)
                    if self._given
                    else with_decisions_given(self.problem, values)
                )
                solution = self.solve(self._given, self.request)
            except InputError as error:
                solution = self.request.refused(self.problem, str(error))
            self.solved[tuple(shares)] = dataclasses.replace(solution, tol=self.run.tol)
        found = self.solved[tuple(shares)]
        return (
            system_of(self.problem).equations.sign * (found.objective or 0)
            if found.status == "optimal"
            else np.inf
        )

    def check(self, best: Array) -> Check:
        """What could still be gained along each decision, if J is convex near the answer."""
        detail = f"J gained by moving {', '.join(self.names)}, from verified solves on either side"
        try:
            gain = sum(self._gain(best, index) for index in range(len(best)))
        except OutOfTimeError:
            gain = np.inf
            detail = "the time limit passed in the search"
        return Check("decisions", gain / (abs(self.cost(best)) or 1), self.run.tol, detail)

    def _gain(self, best: Array, index: int) -> float:
        """A convex J can fall toward one neighbour by no more than it rises toward the other."""
        here = self.cost(best)
        bounds = decision_ranges(self.problem)[self.names[index]]
        for probe in _PROBES:
            sides = [
                np.clip(best + side * probe * np.eye(len(best))[index], 0, 1) for side in (-1, 1)
            ]
            rises = np.array([self.cost(side) - here for side in sides])
            if any(
                np.array_equal(side, best) and np.isinf(bound)
                for side, bound in zip(sides, bounds, strict=True)
            ):
                return np.inf  # the end of an open range is only where the search stopped
            blocked = [self.solved[tuple(side)].status == "infeasible" for side in sides]
            # Along an edge of the feasible set, several decisions might yet gain together.
            gain = np.abs(np.where(np.logical_and(blocked, len(best) == 1), 0, rises)).max()
            if gain <= self.run.tol * abs(here) or rises.min() < -self.run.tol * abs(here):
                break
        return float(max(-rises.min(), 0) if best[index] in (0, 1) else gain)
