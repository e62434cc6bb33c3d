"""The augmented Lagrangian of shooting, with its gradient.

    merit = cost + sum over rows of (max(0, mu + rho*c)^2 - mu^2)/(2*rho)

The cost is a share of J, and each excess c a share of its constraint's scale (Nocedal and Wright,
2006, section 17.4). Each unknown is scaled by the curvature of H in it. A village and a capital
then look alike to the optimiser, and the number of iterations hardly grows with the regions.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ocp.dynamics.explicit_steps import Shot, Steps
from ocp.dynamics.extremal import Extremal
from ocp.dynamics.hamiltonian import control_derivatives
from ocp.dynamics.scales import Scales
from ocp.dynamics.timeline import instants
from ocp.model.system import System
from ocp.numerics.compiled import Array
from ocp.numerics.piecewise import locate
from ocp.numerics.tableaus import dormand_prince
from ocp.verification.verdict import control_limit
from ocp.wide.controls import GAUSS, MEAN_SQUARES, Controls, legendre_at
from ocp.wide.rows import PROBES, Rows


@dataclass(frozen=True)
class Settings:
    # H has no curvature in a linear control. This share of the terms of its slope stands in.
    softest: float = 0.05
    # No instant weighs less than this share of the control's weightiest.
    lightest: float = 1e-3
    # The optimiser stops this far within what verification allows: in J, and in the controls.
    gain_margin: float = 25.0
    residual_margin: float = 5.0


SETTINGS = Settings()


@dataclass(frozen=True, eq=False)
class Point:
    """`excess` and `multipliers` belong to the rows; the `gradient` is by the unknowns."""

    unknowns: Array
    shot: Shot
    merit: float
    excess: Array
    multipliers: Array
    gradient: Array
    costates: Array


def stiffness_of_controls(
    system: System, extremal: Extremal, edges: Array, scales: Scales
) -> Array:
    """[step, control]: H's curvature, or what stands in for it, in shares of J."""
    found = control_derivatives(system, extremal, instants(edges, GAUSS.nodes))
    stiffness = np.fmax(np.abs(found.curvature), SETTINGS.softest * found.terms / scales.controls)
    stiffness = GAUSS.weights @ np.nan_to_num(stiffness, posinf=0) / scales.objective
    # What moves J by less than rounding is given that much weight.
    immaterial = 1e-12 / (edges[-1] - edges[0]) / scales.controls**2
    return np.maximum(stiffness, np.maximum(SETTINGS.lightest * stiffness.max(axis=0), immaterial))


class Program:
    """`metric` is a sparse model of the Hessian in the unknowns: H's own curvature, without what
    passes through the states."""

    def __init__(
        self, controls: Controls, scales: Scales, guide: Extremal, unknowns: Array
    ) -> None:
        self.system = system = controls.system
        self.controls = controls
        self.scales = scales
        probes = PROBES if any(system.equations.constraints.values()) else ()
        self.steps = Steps(system, controls.edges, dormand_prince(), probes)
        self.evaluations = 0
        self._at_nodes = legendre_at(self.steps.nodes)
        jacobian = controls.jacobian(unknowns)
        durations = controls.widths[:, None, None] * MEAN_SQUARES[:, None]
        stiffness = stiffness_of_controls(system, guide, controls.edges, scales)
        self.metric = (
            jacobian.T @ sparse.diags((durations * stiffness[:, None]).ravel()) @ jacobian
        ).tocsr()
        shares = durations / scales.controls**2 / controls.widths.sum()
        self._mean_squares = shares.ravel() @ jacobian.power(2)
        if len(controls.shape.switching.times):
            others = sparse.diags(1.0 * (np.arange(len(unknowns)) < controls.times.start))
            of_times = np.zeros(len(unknowns))
            of_times[controls.times] = self._stiffness_of_switches(guide, stiffness)
            self.metric = (others @ self.metric @ others + sparse.diags(of_times)).tocsr()
        self.units = 1 / np.sqrt(self.metric.diagonal())

    def _stiffness_of_switches(self, guide: Extremal, stiffness: Array) -> Array:
        """How fast H's slope passes through zero at each, times its jump."""
        edges = self.controls.edges
        _, _, owners, times, jumps = self.controls.shape.switching
        step = locate(edges, times)
        slopes = control_derivatives(self.system, guide, instants(edges, (0.0, 1.0))).slope
        speeds = np.diff(slopes, axis=1)[step, 0, owners] / self.controls.widths[step]
        least = stiffness[step, owners] * jumps**2 / (edges[-1] - edges[0])
        return np.maximum(np.abs(speeds * jumps) / self.scales.objective, least)

    def shoot(self, unknowns: Array) -> Shot:
        return self.steps.forward(self._at_nodes @ self.controls.coefficients(unknowns))

    def evaluate(self, unknowns: Array, rows: Rows, shot: Shot | None = None) -> Point:
        self.evaluations += 1
        size = self.scales.objective
        shot = shot or self.shoot(unknowns)
        excess = rows.excess(shot)
        multipliers = rows.pressed(excess)
        found = self.steps.backward(shot, *rows.weights(size * multipliers))
        by_coefficients = self._at_nodes.T @ found.controls / size
        gradient = by_coefficients.ravel() @ self.controls.jacobian(unknowns)
        return Point(
            unknowns, shot, rows.merit(shot), excess, multipliers, gradient, found.costates
        )

    def newton_move(self, point: Point) -> Array:
        """By the diagonal of the metric, and within the bounds."""
        target = point.unknowns - point.gradient * self.units**2
        return np.clip(target, self.controls.lower, self.controls.upper) - point.unknowns

    def shortfall(self, point: Point, tol: float) -> float:
        """How far the point is from stationary, as a multiple of what this tolerance allows."""
        controls = self.controls
        move = self.newton_move(point)
        gain = -point.gradient @ move
        residual = np.sqrt(
            np.bincount(controls.owners, self._mean_squares * move**2).max(initial=0)
        )
        in_cost = math.sqrt(max(float(gain), 0) * SETTINGS.gain_margin / tol)
        return max(in_cost, float(residual) * SETTINGS.residual_margin / control_limit(tol))
