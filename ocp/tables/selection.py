"""The keys that say what to read of a table with a time, and finding that table."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ocp.tables.calendar import Calendar
from ocp.tables.column_kinds import is_a_time
from ocp.tables.reading import holds_data, read_table
from ocp.tables.table import Table, folded
from ocp.tables.time_column import TimeFinder
from ocp.tables.wide import dated_columns
from ocp.tables.words import bare_label, is_time_header


@dataclass(frozen=True)
class Selection:
    """The keys of a model file that say what to read; `first` and `last` are `from` and `to`."""

    time: Sequence[str] = ()
    sheet: str | None = None
    where: Mapping[str, Any] | None = None
    dates: str | None = None
    first: float | str | None = None
    last: float | str | None = None

    @classmethod
    def of(cls, entry: Mapping[str, Any]) -> "Selection":
        keys = ("sheet", "where", "dates", "from", "to")
        return cls(entry.get("time", ()), *(entry.get(key) for key in keys))


def find_table(source: Any, names: Sequence[str], selection: Selection) -> Table:
    """The table that has one of these columns, or dates for its headers."""
    known = set(map(folded, [*names, *selection.time, *(selection.where or ())]))

    def cut_rightly(cells: list[str], delimiter: str) -> bool:
        filled = list(filter(None, cells))
        return len(filled) > 1 and (delimiter != " " or is_time_header(filled[0]))

    def count(cells: list[str]) -> int:
        return sum(bool(known & {folded(cell), folded(bare_label(cell))}) for cell in cells)

    def timed(cells: list[str]) -> bool:
        return any(map(is_time_header, cells))

    tests: list[Callable[[list[str]], object]] = [
        lambda cells: (
            dated_columns(cells) or (count(cells) + timed(cells) > 1 and not holds_data(cells))
        ),
        lambda cells: count(cells) and not holds_data(cells),
        lambda cells: count(cells) and timed(cells),
        timed,
        lambda cells: all(cells) and not holds_data(cells),
    ]
    return read_table(
        _with_its_index(source, selection),
        [lambda c, d, test=test: cut_rightly(c, d) and bool(test(c)) for test in tests],
        f"t or date, then {', '.join(names[:6]) or 'the others'}",
        sheet=selection.sheet,
        where=selection.where,
        two_rows=True,
    )


def _with_its_index(source: Any, selection: Selection) -> Any:
    """A DataFrame's index may be the time."""
    if not hasattr(source, "reset_index") or not hasattr(source, "columns"):
        return source
    if any(source.index.names):
        return source.reset_index(allow_duplicates=True)
    dated = any(
        column.dtype.kind in "MO" and is_a_time(str(column.iloc[0]))
        for _, column in source.items()
        if len(column)
    )
    if selection.time or dated or any(is_time_header(str(name)) for name in source.columns):
        return source
    return source.rename_axis("t").reset_index()


def other_columns(table: Table, selection: Selection, calendar: Calendar) -> list[str]:
    """The headers of those that are neither the time nor read by `where`."""
    if dated_columns(table.header):
        return []
    named = [table.column(name) for name in (*selection.time, *(selection.where or ()))]
    time = [] if selection.time else TimeFinder(table, named, calendar, selection.dates).find()
    return [
        title
        for index, title in enumerate(table.header)
        if title and index not in (*named, *time) and not is_time_header(title)
    ]
