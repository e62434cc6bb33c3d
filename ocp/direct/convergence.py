"""One attempt of the direct method: solve, verify and refine until the answer passes."""

import dataclasses
import itertools
from collections.abc import Iterator

import numpy as np

from ocp.direct.coordinates import choose_coordinates
from ocp.direct.corridor import corridor
from ocp.direct.ipopt import Outcome
from ocp.direct.optimiser import Optimiser
from ocp.direct.switch_meshes import may_move, pinned_mesh
from ocp.direct.transcription import Transcription
from ocp.direct.transfer import cold_start, read_extremal, solved_mesh, warm_start
from ocp.dynamics.deadline import check_clock
from ocp.dynamics.extremal import Extremal
from ocp.dynamics.radau import radau
from ocp.dynamics.scales import Scales, measure_scales
from ocp.dynamics.trajectory import Trajectory, objective_of
from ocp.model.compiled import Array
from ocp.model.system import System
from ocp.results.solution import Iteration
from ocp.search.attempt import Attempt, judge, keeps_best
from ocp.search.mesh import DEGREE, Mesh
from ocp.search.refinement import solver_scales
from ocp.search.refining import UNRESOLVED, interval_errors, refine_judged, refine_unresolved
from ocp.search.run import Run
from ocp.search.smoothing import narrower, smooth, working_tolerance
from ocp.search.stopping import FAR_OFF, Stopping
from ocp.verification.verdict import Verdict

# Each round cuts an interval into six at most; no problem met has needed half as many.
MOST_ROUNDS = 20
# While the principle fails, the barrier may be what holds the control off its bound.
_BARRIER_CUT = 1e-2
_LEAST_BARRIER = 1e-8
# An answer with pinned arcs that is further off than this has the wrong arcs.
_PINS_HOLD = 1e-4
# The factor by which refinement may move the states of a model that needed strides.
_CORRIDOR = 100.0


@keeps_best
def converge(
    system: System,
    run: Run,
    sizes: Array,
    nlp: Transcription,
    outcome: Outcome,
    rounds: int = MOST_ROUNDS,
    anchor: Trajectory | None = None,
) -> Iterator[Attempt]:
    """Take IPOPT's first outcome through rounds of refinement.

    With an `anchor`, a simulated trajectory, each solve keeps to a corridor about the latest one.
    """
    stopping = Stopping(rounds)
    barrier = 1.0
    for done in itertools.count():
        record(system, run, nlp, outcome)
        if not outcome.usable:
            yield Attempt(obstacle=outcome.explain(nlp))
            return
        extremal = read_extremal(nlp, system, outcome.iterate)
        tol = working_tolerance(system, run.tol)
        scales = measure_scales(system, extremal, sizes)
        errors = interval_errors(system, extremal, scales)
        resolved = errors.max() < UNRESOLVED
        judged = Attempt()
        if resolved:
            judged = judge(system, extremal, tol)
        if resolved and tol == run.tol:
            yield judged
            if judged.verified or judged.refuted:
                return
            stopping.shortfalls.append(judged.best.shortfall() if judged.best else np.inf)
        mesh = solved_mesh(nlp, system, outcome.iterate)
        verdict = judged.best
        if verdict:
            scales = solver_scales(system, verdict, sizes)
            mesh = refine_judged(system, mesh, verdict, errors, tol)
            if len(stopping.shortfalls) > 1 and verdict.shortfall("principle") > 1:
                barrier = max(barrier * _BARRIER_CUT, _LEAST_BARRIER)
        else:
            mesh = refine_unresolved(system, mesh, extremal.grid, errors, tol)
        if obstacle := stopping.obstacle(done, mesh, verdict) or mesh.over_the_cap(system):
            yield Attempt(obstacle=judged.obstacle or obstacle)
            return
        check_clock()
        anchor = anchor and (verdict.trajectory if verdict else anchor)
        if resolved:
            system = narrower(system, extremal, scales, run.tol)
        nlp, outcome = _solve_next(
            system, run, nlp, mesh, extremal, verdict, scales, barrier, anchor
        )


def _solve_next(
    system: System,
    run: Run,
    last: Transcription,
    mesh: Mesh,
    extremal: Extremal,
    verdict: Verdict | None,
    scales: Scales,
    barrier: float,
    anchor: Trajectory | None,
) -> tuple[Transcription, Outcome]:
    """Warm on the new mesh. If that does not converge: with free switches, or in logarithms."""
    coordinates = last.coordinates
    written = system.exact or system
    if verdict and verdict.error_estimate > FAR_OFF:
        coordinates = coordinates.widened(choose_coordinates(system, verdict.trajectory))

    def warm(mesh: Mesh) -> tuple[Transcription, Outcome]:
        nlp = Transcription(system, mesh, last.rule, scales, coordinates, extremal)
        within = corridor(nlp, anchor, _CORRIDOR, shifting=True) if anchor else None
        return nlp, Optimiser(nlp, run, "warm", barrier).solve(
            system, warm_start(nlp, system, extremal), within
        )

    # Pins stay only while they are nearly right; the arcs may yet change.
    nlp, outcome = warm(
        mesh
        if verdict and verdict.error_estimate < _PINS_HOLD
        else dataclasses.replace(mesh, bangs=())
    )
    if outcome.converged or verdict is None:
        return nlp, outcome
    # On a fixed mesh, a bang arc that has far to go crawls there an interval at a time.
    if may_move(written, verdict) and (pinned := pinned_mesh(written, verdict)):
        record(system, run, nlp, outcome)
        other, freed = warm(pinned)
        if freed.converged:
            return other, freed
    if outcome.usable:
        return nlp, outcome
    record(system, run, nlp, outcome)
    coordinates = choose_coordinates(system, verdict.trajectory, eager=True)
    nlp = Transcription(system, mesh, last.rule, scales, coordinates, extremal)
    start = cold_start(nlp, extremal.policy, extremal.states)
    return nlp, Optimiser(nlp, run, "near", barrier).solve(system, start)


def resume(
    system: System, run: Run, sizes: Array, mesh: Mesh, verdict: Verdict, rounds: int
) -> Attempt:
    """Begin on this mesh from an answer found on another."""
    extremal = verdict.extremal
    scales = solver_scales(system, verdict, sizes)
    coordinates = choose_coordinates(system, extremal)
    system = smooth(system, extremal, scales, run.tol)
    nlp = Transcription(system, mesh, radau(DEGREE), scales, coordinates, extremal)
    outcome = Optimiser(nlp, run, "warm").solve(system, warm_start(nlp, system, extremal))
    return converge(system, run, sizes, nlp, outcome, rounds)


def record(system: System, run: Run, nlp: Transcription, outcome: Outcome) -> None:
    size = nlp.scales.stakes
    intervals = len(nlp.layout.edges) - 1
    objective = objective_of(system, outcome.iterate.f * size, system.end)
    change = abs(objective - run.history[-1].objective) / size if run.history else np.nan
    run.history.append(Iteration(intervals, outcome.iterations, objective, change))
    run.report(f"collocation on {intervals} intervals: J = {objective:.9g}")
