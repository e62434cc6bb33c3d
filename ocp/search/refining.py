"""The next mesh, from what was wrong on the last."""

import numpy as np

from ocp.dynamics.extremal import Extremal
from ocp.dynamics.piecewise import locate
from ocp.dynamics.scales import Scales
from ocp.model.compiled import Array, any_along
from ocp.model.system import System
from ocp.search.mesh import DEGREE, Mesh
from ocp.search.refinement import control_parts, parts_for_largest, state_errors, state_parts
from ocp.verification.verdict import Verdict, state_limit

# Above this local error the states are not yet resolved, and verification could tell nothing more.
UNRESOLVED = 3e-3
# Local errors add up along the horizon, so each gets this share of what the states may be off.
_LOCAL_SHARE = 0.1


def interval_errors(system: System, extremal: Extremal, scales: Scales) -> Array:
    """The states' local error on each interval of the solver's own grid."""
    edges = extremal.grid
    pieces = extremal.states.edges
    owners = locate(edges, (pieces[:-1] + pieces[1:]) / 2)
    return np.bincount(owners, state_errors(system, extremal, scales), len(edges) - 1)


def refine_unresolved(system: System, mesh: Mesh, edges: Array, errors: Array, tol: float) -> Mesh:
    """Cut where the states are rough, and the controls with them where unresolved."""
    for_states = _parts_for_states(errors, tol)
    for_controls = np.ones(len(mesh.controls) - 1, dtype=int)
    cells = locate(mesh.controls, (edges[:-1] + edges[1:]) / 2)
    rough = errors > UNRESOLVED
    np.maximum.at(for_controls, cells[rough], for_states[rough])
    for_states = np.maximum(for_states, 2 * (errors >= errors.max() / 2))
    return mesh.refined(system, for_controls, edges, for_states, np.empty(0))


def refine_judged(system: System, mesh: Mesh, verdict: Verdict, errors: Array, tol: float) -> Mesh:
    """Cut where verification found the error."""
    for_controls, junctions = control_parts(system.exact or system, verdict, tol)
    forced = for_controls.max() == 1 and not len(junctions) and not verdict.passed
    for_states = np.maximum(
        _parts_for_states(errors, tol), state_parts(verdict, errors, DEGREE, tol, forced)
    )
    finer = mesh.refined(system, for_controls, verdict.extremal.grid, for_states, junctions)
    active = np.flatnonzero(
        any_along(verdict.constraints.active) | (verdict.constraints.violation > tol)
    )
    return (
        finer.repeated(system, mesh.controls[active[0]], mesh.controls[active[-1] + 1])
        if len(active)
        else finer
    )


def _parts_for_states(errors: Array, tol: float) -> np.ndarray:
    return parts_for_largest(errors, _LOCAL_SHARE * state_limit(tol), DEGREE)
