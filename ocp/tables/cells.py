"""The cells of a CSV file, a workbook or a DataFrame, as text, one row at a time."""

import csv
import functools
import io
import itertools
import os
import unicodedata
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from ocp import limits
from ocp.errors import InputError
from ocp.files import StrPath, encoding_of, first_bytes

Row = tuple[int, list[str]]
_DELIMITERS = ",;\t| "


class Grid(NamedTuple):
    """One way to cut a source into numbered rows: by a `delimiter`, or one `sheet` of a workbook.
    Each call of `rows` reads from the top."""

    rows: Callable[[], Iterator[Row]]
    delimiter: str = ""
    sheet: str | None = None
    hidden: bool = False


def name_of(source: Any) -> str:
    return str(source) if isinstance(source, str | os.PathLike) else "the DataFrame"


def grids(source: Any) -> list[Grid]:
    if not isinstance(source, str | os.PathLike):
        return [_of_frame(source)]
    start = first_bytes(source, limits.TABLE_BYTES)
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{source}: an old or locked Excel file. Save it as .xlsx or as CSV.")
    if start.startswith(b"PK\x03\x04"):
        from ocp.tables.workbook import sheets

        return [Grid(sheet.rows, "", sheet.name, sheet.hidden) for sheet in sheets(source)]
    encoding = encoding_of(source)
    return [Grid(functools.partial(_of_text, source, encoding, d), d) for d in _DELIMITERS]


def _of_text(path: StrPath, encoding: str, delimiter: str) -> Iterator[Row]:
    with Path(path).open(encoding=encoding) as file:
        lines = itertools.chain([file.readline().lstrip("\ufeff")], file)
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        for cells in reader:
            yield reader.line_num, cells


def _of_frame(frame: Any) -> Grid:
    """With an exponent, a point cannot be taken for a thousands separator."""
    if not hasattr(frame, "to_csv") or not hasattr(frame, "columns"):
        raise InputError(f"expected a path or a DataFrame, got {type(frame).__name__}.")
    text = frame.to_csv(index=False, float_format="%.17e")
    return Grid(lambda: enumerate(csv.reader(io.StringIO(text))), ",")


def visible(cell: str) -> str:
    """Without the spaces about it, and the characters that show nothing."""
    if cell.isascii():
        return cell.strip().rstrip("\x1a")
    return "".join(c for c in cell if unicodedata.category(c) != "Cf").strip()
