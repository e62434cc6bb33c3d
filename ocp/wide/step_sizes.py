"""Where the steps of shooting go: first by the error of integration, then by what verification
finds."""

from dataclasses import dataclass

import numpy as np

from ocp.dynamics.breaks import policy_edges
from ocp.dynamics.explicit_steps import Steps
from ocp.dynamics.grids import spread_evenly, stable_steps
from ocp.dynamics.timeline import merge, subdivide
from ocp.dynamics.trajectory import Trajectory, controls_at
from ocp.model.system import System
from ocp.numerics.compiled import Array
from ocp.numerics.piecewise import Piecewise, locate
from ocp.numerics.tableaus import dormand_prince, dormand_prince_error
from ocp.verification.verdict import Verdict, control_limit


@dataclass(frozen=True)
class Settings:
    fewest: int = 40
    # Unless the model's breaks ask for more, the first steps are no more than this many.
    most_at_first: int = 400
    # A model that needs more steps than this for stability alone is too stiff.
    most_for_stability: int = 1000
    # The error estimated for one of the first steps, as a multiple of the tolerance. The estimate
    # is that of the embedded method of order 4, and so is far too large.
    local_error: float = 30.0
    # A state is followed relative to its own size, down to this share of its peak.
    smallest: float = 1e-6
    # Refinement aims at this share of what is allowed, and cuts a step into so many at most.
    aim: float = 0.5
    most_parts: int = 4


SETTINGS = Settings()


def first_edges(system: System, start: Trajectory, tol: float, density: int) -> Array | None:
    """None if the model is too stiff."""
    horizon = system.end - system.start
    breaks = policy_edges(system, system.end)
    even = np.linspace(system.start, system.end, SETTINGS.fewest + 1)
    even = merge(merge(breaks, start.policy.edges, spacing=1e-3), even, spacing=1e-3)
    trial = stable_steps(system, start.policy, start.states, even, SETTINGS.most_for_stability)
    if trial is None:
        return None
    shares = np.diff(trial) / horizon
    parts = (_local_errors(system, start.policy, trial) / (SETTINGS.local_error * tol)) ** (1 / 5)
    parts = np.clip(parts, SETTINGS.fewest * shares, SETTINGS.most_at_first * shares)
    edges = spread_evenly(trial, density * parts, breaks)
    return stable_steps(system, start.policy, start.states, edges, SETTINGS.most_for_stability)


def _local_errors(system: System, policy: Piecewise, edges: Array) -> Array:
    """Of each step, for the state that it follows worst."""
    steps = Steps(system, edges, dormand_prince())
    shot = steps.forward(controls_at(system, policy, steps.at))
    errors = steps.widths[:, None] * np.abs(dormand_prince_error() @ shot.rates[..., : system.n])
    sizes = np.abs(shot.states)
    least = SETTINGS.smallest * sizes.max(axis=0) + 1e-300
    sizes = np.maximum(np.maximum(sizes[:-1], sizes[1:]), least)
    return np.nan_to_num(errors / sizes, nan=1.0).max(axis=1)


def refined_edges(system: System, edges: Array, verdict: Verdict, tol: float) -> Array:
    """Cut the steps that hold most of an error that is too large."""
    policy = verdict.extremal.policy
    step = locate(edges, (policy.edges[:-1] + policy.edges[1:]) / 2)
    principle = verdict.principle
    allowed = SETTINGS.aim * control_limit(tol) ** 2
    costs = principle.gain + verdict.constraints.path_cost
    excesses = [*principle.squared_residual.T / allowed, costs / (SETTINGS.aim * tol)]
    parts = np.ones(len(edges) - 1, int)
    for excess in excesses:
        if (total := excess.sum()) > 1.3:
            errors = np.bincount(step, excess, len(parts))
            # At a corner of the control, the squared error falls as the cube of the step.
            needed = min(np.ceil(total ** (1 / 3)), SETTINGS.most_parts)
            parts = np.maximum(parts, np.where(errors > errors.max() / 8, needed, 1).astype(int))
    if parts.max() == 1 or verdict.shortfall("objective", "states", "constraints") > 0.7:
        errors = np.bincount(step, _local_errors(system, policy, policy.edges), len(parts))
        densities = errors / np.diff(edges)
        parts = np.maximum(parts, 1 + (densities >= np.median(densities) / 2))
    return subdivide(edges, parts)
