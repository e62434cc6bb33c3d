"""The one reader of values against time, for case data, series and policies."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ocp.errors import InputError
from ocp.tables.calendar import Calendar, Numbers
from ocp.tables.cells import name_of
from ocp.tables.dates import Dates
from ocp.tables.numbers import could_be_thousands, parse
from ocp.tables.selection import Selection
from ocp.tables.strata import Strata
from ocp.tables.summaries import summary_rows
from ocp.tables.table import Table
from ocp.tables.time_column import TimeFinder
from ocp.tables.time_values import Counted, TimeReader
from ocp.tables.wide import dated_columns, turned
from ocp.tables.words import bare_label, is_time_header, names_a_start


class Wanted(NamedTuple):
    """A column by any of its `names`. `counts` are whole numbers. Values are `lasting` unless each
    belongs to its own period alone. With `gaps`, a cell may be empty. Only `additive` values can be
    added over rows."""

    names: tuple[str, ...]
    counts: bool = False
    lasting: bool = True
    gaps: bool = False
    additive: bool = True


@dataclass
class Timed:
    """`values[column][row]` at the `times`, in order. `places` name the rows for messages, and
    `labels` their times. The first `before` rows precede the window. `account` says what was read
    and converted, and `notes` what deserves a look."""

    times: Numbers
    values: list[Numbers]
    places: list[str]
    labels: list[str]
    before: int = 0
    account: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def read_timed(
    source: Any,
    table: Table,
    wanted: Sequence[Wanted],
    selection: Selection,
    calendar: Calendar,
    repeats: str,
) -> Timed:
    """`repeats` says what rows of one time are: "jumps", "replicates", or "parts" to be added where
    `where` has chosen them."""
    return _Reader(source, table, wanted, selection, calendar, repeats).read()


class _Reader:
    def __init__(
        self,
        source: Any,
        table: Table,
        wanted: Sequence[Wanted],
        selection: Selection,
        calendar: Calendar,
        repeats: str,
    ) -> None:
        self.wanted = wanted
        self.selection = selection
        self.calendar = calendar
        self.repeats = repeats
        self.account = [_source_words(source, table, selection)]
        self.notes: list[str] = []
        where = selection.where or {}
        self.wide = (
            bool(dated_columns(table.header))
            and not selection.time
            and not _has_time(table, wanted)
        )
        lists = [name for name, value in where.items() if isinstance(value, list)]
        if self.wide:
            table = turned(table, [each.names[0] for each in wanted], selection.where is not None)
            self.account.append("Its headers are dates, so it was turned.")
            self.columns = list(range(1, len(wanted) + 1))
            self.listed = [index for name in lists for index in table.matches(name)]
        else:
            self.columns = [table.column(*each.names) for each in wanted]
            self.listed = [table.column(name) for name in lists]
        self.table = table

    def read(self) -> Timed:
        time_columns = self._time_columns()
        self.table = self._without_summaries(time_columns)
        self.table.check_headers()
        stamps = TimeReader(self.table, self.columns, self.calendar, self.selection.dates).read(
            time_columns
        )
        labels = self._labels(stamps, time_columns)
        times, first, last = self._times(stamps)
        order = self._order(times, first, last)
        marks = [
            self._mark(index, each) for index, each in zip(self.columns, self.wanted, strict=True)
        ]
        self.table = self.table.with_rows([self.table.rows[row] for row in order])
        before = int((times[order] < first).sum())
        values = [
            self._values(index, mark, each, before)
            for index, mark, each in zip(self.columns, marks, self.wanted, strict=True)
        ]
        written = [
            " ".join(cell for _, cell in row)
            for row in zip(*map(self.table.cells, time_columns), strict=True)
        ]
        places = [
            f"line {line} ({text})"
            for (line, _), text in zip(self.table.rows, written, strict=True)
        ]
        timed = Timed(
            times[order],
            values,
            places,
            [labels[row] for row in order],
            before,
            self.account,
            self.notes,
        )
        self.account.insert(1 + self.wide, self._time_words(stamps, time_columns, timed))
        return self._with_repeats_settled(timed, time_columns)

    def _finder(self) -> TimeFinder:
        return TimeFinder(self.table, self.columns, self.calendar, self.selection.dates)

    def _time_columns(self) -> list[int]:
        if self.wide:
            return [0]
        try:
            return [
                self.table.column(name) for name in self.selection.time
            ] or self._finder().find()
        except InputError as error:
            raise InputError(f"time: {error}" if self.selection.time else str(error)) from None

    def _without_summaries(self, time_columns: list[int]) -> Table:
        rows = summary_rows(self.table, time_columns, self.columns)
        if not 0 < len(rows) < len(self.table.rows):
            return self.table
        listed = ", ".join(str(line) for line, _ in rows[:6]) + ", ..." * (len(rows) > 6)
        self.account.append(f"Left out as totals, units or remarks: line {listed}.")
        left_out = set(map(id, rows))
        return self.table.with_rows([row for row in self.table.rows if id(row) not in left_out])

    def _labels(self, stamps: Dates | Counted, time_columns: list[int]) -> list[str]:
        if isinstance(stamps, Dates):
            return [f"{date:%Y-%m-%d %H:%M}".removesuffix(" 00:00") for date in stamps.values]
        title = bare_label(self.table.header[time_columns[0]])
        return [f"{title} {value:g}" for value in stamps.values]

    def _times(self, stamps: Dates | Counted) -> tuple[Numbers, float, float]:
        """The model's time of each row, and the ends of the window."""
        calendar = self.calendar
        first, last = (
            _instant(self.selection.first),
            _instant(self.selection.last, whole_day=True),
        )
        if isinstance(stamps, Dates):
            later = [
                date for date in stamps.values if not isinstance(first, datetime) or date >= first
            ]
            origin = calendar.origin(min(later or stamps.values))
            times = calendar.from_dates(stamps.values, origin)
        else:
            if calendar.date is None and datetime in (type(first), type(last)):
                raise InputError(
                    "has no dates, so `from` and `to` cannot be dates. Give them as times, or set "
                    "time.start_date."
                )
            origin = calendar.origin(datetime.min) if calendar.date else datetime.min
            times = stamps.values * calendar.factor(stamps.unit)
        ends = [
            calendar.from_dates([end], origin).item() if isinstance(end, datetime) else end
            for end in (first, last)
        ]
        slack = 1e-12 * np.abs(times).max()
        return (
            times,
            -np.inf if ends[0] is None else ends[0] - slack,
            np.inf if ends[1] is None else ends[1] + slack,
        )

    def _order(self, times: Numbers, first: float, last: float) -> list[int]:
        """The rows up to the window's end, in order of time."""
        if not ((times >= first) & (times <= last)).any():
            raise InputError(
                f"no row lies between `from` and `to`: its times run from t = {times.min():g} to "
                f"{times.max():g}. Widen them."
            )
        steps = np.diff(times)
        newest_first = len(steps) > 0 and (steps <= 0).all() and steps.any()
        if (
            self.repeats == "jumps"
            and not (newest_first or self.listed or self.wide)
            and (steps < 0).any()
        ):
            line = self.table.rows[int(np.argmax(steps < 0)) + 1][0]
            several = len(np.unique(times)) < 0.6 * len(times)
            remedy = "Choose one place's rows by `where`" if several else "Sort the rows by t"
            raise InputError(f"line {line}: time goes backward. {remedy}.")
        order = np.arange(len(times))[:: -1 if newest_first else 1]
        order = order[np.argsort(times[order], kind="stable")]
        return order[times[order] <= last].tolist()

    def _mark(self, index: int, wanted: Wanted) -> str:
        mark = self.table.decimal_mark(index, counts=wanted.counts)
        title = self.table.header[index]
        cells = self.table.cells(index)
        thousands = "," if mark == "." else "."
        if example := next(
            (c for _, c in cells if thousands in c and parse(c, mark) is not None), None
        ):
            self.account.append(f"In {title}, {example} is read as {parse(example, mark):.12g}.")
        elif mark == ",":
            self.account.append(f"In {title}, the comma is the decimal mark.")
        elif could_be_thousands(cells):
            self.notes.append(
                f"In {title}, {cells[0][1]} is read as a decimal. If its points mark thousands, "
                f"take them out."
            )
        if self.table.in_percent(index) or any(cell.endswith("%") for _, cell in cells):
            self.account.append(f"{title} is in per cent, and was divided by 100.")
        return mark

    def _values(self, index: int, mark: str, wanted: Wanted, before: int) -> Numbers:
        """What stands before the window may be anything."""
        early = [parse(cell, mark) for _, cell in self.table.cells(index)[:before]]
        if before:
            legible = [
                row for row, value in zip(self.table.rows, early, strict=False) if value is not None
            ]
            known = iter(self.table.with_rows(legible).values(index, mark).tolist())
            early = [np.nan if value is None else next(known) for value in early]
        within = self.table.with_rows(self.table.rows[before:])
        return np.append(np.array(early, dtype=float), within.values(index, mark, gaps=wanted.gaps))

    def _time_words(self, stamps: Dates | Counted, time_columns: list[int], timed: Timed) -> str:
        titles = " and ".join(self.table.header[index] for index in time_columns)
        if isinstance(stamps, Dates):
            kind = f", as {stamps.words}"
        else:
            factor = self.calendar.factor(stamps.unit)
            kind = f", in {stamps.unit}s, each {factor:g} {self.calendar.unit}" * (factor != 1)
        if names_a_start(titles) and not all(each.lasting for each in self.wanted):
            self.notes.append(
                f"{titles} may be the first day of each period, but a total is taken to end at its "
                f"row's time."
            )
        source = "the header" if self.wide else titles
        return (
            f"Time is {source}{kind}: {timed.labels[timed.before]} to {timed.labels[-1]}, "
            f"or t = {timed.times[timed.before]:g} to {timed.times[-1]:g}."
        )

    def _with_repeats_settled(self, timed: Timed, time_columns: list[int]) -> Timed:
        distinct, firsts, moment = np.unique(timed.times, return_index=True, return_inverse=True)
        twice = np.flatnonzero(np.diff(timed.times[timed.before :]) == 0) + timed.before
        if len(distinct) == len(moment) or self.repeats == "replicates":
            return timed
        strata = Strata(self.table, moment, {*time_columns, *self.columns}, self.listed)
        if self.repeats == "jumps" and not (strata.columns or self.wide):
            return timed
        chosen = self.selection.where is not None and (
            self.repeats == "parts" or self.wide or not strata.unlisted
        )
        if not (chosen and strata.columns and strata.tells_all_apart):
            if (
                self.repeats == "jumps"
                and not self.selection.where
                and len(twice) < len(distinct) / 2
            ):
                return timed
            if not len(twice):  # before the window, where no repeated row can be relied on
                return _without_repeats(timed, firsts, np.bincount(moment) > 1)
            remedy = "Keep one row for each time"
            if strata.columns and not chosen:
                remedy = f"Choose among the rows, as {strata.example}"
            if self.repeats == "parts" and all(each.lasting for each in self.wanted):
                remedy += ", or say replicates = true if they are samples of one quantity"
            row = twice[0]
            raise InputError(
                f"{timed.places[row + 1]}: repeats the time of {timed.places[row]}. {remedy}."
            )
        for each in (each for each in self.wanted if not each.additive):
            raise InputError(
                f"column {each.names[0]}: cannot be added over rows. Choose one for each time."
            )
        strata.check(timed.values)
        titles = " and ".join(self.table.header[index] for index in strata.columns)
        names = "; ".join(", ".join(filter(None, label)) for label in strata.labels[:10])
        more = "; ..." * (len(strata.labels) > 10)
        self.account.append(f"The rows of each time were added over {titles}: {names}{more}.")
        sums = [
            strata.added(c, lasting=each.lasting)
            for c, each in zip(timed.values, self.wanted, strict=True)
        ]
        if len(moment) < len(distinct) * len(strata.labels):
            self.notes.append(f"At some times, not every {titles} has a row.")
        return dataclasses.replace(
            _without_repeats(timed, firsts, np.zeros(len(firsts), dtype=bool)), values=sums
        )


def _without_repeats(timed: Timed, firsts: np.ndarray, unknown: np.ndarray) -> Timed:
    return dataclasses.replace(
        timed,
        times=timed.times[firsts],
        values=[np.where(unknown, np.nan, column[firsts]) for column in timed.values],
        places=[timed.places[row] for row in firsts],
        labels=[timed.labels[row] for row in firsts],
        before=int((firsts < timed.before).sum()),
    )


def _has_time(table: Table, wanted: Sequence[Wanted]) -> bool:
    """Whether columns such as 2019, 2020 and 2021 are series, beside a column of weeks."""
    return all(any(map(table.matches, each.names)) for each in wanted) or any(
        is_time_header(title) and len({cell for _, cell in table.cells(index)}) > 1
        for index, title in enumerate(table.header)
    )


def _instant(end: float | str | None, *, whole_day: bool = False) -> float | datetime | None:
    if not isinstance(end, str):
        return end
    instant = datetime.fromisoformat(end)
    return instant + timedelta(days=1, seconds=-0.5) if whole_day and len(end) == 10 else instant


def _source_words(source: Any, table: Table, selection: Selection) -> str:
    name = Path(name_of(source)).name + (f", sheet '{table.sheet}'" if table.sheet else "")
    if not selection.where:
        return f"Read {name}: {len(table.rows)} rows."
    conditions = "; ".join(
        f"{key} is {' or '.join(map(str, value if isinstance(value, list) else [value]))}"
        for key, value in selection.where.items()
    )
    return f"Read {name}: {len(table.rows)} of {table.length} rows, where {conditions}."
