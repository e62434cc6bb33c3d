"""A table of text under its header: finding a column by name, and reading it as numbers."""

from __future__ import annotations

import contextlib
import csv
import dataclasses
import functools
import itertools
import operator
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from ocp.errors import InputError, ModelWarning, excerpt, suggest
from ocp.files import StrPath
from ocp.language.names import spelled_out
from ocp.tables.calendar import Numbers
from ocp.tables.cells import Row
from ocp.tables.numbers import MISSING, UNSAVED, Cell, decimal_mark, evident_marks, parse
from ocp.tables.words import bare_label, is_time_header

# The rows in which the other columns are searched for a decimal mark.
_SAMPLE = 300


@contextlib.contextmanager
def in_file(path: StrPath) -> Iterator[None]:
    """Name the file in any complaint about its contents."""
    try:
        yield
    except (InputError, csv.Error) as error:
        raise InputError(
            str(error) if str(error).startswith(f"{path}: ") else f"{path}: {error}"
        ) from None


def folded(label: str) -> str:
    return re.sub(r"[\s_]", "", spelled_out(label)).lower()


_TESTS: tuple[Callable[[str, str], bool], ...] = (
    operator.eq,
    lambda cell, wanted: bare_label(cell) == wanted,
    lambda cell, wanted: folded(wanted) in (folded(cell), folded(bare_label(cell))),
)


@dataclass(frozen=True)
class Table:
    """`line` is that of the `header`. Where that has two rows, `aliases` holds each column's other
    names. `delimiter` is empty for a workbook. `length` counts the rows before any was chosen."""

    line: int
    header: list[str]
    rows: list[Row]
    delimiter: str
    aliases: list[tuple[str, ...]] = field(default_factory=list)
    sheet: str | None = None
    length: int = 0

    def matches(self, name: str) -> list[int]:
        """The columns with this header, or else with one that differs in spelling alone."""
        for test in _TESTS:
            if found := [
                k for k, names in enumerate(self._names) if any(test(n, name) for n in names)
            ]:
                return found
        return []

    @functools.cached_property
    def _names(self) -> list[tuple[str, ...]]:
        pairs = itertools.zip_longest(self.header, self.aliases, fillvalue=())
        return [tuple(filter(None, (str(title), *others))) for title, others in pairs]

    def column(self, name: str, *others: str) -> int:
        """The one column with this header, or else with one of the other spellings."""
        found = next(filter(None, map(self.matches, (name, *others))), [])
        if len(found) == 1:
            return found[0]
        if not found:
            labels = [bare_label(names[-1]) for names in self._names if names]
            labels += [bare_label(cell) for cell in self.header if cell]
            hint = suggest(name, dict.fromkeys(labels))
            raise InputError(f"line {self.line}: there is no column '{excerpt(name)}'. {hint}")
        full = [f"'{self._names[index][-1]}'" for index in found]
        remedy = (
            f"Name one in full: {' or '.join(full[:4])}" if len(set(full)) > 1 else "Remove one"
        )
        raise InputError(f"line {self.line}: there are two columns for {name}. {remedy}.")

    def cells(self, index: int) -> list[Cell]:
        return [(line, row[index] if index < len(row) else "") for line, row in self.rows]

    def with_rows(self, rows: list[Row]) -> Table:
        return dataclasses.replace(self, rows=rows)

    def check_headers(self) -> None:
        unnamed = {index for index, title in enumerate(self.header) if index and not title}
        for number, row in self.rows:
            for index in itertools.chain(unnamed, range(len(self.header), len(row))):
                if index < len(row) and row[index]:
                    raise InputError(
                        f"line {number}: '{excerpt(row[index])}' stands under no header. If it is "
                        f"the tail "
                        "of a decimal comma, write decimals with a point, or separate columns by ;"
                    )

    @functools.cached_property
    def _marks(self) -> set[str]:
        return evident_marks(cell for _, row in self.rows[:_SAMPLE] for cell in row)

    def decimal_mark(self, index: int, *, counts: bool = False) -> str:
        return decimal_mark(self.cells(index), self.delimiter, counts=counts, beside=self._marks)

    def numbers(self, columns: Sequence[int]) -> list[Numbers]:
        """Columns that have a number in every row."""
        return [self.values(index, self.decimal_mark(index)) for index in columns]

    def in_percent(self, index: int) -> bool:
        title = self.header[index] if index < len(self.header) else ""
        return bool(re.search(r"(?i)%|per ?cent|persen", title.removeprefix(bare_label(title))))

    def values(self, index: int, decimal: str, *, gaps: bool = False) -> Numbers:
        """With `gaps`, an empty cell is NaN."""
        title = self.header[index] if index < len(self.header) else ""
        in_percent = self.in_percent(index)
        cells = self.cells(index)
        parsed = {cell: parse(cell, decimal) for cell in {cell for _, cell in cells}}
        values = []
        for line, cell in cells:
            value = parsed[cell]
            signed = cell.endswith("%")
            if gaps and cell.lower() in MISSING:
                values.append(np.nan)
            elif value is None or (signed and is_time_header(title)):
                raise not_a_number((line, cell), bare_label(title) or str(index + 1))
            else:
                values.append(value / (100 if in_percent or signed else 1))
        tiny = 0 < np.nanmax(np.abs(values), initial=0) <= 0.01
        if in_percent and tiny and not any("%" in cell for cell in parsed):
            warnings.warn(
                f"the column '{excerpt(title)}' is in per cent, so its 0.5 would be 0.005. If "
                f"it holds fractions, take the % out of its header.",
                ModelWarning,
                stacklevel=2,
            )
        return np.array(values)


def not_a_number(cell: Cell, column: str) -> InputError:
    line, text = cell
    if text == UNSAVED:
        return InputError(
            f"line {line}, column {column}: holds a formula whose value was never saved. Open the "
            "workbook in a spreadsheet, and save it again."
        )
    found = f"'{excerpt(text)}' is not a number" if text else "the cell is empty"
    return InputError(f"line {line}, column {column}: {found}. Give a plain number.")
