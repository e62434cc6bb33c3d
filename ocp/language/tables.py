"""Reading a table of numbers, as a spreadsheet in any locale saves it."""

from __future__ import annotations

import contextlib
import csv
import dataclasses
import io
import itertools
import operator
import os
import re
import warnings
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ocp import limits
from ocp.errors import InputError, ModelWarning, excerpt, suggest
from ocp.files import StrPath
from ocp.language.calendar import Calendar, looks_like_a_date, read_dates, unit_of
from ocp.language.cells import Row, readings
from ocp.language.expression import NUMBER, plain_signs
from ocp.language.names import spelled_out

Numbers = NDArray[np.float64]
_TIME_HEADERS = (
    "t",
    "time",
    "date",
    "dates",
    "day",
    "days",
    "week",
    "weeks",
    "month",
    "months",
    "year",
    "years",
)
# Title rows above the header are passed over, up to this many.
_TITLE_ROWS = 50
_MISSING = ("", "na", "n/a", "nan", "-")


def bare_label(cell: str) -> str:
    """A header without its unit: "t (days)" is t."""
    return re.sub(r"\s*[(\[].*[)\]]$|\s+(in )?%$", "", cell)


def is_time_header(cell: str) -> bool:
    return bare_label(cell).lower() in _TIME_HEADERS


@contextlib.contextmanager
def in_file(path: StrPath) -> Iterator[None]:
    """Name the file in any complaint about its contents."""
    try:
        yield
    except (InputError, csv.Error) as error:
        raise InputError(
            str(error) if str(error).startswith(f"{path}: ") else f"{path}: {error}"
        ) from None


@dataclass(frozen=True)
class Table:
    """`line` is that of the `header`. `delimiter` is empty for a workbook."""

    line: int
    header: list[str]
    rows: list[Row]
    delimiter: str

    def column(self, name: str, *others: str) -> int:
        """The one column with this header, or else with one of the other spellings."""
        labels = [bare_label(cell) for cell in self.header]
        tests: list[Callable[[str, str], bool]] = [
            operator.eq,
            lambda cell, wanted: bare_label(cell) == wanted,
            lambda cell, wanted: _folded(bare_label(cell)) == _folded(wanted),
        ]
        for wanted, test in itertools.product((name, *others), tests):
            found = [index for index, cell in enumerate(self.header) if test(cell, wanted)]
            if len(found) > 1:
                raise InputError(f"line {self.line}: there are two columns for {name}. Remove one.")
            if found:
                return found[0]
        raise InputError(
            f"line {self.line}: there is no column '{excerpt(name)}'. "
            f"{suggest(name, filter(None, labels))}"
        )

    def time_column(self, taken: Collection[int] = ()) -> int:
        """Where a table has several, as a date and a day, the one that the model's time is."""
        found = [i for i, cell in enumerate(self.header) if is_time_header(cell) and i not in taken]
        if not found:
            raise InputError(f"line {self.line}: needs a column t, or date.")
        return min(
            found, key=lambda index: _TIME_HEADERS.index(bare_label(self.header[index]).lower())
        )

    def cells(self, index: int) -> list[tuple[int, str]]:
        return [(line, row[index] if index < len(row) else "") for line, row in self.rows]

    def check_headers(self) -> None:
        for number, row in self.rows:
            for index, cell in enumerate(row):
                if cell and index > 0 and (index >= len(self.header) or not self.header[index]):
                    raise InputError(
                        f"line {number}: '{excerpt(cell)}' stands under no header. If it is "
                        "the tail "
                        "of a decimal comma, write decimals with a point, or separate columns by ;"
                    )

    def has_dates(self, index: int) -> bool:
        first = self.cells(index)[0][1]
        label = bare_label(self.header[index]).lower()
        # 20200315, or a spreadsheet's serial number, which must not pass for a time.
        return looks_like_a_date(first) or bool(label[:4] == "date" and re.match(r"\d{5}", first))

    def numbers(self, columns: Sequence[int], *, gaps: bool = False) -> list[Numbers]:
        """These columns, which share one decimal mark. With `gaps`, an empty cell is NaN."""
        decimal = self._decimal_mark([cell for index in columns for cell in self.cells(index)])
        return [self._numbers(index, decimal, gaps) for index in columns]

    def ungrouped(self, columns: Collection[int]) -> Table:
        """In columns of counts, a mark before three digits can only group them."""

        marks = "." if self.delimiter == ";" else ","

        def whole(cell: str) -> str:
            return (
                re.sub(r"\D", "", cell)
                if re.fullmatch(rf"[1-9]\d{{0,2}}([{marks}\s']\d{{3}})+", cell)
                else cell
            )

        rows = [
            (line, [whole(cell) if k in columns else cell for k, cell in enumerate(row)])
            for line, row in self.rows
        ]
        return dataclasses.replace(self, rows=rows)

    def in_time(
        self,
        time: int,
        columns: Sequence[int],
        calendar: Calendar,
        *,
        gaps: bool = False,
        in_order: bool = True,
    ) -> tuple[Numbers, list[Numbers]]:
        """The model's time of each row, and these columns."""
        self.check_headers()
        if self.has_dates(time):
            times = calendar.from_dates(read_dates(self.cells(time)))
            values = self.numbers(columns, gaps=gaps)
        else:
            self._numbers(time, self._decimal_mark(self.cells(time)), gaps=False)
            times, *values = self.numbers([time, *columns], gaps=gaps)
            words = re.findall(r"[A-Za-z]+", self.header[time])
            times = calendar.from_unit(
                times, next(filter(None, map(unit_of, reversed(words))), None)
            )
        if in_order and (backward := np.flatnonzero(np.diff(times) < 0)).size:
            raise InputError(
                f"line {self.rows[backward[0] + 1][0]}: time goes backward. Sort the rows by t."
            )
        return times, values

    def _decimal_mark(self, cells: list[tuple[int, str]]) -> str:
        commas = [(number, cell) for number, cell in cells if "," in cell]
        points = [(number, cell) for number, cell in cells if "." in cell]
        marked = commas or points
        grouped = marked and all(
            re.fullmatch(r"-?[1-9][0-9]{0,2}([.,][0-9]{3})+", cell) for _, cell in marked
        )
        if (commas and points) or (grouped and (commas or self.delimiter == ";")):
            number, cell = marked[0]
            raise InputError(
                f"line {number}: '{cell}' could hold a decimal mark or a thousands separator. "
                "Use one decimal mark throughout, and no separators."
            )
        return "," if commas else "."

    def _numbers(self, index: int, decimal: str, gaps: bool) -> Numbers:
        title = self.header[index] if index < len(self.header) else ""
        values = []
        in_percent = bool(
            re.search(r"%|per ?cent", title.removeprefix(bare_label(title)), re.IGNORECASE)
        )
        for number, cell in self.cells(index):
            text = plain_signs(cell).replace(decimal, ".")
            bare = text if is_time_header(title) else text.removesuffix("%").strip()
            if gaps and cell.lower() in _MISSING:
                values.append(np.nan)
            elif re.fullmatch(f"[-+]?{NUMBER.pattern}", bare) and np.isfinite(float(bare)):
                values.append(float(bare) / (100 if in_percent or text.endswith("%") else 1))
            else:
                found = f"'{excerpt(cell)}' is not a number" if cell else "the cell is empty"
                raise InputError(
                    f"line {number}, column {bare_label(title) or index + 1}: {found}. Give a "
                    "plain number."
                )
        if (
            in_percent
            and 0 < np.nanmax(np.abs(values), initial=0) <= 0.01
            and "%" not in "".join(cell for _, cell in self.cells(index))
        ):
            warnings.warn(
                f"the column '{excerpt(title)}' is in per cent, so its 0.5 would be 0.005. If "
                f"it holds fractions, take the % out of its header.",
                ModelWarning,
                stacklevel=2,
            )
        return np.array(values)


def _folded(label: str) -> str:
    return re.sub(r"[\s_]", "", spelled_out(label)).lower()


def names_time(cells: list[str], delimiter: str) -> bool:
    named = [cell for cell in cells if cell]
    return (
        len(named) > 1
        and any(map(is_time_header, named))
        and (delimiter != " " or named[0].lower() == "t")
    )


def read_table(
    path: StrPath,
    is_header: Callable[[list[str], str], bool] = names_time,
    wanted: str = "t, then the others",
) -> Table:
    """Find the header under any title rows, and with it the delimiter or the sheet."""
    for delimiter, rows in readings(path):
        header = next(
            (row for row in itertools.islice(rows, _TITLE_ROWS) if is_header(row[1], delimiter)),
            None,
        )
        if header is None:
            continue
        filled = (row for row in rows if any(row[1]) and not row[1][0].startswith("# "))
        body = list(itertools.islice(filled, limits.TABLE_ROWS + 1))
        if len(body) > limits.TABLE_ROWS:
            raise InputError(f"more than {limits.TABLE_ROWS} rows. Thin them out.")
        if not body:
            raise InputError(f"no rows follow the header on line {header[0]}. Add them.")
        return Table(*header, body, delimiter)
    raise InputError(f"no header row was found. Give the columns names: {wanted}.")


def table_of(
    source: Any, wanted: str, is_header: Callable[[list[str], str], bool] = names_time
) -> Table:
    """From a file, or from a pandas DataFrame, whose index may be the time."""
    if isinstance(source, str | os.PathLike):
        return read_table(source, is_header, wanted)
    if not hasattr(source, "to_csv") or not hasattr(source, "columns"):
        raise InputError(f"expected a path or a DataFrame, got {type(source).__name__}.")
    if is_header is names_time and not any(is_time_header(str(name)) for name in source.columns):
        source = source.rename_axis(source.index.name or "t").reset_index()
    header, *rows = csv.reader(io.StringIO(source.to_csv(index=False)))
    if not 0 < len(rows) <= limits.TABLE_ROWS:
        raise InputError(f"has {len(rows)} rows. Give from 1 to {limits.TABLE_ROWS}.")
    return Table(0, header, list(enumerate(rows, 1)), ",")


def name_of(source: Any) -> str:
    return str(source) if isinstance(source, str | os.PathLike) else "the DataFrame"
