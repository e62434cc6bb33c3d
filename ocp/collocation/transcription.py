"""Radau collocation: a system and a mesh become a scaled nonlinear program.

On an interval of width h, each state is the polynomial X through its values at the interval's start
and at the d Radau nodes. The *defects* h w_j f(X_j, U_j) - w_j sum_k D_jk X_k are zero at each node
j, where D differentiates and w are the quadrature weights. So scaled, a defect's multiplier is the
costate at its node (Garg et al., Automatica 46, 2010; Betts, Practical Methods for Optimal Control,
2010, chapter 4).
"""

import collections
import functools

import numpy as np
from scipy import sparse

from ocp.collocation.coordinates import Coordinates
from ocp.collocation.empty_states import empty_until
from ocp.collocation.layout import Layout
from ocp.collocation.nodes import jump_function, node_functions, stretch_function
from ocp.collocation.rows import Rows
from ocp.dynamics.extremal import Extremal
from ocp.dynamics.mesh import Mesh
from ocp.dynamics.scales import Scales
from ocp.dynamics.timeline import instants
from ocp.model.system import System
from ocp.nlp.assembly import Local, Term
from ocp.nlp.program import Instance, Program, Staircase
from ocp.numerics.compiled import Array
from ocp.numerics.radau import Radau
from ocp.numerics.triplets import Triplets

# A logarithm is scaled so that a unit step changes its state about twenty-fold.
_LOG_UNIT = 3.0
# In scaled units; far below what IPOPT resolves.
_NOISE = 1e-13


class Transcription:
    """The NLP on one mesh. It serves any system with the same equations, horizon and delays."""

    def __init__(
        self,
        system: System,
        mesh: Mesh,
        rule: Radau,
        scales: Scales,
        coordinates: Coordinates,
        guide: Extremal | None = None,
    ) -> None:
        """A `guide`, an answer that is close, tells which nodes may rest on a kink."""
        self.system = system
        self.mesh = mesh
        self.rule = rule
        self.scales = scales
        self.coordinates = coordinates
        self.state_unit = np.where(coordinates.logarithmic, _LOG_UNIT, scales.states)
        self.layout = layout = Layout(system, mesh, rule)
        written = (system.exact or system).equations
        kinds = tuple(coordinates.kinds.tolist())
        self.nodes = node_functions(written, len(layout.shifts) > 0, kinds)
        self.rows = rows = Rows(layout, self.nodes, scales, self.state_unit, guide)
        self.at = rows.at
        self.unit = np.full(layout.size, layout.edges[-1] - layout.edges[0])
        self.unit[layout.states] = self.state_unit
        self.unit[layout.slacks] = rows.slacks.units
        self.unit[: system.n] = self.state_unit
        for unknowns, size in zip(layout.controls, scales.controls, strict=True):
            self.unit[unknowns] = size
        gather = self._gather()
        self.terms = [
            Term(self.nodes.along, gather, rows.scatter, rows.weights.ravel() / scales.controllable)
        ]
        self._has_end = not written.cost_at_end.is_zero() or len(rows.totals) > 0
        if self._has_end:
            last = gather[-self.nodes.width :]
            weight = np.array([1 / scales.controllable])
            self.terms.append(Term(self.nodes.end, last, rows.end_scatter, weight))
        self._alike = collections.defaultdict[tuple[int, ...], list[int]](list)
        for number, (_, jumps) in enumerate(system.jumps):
            self._alike[jumps].append(number)
        self.terms += [
            self._jump_term(jump_function(written, jumps, kinds), numbers)
            for jumps, numbers in self._alike.items()
        ]
        if mesh.tension:
            self.terms.append(self._stretch_term())

    def _stretch_term(self) -> Term:
        """The cost of stretching each gap between free instants, and the limits on that."""
        layout = self.layout
        gaps = np.arange(len(layout.gaps))
        gather = Triplets()
        gather.add(gaps[:, None], layout.shifts, layout.stretches * self.unit[layout.shifts])
        scatter = Triplets()
        outputs = np.arange(3 * len(gaps)).reshape(-1, 3)
        scatter.add(self.rows.stretches, outputs[:, 1:], 1.0)
        return Term(
            stretch_function(self.nodes.along.values.numel_in(2)),
            gather.matrix(len(gaps), layout.size),
            scatter.matrix(len(self.rows.equal), outputs.size),
            self.mesh.tension * layout.gaps,
        )

    @functools.cached_property
    def program(self) -> Program:
        """The defects determine the states, one interval after another."""
        layout = self.layout
        defining_row = np.full(layout.size, -1)
        defining_row[layout.states[:, 1:]] = self.rows.defects
        defining_row[layout.states[layout.jumping, 0]] = self.rows.jumps
        staircase = Staircase(defining_row, layout.states[:, 1, 0], self.system.n, self.system.m)
        return Program(self.rows.linear, self.terms, self.rows.equal, staircase)

    def _jump_term(self, local: Local, numbers: list[int]) -> Term:
        layout = self.layout
        n = self.system.n
        gather = Triplets()
        scatter = Triplets()
        decisions = np.array(
            [unknowns.item() for unknowns in layout.controls[self.system.decisions]], dtype=int
        )
        unknowns = np.column_stack(
            [layout.before_jumps[numbers], np.tile(decisions, (len(numbers), 1))]
        )
        gather.add(np.arange(unknowns.size), unknowns.ravel(), self.unit[unknowns].ravel())
        outputs = np.arange(len(numbers) * (1 + n)).reshape(-1, 1 + n)
        scatter.add(self.rows.jumps[numbers], outputs[:, 1:], 1 / self.state_unit)
        weights = np.full(len(numbers), 1 / self.scales.controllable)
        return Term(
            local,
            gather.matrix(unknowns.size, layout.size),
            scatter.matrix(len(self.rows.equal), outputs.size),
            weights,
        )

    def _gather(self) -> sparse.csc_matrix:
        system = self.system
        layout = self.layout
        nodes = self.nodes
        gather = Triplets()
        slots = np.arange(self.at.times.size * nodes.width).reshape(*self.at.times.shape, -1)
        support = layout.states[:, -len(self.rows.nodes) :]
        gather.add(slots[..., nodes.states], support, self.state_unit)
        sources = np.append(system.n + np.arange(system.m), system.layout.lag_sources)
        delays = np.append(np.zeros(system.m), system.delays)
        for slot, source, delay in zip(
            [*nodes.controls, *nodes.delayed], sources, delays, strict=True
        ):
            unknowns, weights = layout.interpolation(source, self.at.shifted(-delay))
            gather.add(slots[..., slot, None], unknowns, weights * self.unit[unknowns])
        gather.add(
            slots[..., nodes.slacks][self.rows.slacks.chosen], layout.slacks, self.rows.slacks.units
        )
        for slot, weights in zip(nodes.timing, layout.time_map(self.at), strict=False):
            gather.add(slots[..., slot, None], layout.shifts, weights * self.unit[layout.shifts])
        return gather.matrix(slots.size, layout.size)

    def clear_noise(self, x: Array) -> None:
        """A state or control that is only rounding throughout is 0, or it would set a scale."""
        for unknowns in [*np.moveaxis(self.layout.states, -1, 0), *self.layout.controls]:
            if np.abs(x[unknowns]).max() < _NOISE:
                x[unknowns] = 0

    def instance(self, system: System) -> Instance:
        """The program's data and bounds, at this system's parameter values."""
        layout = self.layout
        empty = instants(layout.edges, self.rule.support).inside[..., None] < empty_until(system)
        lower, upper = self._bounds(system, empty)
        # An empty compartment's equations hold by themselves, and are not imposed.
        row_upper = np.zeros(len(self.rows.equal))
        row_upper[self.rows.defects[empty[:, 1:]]] = np.inf
        row_upper[self.rows.jumps[empty[layout.jumping, 0]]] = np.inf
        row_lower = np.where(self.rows.equal, -row_upper, -np.inf)
        data = self._data(system)
        return Instance(data, lower / self.unit, upper / self.unit, row_lower, row_upper)

    def _data(self, system: System) -> Array:
        """The parameters, then for each term its offset (the histories) and its clocks."""
        offset = np.zeros((*self.at.times.shape, self.nodes.width))
        for delay, lags, sources in system.lag_groups:
            then = self.at.shifted(-delay)
            history = system.history(*then)
            states = history[..., : system.n]
            history[..., : system.n] = self.coordinates.encode_guess(states, then.times)
            before_start = (then.inside < system.start)[..., None]
            offset[..., self.nodes.delayed[lags]] = np.where(before_start, history[..., sources], 0)
        clocks = np.concatenate([system.clocks(self.at), self.rows.slacks.chosen], axis=-1)
        data = [system.p, self.coordinates.parameters, offset.ravel(), clocks.ravel()]
        if self._has_end:
            data += [offset[-1, -1], clocks[-1, -1]]
        for numbers in self._alike.values():
            data.append(np.zeros(len(numbers) * (system.n + system.equations.decision_count)))
            times = (system.jumps[number][0] for number in numbers)
            data += [system.clocks(system.just_before(time)) for time in times]
        data.append(np.zeros(len(self.rows.stretches)))  # the stretches have no offset
        return np.concatenate(data)

    def _bounds(self, system: System, empty: np.ndarray) -> tuple[Array, Array]:
        """Of the unknowns, unscaled. `empty[interval, support point, state]` are fixed at 0."""
        layout = self.layout
        encode = self.coordinates.encode
        lower, upper = np.empty((2, layout.size))
        limited = {c.bounded_state for c in system.equations.constraints["path"]}
        bounded = [state in limited for state in range(system.n)]
        times = layout.support_times
        lower[layout.states] = encode(np.where(bounded, system.state_min, -np.inf), times)
        upper[layout.states] = encode(np.where(bounded, system.state_max, np.inf), times)
        lower[layout.states[empty]] = upper[layout.states[empty]] = 0
        lower[: system.n] = upper[: system.n] = encode(system.initial, system.start)
        for control, unknowns in enumerate(layout.controls):
            lower[unknowns] = system.lower[control]
            upper[unknowns] = system.upper[control]
        middles = (self.mesh.controls[:-1] + self.mesh.controls[1:]) / 2
        for control, level, start, end in self.mesh.bang_arcs:
            pinned = layout.controls[control][(middles > start) & (middles < end)]
            lower[pinned] = upper[pinned] = level
        lower[layout.shifts], upper[layout.shifts] = layout.shift_bounds(system)
        lower[layout.slacks] = 0
        upper[layout.slacks] = self.rows.slacks.highest[self.rows.slacks.chosen]
        return lower, upper
