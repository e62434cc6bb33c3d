"""A trust-region method on the states, for where one full solve leaves the dynamics behind.

On a fixed mesh, the optimiser gains from states that the mesh cannot follow, or that cross a pole.
So each step is a short solve that keeps the states within a factor, the *radius*, of the last
step's (Nocedal and Wright, Numerical Optimization, 2006, chapter 4). Some edges of the mesh slide,
and carry that region with them. After each step the mesh is drawn anew from the local errors.

No step is rejected because its control simulates badly: on an unstable arc, a control that is
almost right leads somewhere else. The steps end when several in a row have gained nothing.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ocp.collocation.coordinates import choose_coordinates
from ocp.collocation.state_box import state_box
from ocp.collocation.transcription import Transcription
from ocp.collocation.transfer import cold_start
from ocp.direct.discretisation import DiscreteSolution, Discretisation
from ocp.direct.mesh_iteration import refine_until_verified
from ocp.direct.sliding_jumps import settle_jumps
from ocp.dynamics.extremal import Extremal, unpriced
from ocp.dynamics.mesh import DEGREE, Mesh
from ocp.dynamics.peaks import run_policy
from ocp.dynamics.scales import Scales, measure_scales
from ocp.dynamics.smoothing import smooth
from ocp.dynamics.trajectory import SimulationError, Trajectory
from ocp.model.system import System
from ocp.nlp.program import Closeness
from ocp.numerics.compiled import Array
from ocp.numerics.deadline import check_clock
from ocp.numerics.radau import radau
from ocp.search.attempt import Attempt, Reason, keeps_best, stopped
from ocp.search.first_mesh import first_mesh, over_the_cap
from ocp.search.local_errors import interval_errors
from ocp.search.redrawing import evened_mesh, with_even_free_edges
from ocp.search.run import Run
from ocp.search.starts import START_TOLERANCE, Starts, merit


@dataclass(frozen=True)
class Settings:
    # The radius is squared after each step that the optimiser finished and the mesh could follow.
    least_radius: float = 5.0
    largest_radius: float = 1e4
    most_steps: int = 60
    # A mesh that has grown this many times is following an artefact.
    most_growth: int = 6
    # Enough to hold an edge that has nothing to carry, and no hindrance to one that has.
    tension: float = 1e-2
    # The local error that each mesh aims at, and the one up to which it has followed a step.
    local_error: float = 1e-3
    followed: float = 1e-2
    # The radius is squared too if the step's simulation gains, and agrees with it to this share of
    # J.
    agreement: float = 3e-3
    # The steps end when so many in a row have each gained less than this share of J.
    patience: int = 3
    least_gain: float = 5e-4
    # A simulation that beats its step by this share of J has found a better branch of the states.
    other_branch: float = 0.2


SETTINGS = Settings()


@keeps_best
def solve_in_trust_regions(
    system: System, run: Run, starts: Starts, start: Trajectory
) -> Iterator[Attempt]:
    progress = _Progress(system, starts, start)
    centre, mesh = _centred_on(system, start)
    largest_mesh = SETTINGS.most_growth * len(mesh.states(system))
    radius = SETTINGS.least_radius
    for _ in range(SETTINGS.most_steps):
        check_clock()
        step = _step(system, run, starts.sizes, centre, mesh, radius)
        if step.outcome.unbounded or not step.outcome.iterations:
            yield Attempt(obstacle=step.obstacle())
            return
        centre = step.extremal()
        scales = measure_scales(system, centre, starts.sizes)
        errors = interval_errors(step.system, centre, scales)
        better = progress.record(step, centre, scales, errors.sum())
        followed = step.outcome.converged and errors.max() < SETTINGS.followed
        confirmed = (
            better and abs(better.cost - centre.cost) < SETTINGS.agreement * scales.objective
        )
        went_well = followed or confirmed
        radius = min(radius**2, SETTINGS.largest_radius) if went_well else SETTINGS.least_radius
        mesh = evened_mesh(system, centre.grid, errors / SETTINGS.local_error, DEGREE)
        if better and better.cost < centre.cost - SETTINGS.other_branch * scales.objective:
            centre, mesh = _centred_on(system, better)
        if (count := len(mesh.states(system)) - 1) > largest_mesh or over_the_cap(system, mesh):
            yield stopped(Reason.FAR_OFF, count=count)
            return
        if progress.idle_steps == SETTINGS.patience:
            break
    if progress.best_step is None:
        yield stopped(Reason.NOT_CONVERGED)
        return
    settled = settle_jumps(progress.best_step, run, starts.sizes)
    yield refine_until_verified(settled, run, starts.sizes, guarded=True)


def _centred_on(system: System, path: Trajectory) -> tuple[Extremal, Mesh]:
    return unpriced(system, path.policy, path.states, path.cost), first_mesh(system, path)


def _step(
    system: System, run: Run, sizes: Array, centre: Extremal, mesh: Mesh, radius: float
) -> DiscreteSolution:
    scales = measure_scales(system, centre, sizes)
    coordinates = choose_coordinates(system, centre, eager=True)
    smoothed = smooth(system, centre, scales)
    mesh = with_even_free_edges(mesh).under_tension(system, SETTINGS.tension)
    transcription = Transcription(smoothed, mesh, radau(DEGREE), scales, coordinates, centre)
    first = cold_start(transcription, centre.policy, centre.states)
    box = state_box(transcription, centre, radius)
    return Discretisation(transcription, run, Closeness.ROUGH).solve(smoothed, run, first, box)


class _Progress:
    """`best_step` is the last that gained, by its own account or in its simulation."""

    def __init__(self, system: System, starts: Starts, start: Trajectory) -> None:
        self.system = system
        self.starts = starts
        self.best_step: DiscreteSolution | None = None
        self.idle_steps = 0
        self._best_path = start
        self._least_cost = np.inf

    def record(
        self, step: DiscreteSolution, reached: Extremal, scales: Scales, error: float
    ) -> Trajectory | None:
        """`error` is the share of J by which the step may be wrong. Returns its simulation, if
        that is the best so far."""
        cost = reached.cost + error * scales.objective
        claimed = (self._least_cost - cost) / scales.objective
        self._least_cost = min(self._least_cost, cost)
        path = self._simulated(reached)
        shown = 0.0
        if path:
            shown = merit(self.system, self._best_path, scales) - merit(self.system, path, scales)
        self.idle_steps += 1
        if max(claimed, shown) > SETTINGS.least_gain:
            self.best_step = step
            self.idle_steps = 0
        if path is None or not shown > 0:
            return None
        self._best_path = path
        self.starts.met.append(path)
        return path

    def _simulated(self, reached: Extremal) -> Trajectory | None:
        try:
            _, path = run_policy(self.system, reached.policy, START_TOLERANCE, reached.states.peak)
        except SimulationError:
            return None
        return path
