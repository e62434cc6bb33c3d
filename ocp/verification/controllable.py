"""How much of J a policy can change. A large part that none can, such as the total of a closed
population, would otherwise let any policy pass."""

import dataclasses

import numpy as np

from ocp.dynamics.scales import Scales
from ocp.dynamics.trajectory import SimulationError, Trajectory, constant_policy, simulate_policy
from ocp.model.system import System
from ocp.verification.samples import Samples

# J is judged on its own size while the controls can move it by this share of that.
_ORDINARY = 1e-2
# Rounding and integration leave too few digits to judge on less than this share of J.
_LEAST = 1e-5


def with_controllable_part(
    system: System, trajectory: Trajectory, samples: Samples, scales: Scales
) -> Scales:
    spans = scales.controls
    slope, curvature, _ = samples.derivatives
    moves = np.nan_to_num(np.abs(slope) * spans + np.abs(curvature) * spans**2 / 2).sum(axis=-1)
    controllable = float((samples.weights * moves).sum())
    # On a singular arc H is flat, and only a simulation shows what is at stake.
    for side in (-1, 1):
        if controllable < _ORDINARY * scales.objective:
            values = np.clip(trajectory.policy.final + side * spans, system.lower, system.upper)
            try:
                other = simulate_policy(system, constant_policy(system, values, trajectory.end))
            except SimulationError:
                return scales
            controllable = max(controllable, abs(other.cost - trajectory.cost))
    if controllable >= _ORDINARY * scales.objective:
        return scales
    return dataclasses.replace(scales, controllable=max(controllable, _LEAST * scales.objective))
