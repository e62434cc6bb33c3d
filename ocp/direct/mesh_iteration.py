"""The direct method from one start: solve, verify and refine the mesh until the answer passes."""

import dataclasses
import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ocp.collocation.coordinates import Coordinates, choose_coordinates
from ocp.collocation.transcription import Transcription
from ocp.collocation.transfer import cold_start, warm_start
from ocp.direct.discretisation import DiscreteSolution, Discretisation, solve_from_start
from ocp.direct.guarded import GuardedRound
from ocp.direct.pinning import may_move, pinned_mesh
from ocp.dynamics.extremal import Extremal
from ocp.dynamics.mesh import DEGREE, Mesh
from ocp.dynamics.scales import Scales, measure_scales
from ocp.dynamics.smoothing import narrower, smooth, working_tolerance
from ocp.model.system import System
from ocp.nlp.program import Closeness, Ending
from ocp.numerics.compiled import Array
from ocp.numerics.deadline import check_clock
from ocp.numerics.radau import radau
from ocp.search.attempt import Attempt, Reason, judge, keeps_best, stopped
from ocp.search.first_mesh import first_mesh, over_the_cap
from ocp.search.local_errors import interval_errors
from ocp.search.refinement import UNRESOLVED, refine_judged, refine_unresolved, solver_scales
from ocp.search.run import Run
from ocp.search.starts import Start
from ocp.search.stopping import FAR_OFF, LARGE_MESH, Stopping
from ocp.verification.verdict import Verdict


@dataclass(frozen=True)
class Settings:
    # Each round cuts an interval into six at most; no problem met has needed half as many.
    most_rounds: int = 20
    # While the principle fails, the barrier may be what holds the control off its bound.
    barrier_cut: float = 1e-2
    least_barrier_factor: float = 1e-8
    # An answer with pinned arcs that is further off than this has the wrong arcs.
    error_with_right_arcs: float = 1e-4


SETTINGS = Settings()


def collocate_from(system: System, run: Run, sizes: Array, start: Start) -> Attempt:
    mesh = first_mesh(system, start.trajectory, start.density).with_jumps(system, start.jumps)
    if obstacle := over_the_cap(system, mesh):
        return Attempt(obstacle=obstacle)
    closeness = Closeness.NEAR if start.near else Closeness.COLD
    first = solve_from_start(system, run, sizes, start, mesh, closeness)
    return refine_until_verified(first, run, sizes, start.most_rounds or SETTINGS.most_rounds)


def resume(
    system: System, run: Run, sizes: Array, mesh: Mesh, verdict: Verdict, rounds: int
) -> Attempt:
    """Begin on this mesh from an answer found on another."""
    extremal = verdict.extremal
    scales = solver_scales(system, verdict, sizes)
    coordinates = choose_coordinates(system, extremal)
    system = smooth(system, extremal, scales, run.tol)
    transcription = Transcription(system, mesh, radau(DEGREE), scales, coordinates, extremal)
    start = warm_start(transcription, system, extremal)
    first = Discretisation(transcription, run, Closeness.WARM).solve(system, run, start)
    return refine_until_verified(first, run, sizes, rounds)


@keeps_best
def refine_until_verified(
    solved: DiscreteSolution,
    run: Run,
    sizes: Array,
    rounds: int = SETTINGS.most_rounds,
    *,
    guarded: bool = False,
) -> Iterator[Attempt]:
    """Take a first discrete solution through rounds of refinement (Betts, 2010, section 4.7).

    If `guarded`, each solve keeps to a trust region about the states of the last.
    """
    stopping = Stopping(rounds)
    barrier_factor = 1.0
    for done in itertools.count():
        # Within a trust region, a run that was only cut short cannot have gone far wrong.
        cut_short = guarded and solved.outcome.ending is Ending.ITERATION_LIMIT
        if not (solved.outcome.usable or cut_short):
            yield Attempt(obstacle=solved.obstacle())
            return
        system = solved.system
        extremal = solved.extremal()
        tol = working_tolerance(system, run.tol)
        scales = measure_scales(system, extremal, sizes)
        errors = interval_errors(system, extremal, scales)
        resolved = errors.max() < UNRESOLVED
        if stopping.shortfalls and not (resolved or solved.outcome.converged or guarded):
            # The optimiser has left a good answer for an artefact. A trust region prevents that.
            yield stopped(Reason.NOT_CONVERGED)
            return
        judged = judge(system, extremal, tol) if resolved else Attempt()
        verdict = judged.best
        if resolved and tol == run.tol:
            yield judged
            if judged.verified or judged.refuted:
                return
            stopping.shortfalls.append(verdict.shortfall() if verdict else np.inf)
        if verdict:
            scales = solver_scales(system, verdict, sizes)
            mesh = refine_judged(system, solved.mesh(), verdict, errors, tol)
            if len(stopping.shortfalls) > 1 and verdict.shortfall("principle") > 1:
                barrier_factor *= SETTINGS.barrier_cut
                barrier_factor = max(barrier_factor, SETTINGS.least_barrier_factor)
        else:
            mesh = refine_unresolved(system, solved.mesh(), extremal.grid, errors, tol)
        if obstacle := stopping.obstacle(done, mesh, verdict) or over_the_cap(system, mesh):
            yield Attempt(obstacle=judged.obstacle or obstacle)
            return
        check_clock()
        if resolved:
            system = narrower(system, extremal, scales, run.tol)
        if guarded:
            solved = GuardedRound(system, run, extremal, scales, barrier_factor).solve(mesh)
        else:
            following = _NextRound(system, run, extremal, scales, barrier_factor)
            solved = following.solve(mesh, solved.transcription.coordinates, verdict)


@dataclass(frozen=True)
class _NextRound:
    """The solve on a refined mesh, which starts from the last round's `extremal`."""

    system: System
    run: Run
    extremal: Extremal
    scales: Scales
    barrier_factor: float

    def solve(
        self, mesh: Mesh, coordinates: Coordinates, verdict: Verdict | None
    ) -> DiscreteSolution:
        if verdict and verdict.error_estimate > FAR_OFF:
            coordinates = coordinates.widened(choose_coordinates(self.system, verdict.trajectory))
        if not (verdict and verdict.error_estimate < SETTINGS.error_with_right_arcs):
            mesh = dataclasses.replace(mesh, bang_arcs=())
        solved = self._warm(mesh, coordinates)
        if solved.outcome.converged or verdict is None:
            return solved
        # On a fixed mesh, a bang arc that has far to go moves there an interval at a time.
        written = self.system.exact or self.system
        if may_move(written, verdict) and (pinned := pinned_mesh(written, verdict)):
            with_free_switches = self._warm(pinned, coordinates)
            if with_free_switches.outcome.converged:
                return with_free_switches
        if solved.outcome.usable:
            return self._carried_on(solved)
        return self._without_multipliers(mesh, verdict)

    def _transcribe(self, mesh: Mesh, coordinates: Coordinates) -> Transcription:
        rule = radau(DEGREE)
        return Transcription(self.system, mesh, rule, self.scales, coordinates, self.extremal)

    def _warm(self, mesh: Mesh, coordinates: Coordinates) -> DiscreteSolution:
        transcription = self._transcribe(mesh, coordinates)
        start = warm_start(transcription, self.system, self.extremal)
        optimiser = Discretisation(transcription, self.run, Closeness.WARM, self.barrier_factor)
        return optimiser.solve(self.system, self.run, start)

    def _carried_on(self, solved: DiscreteSolution) -> DiscreteSolution:
        """One more run, as refining an unfinished answer cuts for errors that are about to go."""
        transcription = solved.transcription
        if len(transcription.layout.edges) > LARGE_MESH:
            return solved
        optimiser = Discretisation(transcription, self.run, Closeness.WARM, self.barrier_factor)
        further = next(optimiser.further_runs(solved, self.run), solved)
        return further if further.outcome.usable else solved

    def _without_multipliers(self, mesh: Mesh, verdict: Verdict) -> DiscreteSolution:
        coordinates = choose_coordinates(self.system, verdict.trajectory, eager=True)
        transcription = self._transcribe(mesh, coordinates)
        start = cold_start(transcription, self.extremal.policy, self.extremal.states)
        optimiser = Discretisation(transcription, self.run, Closeness.NEAR, self.barrier_factor)
        return optimiser.solve(self.system, self.run, start)
