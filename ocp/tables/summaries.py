"""The rows that hold totals, units or remarks. They have no time; any other row must have one."""

import functools
from collections.abc import Sequence

from ocp.tables.cells import Row
from ocp.tables.column_kinds import is_a_time
from ocp.tables.numbers import UNSAVED, is_number, parse
from ocp.tables.table import Table
from ocp.tables.words import names_a_summary


def _cell(row: Row, index: int) -> str:
    return row[1][index] if index < len(row[1]) else ""


def summary_rows(table: Table, time: Sequence[int], values: Sequence[int]) -> list[Row]:
    """`time` and `values` are the columns that are read."""

    @functools.cache
    def is_time(cell: str) -> bool:
        return is_a_time(cell) and not names_a_summary(cell)

    found = []
    for row in table.rows:
        cells = [_cell(row, index) for index in time]
        if all(map(is_time, cells)):
            continue
        numbers = [k for k in values if is_number(_cell(row, k)) or _cell(row, k) == UNSAVED]
        if (
            not numbers
            or any(map(names_a_summary, row[1]))
            or (row is table.rows[-1] and not any(cells) and _ends_with_its_sum(table, numbers[0]))
        ):
            found.append(row)
    return found


def _ends_with_its_sum(table: Table, index: int) -> bool:
    mark = table.decimal_mark(index, counts=True)
    *parts, last = (parse(cell, mark) or 0 for _, cell in table.cells(index))
    return len(parts) > 2 and last == sum(parts)
