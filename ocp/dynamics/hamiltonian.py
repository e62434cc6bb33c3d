"""The Hamiltonian and the adjoint system, by differentiation of the model.

Everything here minimises: L is `Equations.cost_rate`, and

    H = L + lambda.f + mu.g + nu.q

with path constraints g <= 0 and integrands q. A variable that also acts with a delay tau gains
an advanced term, the derivative of H(t + tau) by the delayed value, for t <= T - tau
(Goellmann, Kern and Maurer, Optimal Control Appl. Methods 30, 2009).
"""

import functools
from typing import NamedTuple

import casadi as ca
import numpy as np

from ocp.dynamics.extremal import Extremal
from ocp.dynamics.flow import Flow
from ocp.dynamics.trajectory import points
from ocp.model.compiled import Array, Pointwise
from ocp.model.equations import Equations, per_model
from ocp.model.point import Instants
from ocp.model.references import costate_name
from ocp.model.system import System


class Hamiltonian:
    """H and the end function, over `arguments`: the point, the costates, mu and nu."""

    def __init__(self, equations: Equations) -> None:
        self.equations = equations
        counts = {kind: len(items) for kind, items in equations.constraints.items()}
        self.costates = ca.vertcat(*(ca.SX.sym(costate_name(n)) for n in equations.state_names))
        self.mu = ca.SX.sym("mu", counts["path"])
        self.nu = ca.SX.sym("nu", counts["integral"])
        self.kappa = ca.SX.sym("kappa", counts["final"])
        self.arguments = ca.vertcat(equations.point, self.costates, self.mu, self.nu)
        self._parts = equations.along
        self._weights = ca.vertcat(1, self.costates, self.mu, self.nu)
        self.value = ca.dot(self._weights, self._parts)
        self.end_value = equations.cost_at_end + ca.dot(self.kappa, equations.excess("final"))

    def by(self, symbols: ca.SX) -> ca.SX:
        return ca.gradient(self.value, symbols)

    @functools.cached_property
    def in_time(self) -> Pointwise:
        """H, and its partial derivative by t."""
        return Pointwise(
            [self.arguments, self.equations.p], value=self.value, slope=self.by(self.equations.t)
        )

    @functools.cached_property
    def by_delayed(self) -> Pointwise:
        return Pointwise([self.arguments, self.equations.p], slope=self.by(self.equations.z))

    @functools.cached_property
    def by_controls(self) -> Pointwise:
        """For each control, then each lag: H's slope, its curvature, and the size of its terms."""
        variables = ca.vertcat(self.equations.u, self.equations.z)
        jacobian = ca.jacobian(self._parts, variables)
        slope = ca.mtimes(jacobian.T, self._weights)
        terms = ca.mtimes(ca.fabs(jacobian).T, ca.fabs(self._weights))
        curvature = ca.diag(ca.jacobian(slope, variables))
        return Pointwise(
            [self.arguments, self.equations.p], slope=slope, curvature=curvature, terms=terms
        )

    @functools.cached_property
    def by_end(self) -> Pointwise:
        """(final point, kappa and mu at the end) -> the costates there, and the slope in T."""
        equations = self.equations
        value = self.end_value + ca.dot(self.mu, equations.excess("path"))
        inputs = [equations.point, ca.vertcat(self.kappa, self.mu), equations.p]
        return Pointwise(
            inputs, costates=ca.gradient(value, equations.x), slope=ca.gradient(value, equations.t)
        )

    @functools.cached_property
    def backward_flow(self) -> Flow:
        equations = self.equations
        advanced = ca.SX.sym("advanced", equations.x.numel() if equations.lags else 0)
        rates = self.by(equations.x) + (advanced if equations.lags else 0)
        inputs = ca.vertcat(equations.point, self.mu, advanced)
        return Flow(self.costates, inputs, ca.vertcat(equations.p, self.nu), rates)


@per_model
def hamiltonian(equations: Equations) -> Hamiltonian:
    return Hamiltonian(equations)


def arguments(system: System, extremal: Extremal, at: Instants) -> Array:
    """The Hamiltonian's `arguments` along an extremal."""
    multipliers = extremal.multipliers
    nu = np.broadcast_to(multipliers.integral, (*at.times.shape, len(multipliers.integral)))
    point = points(system, extremal.policy, extremal.states, at)
    return np.concatenate([point, extremal.costates(*at), multipliers.path(*at), nu], axis=-1)


def advanced_terms(system: System, extremal: Extremal, at: Instants) -> Array:
    """What each state adds to dH/dx through its delayed effects."""
    total = np.zeros((*at.times.shape, system.n))
    for delay, lags, sources in system.lag_groups:
        later, of_states = at.shifted(delay), sources < system.n
        within = later.inside < extremal.end
        if of_states.any() and within.any():
            values = arguments(system, extremal, later)
            slopes = hamiltonian(system.equations).by_delayed(values, system.p).slope
            terms = np.where(within[..., None], slopes[..., lags[of_states]], 0)
            total += terms @ np.eye(system.n)[sources[of_states]]
    return total


class ControlDerivatives(NamedTuple):
    """H's `slope` and `curvature` in each control, and the size of the slope's `terms`."""

    slope: Array
    curvature: Array
    terms: Array


def control_derivatives(system: System, extremal: Extremal, at: Instants) -> ControlDerivatives:
    """H's derivatives along an extremal, advanced terms included."""

    def derivatives(when: Instants) -> Array:
        values = arguments(system, extremal, when)
        found = hamiltonian(system.equations).by_controls(values, system.p)
        return np.array([found.slope, found.curvature, found.terms])

    total = derivatives(at)[..., : system.m]
    for delay, lags, sources in system.lag_groups:
        later, of_controls = at.shifted(delay), sources >= system.n
        if of_controls.any():
            terms = derivatives(later)[..., system.m + lags[of_controls]]
            terms = np.where((later.inside < extremal.end)[..., None], terms, 0)
            total += terms @ np.eye(system.m)[sources[of_controls] - system.n]
    return ControlDerivatives(*total)
