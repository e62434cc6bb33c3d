"""Schedules: plans in which each control with levels takes one of them in every period."""

import itertools

import numpy as np

from ocp.numerics.compiled import Array
from ocp.numerics.intervals import Interval
from ocp.plans.form import PlanForm


class Schedules:
    """`columns` are the shares of a plan that must be at a level. `table[k]` has the levels of the
    k-th of them, as shares, of which the first `sizes[k]` count. A schedule is the row of their
    numbers."""

    def __init__(self, form: PlanForm, levels: dict[int, Array]) -> None:
        self.columns = np.concatenate([form.columns[control] for control in levels])
        widest = max(map(len, levels.values()))
        rows = [
            np.pad(
                form.shares_of(values, form.columns[control][:1]), (0, widest - len(values)), "edge"
            )
            for control, values in levels.items()
        ]
        counts = form.counts[list(levels)]
        self.table = np.repeat(rows, counts, axis=0)
        self.sizes = np.repeat([len(values) for values in levels.values()], counts)
        self._first_periods = np.cumsum(counts) - counts

    @property
    def count(self) -> float:
        return float(np.prod(self.sizes, dtype=float))

    def levels(self, period: int) -> Array:
        return self.table[period, : self.sizes[period]]

    def all(self) -> np.ndarray:
        return np.indices(self.sizes.tolist()).reshape(len(self.sizes), -1).T

    def plans(self, schedules: np.ndarray, others: Array) -> Array:
        """Each schedule with the other shares of one plan, or of a plan of its own."""
        plans = np.array(np.broadcast_to(others, (len(schedules), others.shape[-1])))
        plans[:, self.columns] = self.table[np.arange(len(self.sizes)), schedules]
        return plans

    def nearest(self, plans: Array) -> np.ndarray:
        return np.abs(plans[..., self.columns, None] - self.table).argmin(axis=-1)

    def fixed_at(self, plan: Array, bounds: Interval) -> Interval:
        """The bounds that keep this plan's schedule, and leave its other shares free."""
        low, high = np.array(bounds)
        low[self.columns] = high[self.columns] = plan[self.columns]
        return Interval(low, high)

    def roundings(self, plan: Array) -> np.ndarray:
        """Schedules near a plan between the levels: rounded at several thresholds, with and without
        the error carried on (sum-up rounding; Sager, Bock and Diehl, Math. Program. 133, 2012)."""
        thresholds, carried = np.transpose(
            list(itertools.product(np.linspace(0.02, 0.98, 13), (1, 0)))
        )
        schedules = np.zeros((len(thresholds), len(self.sizes)), dtype=int)
        owed = np.zeros(len(thresholds))
        for k, share in enumerate(plan[self.columns]):
            levels = self.levels(k)
            wanted = share + (0 if k in self._first_periods else owed)
            marks = levels[:-1] + thresholds[:, None] * np.diff(levels)
            schedules[:, k] = (marks < np.reshape(wanted, (-1, 1))).sum(axis=1)
            owed = carried * (wanted - levels[schedules[:, k]])
        return np.unique(schedules, axis=0)

    def neighbours(self, schedule: np.ndarray, most: int) -> tuple[np.ndarray, str]:
        """Those that differ in one period, or in two that are as far apart as `most` allows; and
        those with a run of periods one level up or down, or one period earlier or later. The words
        say which pairs."""
        size = len(schedule)
        numbers = np.arange(self.sizes.max())
        place, level = np.nonzero((numbers < self.sizes[:, None]) & (numbers != schedule[:, None]))
        reach = size if len(place) ** 2 <= 2 * most else max(1, most * size // len(place) ** 2)
        apart = place - place[:, None]
        one, other = np.nonzero(((apart > 0) & (apart <= reach)) | np.eye(len(place), dtype=bool))
        pairs = np.tile(schedule, (len(one), 1))
        pairs[np.arange(len(one)), place[one]] = level[one]
        pairs[np.arange(len(one)), place[other]] = level[other]
        marks = np.arange(size + 1)
        if 2 * size**2 > most:
            marks = np.flatnonzero(np.diff(schedule, prepend=-1, append=-1))
            marks = marks[:: 1 + len(marks) // int((most / 2) ** 0.5)]
        first, last = (marks[side, None] for side in np.triu_indices(len(marks), 1))
        within = (np.arange(size) >= first) & (np.arange(size) < last)
        changed = (schedule + 1, schedule - 1, np.roll(schedule, 1), np.roll(schedule, -1))
        runs = [np.where(within, new, schedule) for new in changed]
        found = np.clip(np.concatenate([schedule[None], pairs, *runs]), 0, self.sizes - 1)
        words = "any two" if reach >= size else f"two at most {reach} apart"
        return np.unique(found, axis=0), words
