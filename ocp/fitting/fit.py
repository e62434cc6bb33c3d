"""`fit`: search, verify, and profile."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ocp import limits
from ocp.dynamics.trajectory import SimulationError
from ocp.epidemic.reproduction import NextGeneration
from ocp.errors import InputError
from ocp.files import paths_among
from ocp.fitting.checks import FINEST, LIMIT, Examined, examine
from ocp.fitting.data import read_data
from ocp.fitting.descent import descend
from ocp.fitting.identifiability import determined_combination, free_directions, trade_offs
from ocp.fitting.likelihood import Evaluation, Likelihood
from ocp.fitting.profiles import BetterOptimumError, End, Profiles
from ocp.fitting.remarks import impossible_row, on_the_intervals, on_the_noise, unusable_guess
from ocp.fitting.result import Fit, FitOptimum
from ocp.fitting.search import Search, default_starts
from ocp.language.tables import name_of
from ocp.model.infection import find_infection
from ocp.model.parameter_map import ParameterMap
from ocp.model.problem import Problem, data_file_of, dynamics_alone, section_of, system_of
from ocp.numerics.compiled import Array
from ocp.numerics.deadline import OutOfTimeError, limited_to
from ocp.search.run import Run
from ocp.solving.admission import check_count, start_run

# A check or a profile may come upon a better point. The fit starts again from it, this often.
_MOST_RESTARTS = 6
_MOST_OPTIMA = 5


@np.errstate(all="ignore")
def fit(
    problem: Problem,
    *,
    data: Any = None,
    starts: int | None = None,
    seed: int = 0,
    time_limit: float | None = None,
    progress: Callable[[str], None] | None = None,
) -> Fit:
    """Estimate the parameters of [fit] by maximum likelihood, verify them, and give intervals.

    data: a file or a DataFrame, in place of the model's. starts, seed: the guess and seeded points
    about it; by default more for more parameters. time_limit: seconds for the whole fit.
    """
    run = start_run(1e-6, time_limit, progress=progress)
    likelihood = _likelihood(problem, data)
    count = default_starts(len(likelihood.observation.names)) if starts is None else starts
    check_count("starts", count, 1, limits.STARTS)
    check_count("seed", seed, 0)
    fitting = _Fitting(problem, likelihood, run)
    try:
        with limited_to(run.seconds_left):
            fitting.search.run(count, seed)
            fitting.settle()
    except OutOfTimeError:
        fitting.obstacle = f"the time limit of {time_limit:g} s passed"
    return dataclasses.replace(fitting.result(), _seed=seed, _inputs=paths_among(data))


def _likelihood(problem: Problem, source: Any) -> Likelihood:
    system_of(problem)
    if (
        not (section := section_of(problem, "fit"))
        or not section["estimate"]
        or not section["observe"]
    ):
        raise InputError(
            "fit: is missing or empty. Add [fit] with the data and what to estimate, and "
            "[fit.observe]."
        )
    if source is None and (source := data_file_of(problem)) is None:
        raise InputError("fit.data: is missing. Name the file there, or give it with --data.")
    likelihood = Likelihood(problem, data := read_data(problem, source))
    unknowns = len(section["estimate"]) + sum(series.noise != "poisson" for series in data.series)
    if (count := sum(len(series.rows) for series in data.series)) < unknowns:
        raise InputError(
            f"{name_of(source)}: has {count} values, for {unknowns} unknowns with the "
            f"noise's. Add data, or estimate fewer."
        )
    try:
        _ = likelihood.pieces
    except SimulationError as error:
        raise InputError(unusable_guess(likelihood, error)) from None
    return likelihood


class _Fitting:
    def __init__(self, problem: Problem, likelihood: Likelihood, run: Run) -> None:
        self.problem = problem
        self.likelihood = likelihood
        self.run = run
        self.names = likelihood.observation.names
        self.search = Search(likelihood, run.report)
        self.obstacle = ""
        self.r0 = _reproduction(problem, self.names)
        self.best: Evaluation | None = None
        self.examined: Examined | None = None
        self.ends: dict[str, tuple[End, End]] = {}
        self.r0_ends: tuple[End, End] | None = None

    def settle(self) -> None:
        objective = self.likelihood.objective(FINEST)
        scaling = self.likelihood.scaling
        theta = self.search.optima[0][0].point.theta if self.search.optima else None
        for _ in range(_MOST_RESTARTS if theta is not None else 0):
            assert theta is not None
            self.run.report("verifying the estimate")
            self.examined = None
            self.ends = {}
            found = descend(objective, objective(theta, None), scaling.box, LIMIT / 1000, 300)
            self.best = found.point
            self.examined = examine(self.likelihood, found)
            if (theta := self.examined.better) is not None:
                continue
            if not self.examined.means or impossible_row(self.likelihood, self.examined.means):
                return
            try:
                self._profile(Profiles(self.likelihood, self.best))
                return
            except BetterOptimumError as better:
                theta = better.point.theta
        self.obstacle = (
            "better estimates kept turning up" if self.best else "no start gave a finite likelihood"
        )

    def _profile(self, profiles: Profiles) -> None:
        for index, name in enumerate(self.names):
            self.run.report(f"profiling {name}")
            self.ends[name] = profiles.of_parameter(index)
        if self.r0(self.likelihood.scaling.values(profiles.best.theta)) > 0:
            self.run.report("profiling R0")
            self.r0_ends = profiles.of_function(self.r0)

    def result(self) -> Fit:
        likelihood = self.likelihood
        optima = self.search.optima
        best = self.best or (optima[0][0].point if optima else None)
        values = likelihood.scaling.values(best.theta) if best else np.empty(0)
        means = (
            self.examined.means
            if self.examined
            else likelihood.simulated(values, 1e-9)[1]
            if best
            else []
        )
        if best is None or not means:
            return Fit(
                self.problem,
                "failed",
                self.obstacle or "the model cannot be integrated at the best estimate",
                self.run.seconds,
            )
        if impossible := impossible_row(likelihood, means):
            return Fit(self.problem, "failed", impossible, self.run.seconds)
        checks = self.examined.checks if self.examined else ()
        scores = likelihood.scores(means)
        faults = [
            f"{c.detail}: {c.value:.1e}, allowed {c.limit:.1e}" for c in checks if not c.passed
        ]
        faults = [self.obstacle] * bool(self.obstacle) + faults
        unidentifiable, said = self._unidentifiable(best, values)
        ends = self.ends | ({"R0": self.r0_ends} if self.r0_ends and "R0" not in self.ends else {})
        r0 = self.r0(values)
        others = self._optima(best)
        return Fit(
            self.problem,
            "inaccurate" if faults else "optimal",
            f"Not verified: {'; '.join(faults)}"
            if faults
            else "verified local maximum of the likelihood",
            self.run.seconds,
            float(sum(own.value for own in scores)),
            self._named(values),
            {name: (low.value, high.value) for name, (low, high) in self.ends.items()},
            unidentifiable,
            {
                name: sides
                for name, own in ends.items()
                if (
                    sides := tuple(
                        side for side, end in zip(("low", "high"), own, strict=True) if end.limit
                    )
                )
            },
            trade_offs(self.names, best),
            {
                series.name: {"noise": series.noise}
                | (
                    {}
                    if series.noise == "poisson"
                    else {"sigma" if series.noise.endswith("normal") else "k": own.spread}
                )
                for series, own in zip(likelihood.data.series, scores, strict=True)
            },
            r0 if r0 > 0 else None,
            (self.r0_ends[0].value, self.r0_ends[1].value) if self.r0_ends else None,
            others,
            checks,
            (
                *likelihood.data.notes,
                *said,
                *on_the_intervals(ends),
                *self._on_rivals(others, best),
                *on_the_noise(likelihood, means),
            ),
            likelihood.data,
            dataclasses.replace(best, states=None),
            tuple(means),
        )

    def _named(self, values: Array) -> dict[str, float]:
        return dict(zip(self.names, values.tolist(), strict=True))

    def _optima(self, best: Evaluation) -> tuple[FitOptimum, ...]:
        """The others at which a descent came to rest."""
        scaling = self.likelihood.scaling
        others = [
            FitOptimum(found.point.value, count, self._named(scaling.values(found.point.theta)))
            for found, count in self.search.optima
            if found.gain < 1e-2 and found.point.value > best.value + 0.05
        ]
        return tuple(others[:_MOST_OPTIMA])

    def _on_rivals(self, optima: tuple[FitOptimum, ...], best: Evaluation) -> Iterator[str]:
        for other in optima:
            outside = [
                name
                for name, (low, high) in self.ends.items()
                if not low.value <= other.estimates[name] <= high.value
            ]
            if outside and other.objective < best.value + 1.92:
                yield (
                    f"Another optimum fits nearly as well, with {', '.join(outside)} "
                    f"outside the interval, which covers this one alone."
                )

    def _unidentifiable(self, best: Evaluation, values: Array) -> tuple[tuple[str, ...], list[str]]:
        """Those along which the means do not change, or that the data bound on neither side, or
        that can grow without end."""
        names = self.names
        notes = []
        found = set[str]()
        for direction in free_directions(best):
            own = list(itertools.compress(names, direction))
            # A direction may be flat only here, as where a value is 0; the profile tells.
            if any(end.limit for name in own for end in self.ends.get(name, ())) or not self.ends:
                kept = determined_combination(
                    names, values, direction * self.likelihood.scaling.slopes(best.theta)
                )
                found |= set(own)
                what = " and ".join(own) + f", only {kept}" * bool(kept)
                notes.append(
                    f"The data cannot determine {what}. The value given is one of many that "
                    f"fit alike. Fix one from another source."
                )
        for name, ends in self.ends.items():
            if name not in found and (
                all(end.limit for end in ends) or any(np.isinf(end.value) for end in ends)
            ):
                found.add(name)
                notes.append(
                    f"The data cannot determine {name}. Fix it from another source, or add data."
                )
        return tuple(name for name in names if name in found), notes


def _reproduction(problem: Problem, names: list[str]) -> Callable[[Array], float]:
    """R0 as a function of the estimates; NaN where there is none."""
    problem = dynamics_alone(problem)
    infection = find_infection(problem)
    parameters = ParameterMap(problem, names)
    if infection.new.is_zero():
        return lambda _: np.nan
    generation = NextGeneration(problem, infection)
    system = system_of(problem)

    def r0(values: Array) -> float:
        try:
            return generation.at(parameters.system_at(values), system.baseline) or np.nan
        except InputError:
            return np.nan

    return r0
