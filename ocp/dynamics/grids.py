"""Grids that follow a simulated trajectory: fine enough to be accurate, and to be stable."""

import casadi as ca
import numpy as np

from ocp.dynamics.timeline import instants, merge, subdivide
from ocp.dynamics.trajectory import points
from ocp.model.equations import Equations, per_model
from ocp.model.system import System
from ocp.numerics.compiled import Array, Pointwise
from ocp.numerics.piecewise import Piecewise

# RK4 is stable up to 2.8 in rate times step; the rest is margin for rates that change.
_STABLE_REACH = 1.5


@per_model
def rates_and_damping(equations: Equations) -> Pointwise:
    damping = ca.fmax(0, -ca.diag(ca.jacobian(equations.rates, equations.x)))
    integrands = ca.vertcat(equations.cost_rate, equations.integrands)
    return Pointwise(
        [equations.point, equations.p], rates=equations.rates, damping=damping, totals=integrands
    )


def resolving_edges(
    states: Piecewise, breaks: Array, widest: float, degree: int, error: float
) -> Array:
    """Edges, through the `breaks`, between which polynomials of this degree follow the simulated
    `states` to about this error. The next Chebyshev coefficient tells how far one can reach."""
    missed = np.abs(states.coefficients[:, degree + 1 : degree + 3]).sum(axis=1) / (
        states.peak + 1e-300
    )
    parts = np.maximum((missed.max(axis=1) / error) ** (1 / (degree + 1)), 1e-6)
    return spread_evenly(states.edges, np.maximum(parts, np.diff(states.edges) / widest), breaks)


def spread_evenly(edges: Array, parts: Array, breaks: Array) -> Array:
    """Edges through the `breaks`, as dense as if each interval were cut into its `parts`."""
    total = np.append(0, np.cumsum(parts))
    marks = np.interp(breaks, edges, total)
    counts = np.ceil(np.diff(marks) - 0.05).astype(int).clip(1)
    return merge(breaks, np.interp(subdivide(marks, counts), total, edges), spacing=1e-9)


def stable_steps(
    system: System, policy: Piecewise, states: Piecewise, edges: Array, most: int
) -> Array | None:
    """Cut `edges` so that RK4 is stable at either end of the controls' ranges; None if that
    would add more than `most` steps."""
    point = points(system, policy, states, instants(edges, (0.0, 1.0)))
    fastest = np.zeros(len(edges) - 1)
    current = point[..., system.layout.controls].copy()
    for bound in (system.lower, system.upper):
        point[..., system.layout.controls] = np.where(np.isfinite(bound), bound, current)
        damping = rates_and_damping(system.equations)(point, system.p).damping
        fastest = np.fmax(fastest, damping.max(axis=(1, 2)))
    parts = np.ceil(np.diff(edges) * fastest / _STABLE_REACH).clip(1)
    return subdivide(edges, parts.astype(int)) if (parts - 1).sum() <= most else None
