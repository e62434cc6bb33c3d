"""The result of running a given policy."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ocp.dynamics.trajectory import Trajectory
from ocp.errors import InputError
from ocp.model.problem import Problem, compact, system_of
from ocp.numerics.compiled import Array
from ocp.results.cautions import cautions
from ocp.results.frames import frame_of
from ocp.results.result import Result, plain
from ocp.threads import one_at_a_time

if TYPE_CHECKING:
    from pandas import DataFrame

    from ocp.results.solution import Solution


@dataclass(frozen=True)
class Band:
    """A state at the times `t`, over draws of the parameters: its median, and the middle 95%."""

    t: tuple[float, ...]
    low: tuple[float, ...]
    median: tuple[float, ...]
    high: tuple[float, ...]


@dataclass(frozen=True, eq=False, repr=False)
class Simulation(Result):
    """What a given policy leads to. `violations` describes the constraints that it breaks."""

    problem: Problem
    objective: float | None
    message: str = ""
    violations: tuple[str, ...] = ()
    _trajectory: Trajectory | None = field(default=None, repr=False)
    _inputs: tuple[Path, ...] = ()
    bands: dict[str, Band] | None = None

    @functools.cached_property
    @one_at_a_time
    def warnings(self) -> tuple[str, ...]:
        """Where the trajectory is no population's: below zero, or regrown from next to nothing."""
        return cautions(self.problem, self._trajectory)

    @one_at_a_time
    def to_frame(self, times: Sequence[float] | Array | None = None) -> DataFrame:
        """Columns t, the states, the controls and the decisions."""
        return frame_of(
            self.problem, system_of(compact(self.problem)), trajectory_of(self), None, times
        )

    def to_dict(self) -> dict[str, Any]:
        """The result without its curves, as `--json` prints it."""
        return {
            "objective": self.objective,
            "message": self.message,
            "violations": self.violations,
            "warnings": self.warnings,
            "bands": plain(self.bands),
        }


def trajectory_of(result: Solution | Simulation) -> Trajectory:
    if result._trajectory is None:
        raise InputError(f"this result holds no trajectory: {result.message}")
    return result._trajectory
