"""The direct method's strategy: which start and mesh to try first, and what to try after that."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ocp.direct.convergence import converge
from ocp.direct.coordinates import Coordinates, choose_coordinates, plain_coordinates
from ocp.direct.ipopt import Ipopt, Start
from ocp.direct.mesh import DEGREE, first_mesh
from ocp.direct.shooting import improve_start
from ocp.direct.stopping import FAR_OFF
from ocp.direct.transcription import Transcription
from ocp.direct.transfer import cold_start
from ocp.dynamics.deadline import check_clock
from ocp.dynamics.radau import radau
from ocp.dynamics.scales import measure_scales
from ocp.dynamics.trajectory import Trajectory
from ocp.model.compiled import Array
from ocp.model.system import System
from ocp.search.attempt import Attempt, keeps_best
from ocp.search.escapes import Restart
from ocp.search.run import Run
from ocp.search.starts import Starts
from ocp.verification.constraints import violations

SCHEME = f"Radau collocation of degree {DEGREE}, solved by IPOPT"
# Low, middle and high controls: further constant policies lead where these did.
_SIMULATED_STARTS = 3


class _Plan(NamedTuple):
    """One attempt: `start` gives the mesh and the first iterate, and came from `origin`."""

    origin: Trajectory
    start: Trajectory
    coordinates: Coordinates
    density: int
    closeness: Start
    jumps: Array = np.empty(0)


@keeps_best
def solve_direct(system: System, run: Run, starts: Starts) -> Iterator[Attempt]:
    yield (so_far := Attempt(scheme=SCHEME))
    for number, plan in enumerate(_plans(system, starts), 1):
        yield (so_far := so_far.then(_attempt(system, run, starts.sizes, plan)))
        # Where J is already right, other starts would only meet the same obstacle.
        close = so_far.best is not None and so_far.best.error_estimate <= run.tol
        if (
            so_far.refuted
            or _settled(system, so_far, plan.origin)
            or (close and not so_far.verified and number >= 2)
        ):
            return


@keeps_best
def solve_from(system: System, run: Run, sizes: Array, start: Trajectory) -> Iterator[Attempt]:
    """Descend from one given start."""
    for plan in _plans_from(system, start, improve_start(system, start, sizes)):
        yield (attempt := _attempt(system, run, sizes, plan))
        if attempt.verified or attempt.refuted:
            return


@keeps_best
def solve_again(system: System, run: Run, sizes: Array, restart: Restart) -> Iterator[Attempt]:
    """Descend from a policy that is close, keeping its jumps."""
    for plan in _plans_from(system, restart.trajectory, restart.trajectory):
        yield (attempt := _attempt(system, run, sizes, plan._replace(jumps=restart.jumps)))
        if attempt.best:
            return


def _plans(system: System, starts: Starts) -> Iterator[_Plan]:
    """The best start in two ways, then other starts on finer meshes, then flat states."""
    improved = None
    if not starts.guessed and starts.middle:
        improved = improve_start(system, starts.middle, starts.sizes, starts.rivals)
        if improved:
            yield from _plans_from(system, starts.middle, improved)
    for number, simulated in enumerate(itertools.islice(starts, _SIMULATED_STARTS)):
        start = starts.with_guess(simulated)
        if number == 0 and not improved:
            retried = (
                None
                if starts.guessed or simulated is starts.middle
                else improve_start(system, start, starts.sizes)
            )
            yield from _plans_from(system, start, retried)
        else:
            coordinates = (
                choose_coordinates(system, start, eager=True)
                if number % 2
                else plain_coordinates(system)
            )
            yield _Plan(simulated, start, coordinates, 1 + number, "cold")
    flat = starts.with_guess(starts.flat())
    yield _Plan(flat, flat, plain_coordinates(system), 2, "cold")


def _plans_from(system: System, origin: Trajectory, improved: Trajectory | None) -> Iterator[_Plan]:
    start = improved or origin
    closeness: Start = "near" if improved else "cold"
    coordinates = choose_coordinates(system, improved) if improved else plain_coordinates(system)
    yield _Plan(origin, start, coordinates, 1, closeness)
    yield _Plan(origin, start, choose_coordinates(system, start, eager=True), 2, closeness)


def _attempt(system: System, run: Run, sizes: Array, plan: _Plan) -> Attempt:
    check_clock()
    start, mesh = (
        plan.start,
        first_mesh(system, plan.start, plan.density).with_jumps(system, plan.jumps),
    )
    if obstacle := mesh.over_the_cap(system):
        return Attempt(obstacle=obstacle)
    scales = measure_scales(system, start, sizes)
    transcription = Transcription(system, mesh, radau(DEGREE), scales, plan.coordinates)
    guess = cold_start(transcription, start.policy, start.states)
    outcome = Ipopt(transcription, run, plan.closeness).solve(system, guess)
    return converge(system, run, sizes, transcription, outcome)


def _settled(system: System, attempt: Attempt, start: Trajectory) -> bool:
    """A local optimum that is worse than a feasible start is not worth stopping at."""
    if attempt.best is None or not attempt.verified:
        return False
    best = attempt.best
    gain = start.cost - best.cost
    if gain > -FAR_OFF * best.scales.objective or system.held or not start.objective:
        return True
    return any(violation.share > 0 for violation in violations(system, start, best.scales))
