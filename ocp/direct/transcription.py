"""Radau collocation: a problem and a mesh become a scaled NLP."""

import collections
import functools
from dataclasses import dataclass

import casadi as ca
import numpy as np
from scipy import sparse

from ocp.direct.assembly import Local, Term, assemble
from ocp.direct.coordinates import Coordinates
from ocp.direct.emptiness import empty_until
from ocp.direct.layout import Layout
from ocp.direct.nodes import jump_function, node_functions
from ocp.direct.rows import Rows
from ocp.dynamics.extremal import Extremal
from ocp.dynamics.radau import Radau
from ocp.dynamics.scales import Scales
from ocp.dynamics.timeline import instants
from ocp.dynamics.triplets import Triplets
from ocp.model.compiled import Array, Buffered
from ocp.model.system import System
from ocp.search.mesh import Mesh

# A logarithm is scaled so that a unit step changes its state about twenty-fold.
_LOG_UNIT = 3.0
# In scaled units; far below what IPOPT resolves.
_NOISE = 1e-13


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
            Term(self.nodes.along, gather, rows.scatter, rows.weights.ravel() / scales.stakes)
        ]
        self._has_end = not written.cost_at_end.is_zero() or len(rows.totals) > 0
        if self._has_end:
            last = gather[-self.nodes.width :]
            weight = np.array([1 / scales.stakes])
            self.terms.append(Term(self.nodes.end, last, rows.end_scatter, weight))
        self._alike = collections.defaultdict[tuple[int, ...], list[int]](list)
        for number, (_, jumps) in enumerate(system.jumps):
            self._alike[jumps].append(number)
        self.terms += [
            self._jump_term(jump_function(written, jumps, kinds), own)
            for jumps, own in self._alike.items()
        ]

    @functools.cached_property
    def assembled(self) -> tuple[ca.Function, dict[str, ca.Function]]:
        """The NLP and its derivatives, for IPOPT."""
        return assemble(self.rows.linear, self.terms)

    @functools.cached_property
    def stationarity(self) -> Buffered:
        """(x, p, multipliers) -> the gradient of the Lagrangian, bounds aside."""
        nlp, derivatives = self.assembled
        inputs = nlp.mx_in()
        multipliers = ca.MX.sym("multipliers", len(self.rows.equal))
        (_, gradient), (_, jacobian) = (derivatives[f](*inputs) for f in ("grad_f", "jac_g"))
        slope = ca.densify(gradient + ca.mtimes(multipliers.T, jacobian).T)
        return Buffered(ca.Function("stationarity", [*inputs, multipliers], [slope]))

    def _jump_term(self, local: Local, numbers: list[int]) -> Term:
        layout = self.layout
        n = self.system.n
        gather = Triplets()
        scatter = Triplets()
        decisions = np.array(
            [own.item() for own in layout.controls[self.system.decisions]], dtype=int
        )
        unknowns = np.column_stack(
            [layout.before_jumps[numbers], np.tile(decisions, (len(numbers), 1))]
        )
        gather.add(np.arange(unknowns.size), unknowns.ravel(), self.unit[unknowns].ravel())
        outputs = np.arange(len(numbers) * (1 + n)).reshape(-1, 1 + n)
        scatter.add(self.rows.jumps[numbers], outputs[:, 1:], 1 / self.state_unit)
        weights = np.full(len(numbers), 1 / self.scales.stakes)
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

    def without_noise(self, x: Array) -> Array:
        """A state or control that is only rounding throughout is 0, or it would set a scale."""
        for unknowns in [*np.moveaxis(self.layout.states, -1, 0), *self.layout.controls]:
            if np.abs(x[unknowns]).max() < _NOISE:
                x[unknowns] = 0
        return x

    def arguments(self, system: System) -> dict[str, Array]:
        """The NLP's parameter and bounds."""
        layout = self.layout
        at = self.at
        encode = self.coordinates.encode
        offset = np.zeros((*at.times.shape, self.nodes.width))
        for delay, lags, sources in system.lag_groups:
            then = at.shifted(-delay)
            history = system.history(*then)
            history[..., : system.n] = self.coordinates.encode_guess(
                history[..., : system.n], then.times
            )
            offset[..., self.nodes.delayed[lags]] = np.where(
                (then.inside < system.start)[..., None], history[..., sources], 0
            )
        clocks = np.concatenate([system.clocks(at), self.rows.slacks.chosen], axis=-1)
        data = [system.p, self.coordinates.parameters, offset.ravel(), clocks.ravel()]
        if self._has_end:
            data += [offset[-1, -1], clocks[-1, -1]]

        for numbers in self._alike.values():
            data.append(np.zeros(len(numbers) * (system.n + system.equations.decision_count)))
            data += [
                system.clocks(system.just_before(system.jumps[number][0])) for number in numbers
            ]

        lower, upper = np.empty((2, layout.size))
        bounded = np.isin(
            np.arange(system.n),
            [
                c.bounded_state
                for c in system.equations.constraints["path"]
                if c.bounded_state is not None
            ],
        )
        lower[layout.states] = encode(
            np.where(bounded, system.state_min, -np.inf), layout.support_times
        )
        upper[layout.states] = encode(
            np.where(bounded, system.state_max, np.inf), layout.support_times
        )
        empty = instants(layout.edges, self.rule.support).inside[..., None] < empty_until(system)
        lower[layout.states[empty]] = upper[layout.states[empty]] = 0
        lower[: system.n] = upper[: system.n] = encode(system.initial, system.start)
        for control, unknowns in enumerate(layout.controls):
            lower[unknowns] = system.lower[control]
            upper[unknowns] = system.upper[control]
        middles = (self.mesh.controls[:-1] + self.mesh.controls[1:]) / 2
        for control, level, start, end in self.mesh.bangs:
            pinned = layout.controls[control][(middles > start) & (middles < end)]
            lower[pinned] = upper[pinned] = level
        lower[layout.shifts], upper[layout.shifts] = layout.shift_bounds(system)
        lower[layout.slacks] = 0
        upper[layout.slacks] = self.rows.slacks.highest[self.rows.slacks.chosen]
        # An empty compartment's equations hold by themselves.
        idle = np.zeros(len(self.rows.equal))
        idle[self.rows.defects[empty[:, 1:]]] = idle[self.rows.jumps[empty[layout.jumping, 0]]] = (
            np.inf
        )
        return {
            "p": np.concatenate(data),
            "lbx": lower / self.unit,
            "ubx": upper / self.unit,
            "lbg": np.where(self.rows.equal, -idle, -np.inf),
            "ubg": idle,
        }
