"""A trust-region method on the states, for where one full solve leaves the dynamics behind.

On a fixed mesh, the optimiser gains from states that the mesh cannot follow, or that cross a pole.
So each step keeps the states within a factor, the *radius*, of the last trajectory. A step is
accepted only if its control proves better when simulated, and the mesh is then drawn anew (Nocedal
and Wright, Numerical Optimization, 2006, algorithm 4.1).
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ocp.direct.discretisation import solve_from_start
from ocp.direct.mesh_iteration import refine_until_verified
from ocp.dynamics.extremal import Extremal
from ocp.dynamics.peaks import with_true_extremes
from ocp.dynamics.scales import measure_scales
from ocp.dynamics.trajectory import SimulationError, Trajectory, simulate_policy
from ocp.model.system import System
from ocp.nlp.program import Closeness
from ocp.numerics.deadline import check_clock
from ocp.search.attempt import Attempt, Reason, keeps_best, stopped
from ocp.search.first_mesh import evened_mesh, first_mesh, over_the_cap
from ocp.search.local_errors import interval_errors
from ocp.search.run import Run
from ocp.search.starts import Start, Starts, merit


@dataclass(frozen=True)
class Settings:
    # The radius is squared after a step that gained what was predicted, and rooted after a loss.
    first_radius: float = 10.0
    least_radius: float = 1.5
    largest_radius: float = 1e4
    most_steps: int = 30
    # A mesh that has grown this many times is following an artefact.
    most_growth: int = 6
    simulation_tolerance: float = 1e-6
    # The local error that the first mesh aims at, and the factor by which a loss cuts that.
    first_local_error: float = 1e-3
    finer: float = 5.0
    # A step that changes J by less than this share is the last: the rest is one small solve.
    last_change: float = 5e-3


SETTINGS = Settings()


@keeps_best
def solve_in_trust_regions(
    system: System, run: Run, starts: Starts, centre: Trajectory
) -> Iterator[Attempt]:
    mesh = first_mesh(system, centre)
    radius = SETTINGS.first_radius
    local_error = SETTINGS.first_local_error
    largest_mesh = SETTINGS.most_growth * len(mesh.controls)
    for _ in range(SETTINGS.most_steps):
        check_clock()
        start = Start(centre, logarithms="all")
        step = solve_from_start(system, run, starts.sizes, start, mesh, Closeness.ROUGH, radius)
        if step.outcome.unbounded or not step.outcome.iterations:
            yield Attempt(obstacle=step.obstacle())
            return
        predicted = step.extremal()
        reached = _simulated(system, predicted)
        arrived = False
        if reached is None:
            radius = np.sqrt(radius)
        else:
            scales = step.transcription.scales
            gain = merit(system, centre, scales) - merit(system, reached, scales)
            misprediction = abs(predicted.cost - reached.cost) / scales.objective
            arrived = max(abs(gain), misprediction) < SETTINGS.last_change
            if gain > 0:
                centre = reached
                starts.met.append(reached)
                if misprediction < gain / 4:
                    radius = min(radius**2, SETTINGS.largest_radius)
            else:
                radius = np.sqrt(radius)
                local_error /= SETTINGS.finer
            scales = measure_scales(system, predicted, starts.sizes)
            errors = interval_errors(step.system, predicted, scales)
            target = local_error / SETTINGS.finer**2 if arrived else local_error
            mesh = evened_mesh(system, predicted.grid, errors, target)
        if len(mesh.controls) > largest_mesh or over_the_cap(system, mesh):
            yield stopped(Reason.FAR_OFF, count=len(mesh.controls) - 1)
            return
        if arrived or radius < SETTINGS.least_radius:
            break
    start = Start(centre, logarithms="all")
    solved = solve_from_start(system, run, starts.sizes, start, mesh, Closeness.NEAR)
    yield refine_until_verified(solved, run, starts.sizes, centre=centre)


def _simulated(system: System, predicted: Extremal) -> Trajectory | None:
    tolerance = SETTINGS.simulation_tolerance
    try:
        path = simulate_policy(system, predicted.policy, tolerance, predicted.states.peak)
    except SimulationError:
        return None
    return with_true_extremes(system, path)[1]
