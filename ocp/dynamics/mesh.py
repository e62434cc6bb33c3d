"""The two meshes of a transcription: one for the controls, and a finer one for the states."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import casadi as ca
import numpy as np

from ocp.dynamics.breaks import policy_edges
from ocp.dynamics.timeline import merge, subdivide, with_shifts
from ocp.model.system import System
from ocp.numerics.compiled import Array
from ocp.numerics.piecewise import locate

# Of collocation: high enough that a dozen intervals do for a smooth epidemic.
DEGREE = 5


# Edges are not repeated at a delay that fits into the horizon more often than this.
_MOST_REPEATS = 200


# A control interval much narrower than this barely moves J, so the optimiser leaves it vague.
_NARROWEST_UNASKED = 1 / 400


class BangArc(NamedTuple):
    """A control pinned to one of its bounds from `start` to `end`."""

    control: int
    level: float
    start: float
    end: float

    @property
    def ends(self) -> Array:
        return np.array([self.start, self.end])


@dataclass(frozen=True, eq=False)
class Mesh:
    """`extra` are edges that only the states need, as in a fast transient. The ends of `bang_arcs`,
    and the `jumps`, are control edges that the optimiser may move: the switching times.

    Without `tension`, each moves less than half the way to its neighbours. With it, they may move
    far together, but stretching time costs `tension` times the mean squared stretch, in shares
    of J.
    """

    controls: Array
    extra: Array
    bang_arcs: tuple[BangArc, ...] = ()
    jumps: Array = field(default_factory=lambda: np.empty(0))
    tension: float = 0.0

    def with_jumps(self, system: System, jumps: Array) -> "Mesh":
        """With edges at the jumps, which are free unless delays or holds tie the mesh to time."""
        if not len(jumps):
            return self
        fixed = policy_edges(system, self.controls[-1])
        controls = merge(merge(fixed, jumps), self.controls, spacing=_NARROWEST_UNASKED)
        return Mesh(controls, self.extra, jumps=jumps if may_slide(system) else np.empty(0))

    def under_tension(self, system: System, tension: float) -> "Mesh":
        """With its `jumps` free to slide against this tension, where edges may slide at all."""
        return dataclasses.replace(self, tension=tension) if may_slide(system) else self.fixed()

    def fixed(self) -> "Mesh":
        return Mesh(self.controls, self.extra)

    def repeated(self, system: System, first: float, last: float) -> "Mesh":
        """A constraint that ties u(t) to u(t - delay) hands every jump and kink on. So the edges
        from `first` to `last` are repeated at each such delay."""
        controls = self.controls
        for delay in tying_delays(system):
            tied = controls[(controls >= first - delay) & (controls <= last)]
            phases = np.sort((tied - controls[0]) % delay)
            phases = phases[np.diff(phases, prepend=-delay) > 1e-7 * delay]
            images = np.add.outer(np.arange(controls[0], last + delay, delay), phases).ravel()
            controls = merge(
                controls, images[(images >= first - delay) & (images <= last + delay)], spacing=1e-8
            )
        return dataclasses.replace(self, controls=controls)

    def states(self, system: System) -> Array:
        """Every delayed image of a control edge is a state edge. The dynamics then integrate the
        very function that the cost does, whatever the delays, and the optimiser cannot cheat."""
        edges = with_shifts(with_shifts(self.controls, system.control_delays), system.state_delays)
        return merge(edges, self.extra, spacing=1e-9)

    def moved(self, move: Callable[[Array], Array]) -> "Mesh":
        bang_arcs = tuple(BangArc(b.control, b.level, *move(b.ends)) for b in self.bang_arcs)
        return Mesh(move(self.controls), move(self.extra), bang_arcs, move(self.jumps))

    def refined(
        self,
        system: System,
        control_parts: np.ndarray,
        edges: Array,
        state_parts: np.ndarray,
        junctions: Array,
    ) -> "Mesh":
        """Cut the control intervals and the state intervals `edges`, and add the junctions."""
        new = np.setdiff1d(subdivide(edges, state_parts), edges)
        controls = merge(
            self.controls, junctions, subdivide(self.controls, control_parts), spacing=1e-8
        )
        # Where the controls were cut anyway, the states are left for the next round to judge.
        cut_enough = control_parts[locate(self.controls, new)] >= state_parts[locate(edges, new)]
        mesh = shared_mesh(system, controls, np.append(self.extra, new[~cut_enough]))
        return Mesh(mesh.controls, mesh.extra, self.bang_arcs, self.jumps)


def may_slide(system: System) -> bool:
    """Whether edges can be unknowns. Delays and holds tie the mesh to fixed instants."""
    return not len(system.delays) and not system.periodic


def tying_delays(system: System) -> Array:
    """The delays at which a path constraint reads a control that is not held."""
    equations = system.equations
    excess = system.equations.excess("path")
    tied = [
        delay
        for lag, source, delay in zip(
            equations.lags, equations.lag_sources, system.delays, strict=True
        )
        if source >= system.n
        and source - system.n not in system.held
        and ca.depends_on(excess, lag.symbol)
    ]
    return np.unique([delay for delay in tied if delay * _MOST_REPEATS > system.end - system.start])


def shared_mesh(system: System, controls: Array, extra: Array) -> Mesh:
    """Give the controls the states' edges too, where that costs no further intervals."""
    if not len(system.delays):
        has_equality = any(c.equality for c in system.equations.constraints["path"])
        horizon = controls[-1] - controls[0]
        # Thin out a crowd of edges to one for each narrowest width, rather than drop it.
        _, first = np.unique(
            (extra - controls[0]) // (_NARROWEST_UNASKED * horizon), return_index=True
        )
        controls = (
            merge(controls, extra, spacing=1e-9)
            if has_equality
            else merge(controls, extra[first], spacing=_NARROWEST_UNASKED / 2)
        )
    return Mesh(controls, extra)
