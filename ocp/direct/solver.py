"""The direct method's strategy: which start and mesh to try first, and what to try after that."""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ocp.direct.convergence import converge
from ocp.direct.coordinates import Coordinates, choose_coordinates, plain_coordinates
from ocp.direct.ipopt import Start
from ocp.direct.optimiser import MANY_STATES, Optimiser
from ocp.direct.shooting import improve_start
from ocp.direct.strides import solve_by_strides
from ocp.direct.transcription import Transcription
from ocp.direct.transfer import cold_start
from ocp.direct.windows import discount_windows, solve_in_windows
from ocp.dynamics.deadline import check_clock
from ocp.dynamics.extremal import unpriced
from ocp.dynamics.radau import radau
from ocp.dynamics.scales import measure_scales
from ocp.dynamics.trajectory import Trajectory
from ocp.model.compiled import Array
from ocp.model.system import System
from ocp.search.attempt import Attempt, Reason, keeps_best
from ocp.search.escapes import Restart
from ocp.search.mesh import DEGREE, first_mesh
from ocp.search.run import Run
from ocp.search.smoothing import smooth
from ocp.search.starts import Starts
from ocp.search.stopping import FAR_OFF
from ocp.verification.constraints import violations

# Low, middle and high controls: further constant policies lead where these did.
_SIMULATED_STARTS = 3


class _Plan(NamedTuple):
    """One attempt, from a start that came from `origin`."""

    origin: Trajectory
    attempt: Callable[[], Attempt]


@keeps_best
def solve_direct(system: System, run: Run, starts: Starts) -> Iterator[Attempt]:
    optimiser = "IPOPT" if system.n < MANY_STATES else "an interior-point method"
    yield (so_far := Attempt(scheme=f"Radau collocation of degree {DEGREE}, solved by {optimiser}"))
    if windows := discount_windows(system, starts):
        yield (so_far := solve_in_windows(system, run, windows, _solve_whole))
    if not so_far.verified:
        yield _solve_whole(system, run, starts)


@keeps_best
def _solve_whole(system: System, run: Run, starts: Starts) -> Iterator[Attempt]:
    so_far = Attempt()
    for number, plan in enumerate(_plans(system, run, starts), 1):
        yield (so_far := so_far.then(plan.attempt()))
        # Where J is already right, other starts would only meet the same obstacle.
        close = so_far.best is not None and so_far.best.error_estimate <= run.tol
        if (
            so_far.refuted
            or so_far.reason is Reason.UNBOUNDED
            or _settled(system, so_far, plan.origin)
        ):
            return
        if close and not so_far.verified and number >= 2:
            return


@keeps_best
def solve_from(system: System, run: Run, starts: Starts, start: Trajectory) -> Iterator[Attempt]:
    """Descend from one given start."""
    for plan in _plans_from(system, run, starts, start, improve_start(system, start, starts.sizes)):
        yield (attempt := plan.attempt())
        if attempt.verified or attempt.refuted:
            return


@keeps_best
def solve_again(system: System, run: Run, sizes: Array, restart: Restart) -> Iterator[Attempt]:
    """Descend from a policy that is close, keeping its jumps."""
    for eager in (False, True):
        coordinates = choose_coordinates(system, restart.trajectory, eager=eager)
        yield (
            attempt := _leap(
                system,
                run,
                sizes,
                restart.trajectory,
                coordinates,
                1 + eager,
                "near",
                restart.jumps,
            )
        )
        if attempt.best:
            return


def _plans(system: System, run: Run, starts: Starts) -> Iterator[_Plan]:
    """The best start in a leap and in strides, then starts on finer meshes, then flat states."""
    improved = None
    plain = plain_coordinates(system)

    def leap(origin: Trajectory, coordinates: Coordinates, density: int) -> _Plan:
        start = starts.with_guess(origin)
        return _Plan(
            origin, lambda: _leap(system, run, starts.sizes, start, coordinates, density, "cold")
        )

    if not starts.guessed and starts.middle:
        improved = improve_start(system, starts.middle, starts.sizes, starts.rivals)
        if improved:
            starts.met.append(improved)
            yield from _plans_from(system, run, starts, starts.middle, improved)
    for number, start in enumerate(itertools.islice(starts, _SIMULATED_STARTS)):
        if number == 0 and starts.guessed:
            yield leap(start, plain, 1)
        if number == 0 and not improved:
            yield from _plans_from(system, run, starts, start, None)
        yield leap(
            start,
            plain if number % 2 else choose_coordinates(system, start, eager=True),
            2 + number // 2,
        )
    yield leap(starts.flat(), plain, 2)


def _plans_from(
    system: System, run: Run, starts: Starts, origin: Trajectory, improved: Trajectory | None
) -> Iterator[_Plan]:
    """In one leap, if shooting has `improved` the start or could not try; then in strides."""
    leap = functools.partial(_leap, system, run, starts.sizes)
    if improved:
        yield _Plan(origin, lambda: leap(improved, choose_coordinates(system, improved), 1, "near"))
    elif system.equations.free_end or system.equations.decision_count or system.jumps:
        yield _Plan(
            origin,
            lambda: leap(
                origin,
                plain_coordinates(system)
                if system.equations.free_end
                else choose_coordinates(system, origin),
                1,
                "cold",
            ),
        )
    yield _Plan(origin, lambda: solve_by_strides(system, run, starts, improved or origin))


def _leap(
    system: System,
    run: Run,
    sizes: Array,
    start: Trajectory,
    coordinates: Coordinates,
    density: int,
    closeness: Start,
    jumps: Sequence[float] | Array = (),
) -> Attempt:
    check_clock()
    mesh = first_mesh(system, start, density).with_jumps(system, np.asarray(jumps))
    if obstacle := mesh.over_the_cap(system):
        return Attempt(obstacle=obstacle)
    scales = measure_scales(system, start, sizes)
    guide = unpriced(system, start.policy, start.states, start.cost)
    system = smooth(system, start, scales)
    nlp = Transcription(system, mesh, radau(DEGREE), scales, coordinates, guide)
    outcome = Optimiser(nlp, run, closeness).solve(
        system, cold_start(nlp, start.policy, start.states)
    )
    return converge(system, run, sizes, nlp, outcome)


def _settled(system: System, attempt: Attempt, start: Trajectory) -> bool:
    """A local optimum that is worse than a feasible start is not worth stopping at."""
    if attempt.best is None or not attempt.verified:
        return False
    best = attempt.best
    gain = start.cost - best.cost
    if gain > -FAR_OFF * best.scales.objective or system.held or not start.objective:
        return True
    return any(violation.share > 0 for violation in violations(system, start, best.scales))
