"""Finding switching times exactly, once a verified answer has shown the order of the arcs.

On a fixed mesh a switch is blurred over an interval, and next to a singular arc it rings. So the
control is pinned on its bang arcs and their ends become unknowns. That cannot be done where
delays or holds tie the mesh to fixed instants, or where moving nodes could slip past a path
constraint; there the mesh closes in on each switch instead.
"""

import dataclasses

import numpy as np

from ocp.direct.convergence import resume
from ocp.dynamics.breaks import model_edges
from ocp.dynamics.piecewise import locate
from ocp.dynamics.timeline import merge
from ocp.model.compiled import Array, any_along
from ocp.model.system import System
from ocp.results.arcs import find_arcs, linear_controls
from ocp.search.attempt import Attempt
from ocp.search.bangs import Bang, find_bangs
from ocp.search.mesh import Mesh
from ocp.search.run import Run
from ocp.search.stopping import FAR_OFF
from ocp.verification.variations import find_switches
from ocp.verification.verdict import Verdict

# Edges within this share of the horizon of a switch were only there to blur it less.
_CLEARING = 0.02
# Each round narrows the intervals at a switch sixteen-fold; three reach the tolerance.
_CLOSING_ROUNDS = 3
# The answer is verified already, so a sharper one is worth only a few refinements.
_ROUNDS = 3
# Closing in is not worth repeating a solve that took more iterations than this.
_LABORIOUS = 40


def locate_switches(system: System, run: Run, sizes: Array, attempt: Attempt) -> Attempt:
    """Replace the best answer by one with sharper switches, if that verifies and is as good."""
    best = attempt.best
    if best is None:
        return attempt
    if not linear_controls(system, best).any():
        return dataclasses.replace(attempt, best=_with_free_jumps(system, run, sizes, best))
    kinds = {arc.kind for arcs in find_arcs(system, best) for arc in arcs}
    movable = not len(system.delays) and not system.held and "constrained" not in kinds
    if best.passed and not movable and run.history[-1].iterations > _LABORIOUS:
        return attempt
    for _ in range(1 if movable else _CLOSING_ROUNDS):
        bangs, fixed = find_bangs(system, best), model_edges(system, best.extremal.end)
        switches = np.setdiff1d(merge(fixed, [t for bang in bangs for t in bang.ends]), fixed)
        if (
            best.error_estimate > max(FAR_OFF, run.tol)
            or not len(switches)
            or run.seconds_left <= 0
        ):
            break
        mesh = _pinned(best, fixed, switches, bangs) if movable else _closed_in(best, switches)
        if (sharper := _if_as_good(system, run, sizes, mesh, best)) is best:
            break
        best = sharper
    return dataclasses.replace(attempt, best=best)


def _if_as_good(system: System, run: Run, sizes: Array, mesh: Mesh, best: Verdict) -> Verdict:
    sharper = resume(system, run, sizes, mesh, best, _ROUNDS).best
    if sharper is None or not sharper.passed:
        return best
    worse = best.passed and sharper.cost > best.cost + run.tol * best.scales.stakes / 2
    return best if worse else sharper


def _with_free_jumps(system: System, run: Run, sizes: Array, best: Verdict) -> Verdict:
    """A control that is linear between kinks jumps too, but has no bound to be pinned to."""
    curved = any_along(best.samples.derivatives.curvature, (0, 1))
    if curved.all() or len(system.delays) or system.held or best.error_estimate > FAR_OFF:
        return best
    switches = find_switches(system, best.extremal, best.scales)
    times = np.unique([switch.time for switch in switches if not curved[switch.control]])
    if not len(times):
        return best
    mesh = _pinned(best, model_edges(system, best.extremal.end), times, [])
    return _if_as_good(system, run, sizes, dataclasses.replace(mesh, jumps=times), best)


def _pinned(verdict: Verdict, fixed: Array, switches: Array, bangs: list[Bang]) -> Mesh:
    """The verified mesh, without the crowd of edges that had gathered round each switch."""
    anchors, cells = merge(fixed, switches), verdict.extremal.policy.edges
    gaps = np.diff(anchors)[np.searchsorted(anchors, switches)[:, None] - np.array([1, 0])].min(
        axis=1
    )
    clearing = np.minimum(_CLEARING * (cells[-1] - cells[0]), gaps / 3)

    def cleared(edges: Array) -> Array:
        return edges[(np.abs(edges[:, None] - switches) > clearing).all(axis=1)]

    return Mesh(
        merge(anchors, cleared(cells), spacing=1e-8),
        cleared(verdict.extremal.grid),
        tuple(bangs),
    )


def _closed_in(verdict: Verdict, switches: Array) -> Mesh:
    cells = verdict.extremal.policy.edges
    widths = np.diff(cells)[
        locate(cells, switches[:, None] + np.array([-1e-9, 1e-9]) * (cells[-1] - cells[0]))
    ]
    around = switches[:, None] + widths.max(axis=1)[:, None] * np.array(
        [-1 / 4, -1 / 16, 1 / 16, 1 / 4]
    )
    return Mesh(merge(cells, around.ravel(), spacing=1e-6), verdict.extremal.grid)
