"""Reading a policy from a CSV file, as a spreadsheet in any locale saves it."""

import csv
import io
import re
import unicodedata
import warnings

import numpy as np

from ocp import limits
from ocp.errors import InputError, ModelWarning, excerpt, suggest
from ocp.files import StrPath, read_text
from ocp.model.compiled import Array
from ocp.model.expression import NUMBER, plain_signs
from ocp.model.names import resolve
from ocp.model.problem import Problem
from ocp.model.references import costate_name

_TIME_HEADERS = ("t", "time", "day", "days", "week", "weeks", "month", "months", "year", "years")
Row = tuple[int, list[str]]


def read_policy(path: StrPath, problem: Problem) -> tuple[Array, dict[str, Array]]:
    """Return the times, and the values of each control that has a column."""
    text = read_text(path, limits.POLICY_BYTES)
    try:
        header, rows, delimiter = _table(text)
        columns = _columns(header, rows, problem)
        decimal = _decimal_mark(rows, list(columns.values()), delimiter)
        values = {name: _numbers(rows, index, name, decimal) for name, index in columns.items()}
        times = values.pop("")
        if (backward := np.flatnonzero(np.diff(times) < 0)).size:
            raise InputError(
                f"line {rows[backward[0] + 1][0]}: time goes backward. Sort the rows by t."
            )
    except (InputError, csv.Error) as error:
        raise InputError(f"{path}: {error}") from None
    return times, values


def _label(cell: str) -> str:
    """A header without its unit: "t (days)" is t."""
    return re.sub(r"\s*[(\[].*[)\]]$", "", cell)


def _table(text: str) -> tuple[Row, list[Row], str]:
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
                named = [_label(cell).lower() for cell in cells if cell]
                if (
                    len(named) > 1
                    and set(named) & set(_TIME_HEADERS)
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


def _columns(header: Row, rows: list[Row], problem: Problem) -> dict[str, int]:
    """Each control's column, and time's under "". A saved trajectory's others are passed over."""
    line, cells = header
    others = [*problem.states, *map(costate_name, problem.states)]
    known = [*problem.controls, *others]
    for number, row in rows:
        for index, cell in enumerate(row):
            if cell and index > 0 and (index >= len(cells) or not cells[index]):
                raise InputError(
                    f"line {number}: '{excerpt(cell)}' stands under no header. If it is the tail "
                    "of a decimal comma, write decimals with a point, or separate columns by ;"
                )
    columns: dict[str, int] = {}
    unknown = []
    for index, label in enumerate(map(_label, cells)):
        folded = [name for name in known if name.lower() == label.lower()]
        name = resolve(label, known)
        if name is None and label.lower() in _TIME_HEADERS and ("" not in columns or not folded):
            name = ""
        elif name is None and len(folded) == 1:
            name = folded[0]
        if not label or name in others:
            continue
        if name is None:
            unknown.append(label)
            continue
        if name in columns:
            raise InputError(f"line {line}: there are two columns for {name or 't'}. Remove one.")
        columns[name] = index
    for label in unknown:
        # It can be passed over only if it cannot be a misspelt control.
        if len(columns) <= len(problem.controls):
            raise InputError(
                f"line {line}: unknown column '{excerpt(label)}'. "
                f"{suggest(label, problem.controls)}"
            )
        warnings.warn(
            f"the policy's column '{excerpt(label)}' is not used.", ModelWarning, stacklevel=2
        )
    if "" not in columns or len(columns) < 2:
        raise InputError(
            f"line {line}: needs a column t and one for a control ({', '.join(problem.controls)})."
        )
    return columns


def _decimal_mark(rows: list[Row], columns: list[int], delimiter: str) -> str:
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


def _numbers(rows: list[Row], index: int, name: str, decimal: str) -> Array:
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
