"""Drawing a mesh from a simulated trajectory."""

import numpy as np

from ocp import limits
from ocp.dynamics.breaks import model_edges, policy_edges
from ocp.dynamics.grids import resolving_edges
from ocp.dynamics.mesh import DEGREE, Mesh, shared_mesh, tying_delays
from ocp.dynamics.timeline import subdivide
from ocp.dynamics.trajectory import Trajectory
from ocp.model.system import System
from ocp.search.attempt import Obstacle, Reason

# Enough for the controls of most models to verify at once, and cheap where they do not.
FIRST_INTERVALS = 12
# The share of its peak to which the first mesh follows each state of the start.
_FIRST_ERROR = 3e-7


def first_mesh(system: System, start: Trajectory, density: int = 1) -> Mesh:
    """Intervals between the model's own breaks, narrower where the simulation moves fast."""
    breaks = policy_edges(system, start.end)
    horizon = start.end - system.start
    width = horizon / (FIRST_INTERVALS * density)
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
    return shared_mesh(system, breaks, edges)


def over_the_cap(system: System, mesh: Mesh) -> Obstacle | None:
    """The obstacle, if the mesh has more intervals than are allowed."""
    # The rows of a table need their intervals whatever the policy.
    rows = len(model_edges(system, mesh.controls[-1])) - 2 if system.equations.series else 0
    count = len(mesh.states(system)) - 1
    cap = limits.MESH_INTERVALS + rows
    return Reason.MESH_CAP.given(count=count, cap=cap) if count > cap else None
