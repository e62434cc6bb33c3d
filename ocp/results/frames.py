"""A trajectory as a table."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ocp.dynamics.breaks import model_edges
from ocp.dynamics.extremal import Extremal
from ocp.dynamics.timeline import merge, subdivide
from ocp.dynamics.trajectory import Trajectory
from ocp.errors import InputError
from ocp.model.problem import Problem
from ocp.model.references import costate_name
from ocp.model.system import System
from ocp.numerics.compiled import Array

if TYPE_CHECKING:
    from pandas import DataFrame

_EVEN_ROWS = 1001


def output_times(system: System, trajectory: Trajectory) -> Array:
    """An even grid, finer where things move fast, with a row on each side of a jump."""
    policy = trajectory.policy
    steps = trajectory.states.edges
    start = steps[0]
    end = steps[-1]
    ends = policy.at((0.0, 1.0))
    # Even a small jump matters where a constraint jumps with it.
    breaks = model_edges(system, end)
    at_a_break = np.abs(policy.edges[1:-1, None] - breaks).min(axis=1) < 1e-9 * (end - start)
    least = np.where(at_a_break, 1e-7, 1e-3)[:, None] * policy.peak
    jumps = policy.edges[1:-1][(np.abs(ends[1:, 0] - ends[:-1, 1]) > least).any(axis=1)]
    jumps = np.append(jumps, [time for time, _ in system.jumps])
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
        np.abs(jumps - start - 1e-8 * (end - start)) + start,
        curved[:: 1 + len(curved) // 5000],
        fine,
        spacing=1e-10,
    )


def frame_of(
    problem: Problem,
    system: System,
    trajectory: Trajectory,
    extremal: Extremal | None,
    times: Sequence[float] | Array | None,
) -> DataFrame:
    import pandas as pd

    t = (
        output_times(system, trajectory)
        if times is None
        else np.atleast_1d(np.asarray(times, dtype=float))
    )
    start, end = trajectory.policy.edges[[0, -1]]
    slack = 1e-9 * (end - start)
    if not ((t >= start - slack) & (t <= end + slack)).all():
        raise InputError(f"times: must lie within the horizon, from {start:g} to {end:g}.")
    inside = t + slack / 20
    shown = slice(len(problem.states))
    states = np.where((t == start)[:, None], system.initial, trajectory.states(t, inside))[:, shown]
    columns = [t, states, np.clip(trajectory.policy(t, inside), system.lower, system.upper)]
    names = ["t", *problem.states, *problem.controls]
    if extremal:
        columns.append(system.equations.sign * extremal.costates(t, inside)[:, shown])
        names += map(costate_name, problem.states)
    parameters = dict(zip(system.equations.parameter_names, system.p, strict=True))
    columns += [np.full(len(t), parameters[name]) for name in problem.decisions]
    names += problem.decisions
    return pd.DataFrame(np.column_stack(columns), columns=names)
