"""Putting the values of the tables that a model names in the place of their names."""

import copy
import functools
import itertools
import operator
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np

from ocp import limits
from ocp.errors import InputError, suggest
from ocp.language.annotations import annotated, annotations_of
from ocp.language.expression import NUMBER
from ocp.language.groups import Groups, Key, member_name
from ocp.language.schema import Document
from ocp.tables.calendar import Calendar, Numbers, calendar
from ocp.tables.reading import read_table
from ocp.tables.selection import Selection, find_table, other_columns
from ocp.tables.table import Table, in_file
from ocp.tables.timed import Wanted, read_timed
from ocp.tables.words import bare_label


def with_files(
    document: Document, folder: Path, start: Callable[[], float]
) -> tuple[Document, list[Path]]:
    """The document, whole in itself, and the files that were read. `start` gives the start time."""
    result = copy.deepcopy(document)
    groups = Groups(document)
    read = list[Path]()

    def filled(
        entry: Document, key: str, place: str, reader: Callable[[Path, Document, Key], Any]
    ) -> Any:
        read.append(path := folder / entry["file"])
        own = groups.key(key, place)
        try:
            with in_file(path):
                return reader(path, entry, own)
        except InputError as error:
            raise InputError(f"{place}: {error}") from None

    array = functools.partial(_array, groups)
    for key, entry in result.get("parameters", {}).items():
        if isinstance(entry, dict) and "file" in entry:
            values = filled(entry, key, f"parameters.{key}", array)
            result["parameters"][key] = annotated(values, annotations_of(entry))
    for key, entry in result["states"].items():
        if isinstance(entry["initial"], dict):
            entry["initial"] = filled(entry["initial"], key, f"states.{key}.initial", array)
    for key, entry in result.get("series", {}).items():
        if "file" in entry:
            dates = calendar(document, start(), entry.get("start_date"))
            result["series"][key] = filled(
                entry, key, f"series.{key}", functools.partial(_series, groups, dates)
            )
    return result, read


def _free(groups: Groups, key: Key) -> list[str]:
    return [group for group, place in zip(key.groups, key.places, strict=True) if place is None]


def _series(groups: Groups, dates: Calendar, path: Path, entry: Document, key: Key) -> Document:
    if "times" in entry or "values" in entry:
        raise InputError("it has both a file and values of its own. Remove one.")
    free = _free(groups, key)
    if len(free) > 1:
        raise InputError(
            "a series from a file may have one group. Give each member of the other its own entry."
        )
    names = np.atleast_1d(
        entry.get("column", groups.labels[free[0]] if free else key.name)
    ).tolist()
    selection = Selection.of(entry)
    table = find_table(path, names, selection)
    if "column" not in entry and not any(map(table.matches, names)):
        others = other_columns(table, selection, dates)
        names = others if len(others) == 1 else names
    timed = read_timed(path, table, [Wanted((name,)) for name in names], selection, dates, "jumps")
    times = timed.times
    values = timed.values
    if len(times) > limits.TIMES:
        raise InputError(f"has more than {limits.TIMES} rows. Thin them out.")
    result = {name: item for name, item in entry.items() if name in ("between", "repeat", "until")}
    if entry.get("between") == "hold" and "repeat" not in entry and len(times) > 1:
        result.setdefault("until", float(times[-1] + np.diff(times).max()))
    return result | {
        "times": times.tolist(),
        "values": np.squeeze(values, 0).tolist() if len(values) == 1 else np.array(values).tolist(),
    }


def _array(groups: Groups, path: Path, entry: Document, key: Key) -> Any:
    free = _free(groups, key)
    if len(free) == 2 and "column" not in entry:
        return _matrix(groups, path, entry.get("sheet"), *free)
    if len(free) != 1:
        raise InputError(
            'a file gives a column for one group, as "N[age]", or a matrix for two. For a '
            "function of time use [series]."
        )
    name = entry.get("column", key.name)

    def names_it(cells: list[str], _: str) -> bool:
        return name.lower() in (text.lower() for cell in cells for text in (cell, bare_label(cell)))

    table = read_table(path, [names_it], f"one must be '{name}'", sheet=entry.get("sheet"))
    table.check_headers()
    (values,) = table.numbers([index := table.column(name)])
    others = (
        [cell for _, cell in table.cells(other)]
        for other in range(len(table.header))
        if other != index
    )
    return _in_order(groups, free[0], values, others, "rows").tolist()


def _matrix(groups: Groups, path: Path, sheet: str | None, down: str, across: str) -> Any:
    """With or without a row of names above it, and a column of names beside it."""
    height = len(groups.labels[down])
    width = len(groups.labels[across])

    def starts(cells: list[str], _: str) -> bool:
        return len([cell for cell in cells if cell]) >= max(width, 2)

    found = read_table(path, [starts], f"a matrix has {width} columns", sheet=sheet)
    rows = [(found.line, found.header), *found.rows]
    header = []
    if len(rows) > height or not NUMBER.search(found.header[-1] or found.header[width - 1]):
        header = found.header
        rows = found.rows
    rows = [
        (line, list(itertools.dropwhile(operator.not_, cells[::-1]))[::-1]) for line, cells in rows
    ]
    named = len(rows[0][1]) == width + 1 and (bool(header) or not NUMBER.fullmatch(rows[0][1][0]))
    for line, cells in rows:
        if len(cells) != width + named:
            raise InputError(
                f"line {line}: has {len(cells) - named} values, and {across} has {width} "
                "members. Give one for each."
            )
    table = Table(found.line, [], rows, found.delimiter)
    values = np.array(table.numbers(range(named, width + named)))
    values = _in_order(
        groups, across, values, [[cell for cell in header if cell][-width:]], "columns"
    )
    return _in_order(
        groups, down, values.T, [[cells[0] for _, cells in rows]] * named, "rows"
    ).tolist()


def _in_order(
    groups: Groups, group: str, values: Numbers, labellings: Iterable[list[str]], what: str
) -> Numbers:
    """The values in the group's order, by their labels if the file has them."""
    members = [member.lower() for member in groups.members[group]]
    if len(values) != len(members):
        raise InputError(
            f"has {len(values)} {what}, and {group} has {len(members)} members. Give one for each."
        )
    for labels in labellings:
        own = [member_name(label).lower() for label in labels]
        if sorted(own) == sorted(members):
            return values[[own.index(member) for member in members]]
        if (
            group not in groups.numbered
            and (shared := set(own) & set(members))
            and not shared <= {m for m in members if m.isdecimal()}
        ):
            stray = next(
                (label for label, name in zip(labels, own, strict=True) if name not in members),
                None,
            )
            fault = (
                f"'{stray}' is no member of {group}. {suggest(stray, groups.labels[group])}"
                if stray
                else f"a member of {group} stands twice. Remove one."
            )
            raise InputError(fault)
    return values
