"""Finding a table in a file: its sheet or delimiter, its header, and the rows that are wanted."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from ocp import limits
from ocp.errors import InputError, excerpt, suggest
from ocp.tables.cells import Grid, Row, grids, visible
from ocp.tables.dates import looks_like_a_date
from ocp.tables.numbers import UNSAVED, is_number
from ocp.tables.row_filter import RowFilter
from ocp.tables.table import Table
from ocp.tables.words import MONTH_OF, bare_label, is_time_header, unit_of

# Whether a row of cells, cut by this delimiter, is the header.
HeaderTest = Callable[[list[str], str], bool]
# Title rows above the header are passed over, up to this many.
_TITLE_ROWS = 50


def read_table(
    source: Any,
    tests: Sequence[HeaderTest],
    wanted: str,
    *,
    sheet: str | None = None,
    where: Mapping[str, Any] | None = None,
    two_rows: bool = False,
) -> Table:
    """The table whose header passes the first of the `tests` that any passes. `wanted` tells the
    user what the header should hold. With `two_rows`, a header may have a second row."""
    candidates = _chosen(grids(source), sheet)
    tops = [(grid, _top(grid)) for grid in candidates]
    for test in tests:
        found = [
            (grid, top, place)
            for grid, top in tops
            if (place := _place_of_header(top, grid, test)) is not None
        ]
        if not found:
            continue
        grid, top, place = found[0]
        if grid.sheet is not None:
            _check_one_sheet([each for each, _, _ in found])
        empty = _headed(grid, top, place, two_rows)
        return _filled(empty, grid, RowFilter(empty, where or {}))
    raise InputError(f"no header row was found. Give the columns names: {wanted}.")


def _chosen(candidates: list[Grid], sheet: str | None) -> list[Grid]:
    if sheet is None:
        return [grid for grid in candidates if not grid.hidden]
    names = [grid.sheet for grid in candidates if grid.sheet is not None]
    if not names:
        raise InputError(f"is no workbook, so it has no sheet '{excerpt(sheet)}'. Remove `sheet`.")
    named = [g for g in candidates if (g.sheet or "").strip().lower() == sheet.strip().lower()]
    if not named:
        raise InputError(f"has no sheet '{excerpt(sheet)}'. {suggest(sheet, names)}")
    return named


def _top(grid: Grid) -> list[Row]:
    """The first rows, or as many of them as this delimiter can cut."""
    rows = []
    try:
        for line, cells in itertools.islice(grid.rows(), _TITLE_ROWS + 3):
            rows.append((line, list(map(visible, cells))))
    except InputError:
        raise
    except Exception:  # under the wrong delimiter, a stray quote swallows the rest of the file
        if grid.delimiter == "," and not rows:
            raise
    return rows


def _place_of_header(top: list[Row], grid: Grid, test: HeaderTest) -> int | None:
    passing = (k for k, (_, cells) in enumerate(top[:_TITLE_ROWS]) if test(cells, grid.delimiter))
    return next(passing, None)


def _check_one_sheet(found: list[Grid]) -> None:
    first, *others = found
    if any(list(other.rows()) != list(first.rows()) for other in others):
        names = ", ".join(f"'{grid.sheet}'" for grid in found[:8])
        raise InputError(
            f'more than one sheet would do: {names}. Choose one, as sheet = "{first.sheet}", or '
            "save it as a file of its own."
        )


def holds_data(cells: list[str]) -> bool:
    return any(
        is_number(cell) or looks_like_a_date(cell) or cell.lower() in MONTH_OF or cell == UNSAVED
        for cell in cells
    )


def _headed(grid: Grid, top: list[Row], place: int, two_rows: bool) -> Table:
    """The table without its rows. A row of words beside the header is part of it."""
    line, cells = top[place]
    plain = Table(line, cells, [], grid.delimiter, sheet=grid.sheet)
    if not two_rows or holds_data(cells):
        return plain
    below = top[place + 1][1] if place + 1 < len(top) else []
    above = top[place - 1][1] if place else []
    data_follow = any(holds_data(cells) for _, cells in top[place + 2 :])
    if any(below[1:]) and not holds_data(below) and data_follow and not _is_comment(below):
        return _joined(plain, cells, below, top[place + 1][0])
    fills_a_gap = any(upper and not lower for upper, lower in zip(above, cells, strict=False))
    spans_columns = len(above) == len(cells) and any(above[1:])
    return _joined(plain, above, cells, line) if fills_a_gap or spans_columns else plain


def _joined(table: Table, upper: list[str], lower: list[str], line: int) -> Table:
    """A name in the upper row reaches over the empty cells to its right, as a merged cell does."""
    header = []
    aliases: list[tuple[str, ...]] = []
    group = ""
    for first, second in itertools.zip_longest(upper, lower, fillvalue=""):
        group = first or (group if second else "")
        unit = second.strip("()[]")
        is_unit = unit != second or unit == "%" or (is_time_header(first) and unit_of(unit))
        if first and is_unit:
            header.append(f"{first} ({unit})")
        elif second.startswith("#") or is_time_header(first):  # a tag, as humanitarian data have
            header.append(first)
        else:
            header.append(second or first)
        aliases.append((second, group, f"{bare_label(group)} {second}".strip()))
    return dataclasses.replace(table, line=line, header=header, aliases=aliases)


def _is_comment(cells: list[str]) -> bool:
    return cells[0].startswith("# ")


def _filled(table: Table, grid: Grid, keeps: RowFilter) -> Table:
    """Rows are chosen as they are read, and equal cells share one text, which bounds the memory."""
    clean = functools.cache(visible)
    rows = []
    length = 0
    cells_kept = 0
    for line, cells in _body(grid, table.line):
        length += 1
        if length > limits.TABLE_ROWS:
            raise InputError(f"more than {limits.TABLE_ROWS} rows. Split the file.")
        if not keeps(cells):
            continue
        row = list(map(clean, cells))
        if any(row) and not _is_comment(row):
            rows.append((line, row))
            cells_kept += len(row)
        if cells_kept > limits.KEPT_CELLS:
            raise InputError(
                f"more than {limits.KEPT_CELLS} cells are kept. Choose rows by `where`."
            )
    keeps.check(len(rows))
    if not rows:
        raise InputError(f"no rows follow the header on line {table.line}. Add them.")
    return dataclasses.replace(table, rows=rows, length=length)


def _body(grid: Grid, header_line: int) -> Iterator[Row]:
    return (row for row in grid.rows() if row[0] > header_line and any(row[1]))
