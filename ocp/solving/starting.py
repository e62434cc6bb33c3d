"""The stages that put starts in the queue."""

import dataclasses
import itertools

import numpy as np

from ocp.direct.shooting import can_shoot, shoot_from
from ocp.dynamics.scales import measure_scales
from ocp.dynamics.trajectory import Trajectory
from ocp.nlp.optimiser import WIDE
from ocp.search.attempt import Attempt, Reason
from ocp.search.starts import Start, merit
from ocp.search.stopping import FAR_OFF
from ocp.solving.descents import Descents
from ocp.verification.feasibility import violations

# Low, middle and high controls: further constant policies lead where these did.
_CONSTANT_STARTS = 3
_MOST_RESUMED = 2
# No other start mends these. For the second, the search for the least violation makes its own.
_BEYOND_STARTS = (Reason.UNBOUNDED, Reason.CONSTRAINTS_UNMET)


def queue_first_start(search: Descents) -> str:
    starts = search.starts
    if search.request.start and (given := next(starts.simulated([search.request.start]), None)):
        search.waiting.append(Start(given, near=True))
        return "the plan simulated"
    if search.direct and not starts.guessed and can_shoot(search.system) and starts.guide:
        search.rough = [starts.guide]
        return "a constant policy simulated"
    if (first := next(iter(starts), None)) is None:
        return "no constant policy can be integrated"
    plain = starts.guessed or search.system.equations.free_end
    search.waiting.append(
        Start(starts.with_guess(first), logarithms="none" if plain else "falling")
    )
    return "the guess simulated" if starts.guessed else "the best constant policy simulated"


def shoot(search: Descents) -> str:
    guide = search.rough.pop()
    starts = search.starts
    first = not search.random_starts_tried
    found = shoot_from(
        search.system, guide, starts.rivals if first else [], starts.sizes, survey=first
    )
    if not found:
        scales = measure_scales(search.system, guide)
        best = min(starts.constants, key=lambda path: merit(search.system, path, scales))
        search.current = Start(best if first else guide)
        search.latest = Attempt()
        search.stiff = True
        return "too stiff for explicit steps"
    search.starts.met += found
    # In a wide model, verifying a worse valley would cost as much again as the answer.
    wanted = found if search.system.n < WIDE and not search.request.auxiliary else found[:1]
    search.waiting += [Start(path, near=True) for path in wanted]
    return "J = " + ", ".join(f"{path.objective:.5g}" for path in found)


def outdone(search: Descents, start: Start) -> bool:
    """Whether a verified answer is cheaper than this start."""
    best = search.attempt.best
    return best is not None and best.passed and best.cost < start.trajectory.cost


def needs_further_start(search: Descents) -> bool:
    attempt = search.attempt
    most = _CONSTANT_STARTS + 1 if search.direct else 1
    if search.unfinished or search.further_starts_tried >= most:
        return False
    if attempt.verified:
        return search.direct and _beaten_by_a_start(search)
    # Where J is already right, another start would only meet the same obstacle. A sweep that has
    # an iterate hands it over.
    right = search.run.tol if search.direct else np.inf
    close = attempt.best is not None and attempt.best.error_estimate <= right
    return not (close or attempt.refuted or attempt.reason in _BEYOND_STARTS)


def _beaten_by_a_start(search: Descents) -> bool:
    """A local optimum that is worse than a feasible start is not worth stopping at."""
    best = search.attempt.best
    if best is None or search.system.held:
        return False
    return any(
        start.cost < best.cost - FAR_OFF * best.scales.objective
        and all(violation.share <= 0 for violation in violations(search.system, start, best.scales))
        for start in filter(None, [search.starts.guide])
    )


def _best_met(search: Descents) -> Trajectory | None:
    """The unverified answer; or else the last policy by which the trust region gained."""
    if search.attempt.verified:
        return None
    return search.attempt.best.trajectory if search.attempt.best else search.stepped_to


def queue_further_start(search: Descents) -> str:
    """The best policy met, as a mesh drawn from it often settles what refinement could not. Then
    the constant policies in turn, on finer meshes; at last, states that stay put."""
    if search.collocating and search.resumed < _MOST_RESUMED and (path := _best_met(search)):
        search.resumed += 1
        search.waiting.append(Start(path, near=True, logarithms="all"))
        return "the best policy so far"
    number = search.further_starts_tried
    search.further_starts_tried += 1
    starts = search.starts
    rank = number if search.direct else number + 1
    path = next(itertools.islice(starts, rank, _CONSTANT_STARTS), None)
    if path is None:
        search.further_starts_tried = _CONSTANT_STARTS + 1
        if not search.direct:
            return "none is left"
        search.waiting.append(Start(starts.with_guess(starts.flat()), density=2, logarithms="none"))
        return "states that stay put"
    start = Start(starts.with_guess(path), density=2 + number // 2, logarithms="all")
    search.waiting.append(dataclasses.replace(start, logarithms="none") if number % 2 else start)
    return f"constant policy {rank + 1}"


def queue_random_start(search: Descents) -> str:
    """The next of the seeded policies that can be integrated."""
    request = search.request
    streams = np.random.SeedSequence(request.seed).spawn(request.count - 1)
    for stream in streams[search.random_starts_tried :]:
        search.random_starts_tried += 1
        words = f"start {search.random_starts_tried + 1} of {request.count}"
        search.run.report(words)
        if path := next(search.starts.random(np.random.default_rng(stream)), None):
            if search.direct and can_shoot(search.system):
                search.rough = [path]
            else:
                search.waiting.append(Start(path))
            return words
    return "no random policy can be integrated"
