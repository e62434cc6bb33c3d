"""Tables whose headers are dates, turned so that each date has rows."""

import dataclasses
import re
from collections.abc import Sequence

from ocp.errors import InputError
from ocp.tables.dates import looks_like_a_date
from ocp.tables.table import Table, folded
from ocp.tables.words import MONTH_OF, bare_label, units_in

_FEWEST = 3


def _is_a_date(title: str) -> bool:
    label = bare_label(title).lower()
    numbered = re.fullmatch(r"([a-z]+)[ _-]*(ke-? ?)?\d{1,3}", label)
    return bool(
        looks_like_a_date(title)
        or re.fullmatch(r"1[6-9]\d\d|2[01]\d\d|[34]\d{4}", label)
        or label in MONTH_OF
        or (numbered and units_in(numbered[1]))
    )


def dated_columns(header: list[str]) -> list[int]:
    """Empty unless a good part of the header is dates."""
    found = [index for index, title in enumerate(header) if _is_a_date(title)]
    return found if len(found) >= max(_FEWEST, len(list(filter(None, header))) / 4) else []


def turned(table: Table, names: Sequence[str], chosen: bool) -> Table:
    """A column of the time, one for each of the `names`, and one that labels the rows to be added.

    Rows that are labelled with the names are those series. Otherwise the table holds one, and
    several rows are added only if the user has `chosen` them.
    """
    dated = dated_columns(table.header)
    width = len(table.header)
    rows = [(line, cells + [""] * (width - len(cells))) for line, cells in table.rows]
    rows = [(line, cells) for line, cells in rows if any(cells[index] for index in dated)]
    labels = [[cells[k] for k in range(width) if k not in dated] for _, cells in rows]
    by_name = [
        [k for k, label in enumerate(labels) if folded(name) in map(folded, label)]
        for name in names
    ]
    if not all(by_name):
        if len(names) > 1:
            raise InputError(
                f"its headers are dates, so it holds one series, and {len(names)} are wanted. "
                f"Label its "
                f"rows {', '.join(names)}, or fit one."
            )
        by_name = [list(range(len(rows)))]
    if not chosen and max(map(len, by_name)) > 1:
        title, example = next(
            (
                (title, cell)
                for title, cell in zip(table.header, rows[0][1], strict=False)
                if title and cell
            ),
            ("", ""),
        )
        raise InputError(
            f"its headers are dates, and it has {len(rows)} rows. Choose those to add, as where = "
            f'{{ "{title}" = "{example}" }}; where = {{}} adds them all.'
        )
    if len(set(map(len, by_name))) > 1:
        raise InputError("its series have different numbers of rows. Choose among them by `where`.")
    differing = [
        len(set(column)) > 1 for column in zip(*(labels[k] for k in by_name[0]), strict=True)
    ]
    turned_rows = [
        (
            rows[members[0]][0],
            [
                bare_label(table.header[index]),
                *(rows[member][1][index] for member in members),
                *(
                    cell
                    for cell, differs in zip(labels[members[0]], differing, strict=True)
                    if differs
                ),
            ],
        )
        for members in zip(*by_name, strict=True)
        for index in dated
    ]
    titles = [title for index, title in enumerate(table.header) if index not in dated]
    header = [_time_title(table.header[dated[0]], titles), *names]
    header += [
        title or "label" for title, differs in zip(titles, differing, strict=True) if differs
    ]
    return dataclasses.replace(table, header=header, aliases=[], rows=turned_rows)


def _time_title(first: str, titles: list[str]) -> str:
    """A header for the column of times, which says what kind they are."""
    if re.fullmatch(r"\d{4}", bare_label(first)):
        return "year"
    hinted = [unit for title in (first, *titles) for unit in units_in(title) if unit != "year"]
    return hinted[0] if hinted else "date"
