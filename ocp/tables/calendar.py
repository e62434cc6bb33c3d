"""The model's time, from a table's dates or from its numbers in another unit."""

import datetime
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ocp.errors import InputError, ModelWarning, excerpt
from ocp.language.schema import Document
from ocp.tables.words import unit_of

Numbers = NDArray[np.float64]
DAYS = {
    "second": 1 / 86400,
    "minute": 1 / 1440,
    "hour": 1 / 24,
    "day": 1.0,
    "week": 7.0,
    "month": 365.25 / 12,
    "year": 365.25,
}


@dataclass(frozen=True)
class Calendar:
    """The model's time: its `unit`, and the `date` on which it has the value `start`."""

    start: float
    unit: str | None
    date: datetime.date | None
    end: float = np.inf

    @property
    def days(self) -> float:
        """In one unit of the model's time. A model that names none counts days."""
        if self.unit and not unit_of(self.unit):
            raise InputError(
                f"time.unit '{excerpt(self.unit)}' is not a length of time, so the table's times "
                "cannot be converted to it. Use one of hours, days, weeks, months and years."
            )
        return DAYS[unit_of(self.unit) or "day"]

    def factor(self, unit: str | None) -> float:
        """What a table's numbers in this unit are multiplied by."""
        if not unit or not self.unit or (unit == "day" and not unit_of(self.unit)):
            return 1.0
        return DAYS[unit] / self.days

    def origin(self, first: datetime.datetime) -> datetime.datetime:
        """The instant of the start, for a table that begins at `first`."""
        if self.date:
            return datetime.datetime.combine(self.date, datetime.time())
        warnings.warn(
            f"the table's first date, {first.date()}, is taken for the start. Set "
            "time.start_date to say otherwise.",
            ModelWarning,
            stacklevel=2,
        )
        return first

    def from_dates(self, dates: Sequence[datetime.datetime], origin: datetime.datetime) -> Numbers:
        days = np.array([(date - origin) / datetime.timedelta(days=1) for date in dates])
        return self.start + days / self.days

    def date_at(self, time: float) -> datetime.datetime:
        assert self.date is not None
        origin = datetime.datetime.combine(self.date, datetime.time())
        return origin + datetime.timedelta(seconds=round((time - self.start) * self.days * 86400))


def calendar(
    document: Document, start: float, date: str | None = None, end: float = np.inf
) -> Calendar:
    """`date` is a table's own for the start, which overrides the model's."""
    date = date or document["time"].get("start_date") or document.get("fit", {}).get("start_date")
    day = datetime.date.fromisoformat(date) if date else None
    return Calendar(start, document["time"].get("unit"), day, end)
