"""The optimality system on a grid, for Newton's method.

The states obey the model and the costates the derived adjoint system, both by four-stage Radau
steps. The controls are parabolas, on which dH/du must vanish in the mean, or press on a bound.
"""

from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ocp.dynamics.breaks import hold_edges, model_edges
from ocp.dynamics.extremal import Extremal, Multipliers
from ocp.dynamics.linearisation import derivatives
from ocp.dynamics.mesh import Mesh
from ocp.dynamics.scales import Scales
from ocp.dynamics.smoothing import smoothed_slopes, with_slopes
from ocp.dynamics.timeline import instants
from ocp.dynamics.trajectory import end_values, right_sides
from ocp.model.equations import mixed_paths
from ocp.model.system import System, equalities
from ocp.numerics.compiled import Array
from ocp.numerics.piecewise import (
    Piecewise,
    bernstein_basis,
    gauss_rule,
    lagrange_basis,
    lobatto_nodes,
    locate,
)
from ocp.numerics.radau import radau
from ocp.numerics.triplets import Triplets, with_rows_scaled

RULE = radau(4)
# Mixed constraints hold at an interval's start too, which has no weight in the rule. With this
# much, its multiplier can be a density like the others.
_NO_WEIGHT = 1e-13


class Values(NamedTuple):
    """The cost, the `defects` of the state equations, and the `excess` of the constraints."""

    cost: float
    defects: Array
    excess: Array
    point: Array
    sides: SimpleNamespace


class Conditions:
    """The unknowns are the `states` at the nodes, then the `choices`: the controls' Bernstein
    coefficients and, if the final time is free, the stretch of time since the last break.

    The cost, the choices and the constraints are scaled to about 1. `shares` and `excess_shares`
    are the parts of the horizon that each choice and each constraint stands for.
    """

    def __init__(self, system: System, mesh: Mesh, scales: Scales) -> None:
        self.system = system
        self.mesh = mesh
        self.scales = scales
        self.by = derivatives(system.equations)
        self.edges = mesh.states(system)
        n = system.n
        self.at = instants(self.edges, RULE.support)
        self.horizon = self.edges[-1] - self.edges[0]
        self._last_break = model_edges(system, self.edges[-1])[-2]
        self.weights = np.diff(self.edges)[:, None] * np.append(_NO_WEIGHT, RULE.weights)
        self._stretching = system.equations.free_end * (self.at.inside > self._last_break)
        self.index = np.arange((len(self.edges) - 1) * RULE.degree * n).reshape(-1, RULE.degree, n)
        self.states = slice(self.index.size)
        self.choices = slice(self.index.size, None)
        self._lay_out_choices()
        self._gather, self._offset = self._interpolation()
        self._gather_slots = self._gather[self._slot_rows(self.by.slots)]
        self._last_slots = self._gather_slots[-len(self.by.slots) :]
        self._lay_out_constraints()
        slopes = Triplets()
        scaled = RULE.differentiation * RULE.weights[:, None]
        slopes.add(self.index[:, :, None], self.index[:, None], scaled[:, 1:, None])
        slopes.add(self.index[1:], self.index[:-1, -1:], scaled[:, :1])
        self._slopes = slopes.matrix(self.index.size, self.size).tocsr()
        self._first_slopes = np.zeros(self.index.shape)
        self._first_slopes[0] = scaled[:, :1] * system.initial
        samples = np.arange(self.weights.size * n).reshape(*self.weights.shape, n)
        self._stages = samples[:, 1:].ravel()

    def _lay_out_choices(self) -> None:
        system = self.system
        first = self.index.size
        self.controls = []
        sizes = []
        shares = []
        for control in range(system.m):
            held = np.isfinite(system.hold[control])
            edges = hold_edges(system, control, self.edges[-1]) if held else self.mesh.controls
            count = 1 if held else RULE.control_degree + 1
            self.controls.append(
                (edges, first + np.arange((len(edges) - 1) * count).reshape(-1, count))
            )
            shares.append(np.repeat(np.diff(edges) / count / self.horizon, count))
            sizes.append(np.full(len(shares[-1]), control))
            first += len(shares[-1])
        owner = np.concatenate([np.empty(0, int), *sizes])
        self.units = self.scales.controls[owner]
        self.shares = np.concatenate([[], *shares])
        self.lower = system.lower[owner] / self.units
        self.upper = system.upper[owner] / self.units
        if system.equations.free_end:
            ends = (np.array(system.end_range) - self.edges[-1]) / (
                self.edges[-1] - self._last_break
            )
            self.units = np.append(self.units, 1)
            self.shares = np.append(self.shares, 1)
            self.lower = np.append(self.lower, max(ends[0], -0.99))
            self.upper = np.append(self.upper, ends[1])
        self.size = self.index.size + len(self.units)

    def _lay_out_constraints(self) -> None:
        """Those on the path, at the nodes where they are imposed; the integral ones; the final."""
        system = self.system
        scales = self.scales.constraints
        equal = equalities(system, "path")
        imposed = np.ones((*self.weights.shape, len(equal)), dtype=bool)
        imposed[:, 0] = mixed_paths(system.equations) & ~equal
        imposed[:, 2, equal] = False  # a parabola can meet three conditions
        self.imposed = imposed
        number = np.cumsum(imposed).reshape(imposed.shape) - 1
        hull = Triplets()
        # Between nodes, a control would cut the corner where it leaves a mixed constraint.
        for index, whole in enumerate(imposed[0].all(axis=0)):
            rows = number[:, imposed[0, :, index], index]
            hull.add(rows[..., None], rows[:, None], RULE.hull if whole else np.eye(rows.shape[1]))
        self._hull = hull.matrix(imposed.sum(), imposed.sum()).tocsr()
        piece, _, own = np.nonzero(imposed)
        totals = np.append(scales["integral"], scales["final"])
        self.excess_units = np.append(scales["path"][own], totals)
        self.excess_shares = np.append(
            np.diff(self.edges)[piece] / RULE.degree / self.horizon, np.ones(len(totals))
        )
        self.equal = np.concatenate(
            [equal[own], equalities(system, "integral"), equalities(system, "final")]
        )

    def _slot_rows(self, slots: np.ndarray) -> np.ndarray:
        return (np.arange(self.weights.size)[:, None] * self.system.layout.size + slots).ravel()

    def _interpolation(self) -> tuple[sparse.csr_matrix, Array]:
        """The points are `matrix @ unknowns + offset`."""
        system = self.system
        layout = self.system.layout
        gather = Triplets()
        rows = self._slot_rows(np.arange(layout.size)).reshape(*self.weights.shape, -1)
        offset = np.zeros(rows.shape)
        offset[..., layout.clocks] = system.clocks(self.at)
        support = np.concatenate([np.roll(self.index[:, -1:], 1, axis=0), self.index], axis=1)
        delays = np.append(np.zeros(system.n + system.m), system.delays)
        for slot, delay in enumerate(delays, layout.moving.start):
            source = layout.sources[slot]
            then = self.at.shifted(-delay)
            edges, unknowns = (
                (self.edges, support[..., source])
                if source < system.n
                else self.controls[source - system.n]
            )
            piece = locate(edges, then.inside)
            started = (then.inside > system.start)[..., None]
            position = np.clip((then.times - edges[piece]) / np.diff(edges)[piece], 0, 1)
            if source < system.n:
                weights = lagrange_basis(RULE.support, position) * started
                offset[..., slot] = (piece == 0) * weights[..., 0] * system.initial[source]
                weights[..., 0] *= piece > 0
            else:
                weights = bernstein_basis(unknowns.shape[1] - 1, position) * started
                weights *= self.scales.controls[source - system.n]
            gather.add(
                rows[..., slot, None],
                unknowns[piece],
                weights * (np.abs(weights) > 1e-14 * np.abs(weights).max()),
            )
            if delay:
                offset[..., slot] += np.where(
                    started[..., 0], 0, system.history(*then)[..., source]
                )
        gather.add(
            rows[..., layout.TIME],
            self.size - 1,
            self._stretching * (self.at.times - self._last_break),
        )
        return gather.matrix(rows.size, self.size).tocsr(), offset

    def _spans(self, unknowns: Array) -> Array:
        """The time that each sample stands for."""
        return self.weights * (1 + self._stretching * unknowns[-1])

    def evaluate(self, unknowns: Array) -> Values:
        system = self.system
        spans = self._spans(unknowns)
        point = self._offset + (self._gather @ unknowns).reshape(self._offset.shape)
        sides = right_sides(system, point)
        last = point[-1, -1]
        end = end_values(
            system,
            last[system.layout.TIME],
            last[system.layout.states],
            last[system.layout.controls],
        )
        defects = (spans[..., None] * sides.rates)[:, 1:] - self._first_slopes
        integrals = np.tensordot(spans, sides.integrands, 2) - end.allowances
        return Values(
            (np.vdot(spans, sides.cost) + end.cost.item()) / self.scales.controllable,
            defects.ravel() - self._slopes @ unknowns,
            np.concatenate([self._hull @ sides.excess[self.imposed], integrals, end.excess])
            / self.excess_units,
            point,
            sides,
        )

    def _by_unknowns(
        self, jacobian: sparse.spmatrix, stretched: Array | None = None
    ) -> sparse.csr_matrix:
        """From the slots to the unknowns; `stretched` is what each row gains by the stretch."""
        matrix = jacobian.tocsr() @ self._gather_slots
        if stretched is not None and self.system.equations.free_end:
            gained = Triplets()
            gained.add(
                np.arange(stretched.size),
                self.size - 1,
                (stretched * (self.weights * self._stretching)[..., None]).ravel(),
            )
            matrix = matrix + gained.matrix(*matrix.shape)
        return sparse.csr_matrix(matrix)

    def defect_jacobian(self, unknowns: Array, values: Values) -> sparse.csr_matrix:
        rates = self.by.rates(
            self._arguments(unknowns, values), self.system.p, weights=self._spans(unknowns)
        )
        return self._by_unknowns(rates, values.sides.rates)[self._stages] - self._slopes

    def excess_jacobian(self, unknowns: Array, values: Values) -> sparse.csr_matrix:
        given = self._arguments(unknowns, values)
        p = self.system.p
        integrands = values.sides.integrands
        rows = [sparse.csr_matrix((0, self.size))]
        if self.imposed.size:
            rows.append(
                self._hull @ self._by_unknowns(self.by.path(given, p))[self.imposed.ravel()]
            )
        if count := integrands.shape[-1]:
            each = self.by.integrands(given, p, weights=self._spans(unknowns))
            totals = (
                self._gather_slots.T @ (each.T @ np.tile(np.eye(count), (self.weights.size, 1)))
            ).T
            totals[:, -1] += np.tensordot(self.weights * self._stretching, integrands, 2)
            rows.append(sparse.csr_matrix(totals))
        if self.by.final.shape[0]:
            rows.append(self.by.final(given[-1, -1], p).tocsr() @ self._last_slots)
        return with_rows_scaled(sparse.vstack(rows, "csr"), 1 / self.excess_units)

    def _multipliers(self, prices: Array) -> tuple[Array, Array, Array]:
        """The scaled `prices` in the user's units: masses on the path, nu and kappa."""
        own = prices * self.scales.controllable / self.excess_units
        masses = np.zeros(self.imposed.shape)
        counts = np.cumsum([self.imposed.sum(), len(self.system.equations.constraints["integral"])])
        on_path, nu, kappa = np.split(own, counts)
        masses[self.imposed] = self._hull.T @ on_path
        return masses, nu, kappa

    def _arguments(
        self,
        unknowns: Array,
        values: Values,
        costates: Array | None = None,
        prices: Array | None = None,
    ) -> Array:
        masses, nu, _ = self._multipliers(np.zeros(len(self.equal)) if prices is None else prices)
        at_nodes = np.zeros((*self.weights.shape, self.system.n))
        if costates is not None:
            at_nodes[:, 1:] = costates.reshape(self.index.shape) * self.scales.controllable
        constant = np.broadcast_to(nu, (*self.weights.shape, len(nu)))
        return np.concatenate(
            [values.point, at_nodes, masses / self._spans(unknowns)[..., None], constant], axis=-1
        )

    def cost_gradient(self, unknowns: Array, values: Values) -> Array:
        given = self._arguments(unknowns, values)
        p = self.system.p
        slopes = np.nan_to_num(self.by.gradient(given, p).value) * self._spans(unknowns)[..., None]
        slopes[-1, -1] += self.by.end_gradient(values.point[-1, -1], self._end_weights(), p).value
        gradient = self._gather_slots.T @ slopes.ravel()
        gradient[-1] += np.vdot(self.weights * self._stretching, values.sides.cost)
        return gradient / self.scales.controllable

    def _end_weights(self, kappa: Array | float = 0.0) -> Array:
        counts = [len(self.system.equations.constraints[kind]) for kind in ("final", "path")]
        return np.append(kappa + np.zeros(counts[0]), np.zeros(counts[1]))

    def hessian(
        self, unknowns: Array, values: Values, costates: Array, prices: Array
    ) -> sparse.csr_matrix:
        given = self._arguments(unknowns, values, costates, prices)
        p = self.system.p
        gather = self._gather_slots
        *_, kappa = self._multipliers(prices)
        last = gather[-len(self.by.slots) :]
        end = self.by.end_hessian(values.point[-1, -1], self._end_weights(kappa), p)
        total = gather.T @ (
            self.by.hessian(given, p, weights=self._spans(unknowns)) @ gather
        ) + last.T @ (end @ last)
        if self.system.equations.free_end:
            prices = np.where(np.arange(len(prices)) < self.imposed.sum(), 0, prices)
            slopes = self.by.gradient(self._arguments(unknowns, values, costates, prices), p).value
            cross = gather.T @ (slopes * (self.weights * self._stretching)[..., None]).ravel()
            stretch = Triplets()
            stretch.add(np.arange(self.size), self.size - 1, cross)
            stretch.add(self.size - 1, np.arange(self.size), cross)
            total = total + stretch.matrix(self.size, self.size)
        return sparse.csr_matrix(total / self.scales.controllable)

    def unknowns_of(self, extremal: Extremal) -> tuple[Array, Array]:
        """The unknowns and the prices that come closest to an answer."""
        unknowns = np.zeros(self.size)
        multipliers = extremal.multipliers
        unknowns[self.index] = extremal.states(*self.at)[:, 1:]
        for control, (edges, own) in enumerate(self.controls):
            nodes = gauss_rule(own.shape[1]).nodes
            values = (
                extremal.policy(*instants(edges, nodes))[..., control]
                / self.scales.controls[control]
            )
            unknowns[own] = np.linalg.solve(
                bernstein_basis(len(nodes) - 1, np.array(nodes)), values.T
            ).T
        masses = multipliers.path(*self.at) * self.weights[..., None]
        masses = np.where(self.imposed[0].all(axis=0), masses.mean(axis=1, keepdims=True), masses)
        masses[-1, -1] += multipliers.path_end
        prices = np.concatenate([masses[self.imposed], multipliers.integral, multipliers.final])
        return unknowns, prices * self.excess_units / self.scales.controllable

    def moved(self, unknowns: Array, times: Array) -> Array:
        return times + self.system.equations.free_end * unknowns[-1] * np.maximum(
            times - self._last_break, 0
        )

    def extremal(self, unknowns: Array, costates: Array, prices: Array) -> Extremal:
        system = self.system
        values = self.evaluate(unknowns)
        edges = self.moved(unknowns, self.edges)
        nodes = lobatto_nodes(RULE.control_degree + 1)
        at = instants(self.mesh.controls, nodes)
        columns = []
        for (own_edges, own), size in zip(self.controls, self.scales.controls, strict=True):
            basis = bernstein_basis(own.shape[1] - 1, np.array(nodes))
            columns.append(size * unknowns[own][locate(own_edges, at.inside[:, 1])] @ basis.T)
        masses, nu, kappa = self._multipliers(prices)
        at_end = np.where(
            mixed_paths(system.equations) | equalities(system, "path"), 0, masses[-1, -1]
        )
        masses[-1, -1] -= at_end
        extremal = Extremal(
            Piecewise.through(
                self.moved(unknowns, self.mesh.controls), nodes, np.stack(columns, axis=-1)
            ),
            Piecewise.through(edges, RULE.support, values.point[..., system.layout.states]),
            RULE.costates(edges, costates.reshape(self.index.shape) * self.scales.controllable),
            Multipliers(RULE.density(edges, masses), at_end, nu, kappa),
            values.cost * self.scales.controllable,
        )
        if system.exact is None:
            return extremal
        return with_slopes(
            system, extremal, RULE.nodes, smoothed_slopes(system, values.point[:, 1:])
        )
