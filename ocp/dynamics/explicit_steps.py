"""A policy's cost and constraints by fixed Runge-Kutta steps, and their exact gradient.

One step of width h from x is

    X_s = x + h sum_j a_sj K_j,    K_s = f(t + c_s h, X_s, u),    x(t + theta h) = x + h sum_s
    b_s(theta) K_s.

The gradient runs the same steps backward (Hager, Numer. Math. 87, 2000), at about twice the work
of going forward, whatever the number of controls. No Jacobian is formed.
"""

from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca
import numpy as np

from ocp.dynamics.extremal import Extremal, Multipliers, unpriced
from ocp.dynamics.hamiltonian import costate_rates
from ocp.dynamics.timeline import instants
from ocp.dynamics.trajectory import controls_at, end_values, right_sides
from ocp.model.equations import Equations, per_model
from ocp.model.system import System
from ocp.numerics.compiled import Array, InPlace, Pointwise
from ocp.numerics.deadline import check_clock
from ocp.numerics.piecewise import Nodes, Piecewise, lobatto_nodes
from ocp.numerics.tableaus import Tableau

# Takes (value, slope times width) at both ends of a step to the cubic's values at these nodes.
_CUBIC_NODES = (0.0, 0.25, 0.75, 1.0)
_HERMITE = np.array([[64, 0, 0, 0], [54, 9, 10, -3], [10, 3, 54, -9], [0, 0, 64, 0]]) / 64


class _Stage:
    """The equations at one point, on arrays that stay in place: a stage is too short to afford
    passing arguments."""

    def __init__(self, equations: Equations) -> None:
        flow = ca.vertcat(equations.rates, equations.cost_rate, equations.integrands)
        weights = ca.SX.sym("weights", flow.numel())
        slope = ca.gradient(ca.dot(weights, flow), equations.point)
        self.point = np.zeros(equations.layout.size)
        self.p = np.zeros(equations.p.numel())
        self.weights = np.zeros(flow.numel())
        self._layout = equations.layout
        rates = Pointwise([equations.point, equations.p], rates=flow)
        slopes = Pointwise([equations.point, weights, equations.p], slope=slope)
        self._rates = InPlace(rates.function, self.point, self.p)
        self._slopes = InPlace(slopes.function, self.point, self.weights, self.p)
        self._forward = []
        self._backward: list[tuple[Array, slice, Array, InPlace]] = []
        for matrix, slots, terms, passed in equations.couplings.products:
            on_terms = np.zeros(matrix.shape[1])
            passing = InPlace(passed.function, self.point, on_terms, self.p)
            self._forward.append((matrix, slots, InPlace(terms.function, self.point, self.p)))
            self._backward.insert(0, (matrix, slots, on_terms, passing))

    def rates(self) -> Array:
        """At `point`, whose sums are worked out on the way."""
        for matrix, slots, terms in self._forward:
            np.dot(matrix, terms()[0], out=self.point[slots])
        return self._rates()[0]

    def slope(self) -> Array:
        """Of weights.rates, by each slot of `point`; for the states, through the sums too."""
        (slope,) = self._slopes()
        for matrix, slots, on_terms, passing in self._backward:
            np.dot(slope[slots], matrix, out=on_terms)
            by_states, by_sums = passing()
            slope[self._layout.states] += by_states
            slope[self._layout.sums] += by_sums
        return slope


_stage = per_model(_Stage)


@per_model
def _slope_of(equations: Equations, at_end: bool) -> Pointwise:
    """Of a weighted sum of the path constraints; or of the terminal cost and the final ones."""
    parts = equations.excess("path")
    if at_end:
        parts = ca.vertcat(equations.cost_at_end, equations.excess("final"))
    weights = ca.SX.sym("weights", parts.numel())
    slope = ca.gradient(ca.dot(weights, parts), equations.point)
    return Pointwise([equations.point, weights, equations.p], slope=slope)


@dataclass(frozen=True, eq=False)
class Shot:
    """A forward pass. `points[step, stage]` and `rates[step, stage]` are those of the stages, and
    `states[edge]` those at the edges. `path[step, probe]` is the path constraints' excess at the
    `probed` points, and `ends` that of the integral and then the final ones."""

    points: Array
    rates: Array
    states: Array
    probed: Array
    cost: float
    path: Array
    ends: Array


class Gradient(NamedTuple):
    """By the `controls[step, node]`. The `costates` are at the edges."""

    controls: Array
    costates: Array


class Steps:
    """Controls are given at the `nodes` of each step: its stages, and then its `probes`, at which
    the path constraints are looked at."""

    def __init__(self, system: System, edges: Array, tableau: Tableau, probes: Nodes = ()) -> None:
        self.system = system
        self.edges = edges
        self.widths = np.diff(edges)
        self.tableau = tableau
        self.probes = probes
        self.nodes = (*tableau.nodes, *probes)
        self.at = instants(edges, self.nodes)
        self._clocks = system.clocks(self.at)
        self._stage_count = len(tableau.nodes)

    def forward(self, controls: Array) -> Shot:
        check_clock()
        system = self.system
        n = system.n
        stage = _stage(system.equations)
        stage.p[:] = system.p
        given = self._points(controls)
        points = given[:, : self._stage_count]
        rates = np.zeros((*points.shape[:2], len(stage.weights)))
        states = np.empty((len(self.edges), n))
        states[0] = system.initial
        at_stage = stage.point[system.layout.states]
        for step, width in enumerate(self.widths):
            start = states[step]
            so_far = rates[step, :, :n]
            for index, row in enumerate(width * self.tableau.matrix):
                stage.point[:] = points[step, index]
                np.add(start, row[:index] @ so_far[:index], out=at_stage)
                rates[step, index] = stage.rates()
                points[step, index] = stage.point
            states[step + 1] = start + width * self.tableau.weights @ so_far
        totals = self.widths @ (self.tableau.weights @ rates[..., n:])
        end = end_values(system, self.edges[-1], states[-1], controls[-1, -1])
        probed = given[:, self._stage_count :]
        path = np.empty((len(self.widths), 0, len(system.equations.constraints["path"])))
        if self.probes:
            probed[..., system.layout.states] = self.within(states[:-1], rates, self.probes)
            path = right_sides(system, system.with_sums(probed)).excess
        ends = np.append(totals[1:] - end.allowances, end.excess)
        return Shot(points, rates, states, probed, float(totals[0] + end.cost.item()), path, ends)

    def _points(self, controls: Array) -> Array:
        layout = self.system.layout
        points = np.zeros((*controls.shape[:2], layout.size))
        points[..., layout.clocks] = self._clocks
        points[..., layout.controls] = controls
        return points

    def within(self, starts: Array, rates: Array, positions: Nodes) -> Array:
        """States[step, position], from those at the `starts` of the steps."""
        moves = self.tableau.continued(positions) @ rates[..., : self.system.n]
        return starts[:, None] + self.widths[:, None, None] * moves

    def backward(self, shot: Shot, on_path: Array, on_ends: Array) -> Gradient:
        """Of the cost, plus `on_path` times the shot's `path`, plus `on_ends` times its `ends`."""
        system = self.system
        layout = system.layout
        n = system.n
        tableau = self.tableau
        stage = _stage(system.equations)
        stage.p[:] = system.p
        on_integrals, on_finals = np.split(on_ends, [len(stage.weights) - n - 1])
        last = system.steady(self.edges[-1], shot.states[-1], shot.points[-1, -1, layout.controls])
        costates = np.empty(shot.states.shape)
        costates[-1] = self._slope(last, np.append(1, on_finals), at_end=True)[layout.states]
        slopes = np.zeros((*self.at.times.shape, layout.size))
        if self.probes:
            slopes[:, self._stage_count :] = self._slope(shot.probed, on_path, at_end=False)
        # Each stage's rates feed the later stages, the probes and the end of the step.
        feeds = np.vstack([tableau.matrix, tableau.continued(self.probes), tableau.weights]).T
        on_totals = np.outer(tableau.weights, np.append(1, on_integrals))
        pulls = np.empty((len(self.nodes) + 1, n))
        for step in range(len(self.widths) - 1, -1, -1):
            width = self.widths[step]
            pulls[:-1] = slopes[step, :, layout.states]
            pulls[-1] = costates[step + 1]
            for index in range(self._stage_count - 1, -1, -1):
                stage.point[:] = shot.points[step, index]
                np.dot(feeds[index], pulls, out=stage.weights[:n])
                stage.weights[n:] = on_totals[index]
                np.multiply(width, stage.slope(), out=slopes[step, index])
                pulls[index] = slopes[step, index, layout.states]
            costates[step] = pulls.sum(axis=0)
        return Gradient(slopes[..., layout.controls], costates)

    def _slope(self, point: Array, weights: Array, *, at_end: bool) -> Array:
        system = self.system
        layout = system.layout
        slope = _slope_of(system.equations, at_end)(point, weights, system.p).slope
        slope[..., layout.states] = system.equations.couplings.total_slope(
            point, slope[..., layout.states], slope[..., layout.sums], system.p
        )
        return slope

    def extremal(
        self, policy: Piecewise, shot: Shot, costates: Array, multipliers: Multipliers
    ) -> Extremal:
        """The states follow the steps' own polynomials. Between the edges, the costates are the
        cubics that have the slope -dH/dx at both ends."""
        nodes = lobatto_nodes(self.tableau.degree + 1)
        states = Piecewise.through(
            self.edges, nodes, self.within(shot.states[:-1], shot.rates, nodes)
        )
        ends = np.stack([costates[:-1], costates[1:]], axis=1)
        lines = Extremal(
            policy, states, Piecewise.through(self.edges, (0.0, 1.0), ends), multipliers, shot.cost
        )
        slopes = costate_rates(self.system, lines, instants(self.edges, (0.0, 1.0)))
        slopes = slopes * self.widths[:, None, None]
        known = np.stack([ends[:, 0], slopes[:, 0], ends[:, 1], slopes[:, 1]], axis=1)
        cubics = Piecewise.through(self.edges, _CUBIC_NODES, _HERMITE @ known)
        return Extremal(policy, states, cubics, multipliers, shot.cost)


def along_policy(steps: Steps, policy: Piecewise) -> Extremal:
    """Its states and costates, with every multiplier at zero."""
    shot = steps.forward(controls_at(steps.system, policy, steps.at))
    costates = steps.backward(shot, np.zeros(shot.path.shape), np.zeros(shot.ends.shape)).costates
    none = unpriced(steps.system, policy, policy, 0.0).multipliers
    return steps.extremal(policy, shot, costates, none)
