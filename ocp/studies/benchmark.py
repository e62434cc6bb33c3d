"""`benchmark`: collocation against the two sweeps, in error, time and convergence."""

from __future__ import annotations

import functools
import itertools
import statistics
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from ocp import limits
from ocp.files import StrPath
from ocp.model.catalogue import catalogue
from ocp.model.loading import load_all
from ocp.model.problem import Problem, recompiled
from ocp.results.result import Result, plain
from ocp.results.solution import Iteration, Solution
from ocp.solving.admission import METHODS, check_count, solvable_system, start_run
from ocp.solving.solve import solve
from ocp.studies.comparison import differences, is_independent
from ocp.studies.regions import linked_regions
from ocp.threads import one_at_a_time

if TYPE_CHECKING:
    from pandas import DataFrame

REFERENCE_TOLERANCES = (1e-9, 1e-8, 1e-7)
_OTHER_TOLERANCES = (1e-2, 1e-4, 1e-8)
_OTHER_STEPS = (100, 300, 3000)
_TOO_SLOW_TO_REPEAT = 3.0
_SIZES = (1, 4, 16, 64)


@dataclass(frozen=True)
class BenchmarkRun:
    """One method at one setting. `main` marks the runs at the tolerance asked for; the others
    trace work against precision. Errors are measured from the reference solution."""

    problem: str
    method: str
    setting: str
    main: bool
    status: str
    objective: float | None
    error: float | None
    control_difference: float | None
    iterations: int
    seconds: float
    repeats: int
    message: str
    _history: tuple[Iteration, ...] = field(repr=False)


@dataclass(frozen=True)
class SizeRun:
    """One method on linked regions, which have three states and a control each."""

    regions: int
    states: int
    method: str
    status: str
    objective: float | None
    seconds: float


@dataclass(frozen=True, eq=False, repr=False)
class Benchmark(Result):
    """`references` gives each problem's reference J and its tolerance, or None if none verified."""

    runs: tuple[BenchmarkRun, ...]
    references: dict[str, tuple[float, float] | None]
    sizes: tuple[SizeRun, ...] = ()

    def to_frame(self) -> DataFrame:
        import pandas as pd

        return pd.DataFrame(self.to_dict()["runs"])

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        runs = [{"problem": run.problem} | plain(run) for run in self.runs]
        return {"runs": runs, "references": plain(self.references), "sizes": plain(self.sizes)}


@one_at_a_time
def benchmark(
    problems: Sequence[Problem | StrPath] | Problem | StrPath | None = None,
    *,
    tol: float = 1e-6,
    repeats: int = 3,
    sizes: Sequence[int] | None = None,
    time_limit: float | None = 30,
    progress: Callable[[str], None] | None = None,
) -> Benchmark:
    """Run each method on each problem, and on linked regions of these `sizes`. With no problems
    given: the papers', their variants, and 1 to 64 regions. `time_limit` is for each solve."""
    check_count("repeats", repeats, 1, 1000)
    start_run(tol, time_limit)
    sizes = (() if problems else _SIZES) if sizes is None else sizes
    for size in sizes:
        check_count("sizes", size, 1, limits.CONTROLS)
    named = load_all(problems or default_names())
    for problem in named.values():
        solvable_system(problem)
    runs = []
    references = dict[str, tuple[float, float] | None]()
    for name, problem in named.items():
        report = functools.partial(_report, progress, name)
        report("reference")
        tight = (solve(problem, tol=t, time_limit=time_limit) for t in REFERENCE_TOLERANCES)
        reference = next((solution for solution in tight if solution.status == "optimal"), None)
        references[name] = (reference.objective or 0.0, reference.tol) if reference else None
        runs += _runs(name, problem, reference, tol, repeats, time_limit, report)
    grown = []
    for size, method in itertools.product(sizes, ("direct", "sweep")):
        _report(progress, f"{size} regions", method)
        found = solve(linked_regions(size), method=method, tol=tol, time_limit=time_limit)
        grown.append(
            SizeRun(
                size,
                len(found.problem.states),
                method,
                found.status,
                found.objective,
                found.seconds,
            )
        )
    return Benchmark(tuple(runs), references, tuple(grown))


def default_names() -> list[str]:
    return [entry.name for entry in catalogue() if entry.group in ("papers", "variants")]


def _report(progress: Callable[[str], None] | None, name: str, text: str) -> None:
    if progress:
        progress(f"{name}: {text}")


def _runs(
    name: str,
    problem: Problem,
    reference: Solution | None,
    tol: float,
    repeats: int,
    time_limit: float | None,
    report: Callable[[str], None],
) -> list[BenchmarkRun]:
    def attempt(method: str, tol: float = tol, steps: int | None = None) -> Solution:
        report(method)
        fresh = recompiled(problem)
        return solve(fresh, method=method, tol=tol, steps=steps, time_limit=time_limit)

    def summary(solutions: list[Solution], setting: str, main: bool) -> BenchmarkRun:
        first = solutions[0]
        comparable = reference and first.objective is not None
        error, control = differences(reference, first) if reference and comparable else (None, None)
        seconds = statistics.median(solution.seconds for solution in solutions)
        handed_over = first.method == "sweep" and not is_independent(first)
        reason = "" if first.status == "optimal" and not handed_over else first.message
        return BenchmarkRun(
            name, first.method, setting, main, first.status, first.objective, error, control,
            first.iterations, seconds, len(solutions), reason, first.history,
        )  # fmt: skip

    timed: dict[str, list[Solution]] = {method: [] for method in METHODS}
    for _ in range(repeats):  # interleaved, as a machine's speed drifts
        for method, solutions in timed.items():
            if not solutions or solutions[0].seconds < _TOO_SLOW_TO_REPEAT:
                solutions.append(attempt(method))
    runs = []
    for method, solutions in timed.items():
        textbook = method == "textbook"
        first = solutions[0]
        runs.append(summary(solutions, "1000 steps" if textbook else f"tol {tol:g}", main=True))
        if first.objective is None or first.seconds > _TOO_SLOW_TO_REPEAT:
            continue
        if textbook:
            runs += [
                summary([attempt(method, steps=n)], f"{n} steps", main=False) for n in _OTHER_STEPS
            ]
        else:
            runs += [
                summary([attempt(method, tol=t)], f"tol {t:g}", main=False)
                for t in _OTHER_TOLERANCES
                if t != tol
            ]
    return runs
