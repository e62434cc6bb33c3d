"""Reading a table of numbers, as a spreadsheet in any locale saves it."""

import csv
import io
import re
import unicodedata

import numpy as np
from numpy.typing import NDArray

from ocp import limits
from ocp.errors import InputError, excerpt
from ocp.language.expression import NUMBER, plain_signs

TIME_HEADERS = ("t", "time", "day", "days", "week", "weeks", "month", "months", "year", "years")
Row = tuple[int, list[str]]


def bare_label(cell: str) -> str:
    """A header without its unit: "t (days)" is t."""
    return re.sub(r"\s*[(\[].*[)\]]$", "", cell)


def split_table(text: str) -> tuple[Row, list[Row], str]:
    """Find the header under any title rows, and with it the delimiter."""
    for delimiter in ",;\t| ":
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        header, rows = None, []
        for cells in reader:
            cells = [
                "".join(c for c in cell if unicodedata.category(c) != "Cf").strip()
                for cell in cells
            ]
            if header is None:
                named = [bare_label(cell).lower() for cell in cells if cell]
                if (
                    len(named) > 1
                    and set(named) & set(TIME_HEADERS)
                    and (delimiter != " " or named[0] == "t")
                ):
                    header = (reader.line_num, cells)
                elif reader.line_num > 50:
                    break
            elif any(cells) and not cells[0].startswith("# "):
                rows.append((reader.line_num, cells))
                if len(rows) > limits.POLICY_ROWS:
                    raise InputError(f"more than {limits.POLICY_ROWS} rows. Thin them out.")
        if header and not rows:
            raise InputError(f"no rows follow the header on line {header[0]}. Add the policy.")
        if header:
            return header, rows, delimiter
    raise InputError("no header row was found. Give the columns names: t, then the controls.")


def decimal_mark(rows: list[Row], columns: list[int], delimiter: str) -> str:
    cells = [(number, row[i]) for number, row in rows for i in columns if i < len(row)]
    commas = [(number, cell) for number, cell in cells if "," in cell]
    points = [(number, cell) for number, cell in cells if "." in cell]
    marked = commas or points
    grouped = marked and all(
        re.fullmatch(r"-?[1-9][0-9]{0,2}([.,][0-9]{3})+", cell) for _, cell in marked
    )
    if (commas and points) or (grouped and (commas or delimiter == ";")):
        number, cell = marked[0]
        raise InputError(
            f"line {number}: '{cell}' could hold a decimal mark or a thousands separator. "
            "Use one decimal mark throughout, and no separators."
        )
    return "," if commas else "."


def column_numbers(rows: list[Row], index: int, name: str, decimal: str) -> NDArray[np.float64]:
    values = []
    for number, row in rows:
        cell = row[index] if index < len(row) else ""
        text = plain_signs(cell).replace(decimal, ".")
        bare = text.removesuffix("%").strip() if name else text
        if not re.fullmatch(f"[-+]?{NUMBER.pattern}", bare) or np.isinf(float(bare)):
            found = f"'{excerpt(cell)}' is not a number" if cell else "the cell is empty"
            raise InputError(f"line {number}, column {name or 't'}: {found}. Give a plain number.")
        values.append(float(bare) / (100 if text.endswith("%") else 1))
    return np.array(values)
