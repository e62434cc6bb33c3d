"""For each kind of result: how it is worded, and how it is drawn. Each is named, and not imported,
as a solve must not wait for SymPy or Matplotlib."""

import importlib
from collections.abc import Callable
from typing import Any

from ocp.errors import InputError
from ocp.report.blocks import Block

_SUMMARIES = {
    "Problem": "model_summary.of_problem",
    "Derivation": "model_summary.of_derivation",
    "Solution": "summary.of_solution",
    "Simulation": "summary.of_simulation",
    "Comparison": "summary.of_comparison",
    "Analysis": "analysis_summary.of_analysis",
    "Fit": "fit_summary.of_fit",
    "Audit": "study_summary.of_audit",
    "Strategies": "study_summary.of_strategies",
    "Scan": "study_summary.of_scan",
    "Tradeoff": "study_summary.of_tradeoff",
    "Robust": "study_summary.of_robust",
    "Benchmark": "study_summary.of_benchmark",
}
_FIGURES = {
    **dict.fromkeys(("Solution", "Simulation", "Comparison"), "figures.plot_trajectories"),
    "Analysis": "analysis_figure.plot_analysis",
    "Fit": "fit_figures.plot_fit",
    "Robust": "fit_figures.plot_fan",
    "Strategies": "strategy_figure.plot_strategies",
    "Scan": "scan_figure.plot_scan",
    "Tradeoff": "tradeoff_figure.plot_tradeoff",
    "Benchmark": "benchmark_figures.plot_work_precision",
}


def _function(path: str) -> Callable[..., Any]:
    module, name = path.split(".")
    return getattr(importlib.import_module(f"ocp.report.{module}"), name)


def problem_of(result: Any) -> Any:
    kind = type(result).__name__
    return (
        result
        if kind == "Problem"
        else getattr(result.direct if kind == "Comparison" else result, "problem", None)
    )


def describe(result: Any, *, typeset: bool = False) -> tuple[str, list[Block]]:
    """Its title and summary; `typeset`, for where formulas can be set."""
    kind = type(result).__name__
    problem = problem_of(result)
    choices = {"typeset": typeset} if kind == "Analysis" else {}
    return problem.title if problem else "", _function(_SUMMARIES[kind])(result, **choices)


def drawing(result: Any) -> Callable[..., Any]:
    if (kind := type(result).__name__) not in _FIGURES:
        raise InputError(f"a {kind} has no figure. Pass the result of a solve or a study.")
    return _function(_FIGURES[kind])


def has_figure(result: Any) -> bool:
    match type(result).__name__:
        case "Comparison":
            return has_figure(result.direct) or has_figure(result.sweep)
        case "Analysis":
            return bool(result.bifurcation) or any(
                abs(index) > 0 for index in result.sensitivity.values()
            )
        case "Robust":
            return bool(result._trials)
    return type(result).__name__ in _FIGURES and getattr(result, "objective", 0) is not None
