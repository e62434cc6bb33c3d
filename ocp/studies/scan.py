"""`scan`: the verified optimum, or an outcome, over a grid or a Latin hypercube of parameter
values."""

from __future__ import annotations

import contextlib
import dataclasses
import hashlib
import json
import os
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ocp.errors import InputError
from ocp.files import StrPath
from ocp.language.annotations import plain_values
from ocp.language.schema import CORE_SECTIONS
from ocp.model.problem import Problem, compact, system_of
from ocp.numerics.compiled import Array
from ocp.results.result import Result, plain
from ocp.search.run import Run
from ocp.solving.admission import check_count, refusal, solvable_system, start_run
from ocp.solving.request import Request
from ocp.solving.rewriting import is_core
from ocp.solving.system_stages import solve_system
from ocp.studies import scan_workers
from ocp.studies.scan_design import Vary, design, partial_rank_correlations, significance
from ocp.studies.scan_journal import Journal
from ocp.studies.scan_point import Job, ScanPoint
from ocp.threads import one_at_a_time
from ocp.wide.admission import is_wide

if TYPE_CHECKING:
    from pandas import DataFrame

# The anchor is solved more tightly, so that its mesh is fine enough for its neighbours too.
_ANCHOR_MARGIN = 10
_FEWEST_FOR_PROCESSES = 4
# Of a larger scan, the policies are neither kept nor drawn.
_MOST_POLICIES = 200
# The relative error of an outcome that is evaluated, and not optimised.
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False, repr=False)
class Scan(Result):
    """`prcc` holds, for a Latin hypercube, each parameter's partial rank correlation with J, or
    with the outcome that the scan is `of`. `p_values` test each against no correlation."""

    problem: Problem
    points: tuple[ScanPoint, ...]
    prcc: dict[str, float | None] | None
    p_values: dict[str, float | None] | None = None
    of: str | None = None

    def to_frame(self) -> DataFrame:
        """A row for each point: the parameters, then status, objective, error_estimate, message,
        peak; or, without optimisation, status, value, message."""
        import pandas as pd

        outcome = ["status", "objective", "error_estimate", "message", "peak"]
        if self.of:
            outcome = ["status", "value", "message"]
        rows = [
            [*p.parameters.values(), *(getattr(p, key) for key in outcome)] for p in self.points
        ]
        return pd.DataFrame(rows, columns=[*self.points[0].parameters, *outcome])

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        return plain(self)


def scan(
    problem: Problem,
    vary: Vary,
    *,
    of: str | None = None,
    samples: int | None = None,
    seed: int = 0,
    jobs: int | None = None,
    scheduler: str | None = None,
    out: StrPath | None = None,
    tol: float = 1e-6,
    time_limit: float | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Scan:
    """Solve and verify at every point. A point that fails is a row with its reason.

    vary: each parameter's values, for a grid; with `samples`, its low and high value.
    of: "R0", or an outcome such as "max(I)", to evaluate at the baseline in place of solving.
    jobs: local processes (default: one for each core). scheduler: a Dask scheduler's address.
    out: a folder in which points are recorded as they finish, and from which a scan resumes.
    time_limit: seconds for each point. progress: called with the points done and their number.
    """
    (solvable_system if of is None else system_of)(compact(problem))
    start_run(tol, time_limit)
    if jobs is not None:
        check_count("jobs", jobs, 1, 1024)
        if scheduler:
            raise InputError("jobs: a cluster decides its own number of workers. Leave it out.")
    names, values = design(problem, vary, samples, seed)
    report = progress or (lambda *_: None)
    centre = dict(zip(names, np.median(values, axis=0).tolist(), strict=True))
    if of is not None:
        if scheduler:
            raise InputError(
                "scheduler: a scan without optimisation runs in this process. Leave it out."
            )
        if out is not None and Journal.exists(out):
            raise InputError(f"{out}: holds the results of another scan. Choose another folder.")
        from ocp.studies.outcomes import Outcome  # it brings the whole of the analysis

        outcome = Outcome(problem, of, centre)
        evaluated = []
        for row in values.tolist():
            evaluated.append(outcome.at(dict(zip(names, row, strict=True)), time_limit))
            report(len(evaluated), len(values))
        return _correlated(Scan(problem, tuple(evaluated), None, of=of), samples, _ROUNDING)
    journal = Journal(out, _fingerprint(problem, names, values, tol)) if out is not None else None
    done = journal.finished() if journal else {}
    tasks = [
        (i, dict(zip(names, row, strict=True)))
        for i, row in enumerate(values.tolist())
        if i not in done
    ]
    report(len(done), len(values))
    with contextlib.ExitStack() as stack:
        client = (
            stack.enter_context(scan_workers.connect(scheduler)) if scheduler and tasks else None
        )
        if tasks:
            job = anchored_job(problem, centre, tol, time_limit)
            job = dataclasses.replace(job, with_policies=len(values) <= _MOST_POLICIES)
            results = stack.enter_context(contextlib.closing(_results(job, tasks, client, jobs)))
            for index, point in results:
                done[index] = point
                if journal:
                    journal.add(index, point)
                report(len(done), len(values))
    points = tuple(done[index] for index in range(len(values)))
    return _correlated(Scan(problem, points, None), samples, tol)


def _correlated(study: Scan, samples: int | None, tol: float) -> Scan:
    if samples is None:
        return study
    names = list(study.points[0].parameters)
    answered = [point for point in study.points if point.answered]
    values = np.reshape([list(point.parameters.values()) for point in answered], (-1, len(names)))
    outcome = np.array(
        [point.value if study.of else point.objective for point in answered], dtype=float
    )
    # Differences within the tolerance are noise, and must not pass for a trend.
    outcome *= len(outcome) and np.ptp(outcome) > 2 * tol * np.abs(outcome).max()
    prcc = dict(zip(names, partial_rank_correlations(values, outcome), strict=True))
    p_values = {name: significance(value, *values.shape) for name, value in prcc.items()}
    return dataclasses.replace(study, prcc=prcc, p_values=p_values)


def _results(job: Job, tasks: list[scan_workers.Task], client: Any, jobs: int | None) -> Any:
    if client:
        return scan_workers.on_cluster(job, tasks, client)
    cores = (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )
    jobs = jobs or (cores if len(tasks) >= _FEWEST_FOR_PROCESSES else 1)
    return (
        scan_workers.in_local_processes(job, tasks, jobs)
        if jobs > 1
        else scan_workers.in_this_process(job, tasks)
    )


@one_at_a_time
def anchored_job(
    problem: Problem, centre: dict[str, float], tol: float, time_limit: float | None
) -> Job:
    """Solve at the centre of the scan, for every point to start from."""
    with contextlib.suppress(InputError):
        problem = problem.with_parameters(**centre)
    system = system_of(compact(problem))
    anchor = None
    run = Run(max(tol / _ANCHOR_MARGIN, 1e-10), time_limit)
    # Continuation is by collocation, which a wide model is better without.
    if not is_wide(system) and not refusal(problem, "direct") and is_core(problem):
        centre_solution = solve_system(problem, system, Request(run, auxiliary=True))
        anchor = centre_solution._extremal if centre_solution.status == "optimal" else None
    return Job(uuid.uuid4().hex, problem.to_dict(), anchor, tol, time_limit)


def _fingerprint(problem: Problem, names: list[str], values: Array, tol: float) -> str:
    model = {
        key: own for key, own in problem.to_dict().items() if key in (*CORE_SECTIONS, "groups")
    }
    if "parameters" in model:
        model["parameters"] = plain_values(model["parameters"])
    return hashlib.sha256(
        json.dumps([model, names, values.tolist(), tol], sort_keys=True).encode()
    ).hexdigest()
