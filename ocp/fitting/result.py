"""What a fit returns."""

from __future__ import annotations

import functools
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ocp.errors import InputError
from ocp.fitting.data import Data
from ocp.fitting.draws import Draws, draw
from ocp.fitting.identifiability import TradeOff
from ocp.fitting.likelihood import Evaluation, Likelihood
from ocp.fitting.noise import residuals, with_noise
from ocp.model.problem import Problem
from ocp.numerics.compiled import Array
from ocp.results.result import Result, plain
from ocp.verification.check import Check

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclass(frozen=True)
class FitOptimum:
    objective: float
    starts: int
    estimates: dict[str, float]


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Result):
    """`objective` is the negative log-likelihood, with its constants. `intervals` are 95% profile
    intervals; `bounds_only` names the ends, "low" or "high", that a bound set and not the data.
    `noise` holds each series' sigma or k. R0 is that of the rates when transmission begins.
    """

    problem: Problem
    status: str
    message: str
    seconds: float
    objective: float | None = None
    estimates: dict[str, float] = field(default_factory=dict)
    intervals: dict[str, tuple[float, float]] = field(default_factory=dict)
    unidentifiable: tuple[str, ...] = ()
    bounds_only: dict[str, tuple[str, ...]] = field(default_factory=dict)
    trade_offs: tuple[TradeOff, ...] = ()
    noise: dict[str, dict[str, Any]] = field(default_factory=dict)
    R0: float | None = None
    R0_interval: tuple[float, float] | None = None
    optima: tuple[FitOptimum, ...] = ()
    checks: tuple[Check, ...] = ()
    notes: tuple[str, ...] = ()
    _data: Data | None = None
    _best: Evaluation | None = None
    _means: tuple[Array, ...] = ()
    _seed: int = 0
    _inputs: tuple[Path, ...] = ()

    @property
    def fitted(self) -> Problem:
        """The problem with its estimates, ready to solve."""
        return self.problem.with_parameters(**self.estimates)

    @functools.cached_property
    def _draws(self) -> Draws:
        if self._data is None or self._best is None:
            raise InputError(f"this fit has no estimate: {self.message}")
        intervals = np.array(
            [self.intervals.get(name, (value, value)) for name, value in self.estimates.items()]
        )
        with np.errstate(all="ignore"):
            return draw(Likelihood(self.problem, self._data), self._best, intervals, self._seed)

    def draws(self) -> DataFrame:
        """A few hundred joint draws of the estimated parameters, for `robust`."""
        import pandas as pd

        return pd.DataFrame(self._draws.values, columns=list(self.estimates))

    def to_frame(self) -> DataFrame:
        """A row for each value of each series: t, observed, fitted, residual (in standard
        deviations), and 95% bands of the fit (low, high) and of new data (least, most)."""
        import pandas as pd

        draws = self._draws
        generator = np.random.default_rng(self._seed)
        parts = []
        assert self._data is not None
        for series, means, drawn in zip(self._data.series, self._means, draws.means, strict=True):
            own = self.noise[series.name]
            spread = own.get("sigma", own.get("k", np.nan))
            means = means[series.rows]
            drawn = drawn[:, series.rows] if len(drawn) else means[None]
            noisy = with_noise(
                series.noise, np.resize(drawn, (2000, len(means))), spread, generator
            )
            bands = np.vstack(
                [np.quantile(values, [0.025, 0.975], axis=0) for values in (drawn, noisy)]
            )
            columns = {
                "series": series.name,
                "t": self._data.times[series.rows],
                "observed": series.values,
                "fitted": means,
                "residual": residuals(series.noise, series.values, means, spread),
            }
            parts.append(
                pd.DataFrame(
                    columns | dict(zip(("low", "high", "least", "most"), bands, strict=True))
                )
            )
        return pd.concat(parts, ignore_index=True)

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints. An interval's open end is null."""
        return plain(self)
