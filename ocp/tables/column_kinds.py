"""What a column's content says it is: dates, serial dates, or a part of a date."""

import re
from collections.abc import Callable, Collection

import numpy as np

from ocp.tables import dates
from ocp.tables.calendar import Calendar
from ocp.tables.dates import looks_like_a_date
from ocp.tables.numbers import UNSAVED, is_number, parse
from ocp.tables.table import Table
from ocp.tables.words import (
    MONTH_OF,
    bare_label,
    is_plain_date,
    is_time_header,
    names_a_date,
    units_in,
)

_SAMPLE = 400
CYCLES = {"day": 31, "week": 53, "month": 12}


def part_number(cell: str) -> int | None:
    """A year, month, week or day: 7, "07", "Week 7", "Minggu ke-7" or "Juli"."""
    text = cell.lower().rstrip(".")
    found = re.fullmatch(r"([a-z ]*[ .-]?)(\d{1,4})(?:\.0*(?:e\+00)?)?", text)
    if found and (not found[1] or units_in(found[1]) or found[1].strip(" .-") in ("w", "m", "ke")):
        return int(found[2])
    number = parse(text, ".")
    return int(number) if number is not None and number.is_integer() else MONTH_OF.get(text)


def is_a_time(cell: str) -> bool:
    return (
        is_number(cell)
        or looks_like_a_date(cell)
        or part_number(cell) is not None
        or (":" in cell and not dates.split_clock(cell)[0])
        or cell == UNSAVED
    )


class ColumnKinds:
    """`taken` are the columns that hold something else, and `order` is the key `dates`."""

    def __init__(
        self, table: Table, taken: Collection[int], calendar: Calendar, order: str | None
    ) -> None:
        self.table = table
        self.calendar = calendar
        self.order = order
        self.free = [index for index in range(len(table.header)) if index not in taken]

    def _title(self, index: int) -> str:
        return self.table.header[index]

    def _distinct(self, index: int) -> list[str]:
        return list(dict.fromkeys(cell for _, cell in self.table.cells(index) if cell))[:_SAMPLE]

    def _mostly(self, index: int, test: Callable[[str], object]) -> bool:
        """Rows of totals and of notes aside."""
        cells = [cell for _, cell in self.table.cells(index)[:_SAMPLE] if cell]
        return 2 * sum(bool(test(cell)) for cell in cells) > len(cells)

    def _is_dated(self, index: int) -> bool:
        """A count could pass for 201852, but not a whole column of them."""
        numbers = [cell for cell in self._distinct(index) if is_number(cell)]
        if numbers and not all(map(looks_like_a_date, numbers)):
            return False
        return self._mostly(index, looks_like_a_date)

    def _is_serial(self, index: int) -> bool:
        values = [parse(cell, ".") for cell in self._distinct(index) if is_number(cell)]
        if not values or not all(value and dates.could_be_serial(value) for value in values):
            return False
        title = self._title(index)
        if names_a_date(title):
            return True
        if self.calendar.date is None or min(filter(None, values)) < self.calendar.end < np.inf:
            return False
        days = [dates.from_serial(value).date() for value in values if value]
        return min(abs((day - self.calendar.date).days) for day in days) < 366

    def _role(self, index: int) -> str | None:
        """Which part of a date it is, by its header and its content together."""
        cells = self._distinct(index)
        if self._mostly(index, lambda cell: cell.lower().rstrip(".") in MONTH_OF):
            return "month"
        if self._mostly(index, lambda cell: ":" in cell and not dates.split_clock(cell)[0]):
            return "clock"
        numbers = [number for cell in cells if (number := part_number(cell)) is not None]
        title = self._title(index)
        units = units_in(bare_label(title)) if is_time_header(title) else []
        unit = units[0] if units else "day" if is_plain_date(title) else None
        if not numbers or not self._mostly(index, lambda cell: part_number(cell) is not None):
            return None
        if min(numbers) >= 1600 and max(numbers) < 2200:
            return "year" if "year" in units_in(title) else None
        return unit if unit in CYCLES and max(numbers) <= CYCLES[unit] else None
