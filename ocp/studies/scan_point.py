"""One point of a scan, as a worker solves it."""

import threading
from dataclasses import dataclass
from typing import Any

import numpy as np

from ocp.direct.continuation import Continuation
from ocp.dynamics.deadline import limited_to
from ocp.dynamics.extremal import Extremal
from ocp.errors import InputError
from ocp.model.problem import from_document, system_of
from ocp.search.attempt import Attempt
from ocp.search.run import Run
from ocp.solving.solve import solve


@dataclass(frozen=True)
class ScanPoint:
    parameters: dict[str, float]
    status: str
    objective: float | None
    error_estimate: float | None
    message: str
    seconds: float = 0.0


@dataclass(frozen=True, eq=False)
class Job:
    """What all points share. `document` is the model at the anchor, where `anchor` solves it."""

    key: str
    document: dict[str, Any]
    anchor: Extremal | None
    tol: float
    time_limit: float | None


class PointSolver:
    def __init__(self, job: Job) -> None:
        self.job, self.problem = job, from_document(job.document)
        self.continuation = job.anchor and Continuation(
            system_of(self.problem), job.anchor, job.tol
        )

    @np.errstate(all="ignore")
    def solve(self, parameters: dict[str, float]) -> ScanPoint:
        run, attempt = Run(self.job.tol, self.job.time_limit), Attempt()
        try:
            problem = self.problem.with_parameters(**parameters)
        except InputError as error:
            return ScanPoint(parameters, "failed", None, None, str(error))
        if self.continuation and self.continuation.serves(system_of(problem)):
            with limited_to(run.seconds_left):
                attempt = self.continuation.solve(system_of(problem), run)
        if attempt.best and attempt.verified:
            objective, error_estimate = (
                attempt.best.trajectory.objective,
                attempt.best.error_estimate,
            )
            return ScanPoint(parameters, "optimal", objective, error_estimate, "", run.seconds)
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
        )


_solvers: dict[str, PointSolver] = {}
_one_at_a_time = threading.Lock()  # CasADi is not thread-safe, and a Dask worker may have threads


def solve_point(job: Job, parameters: dict[str, float]) -> ScanPoint:
    """Solve a point with this process's solver for the job. Whatever goes wrong becomes a row."""
    with _one_at_a_time:
        try:
            if job.key not in _solvers:
                _solvers.clear()
                _solvers[job.key] = PointSolver(job)
            return _solvers[job.key].solve(parameters)
        except Exception as error:
            return ScanPoint(parameters, "failed", None, None, f"{type(error).__name__}: {error}")
