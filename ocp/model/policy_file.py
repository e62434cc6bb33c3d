"""Reading a policy from a table."""

import warnings
from typing import Any

from ocp.errors import InputError, ModelWarning, excerpt, suggest
from ocp.language.names import resolve
from ocp.model.problem import Problem, compact, core_of, section_of, system_of
from ocp.model.references import costate_name
from ocp.numerics.compiled import Array
from ocp.tables.calendar import Calendar, calendar
from ocp.tables.cells import name_of
from ocp.tables.selection import Selection, find_table
from ocp.tables.table import Table, in_file
from ocp.tables.time_column import TimeFinder
from ocp.tables.timed import Wanted, read_timed
from ocp.tables.words import bare_label, is_time_header


def calendar_of(problem: Problem) -> Calendar:
    system = system_of(compact(problem))
    document = {key: section_of(compact(problem), key) for key in ("time", "fit")}
    return calendar(document, system.start, end=max(system.end_range))


def read_policy(source: Any, problem: Problem) -> tuple[Array, dict[str, Array]]:
    """Return the times, and the values of each control and decision that has a column."""
    with in_file(name_of(source)):
        table = find_table(source, [*problem.controls, *problem.decisions], Selection())
        table.check_headers()
        time, columns = _columns(table, problem)
        selection = Selection([table.header[index] for index in time])
        wanted = [Wanted((table.header[index],)) for index in columns.values()]
        timed = read_timed(source, table, wanted, selection, calendar_of(problem), "jumps")
    return timed.times, dict(zip(columns, timed.values, strict=True))


def _columns(table: Table, problem: Problem) -> tuple[list[int], dict[str, int]]:
    """Time's columns, and each control's. A saved trajectory's others are passed over."""
    others = [*problem.states, *map(costate_name, problem.states)]
    known = [*problem.controls, *problem.decisions, *others]
    core = core_of(compact(problem))
    variables = core["states"] | core.get("controls", {})
    spellings = [
        (name, text.lower())
        for name in known
        for text in (name, variables.get(name, {}).get("label"))
        if text
    ]
    columns: dict[str, int] = {}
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
        name = name or (folded.pop() if len(folded) == 1 else None)
        if name in columns:
            raise InputError(f"line {table.line}: there are two columns for {name}. Remove one.")
        if name is not None:
            taken.append(index)
        if name is not None and name not in others:
            columns[name] = index
    time = TimeFinder(table, taken, calendar_of(problem), None).find()
    unknown = [
        bare_label(cell)
        for index, cell in enumerate(table.header)
        if cell and index not in (*taken, *time) and not is_time_header(cell)
    ]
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
    return time, columns
