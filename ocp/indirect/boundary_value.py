"""The boundary-value problem of the minimum principle, as one square system of equations.

    x' = f,  x(0) given;    lambda' = -dH/dx - dH/dz(t + tau),  lambda(T) from transversality;
    dH/du = 0, or it presses u on a bound;    mu >= 0, g <= 0 and mu*g = 0;

and likewise for the integral and final constraints, and for a free final time. The differential
equations are collocated at Gauss nodes (Ascher, Mattheij and Russell, Numerical Solution of
Boundary Value Problems for Ordinary Differential Equations, 1995, chapter 5). The control law holds
in the mean against each of the control's basis functions, and so over each period of a held
control. J is not part of these equations, and nothing here differentiates it.

Each equation has the number of the unknown that it determines.
"""

from collections.abc import Mapping
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse

from ocp.dynamics.scales import Scales
from ocp.dynamics.trajectory import end_values
from ocp.indirect.adjoint import adjoint_of
from ocp.indirect.unknowns import COSTATE_SUPPORT, NODES, STATE_SUPPORT, Reading, Unknowns
from ocp.model.equations import Equations, per_model
from ocp.model.point import Instants
from ocp.model.system import System, equalities
from ocp.numerics.compiled import Array, BlockDiagonal, Pointwise, column
from ocp.numerics.piecewise import Nodes, Piecewise, lagrange_basis
from ocp.numerics.triplets import Triplets

# Newton's method takes a constraint for active where its scaled multiplier exceeds its scaled
# slack.
# Next to a boundary arc the slack is tiny, so it is magnified, and the multiplier shrunk, by this.
_SLACK_WEIGHT = 200
_MULTIPLIER_RELAXATION = 1e-3


class _Functions:
    """Named expressions of one instant's arguments, with their Jacobian."""

    def __init__(self, arguments: ca.SX, p: ca.SX, outputs: Mapping[str, ca.SX]) -> None:
        whole = column(list(outputs.values()))
        ends = np.cumsum([output.numel() for output in outputs.values()]).tolist()
        self.places = dict(zip(outputs, map(slice, [0, *ends], ends), strict=False))
        self.size = whole.numel()
        self.values = Pointwise([arguments, p], values=whole)
        self.jacobian = BlockDiagonal([arguments, p], ca.jacobian(whole, arguments))


class _Conditions(NamedTuple):
    along: _Functions
    advanced: _Functions
    jumps: _Functions
    end: _Functions


@per_model
def _conditions(equations: Equations) -> _Conditions:
    adjoint = adjoint_of(equations)
    h = adjoint.hamiltonian
    pace = ca.SX.sym("pace")
    elapsed = ca.SX.sym("elapsed")
    free = equations.free_end
    along = {
        "rates": pace * equations.rates,
        "adjoint": pace * adjoint.present,
        "law": pace * h.by(ca.vertcat(equations.u, equations.z)),
        "path": equations.excess("path"),
        "integrands": pace * equations.integrands,
        "time": column([h.value + pace * elapsed * h.by(equations.t)] * free),
    }
    pressure = ca.dot(h.mu, equations.excess("path"))

    def at_an_instant(function: ca.SX, costates: ca.SX, excess: ca.SX) -> dict[str, ca.SX]:
        by_time = column([elapsed * ca.gradient(function, equations.t)] * free)
        law = ca.gradient(function, equations.u)
        return {"costates": costates, "law": law, "excess": excess, "time": by_time}

    jumps = at_an_instant(pressure, ca.gradient(pressure, equations.x), equations.excess("path"))
    # The atom at T is among the jumps.
    final = ca.substitute(adjoint.final, h.mu, ca.SX.zeros(h.mu.shape))
    end = at_an_instant(h.end_value, final, equations.excess("final"))
    on_the_way = ca.vertcat(h.arguments, pace, elapsed)
    at_ends = ca.vertcat(equations.point, h.kappa, h.mu, elapsed)
    return _Conditions(
        _Functions(on_the_way, equations.p, along),
        _Functions(on_the_way, equations.p, {"adjoint": adjoint.advanced}),
        _Functions(at_ends, equations.p, jumps),
        _Functions(at_ends, equations.p, end),
    )


class _Term:
    """A nonlinear part of the equations: functions of a reading, added to rows with weights."""

    def __init__(self, functions: _Functions, reading: Reading) -> None:
        self.functions = functions
        self.reading = reading
        shape = (*reading.at.times.shape, functions.size)
        self._outputs = np.arange(np.prod(shape)).reshape(shape)
        self.entries = Triplets()

    def output(self, name: str) -> np.ndarray:
        """The numbers[instant, component] of one of the functions' values."""
        return self._outputs[..., self.functions.places[name]]

    def close(self, row_factors: Array, units: Array) -> None:
        gather = self.reading.entries.matrix(self.reading.offset.size, len(units))
        scatter = self.entries.matrix(len(units), self._outputs.size)
        self._gather = (gather @ sparse.diags(units)).tocsr()
        self._scatter = (sparse.diags(row_factors) @ scatter).tocsr()

    def _arguments(self, unknowns: Array) -> Array:
        return self.reading.offset + (self._gather @ unknowns).reshape(self.reading.offset.shape)

    def residual(self, unknowns: Array, p: Array) -> Array:
        return self._scatter @ self.functions.values(self._arguments(unknowns), p).values.ravel()

    def jacobian(self, unknowns: Array, p: Array) -> sparse.csr_matrix:
        slopes = self.functions.jacobian(self._arguments(unknowns), p).tocsr()
        return self._scatter @ slopes @ self._gather


class BoundaryValueProblem:
    """A `SquareSystem`. An unknown times its entry in `units` is in the user's units.
    `costates` are the sizes that those are expected to have."""

    def __init__(self, system: System, index: Unknowns, scales: Scales, costates: Array) -> None:
        self.system = system
        self.index = index
        self._scales = scales
        self._conditions = _conditions(system.equations)
        size = index.size
        self.units = np.ones(size)
        self.lower = np.full(size, -np.inf)
        self.upper = np.full(size, np.inf)
        self.weights = np.zeros(size)
        self.relaxed = np.zeros(size)
        self._row_units = np.ones(size)
        self._constant = np.zeros(size)
        self._entries = Triplets()

        self._along = _Term(self._conditions.along, index.read_arguments(index.at))
        last = Instants(*(clock[-1:] for clock in index.at_ends))
        self._end = _Term(self._conditions.end, index.read_ends(last, slice(-1, None)))
        self._terms = [self._along, self._end]
        self._state_equations()
        self._adjoint_equations(np.maximum(costates, scales.controllable / scales.states))
        self._control_law()
        self._path_constraints()
        self._total_constraints()
        self._final_time()

        factors = 1 / self._row_units
        self._constant *= factors
        linear = self._entries.matrix(size, size)
        self._linear = (sparse.diags(factors) @ linear @ sparse.diags(self.units)).tocsr()
        for term in self._terms:
            term.close(factors, self.units)

    def residual(self, unknowns: Array) -> Array:
        nonlinear = sum(term.residual(unknowns, self.system.p) for term in self._terms)
        return self._linear @ unknowns + self._constant + nonlinear

    def jacobian(self, unknowns: Array) -> sparse.csr_matrix:
        return sum((term.jacobian(unknowns, self.system.p) for term in self._terms), self._linear)

    def _state_equations(self) -> None:
        """Each interval starts where the last ended, and its slope is f at the nodes."""
        states = self.index.states
        widths = self.index.widths[:, None, None]
        self.units[states] = self._row_units[states] = self._scales.states
        self.weights[states] = widths / self.index.horizon / states[0].size
        self._entries.add(states[:, 0], states[:, 0], 1.0)
        self._constant[states[0, 0]] = -self.system.initial
        at_end = lagrange_basis(STATE_SUPPORT, np.ones(1)).T
        self._entries.add(states[1:, :1], states[:-1], -at_end)
        self._entries.add(states[:, 1:, None], states[:, None], _slopes(STATE_SUPPORT)[..., None])
        self._along.entries.add(states[:, 1:], self._along.output("rates"), -widths)

    def _adjoint_equations(self, sizes: Array) -> None:
        """Each interval ends where the next starts, and its slope is -dH/dx at the nodes."""
        system = self.system
        index = self.index
        costates = index.costates
        widths = index.widths[:, None, None]
        self.units[costates] = self._row_units[costates] = sizes
        self.weights[costates] = 1e-2 * widths / index.horizon / costates[0].size
        self._entries.add(costates[:, -1], costates[:, -1], 1.0)
        self._end.entries.add(costates[-1, -1], self._end.output("costates"), -1.0)
        at_start = lagrange_basis(COSTATE_SUPPORT, np.zeros(1)).T
        self._entries.add(costates[:-1, -1:], costates[1:], -at_start)
        slopes = _slopes(COSTATE_SUPPORT)[..., None]
        self._entries.add(costates[:, :-1, None], costates[:, None], -slopes)
        self._along.entries.add(costates[:, :-1], self._along.output("adjoint"), -widths)
        lags = adjoint_of(system.equations).state_lags
        for delay in system.state_delays:
            later = index.at.shifted(delay)
            within = later.inside[..., None] < index.edges[-1]
            term = _Term(self._conditions.advanced, index.read_arguments(later))
            rows = costates[:, :-1, system.layout.lag_sources[lags]]
            weights = -widths * within * (system.delays[lags] == delay)
            term.entries.add(rows, term.output("adjoint"), weights)
            self._terms.append(term)

    def _control_law(self) -> None:
        """The integral of dH/du against each basis function. A delayed control adds that of
        dH/du(t - tau) against the delayed function, which is its advanced term."""
        system = self.system
        index = self.index
        for control, (edges, coefficients) in enumerate(index.controls):
            size = self._scales.controls[control]
            shares = np.diff(edges)[:, None] / index.horizon / coefficients.shape[1]
            self.units[coefficients] = size
            self._row_units[coefficients] = shares * self._scales.controllable / size
            self.lower[coefficients] = system.lower[control] / size
            self.upper[coefficients] = system.upper[control] / size
            self.weights[coefficients] = shares
            self.relaxed[coefficients] = 1
        sources = np.append(np.arange(system.m), system.layout.lag_sources - system.n)
        delays = np.append(np.zeros(system.m), system.delays)
        for slot in np.flatnonzero(sources >= 0):
            rows, basis = index.control_weights(sources[slot], index.at.shifted(-delays[slot]))
            slope = self._along.output("law")[..., slot, None]
            self._along.entries.add(rows, slope, basis * index.spans[..., None])
        self._add_to_decisions(self._end)

    def _add_to_decisions(self, term: _Term) -> None:
        decisions = self.system.decisions
        rows = [control.coefficients.item() for control in self.index.controls[decisions]]
        term.entries.add(np.array(rows, dtype=int), term.output("law")[..., decisions], 1.0)

    def _pair(self, rows: np.ndarray, size: float | Array, unit: Array, equality: Array) -> None:
        """Make these unknowns the multipliers of constraints of this size."""
        size = size / _SLACK_WEIGHT
        self.units[rows] = unit * self._scales.controllable / size
        self._row_units[rows] = size
        self.lower[rows] = np.where(equality, -np.inf, 0)
        self.relaxed[rows] = _MULTIPLIER_RELAXATION

    def _path_constraints(self) -> None:
        index = self.index
        if not index.paths:
            return
        jumps = _Term(self._conditions.jumps, index.read_ends(index.at_ends, slice(None)))
        shares = index.widths[:, None] / index.horizon / len(NODES)
        sizes = self._scales.constraints["path"]
        equal = equalities(self.system, "path")
        for number, path in enumerate(index.paths):
            self._pair(path.multipliers, sizes[number], np.array(1 / index.horizon), equal[number])
            self._pair(path.atoms, sizes[number], shares, equal[number])
            self.weights[path.multipliers] = self.weights[path.atoms] = 1e-4 * shares
            excess = self._along.output("path")[:, None, :, number]
            self._along.entries.add(path.multipliers[..., None], excess, -path.tests)
            jumps.entries.add(path.atoms, jumps.output("excess")[..., number], -1.0)
        jumps.entries.add(index.costates[:, -1:], jumps.output("costates"), -1.0)
        jumps.entries.add(index.stretch, jumps.output("time"), 1.0)
        self._add_to_decisions(jumps)
        self._terms.append(jumps)

    def _total_constraints(self) -> None:
        system = self.system
        index = self.index
        sizes = self._scales.constraints
        self._pair(index.integral, sizes["integral"], np.ones(1), equalities(system, "integral"))
        self._pair(index.final, sizes["final"], np.ones(1), equalities(system, "final"))
        self.weights[index.integral] = self.weights[index.final] = 1e-2
        allowances = end_values(system, system.end, system.initial, system.baseline).allowances
        self._constant[index.integral] = allowances
        integrands = self._along.output("integrands")
        self._along.entries.add(index.integral, integrands, -index.spans[..., None])
        self._end.entries.add(index.final, self._end.output("excess"), -1.0)

    def _final_time(self) -> None:
        """H(T) + dphi/dt = 0, or it presses T on a bound. As dH/dt is H's partial derivative, H(T)
        is the mean of H + (t - t0) dH/dt since the last break t0, and is taken in that form."""
        index = self.index
        if not self.system.equations.free_end:
            return
        length = index.edges[-1] - index.last_break
        earliest, latest = (np.array(self.system.end_range) - index.edges[-1]) / length
        self.lower[index.stretch] = max(earliest, -0.99)
        self.upper[index.stretch] = latest
        self.weights[index.stretch] = self.relaxed[index.stretch] = 1
        self._row_units[index.stretch] = self._scales.controllable
        spans = index.spans * (index.at.times > index.last_break)
        self._along.entries.add(index.stretch, self._along.output("time"), spans[..., None])
        self._end.entries.add(index.stretch, self._end.output("time"), 1.0)


def _slopes(support: Nodes) -> Array:
    """Takes the values at the support to the polynomial's slope at the nodes."""
    basis = Piecewise.through(np.array([0.0, 1.0]), support, np.eye(len(support))[None])
    return basis.derivative().at(NODES)[0]
