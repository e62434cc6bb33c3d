"""A fit in words and tables."""

import math
from collections.abc import Mapping
from typing import Any

from ocp.fitting.result import Fit
from ocp.report.blocks import Block, Symbol, Table, facts, listing, number

_MOST_TRADE_OFFS = 8
_FORECAST_ROWS = 7


def of_fit(fit: Fit) -> list[Block]:
    rows = [("Status", f"{fit.status}: {fit.message}")]
    if fit.objective is None:
        return [" ".join(fit.read), facts(*rows)]
    rows += [("-log-likelihood", number(fit.objective, 10))]
    rows += [("AIC, BIC", f"{number(fit.aic)}, {number(fit.bic)}, from {fit.rows} rows")]
    if fit.holdout:
        covered = f"{fit.holdout.covered:.0%} of the values lie within the 95% prediction band"
        rows += [("Held out", f"{fit.holdout.rows} rows; {covered}")]
    rows += [("Noise", "; ".join(f"{name}: {_noise(own)}" for name, own in fit.noise.items()))]
    pairs = [f"{' and '.join(own.parameters)} ({own.correlation:+.3f})" for own in fit.trade_offs]
    estimates = [
        _estimate(fit, name, value, fit.intervals.get(name))
        for name, value in fit.estimates.items()
    ]
    if fit.R0 is not None:
        estimates.append(
            [
                *_estimate(fit, "R0", fit.R0, fit.R0_interval)[:-1],
                "reproduction number, when transmission begins",
            ]
        )
    blocks: list[Block] = [
        " ".join(fit.read),
        facts(
            *rows, ("Trade off", listing(pairs, _MOST_TRADE_OFFS)), ("Time", f"{fit.seconds:.2f} s")
        ),
        Table(["parameter", "estimate", "95% from", "to", ""], estimates),
        *_forecast(fit),
        *fit.notes,
    ]
    if fit.optima:
        others = [
            [
                number(own.objective, 9),
                str(own.starts),
                listing([f"{name} = {value:.4g}" for name, value in own.estimates.items()]),
            ]
            for own in fit.optima
        ]
        blocks.append(Table(["other optimum", "starts", "estimates"], others))
    return blocks


def _forecast(fit: Fit) -> list[Block]:
    """A few times of each series, evenly up to its last."""
    rows = []
    for name, series in (fit.forecast or {}).items():
        table = list(zip(series.t, series.mean, series.low, series.high, strict=True))
        shown = table[:: -math.ceil(len(table) / _FORECAST_ROWS)][::-1]
        rows += [[name, *(number(value, 5) for value in row)] for row in shown]
    return [Table(["forecast", "t", "expected", "95% from", "to"], rows)] if rows else []


def _noise(own: Mapping[str, Any]) -> str:
    return own["noise"] + "".join(
        f", {key} = {own[key]:.4g}" for key in ("sigma", "k") if key in own
    )


def _estimate(fit: Fit, name: str, value: float, interval: tuple[float, float] | None) -> list[str]:
    sides = fit.bounds_only.get(name, ())
    remark = (
        "not determined"
        if name in fit.unidentifiable
        else f"the {sides[0]} end is a bound"
        if sides
        else ""
    )
    return [
        Symbol(name),
        number(value, 6),
        *(number(end, 5) for end in interval or (None, None)),
        remark,
    ]
