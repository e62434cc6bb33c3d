"""What the way of reporting does to counts: batches, corrections, gaps and the week's rhythm."""

from collections.abc import Iterator

import numpy as np

from ocp.errors import InputError
from ocp.fitting.periods import Column, Periods
from ocp.numerics.compiled import Array
from ocp.tables.timed import Timed

# So many counts in a row, each after the same run of empty rows, are batches.
_BATCHES = 3
# Poisson noise would seldom give a zero beside a count of this size.
_LARGE = 15
# One weekday's counts are this many times another's, in a rhythm that is worth a note.
_RHYTHM = 1.6
# A period this many times the usual one is a gap.
_GAP = 2.5


def check_not_batched(timed: Timed, column: Column, periods: Periods, *, cumulative: bool) -> None:
    """A count that stands among empty rows or zeros may be that of all of them."""
    values = periods.values
    reported = np.flatnonzero(np.nan_to_num(values) != 0)
    runs = np.diff(reported)
    empty_before = np.isnan(values[reported[1:] - 1])
    suspect = (runs > 1) & (empty_before | ((runs > 2) & (values[reported[1:]] >= _LARGE * runs)))
    suspect |= (runs == 7) & (values[reported[1:]] >= _LARGE)
    for first in np.flatnonzero(suspect):
        block = slice(first, first + _BATCHES)
        regular = suspect[block].sum() == _BATCHES and np.ptp(runs[block]) == 0
        if regular or (empty_before.sum() >= _BATCHES and empty_before.mean() > 2 / 3):
            row = reported[first + 1]
            length = timed.times[periods.rows[row]] - timed.times[periods.rows[reported[first]]]
            step = timed.times[periods.rows[row]] - periods.since[row]
            among = (
                "rows in which the running total stands still"
                if cumulative
                else "empty rows or zeros"
            )
            raise InputError(
                f"{timed.places[periods.rows[row]]}, column {column.name}: {values[row]:g} stands "
                f"among "
                f"{among}, so it may be the count of all of them. If so, say every = {length:g}. "
                f"If it "
                f"is that of its own row alone, say every = {step:g}."
            )


def on_the_reporting(
    timed: Timed, name: str, periods: Periods, every: float | None, days: float, cumulative: bool
) -> Iterator[str]:
    """`days` are those in a unit of time."""
    if len(periods.rows) < 3:
        return
    if len(falls := np.flatnonzero(periods.values < 0)):
        what = "the running total falls" if cumulative else "there is a negative correction"
        others = f", and in {len(falls) - 1} later rows" * (len(falls) > 1)
        label = timed.labels[periods.rows[falls[0]]]
        yield f"{name}: {what} at {label}, by {-periods.values[falls[0]]:g}{others}."
    lengths = timed.times[periods.rows] - periods.since
    usual = np.median(lengths)
    if lengths[0] > _GAP * usual:
        yield (
            f"{name}: its first count is taken to span {lengths[0]:g}, from t = "
            f"{periods.since[0]:g}, where the "
            f"others span {usual:g}. If it does not, move the start, or set `from` to the second "
            f"row."
        )
    if len(gaps := np.flatnonzero(lengths[1:] > 1.5 * usual) + 1) and not cumulative:
        label = timed.labels[periods.rows[gaps[0]]]
        yield f"{name}: rows are missing before {label}, so its count is taken to cover them too."
    changes = np.diff(periods.values)
    if not cumulative and len(changes) > 9 and (changes >= 0).all() and changes.any():
        yield f"{name}: never falls. If it is a running total, say cumulative = true."
    daily = np.allclose(lengths[1:] * days, 1, atol=0.1)
    if every is None and daily and (ratio := _rhythm(periods.values)) > _RHYTHM:
        size = f"{ratio:.2g} times as high" if ratio < 20 else "far higher"
        yield (
            f"{name}: has a weekly rhythm, with counts {size} on one weekday as on another. The "
            f"model has none, so join the rows into weeks: every = {7 / days:g}."
        )


def _rhythm(counts: Array) -> float:
    """The ratio of the highest weekday to the lowest, against the week's mean, where an analysis of
    variance finds that the weekdays differ."""
    from scipy.stats import f_oneway

    weeks = (len(counts) - 6) // 7
    if weeks < 3:
        return 1.0
    means = np.convolve(counts, np.full(7, 1 / 7), "valid")[: 7 * weeks]
    shares = (counts[3:][: 7 * weeks] / means).reshape(weeks, 7)
    shares = shares[(means.reshape(weeks, 7) > 5).all(axis=1)]
    if len(shares) < 3 or not np.ptp(shares) or not f_oneway(*shares.T).pvalue < 1e-3:
        return 1.0
    return float(shares.mean(axis=0).max() / max(shares.mean(axis=0).min(), 1e-9))
