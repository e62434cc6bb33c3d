"""Bands for data that were not fitted: rows held out, and a forecast."""

import contextlib
import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ocp import limits
from ocp.dynamics.trajectory import SimulationError
from ocp.errors import InputError
from ocp.fitting.data import Data, Observed
from ocp.fitting.noise import expected, plausible_spreads, with_noise
from ocp.fitting.observation import Observation
from ocp.model.problem import Problem
from ocp.numerics.compiled import Array

_TOLERANCE = 1e-7
# Made-up observations from which a band is read.
_REPLICAS = 4000
_ENDS = (0.025, 0.975)


@dataclass(frozen=True)
class Forecast:
    """At the times `t`: the fitted curve, and the 95% band of new observations."""

    t: tuple[float, ...]
    mean: tuple[float, ...]
    low: tuple[float, ...]
    high: tuple[float, ...]


@dataclass(frozen=True)
class Holdout:
    """The last `rows` were not fitted. `covered` is the share of their values within the 95%
    band."""

    rows: int
    covered: float


class Bands(NamedTuple):
    """For the rows of a `series`: the curve at the estimates, and the 95% bands [2, row] of the
    curve and of new observations."""

    series: Observed
    curve: Array
    of_curve: Array
    of_data: Array


def future_rows(data: Data, reach: float) -> Data:
    """Each series goes on at its usual spacing, with its last sample size or deviation."""
    end = data.times[-1] + reach
    series = []
    for observed in data.series:
        last = observed.times[-1]
        gaps = (
            observed.times - observed.since
            if observed.total
            else np.diff(np.unique(observed.times))
        )
        step = float(np.median(gaps)) if len(gaps) else reach
        if (count := int((end - last) / step + 1e-9)) > limits.TIMES:
            raise InputError(f"forecast: would have more than {limits.TIMES} rows. Shorten it.")
        times = last + step * np.arange(1, count + 1) if count else np.array([end])
        series.append(
            dataclasses.replace(
                observed,
                times=times,
                since=np.append(last, times[:-1]),
                values=np.full(len(times), np.nan),
                known=None if observed.known is None else np.full(len(times), observed.known[-1]),
                places=[f"t = {time:g}" for time in times],
            )
        )
    return Data(series)


def means_of(problem: Problem, rows: Data, values: Array) -> list[Array]:
    """For each series, means[draw, row]; NaN where the model cannot be integrated."""
    observation = Observation(problem, rows)
    found = [np.full((len(values), len(series.times)), np.nan) for series in rows.series]
    for draw, parameters in enumerate(values):
        with contextlib.suppress(SimulationError, InputError):
            for means, mean in zip(
                found, observation.simulate(parameters, _TOLERANCE), strict=True
            ):
                means[draw] = mean
    return found


def bands_of(
    fitted: Observed, drawn: Array, rows: Observed, curve: Array, means: Array, seed: int
) -> Bands:
    """`drawn[draw, row]` are the means of the `fitted` rows, and `means` those of the `rows` to be
    predicted. Each replica takes a draw, a spread that is plausible with it, and noise."""
    generator = np.random.default_rng(seed)
    usable = np.flatnonzero(np.isfinite(means).all(axis=1))
    if not len(usable):
        return Bands(rows, expected(rows, curve), *np.full((2, 2, len(curve)), np.nan))
    picked = np.resize(usable, _REPLICAS)
    spreads = plausible_spreads(fitted, drawn, picked, generator)
    noisy = with_noise(rows, means[picked], spreads[:, None], generator)
    return Bands(
        rows,
        expected(rows, curve),
        np.quantile(expected(rows, means[usable]), _ENDS, axis=0),
        np.quantile(noisy, _ENDS, axis=0, method="inverted_cdf"),
    )


def coverage(held: Sequence[Bands], rows: int) -> Holdout:
    inside = [(b.of_data[0] <= b.series.values) & (b.series.values <= b.of_data[1]) for b in held]
    return Holdout(rows, float(np.concatenate(inside).mean()))


def forecasts(future: Sequence[Bands]) -> dict[str, Forecast]:
    return {
        bands.series.name: Forecast(
            *(tuple(part.tolist()) for part in (bands.series.times, bands.curve, *bands.of_data))
        )
        for bands in future
    }
