"""One solve of the collocation equations on one mesh."""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ocp.collocation.coordinates import choose_coordinates, plain_coordinates
from ocp.collocation.transcription import Transcription
from ocp.collocation.transfer import cold_start, read_extremal, solved_mesh
from ocp.dynamics.extremal import Extremal, unpriced
from ocp.dynamics.mesh import DEGREE, Mesh
from ocp.dynamics.scales import measure_scales
from ocp.dynamics.smoothing import smooth
from ocp.dynamics.trajectory import objective_of
from ocp.model.system import System
from ocp.nlp.optimiser import Optimiser
from ocp.nlp.program import Closeness, Ending, Iterate, Options, Outcome
from ocp.numerics.compiled import Array
from ocp.numerics.intervals import Interval
from ocp.numerics.radau import radau
from ocp.results.solution import Iteration
from ocp.search.attempt import Obstacle, Reason
from ocp.search.run import Run
from ocp.search.starts import Start

_REASONS = {
    Ending.INFEASIBLE: Reason.OFF_THE_EQUATIONS,
    Ending.TIME_LIMIT: Reason.TIME_LIMIT,
    Ending.UNDEFINED: Reason.UNDEFINED,
}


@dataclass(frozen=True, eq=False)
class DiscreteSolution:
    """What the optimiser made of a transcription of this system."""

    system: System
    transcription: Transcription
    outcome: Outcome

    def extremal(self) -> Extremal:
        degree = self.transcription.rule.degree
        scheme = f"Radau collocation of degree {degree}, solved by {self.outcome.optimiser}"
        found = read_extremal(self.transcription, self.system, self.outcome.iterate)
        return dataclasses.replace(found, scheme=scheme)

    def mesh(self) -> Mesh:
        """The mesh, with its free instants where the optimiser put them."""
        return solved_mesh(self.transcription, self.system, self.outcome.iterate)

    def obstacle(self) -> Obstacle:
        """Why the outcome is of no use, naming the variable that ran away if one did."""
        outcome = self.outcome
        if not outcome.unbounded and outcome.ending is not Ending.DIVERGED:
            return _REASONS.get(outcome.ending, Reason.NOT_CONVERGED).given()
        unknown = int(np.argmax(np.abs(outcome.iterate.x)))
        name, time = self.transcription.layout.identify(unknown)
        value = outcome.iterate.x[unknown] * self.transcription.unit[unknown]
        reason = Reason.UNBOUNDED if outcome.unbounded else Reason.DIVERGED
        return reason.given(name=name, value=value, time=time)


class Discretisation:
    """A transcription with its optimiser, to be solved for any parameter values."""

    def __init__(
        self,
        transcription: Transcription,
        run: Run,
        closeness: Closeness,
        barrier_factor: float = 1.0,
        gap: float = 0.0,
    ) -> None:
        self.transcription = transcription
        options = Options(run.tol, closeness, barrier_factor, run.seconds_left, run.verbose, gap)
        self._optimiser = Optimiser(transcription.program, options)

    def solve(
        self, system: System, run: Run, start: Iterate, box: Interval | None = None
    ) -> DiscreteSolution:
        """`box` is a trust region for the states. The run's history gains a row."""
        instance = self.transcription.instance(system)
        guarded = None
        if box:
            lower, upper = (np.clip(side, instance.lower, instance.upper) for side in box)
            guarded = instance._replace(lower=lower, upper=upper)
        outcome = self._optimiser.solve(instance, start, guarded)
        self.transcription.clear_noise(outcome.iterate.x)
        self._record(system, run, outcome)
        return DiscreteSolution(system, self.transcription, outcome)

    def further_runs(
        self, solved: DiscreteSolution, run: Run, box: Interval | None = None
    ) -> Iterator[DiscreteSolution]:
        """The optimiser again, for as long as it is its iterations that run out. Along a flat
        valley, a few short runs get further than one long one."""
        while solved.outcome.ending is Ending.ITERATION_LIMIT:
            solved = self.solve(solved.system, run, solved.outcome.iterate, box)
            yield solved

    def _record(self, system: System, run: Run, outcome: Outcome) -> None:
        size = self.transcription.scales.controllable
        intervals = len(self.transcription.layout.edges) - 1
        objective = objective_of(system, outcome.iterate.f * size, system.end)
        change = abs(objective - run.history[-1].objective) / size if run.history else np.nan
        run.history.append(Iteration(intervals, outcome.iterations, objective, change))
        run.report(f"collocation on {intervals} intervals: J = {objective:.9g}")


def solve_from_start(
    system: System,
    run: Run,
    sizes: Array,
    start: Start,
    mesh: Mesh,
    closeness: Closeness,
) -> DiscreteSolution:
    """Transcribe about a simulated start, and solve. `sizes` are the controls' natural sizes."""
    path = start.trajectory
    scales = measure_scales(system, path, sizes)
    guide = unpriced(system, path.policy, path.states, path.cost)
    coordinates = plain_coordinates(system)
    if start.logarithms != "none":
        coordinates = choose_coordinates(system, path, eager=start.logarithms == "all")
    system = smooth(system, path, scales)
    transcription = Transcription(system, mesh, radau(DEGREE), scales, coordinates, guide)
    first = cold_start(transcription, path.policy, path.states)
    return Discretisation(transcription, run, closeness).solve(system, run, first)
