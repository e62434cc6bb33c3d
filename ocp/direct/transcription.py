"""Radau collocation: a problem and a mesh become a scaled NLP, and its solution an extremal."""

import functools
from dataclasses import dataclass

import casadi as ca
import numpy as np
from scipy import sparse

from ocp.direct.assembly import Term, assemble
from ocp.direct.coordinates import Coordinates
from ocp.direct.layout import Layout, Triplets
from ocp.direct.mesh import Mesh
from ocp.direct.nodes import general_paths, node_functions
from ocp.direct.radau import Radau
from ocp.dynamics.extremal import Extremal, Multipliers
from ocp.dynamics.piecewise import Piecewise, lagrange_basis
from ocp.dynamics.scales import Scales
from ocp.dynamics.timeline import instants
from ocp.model.compiled import Array, Buffered
from ocp.model.system import System
from ocp.verification.constraints import equalities

_LOG_UNIT = 3.0


@dataclass(frozen=True, eq=False)
class Iterate:
    """A point of the scaled NLP, with multipliers if it is close to a solution."""

    x: Array
    lam_g: Array | None = None
    lam_x: Array | None = None
    f: float = np.nan


class Transcription:
    """The NLP on one mesh. It serves any system with the same equations, horizon and delays."""

    def __init__(
        self, system: System, mesh: Mesh, rule: Radau, scales: Scales, coordinates: Coordinates
    ) -> None:
        self.coordinates = coordinates
        self.state_unit = np.where(coordinates.logarithmic, _LOG_UNIT, scales.states)
        self.system, self.mesh, self.rule, self.scales = system, mesh, rule, scales
        self.layout = layout = Layout(system, mesh, rule)
        equations = system.equations
        self.paths = general_paths(equations)
        moving = ca.vertcat(equations.u, equations.z, equations.inside)
        self.mixed = np.array(
            [ca.depends_on(c.excess, moving) for c in equations.constraints["path"]], dtype=bool
        )
        # A control may jump at an edge, so a mixed constraint is imposed on both sides of it.
        self.nodes = rule.support if self.mixed.any() else rule.nodes
        self.at = instants(layout.edges, self.nodes)
        self.widths = np.diff(layout.edges)[:, None]
        self.quadrature = self.widths * rule.weights
        self.unit = np.full(layout.size, self.widths.sum())
        self.unit[layout.states] = self.state_unit
        for unknowns, size in zip(layout.controls, scales.controls, strict=True):
            self.unit[unknowns] = size
        self._equal: list[np.ndarray] = []
        self._scatter, linear, end_scatter = Triplets(), Triplets(), Triplets()
        self.moving = len(layout.shifts) > 0
        at_nodes, at_end = node_functions(equations, self.moving, tuple(coordinates.kinds.tolist()))
        count = self.at.times.size
        self._outputs = np.arange(count * at_nodes.values.numel_out(0)).reshape(
            *self.at.times.shape, -1
        )
        self._add_dynamics(linear)
        self._add_totals(end_scatter)
        self._add_paths()
        self.equal = np.concatenate(self._equal)
        rows = len(self.equal)
        self.scatter = self._scatter.matrix(rows, self._outputs.size)
        weights = np.zeros(self.at.times.shape)
        weights[:, -rule.degree :] = self.quadrature / scales.objective
        self.terms = [Term(at_nodes, self._gather(), self.scatter, weights.ravel())]
        if not equations.terminal.is_zero() or len(self.totals):
            gather = Triplets()
            gather.add(np.arange(system.n), layout.states[-1, -1], self.state_unit)
            if equations.free_end:
                gather.add(system.n, layout.shifts[-1], self.unit[-1])
            scatter = end_scatter.matrix(rows, at_end.values.numel_out(0))
            weight = np.array([1 / scales.objective])
            self.terms.append(
                Term(at_end, gather.matrix(system.n + self.moving, layout.size), scatter, weight)
            )
        self.nlp, self.derivatives = assemble(linear.matrix(rows, layout.size), self.terms)

    @functools.cached_property
    def stationarity(self) -> Buffered:
        """(x, p, multipliers) -> the gradient of the Lagrangian, bounds aside."""
        inputs, multipliers = self.nlp.mx_in(), ca.MX.sym("multipliers", len(self.equal))
        gradient, jacobian = (self.derivatives[name](*inputs)[1] for name in ("grad_f", "jac_g"))
        slope = ca.densify(gradient + ca.mtimes(multipliers.T, jacobian).T)
        return Buffered(ca.Function("stationarity", [*inputs, multipliers], [slope]))

    def _rows(self, equal: np.ndarray) -> np.ndarray:
        """Number a new block of constraints, shaped as `equal`."""
        first = sum(len(block) for block in self._equal)
        self._equal.append(equal.ravel())
        return first + np.arange(equal.size).reshape(equal.shape)

    def _add_dynamics(self, linear: Triplets) -> None:
        n, states = self.system.n, self.layout.states
        self.defects = self._rows(np.ones(states[:, 1:].shape, dtype=bool))
        slopes = self.rule.differentiation * self.rule.weights[:, None]
        linear.add(self.defects[:, :, None], states[:, None], -slopes[..., None])
        rates = self._outputs[:, -self.rule.degree :, 1 : 1 + n]
        self._scatter.add(self.defects, rates, self.quadrature[..., None] / self.state_unit)

    def _add_totals(self, end_scatter: Triplets) -> None:
        """The final constraints, then the integral ones."""
        system, scales = self.system, self.scales.constraints
        final = self._rows(equalities(system, "final"))
        integral = self._rows(equalities(system, "integral"))
        self.totals = np.append(final, integral)
        self.total_units = np.append(scales["final"], scales["integral"])
        signs = np.append(np.ones(len(final)), -np.ones(len(integral)))
        end_scatter.add(self.totals, 1 + np.arange(len(signs)), signs / self.total_units)
        first = 1 + system.n
        integrands = self._outputs[:, -self.rule.degree :, first : first + len(integral)]
        self._scatter.add(integral, integrands, self.quadrature[..., None] / scales["integral"])

    def _add_paths(self) -> None:
        count, degree = len(self.widths), self.rule.degree
        self.path_rows: dict[int, np.ndarray] = {}
        for position, index in enumerate(self.paths, self._outputs.shape[-1] - len(self.paths)):
            outputs, scale = self._outputs[..., position], self.scales.constraints["path"][index]
            if self.system.equations.constraints["path"][index].equality:
                # As many conditions as a control has coefficients: more could not all be met.
                positions = 2 * np.array(self.rule.nodes) - 1
                tests = np.polynomial.legendre.legvander(positions, self.rule.control_degree).T
                rows = self._rows(np.ones((count, len(tests)), dtype=bool))
                tests = tests * self.rule.weights / scale
                self._scatter.add(rows[..., None], outputs[:, None, -degree:], tests)
            else:
                outputs = outputs if self.mixed[index] else outputs[:, -degree:]
                self.path_rows[index] = self._rows(np.zeros(outputs.shape, dtype=bool))
                self._scatter.add(self.path_rows[index], outputs, 1 / scale)

    def _gather(self) -> sparse.csc_matrix:
        system, layout, n = self.system, self.layout, self.system.n
        width = n + system.m + len(system.delays) + 2 * self.moving
        slots = np.arange(self.at.times.size * width).reshape(*self.at.times.shape, width)
        gather = Triplets()
        gather.add(slots[..., :n], layout.states[:, -len(self.nodes) :], self.state_unit)
        sources = [*range(n, n + system.m), *system.equations.lag_sources]
        for slot, (source, delay) in enumerate(
            zip(sources, [*np.zeros(system.m), *system.delays], strict=True), n
        ):
            unknowns, weights = layout.interpolation(source, self.at.shifted(-delay))
            gather.add(slots[..., slot, None], unknowns, weights * self.unit[unknowns])
        if self.moving:
            for slot, weights in zip((-2, -1), layout.time_map(self.at), strict=True):
                gather.add(
                    slots[..., slot, None], layout.shifts, weights * self.unit[layout.shifts]
                )
        return gather.matrix(slots.size, layout.size)

    def arguments(self, system: System) -> dict[str, Array]:
        """The NLP's parameter and bounds."""
        layout, at, encode = self.layout, self.at, self.coordinates.encode
        offset = np.zeros((*at.times.shape, self.terms[0].local.values.numel_in(0)))
        for delay, lags, sources in system.lag_groups:
            then = at.shifted(-delay)
            history = system.history(*then)
            history[..., : system.n] = self.coordinates.encode_guess(history[..., : system.n])
            offset[..., system.n + system.m + lags] = np.where(
                (then.inside < system.start)[..., None], history[..., sources], 0
            )
        clocks = np.stack(at, axis=-1)
        data = [system.p, self.coordinates.sizes, offset.ravel(), clocks.ravel()]
        if len(self.terms) > 1:
            data += [np.zeros(self.terms[1].gather.shape[0]), clocks[-1, -1]]

        lower, upper = np.empty((2, layout.size))
        lower[layout.states] = encode(system.state_min)
        upper[layout.states] = encode(system.state_max)
        lower[: system.n] = upper[: system.n] = encode(system.initial)
        for control, unknowns in enumerate(layout.controls):
            lower[unknowns], upper[unknowns] = system.lower[control], system.upper[control]
        middles = (self.mesh.controls[:-1] + self.mesh.controls[1:]) / 2
        for control, level, start, end in self.mesh.bangs:
            pinned = layout.controls[control][(middles > start) & (middles < end)]
            lower[pinned] = upper[pinned] = level
        lower[layout.shifts], upper[layout.shifts] = layout.shift_bounds(system)
        return {
            "p": np.concatenate(data),
            "lbx": lower / self.unit,
            "ubx": upper / self.unit,
            "lbg": np.where(self.equal, 0, -np.inf),
            "ubg": np.zeros(len(self.equal)),
        }

    def cold_start(self, policy: Piecewise, states: Piecewise) -> Iterate:
        values = self.layout.pack(policy, states)
        values[self.layout.states] = self.coordinates.encode_guess(values[self.layout.states])
        return Iterate(values / self.unit)

    def warm_start(self, system: System, extremal: Extremal) -> Iterate:
        """Carry a solution from another mesh over, multipliers included."""
        layout, scales, multipliers = self.layout, self.scales, extremal.multipliers
        x = self.cold_start(extremal.policy, extremal.states).x
        at = instants(layout.edges, self.rule.nodes)
        lam_g, lam_x = np.zeros(len(self.equal)), np.zeros(layout.size)
        state_sizes = self._state_sizes(x)
        lam_g[self.defects] = extremal.costates(*at) * state_sizes
        lam_g[self.totals] = np.append(multipliers.final, multipliers.integral) * self.total_units
        masses = np.maximum(multipliers.path(*at), 0) * self.quadrature[..., None]
        masses[-1, -1] += multipliers.path_end
        for index, constraint in enumerate(system.equations.constraints["path"]):
            if (state := constraint.bounded_state) is not None:
                size = constraint.orientation * state_sizes[..., state]
                lam_x[layout.states[:, 1:, state]] += masses[..., index] * size
            elif index in self.path_rows:
                rows = self.path_rows[index][:, -self.rule.degree :]
                lam_g[rows] = masses[..., index] * scales.constraints["path"][index]
        return Iterate(x, lam_g / scales.objective, lam_x / scales.objective)

    def _state_sizes(self, x: Array) -> Array:
        """What one unit of each scaled state is worth, at each node, in the user's units."""
        return self.state_unit * self.coordinates.slope(
            x[self.layout.states[:, 1:]] * self.state_unit
        )

    def solved_mesh(self, system: System, solution: Iterate) -> Mesh:
        return self.mesh.moved(functools.partial(self.layout.moved, self._values(system, solution)))

    def _values(self, system: System, solution: Iterate) -> Array:
        bounds = self.arguments(system)
        return np.clip(solution.x, bounds["lbx"], bounds["ubx"]) * self.unit

    def extremal(self, system: System, solution: Iterate) -> Extremal:
        """Read the functions off a solution. The multiplier of a defect is the costate at its
        node; that at an interval's start is what makes the NLP stationary in the state there."""
        assert solution.lam_g is not None
        layout, rule, values = self.layout, self.rule, self._values(system, solution)
        edges, control_edges = (
            layout.moved(values, grid) for grid in (layout.edges, self.mesh.controls)
        )
        at_nodes = solution.lam_g[self.defects] * self.scales.objective / self.state_unit
        at_start = -(rule.weights * rule.differentiation[:, 0]) @ at_nodes
        costates = np.concatenate([at_start[:, None], at_nodes], axis=1)
        totals = solution.lam_g[self.totals] * self.scales.objective / self.total_units
        finals = len(system.equations.constraints["final"])
        masses, at_end = self._path_masses(system, solution)
        density = Piecewise.through(
            edges, rule.nodes, masses / (np.diff(edges)[:, None] * rule.weights)[..., None]
        )
        return Extremal(
            layout.policy(values, control_edges),
            *self.coordinates.decode_functions(
                Piecewise.through(edges, rule.support, (solution.x * self.unit)[layout.states]),
                Piecewise.through(edges, rule.support, costates),
            ),
            Multipliers(density, at_end, totals[finals:], totals[:finals]),
            system.equations.sign * solution.f * self.scales.objective,
        )

    def _path_masses(self, system: System, solution: Iterate) -> tuple[Array, Array]:
        """The path multipliers as masses[interval, node, constraint], and those at the end."""
        assert solution.lam_g is not None and solution.lam_x is not None
        constraints, rule = system.equations.constraints["path"], self.rule
        masses = np.zeros((*self.quadrature.shape, len(constraints)))
        if self.paths:
            spread = (self.scatter.T @ solution.lam_g)[self._outputs[..., -len(self.paths) :]]
            if len(self.nodes) > rule.degree:
                # Move the mass at an interval's start onto its nodes, keeping its moments.
                spread[:, 1:] += spread[:, :1] * lagrange_basis(rule.nodes, np.zeros(1)).T
            masses[..., self.paths] = spread[:, -rule.degree :]
        for index, constraint in enumerate(constraints):
            if (state := constraint.bounded_state) is not None:
                signed = constraint.orientation * solution.lam_x[self.layout.states[:, 1:, state]]
                masses[..., index] = (
                    np.maximum(signed, 0) / self._state_sizes(solution.x)[..., state]
                )
        masses *= self.scales.objective
        at_end = np.where(self.mixed | equalities(system, "path"), 0, masses[-1, -1])
        masses[-1, -1] -= at_end
        return masses, at_end
