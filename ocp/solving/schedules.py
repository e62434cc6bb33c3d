"""Schedules: for each period of each control with levels, the number of the level that it takes."""

import itertools

import numpy as np

from ocp.dynamics.breaks import hold_edges
from ocp.dynamics.trajectory import controls_at
from ocp.model.point import Instants
from ocp.model.problem import Problem, levels_of
from ocp.model.system import System
from ocp.numerics.compiled import Array
from ocp.numerics.piecewise import Piecewise, locate


class Schedules:
    """A schedule is a row of integers, the controls' periods one after another."""

    def __init__(self, problem: Problem, system: System) -> None:
        self.problem = problem
        self.system = system
        self.levels = levels_of(problem)
        self.edges = {control: hold_edges(system, control, system.end) for control in self.levels}
        counts = [len(edges) - 1 for edges in self.edges.values()]
        self.first = dict(zip(self.levels, np.cumsum([0, *counts]).tolist(), strict=False))
        self.sizes = np.repeat([len(own) for own in self.levels.values()], counts)

    @property
    def count(self) -> float:
        return float(np.prod(self.sizes, dtype=float))

    def everyone(self) -> np.ndarray:
        return np.indices(self.sizes.tolist(), dtype=np.int16).reshape(len(self.sizes), -1).T

    def steps(self, schedule: np.ndarray) -> dict[str, Piecewise]:
        return {
            self.problem.controls[control]: Piecewise.steps(
                edges, self._values(schedule, control)[:, None]
            )
            for control, edges in self.edges.items()
        }

    def _values(self, schedules: np.ndarray, control: int) -> Array:
        first = self.first[control]
        return self.levels[control][schedules[..., first : first + len(self.edges[control]) - 1]]

    def controls(self, schedules: np.ndarray, others: Piecewise, at: Instants) -> Array:
        """[schedule, control] at one instant, with the controls that have no levels as in
        `others`."""
        values = np.tile(controls_at(self.system, others, at), (len(schedules), 1))
        for control, edges in self.edges.items():
            values[:, control] = self.levels[control][
                schedules[:, self.first[control] + locate(edges, at.inside)]
            ]
        return values

    def roundings(self, relaxed: Piecewise) -> np.ndarray:
        """Schedules near a policy between the levels: rounded at several thresholds, with and
        without the error carried on (Sager's sum-up rounding); and each constant one."""
        rows = []
        for threshold, carry in itertools.product((0.5, 0.02, 0.25, 0.75, 0.98), (1, 0)):
            row = []
            for control, edges in self.edges.items():
                levels = self.levels[control]
                owed = 0.0
                for value in relaxed((edges[:-1] + edges[1:]) / 2)[:, control]:
                    row.append(
                        int((levels[:-1] + threshold * np.diff(levels) < value + owed).sum())
                    )
                    owed = carry * (owed + value - levels[row[-1]])
            rows.append(row)
        rows += [np.minimum(level, self.sizes - 1).tolist() for level in range(self.sizes.max())]
        return np.unique(np.array(rows, dtype=np.int16), axis=0)

    def neighbours(self, schedule: np.ndarray, most: int) -> tuple[np.ndarray, str]:
        """Those that differ in one period, or in two that are as far apart as `most` allows; those
        with a run of periods one level up or down, or one period earlier or later. And, in words,
        the pairs."""
        size = len(schedule)
        place, level = np.nonzero(
            (np.arange(self.sizes.max()) < self.sizes[:, None])
            & (np.arange(self.sizes.max()) != schedule[:, None])
        )
        reach = size if len(place) ** 2 <= 2 * most else max(1, most * size // len(place) ** 2)
        apart = place - place[:, None]
        one, other = np.nonzero(((apart > 0) & (apart <= reach)) | np.eye(len(place), dtype=bool))
        pairs = np.tile(schedule, (len(one), 1))
        rows = np.arange(len(one))
        pairs[rows, place[one]] = level[one]
        pairs[rows, place[other]] = level[other]
        marks = np.flatnonzero(np.diff(schedule, prepend=-1, append=-1))
        marks = (
            np.arange(size + 1)
            if 2 * size**2 <= most
            else marks[:: 1 + len(marks) // int((most / 2) ** 0.5)]
        )
        first, last = (marks[side, None] for side in np.triu_indices(len(marks), 1))
        within = (np.arange(size) >= first) & (np.arange(size) < last)
        runs = [
            np.where(within, own, schedule)
            for own in (schedule + 1, schedule - 1, np.roll(schedule, 1), np.roll(schedule, -1))
        ]
        found = np.clip(np.concatenate([schedule[None], pairs, *runs]), 0, self.sizes - 1).astype(
            np.int16
        )
        return np.unique(
            found, axis=0
        ), "any two" if reach >= size else f"two at most {reach} apart"
