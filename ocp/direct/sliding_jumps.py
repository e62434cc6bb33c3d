"""Bringing a rough answer close to the tolerance, on meshes whose edges slide to its jumps.

Each round aims at a tenth of what the last one's control loses of J. It draws a mesh for that aim,
frees the edges at which a control jumps, and solves as closely as the aim asks. Nothing here is
verified: the errors are estimated from the solver's own states and costates.
"""

from collections.abc import Iterator
from dataclasses import dataclass

from ocp.direct.discretisation import DiscreteSolution
from ocp.direct.guarded import GuardedRound
from ocp.dynamics.scales import measure_scales
from ocp.dynamics.smoothing import working_tolerance
from ocp.numerics.compiled import Array
from ocp.numerics.deadline import check_clock
from ocp.search.first_mesh import over_the_cap
from ocp.search.local_errors import control_losses, interval_errors
from ocp.search.redrawing import mesh_through_jumps
from ocp.search.run import Run
from ocp.search.stopping import LARGE_MESH, has_stalled


@dataclass(frozen=True)
class Settings:
    most_rounds: int = 12
    # Aims are shares of J. Each is this many times less than the loss, and than the first.
    cut: float = 10.0
    first_aim: float = 1e-2
    # The local error of the states, as a share of the aim.
    state_share: float = 0.5
    # The tension of the mesh, as a multiple of the aim. An edge that is not at a true jump gains
    # less than that by sliding, and stays.
    tension: float = 300.0
    # The rounds end at a loss of so many tolerances, which refinement mends at once.
    close: float = 3.0


SETTINGS = Settings()


def settle_jumps(solved: DiscreteSolution, run: Run, sizes: Array) -> DiscreteSolution:
    """The last solve is on a fixed mesh, and to the full tolerance."""
    system = solved.system
    aim = SETTINGS.first_aim
    history: list[float] = []
    while True:
        check_clock()
        extremal = solved.extremal()
        scales = measure_scales(system, extremal, sizes)
        following = GuardedRound(system, run, extremal, scales)
        losses = control_losses(system, extremal)
        errors = interval_errors(system, extremal, scales)
        history.append(loss := float(losses.sum()))
        close = loss < SETTINGS.close * working_tolerance(system, run.tol)
        if close or len(history) > SETTINGS.most_rounds or has_stalled(history):
            break
        aim = max(min(aim, loss / SETTINGS.cut), run.tol / SETTINGS.close)
        control_excess = losses / (aim / len(losses))
        state_excess = errors / (aim * SETTINGS.state_share)
        mesh = mesh_through_jumps(
            system, extremal, control_excess, state_excess, solved.transcription.rule.degree
        )
        if len(mesh.controls) > LARGE_MESH or over_the_cap(system, mesh):
            break
        runs = following.runs(mesh.under_tension(system, SETTINGS.tension * aim), gap=aim)
        highest_cost = extremal.cost + (loss + errors.sum()) * scales.objective
        if (slid := _first_sound(runs, loss, highest_cost)) is None:
            break
        solved = slid
    return following.solve(solved.mesh().fixed())


def _first_sound(
    runs: Iterator[DiscreteSolution], last_loss: float, highest_cost: float
) -> DiscreteSolution | None:
    """A run that was cut short may have stopped in mid-stride. Its costates would then ask for a
    finer mesh everywhere, so it counts only if it improves on the last round."""
    for solved in runs:
        if solved.outcome.converged:
            return solved
        extremal = solved.extremal()
        if (
            extremal.cost < highest_cost
            and control_losses(solved.system, extremal).sum() < last_loss
        ):
            return solved
    return None
