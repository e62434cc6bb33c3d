"""The two passes of a sweep on one grid: states forward, costates backward."""

import functools
from dataclasses import dataclass

import casadi as ca
import numpy as np

from ocp.dynamics.coupled import backward_rates, forward_rates
from ocp.dynamics.extremal import Extremal, Multipliers
from ocp.dynamics.hamiltonian import arguments, end_arguments, hamiltonian, kink_slopes
from ocp.dynamics.timeline import instants
from ocp.dynamics.trajectory import delayed_values, end_values
from ocp.indirect.adjoint import adjoint_of
from ocp.indirect.stepping import SIMPSON, STAGES, CoupledStepper, Feedback, Stepper, spans
from ocp.model.equations import Equations, per_model
from ocp.model.point import Instants
from ocp.model.system import System
from ocp.numerics.compiled import Array, Pointwise
from ocp.numerics.piecewise import Piecewise, lagrange_basis, locate


class _Steppers:
    def __init__(self, equations: Equations) -> None:
        self.equations = equations
        self.hamiltonian = hamiltonian(equations)
        self.adjoint = adjoint_of(equations)
        self.state_lags = self.adjoint.state_lags
        self.forward = functools.cache(self._forward)
        self.backward = functools.cache(self._backward)

    def _forward(self, implicit: bool) -> Stepper | CoupledStepper:
        equations = self.equations
        if equations.couplings:
            return CoupledStepper(forward_rates(equations))
        totals = ca.SX.sym("total", 1 + equations.integrands.numel())
        rates = ca.vertcat(equations.rates, equations.cost_rate, equations.integrands)
        return Stepper(
            ca.vertcat(equations.x, totals), equations.inputs, equations.p, rates, implicit=implicit
        )

    def _backward(self, implicit: bool) -> Stepper | CoupledStepper:
        """In reversed time, with one input for each advanced term."""
        equations = self.equations
        h = self.hamiltonian
        advanced = ca.SX.sym("advanced", len(self.state_lags))
        rates = ca.SX(self.adjoint.present)
        for slot, lag in enumerate(self.state_lags):
            rates[equations.lag_sources[lag]] += advanced[slot]
        inputs = ca.vertcat(equations.point, h.mu, h.theta, advanced)
        p = ca.vertcat(equations.p, h.nu)
        if equations.couplings:
            symbols = h.costates, inputs, p
            return CoupledStepper(
                backward_rates(equations, symbols, rates, self.adjoint.present_by_sums)
            )
        return Stepper(h.costates, inputs, p, rates, implicit=implicit)

    @functools.cached_property
    def advanced_parts(self) -> Pointwise:
        """dH/dz is affine in the costates: its constant, and their coefficients."""
        h = self.hamiltonian
        advanced = self.adjoint.advanced
        constant = ca.substitute(advanced, h.costates, ca.SX.zeros(h.costates.shape))
        return Pointwise(
            [h.arguments, self.equations.p],
            constant=constant,
            factors=ca.jacobian(advanced, h.costates).T,
        )

    @functools.cached_property
    def final(self) -> Pointwise:
        inputs = [self.equations.point, self.hamiltonian.end_weights, self.equations.p]
        return Pointwise(inputs, costates=self.adjoint.final, by_sums=self.adjoint.final_by_sums)


@per_model
def _steppers(equations: Equations) -> _Steppers:
    return _Steppers(equations)


@dataclass(frozen=True, eq=False)
class Forward:
    """The outcome of a forward pass. Arrays are [step, node, component]."""

    controls: Array
    point: Array
    cost: float
    integrals: Array


class Passes:
    """`by_halves` takes the mean of neighbouring states at the half step, as the papers do."""

    def __init__(
        self,
        system: System,
        edges: Array,
        sizes: Array,
        *,
        implicit: bool = False,
        by_halves: bool = False,
    ) -> None:
        self.system = system
        self.edges = edges
        self.implicit = implicit
        self.by_halves = by_halves
        self.at = instants(edges, STAGES)
        self.widths = np.diff(edges)
        self.weights = self.widths[:, None] * SIMPSON
        self._steppers = _steppers(system.equations)
        self._sizes = sizes
        self._costate_sizes = np.full(system.n, sizes[system.n]) / sizes[: system.n]
        self._no_states = Piecewise.steps(edges[[0, -1]], np.zeros((1, system.n)))
        self._lags = self._steppers.state_lags
        self._sources = system.layout.lag_sources[self._lags]
        if self._lags:
            index, weights = self._interpolation(-1)
            runs = spans(np.where(weights != 0, index // 3, -1).max(axis=(1, 2, 3)))
            index = index * len(sizes) + self._sources[:, None]
            self._delayed = Feedback(system.layout.delayed_inputs(self._lags), index, weights, runs)
            index, weights = self._ahead = self._interpolation(+1)
            mirrored = len(self.widths) - 1 - index // 3
            self._backward_runs = spans(
                np.where(weights != 0, mirrored, -1).max(axis=(1, 2, 3))[::-1]
            )

    def function(self, values: Array) -> Piecewise:
        return Piecewise.through(self.edges, STAGES, values)

    def _interpolation(self, direction: int) -> tuple[np.ndarray, Array]:
        """Node numbers and weights [step, node, lag, 3] for the value one delay back or ahead."""
        offsets = direction * self.system.delays[self._lags]
        then = Instants(*(clock[..., None] + offsets for clock in self.at))
        step = locate(self.edges, then.inside)
        weights = lagrange_basis(
            STAGES, np.clip((then.times - self.edges[step]) / self.widths[step], 0, 1)
        )
        within = (then.inside > self.edges[0]) & (then.inside < self.edges[-1])
        return 3 * step[..., None] + np.arange(3), weights * within[..., None]

    def forward(self, controls: Array) -> Forward:
        system = self.system
        n = self.system.n
        delayed = np.empty((*controls.shape[:-1], 0))
        if len(system.delays):
            delayed = delayed_values(system, self.function(controls), self._no_states, self.at)
        inputs = system.layout.join_inputs(system.clocks(self.at), controls, delayed)
        feedback = self._delayed if self._lags else None
        initial = np.append(system.initial, np.zeros(len(self._sizes) - n))
        stepper = self._steppers.forward(self.implicit)
        values = stepper.march(initial, self.widths, inputs, system.p, self._sizes, feedback)
        if self.by_halves:
            values[:, 1] = (values[:, 0] + values[:, 2]) / 2
        if feedback:
            inputs[..., feedback.slots] += (feedback.weights * values.ravel()[feedback.index]).sum(
                -1
            )
        point = system.with_sums(system.layout.with_states(inputs, values[..., :n]))
        final = values[-1, -1]
        cost = (
            final[n] + end_values(system, self.edges[-1], final[:n], controls[-1, -1]).cost.item()
        )
        return Forward(controls, point, float(cost), final[n + 1 :])

    def backward(self, forward: Forward, multipliers: Multipliers) -> Extremal:
        system = self.system
        policy = self.function(forward.controls)
        states = self.function(forward.point[..., system.layout.states])
        partial = Extremal(policy, states, self._no_states, multipliers, forward.cost)
        slopes = kink_slopes(system, multipliers, forward.point, self.at)
        known = [forward.point, multipliers.path.at(STAGES), slopes]
        feedback = None
        if self._lags:
            constants, feedback = self._advanced(partial, sum(part.shape[-1] for part in known))
            known.append(constants)
        last, weights = end_arguments(system, partial)
        final = self._steppers.final(last, weights, system.p)
        costates = self._steppers.backward(self.implicit).march(
            system.equations.couplings.total_slope(last, final.costates, final.by_sums, system.p),
            self.widths[::-1],
            np.concatenate(known, axis=-1)[::-1, ::-1],
            np.append(system.p, multipliers.integral),
            self._costate_sizes,
            feedback,
        )
        return Extremal(
            policy, states, self.function(costates[::-1, ::-1]), multipliers, forward.cost
        )

    def _advanced(self, partial: Extremal, first_slot: int) -> tuple[Array, Feedback]:
        """The advanced terms, as a known part and as feedback from later costates."""
        system = self.system
        n = self.system.n
        index, weights = self._ahead
        constants = np.empty(index.shape[:-1])
        factors = np.empty((*index.shape[:-1], n))
        for slot, lag in enumerate(self._lags):
            later = arguments(system, partial, self.at.shifted(system.delays[lag]))
            parts = self._steppers.advanced_parts(later, system.p)
            constants[..., slot] = parts.constant[..., slot]
            factors[..., slot, :] = parts.factors[..., slot * n : (slot + 1) * n]
        shape = (*index.shape[:-1], 3 * n)
        mirrored = (self.weights.size - 1 - index)[..., None] * n + np.arange(n)
        feedback = Feedback(
            list(range(first_slot, first_slot + len(self._lags))),
            mirrored.reshape(shape)[::-1, ::-1],
            (weights[..., None] * factors[..., None, :]).reshape(shape)[::-1, ::-1],
            self._backward_runs,
        )
        return constants * weights.sum(axis=-1), feedback
