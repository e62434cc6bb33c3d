"""The stretch of time that each value of a series stands for."""

from typing import NamedTuple

import numpy as np

from ocp.errors import InputError
from ocp.numerics.compiled import Array
from ocp.tables.timed import Timed


class Column(NamedTuple):
    """A series as the table has it, with its `known` sample sizes or standard deviations."""

    name: str
    total: bool
    values: Array
    known: Array | None


class Periods(NamedTuple):
    """Each value runs from the time `since` to that of its row. It is NaN for an empty cell."""

    rows: np.ndarray
    since: Array
    values: Array
    known: Array | None


def each_row(timed: Timed, column: Column, start: float) -> Periods:
    """A total is since the time before, which may lie outside the window."""
    distinct, moment = np.unique(timed.times, return_inverse=True)
    earlier = np.append(start, distinct)[moment]
    rows = np.arange(timed.before, len(timed.times))
    return _after_the_start(
        timed, column, Periods(rows, earlier[rows], column.values[rows], None), start
    )


def differenced(timed: Timed, column: Column, start: float) -> Periods:
    """From a running total. A difference reaches back over empty cells."""
    if (np.diff(timed.times) == 0).any():
        raise InputError(
            f"column {column.name}: rows that share a time are no one running total. Choose one "
            f"place's "
            "rows by `where`."
        )
    filled = np.flatnonzero(np.isfinite(column.values))
    within = filled[1:] >= timed.before
    timed.account.append(f"{column.name} is a running total, and was differenced.")
    if len(filled) and filled[0] >= timed.before and timed.times[filled[0]] > start:
        timed.notes.append(
            f"The first value of {column.name}, at {timed.labels[filled[0]]}, is only where the "
            f"differences begin: "
            "it may hold cases from before the start."
        )
    changes = np.diff(column.values[filled])
    periods = Periods(filled[1:][within], timed.times[filled[:-1]][within], changes[within], None)
    return _after_the_start(timed, column, periods, start)


def _after_the_start(timed: Timed, column: Column, periods: Periods, start: float) -> Periods:
    kept = (timed.times[periods.rows] > start) | (not column.total)
    if np.isfinite(periods.values[~kept]).any():
        timed.notes.append(
            f"The first value of {column.name} is left out: its period ends at the start."
        )
    rows = periods.rows[kept]
    since = periods.since[kept]
    if column.total and len(rows) and since[0] < start:
        timed.notes.append(
            f"The first value of {column.name} is taken to run from the start, though the row "
            f"before it is "
            f"earlier by {start - since[0]:g}."
        )
    known = None if column.known is None else column.known[rows]
    return Periods(rows, np.maximum(since, start), periods.values[kept], known)


def joined(timed: Timed, column: Column, periods: Periods, start: float, every: float) -> Periods:
    """Into periods of the length `every`: the sum of a total, and the last of a value."""
    times = timed.times[periods.rows]
    number = np.ceil((times - start) / every - 1e-9)
    how = "summed" if column.total else "taken at its last row"
    timed.account.append(
        f"Rows were joined into periods of {every:g}, in which {column.name} is {how}."
    )
    if column.total and (np.diff(times) == 0).any():
        raise InputError(f"column {column.name}: replicates cannot be summed. Remove `every`.")
    if (incomplete := number == _incomplete_period(timed, start, every)).any():
        timed.notes.append(
            f"The last period is incomplete, so the rows from "
            f"{timed.labels[periods.rows[incomplete][0]]} on are dropped."
        )
    filled = np.isfinite(periods.values)
    if column.total and not filled[~incomplete].all():
        empty = int((~filled[~incomplete]).sum())
        timed.notes.append(f"{column.name}: its {empty} empty cells add nothing to their periods.")
    groups = [np.flatnonzero(number == each) for each in np.unique(number[filled & ~incomplete])]
    if not groups:
        raise InputError(
            f"column {column.name}: fills no whole period of {every:g}. Shorten `every`."
        )
    if not column.total:
        last = np.concatenate(
            [g[filled[g] & (times[g] == times[g][filled[g]].max())] for g in groups]
        )
        known = None if periods.known is None else periods.known[last]
        return Periods(periods.rows[last], periods.since[last], periods.values[last], known)
    deviations = periods.known
    return Periods(
        periods.rows[[group[-1] for group in groups]],
        periods.since[[group[0] for group in groups]],
        np.array([np.nansum(periods.values[group]) for group in groups]),
        None
        if deviations is None
        else np.array([np.linalg.norm(deviations[g][filled[g]]) for g in groups]),
    )


def _incomplete_period(timed: Timed, start: float, every: float) -> float:
    """The number of the last period if another row would fit into it; otherwise NaN."""
    distinct = np.unique(timed.times[timed.before :])
    step = np.median(np.diff(distinct)) if len(distinct) > 1 else every
    last, following = np.ceil((distinct[-1] + np.array([0, step]) - start) / every - 1e-9)
    return float(last) if last == following else np.nan
