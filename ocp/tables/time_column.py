"""Which columns hold a table's time."""

import itertools
from datetime import datetime

import numpy as np

from ocp.errors import InputError
from ocp.tables import dates
from ocp.tables.calendar import DAYS
from ocp.tables.column_kinds import ColumnKinds, part_number
from ocp.tables.dates import looks_like_a_date, read_dates
from ocp.tables.numbers import is_number, parse
from ocp.tables.words import (
    is_plain_date,
    is_plain_time,
    is_time_header,
    names_a_date,
    names_a_start,
    unit_of,
    units_in,
    words_in,
)

_ROW_NUMBERS = {
    "no",
    "nomor",
    "nr",
    "id",
    "index",
    "row",
    "n",
    "number",
    "unnamed",
    "objectid",
    "fid",
}


class TimeFinder(ColumnKinds):
    def find(self) -> list[int]:
        """A column t comes first, then dates, then the parts of a date, then a count of days."""
        named = [index for index in self.free if is_time_header(self._title(index))]
        numeric = [
            i
            for i in named
            if self._mostly(i, lambda c: is_number(c) or part_number(c) is not None)
        ]
        if plain := [index for index in numeric if is_plain_time(self._title(index))]:
            return plain[:1]
        varying = [i for i in self.free if len(self._distinct(i)) > 1 or len(self.table.rows) == 1]
        dated = [index for index in varying if self._is_dated(index)]
        dated = dated or [i for i in varying if names_a_date(self._title(i)) and self._is_serial(i)]
        parts = self._parts()
        if dated:
            return [self._one_of(dated, parts)]
        if len(parts) > 1 and self._need_each_other(parts):
            return list(parts.values())
        unread = [i for i in varying if names_a_date(self._title(i)) and i not in numeric]
        if counted := [index for index in numeric if index in varying] or numeric:
            return [min(counted, key=lambda index: DAYS[unit_of(self._title(index)) or "day"])]
        return self._by_elimination(unread or [i for i in named if i in varying], varying, parts)

    def _parts(self) -> dict[str, int]:
        roles = [(role, index) for index in self.free if (role := self._role(index))]
        parts = dict(reversed(roles))
        if "year" in parts and {"month", "day"} <= set(parts):
            wanted = ["year", "month", "day"]
        elif "year" in parts and "week" in parts:
            wanted = ["year", "week"]
        else:
            wanted = ["year", "month", "week", "day"]
        return {role: parts[role] for role in wanted if role in parts}

    def _need_each_other(self, parts: dict[str, int]) -> bool:
        """Whether the finest is no running count, which would be the time alone."""
        *coarser, finest = parts.values()
        named = [i for i in self.free if is_time_header(self._title(i)) and i not in parts.values()]
        shortest = DAYS[list(parts)[-1]]
        if any(DAYS[unit_of(self._title(index)) or "year"] < shortest for index in named):
            return False
        roles = [self._role(index) for index in self.free]
        if repeated := [role for role in parts if roles.count(role) > 1]:
            raise InputError(
                f"line {self.table.line}: more than one column holds a {repeated[0]}. Name "
                f"the "
                'columns of the time, as time = ["year", "week"].'
            )
        rows = zip(*(self.table.cells(index) for index in (*coarser, finest)), strict=True)
        keys = {tuple(part_number(cell) for _, cell in row) for row in rows}
        finest_in_order = [key[-1] or 0 for key in sorted(key for key in keys if None not in key)]
        running = all(one < other for one, other in itertools.pairwise(finest_in_order))
        has_blanks = any(None in key[:-1] and key[-1] for key in keys)
        in_a_calendar = "year" in parts and (self.calendar.date is not None or has_blanks)
        return in_a_calendar or not running or not self._mostly(finest, is_number)

    def _one_of(self, dated: list[int], parts: dict[str, int]) -> int:
        """Columns of dates may repeat one another, or a coarser one may sum up a finer."""
        plain = [index for index in dated if is_plain_date(self._title(index))]
        counts = {
            index: len({cell for _, cell in self.table.cells(index) if looks_like_a_date(cell)})
            for index in dated
        }
        periods = [i for i in dated if set(units_in(self._title(i))) & {"week", "month", "year"}]
        rivals = [i for i in dated if i not in periods or 2 * counts[i] > max(counts.values())]
        readings = {index: self._tried(index) for index in rivals}
        readable = [index for index in rivals if readings[index]] or rivals
        choice = next((index for index in (*plain, *readable) if index in readable), readable[0])
        others = [
            index for index in rivals if readings[index] and readings[index] != readings[choice]
        ]
        others += [
            index
            for index in rivals
            if not readings[index] and index not in plain and index != choice
        ]
        if names_a_start(self._title(choice)) and "week" in parts:
            others.append(parts["week"])
        if others and plain != [choice]:
            names = " or ".join(f"'{self._title(index)}'" for index in (choice, *others[:3]))
            raise InputError(
                f"line {self.table.line}: the time could be {names}. Name the one that ends each "
                f'row\'s period, as time = "{self._title(others[-1])}".'
            )
        return choice

    def _tried(self, index: int) -> list[datetime] | None:
        if self._is_serial(index):
            numbers = (parse(cell, ".") for _, cell in self.table.cells(index))
            return [dates.from_serial(number) for number in numbers if number]
        cells = [cell for cell in self.table.cells(index) if looks_like_a_date(cell[1])]
        try:
            return read_dates(cells, self._title(index), self.order).values
        except InputError:
            return None

    def _by_elimination(
        self, suspects: list[int], varying: list[int], parts: dict[str, int]
    ) -> list[int]:
        """Reading a suspect says what is wrong with it."""
        serial = [index for index in varying if self._is_serial(index) and self._is_monotone(index)]
        if "month" in parts or suspects or len(serial) == 1:
            return [parts["month"]] if "month" in parts else (suspects or serial)[:1]
        others = [i for i in varying if not set(words_in(self._title(i))) <= _ROW_NUMBERS]
        if len(others) == 1 and self._is_monotone(others[0]):
            return others
        names = [self._title(index) for index in self.free if self._title(index)]
        example = f', or name the one that holds the time, as time = "{names[0]}"' if names else ""
        raise InputError(f"line {self.table.line}: needs a column t, or date{example}.")

    def _is_monotone(self, index: int) -> bool:
        values = [parse(cell, ".") for cell in self._distinct(index) if is_number(cell)]
        steps = np.diff([value for value in values if value is not None])
        return self._mostly(index, is_number) and bool((steps > 0).all() or (steps < 0).all())
