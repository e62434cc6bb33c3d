"""Results, as plain immutable data."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from ocp.errors import InputError
from ocp.model.compiled import Array
from ocp.model.problem import Problem, system_of
from ocp.model.references import costate_name
from ocp.numerics.timeline import merge, subdivide
from ocp.pontryagin import Extremal
from ocp.simulation import SimulationError, Trajectory, constant_policy, simulate_policy

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

Status = Literal["optimal", "inaccurate", "infeasible", "failed"]
ArcKind = Literal["minimum", "maximum", "interior", "singular", "constrained"]
_EVEN_ROWS = 1001


@dataclass(frozen=True)
class Check:
    """One test of verification."""

    name: str
    value: float
    limit: float
    detail: str

    @property
    def passed(self) -> bool:
        return bool(self.value <= self.limit)


@dataclass(frozen=True)
class Iteration:
    """One IPOPT run, with the relative `change` of J; or one sweep, with that of the control."""

    intervals: int
    iterations: int
    objective: float
    change: float


@dataclass(frozen=True)
class Arc:
    """A stretch of time on which a control does one kind of thing."""

    control: str
    kind: ArcKind
    start: float
    end: float


@dataclass(frozen=True)
class ConstraintReport:
    """`shadow_price` is dJ/db, where b is added to the right side (at all times, on a path)."""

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


@dataclass(frozen=True, eq=False)
class Simulation:
    """What a given policy leads to. `violations` describes the constraints that it breaks."""

    problem: Problem
    objective: float | None
    message: str = ""
    violations: tuple[str, ...] = ()
    _trajectory: Trajectory | None = field(default=None, repr=False)

    def to_frame(self, times: Sequence[float] | Array | None = None) -> DataFrame:
        """Columns t, the states and the controls."""
        return _frame(self.problem, trajectory_of(self), None, times)

    def plot(self) -> Figure:
        from ocp.report.plotting import plot

        return plot(self)

    def to_dict(self) -> dict[str, Any]:
        """The result without its curves, as `--json` prints it."""
        return {"objective": self.objective, "message": self.message, "violations": self.violations}


@dataclass(frozen=True, eq=False)
class Solution:
    """A solver's result. `objective` and the states come from integrating the returned control."""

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

    @property
    def final_time(self) -> float | None:
        return self._trajectory.end if self._trajectory else None

    @property
    def iterations(self) -> int:
        return sum(entry.iterations for entry in self.history)

    @functools.cached_property
    def baseline(self) -> Simulation:
        """The same horizon without control: every control at its baseline."""
        system = system_of(self.problem)
        try:
            path = simulate_policy(
                system, constant_policy(system, system.baseline, self.final_time)
            )
        except SimulationError as error:
            return Simulation(self.problem, None, str(error))
        return Simulation(self.problem, path.objective, _trajectory=path)

    def to_frame(self, times: Sequence[float] | Array | None = None) -> DataFrame:
        """Columns t, the states, the controls and lambda_<state>, with H = L + lambda.f."""
        return _frame(self.problem, trajectory_of(self), self._extremal, times)

    def plot(self) -> Figure:
        from ocp.report.plotting import plot

        return plot(self)

    def to_dict(self) -> dict[str, Any]:
        """The result without its curves, as `--json` prints it."""
        skipped = ("problem", "_trajectory", "_extremal")
        names = [item.name for item in dataclasses.fields(self) if item.name not in skipped]
        data = {name: plain(getattr(self, name)) for name in names}
        return data | {"final_time": self.final_time, "iterations": self.iterations}


def plain(value: Any) -> Any:
    """Turn results into what JSON can hold; a number that is not finite becomes None."""
    if dataclasses.is_dataclass(value):
        fields = [item.name for item in dataclasses.fields(value) if item.name[0] != "_"]
        return {name: plain(getattr(value, name)) for name in fields if name != "problem"}
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, complex):
        return [plain(value.real), plain(value.imag)]
    return None if isinstance(value, float) and not np.isfinite(value) else value


def trajectory_of(result: Solution | Simulation) -> Trajectory:
    if result._trajectory is None:
        raise InputError(f"this result holds no trajectory: {result.message}")
    return result._trajectory


def extremal_of(solution: Solution) -> Extremal:
    if solution._extremal is None:
        raise InputError(f"this result holds no trajectory: {solution.message}")
    return solution._extremal


def output_times(trajectory: Trajectory) -> Array:
    """An even grid, finer where things move fast, with a row on each side of a control's jump."""
    policy, steps = trajectory.policy, trajectory.states.edges
    start, end = steps[0], steps[-1]
    ends = policy.at((0.0, 1.0))
    jumps = policy.edges[1:-1][
        (np.abs(ends[1:, 0] - ends[:-1, 1]) > 1e-3 * policy.peak).any(axis=1)
    ]
    fine = subdivide(steps, np.full(len(steps) - 1, max(1, min(8, 400 // len(steps)))))
    fine = fine[1:][np.diff(fine) < (end - start) / _EVEN_ROWS]
    # Straight lines between the rows should reproduce the control, for replaying the file.
    bend = np.abs(policy.coefficients[:, 2:]).sum(axis=1) / (policy.peak + 1e-300)
    curved = subdivide(
        policy.edges, np.ceil(np.sqrt(bend.max(axis=1, initial=0) / 2e-6)).clip(1, 60).astype(int)
    )
    close = np.diff(curved) < (end - start) / _EVEN_ROWS
    curved = np.union1d(curved[1:][close], curved[:-1][close])
    even = np.linspace(start, end, _EVEN_ROWS)
    return merge(
        even,
        jumps,
        jumps - 1e-8 * (end - start),
        curved[:: 1 + len(curved) // 5000],
        fine,
        spacing=1e-10,
    )


def _frame(
    problem: Problem,
    trajectory: Trajectory,
    extremal: Extremal | None,
    times: Sequence[float] | Array | None,
) -> DataFrame:
    import pandas as pd

    t = output_times(trajectory) if times is None else np.atleast_1d(np.asarray(times, dtype=float))
    start, end = trajectory.policy.edges[[0, -1]]
    slack = 1e-9 * (end - start)
    if not ((t >= start - slack) & (t <= end + slack)).all():
        raise InputError(f"times: must lie within the horizon, from {start:g} to {end:g}.")
    system, inside = system_of(problem), t + slack / 20
    states = np.where((t == start)[:, None], system.initial, trajectory.states(t))
    columns = [t, states, np.clip(trajectory.policy(t, inside), system.lower, system.upper)]
    names = ["t", *problem.states, *problem.controls]
    if extremal:
        columns.append(system.equations.sign * extremal.costates(t, inside))
        names += map(costate_name, problem.states)
    return pd.DataFrame(np.column_stack(columns), columns=names)
