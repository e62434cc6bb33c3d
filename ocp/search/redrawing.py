"""Drawing a mesh anew from the last answer: wider where it can be, and with edges that may slide.

On a fixed mesh, a switch of the control or a sharp turn of a state moves one interval at a time,
and J has a false minimum at every edge on the way. If the optimiser may move the edges, they carry
such features along (Cuthrell and Biegler, AIChE J. 33, 1987).
"""

import dataclasses
from dataclasses import dataclass

import numpy as np

from ocp.dynamics.breaks import policy_edges
from ocp.dynamics.extremal import Extremal
from ocp.dynamics.grids import spread_evenly
from ocp.dynamics.mesh import Mesh, shared_mesh
from ocp.dynamics.scales import control_spans
from ocp.dynamics.timeline import merge
from ocp.model.system import System
from ocp.numerics.compiled import Array
from ocp.search.first_mesh import FIRST_INTERVALS
from ocp.verification.samples import jump_times


@dataclass(frozen=True)
class Settings:
    # An error estimate says little of an interval that is much wider or narrower.
    fewest_parts: float = 0.5
    most_parts: float = 4.0
    # What a control loses of J falls as this power of the intervals' width, between the high one
    # of a smooth arc and the low one of a blurred jump.
    order_of_losses: float = 4.0
    # Of evenly spread edges that slide, no two are closer than this share of their usual distance.
    closest_sliding: float = 0.3


SETTINGS = Settings()


def _parts(edges: Array, excess: Array, order: float) -> Array:
    """How many intervals each should become, if its error is `excess` times the one wanted."""
    parts = np.clip(excess.clip(0) ** (1 / order), SETTINGS.fewest_parts, SETTINGS.most_parts)
    return np.maximum(parts, np.diff(edges) * FIRST_INTERVALS / (edges[-1] - edges[0]))


def evened_mesh(system: System, edges: Array, excess: Array, degree: int) -> Mesh:
    """A mesh with even local errors. Between `edges`, they are now `excess` times their target."""
    breaks = policy_edges(system, edges[-1])
    even = spread_evenly(edges, _parts(edges, excess, degree + 1), breaks)
    return Mesh(even, np.empty(0)) if len(system.delays) else shared_mesh(system, breaks, even)


def with_even_free_edges(mesh: Mesh) -> Mesh:
    """With a dozen edges free, spread over the horizon. The others keep their place between."""
    edges = mesh.controls
    wanted = np.linspace(edges[0], edges[-1], FIRST_INTERVALS + 1)
    nearest = edges[np.abs(edges[:, None] - wanted).argmin(axis=0)]
    apart = merge(edges[[0, -1]], nearest, spacing=SETTINGS.closest_sliding / FIRST_INTERVALS)
    return dataclasses.replace(mesh, jumps=apart[1:-1])


def mesh_through_jumps(
    system: System, extremal: Extremal, control_excess: Array, state_excess: Array, degree: int
) -> Mesh:
    """A mesh with even errors, and a free edge at each jump of a control.

    The excesses are multiples of their targets: `control_excess[interval of the policy]` of what
    the control loses of J, and `state_excess[interval of the grid]` of the local error.
    """
    cells = extremal.policy.edges
    jumps = jump_times(extremal.policy, control_spans(system, extremal.policy))
    breaks = merge(policy_edges(system, extremal.end), jumps)
    controls = spread_evenly(cells, _parts(cells, control_excess, SETTINGS.order_of_losses), breaks)
    grid = extremal.grid
    states = spread_evenly(grid, _parts(grid, state_excess, degree + 1), controls)
    return Mesh(controls, states, jumps=jumps)
