"""Reading a policy from a table."""

import warnings
from typing import Any

from ocp.errors import InputError, ModelWarning, excerpt, suggest
from ocp.language.calendar import Calendar, calendar
from ocp.language.names import resolve
from ocp.language.tables import (
    Table,
    bare_label,
    in_file,
    is_time_header,
    name_of,
    table_of,
)
from ocp.model.problem import Problem, core_of, system_of
from ocp.model.references import costate_name
from ocp.numerics.compiled import Array


def calendar_of(problem: Problem) -> Calendar:
    return calendar(problem.to_dict(), system_of(problem).start)


def read_policy(source: Any, problem: Problem) -> tuple[Array, dict[str, Array]]:
    """Return the times, and the values of each control and decision that has a column."""
    with in_file(name_of(source)):
        table = table_of(source, "t, then the controls")
        table.check_headers()
        time, columns = _columns(table, problem)
        times, values = table.in_time(time, list(columns.values()), calendar_of(problem))
    return times, dict(zip(columns, values, strict=True))


def _columns(table: Table, problem: Problem) -> tuple[int, dict[str, int]]:
    """Time's column, and each control's. A saved trajectory's others are passed over."""
    others = [*problem.states, *map(costate_name, problem.states)]
    known = [*problem.controls, *problem.decisions, *others]
    core = core_of(problem)
    variables = core["states"] | core.get("controls", {})
    spellings = [
        (name, text.lower())
        for name in known
        for text in (name, variables.get(name, {}).get("label"))
        if text
    ]
    columns: dict[str, int] = {}
    unknown = []
    taken = list[int]()
    for index, cell in enumerate(table.header):
        label = bare_label(cell)
        folded = {name for name, text in spellings if text in (label.lower(), cell.lower())}
        name = resolve(label, known)
        timed = any(
            is_time_header(table.header[earlier]) for earlier in set(range(index)) - set(taken)
        )
        if not label or (name is None and is_time_header(cell) and not (timed and folded)):
            continue
        taken.append(index)
        name = name or (folded.pop() if len(folded) == 1 else None)
        if name in columns:
            raise InputError(f"line {table.line}: there are two columns for {name}. Remove one.")
        if name is None:
            unknown.append(label)
        elif name not in others:
            columns[name] = index
    for label in unknown:
        # It can be passed over only if it cannot be a misspelt control.
        if set(problem.controls) - set(columns):
            raise InputError(
                f"line {table.line}: unknown column '{excerpt(label)}'. "
                f"{suggest(label, problem.controls)}"
            )
        warnings.warn(
            f"the policy's column '{excerpt(label)}' is not used.", ModelWarning, stacklevel=2
        )
    if not columns:
        raise InputError(
            f"line {table.line}: needs a column t and one for a control or decision "
            f"({', '.join([*problem.controls, *problem.decisions])})."
        )
    return table.time_column(taken), columns
