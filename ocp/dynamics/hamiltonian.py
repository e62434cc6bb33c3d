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

from ocp.dynamics.coupled import CoupledFlow, backward_rates
from ocp.dynamics.deferred_correction import Flow
from ocp.dynamics.extremal import Extremal, Multipliers, final_instant
from ocp.dynamics.jumps import jumps_along
from ocp.dynamics.linear_flow import MOST_COMPONENTS, LinearFlow
from ocp.dynamics.trajectory import points
from ocp.model.equations import Equations, per_model
from ocp.model.kinks import Form, blended, exact
from ocp.model.point import Instants
from ocp.model.references import costate_name
from ocp.model.system import System
from ocp.numerics.compiled import Array, Pointwise, column


class Hamiltonian:
    """H and the end function, over `arguments`: the point, the costates, mu, nu and theta.

    Kinks are blended, unless they are to be taken `as_written`.
    """

    def __init__(self, equations: Equations, as_written: bool = False) -> None:
        self.theta = blended(equations).symbols
        self.equations = equations = equations if as_written else blended(equations).equations
        counts = {kind: len(items) for kind, items in equations.constraints.items()}
        self.costates = column([ca.SX.sym(costate_name(n)) for n in equations.state_names])
        self.mu = ca.SX.sym("mu", counts["path"])
        self.nu = ca.SX.sym("nu", counts["integral"])
        self.kappa = ca.SX.sym("kappa", counts["final"])
        self.arguments = ca.vertcat(equations.point, self.costates, self.mu, self.nu, self.theta)
        self.end_weights = ca.vertcat(self.kappa, self.mu, self.theta)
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
    def by_states(self) -> Pointwise:
        """H's partial slopes in the states, and in the sums."""
        states, sums = self.by(self.equations.x), self.by(self.equations.y)
        return Pointwise([self.arguments, self.equations.p], states=states, sums=sums)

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
        """(final point, `end_weights`) -> the slopes in the states, in the sums, and in T."""
        equations = self.equations
        value = self.end_value + ca.dot(self.mu, equations.excess("path"))
        inputs = [equations.point, self.end_weights, equations.p]
        return Pointwise(
            inputs,
            by_states=ca.gradient(value, equations.x),
            by_sums=ca.gradient(value, equations.y),
            slope=ca.gradient(value, equations.t),
        )

    @functools.cached_property
    def end_by_controls(self) -> Pointwise:
        """As `by_controls`, for the end function, which reads only the decisions among them."""
        equations = self.equations
        parts = ca.vertcat(
            equations.cost_at_end, equations.excess("final"), equations.excess("path")
        )
        jacobian = ca.jacobian(parts, equations.u)
        weights = ca.vertcat(1, self.kappa, self.mu)
        slope = ca.mtimes(jacobian.T, weights)
        return Pointwise(
            [equations.point, self.end_weights, equations.p],
            slope=slope,
            curvature=ca.diag(ca.jacobian(slope, equations.u)),
            terms=ca.mtimes(ca.fabs(jacobian).T, ca.fabs(weights)),
        )

    @functools.cached_property
    def backward_flow(self) -> Flow:
        equations = self.equations
        advanced = ca.SX.sym("advanced", equations.x.numel() if equations.lags else 0)
        rates = self.by(equations.x) + (advanced if equations.lags else 0)
        inputs = ca.vertcat(equations.point, self.mu, self.theta, advanced)
        symbols = self.costates, inputs, ca.vertcat(equations.p, self.nu)
        if equations.couplings:
            whole = backward_rates(equations, symbols, rates, self.by(equations.y))
            return CoupledFlow(*symbols, rates, whole)
        return (LinearFlow if equations.x.numel() <= MOST_COMPONENTS else Flow)(*symbols, rates)


hamiltonian = per_model(Hamiltonian)


def kink_slopes(system: System, multipliers: Multipliers, point: Array, at: Instants) -> Array:
    if multipliers.kinks:
        return multipliers.kinks(*at)
    return 1.0 * (kink_arguments(system, point) > 0) if system.equations.kinked else point[..., :0]


def end_arguments(system: System, extremal: Extremal) -> tuple[Array, Array]:
    """The final point, and the Hamiltonian's `end_weights`."""
    multipliers = extremal.multipliers
    at = final_instant(extremal)
    point = points(system, extremal.policy, extremal.states, at)
    slopes = kink_slopes(system, multipliers, point, at).ravel()
    return point.ravel(), np.concatenate([multipliers.final, multipliers.path_end, slopes])


def arguments(
    system: System, extremal: Extremal, at: Instants, least: Array | float = -np.inf
) -> Array:
    """The Hamiltonian's `arguments` along an extremal, with the path multipliers at `least`."""
    multipliers = extremal.multipliers
    nu = np.broadcast_to(multipliers.integral, (*at.times.shape, len(multipliers.integral)))
    point = points(system, extremal.policy, extremal.states, at)
    theta = kink_slopes(system, multipliers, point, at)
    return np.concatenate(
        [point, extremal.costates(*at), np.maximum(multipliers.path(*at), least), nu, theta],
        axis=-1,
    )


def costate_rates(system: System, extremal: Extremal, at: Instants) -> Array:
    """-dH/dx along an extremal, of a model without delays."""
    values = arguments(system, extremal, at)
    slopes = hamiltonian(system.equations).by_states(values, system.p)
    point = values[..., : system.layout.size]
    return -system.equations.couplings.total_slope(point, slopes.states, slopes.sums, system.p)


def advanced_terms(system: System, extremal: Extremal, at: Instants) -> Array:
    """What each state adds to dH/dx through its delayed effects."""
    total = np.zeros((*at.times.shape, system.n))
    for delay, lags, sources in system.lag_groups:
        later = at.shifted(delay)
        of_states = sources < system.n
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
    """H's derivatives along an extremal, advanced terms included.

    What a decision does at the events and at the end is spread evenly over the horizon.
    """

    def derivatives(when: Instants) -> Array:
        values = arguments(system, extremal, when)
        found = hamiltonian(system.equations).by_controls(values, system.p)
        return np.array([found.slope, found.curvature, found.terms])

    total = derivatives(at)[..., : system.m]
    for delay, lags, sources in system.lag_groups:
        later = at.shifted(delay)
        of_controls = sources >= system.n
        if of_controls.any():
            terms = derivatives(later)[..., system.m + lags[of_controls]]
            terms = np.where((later.inside < extremal.end)[..., None], terms, 0)
            total += terms @ np.eye(system.m)[sources[of_controls] - system.n]
    if system.equations.decision_count:
        once = [
            hamiltonian(system.equations).end_by_controls(
                *end_arguments(system, extremal), system.p
            )
        ]
        once += [
            event.backward(point, after, system.p)
            for _, event, point, after in jumps_along(system, extremal)
        ]
        added = np.sum([[part.slope, part.curvature, part.terms] for part in once], axis=0)
        np.moveaxis(total, 0, -2)[..., system.decisions] += added[:, system.decisions] / (
            extremal.end - system.start
        )
    return ControlDerivatives(*total)


@per_model
def _kink_arguments(equations: Equations) -> Pointwise:
    return Pointwise([equations.point, equations.p], values=exact(equations).arguments)


def kink_arguments(system: System, point: Array) -> Array:
    return _kink_arguments(system.equations)(point, system.p).values


@per_model
def _prices(equations: Equations) -> tuple[Pointwise, Pointwise, np.ndarray]:
    """How H, and the end function, change as each ramp is raised; and which ramps only cost."""
    h = hamiltonian(equations)
    thetas = iter(blended(equations).symbols.elements())
    raised = Form(equations, lambda a, rise: next(thetas) * a + rise)
    form = raised.equations
    none = ca.SX.zeros(raised.symbols.shape)
    values = (
        ca.dot(ca.vertcat(1, h.costates, h.mu, h.nu), form.along),
        form.cost_at_end + ca.dot(h.kappa, form.excess("final")),
    )
    along, end = (
        ca.substitute(ca.gradient(v, raised.symbols), raised.symbols, none) for v in values
    )
    multipliers = ca.vertcat(h.costates, h.mu, h.nu, h.kappa)
    return (
        Pointwise([h.arguments, equations.p], prices=along),
        Pointwise([equations.point, h.end_weights, equations.p], prices=end),
        np.array([not ca.depends_on(price, multipliers) for price in (along + end).elements()]),
    )


def kink_prices(system: System, extremal: Extremal, at: Instants) -> tuple[Array, Array]:
    """What raising each ramp costs: in H at the instants, and in the end function."""
    along, at_end, _ = _prices(system.equations)
    return (
        along(arguments(system, extremal, at), system.p).prices,
        at_end(*end_arguments(system, extremal), system.p).prices,
    )


def kinks_of_the_cost(system: System) -> np.ndarray:
    """Which kinks stand in the cost alone, so that their price needs no multiplier."""
    *_, of_the_cost = _prices(system.equations)
    return of_the_cost
