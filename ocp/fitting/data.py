"""Case data: which rows hold which series, and whether its noise can have produced them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ocp.errors import InputError
from ocp.language.tables import in_file, name_of, table_of
from ocp.model.policy_file import calendar_of
from ocp.model.problem import Problem, member_label, section_of, system_of
from ocp.numerics.compiled import Array

_COUNTS = ("poisson", "negative-binomial")


@dataclass(frozen=True, eq=False)
class Observed:
    """One series: its `values` in these `rows` of the data. A `total` is since the row before."""

    name: str
    total: bool
    noise: str
    rows: np.ndarray
    values: Array


@dataclass(frozen=True, eq=False)
class Data:
    """`places` names each row, for messages."""

    times: Array
    places: list[str]
    series: list[Observed]
    notes: tuple[str, ...]


def read_data(problem: Problem, source: Any) -> Data:
    observe = section_of(problem, "fit")["observe"]
    system = system_of(problem)
    with in_file(name_of(source)):
        table = table_of(source, f"t or date, then {', '.join(observe)}")
        columns = [table.column(name, member_label(problem, name)) for name in observe]
        noises = [own.get("noise", "normal") for own in observe.values()]
        table = table.ungrouped(
            [k for k, noise in zip(columns, noises, strict=True) if noise in _COUNTS]
        )
        time = table.time_column(columns)
        times, values = table.in_time(
            time, columns, calendar_of(problem), gaps=True, in_order=False
        )
        order = np.argsort(times, kind="stable")
        cells = table.cells(time)
        times = times[order]
        places = [f"line {cells[row][0]} ({cells[row][1]})" for row in order]
        _check_times(times, places, system.start)
        series = []
        notes = []
        for (name, own), noise, column in zip(observe.items(), noises, values, strict=True):
            known = np.isfinite(column := column[order])
            if "total" in own and known[0] and times[0] <= system.start:
                known[0] = False
                notes.append(
                    f"The first value of {name} is left out: its period ends at the start."
                )
            series.append(
                Observed(name, "total" in own, noise, np.flatnonzero(known), column[known])
            )
            _check_values(series[-1], places)
    return Data(times, places, series, tuple(notes))


def _check_times(times: Array, places: list[str], start: float) -> None:
    if (twice := np.flatnonzero(np.diff(times) == 0)).size:
        raise InputError(
            f"{places[twice[0] + 1]}: repeats the time of {places[twice[0]]}. Keep one row "
            f"for each time."
        )
    if times[0] < start:
        raise InputError(
            f"{places[0]}: is before the start of the model, at t = {times[0]:g}. Move "
            f"time.start or fit.start_date back, or remove the row."
        )
    if times[-1] == start:
        raise InputError("has no row after the start. Add some.")


def _check_values(series: Observed, places: list[str]) -> None:
    values = series.values
    faults = []
    if not len(values):
        raise InputError(
            f"column {series.name}: has no values. Fill it, or take it out of [fit.observe]."
        )
    if series.noise in _COUNTS:
        faults = [
            (values < 0, "is negative, which a count cannot be. Correct it, or empty the cell"),
            (
                values % 1 != 0,
                "is not a whole number, as a count must be. Give the count, or use normal or "
                "log-normal noise",
            ),
        ]
    elif series.noise == "log-normal":
        faults = [
            (
                values <= 0,
                "is not positive, as log-normal noise needs. Empty the cell, or use another noise",
            )
        ]
    for wrong, reason in faults:
        if wrong.any():
            raise InputError(
                f"{places[series.rows[wrong.argmax()]]}, column {series.name}: "
                f"{values[wrong][0]:g} {reason}."
            )
