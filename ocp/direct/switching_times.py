"""Finding switching times exactly, once a verified answer has shown the order of the arcs.

On a fixed mesh a switch is blurred over an interval, and next to a singular arc it rings. So the
control is pinned on its bang arcs and their ends become unknowns. That cannot be done where
delays or holds tie the mesh to fixed instants, or where moving nodes could slip past a path
constraint; there the mesh closes in on each switch instead.
"""

import dataclasses

import numpy as np

from ocp.direct.mesh_iteration import resume
from ocp.direct.pinning import cleared_mesh, closed_in_mesh, may_move, pinned_mesh
from ocp.dynamics.mesh import Mesh, may_slide
from ocp.model.system import System
from ocp.numerics.compiled import Array, any_along
from ocp.results.arcs import linear_controls
from ocp.search.attempt import Attempt
from ocp.search.run import Run
from ocp.search.stopping import FAR_OFF
from ocp.verification.variations import find_switches
from ocp.verification.verdict import Verdict

# Each round narrows the intervals at a switch sixteen-fold; three reach the tolerance.
_CLOSING_ROUNDS = 3
# The answer is verified already, so a sharper one is worth only a few refinements.
_ROUNDS = 3
# Closing in is not worth repeating a solve that took more iterations than this.
_LABORIOUS = 40


def may_switch(attempt: Attempt) -> bool:
    """Whether H has no curvature in some control of the answer."""
    if attempt.best is None:
        return False
    return not any_along(attempt.best.samples.derivatives.curvature, (0, 1)).all()


def locate_switches(system: System, run: Run, sizes: Array, attempt: Attempt) -> Attempt:
    """Replace the best answer by one with sharper switches, if that verifies and is as good."""
    best = attempt.best
    if best is None:
        return attempt
    if not linear_controls(system, best).any():
        return dataclasses.replace(attempt, best=_with_free_jumps(system, run, sizes, best))
    movable = may_move(system, best)
    laborious = max(entry.iterations for entry in run.history[-2:]) > _LABORIOUS
    if best.passed and not movable and laborious:
        return attempt
    for _ in range(2 if movable else _CLOSING_ROUNDS):
        if best.error_estimate > max(FAR_OFF, run.tol) or run.seconds_left <= 0:
            break
        if (mesh := (pinned_mesh if movable else closed_in_mesh)(system, best)) is None:
            break
        if (sharper := _if_as_good(system, run, sizes, mesh, best)) is best:
            break
        best = sharper
        # Pins that needed no refinement were on the right arcs.
        right = len(best.extremal.policy.edges) == len(mesh.controls)
        if movable and (right or run.history[-1].iterations > _LABORIOUS / 2):
            break
    return dataclasses.replace(attempt, best=best)


def _if_as_good(system: System, run: Run, sizes: Array, mesh: Mesh, best: Verdict) -> Verdict:
    sharper = resume(system, run, sizes, mesh, best, _ROUNDS).best
    if sharper is None or not sharper.passed:
        return best
    worse = best.passed and sharper.cost > best.cost + run.tol * best.scales.controllable / 2
    return best if worse else sharper


def _with_free_jumps(system: System, run: Run, sizes: Array, best: Verdict) -> Verdict:
    """A control that is linear between kinks jumps too, but has no bound to be pinned to."""
    curved = any_along(best.samples.derivatives.curvature, (0, 1))
    if curved.all() or not may_slide(system) or best.error_estimate > FAR_OFF:
        return best
    switches = find_switches(system, best.extremal, best.scales)
    times = np.unique([switch.time for switch in switches if not curved[switch.control]])
    if not len(times):
        return best
    mesh = cleared_mesh(system, best, times)
    return _if_as_good(system, run, sizes, dataclasses.replace(mesh, jumps=times), best)
