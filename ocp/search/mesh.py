"""The two meshes of a transcription: one for the controls, and a finer one for the states."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, field

import casadi as ca
import numpy as np

from ocp import limits
from ocp.dynamics.breaks import model_edges, policy_edges
from ocp.dynamics.piecewise import locate
from ocp.dynamics.timeline import merge, subdivide, with_shifts
from ocp.dynamics.trajectory import Trajectory
from ocp.model.compiled import Array
from ocp.model.system import System
from ocp.search.attempt import Obstacle, Reason
from ocp.search.bangs import Bang
from ocp.search.refinement import resolving_edges, spread_evenly

# Of collocation: high enough that a dozen intervals do for a smooth epidemic.
DEGREE = 5
# Enough for the controls of most models to verify at once, and cheap where they do not.
_FIRST_INTERVALS = 12
# The share of its peak to which the first mesh follows each state of the start.
_FIRST_ERROR = 3e-7
# Intervals are joined two at a time at most, as an error estimate says little of a wider one.
_MOST_CHANGE = 2
# Edges are not repeated at a delay that fits into the horizon more often than this.
_MOST_REPEATS = 200
# A control interval much narrower than this barely moves J, so the optimiser leaves it vague.
_NARROWEST_UNASKED = 1 / 400


@dataclass(frozen=True, eq=False)
class Mesh:
    """`extra` are edges that only the states need, as in a fast transient. The ends of `bangs`,
    and the `jumps`, are control edges that the optimiser may move: the switching times."""

    controls: Array
    extra: Array
    bangs: tuple[Bang, ...] = ()
    jumps: Array = field(default_factory=lambda: np.empty(0))

    def with_jumps(self, system: System, jumps: Array) -> "Mesh":
        """With edges at the jumps, which are free unless delays or holds tie the mesh to time."""
        if not len(jumps):
            return self
        fixed = policy_edges(system, self.controls[-1])
        controls = merge(merge(fixed, jumps), self.controls, spacing=_NARROWEST_UNASKED)
        movable = not len(system.delays) and not system.periodic
        return Mesh(controls, self.extra, jumps=jumps if movable else np.empty(0))

    def repeated(self, system: System, first: float, last: float) -> "Mesh":
        """A constraint that ties u(t) to u(t - delay) hands every jump and kink on. So the edges
        from `first` to `last` are repeated at each such delay."""
        controls = self.controls
        for delay in tying_delays(system):
            own = controls[(controls >= first - delay) & (controls <= last)]
            phases = np.sort((own - controls[0]) % delay)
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

    def over_the_cap(self, system: System) -> Obstacle | None:
        # The rows of a table need their intervals whatever the policy.
        rows = len(model_edges(system, self.controls[-1])) - 2 if system.equations.series else 0
        count = len(self.states(system)) - 1
        cap = limits.MESH_INTERVALS + rows
        return Reason.MESH_CAP.given(count=count, cap=cap) if count > cap else None

    def moved(self, move: Callable[[Array], Array]) -> "Mesh":
        bangs = tuple(Bang(b.control, b.level, *move(b.ends)) for b in self.bangs)
        return Mesh(move(self.controls), move(self.extra), bangs, move(self.jumps))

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
        mesh = _shared(system, controls, np.append(self.extra, new[~cut_enough]))
        return Mesh(mesh.controls, mesh.extra, self.bangs, self.jumps)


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


def first_mesh(system: System, start: Trajectory, density: int = 1) -> Mesh:
    """Intervals between the model's own breaks, narrower where the simulation moves fast."""
    breaks = policy_edges(system, start.end)
    horizon = start.end - system.start
    width = horizon / (_FIRST_INTERVALS * density)
    edges = resolving_edges(start.states, breaks, width, DEGREE, _FIRST_ERROR / density**DEGREE)
    if len(tying_delays(system)):
        return Mesh(breaks, edges).repeated(system, system.start, start.end)
    if len(system.delays):
        narrow = np.diff(edges) < width / 3
        extra = np.union1d(edges[:-1][narrow], edges[1:][narrow])
        # A finer mesh that repeats with the delay can have fewer state intervals in all.
        shortest = max(system.delays.min(), width / 4)
        meshes = [
            Mesh(
                subdivide(breaks, np.ceil(np.diff(breaks) / step - 1e-9).astype(int).clip(1)), extra
            )
            for step in (shortest / np.ceil(shortest / width), width)
        ]
        return min(meshes, key=lambda mesh: len(mesh.states(system)))
    return _shared(system, breaks, edges)


def evened_mesh(system: System, edges: Array, errors: Array, target: float) -> Mesh:
    """A new mesh on which each interval's error, now given between `edges`, is near the target."""
    parts = np.clip((errors / target) ** (1 / (DEGREE + 1)), 1 / _MOST_CHANGE, _MOST_CHANGE**2)
    parts = np.maximum(parts, np.diff(edges) * _FIRST_INTERVALS / (edges[-1] - edges[0]))
    breaks = policy_edges(system, edges[-1])
    even = spread_evenly(edges, parts, breaks)
    return Mesh(even, np.empty(0)) if len(system.delays) else _shared(system, breaks, even)


def _shared(system: System, controls: Array, extra: Array) -> Mesh:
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
