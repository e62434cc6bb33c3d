"""Case data: which rows hold which series, and whether its noise can have produced them."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ocp import limits
from ocp.errors import InputError
from ocp.fitting.periods import Column, Periods, differenced, each_row, joined
from ocp.fitting.reporting import check_not_batched, on_the_reporting
from ocp.model.policy_file import calendar_of
from ocp.model.problem import Problem, constant_value, member_label, section_of
from ocp.numerics.compiled import Array
from ocp.tables.cells import name_of
from ocp.tables.selection import Selection, find_table
from ocp.tables.table import in_file
from ocp.tables.timed import Timed, Wanted, read_timed

COUNTS = ("poisson", "negative-binomial", "binomial")


@dataclass(frozen=True, eq=False)
class Observed:
    """One series: its `values` at these `times`. A `total` is since the times in `since`. `known`
    holds each value's sample size or standard deviation, if those are given. `places` name the
    rows, for messages."""

    name: str
    total: bool
    noise: str
    times: Array
    since: Array
    values: Array
    known: Array | None
    places: list[str]

    @property
    def has_spread(self) -> bool:
        """Whether a sigma or a k is estimated for it."""
        return self.noise not in ("poisson", "binomial") and self.known is None

    def chosen(self, kept: np.ndarray) -> "Observed":
        return dataclasses.replace(
            self,
            times=self.times[kept],
            since=self.since[kept],
            values=self.values[kept],
            known=None if self.known is None else self.known[kept],
            places=[self.places[row] for row in np.flatnonzero(kept)],
        )


@dataclass(frozen=True, eq=False)
class Data:
    """`account` says what was read, and `notes` what deserves a look."""

    series: list[Observed]
    account: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    @property
    def times(self) -> Array:
        """Those at which some series has a value."""
        return np.unique(np.concatenate([series.times for series in self.series]))

    @property
    def count(self) -> int:
        return sum(len(series.values) for series in self.series)

    def split(self, rows: int) -> tuple["Data", "Data"]:
        """Without the last so many times, and those alone."""
        first = self.times[-rows]
        earlier = [series.chosen(series.times < first) for series in self.series]
        later = [series.chosen(series.times >= first) for series in self.series]
        return dataclasses.replace(self, series=earlier), Data(later)


def read_data(problem: Problem, source: Any) -> Data:
    section = section_of(problem, "fit")
    observe = section["observe"]
    calendar = calendar_of(problem)
    selection = Selection.of(section)
    wanted = {name: _wanted(problem, name, entry) for name, entry in observe.items()}
    extras = {name: extra for name, entry in observe.items() if (extra := _known_column(entry))}
    columns = [*wanted.values(), *extras.values()]
    with in_file(name_of(source)):
        table = find_table(source, [name for column in columns for name in column.names], selection)
        repeats = "replicates" if section.get("replicates") else "parts"
        timed = read_timed(source, table, columns, selection, calendar, repeats)
        _check_times(timed, calendar.start, windowed="from" in section)
        values = dict(zip(observe, timed.values, strict=False))
        known = dict(zip(extras, timed.values[len(observe) :], strict=True))
        every = _period_length(problem, section)
        series = []
        for name, entry in observe.items():
            given = known.get(name)
            if isinstance(number := entry.get("of", entry.get("sd")), int | float):
                given = np.full(len(timed.times), float(number))
            column = Column(name, "total" in entry, values[name], given)
            periods = _periods(
                timed, column, entry, calendar.start, every, calendar.days if calendar.date else 0
            )
            series.append(_observed(timed, column, entry.get("noise", "normal"), periods))
            _check_values(series[-1], bool(entry.get("cumulative")))
        data = Data(series, tuple(dict.fromkeys(timed.account)), tuple(dict.fromkeys(timed.notes)))
        if len(data.times) > limits.TIMES:
            raise InputError(f"has more than {limits.TIMES} times. Join them by `every`.")
    return data


def _wanted(problem: Problem, name: str, entry: Mapping[str, Any]) -> Wanted:
    names = (entry["column"],) if "column" in entry else (name, member_label(problem, name))
    lasting = "total" not in entry or bool(entry.get("cumulative"))
    return Wanted(names, entry.get("noise") in COUNTS, lasting, gaps=True)


def _known_column(entry: Mapping[str, Any]) -> Wanted | None:
    name = entry.get("of", entry.get("sd"))
    return (
        Wanted((name,), "of" in entry, gaps=True, additive="of" in entry)
        if isinstance(name, str)
        else None
    )


def _period_length(problem: Problem, section: Mapping[str, Any]) -> float | None:
    if "every" not in section:
        return None
    if (every := constant_value(problem, section["every"], "fit.every")) <= 0:
        raise InputError(f"fit.every: is {every:g}. Give the length of a period, as every = 7.")
    return every


def _periods(
    timed: Timed,
    column: Column,
    entry: Mapping[str, Any],
    start: float,
    every: float | None,
    days: float,
) -> Periods:
    """`days` are those in a unit of time; 0 if the model has no dates."""
    if entry.get("cumulative"):
        periods = differenced(timed, column, start)
    else:
        periods = each_row(timed, column, start)
    if column.total:
        if every is None:
            check_not_batched(timed, column, periods, cumulative=bool(entry.get("cumulative")))
        timed.notes += on_the_reporting(
            timed, column.name, periods, every, days, bool(entry.get("cumulative"))
        )
    return periods if every is None else joined(timed, column, periods, start, every)


def _observed(timed: Timed, column: Column, noise: str, periods: Periods) -> Observed:
    filled = np.isfinite(periods.values)
    rows = periods.rows[filled]
    known = None if periods.known is None else periods.known[filled]
    places = [timed.places[row] for row in rows]
    since = periods.since[filled]
    return Observed(
        column.name,
        column.total,
        noise,
        timed.times[rows],
        since,
        periods.values[filled],
        known,
        places,
    )


def _check_times(timed: Timed, start: float, *, windowed: bool) -> None:
    first = timed.times[timed.before]
    if first < start:
        remedy = "move `from` forward" if windowed else "leave the early rows out by `from`"
        raise InputError(
            f"{timed.places[timed.before]}: is before the start of the model, at t = {first:g}. "
            f"Move "
            f"time.start or its start_date back, or {remedy}."
        )
    if timed.times[-1] == start:
        raise InputError("has no row after the start. Add some.")


def _check_values(series: Observed, cumulative: bool) -> None:
    values = series.values
    if not len(values):
        raise InputError(
            f"column {series.name}: has no values. Fill it, or take it out of [fit.observe]."
        )
    faults = []
    if series.known is not None:
        what = "sample size" if series.noise == "binomial" else "standard deviation"
        empty_sample = (series.noise == "binomial") & (series.known == 0)
        faults.append(
            (
                ~((series.known > 0) | empty_sample),
                f"has no positive {what}. Give one, or empty the cell",
            )
        )
    if series.noise in COUNTS:
        joining = "Join the rows into longer periods, as every = 7, or correct it"
        remedy = joining if series.total else "Correct it"
        negative = f"is negative, which a count cannot be. {remedy}, or empty the cell"
        faults += [
            (
                values < 0,
                f"is how the running total changes, but a count cannot be negative. {joining}"
                if cumulative
                else negative,
            ),
            (
                values % 1 != 0,
                "is not a whole number, as a count must be. Give the count, or use normal or "
                "log-normal noise",
            ),
        ]
    if series.noise == "binomial" and series.known is not None:
        faults.append((values > series.known, "is more than its sample size. Correct one of them"))
        faults.append((series.known % 1 != 0, "has a sample size that is not whole. Correct it"))
    if series.noise == "log-normal":
        reason = "is not positive, as log-normal noise needs. Empty the cell, or use another noise"
        faults.append((values <= 0, reason))
    for wrong, reason in faults:
        if wrong.any():
            raise InputError(
                f"{series.places[wrong.argmax()]}, column {series.name}: {values[wrong][0]:g} "
                f"{reason}."
            )
