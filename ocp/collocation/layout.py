"""Where each unknown sits in the NLP's vector, and the linear maps from there to the nodes."""

import numpy as np

from ocp.dynamics.breaks import hold_edges, model_edges
from ocp.dynamics.mesh import Mesh
from ocp.dynamics.timeline import instants, merge, nearest_edge
from ocp.model.point import Instants
from ocp.model.system import System
from ocp.numerics.compiled import Array
from ocp.numerics.piecewise import (
    Piecewise,
    bernstein_basis,
    gauss_rule,
    lagrange_basis,
    lobatto_nodes,
    locate,
)
from ocp.numerics.radau import Radau

# A switch may move this share of the way to its neighbour, so that two never meet.
_REACH = 0.45


class Layout:
    """The unknowns: states at the support points, each control's Bernstein coefficients (bounding
    these bounds the control between the nodes too), the shifts of free instants, and
    the slacks of kinks."""

    def __init__(self, system: System, mesh: Mesh, rule: Radau) -> None:
        self.system = system
        self.mesh = mesh
        self.rule = rule
        self.edges = mesh.states(system)
        count = len(self.edges) - 1
        n = system.n
        # Where the states jump, an interval starts from unknowns of its own.
        self.jumping = np.array(
            [nearest_edge(self.edges, time) for time, _ in system.jumps], dtype=int
        )
        fresh = np.cumsum(np.isin(np.arange(count), self.jumping))
        support = (np.arange(count) * rule.degree + fresh)[:, None] + np.arange(rule.degree + 1)
        self.states = support[..., None] * n + np.arange(n)  # [interval, support point, state]
        self.before_jumps = self.states[self.jumping, 0] - n
        self.support_times = instants(self.edges, rule.support).times
        self.size = int(self.states.max()) + 1
        self.control_edges: list[Array] = []
        self.controls: list[np.ndarray] = []  # for each control, [interval, coefficient]
        for control in range(system.m):
            held = np.isfinite(system.hold[control])
            edges = hold_edges(system, control, self.edges[-1]) if held else mesh.controls
            shape = (len(edges) - 1, 1 if held else rule.control_degree + 1)
            self.control_edges.append(edges)
            self.controls.append(self.size + np.arange(shape[0] * shape[1]).reshape(shape))
            self.size += shape[0] * shape[1]
        fixed = model_edges(system, self.edges[-1])
        self._anchors = merge(
            fixed, [time for bang in mesh.bang_arcs for time in bang.ends], mesh.jumps
        )
        movable = ~np.isin(self._anchors, fixed)
        movable[-1] = system.equations.free_end
        self._movable = np.flatnonzero(movable)
        self.shifts = self.size + np.arange(len(self._movable))
        self.size += len(self.shifts)
        self.slacks = np.empty(0, dtype=int)

    def add_slacks(self, count: int) -> None:
        self.slacks = self.size + np.arange(count)
        self.size += count

    def time_map(self, at: Instants) -> tuple[Array, Array]:
        """How each of the `shifts` moves the instants, and how it stretches time around them."""
        piece = locate(self._anchors, at.inside)[..., None]
        left = self._anchors[piece]
        width = np.diff(self._anchors)[piece]
        share = (at.times[..., None] - left) / width
        before = self._movable == piece
        after = self._movable == piece + 1
        return before * (1 - share) + after * share, (1.0 * after - before) / width

    @property
    def gaps(self) -> Array:
        """Between neighbouring instants that are free or fixed, as shares of the horizon."""
        return np.diff(self._anchors) / (self._anchors[-1] - self._anchors[0])

    @property
    def stretches(self) -> Array:
        """[gap, shift]: how the shifts stretch each gap between free or fixed instants."""
        middles = (self._anchors[:-1] + self._anchors[1:]) / 2
        return self.time_map(Instants(middles, middles))[1]

    def moved(self, values: Array, times: Array) -> Array:
        return times + self.time_map(Instants(times, times))[0] @ values[self.shifts]

    def shift_bounds(self, system: System) -> tuple[Array, Array]:
        """Switches may not overtake each other; a free final time keeps to its range."""
        gaps = np.append(np.diff(self._anchors), np.inf)
        lower = -_REACH * gaps[self._movable - 1]
        upper = _REACH * gaps[self._movable]
        if self.mesh.tension:  # rows limit the stretches instead
            lower = np.full(len(lower), -np.inf)
            upper = np.full(len(upper), np.inf)
        if system.equations.free_end:
            earliest, latest = np.array(system.end_range) - self._anchors[-1]
            lower[-1] = max(earliest, lower[-1] if len(lower) > 1 else -0.999999 * gaps[-2])
            upper[-1] = latest
        return lower, upper

    def interpolation(self, variable: int, at: Instants) -> tuple[np.ndarray, Array]:
        """The unknowns and weights that give a state or control at the instants."""
        control = variable - self.system.n
        edges = self.edges if control < 0 else self.control_edges[control]
        piece = locate(edges, at.inside)
        position = np.clip((at.times - edges[piece]) / (edges[piece + 1] - edges[piece]), 0, 1)
        if control < 0:
            unknowns = self.states[piece, :, variable]
            weights = lagrange_basis(self.rule.support, position)
        else:
            unknowns = self.controls[control][piece]
            weights = bernstein_basis(unknowns.shape[-1] - 1, position)
        after_start = (at.inside >= self.system.start)[..., None]
        return unknowns, np.where(after_start & (np.abs(weights) > 1e-14), weights, 0)

    def identify(self, unknown: int) -> tuple[str, float]:
        """The name and the time of an unknown."""
        equations = self.system.equations
        for name, edges, unknowns in zip(
            equations.control_names, self.control_edges, self.controls, strict=True
        ):
            if unknown in unknowns:
                return name, edges[np.argwhere(unknowns == unknown)[0, 0]]
        interval, node, state = np.argwhere(self.states == min(unknown, self.states.max()))[0]
        return equations.state_names[state], self.support_times[interval, node]

    def pack(self, policy: Piecewise, states: Piecewise) -> Array:
        """The unknowns, in the user's units, that come closest to these functions."""
        values = np.zeros(self.size)
        values[: self.system.n] = self.system.initial
        values[self.states] = states(*instants(self.edges, self.rule.support))
        for control, (edges, unknowns) in enumerate(
            zip(self.control_edges, self.controls, strict=True)
        ):
            nodes, _ = gauss_rule(unknowns.shape[1])
            fit = np.linalg.inv(bernstein_basis(len(nodes) - 1, np.array(nodes)))
            values[unknowns] = policy(*instants(edges, nodes))[..., control] @ fit.T
        return values

    def policy(self, values: Array, edges: Array) -> Piecewise:
        """The controls as one function; `edges` are the mesh's, as the shifts move them."""
        nodes = lobatto_nodes(self.rule.control_degree + 1)
        at = instants(self.mesh.controls, nodes)
        columns = []
        for control in range(self.system.m):
            unknowns, weights = self.interpolation(self.system.n + control, at)
            columns.append((values[unknowns] * weights).sum(axis=-1))
        return Piecewise.through(edges, nodes, np.stack(columns, axis=-1))
