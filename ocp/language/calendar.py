"""Dates and units of time in a table, turned into the model's time."""

import contextlib
import datetime
import functools
import re
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ocp.errors import InputError, ModelWarning, excerpt
from ocp.language.schema import Document

_DAYS = {"hour": 1 / 24, "day": 1.0, "week": 7.0, "month": 365.25 / 12, "year": 365.25}
_SPELLINGS = {
    "h": "hour",
    "d": "day",
    "wk": "week",
    "w": "week",
    "mo": "month",
    "yr": "year",
    "y": "year",
}
_FORMATS = [
    *(f"%Y{s}%m{s}%d" for s in "/."),
    *(
        f"{order}{year}".replace("-", s)
        for order in ("%d-%m-", "%m-%d-")
        for year in ("%Y", "%y")
        for s in "/.-"
    ),
    *(
        form.replace("%b", month)
        for month in ("%b", "%B")
        for form in ("%d %b %Y", "%d-%b-%Y", "%d-%b-%y", "%b %d, %Y", "%b %d %Y")
    ),
]


def unit_of(text: str | None) -> str | None:
    """The unit of time that a word names, if any."""
    word = (text or "").strip().lower()
    word = word.removesuffix("s") if len(word) > 2 else word
    return word if word in _DAYS else _SPELLINGS.get(word)


@dataclass(frozen=True)
class Calendar:
    """The model's time: its `unit`, and the `date` on which it has the value `start`."""

    start: float
    unit: str | None
    date: datetime.date | None

    def from_unit(self, times: NDArray[np.float64], unit: str | None) -> NDArray[np.float64]:
        own = unit_of(self.unit)
        return times * _DAYS[unit] / _DAYS[own] if unit and own and unit != own else times

    def from_dates(self, dates: Sequence[datetime.datetime]) -> NDArray[np.float64]:
        if self.unit and not unit_of(self.unit):
            raise InputError(
                f"it has dates, and time.unit '{excerpt(self.unit)}' is not a length of time. "
                f"Use one of {', '.join(_DAYS)}."
            )
        if self.date is None:
            warnings.warn(
                f"the table's first date, {dates[0].date()}, is taken for the start. Set "
                "time.start_date to say otherwise.",
                ModelWarning,
                stacklevel=2,
            )
        origin = datetime.datetime.combine(self.date, datetime.time()) if self.date else dates[0]
        days = np.array([(date - origin) / datetime.timedelta(days=1) for date in dates])
        return self.start + days / _DAYS[unit_of(self.unit) or "day"]


def calendar(document: Document, start: float, date: str | None = None) -> Calendar:
    """`date` is a table's own for the start, which overrides the model's."""
    date = date or document["time"].get("start_date") or document.get("fit", {}).get("start_date")
    return Calendar(
        start, document["time"].get("unit"), datetime.date.fromisoformat(date) if date else None
    )


def looks_like_a_date(cell: str) -> bool:
    return bool(re.search(r"\d[-/.]\d+[-/.]\d|\d[ -][A-Za-z]{3}|^[A-Za-z]{3,9} \d", cell))


def read_dates(cells: Sequence[tuple[int, str]]) -> list[datetime.datetime]:
    """The dates of numbered cells, in the one format that fits them all."""
    readers: list[Callable[[str], datetime.datetime]] = [
        lambda text: datetime.datetime.fromisoformat(text).replace(tzinfo=None)
    ]
    readers += [functools.partial(_in_format, form) for form in _FORMATS]
    whole = []
    furthest = 0
    for reader in readers:
        dates = []
        with contextlib.suppress(ValueError):
            for _, cell in cells:
                dates.append(reader(cell))
        furthest = max(furthest, len(dates))
        if len(dates) == len(cells) and dates not in whole:
            whole.append(dates)
    if not whole:
        line, cell = cells[furthest]
        raise InputError(
            f"line {line}: '{excerpt(cell)}' is not a date like the others. Write dates as "
            "2020-03-15."
        )
    if len(whole) > 1:
        line, cell = next(
            item for item, *read in zip(cells, *whole, strict=True) if len(set(read)) > 1
        )
        raise InputError(
            f"line {line}: '{cell}' could have its day or its month first. Write dates as "
            "2020-03-15."
        )
    return whole[0]


def _in_format(form: str, text: str) -> datetime.datetime:
    return datetime.datetime.strptime(re.sub(r"\s+0?0:00(:00)?$", "", text), form)
