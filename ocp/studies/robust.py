"""`robust`: one policy for all scenarios, then tested on draws that it has not seen."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ocp import limits
from ocp.dynamics.peaks import run_policy
from ocp.dynamics.trajectory import SimulationError
from ocp.errors import InputError, suggest
from ocp.files import paths_among
from ocp.model.problem import Problem, system_at
from ocp.numerics.compiled import Array
from ocp.numerics.deadline import OutOfTimeError, limited_to
from ocp.numerics.piecewise import Piecewise
from ocp.results.frames import frame_of
from ocp.results.result import Result, plain
from ocp.results.simulation import trajectory_of
from ocp.results.solution import Solution
from ocp.search.run import Run
from ocp.solving.admission import check_count, solvable_system, start_run
from ocp.solving.solve import solve
from ocp.solving.trials import Performance, Trials, run_trials
from ocp.studies.ensemble import ensemble, in_scenarios
from ocp.studies.uncertainty import Sample, Uncertainty
from ocp.threads import one_at_a_time
from ocp.verification.check import Check

if TYPE_CHECKING:
    from pandas import DataFrame

_RISKS = ("mean", "worst")
# Each round adds the draws that break each constraint most: this many, and so often.
_OFFENDERS = 2
_MOST_ROUNDS = 6


@dataclass(frozen=True)
class Scenario:
    """One of weight 0 is there for the constraints, or for the worst J."""

    parameters: dict[str, float]
    weight: float
    objective: float | None


@dataclass(frozen=True, eq=False, repr=False)
class Robust(Result):
    """`status` and `objective` are those of the `scenarios` used. `checked` is how the policy
    does on
    fresh draws, and `nominal` how the ordinary optimum, that of [parameters], does on the same."""

    problem: Problem
    risk: str
    status: str
    message: str
    seconds: float
    objective: float | None = None
    policy: str = ""
    decisions: dict[str, float] = field(default_factory=dict)
    checked: Performance | None = None
    nominal: Performance | None = None
    scenarios: tuple[Scenario, ...] = field(default=(), repr=False)
    checks: tuple[Check, ...] = field(default=(), repr=False)
    notes: tuple[str, ...] = ()
    _policies: tuple[Piecewise, ...] = ()
    _trials: tuple[Trials, ...] = ()
    _inputs: tuple[Path, ...] = ()

    def to_frame(self, times: Sequence[float] | Array | None = None) -> DataFrame:
        """Columns t, the states at the values of [parameters], and the controls."""
        if not self._policies:
            raise InputError(f"this result holds no policy: {self.message}")
        try:
            system, path = run_policy(system_at(self.problem, self.decisions), self._policies[0])
        except SimulationError as error:
            raise InputError(
                f"parameters: at these values, {error}. Set them to one of the scenarios."
            ) from None
        return frame_of(self.problem, system, path, None, times)

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        return plain(self)


@one_at_a_time
@np.errstate(all="ignore")
def robust(
    problem: Problem,
    *,
    risk: str = "mean",
    draws: Any = None,
    scenarios: int | None = None,
    seed: int = 0,
    tol: float = 1e-6,
    time_limit: float | None = None,
    progress: Callable[[str], None] | None = None,
) -> Robust:
    """Minimise the mean or the worst J over scenarios, with the constraints held in each.

    draws: a file or a DataFrame with a column for each parameter, as `fit` gives; [uncertainty]
    adds
    the others. scenarios: how many to start with. time_limit: seconds for the whole study.
    """
    solvable_system(problem)
    if risk not in _RISKS:
        raise InputError(f"risk: got {risk!r}. {suggest(str(risk), _RISKS)}")
    check_count("seed", seed, 0)
    if scenarios is not None:
        check_count("scenarios", scenarios, 1, limits.SCENARIOS)
    study = _Study(
        problem,
        Uncertainty(problem, draws, scenarios, seed),
        risk,
        start_run(tol, time_limit, progress=progress),
    )
    with contextlib.suppress(OutOfTimeError), limited_to(study.run.seconds_left):
        study.search()
        study.test()
    return dataclasses.replace(study.result(), _inputs=paths_among(draws))


class _Study:
    def __init__(self, problem: Problem, uncertainty: Uncertainty, risk: str, run: Run) -> None:
        self.problem = problem
        self.uncertainty = uncertainty
        self.risk = risk
        self.run = run
        self.names = uncertainty.names
        self.sample = uncertainty.scenarios
        self.notes = list[str]()
        self.ordinary = self._solve(problem, "the ordinary optimum")
        self.solution: Solution | None = None
        self.used: Trials | None = None
        self.tested: list[Trials] = []

    def _solve(self, problem: Problem, what: str) -> Solution:
        run = self.run
        return solve(
            problem,
            tol=run.tol,
            time_limit=run.time_limit and max(run.seconds_left, 1e-3),
            progress=lambda text: run.report(f"{what}: {text}"),
        )

    def _trials(self, solution: Solution, sample: Sample) -> Trials:
        decisions = {name: solution.decisions[name] for name in self.problem.decisions}
        return run_trials(
            self.problem, self.names, sample, trajectory_of(solution).policy, decisions
        )

    def search(self) -> None:
        size = abs(self.ordinary.objective or 1.0) if self.risk == "worst" else None
        sample = self.sample
        pool = self.uncertainty.pool
        if size:
            # Few scenarios can be the worst, or press on a constraint, so each is added when it
            # does.
            pool = (
                Sample(*map(np.concatenate, zip(sample, pool, strict=True)))
                if not self.uncertainty.complete
                else pool
            )
            rows = (
                self._offenders(self._trials(self.ordinary, pool), -np.inf)
                if self.ordinary.objective is not None
                else [0]
            )
            sample = Sample(pool.values[rows], np.zeros(len(rows)))
        for done in range(
            _MOST_ROUNDS if not (size and self.uncertainty.complete) else len(pool.weights)
        ):
            solution = self._solve(
                ensemble(self.problem, self.names, sample, size), f"{len(sample.weights)} scenarios"
            )
            if solution.status != "optimal" and done and not size:
                self.notes.append(
                    f"With the draws that break it most, the search ended {solution.status}, "
                    f"so they are left out: {in_scenarios(solution.message, self.names, sample)}."
                )
                return
            self.solution = solution
            self.sample = sample
            if solution.status != "optimal" or not (
                size or (solution.constraints and not self.uncertainty.complete)
            ):
                return
            self.run.report("looking for the worst offenders")
            found = self._trials(solution, pool)
            worst = (
                found.sign * (solution.objective or 0)
                + 2 * self.run.tol * abs(solution.objective or 0)
                if size
                else np.inf
            )
            if not (rows := self._offenders(found, worst)):
                if size and self.uncertainty.complete:
                    self.sample = pool
                return
            sample = Sample(
                np.vstack([sample.values, pool.values[rows]]),
                np.append(sample.weights, np.zeros(len(rows))),
            )
        self.notes.append(
            f"After {_MOST_ROUNDS} rounds of adding the worst offenders, some were left."
        )

    def _offenders(self, trials: Trials, worst: float) -> list[int]:
        measures = [
            (trials.sign * trials.objectives, worst),
            *((own, 2 * self.run.tol) for own in trials.excess.values()),
        ]
        rows = [
            row
            for own, limit in measures
            for row in np.argsort(-own)[:_OFFENDERS].tolist()
            if own[row] > limit
        ]
        return list(
            dict.fromkeys([*rows, *np.flatnonzero(np.isnan(trials.objectives))[:1].tolist()])
        )

    def test(self) -> None:
        if self.solution and self.solution.objective is not None:
            self.run.report("testing on fresh draws")
            self.used = self._trials(self.solution, self.sample)
            for solution in (self.solution, self.ordinary):
                if solution.objective is not None:
                    self.tested.append(self._trials(solution, self.uncertainty.fresh))

    def result(self) -> Robust:
        solution = self.solution
        problem = self.problem
        seconds = self.run.seconds
        if solution is None:
            return Robust(
                problem,
                self.risk,
                "failed",
                f"the time limit of {self.run.time_limit:g} s passed",
                seconds,
            )
        message = in_scenarios(solution.message, self.names, self.sample)
        if solution.objective is None:
            return Robust(problem, self.risk, solution.status, message, seconds)
        objectives = (
            self.used.objectives.tolist() if self.used else [None] * len(self.sample.weights)
        )
        scenarios = tuple(
            Scenario(dict(zip(self.names, values, strict=True)), weight, objective)
            for values, weight, objective in zip(
                self.sample.values.tolist(), self.sample.weights.tolist(), objectives, strict=True
            )
        )
        checked, nominal, *_ = [*(trials.performance for trials in self.tested), None, None]
        return Robust(
            problem,
            self.risk,
            solution.status,
            f"{message}, for these {len(scenarios)} scenarios"
            if solution.status == "optimal"
            else message,
            seconds,
            solution.objective,
            solution.policy.rpartition("; ")[0] if self.risk == "worst" else solution.policy,
            {name: solution.decisions[name] for name in problem.decisions},
            checked,
            nominal,
            scenarios,
            solution.checks,
            tuple(self._remarks()),
            tuple(
                trajectory_of(own).policy
                for own in (solution, self.ordinary)
                if own.objective is not None
            ),
            tuple(self.tested),
        )

    def _remarks(self) -> Iterator[str]:
        uncertainty = self.uncertainty
        added = int((self.sample.weights == 0).sum())
        if uncertainty.complete:
            yield (
                "The scenarios are all the values given, so the test is on these same "
                "ones, and says nothing of others."
            )
        else:
            chosen = (
                "the draws that came out worst"
                if self.risk == "worst"
                else uncertainty.method
                + f", and {added} draws that broke a constraint" * bool(added)
            )
            yield (
                f"The scenarios are {chosen}. The test is on "
                f"{len(uncertainty.fresh.weights)} other draws; nothing is claimed beyond these."
            )
        yield from self.notes
        if self.ordinary.status != "optimal":
            yield f"The ordinary problem ended {self.ordinary.status}: {self.ordinary.message}."
        if len(self.tested) < 1 + (self.ordinary.objective is not None):
            yield "The time limit passed before the test was done."
