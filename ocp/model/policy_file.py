"""Reading a policy from a CSV file, as a spreadsheet in any locale saves it."""

import csv
import warnings

import numpy as np

from ocp import limits
from ocp.errors import InputError, ModelWarning, excerpt, suggest
from ocp.files import StrPath, read_text
from ocp.language.names import resolve
from ocp.language.tables import (
    TIME_HEADERS,
    Row,
    bare_label,
    column_numbers,
    decimal_mark,
    split_table,
)
from ocp.model.compiled import Array
from ocp.model.problem import Problem
from ocp.model.references import costate_name


def read_policy(path: StrPath, problem: Problem) -> tuple[Array, dict[str, Array]]:
    """Return the times, and the values of each control that has a column."""
    text = read_text(path, limits.POLICY_BYTES)
    try:
        header, rows, delimiter = split_table(text)
        columns = _columns(header, rows, problem)
        decimal = decimal_mark(rows, list(columns.values()), delimiter)
        values = {
            name: column_numbers(rows, index, name, decimal) for name, index in columns.items()
        }
        times = values.pop("")
        if (backward := np.flatnonzero(np.diff(times) < 0)).size:
            raise InputError(
                f"line {rows[backward[0] + 1][0]}: time goes backward. Sort the rows by t."
            )
    except (InputError, csv.Error) as error:
        raise InputError(f"{path}: {error}") from None
    return times, values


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
    for index, label in enumerate(map(bare_label, cells)):
        folded = [name for name in known if name.lower() == label.lower()]
        name = resolve(label, known)
        if name is None and label.lower() in TIME_HEADERS and ("" not in columns or not folded):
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
