"""`fit`: search, verify, and profile."""

from __future__ import annotations

import dataclasses
import itertools
import numbers
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ocp import limits
from ocp.dynamics.trajectory import SimulationError
from ocp.epidemic.reproduction import next_generation
from ocp.errors import InputError
from ocp.files import paths_among
from ocp.fitting.checks import FINEST, LIMIT, Examined, examine
from ocp.fitting.data import Data, Observed, read_data
from ocp.fitting.identifiability import determined_combination, free_directions, trade_offs
from ocp.fitting.likelihood import Evaluation, Likelihood
from ocp.fitting.noise import Score
from ocp.fitting.observation import Observation
from ocp.fitting.prediction import coverage, forecasts, future_rows
from ocp.fitting.priors import penalty
from ocp.fitting.profiles import BetterOptimumError, End, Profiles
from ocp.fitting.remarks import (
    impossible_row,
    on_negative_states,
    on_the_intervals,
    on_the_noise,
    unusable_guess,
)
from ocp.fitting.result import Fit, FitOptimum, predicted
from ocp.fitting.search import Search
from ocp.fitting.valleys import follow_valley
from ocp.model.parameter_map import ParameterMap
from ocp.model.problem import Problem, data_file_of, dynamics_alone, section_of, system_of
from ocp.numerics.compiled import Array
from ocp.numerics.deadline import OutOfTimeError, limited_to
from ocp.search.run import Run
from ocp.solving.admission import check_count, start_run
from ocp.tables.cells import name_of
from ocp.threads import one_at_a_time

# A check or a profile may come upon a better point. The fit starts again from it, this often.
_MOST_RESTARTS = 6
_MOST_OPTIMA = 5
# An interval of R0 whose ends differ by this factor, and that only a bound closes, says nothing.
_OPEN_R0 = 20


@one_at_a_time
@np.errstate(all="ignore")
def fit(
    problem: Problem,
    *,
    data: Any = None,
    starts: int | None = None,
    seed: int = 0,
    holdout: int = 0,
    forecast: float = 0,
    time_limit: float | None = None,
    progress: Callable[[str], None] | None = None,
) -> Fit:
    """Estimate the parameters of [fit] by maximum likelihood, verify them, and give intervals.

    data: a file or a DataFrame, in place of the model's. starts, seed: the guess and seeded points
    about it; by default more for more parameters. time_limit: seconds for the search.
    holdout: the number of last rows that are not fitted, but predicted. forecast: how far past the
    last row to predict.
    """
    run = start_run(1e-6, time_limit, progress=progress)
    whole = _data(problem, data)
    run.report(" ".join(whole.account[:2]))
    fitted, unseen = _parts(problem, whole, holdout, forecast)
    likelihood = _likelihood(
        problem, fitted, name_of(data if data is not None else data_file_of(problem))
    )
    check_count("starts", 1 if starts is None else starts, 1, limits.STARTS)
    check_count("seed", seed, 0)
    fitting = _Fitting(problem, likelihood, run)
    try:
        with limited_to(run.seconds_left):
            fitting.search.run(starts, seed)
            fitting.settle()
    except OutOfTimeError:
        fitting.obstacle = f"the time limit of {time_limit:g} s passed"
    found = dataclasses.replace(
        fitting.result(),
        read=fitted.account,
        rows=len(fitted.times),
        _seed=seed,
        _inputs=paths_among(data),
    )
    if found.objective is None or not unseen:
        return found
    run.report("predicting")
    bands = {part: predicted(found, rows) for part, rows in unseen.items()}
    return dataclasses.replace(
        found,
        holdout=coverage(bands["held out"], holdout) if holdout else None,
        forecast=forecasts(bands["forecast"]) if forecast else None,
        seconds=run.seconds,
        _predicted=bands,
    )


def _parts(
    problem: Problem, whole: Data, holdout: int, forecast: float
) -> tuple[Data, dict[str, Data]]:
    """The rows to fit, and those to predict."""
    check_count("holdout", holdout, 0, len(whole.times) - 1)
    if not (isinstance(forecast, numbers.Real) and 0 <= forecast < np.inf):
        raise InputError(f"forecast: got {forecast!r}. Give a positive length of time.")
    fitted = whole
    unseen = {}
    if holdout:
        fitted, unseen["held out"] = whole.split(holdout)
        words = f"The last {holdout} times, from t = {whole.times[-holdout]:g} on, are held out."
        fitted = dataclasses.replace(fitted, account=(*fitted.account, words))
        for series in (series for series in fitted.series if not len(series.times)):
            raise InputError(
                f"holdout: leaves no value of {series.name} to fit. Hold out fewer rows."
            )
    if forecast:
        unseen["forecast"] = future_rows(whole, forecast)
    for part, rows in unseen.items():
        try:
            Observation(problem, rows)
        except InputError as error:
            raise InputError(f"{part}: {error}") from None
    return fitted, unseen


def _data(problem: Problem, source: Any) -> Data:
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
    return read_data(problem, source)


def _likelihood(problem: Problem, data: Data, source: str) -> Likelihood:
    likelihood = Likelihood(problem, data)
    unknowns = likelihood.priors.count(None) + sum(series.has_spread for series in data.series)
    if data.count < unknowns:
        raise InputError(
            f"{source}: has {data.count} values, for {unknowns} unknowns with the "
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
            found = follow_valley(
                objective, scaling, objective(theta, None), scaling.box, LIMIT / 1000, 300
            )
            self.best = found.point
            self.examined = examine(self.likelihood, found)
            if (theta := self.examined.better) is not None:
                continue
            if not self.examined.means or impossible_row(self.likelihood, self.examined.means):
                return
            try:
                self._profile(
                    Profiles(self.likelihood, self.best, on_a_ridge=self.search.on_a_ridge)
                )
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
        if best is None:
            return Fit(self.problem, "failed", self.obstacle, self.run.seconds)
        values = likelihood.scaling.values(best.theta)
        means = self.examined.means if self.examined else likelihood.simulated(values, 1e-9)[1]
        if not means:
            reason = self.obstacle or "the model cannot be integrated at the best estimate"
            return Fit(self.problem, "failed", reason, self.run.seconds)
        if impossible := impossible_row(likelihood, means):
            return Fit(self.problem, "failed", impossible, self.run.seconds)
        data = likelihood.data
        scores = likelihood.scores(means)
        objective = float(sum(score.value for score in scores))
        unknowns = len(self.names) + sum(series.has_spread for series in data.series)
        unidentifiable, on_the_ridges = self._unidentifiable(best, values)
        r0, on_r0 = self._determined_r0(values)
        ends = self.ends | ({"R0": self.r0_ends} if self.r0_ends and "R0" not in self.ends else {})
        others = self._optima(best)
        status, message = self._verdict()
        notes = (
            *data.notes,
            *on_negative_states(likelihood, values),
            *on_the_ridges,
            *on_r0,
            *on_the_intervals(ends),
            *self._on_rivals(others, best),
            *on_the_noise(likelihood, means),
        )
        return Fit(
            self.problem,
            status,
            message,
            self.run.seconds,
            objective=objective,
            estimates=self._named(values),
            intervals={name: (low.value, high.value) for name, (low, high) in self.ends.items()},
            unidentifiable=unidentifiable,
            bounds_only={name: sides for name, pair in ends.items() if (sides := _limited(pair))},
            trade_offs=trade_offs(self.names, best),
            noise={s.name: _noise(s, score) for s, score in zip(data.series, scores, strict=True)},
            R0=r0,
            R0_interval=(self.r0_ends[0].value, self.r0_ends[1].value) if self.r0_ends else None,
            optima=others,
            checks=self.examined.checks if self.examined else (),
            notes=notes,
            aic=2 * objective + 2 * unknowns,
            bic=2 * objective + unknowns * float(np.log(data.count)),
            _data=data,
            _best=dataclasses.replace(best, states=None),
            _means=tuple(means),
        )

    def _verdict(self) -> tuple[str, str]:
        checks = self.examined.checks if self.examined else ()
        faults = [self.obstacle] * bool(self.obstacle)
        faults += [
            f"{c.detail}: {c.value:.1e}, allowed {c.limit:.1e}" for c in checks if not c.passed
        ]
        if faults:
            return "inaccurate", f"Not verified: {'; '.join(faults)}"
        of = "posterior density" if any(self.likelihood.priors) else "likelihood"
        return "optimal", f"verified local maximum of the {of}"

    def _determined_r0(self, values: Array) -> tuple[float | None, list[str]]:
        """No number is given for an R0 that the data leave open."""
        if not (r0 := self.r0(values)) > 0:
            return None, []
        if self.r0_ends is None:
            return None, ["R0 is not given, as it was not found whether the data determine it."]
        low, high = self.r0_ends
        if np.isfinite(high.value) and not (high.limit and high.value > _OPEN_R0 * low.value):
            return r0, []
        least = f"; it is at least {low.value:.3g}" * (not low.limit and low.value > 0)
        if high.limit == "unknown":
            return None, ["R0 is not given, as its profile could not be followed."]
        return None, [f"The data do not determine R0{least}."]

    def _named(self, values: Array) -> dict[str, float]:
        return dict(zip(self.names, values.tolist(), strict=True))

    def _optima(self, best: Evaluation) -> tuple[FitOptimum, ...]:
        """The others at which a descent came to rest."""
        scaling = self.likelihood.scaling
        priors = self.likelihood.priors
        others = [
            FitOptimum(
                found.point.value - penalty(priors, values).value, count, self._named(values)
            )
            for found, count in self.search.optima
            for values in [scaling.values(found.point.theta)]
            if found.gain < 1e-2 and found.point.value > best.value + 0.05
        ]
        return tuple(others[:_MOST_OPTIMA])

    def _on_rivals(self, optima: tuple[FitOptimum, ...], best: Evaluation) -> Iterator[str]:
        for other in optima:
            outside = [
                name
                for name, (low, high) in self.ends.items()
                if other.estimates[name] < low.value or other.estimates[name] > high.value
            ]
            prior = penalty(self.likelihood.priors, np.array(list(other.estimates.values())))
            if outside and other.objective + prior.value < best.value + 1.92:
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
        if left_open := [name for name, (low, _) in self.ends.items() if low.limit == "open"]:
            found |= set(left_open)
            notes.append(
                f"The optimum lies on a ridge, along which the data leave {', '.join(left_open)} "
                f"open: "
                "each has a standard error of 30% of its size or more, and is given no interval. "
                "Fix "
                "some from other sources, or give them priors."
            )
        for name, ends in self.ends.items():
            if name not in found and (
                all(end.limit in ("bound", "other") for end in ends)
                or any(np.isinf(end.value) for end in ends)
            ):
                found.add(name)
                notes.append(
                    f"The data cannot determine {name}. Fix it from another source, or add data."
                )
        return tuple(name for name in names if name in found), notes


def _limited(ends: tuple[End, End]) -> tuple[str, ...]:
    return tuple(
        side
        for side, end in zip(("low", "high"), ends, strict=True)
        if end.limit and not np.isnan(end.value)
    )


def _noise(series: Observed, score: Score) -> dict[str, Any]:
    spread = "sigma" if series.noise.endswith("normal") else "k"
    return {"noise": series.noise} | ({spread: score.spread} if series.has_spread else {})


def _reproduction(problem: Problem, names: list[str]) -> Callable[[Array], float]:
    """R0 as a function of the estimates; NaN where there is none."""
    problem = dynamics_alone(problem)
    parameters = ParameterMap(problem, names)
    generation = next_generation(problem)
    if generation is None or generation.infection.new.is_zero():
        return lambda _: np.nan
    system = system_of(problem)

    def r0(values: Array) -> float:
        try:
            return generation.at(parameters.system_at(values), system.baseline) or np.nan
        except InputError:
            return np.nan

    return r0
