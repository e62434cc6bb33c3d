"""Results, as plain immutable data."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

from ocp.dynamics.extremal import Extremal
from ocp.dynamics.peaks import run_policy
from ocp.dynamics.trajectory import SimulationError, Trajectory, constant_policy
from ocp.errors import InputError
from ocp.model.problem import Problem, compact, system_at, system_of
from ocp.numerics.compiled import Array
from ocp.results.cautions import cautions
from ocp.results.frames import frame_of
from ocp.results.result import Result, plain
from ocp.results.simulation import Simulation, trajectory_of
from ocp.threads import one_at_a_time
from ocp.verification.check import Check

if TYPE_CHECKING:
    from pandas import DataFrame

Status = Literal["optimal", "inaccurate", "infeasible", "failed"]
ArcKind = Literal["minimum", "maximum", "interior", "singular", "constrained"]
# The stage in which the sweep hands its iterate to collocation, and all the stages in which a
# direct method works on an answer.
HAND_OVER = "collocation finish"
DIRECT_STAGES = (
    HAND_OVER,
    "descent",
    "branch and bound",
    "polish",
    "shooting",
    "wide shooting",
    "collocation",
)


@dataclass(frozen=True)
class Iteration:
    """One IPOPT run, with the relative `change` of J; or one sweep, with that of the control."""

    intervals: int
    iterations: int
    objective: float
    change: float


@dataclass(frozen=True)
class RouteStep:
    """A stage of the solve that ran, under its name in the manual, and what came of it."""

    stage: str
    outcome: str
    seconds: float


@dataclass(frozen=True)
class Arc:
    """A stretch of time on which a control does one kind of thing."""

    control: str
    kind: ArcKind
    start: float
    end: float


@dataclass(frozen=True)
class ConstraintReport:
    """`shadow_price` is dJ/db, where b is added to the right side (at all times, on a path). It is
    NaN if it is withheld, and the solution's notes then say why."""

    constraint: str
    kind: str
    active: tuple[tuple[float, float], ...]
    shadow_price: float


@dataclass(frozen=True)
class LocalOptimum:
    """A verified optimum, and how many starts of a multi-start led to it."""

    objective: float
    starts: int
    policy: str


@dataclass(frozen=True, eq=False, repr=False)
class Solution(Result):
    """A solver's result. `objective` and the states come from integrating the returned control.

    `relaxed_bound` is the optimal J if controls with `levels` could take any value between them.
    `route` lists the stages that ran, and `notes` say what was withheld or went wrong on the way.
    Where the rate of a control is limited, `_core` is the answer with that rate as the control.
    """

    problem: Problem
    method: str
    status: Status
    message: str
    tol: float
    seconds: float
    scheme: str = ""
    objective: float | None = None
    error_estimate: float | None = None
    policy: str = ""
    arcs: tuple[Arc, ...] = field(default=(), repr=False)
    constraints: tuple[ConstraintReport, ...] = field(default=(), repr=False)
    checks: tuple[Check, ...] = field(default=(), repr=False)
    history: tuple[Iteration, ...] = field(default=(), repr=False)
    local_optima: tuple[LocalOptimum, ...] = field(default=(), repr=False)
    _trajectory: Trajectory | None = field(default=None, repr=False)
    _extremal: Extremal | None = field(default=None, repr=False)
    decisions: dict[str, float] = field(default_factory=dict)
    relaxed_bound: float | None = None
    _core: Solution | None = field(default=None, repr=False)
    route: tuple[RouteStep, ...] = field(default=(), repr=False)
    notes: tuple[str, ...] = ()

    @property
    def final_time(self) -> float | None:
        return self._trajectory.end if self._trajectory else None

    @property
    def iterations(self) -> int:
        return sum(entry.iterations for entry in self.history)

    @functools.cached_property
    @one_at_a_time
    def baseline(self) -> Simulation:
        """The same horizon without control: every control and decision at its baseline."""
        system = system_of(compact(self.problem))
        try:
            _, path = run_policy(system, constant_policy(system, system.baseline, self.final_time))
        except SimulationError as error:
            return Simulation(self.problem, None, str(error))
        return Simulation(self.problem, path.objective, _trajectory=path)

    @functools.cached_property
    @one_at_a_time
    def warnings(self) -> tuple[str, ...]:
        """Where the trajectory is no population's: below zero, or regrown from next to nothing."""
        return cautions(self.problem, self._trajectory)

    @one_at_a_time
    def to_frame(self, times: Sequence[float] | Array | None = None) -> DataFrame:
        """Columns t, the states, the controls, lambda_<state> (with H = L + lambda.f), and the
        decisions."""
        return frame_of(
            self.problem,
            system_at(compact(self.problem), self.decisions),
            trajectory_of(self),
            self._extremal,
            times,
        )

    def to_dict(self) -> dict[str, Any]:
        """The result without its curves, as `--json` prints it."""
        data = plain(self)
        return data | {
            "final_time": self.final_time,
            "iterations": self.iterations,
            "warnings": list(self.warnings),
        }


def extremal_of(solution: Solution) -> Extremal:
    if solution._extremal is None:
        raise InputError(f"this result holds no trajectory: {solution.message}")
    return solution._extremal
