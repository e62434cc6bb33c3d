"""`write_results`: the files that `--out` leaves in a folder."""

from __future__ import annotations

import functools
import json
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ocp.errors import InputError
from ocp.files import (
    StrPath,
    check_not_input,
    protecting,
    set_aside,
    writable_file,
    writable_folder,
    write_atomically,
)
from ocp.model.problem import files_of
from ocp.report.kinds import has_figure, problem_of
from ocp.report.summary import of_sensitivity
from ocp.results.result import plain
from ocp.results.solution import Solution
from ocp.results.solution_file import save_solution
from ocp.showing import display
from ocp.threads import one_at_a_time

if TYPE_CHECKING:
    from pandas import DataFrame

_FIGURE = ("figure.png", "figure.pdf", "figure.svg")
_DIAGRAM = ("flows.pdf", "flows.svg")
FILES = {
    "solution": ("solution.json", "trajectory.csv", *_FIGURE),
    "simulation": ("simulation.json", "trajectory.csv", *_FIGURE),
    "comparison": (
        "comparison.json",
        *(
            f"{method}/{name}"
            for method in ("direct", "sweep")
            for name in ("solution.json", "trajectory.csv")
        ),
        *_FIGURE,
    ),
    "derivation": ("derivation.json", "derivation.txt", "derivation.tex"),
    "analysis": ("analysis.json", "analysis.tex", *_FIGURE, *_DIAGRAM),
    "audit": ("audit.json", "audit.tex"),
    "fit": ("fit.json", "fit.tex", "fitted.toml", "draws.csv", "fit.csv", *_FIGURE),
    "robust": ("robust.json", "robust.tex", "trajectory.csv", *_FIGURE),
    "strategies": ("strategies.json", "strategies.tex", "strategies.csv", *_FIGURE),
    "scan": ("scan.json", "scan.tex", "scan.csv", *_FIGURE),
    "tradeoff": ("tradeoff.json", "tradeoff.tex", "tradeoff.csv", *_FIGURE),
    "benchmark": ("benchmark.json", "benchmark.tex", "benchmark.csv"),
}


def is_workbook(path: StrPath) -> bool:
    return Path(path).suffix.lower() == ".xlsx" and not Path(path).is_dir()


def check_workbook(path: StrPath, kind: str) -> Path:
    if kind != "solution":
        raise InputError(
            f"{path}: only the result of a solve is written as a workbook. Name a folder."
        )
    return writable_file(path)


def check_folder(folder: StrPath, kind: str) -> Path:
    """Before any work: that the files can be written, and that none of them is an input."""
    out = writable_folder(folder)
    for name in FILES[kind]:
        check_not_input(out / name)
    return out


@one_at_a_time
def write_results(result: Any, folder: StrPath, **choices: Any) -> list[Path]:
    """Write a result's data and figures into the folder, and return the files. The `choices` are
    those of `plot`. A solution can be written as one .xlsx file instead: its schedule."""
    if (kind := type(result).__name__.lower()) not in FILES:
        raise InputError(
            f"a {type(result).__name__} has no files. Pass the result of a solve or a study."
        )
    problem = problem_of(result)
    if is_workbook(folder):
        from ocp.report.workbook import write_schedule

        with protecting(files_of(problem) if problem else ()):
            return [write_schedule(result, check_workbook(folder, kind))]
    written = list[Path]()
    with protecting([*(files_of(problem) if problem else ()), *getattr(result, "_inputs", ())]):
        out = check_folder(folder, kind)
        figure = functools.cache(lambda: display().plot(result, **choices))
        for name in FILES[kind]:
            method, _, file = name.rpartition("/")
            written += _write(
                getattr(result, method) if method else result, out / name, file, figure
            )
        if kind == "benchmark":
            from ocp.report.benchmark_page import write_benchmark

            written += write_benchmark(result, out)
    return written


def _write(result: Any, path: Path, name: str, figure: Callable[[], Any]) -> list[Path]:
    if name == "solution.json":
        return [save_solution(result, path)]
    if path.suffix == ".json":
        return [write_atomically(path, json.dumps(plain(result.to_dict()), indent=1) + "\n")]
    if path.suffix in (".tex", ".txt"):
        return [write_atomically(path, result.to_latex() if path.suffix == ".tex" else str(result))]
    if name in _DIAGRAM:
        return _write_diagram(result, path)
    if not (has_figure(result) if name in _FIGURE else getattr(result, "objective", 0) is not None):
        set_aside(path)
        return []
    if name in _FIGURE:
        from ocp.report.style import laid_out, render

        return [write_atomically(path, render(laid_out(figure()), path.suffix[1:]))]
    if name == "fitted.toml":
        from ocp.model.editing import edited_text

        return [write_atomically(path, edited_text(result.fitted, path.parent))]
    return [write_table(result.draws() if name == "draws.csv" else result.to_frame(), path)]


def _write_diagram(analysis: Any, path: Path) -> list[Path]:
    from ocp.report.flow_diagram import flow_diagram
    from ocp.report.style import render

    if diagram := analysis._flows and flow_diagram(analysis.problem, analysis._flows, alone=True):
        return [write_atomically(path, render(diagram.figure, path.suffix[1:]))]
    set_aside(path)
    return []


def write_sensitivity(solution: Solution, slopes: dict[str, float], out: Path) -> None:
    import pandas as pd

    from ocp.report.latex import as_latex

    values = solution.problem.parameters
    rows = [(name, values[name], slope) for name, slope in slopes.items()]
    write_table(
        pd.DataFrame(rows, columns=["parameter", "value", "dJ/dp"]), out / "sensitivity.csv"
    )
    write_atomically(
        out / "sensitivity.tex", as_latex(solution.problem.title, of_sensitivity(solution, slopes))
    )


def write_table(frame: DataFrame, path: Path) -> Path:
    """Write CSV in which no text can be taken for a formula by a spreadsheet."""

    def as_text(cell: Any) -> Any:
        risky = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{cell}" if risky else cell

    safe = (
        frame.map(as_text) if len(frame.select_dtypes("number").columns) < frame.shape[1] else frame
    )
    return write_atomically(path, safe.to_csv(index=False, lineterminator="\n"))
