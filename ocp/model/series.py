"""Known functions of time, from a table."""

import numpy as np

from ocp import limits
from ocp.errors import InputError
from ocp.language.schema import Document
from ocp.numerics.compiled import Array


class Series:
    """Straight between its `times`, or held from each. A delay that looks back before the first
    time sees the first value."""

    def __init__(self, entry: Document, place: str) -> None:
        self.place = place
        self.period = entry.get("repeat", np.inf)
        if "times" not in entry or "values" not in entry:
            raise InputError(f"{place}: needs a file and a column, or times and values. Add them.")
        times = np.array(entry["times"])
        values = np.atleast_1d(np.array(entry["values"], dtype=float))
        if times.shape != values.shape:
            raise InputError(
                f"{place}: has {len(times)} times and {len(values)} values. Give one value "
                "for each time."
            )
        if len(times) > limits.TIMES:
            raise InputError(f"{place}: more than {limits.TIMES} rows. Thin them out.")
        if (np.diff(times) < 0).any():
            raise InputError(
                f"{place}.times: goes backward after "
                f"{times[np.argmax(np.diff(times) < 0)]:g}. Sort them."
            )
        if not self.period >= times[-1] - times[0] or self.period <= 0:
            raise InputError(
                f"{place}.repeat: {self.period:g} is shorter than the times span. Lengthen it."
            )
        held = entry.get("between") == "hold"
        self.last = (
            np.inf
            if np.isfinite(self.period)
            else entry.get("until", np.inf if held else times[-1])
        )
        if np.isfinite(self.period):
            times = np.append(times, times[0] + self.period)
            values = np.append(values, values[0])
        widths = np.diff(times)
        slopes = np.divide(
            np.diff(values), widths, out=np.zeros(len(widths)), where=(widths > 0) & (not held)
        )
        self.times = times
        self.range = float(values.min()), float(values.max())
        self._slopes = np.concatenate([[0], slopes, [0]])
        self._intercepts = np.append(values[0], values - self._slopes[1:] * times)

    def check_cover(self, start: float, end: float) -> None:
        slack = 1e-9 * (end - start)
        first = -np.inf if np.isfinite(self.period) else self.times[0]
        if first > start + slack or self.last < end - slack:
            raise InputError(
                f"{self.place}: covers t = {first:g} to "
                f"{min(self.last, max(end, self.times[-1])):g}, but the horizon runs from "
                f"{start:g} to {end:g}. Add rows to cover it, or give repeat."
            )

    def _turns(self, times: Array) -> Array:
        """The time at which the repetition that holds each time began, less the first time."""
        if not np.isfinite(self.period):
            return np.zeros(np.shape(times))
        return np.floor((times - self.times[0]) / self.period) * self.period

    def line(self, inside: Array) -> tuple[Array, Array]:
        """The intercept and the slope of the piece that holds each time."""
        turns = self._turns(inside)
        piece = self.times.searchsorted(inside - turns, side="right")
        return self._intercepts[piece] - self._slopes[piece] * turns, self._slopes[piece]

    def knots(self, start: float, end: float) -> Array:
        """The times within the span at which the line changes."""
        changes = self.times[(np.diff(self._intercepts) != 0) | (np.diff(self._slopes) != 0)]
        if np.isfinite(self.period):
            if (end - start) / self.period * len(self.times) > limits.TIMES:
                raise InputError(
                    f"{self.place}.repeat: gives more than {limits.TIMES} rows. Lengthen it."
                )
            changes = np.add.outer(
                np.arange(float(self._turns(np.array(start))), end - self.times[0], self.period),
                self.times,
            ).ravel()
        return changes[(changes > start) & (changes < end)]
