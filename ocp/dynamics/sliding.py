"""Noticing that a solution is caught on the threshold of a step of its states.

If the field points towards the threshold from both sides, no ordinary solution goes on from there,
and an integrator would cross it back and forth without end (Filippov's sliding motion).
"""

import casadi as ca
import numpy as np

from ocp.model.equations import Equations, per_model
from ocp.model.system import System
from ocp.numerics.compiled import Array, Pointwise, column

# Relative to the states that the step reads.
_NEAR = 1e-7


@per_model
def _thresholds(equations: Equations) -> Pointwise:
    arguments = column([argument for _, argument in equations.state_switches])
    normals = ca.jacobian(arguments, equations.x)
    return Pointwise(
        [equations.point, equations.p],
        arguments=arguments,
        normals=normals.T,
        speeds=normals @ equations.rates + ca.jacobian(arguments, equations.t),
    )


def sliding_along(system: System, states: Array, inputs: Array) -> str | None:
    """Where the step stands on whose threshold the states are caught, if any."""
    equations = system.equations
    if not equations.state_switches:
        return None

    def at(values: Array) -> Array:
        return _thresholds(equations)(system.layout.with_states(inputs, values), system.p).speeds

    here = _thresholds(equations)(system.layout.with_states(inputs, states), system.p)
    for k, normal in enumerate(here.normals.reshape(-1, system.n)):
        margin = _NEAR * np.abs(normal) @ np.abs(states)
        if normal.any() and abs(here.arguments[k]) <= margin:
            across = 2 * margin * normal / (normal @ normal)
            if at(states + across)[k] < 0 < at(states - across)[k]:
                return equations.state_switches[k][0]
    return None
