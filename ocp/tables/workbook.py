"""The sheets of an Excel workbook, with each cell as the text that it stands for."""

import contextlib
import datetime
import functools
import itertools
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import openpyxl

from ocp import limits
from ocp.errors import InputError, excerpt
from ocp.files import StrPath
from ocp.tables.numbers import UNSAVED

# In a number format: quoted text, an escaped character, and a colour or a locale.
_LITERAL = re.compile(r'"[^"]*"|\\.|\[[^\]]*\]')


class Sheet(NamedTuple):
    name: str
    hidden: bool
    rows: Callable[[], Iterator[tuple[int, list[str]]]]


@contextlib.contextmanager
def _opened(path: StrPath, *, formulas: bool = False) -> Iterator[Any]:
    try:
        with Path(path).open("rb") as file:
            with warnings.catch_warnings(action="ignore"):  # about styles and extensions
                book = openpyxl.load_workbook(file, read_only=True, data_only=not formulas)
            yield book
    except InputError:
        raise
    except Exception as error:  # the reader's own errors are of many kinds
        raise InputError(
            f"{path}: not a readable Excel workbook ({excerpt(error)}). Save it as .xlsx or as CSV."
        ) from None


def sheets(path: StrPath) -> list[Sheet]:
    with contextlib.suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        if sum(item.file_size for item in archive.infolist()) > limits.TABLE_BYTES:
            raise InputError(f"{path}: unpacks to more than the limit for a table. Save it as CSV.")
    with _opened(path) as book:
        return [
            Sheet(s.title, s.sheet_state != "visible", functools.partial(_rows, path, s.title))
            for s in book.worksheets
        ]


def _rows(path: StrPath, name: str) -> Iterator[tuple[int, list[str]]]:
    with _opened(path) as values, _opened(path, formulas=True) as formulas:
        both = (values[name], formulas[name])
        for sheet in both:
            sheet.reset_dimensions()  # the range that a sheet declares may be stale
        # A program that does not calculate saves no value for a formula, or 0 for all of them.
        zeros_only = functools.cache(lambda: _has_no_result(path, name))
        for line, rows in enumerate(zip(*(sheet.rows for sheet in both), strict=True), 1):
            yield (
                line,
                [
                    UNSAVED
                    if written.data_type == "f" and _unsaved(cell, zeros_only)
                    else _text(cell)
                    for cell, written in zip(*rows, strict=True)
                ],
            )


def _unsaved(cell: Any, zeros_only: Callable[[], bool]) -> bool:
    return (cell.value is None and cell.data_type == "n") or (cell.value == 0 and zeros_only())


def _has_no_result(path: StrPath, name: str) -> bool:
    with _opened(path) as values, _opened(path, formulas=True) as formulas:
        both = (values[name], formulas[name])
        for sheet in both:
            sheet.reset_dimensions()
        cells = zip(*(itertools.chain.from_iterable(sheet.rows) for sheet in both), strict=True)
        results = any(cell.value for cell, written in cells if written.data_type == "f")
        return bool(values.calculation.fullCalcOnLoad) and not results


def _text(cell: Any) -> str:
    value = cell.value
    if value is None or isinstance(value, str | bool):
        return "" if value is None else str(value)
    codes = _LITERAL.sub("", cell.number_format).lower()
    if isinstance(value, datetime.datetime) and "y" in codes and "d" not in codes:
        return f"{value:%B %Y}" if "m" in codes else str(value.year)
    if not isinstance(value, int | float):
        return str(value)
    # With an exponent, the point cannot be taken for a thousands separator.
    if "%" in cell.number_format:
        return f"{value * (100 if '%' in codes else 1):.15e}%"
    return f"{value:.16e}" if value % 1 else f"{value:.0f}"
