"""The smoothed system that a solver works on, and the way from its answer back to the model."""

import dataclasses

import casadi as ca
import numpy as np

from ocp.dynamics.extremal import Extremal
from ocp.dynamics.scales import Scales
from ocp.dynamics.timeline import instants
from ocp.dynamics.trajectory import Trajectory, points
from ocp.model.equations import Equations, per_model
from ocp.model.kinks import exact, smoothed
from ocp.model.system import System
from ocp.numerics.compiled import Array, Pointwise
from ocp.numerics.piecewise import Nodes, Piecewise

# The first width, as a share of each kink's size: wide enough for any start.
_FIRST = 3e-3
# Two narrowings reach the default tolerance.
_NARROWING = 250
# Smoothing by a share w moves J by about that share, so it ends this far below the tolerance.
_MARGIN = 20


@per_model
def _swings(equations: Equations) -> Pointwise:
    variables = equations.point[equations.layout.moving]
    sizes = ca.SX.sym("size", equations.layout.size)
    slopes = ca.fabs(ca.jacobian(exact(equations).arguments, variables))
    return Pointwise(
        [equations.point, sizes, equations.p],
        values=ca.mtimes(slopes, sizes[equations.layout.moving]),
    )


def smooth(
    system: System, path: Trajectory | Extremal, scales: Scales, share: float = _FIRST
) -> System:
    """The system with each kink rounded over this share of how far its argument can swing."""
    system = system.exact or system
    if not system.equations.kinked:
        return system
    point = points(system, path.policy, path.states, instants(path.states.edges, (0.5,)))
    sizes = _swings(system.equations)(point, np.broadcast_to(scales.reach, point.shape), system.p)
    sizes = np.nan_to_num(sizes.values, posinf=0).max(axis=(0, 1))
    return dataclasses.replace(
        system,
        equations=smoothed(system.equations).equations,
        p=np.append(system.p, share * np.where(sizes > 0, sizes, 1.0)),
        exact=system,
        smoothing=share,
    )


def kink_widths(system: System) -> Array:
    return system.p[len((system.exact or system).p) :]


def narrower(system: System, path: Extremal, scales: Scales, tol: float) -> System:
    return smooth(system, path, scales, max(system.smoothing / _NARROWING, tol / _MARGIN))


def working_tolerance(system: System, tol: float) -> float:
    """What an answer of the smoothed system can be expected to meet."""
    return max(tol, min(0.999 * _MARGIN * system.smoothing, 1e-2))


@per_model
def _slopes(equations: Equations) -> Pointwise:
    form = smoothed(equations)
    theta = (1 + form.arguments / ca.sqrt(form.arguments**2 + form.symbols**2)) / 2
    return Pointwise([equations.point, form.equations.p], theta=theta)


def smoothed_slopes(system: System, point: Array) -> Array:
    """The slope of each smoothed ramp at these points."""
    return _slopes((system.exact or system).equations)(point, system.p).theta


def with_slopes(system: System, extremal: Extremal, nodes: Nodes, theta: Array) -> Extremal:
    """Note the slopes[interval, node, kink] that a solver took at its `nodes`."""
    along = smoothed((system.exact or system).equations).along
    theta[..., along:] = theta[-1, -1, along:]
    kinks = Piecewise.through(extremal.grid, nodes, theta)
    return dataclasses.replace(
        extremal, multipliers=dataclasses.replace(extremal.multipliers, kinks=kinks)
    )
