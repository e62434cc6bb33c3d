"""What the columns of a table's time say: dates, or plain numbers."""

import functools
from collections.abc import Callable, Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np

from ocp.errors import InputError, excerpt
from ocp.tables import dates
from ocp.tables.calendar import DAYS, Numbers
from ocp.tables.column_kinds import CYCLES, ColumnKinds, is_a_time, part_number
from ocp.tables.dates import Dates, read_dates
from ocp.tables.numbers import UNSAVED, is_number
from ocp.tables.table import not_a_number
from ocp.tables.words import (
    MONTH_OF,
    unit_of,
)


class Counted(NamedTuple):
    """Times that are plain numbers, in the `unit` that the header names."""

    values: Numbers
    unit: str | None


class TimeReader(ColumnKinds):
    def read(self, columns: Sequence[int]) -> Dates | Counted:
        """Every row must have a time."""
        for index in columns:
            for cell in self.table.cells(index):
                if cell[1] == UNSAVED:
                    raise not_a_number(cell, self._title(index))
        if len(columns) > 1:
            return self._composed(columns)
        (index,) = columns
        title = self._title(index)
        cells = self.table.cells(index)
        if self._is_serial(index):
            (serials,) = self.table.numbers([index])
            return Dates(list(map(dates.from_serial, serials.tolist())), "serial dates")
        if self._is_dated(index) or not self._mostly(index, is_a_time):
            return read_dates(cells, title, self.order)
        if self._mostly(index, lambda cell: cell.lower().rstrip(".") in MONTH_OF):
            return self._months_alone(index)
        if self._mostly(index, is_number):
            (values,) = self.table.numbers([index])
            unit = unit_of(title)
        else:
            values = np.array(self._whole(index), dtype=float)
            unit = unit_of(cells[0][1]) or unit_of(title)
        return self._calendar_years(values, unit) or self._counted(index, Counted(values, unit))

    def _calendar_years(self, values: Numbers, unit: str | None) -> Dates | None:
        """2010 is a date, unless the model's own time is near it."""
        calendar = self.calendar
        yearly = unit == "year" or (unit is None and unit_of(calendar.unit) in ("year", None))
        as_written = calendar.start > 1500 or (unit is None and values.min() <= calendar.end)
        if not yearly or as_written or values.min() < 1600 or values.max() >= 2200:
            return None
        if calendar.date is None:  # whole years from the first, without leap days
            first = datetime(int(values.min()), 12, 31)
            elapsed = (values - values.min()) * DAYS["year"]
            return Dates([first + timedelta(days) for days in elapsed.tolist()], dates.YEARS)
        if not (values % 1).any():
            return Dates([datetime(int(year), 12, 31) for year in values], dates.YEARS)
        starts = [datetime(int(y), 1, 1) + timedelta(y % 1 * DAYS["year"]) for y in values.tolist()]
        return Dates(starts, "decimal years")

    def _counted(self, index: int, counted: Counted) -> Counted:
        """Refuse numbers that cannot be times since the start."""
        cells = self.table.cells(index)
        values = counted.values
        steps = np.diff(values)
        forward = values if (steps > 0).sum() >= (steps < 0).sum() else values[::-1]
        falls = np.flatnonzero(np.diff(forward) < 0)
        cycle = CYCLES.get(counted.unit or "", 0)
        if len(falls) and 4 * len(falls) < len(values) and 0.85 * cycle < values.max() <= cycle:
            before, after = forward[falls[0]], forward[falls[0] + 1]
            if after < forward[0] and before > 0.85 * cycle:
                raise InputError(
                    f"column {self._title(index)}: starts again after {before:g}, so it is only "
                    f"part of a "
                    'date. Add the year, and name both, as time = ["year", "week"].'
                )
        times = values * self.calendar.factor(counted.unit)
        if times.min() > self.calendar.end and times.min() - self.calendar.start > 2 * np.ptp(
            times
        ):
            line, text = cells[int(values.argmin())]
            raise InputError(
                f"line {line}: the first time, '{excerpt(text)}', would be t = {times.min():g}, "
                f"long after the "
                "model's end. If it is part of a date, give whole dates; otherwise move time.end."
            )
        return counted

    def _whole(self, index: int, *, repeats: bool = False) -> list[int]:
        """With `repeats`, an empty cell has the value above it, as a merged cell does."""
        numbers: list[int] = []
        for cell in self.table.cells(index):
            number = numbers[-1] if repeats and numbers and not cell[1] else part_number(cell[1])
            if number is None:
                raise not_a_number(cell, self._title(index))
            numbers.append(number)
        return numbers

    def _months_alone(self, index: int) -> Dates:
        """They follow one another from the model's start."""
        months = self._whole(index)
        start = self.calendar.date
        steps = np.diff([start.month if start else 0, *months]) % 12
        if start is None or steps.max() > 1:
            raise InputError(
                f"column {self._title(index)}: its months have no year. Add a column of years, and "
                f"name "
                'both, as time = ["year", "month"].'
            )
        counts = (12 * start.year + start.month - 1 + np.cumsum(steps)).tolist()
        ends = [dates.month_end(count // 12, count % 12 + 1) for count in counts]
        return Dates(ends, f"{dates.MONTHS}, from {ends[0]:%B %Y} on")

    def _composed(self, columns: Sequence[int]) -> Dates:
        roles = [
            self._role(i) or ("date" if self._is_dated(i) else self._guessed_role(i))
            for i in columns
        ]
        parts = dict(zip(roles, columns, strict=True))
        titles = " ".join(map(self._title, columns))
        if set(parts) == {"date", "clock"}:
            clocks = (dates.split_clock(cell)[1] for _, cell in self.table.cells(parts["clock"]))
            days = read_dates(self.table.cells(parts["date"]), titles, self.order)
            return days._replace(values=[d + c for d, c in zip(days.values, clocks, strict=True)])
        forms: dict[tuple[str, ...], tuple[Callable[..., datetime], str]] = {
            ("year", "month", "day"): (datetime, "dates"),
            ("year", "month"): (dates.month_end, dates.MONTHS),
            ("year", "week"): (
                functools.partial(dates.week_end, mmwr="mmwr" in titles.lower()),
                dates.week_words(titles),
            ),
        }
        order = next((key for key in forms if sorted(key) == sorted(map(str, roles))), None)
        if order is None:
            raise InputError(
                f"line {self.table.line}: the columns {', '.join(map(self._title, columns))} do "
                f"not make a "
                'date. Name a year with a week, a month, or a month and a day, as time = ["year", '
                '"week"].'
            )
        make, words = forms[order]
        numbers = zip(*(self._whole(parts[r], repeats=r != order[-1]) for r in order), strict=True)
        values = []
        for (line, _), each in zip(self.table.rows, numbers, strict=True):
            try:
                values.append(make(*each))
            except ValueError:
                text = "-".join(map(str, each))
                if "week" in order:
                    raise dates.no_such_week((line, text)) from None
                raise InputError(f"line {line}: {text} is not a date. Correct it.") from None
        return Dates(values, words)

    def _guessed_role(self, index: int) -> str | None:
        """For a column that the user has named as part of the time."""
        numbers = [number for cell in self._distinct(index) if (number := part_number(cell))]
        if numbers and min(numbers) >= 1600:
            return "year"
        title = self._title(index).lower()
        return unit_of(title) or (
            "week" if "week" in title or max(numbers, default=0) > 31 else None
        )
