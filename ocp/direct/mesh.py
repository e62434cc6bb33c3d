"""The two meshes of a transcription: one for the controls, and a finer one for the states."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ocp.model.compiled import Array
from ocp.model.system import System
from ocp.numerics.piecewise import locate
from ocp.numerics.timeline import merge, policy_edges, subdivide, with_shifts
from ocp.search.arcs import Bang
from ocp.simulation import Trajectory

_FIRST_INTERVALS = 12
# A control interval much narrower than this barely moves J, so the optimiser leaves it vague.
_NARROWEST_UNASKED = 1 / 400


@dataclass(frozen=True, eq=False)
class Mesh:
    """`extra` are edges that only the states need, as in a fast transient. The ends of `bangs`
    are control edges that the optimiser may move: the switching times."""

    controls: Array
    extra: Array
    bangs: tuple[Bang, ...] = ()

    def states(self, system: System) -> Array:
        """Every delayed image of a control edge is a state edge. The dynamics then integrate the
        very function that the cost does, whatever the delays, and the optimiser cannot cheat."""
        edges = with_shifts(with_shifts(self.controls, system.control_delays), system.state_delays)
        return merge(edges, self.extra, spacing=1e-9)

    def moved(self, move: Callable[[Array], Array]) -> "Mesh":
        bangs = tuple(Bang(*bang[:2], *move(np.array(bang[2:]))) for bang in self.bangs)
        return Mesh(move(self.controls), move(self.extra), bangs)

    def refined(
        self, system: System, control_parts: np.ndarray, edges: Array, state_parts: np.ndarray, junctions: Array
    ) -> "Mesh":
        """Cut the control intervals and the state intervals `edges`, and add the junctions."""
        new = np.setdiff1d(subdivide(edges, state_parts), edges)
        controls = merge(self.controls, junctions, subdivide(self.controls, control_parts), spacing=1e-8)
        # Where the controls were cut anyway, the states are left for the next round to judge.
        cut_enough = control_parts[locate(self.controls, new)] >= state_parts[locate(edges, new)]
        mesh = _shared(system, controls, np.append(self.extra, new[~cut_enough]))
        return Mesh(mesh.controls, mesh.extra, self.bangs)


def first_mesh(system: System, start: Trajectory, density: int = 1) -> Mesh:
    """Even intervals between the model's own breaks, and the steps that the simulation needed."""
    breaks = policy_edges(system, start.end)
    width = (start.end - system.start) / (_FIRST_INTERVALS * density)
    controls = subdivide(breaks, np.ceil(np.diff(breaks) / width - 1e-9).astype(int).clip(1))
    steps = start.states.edges
    steps = subdivide(steps, np.full(len(steps) - 1, 2 * density))
    short = np.diff(steps) < width / 2
    return _shared(system, controls, np.union1d(steps[:-1][short], steps[1:][short]))


def _shared(system: System, controls: Array, extra: Array) -> Mesh:
    """Give the controls the states' edges too, where that costs no further intervals."""
    if not len(system.delays):
        has_equality = any(c.equality for c in system.equations.constraints["path"])
        controls = merge(controls, extra, spacing=1e-9 if has_equality else _NARROWEST_UNASKED)
    return Mesh(controls, extra)
