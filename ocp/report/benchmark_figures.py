"""The figures of a benchmark."""

import itertools

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ocp.report import style
from ocp.report.style import Choices
from ocp.studies.benchmark import Benchmark

_METHOD_COLOURS = {"direct": style.BLUE, "sweep": style.ORANGE, "textbook": style.GREEN}


_SMALLEST_ERROR = 1e-13


def _benchmark_panels(
    benchmark: Benchmark, title: str, across: str, choices: Choices
) -> tuple[Figure, dict[str, Axes]]:
    figure, axes = style.panels(len(benchmark.references), title, choices)
    for name, panel in zip(benchmark.references, axes, strict=True):
        panel.set(xscale="log", yscale="log")
        style.name_panel(panel, style.literal(name))
        panel.set_xlabel(across, fontsize=9)
        panel.set_ylabel("relative error of J", fontsize=9)
        panel.tick_params(which="minor", labelbottom=False, labelleft=False)
        panel.update_datalim([(1, 1e-6), (0.1 if across == "seconds" else 10, 1e-5)])
    return figure, dict(zip(benchmark.references, axes, strict=True))


def plot_work_precision(benchmark: Benchmark, choices: Choices) -> Figure:
    figure, axes = _benchmark_panels(
        benchmark, "Work and precision (open: not verified)", "seconds", choices
    )
    for (name, panel), (method, colour) in itertools.product(axes.items(), _METHOD_COLOURS.items()):
        runs = [
            r
            for r in benchmark.runs
            if (r.problem, r.method) == (name, method) and r.error is not None
        ]
        runs.sort(key=lambda run: -(run.error or 0))
        errors = [max(run.error or 0, _SMALLEST_ERROR) for run in runs]
        panel.plot([run.seconds for run in runs], errors, color=colour, label=method, linewidth=1)
        for run, error in zip(runs, errors, strict=True):
            panel.plot(
                run.seconds,
                error,
                "o",
                color=colour,
                markerfacecolor=colour if run.status == "optimal" else "white",
                markersize=5,
            )
    style.shared_legend(figure, list(axes.values()))
    return figure


def plot_convergence(benchmark: Benchmark, choices: Choices) -> Figure:
    figure, axes = _benchmark_panels(
        benchmark, "Convergence of each method's own J", "iterations", choices
    )
    for run in benchmark.runs:
        if run.main and run._history and (reference := benchmark.references[run.problem]):
            errors = np.abs([entry.objective - reference[0] for entry in run._history]) / (
                abs(reference[0]) or 1
            )
            counts = np.cumsum([entry.iterations for entry in run._history]).clip(1)
            marker = "o" if run.method == "direct" else ""
            axes[run.problem].plot(
                counts,
                errors.clip(_SMALLEST_ERROR, 1e13),
                color=_METHOD_COLOURS[run.method],
                marker=marker,
                markersize=4,
                linewidth=1,
                label=run.method,
            )
    style.shared_legend(figure, list(axes.values()))
    return figure


def plot_sizes(benchmark: Benchmark, choices: Choices) -> Figure:
    figure, (panel,) = style.panels(
        1, "Time against the size of the model (open: not verified)", choices
    )
    for method in ("direct", "sweep"):
        runs = [run for run in benchmark.sizes if run.method == method]
        colour = _METHOD_COLOURS[method]
        panel.loglog(
            [run.states for run in runs], [run.seconds for run in runs], color=colour, label=method
        )
        for run in runs:
            panel.plot(
                run.states,
                run.seconds,
                "o",
                color=colour,
                markerfacecolor=colour if run.status == "optimal" else "white",
            )
    panel.set(xlabel="states", ylabel="seconds")
    style.shared_legend(figure, [panel])
    return figure
