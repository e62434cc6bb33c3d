"""The cells of a CSV file or a workbook, as text."""

import csv
import io
import itertools
import unicodedata
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

from ocp import limits
from ocp.errors import InputError, excerpt
from ocp.files import StrPath, decode, read_bytes

Row = tuple[int, list[str]]
_DELIMITERS = ",;\t| "
# A workbook that unpacks to more than this is not a table of ours.
_UNPACKED_BYTES = 200_000_000


def readings(path: StrPath) -> Iterator[tuple[str, Iterator[Row]]]:
    """Each way to cut the file into rows of cells, with its delimiter: one for each delimiter of a
    text file, or for each sheet of a workbook."""
    data = read_bytes(path, limits.TABLE_BYTES)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path}: an old or locked Excel file. Save it as .xlsx or as CSV.")
    if data.startswith(b"PK\x03\x04"):
        yield from (("", iter(rows)) for rows in _sheets(data, path))
        return
    text = decode(data, path)
    for delimiter in _DELIMITERS:
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        yield delimiter, _rows(reader)


def _rows(reader: Any) -> Iterator[Row]:
    for cells in reader:
        yield reader.line_num, list(map(_visible, cells))


def _visible(cell: str) -> str:
    return "".join(c for c in cell if c.isascii() or unicodedata.category(c) != "Cf").strip()


def _sheets(data: bytes, path: StrPath) -> list[list[Row]]:
    import openpyxl

    try:
        if (
            sum(item.file_size for item in zipfile.ZipFile(io.BytesIO(data)).infolist())
            > _UNPACKED_BYTES
        ):
            raise ValueError("it is too large")
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            return [
                list(
                    enumerate(
                        (
                            [_text(cell) for cell in row]
                            for row in itertools.islice(sheet.rows, 2 * limits.TABLE_ROWS)
                        ),
                        1,
                    )
                )
                for sheet in book.worksheets
                if sheet.sheet_state == "visible"
            ]
    except Exception as error:  # the reader's own errors are of many kinds
        raise InputError(
            f"{path}: not a readable Excel workbook ({excerpt(error)}). Save it as .xlsx or as CSV."
        ) from None


def _text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, int | float) and not isinstance(value, bool):
        # With an exponent, the point cannot be taken for a thousands separator.
        return (
            f"{100 * value:.15e}%"
            if "%" in cell.number_format
            else f"{value:.16e}"
            if value % 1
            else f"{value:.0f}"
        )
    return "" if value is None else _visible(str(value))
