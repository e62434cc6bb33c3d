"""`write_results`: the files that `--out` leaves in a folder."""

import json
from pathlib import Path
from typing import Any

from pandas import DataFrame

from ocp.errors import InputError
from ocp.files import StrPath, writable_folder, write_atomically
from ocp.report.display import plot
from ocp.report.style import save_figure
from ocp.results.simulation import Simulation
from ocp.results.solution import Solution
from ocp.results.solution_file import save_solution
from ocp.studies.comparison import Comparison

_FIGURE = ("figure.png", "figure.pdf", "figure.svg")


def write_results(result: Any, folder: StrPath) -> list[Path]:
    """Write a result's data and figures into the folder, and return the files."""
    kind = type(result).__name__.lower()
    if kind not in (
        "solution",
        "simulation",
        "comparison",
        "analysis",
        "strategies",
        "scan",
        "benchmark",
    ):
        raise InputError(
            f"a {type(result).__name__} has no files. Pass the result of a solve or a study."
        )
    out = writable_folder(folder)
    if isinstance(result, Solution):
        return _solution_files(result, out) + _figure(result, out, result.objective is not None)
    written = [
        write_atomically(out / f"{kind}.json", json.dumps(result.to_dict(), indent=1) + "\n")
    ]
    if isinstance(result, Comparison):
        both = (result.direct, result.sweep)
        written += [
            path for s in both for path in _solution_files(s, writable_folder(out / s.method))
        ]
        return written + _figure(result, out, any(s.objective is not None for s in both))
    if isinstance(result, Simulation):
        return (
            written + _trajectory(result, out) + _figure(result, out, result.objective is not None)
        )
    if kind == "analysis":
        return written + _figure(
            result, out, any(abs(index) > 0 for index in result.sensitivity.values())
        )
    written.append(write_table(result.to_frame(), out / f"{kind}.csv"))
    if kind == "benchmark":
        from ocp.report.benchmark_page import write_benchmark  # needs SymPy and Jinja2

        return written + write_benchmark(result, out)
    return written + _figure(result, out, True)


def write_table(frame: DataFrame, path: Path) -> Path:
    """Write CSV in which no text can be taken for a formula by a spreadsheet."""

    def as_text(cell: Any) -> Any:
        risky = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{cell}" if risky else cell

    safe = (
        frame.map(as_text) if len(frame.select_dtypes("number").columns) < frame.shape[1] else frame
    )
    return write_atomically(path, safe.to_csv(index=False, lineterminator="\n"))


def _solution_files(solution: Solution, out: Path) -> list[Path]:
    return [save_solution(solution, out / "solution.json"), *_trajectory(solution, out)]


def _trajectory(result: Solution | Simulation, out: Path) -> list[Path]:
    if result.objective is None:
        return _set_aside(out, "trajectory.csv")
    return [write_table(result.to_frame(), out / "trajectory.csv")]


def _figure(result: Any, out: Path, exists: bool) -> list[Path]:
    return save_figure(plot(result), out / "figure") if exists else _set_aside(out, *_FIGURE)


def _set_aside(out: Path, *names: str) -> list[Path]:
    """An earlier run's file must neither pass for this run's nor be lost."""
    for name in names:
        if (out / name).is_file():
            (out / name).replace(out / f"previous-{name}")
    return []
