"""The control law: the minimiser of H within the bounds, from H's slope and curvature."""

import numpy as np

from ocp.dynamics.breaks import hold_edges
from ocp.dynamics.extremal import Extremal
from ocp.dynamics.hamiltonian import control_derivatives
from ocp.indirect.passes import Passes
from ocp.model.system import System
from ocp.numerics.compiled import Array
from ocp.numerics.piecewise import locate

# The share of the way to a step's middle at which a linear control's slope is read.
_INWARD = 0.2


def slope_and_curvature(
    passes: Passes, extremal: Extremal, added_curvature: Array | float = 0.0
) -> tuple[Array, Array]:
    """u - slope/curvature is the papers' closed form wherever H is quadratic in u."""
    slope, curvature, _ = control_derivatives(passes.system, extremal, passes.at)
    curvature = curvature + added_curvature
    # Where a linear control switches at an edge, the slope there is zero for both sides. Read a
    # little inside the step, it tells each side its own bound.
    slope = slope + (curvature == 0) * _INWARD * (slope[:, 1:2] - slope)
    return held(passes, slope), held(passes, curvature)


def held(passes: Passes, values: Array) -> Array:
    """Replace the values of each held control by their mean over each of its periods."""
    system = passes.system
    for control in system.held:
        period = locate(hold_edges(system, control, passes.edges[-1]), passes.at.times[:, 1])
        totals = np.bincount(period, (values[..., control] * passes.weights).sum(axis=1))
        values[..., control] = (totals / np.bincount(period, passes.widths))[period, None]
    return values


def within_bounds(system: System, controls: Array) -> Array:
    """Clip each step's parabola so that it keeps the bounds between its three nodes as well."""
    clipped = np.minimum(np.maximum(controls, system.lower), system.upper)
    chord = (clipped[:, 0] + clipped[:, 2]) / 2
    clipped[:, 1] = np.minimum(
        np.maximum(clipped[:, 1], (chord + system.lower) / 2), (chord + system.upper) / 2
    )
    return clipped
