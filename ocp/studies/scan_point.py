"""One point of a scan, as a worker solves it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ocp.direct.continuation import Continuation
from ocp.dynamics.extremal import Extremal
from ocp.dynamics.trajectory import Trajectory
from ocp.errors import InputError
from ocp.model.infection import infected_states
from ocp.model.problem import Problem, compact, from_document, section_of, system_of
from ocp.numerics.deadline import limited_to
from ocp.search.attempt import Attempt
from ocp.search.run import Run
from ocp.solving.rewriting import is_core
from ocp.solving.solve import solve
from ocp.studies.measures import peak_of
from ocp.threads import one_at_a_time

_SAMPLES = 121
_MOST_CONTROLS = 12
_MOST_STATES = 6


@dataclass(frozen=True)
class ScanPoint:
    """`peak` is that of the counted infected. `_controls` samples the policy, for the figure.
    `value` is that of a scan without optimisation, whose status is "evaluated"."""

    parameters: dict[str, float]
    status: str
    objective: float | None
    error_estimate: float | None
    message: str
    seconds: float = 0.0
    peak: float | None = None
    _controls: dict[str, list[float]] | None = field(default=None, repr=False)
    value: float | None = None

    @property
    def answered(self) -> bool:
        return self.status in ("optimal", "evaluated")

    @property
    def timed_out(self) -> bool:
        return self.status != "optimal" and "the time limit" in self.message


@dataclass(frozen=True, eq=False)
class Job:
    """What all points share. `document` is the model at the anchor, where `anchor` solves it."""

    key: str
    document: dict[str, Any]
    anchor: Extremal | None
    tol: float
    time_limit: float | None
    with_policies: bool = False


class PointSolver:
    def __init__(self, job: Job) -> None:
        self.job = job
        self.problem = from_document(job.document)
        self.continuation = job.anchor and Continuation(
            system_of(self.problem), job.anchor, Run(job.tol, job.time_limit)
        )
        _, self.counted = infected_states(self.problem)

    @np.errstate(all="ignore")
    def solve(self, parameters: dict[str, float]) -> ScanPoint:
        run = Run(self.job.tol, self.job.time_limit)
        attempt = Attempt()
        try:
            problem = self.problem.with_parameters(**parameters)
        except InputError as error:
            return ScanPoint(parameters, "failed", None, None, str(error))
        if self.continuation and is_core(problem) and self.continuation.serves(system_of(problem)):
            with limited_to(run.seconds_left):
                attempt = self.continuation.solve(system_of(problem), run)
        if attempt.best and attempt.verified:
            objective = attempt.best.trajectory.objective
            error_estimate = attempt.best.error_estimate
            return ScanPoint(
                parameters,
                "optimal",
                objective,
                error_estimate,
                "",
                run.seconds,
                *self._curves(attempt.best.trajectory),
            )
        left = run.time_limit and max(run.seconds_left, 1e-3)
        solution = solve(problem, tol=run.tol, time_limit=left)
        reason = "" if solution.status == "optimal" else solution.message
        return ScanPoint(
            parameters,
            solution.status,
            solution.objective,
            solution.error_estimate,
            reason,
            run.seconds,
            *self._curves(solution._trajectory),
        )

    def _curves(
        self, path: Trajectory | None
    ) -> tuple[float | None, dict[str, list[float]] | None]:
        if path is None:
            return None, None
        return peak_of(path, self.counted), sampled_curves(
            self.problem, path
        ) if self.job.with_policies else None


def has_orders(problem: Problem) -> bool:
    return any("order" in state for state in section_of(compact(problem), "states").values())


def sampled_curves(problem: Problem, path: Trajectory) -> dict[str, list[float]] | None:
    """The controls; and the states too of a model with orders, whose papers draw them for each."""
    times = np.linspace(path.policy.edges[0], path.end, _SAMPLES)
    columns = dict(zip(problem.controls[:_MOST_CONTROLS], path.policy(times).T, strict=False))
    if has_orders(problem):
        columns = (
            dict(zip(problem.states[:_MOST_STATES], path.states(times).T, strict=False)) | columns
        )
    rounded = {
        name: [float(f"{value:.6g}") for value in curve]
        for name, curve in ({"t": times} | columns).items()
    }
    return rounded if columns else None


_solvers: dict[str, PointSolver] = {}


@one_at_a_time
def solve_point(job: Job, parameters: dict[str, float]) -> ScanPoint:
    """Solve a point with this process's solver for the job. Whatever goes wrong becomes a row."""
    try:
        if job.key not in _solvers:
            _solvers.clear()
            _solvers[job.key] = PointSolver(job)
        return _solvers[job.key].solve(parameters)
    except Exception as error:
        return ScanPoint(parameters, "failed", None, None, f"{type(error).__name__}: {error}")
