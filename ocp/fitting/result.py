"""What a fit returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ocp.errors import InputError
from ocp.fitting.data import Data
from ocp.fitting.draws import Draws, draw
from ocp.fitting.identifiability import TradeOff
from ocp.fitting.likelihood import Evaluation, Likelihood
from ocp.fitting.noise import expected, residuals
from ocp.fitting.prediction import Bands, Forecast, Holdout, bands_of, means_of
from ocp.model.problem import Problem
from ocp.numerics.compiled import Array
from ocp.results.result import Result, plain
from ocp.threads import one_at_a_time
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
    `read` says what was read, and `rows` counts the times that were fitted.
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
    read: tuple[str, ...] = ()
    rows: int = 0
    aic: float | None = None
    bic: float | None = None
    holdout: Holdout | None = None
    forecast: dict[str, Forecast] | None = None
    _predicted: dict[str, list[Bands]] = field(default_factory=dict)
    _drawn: list[Draws] = field(default_factory=list)

    @property
    def fitted(self) -> Problem:
        """The problem with its estimates, ready to solve."""
        return self.problem.with_parameters(**self.estimates)

    @property
    def _draws(self) -> Draws:
        """Made when first needed, and shared with every copy of this result."""
        if not self._drawn:
            self._drawn.append(self._draw())
        return self._drawn[0]

    def _draw(self) -> Draws:
        if self._data is None or self._best is None:
            raise InputError(f"this fit has no estimate: {self.message}")
        intervals = np.array(
            [self.intervals.get(name, (value, value)) for name, value in self.estimates.items()]
        )
        with np.errstate(all="ignore"):
            return draw(Likelihood(self.problem, self._data), self._best, intervals, self._seed)

    @one_at_a_time
    def draws(self) -> DataFrame:
        """A few hundred joint draws of the estimated parameters, for `robust`."""
        import pandas as pd

        return pd.DataFrame(self._draws.values, columns=list(self.estimates))

    @one_at_a_time
    def to_frame(self) -> DataFrame:
        """A row for each value of each series: t, observed, fitted, residual (in standard
        deviations), and 95% bands of the fit (low, high) and of new data (least, most). With a
        holdout or a forecast, `part` tells their rows from those that were fitted."""
        import pandas as pd

        frames = []
        for part, series in {"fitted": predicted(self), **self._predicted}.items():
            for bands in series:
                rows = bands.series
                noise = self.noise[rows.name]
                spread = noise.get("sigma", noise.get("k", np.nan))
                means = bands.curve / expected(rows, np.ones(len(bands.curve))).clip(1)
                columns = {
                    "series": rows.name,
                    "t": rows.times,
                    "observed": rows.values,
                    "fitted": bands.curve,
                    "residual": residuals(rows, means, spread),
                }
                ends = (*bands.of_curve, *bands.of_data)
                columns |= dict(zip(("low", "high", "least", "most"), ends, strict=True))
                frames.append(pd.DataFrame(columns | ({"part": part} if self._predicted else {})))
        return pd.concat(frames, ignore_index=True)

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints. An interval's open end is null."""
        return plain(self)


@np.errstate(all="ignore")
def predicted(fit: Fit, rows: Data | None = None) -> list[Bands]:
    """For each series, on these rows; by default, on those that were fitted."""
    draws = fit._draws
    assert fit._data is not None
    estimates = np.array([list(fit.estimates.values())])
    # With no draws, the bands hold the noise alone.
    drawn = draws.means if len(draws.values) else [mean[None] for mean in fit._means]
    if rows is None:
        every = [np.vstack(pair) for pair in zip(fit._means, drawn, strict=True)]
    else:
        values = np.vstack([estimates, draws.values if len(draws.values) else estimates])
        every = means_of(fit.problem, rows, values)
    return [
        bands_of(fitted, at_fitted, wanted, means[0], means[1:], fit._seed)
        for fitted, at_fitted, wanted, means in zip(
            fit._data.series, drawn, (rows or fit._data).series, every, strict=True
        )
        if len(wanted.times)
    ]
