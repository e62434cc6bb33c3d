"""A solution as a workbook: a summary, and the schedule by date."""

import datetime
import io
import re
import textwrap
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from openpyxl import Workbook
from openpyxl.styles import Alignment, Font
from openpyxl.utils import get_column_letter
from openpyxl.worksheet.properties import PageSetupProperties

from ocp.dynamics.trajectory import SimulationError
from ocp.files import write_atomically
from ocp.model.problem import by_family, compact, section_of, system_of
from ocp.results.solution import Solution
from ocp.studies.schedule import Schedule, schedule_of
from ocp.tables.calendar import DAYS, calendar
from ocp.tables.words import unit_of

_LONGEST_CELL = 32_000
_SUMMARY_WIDTHS = (30, 70)
# In points. Excel allows no taller row.
_LINE_HEIGHT = 15
_TALLEST_ROW = 409


def write_schedule(solution: Solution, path: Path) -> Path:
    book = Workbook()
    summary = book.worksheets[0]
    summary.title = "Summary"
    rows = list(_about(solution))
    if solution.objective is not None:
        try:
            schedule = schedule_of(solution)
        except SimulationError as error:
            rows.append(
                (
                    "The schedule",
                    f"There is none, as its rounded values cannot be simulated: {error}",
                )
            )
        else:
            rows += _as_followed(schedule)
            _fill_schedule(book.create_sheet("Schedule"), solution, schedule)
    _fill_summary(summary, rows)
    for sheet in book.worksheets:
        sheet.sheet_properties.pageSetUpPr = PageSetupProperties(fitToPage=True)
        sheet.page_setup.fitToHeight = 0
    content = io.BytesIO()
    book.save(content)
    return write_atomically(path, content.getvalue())


def _fill(sheet: Any, rows: Iterable[Iterable[Any]]) -> None:
    """Text is stored as text, whatever it begins with."""
    for number, row in enumerate(rows, 1):
        for column, value in enumerate(row, 1):
            cell = sheet.cell(number, column)
            if isinstance(value, str):
                cell.value = re.sub(r"[\x00-\x08\x0b-\x1f\ufffe\uffff]", "?", value)[:_LONGEST_CELL]
                cell.data_type = "s"
                cell.quotePrefix = value.lstrip().startswith(("=", "+", "-", "@"))
            else:
                cell.value = value


def _fill_summary(sheet: Any, rows: list[tuple[str, Any]]) -> None:
    _fill(sheet, rows)
    sheet.column_dimensions["A"].width, sheet.column_dimensions["B"].width = _SUMMARY_WIDTHS
    for label, value in sheet.iter_rows():
        label.font = Font(bold=True)
        label.alignment = Alignment(vertical="top", wrap_text=True)
        value.alignment = Alignment(horizontal="left", vertical="top", wrap_text=True)
        if isinstance(value.value, float) and abs(value.value) >= 0.01:
            value.number_format = "#,##0" if abs(value.value) >= 1e5 else "#,##0.0000"
        # Not every spreadsheet program makes a row as tall as its wrapped text.
        lines = max(
            len(textwrap.wrap(str(cell.value), width - 5))
            for cell, width in zip((label, value), _SUMMARY_WIDTHS, strict=True)
        )
        sheet.row_dimensions[label.row].height = min(lines * _LINE_HEIGHT, _TALLEST_ROW)


def _about(solution: Solution) -> Iterator[tuple[str, Any]]:
    yield "Problem", solution.problem.title
    yield "Status", f"{solution.status}: {solution.message}"
    if solution.objective is not None:
        yield "Policy", solution.policy
        yield "Objective", solution.objective
        yield "Objective without control", solution.baseline.objective
    for remark in (*solution.warnings, *solution.notes):
        yield "Note", remark


def _as_followed(schedule: Schedule) -> Iterator[tuple[str, Any]]:
    yield from ((f"Choose {name}", value) for name, value in schedule.decisions.items())
    yield (
        "The schedule",
        "Each value is the mean of the policy over its period, rounded. The figures below, and "
        "the cases in the schedule, come from simulating those values again.",
    )
    yield "Objective of the schedule", schedule.objective
    if schedule.infections is not None:
        yield "New infections in all", float(schedule.infections.sum())
    if not schedule.misses:
        yield "Constraints", "The schedule breaks none."
    for miss in schedule.misses:
        yield (
            "Constraint missed",
            f"{miss.text} is missed by {miss.amount:.3g}, at t = {miss.time:.6g}.",
        )


def _fill_schedule(sheet: Any, solution: Solution, schedule: Schedule) -> None:
    problem = solution.problem
    edges = schedule.edges.tolist()
    dates = calendar(problem.to_dict(), system_of(compact(problem)).start)
    unit = f" ({dates.unit})" if dates.unit else ""
    columns = dict[str, list[Any]]()
    if dates.date and (not dates.unit or unit_of(dates.unit) in DAYS):
        moments = list(map(dates.date_at, edges))
        if all(moment.time() == datetime.time() for moment in moments):
            columns["First day"] = [moment.date() for moment in moments[:-1]]
            columns["Last day"] = [
                moment.date() - datetime.timedelta(days=1) for moment in moments[1:]
            ]
        else:
            columns["From"] = moments[:-1]
            columns["Until"] = moments[1:]
    columns[f"From t{unit}"] = edges[:-1]
    columns[f"Until t{unit}"] = edges[1:]
    for (name, entry), values in zip(
        section_of(problem, "controls").items(), schedule.values.T, strict=True
    ):
        columns[f"{entry['label']} ({name})" if "label" in entry else name] = values.tolist()
    chosen = len(columns)
    if schedule.infections is not None:
        columns["New infections"] = schedule.infections.tolist()
    for stem, members in by_family(problem, problem.states).items():
        columns[f"{stem} at the end"] = schedule.states[1:, members].sum(axis=1).tolist()
    _fill(sheet, [list(columns), *zip(*columns.values(), strict=True)])
    for number, (head, *cells) in enumerate(sheet.iter_cols(), 1):
        head.font = Font(bold=True)
        head.alignment = Alignment(wrap_text=True, horizontal="right")
        sheet.column_dimensions[get_column_letter(number)].width = 19 if cells[0].is_date else 15
        if number > chosen:
            largest = max(abs(cell.value) for cell in cells)
            for cell in cells:
                cell.number_format = (
                    "#,##0" if largest >= 100 else "0.0000" if largest >= 0.01 else "0.00E+00"
                )
    sheet.freeze_panes = "A2"
