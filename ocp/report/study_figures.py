"""Figures of an analysis, of strategies, of a scan and of a benchmark."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ocp.epidemic.analyze import Analysis
from ocp.epidemic.infection import find_infection
from ocp.errors import InputError
from ocp.report import style
from ocp.studies.benchmark import Benchmark
from ocp.studies.scan import Scan
from ocp.studies.strategies import Strategies

_MOST_BARS = 25
_MOST_CONTROL_PANELS = 7
_METHOD_COLOURS = {"direct": style.BLUE, "sweep": style.ORANGE, "textbook": style.GREEN}
_SMALLEST_ERROR = 1e-13


def plot_indices(analysis: Analysis) -> Figure:
    indices = {name: value for name, value in analysis.sensitivity.items() if abs(value) > 0}
    if not indices:
        raise InputError(
            "there are no sensitivity indices to plot, as no R0 depends on a parameter."
        )
    names = sorted(indices, key=lambda name: -abs(indices[name]))[:_MOST_BARS]
    figure, (panel,) = style.panels(
        1, f"Sensitivity of R0 = {analysis.R0:.5g}", height=0.27 * len(names) + 0.5
    )
    _bars(panel, {name: indices[name] for name in names}, "% change in R0 for 1% in the parameter")
    return figure


def _bars(panel: Axes, values: dict[str, float], label: str) -> None:
    colours = [style.ORANGE if value > 0 else style.BLUE for value in values.values()]
    bars = panel.barh(list(values), list(values.values()), color=colours, height=0.65)
    panel.bar_label(bars, fmt="%.3g", padding=3, fontsize=8)
    panel.axvline(0, color="black", linewidth=0.8)
    panel.use_sticky_edges = False
    panel.margins(x=0.3, y=0.03)
    panel.invert_yaxis()
    panel.set_xlabel(label, fontsize=9)


def plot_strategies(study: Strategies) -> Figure:
    problem = study.problem
    infected = find_infection(problem).infected or [0]
    controls = problem.controls[:_MOST_CONTROL_PANELS]
    figure, (epidemic, *axes, plane) = style.panels(2 + len(controls), problem.title)
    dashes = itertools.cycle(["-", "--", ":", (0, (5, 1, 1, 1))])
    looks, curves = zip(itertools.cycle(style.PALETTE), dashes, strict=False), []
    for row in study.strategies:
        if row._result is None or row.objective is None:
            continue
        colour, dash = next(looks) if row.controls else (style.GREY, "-.")
        frame = row._result.to_frame().to_numpy()
        curves.append(frame[:, 1:][:, infected].sum(axis=1))
        label = row.name + ("" if row.status in ("optimal", "baseline") else " (not verified)")
        epidemic.plot(frame[:, 0], curves[-1], color=colour, linestyle=dash, label=label)
        for offset, panel in enumerate(axes, 1 + len(problem.states)):
            panel.plot(frame[:, 0], frame[:, offset], color=colour, linestyle=dash)
        if row.dominated is not None:
            plane.plot(
                row.averted or 0,
                row.cost or 0,
                "o",
                color=colour,
                markerfacecolor="none" if row.dominated else colour,
                markersize=7,
            )
    names = [problem.states[index] for index in infected]
    style.label_panel(epidemic, problem, " + ".join(names) if len(names) < 6 else "infected")
    if curves:
        style.log_axis_if_needed(epidemic, curves)
    for name, panel in zip(controls, axes, strict=True):
        style.label_panel(panel, problem, name)
    frontier = [(row.averted, row.cost) for row in study.strategies if row.dominated is False]
    plane.plot(
        *np.reshape(np.array(frontier, dtype=float), (-1, 2)).T,
        color="black",
        linewidth=0.8,
        zorder=1,
    )
    plane.set_title("Cost-effectiveness (open: dominated)", fontsize=10, loc="right")
    plane.set_xlabel("averted", fontsize=9)
    plane.set_ylabel("cost", fontsize=9)
    style.shared_legend(figure)
    return figure


def plot_scan(scan: Scan) -> Figure:
    names = list(scan.points[0].parameters)
    values = np.array([list(point.parameters.values()) for point in scan.points])
    objective = np.array(
        [p.objective if p.status == "optimal" else np.nan for p in scan.points], dtype=float
    )
    failed, varied = (
        np.isnan(objective),
        [i for i in range(len(names)) if np.ptp(values[:, i])] or [0],
    )
    if scan.prcc is None and len(varied) == 2:
        return _heat_map(scan, [names[i] for i in varied], values[:, varied], objective)
    figure, axes = style.panels(len(varied) + bool(scan.prcc), scan.problem.title)
    for panel, index in zip(axes, varied, strict=False):
        order = np.argsort(values[:, index])
        joined = ".-" if len(varied) == 1 else "."
        panel.plot(
            values[order, index],
            objective[order],
            joined,
            color=style.BLUE,
            markersize=4,
            label="verified",
        )
        if failed.any():
            at_foot = panel.get_xaxis_transform()
            panel.plot(
                values[failed, index],
                np.full(failed.sum(), 0.03),
                "x",
                color=style.ORANGE,
                transform=at_foot,
                label="not verified",
            )
        panel.set_xlabel(names[index], fontsize=9)
        panel.set_ylabel("optimal J", fontsize=9)
    if scan.prcc:
        _bars(
            axes[-1],
            {n: value for n, value in scan.prcc.items() if value is not None},
            "partial rank correlation with J",
        )
    style.shared_legend(figure)
    return figure


def _heat_map(scan: Scan, names: list[str], values: np.ndarray, objective: np.ndarray) -> Figure:
    figure, (panel,) = style.panels(1, scan.problem.title, height=3.6)
    (across, column), (up, row) = (np.unique(axis, return_inverse=True) for axis in values.T)
    table = np.full((len(up), len(across)), np.nan)
    table[row, column] = objective
    finite = objective[np.isfinite(objective)]
    wide = finite.size and 0 < 100 * finite.min() < finite.max()
    panel.grid(visible=False)
    mesh = panel.pcolormesh(across, up, table, shading="nearest", norm="log" if wide else None)
    figure.colorbar(
        mesh, label="optimal J" + " (×: not verified)" * bool(np.isnan(objective).any())
    )
    panel.plot(*values[np.isnan(objective)].T, "x", color=style.ORANGE)
    panel.set_xlabel(names[0])
    panel.set_ylabel(names[1])
    return figure


def _benchmark_panels(
    benchmark: Benchmark, title: str, across: str
) -> tuple[Figure, dict[str, Axes]]:
    figure, axes = style.panels(len(benchmark.references), title)
    for name, panel in zip(benchmark.references, axes, strict=True):
        panel.set(xscale="log", yscale="log")
        panel.set_title(style.literal(name), fontsize=10, loc="right")
        panel.set_xlabel(across, fontsize=9)
        panel.set_ylabel("relative error of J", fontsize=9)
        panel.tick_params(which="minor", labelbottom=False, labelleft=False)
        panel.update_datalim([(1, 1e-6), (0.1 if across == "seconds" else 10, 1e-5)])
    return figure, dict(zip(benchmark.references, axes, strict=True))


def plot_work_precision(benchmark: Benchmark) -> Figure:
    figure, axes = _benchmark_panels(
        benchmark, "Work and precision (open: not verified)", "seconds"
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
    style.shared_legend(figure)
    return figure


def plot_convergence(benchmark: Benchmark) -> Figure:
    figure, axes = _benchmark_panels(benchmark, "Convergence of each method's own J", "iterations")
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
    style.shared_legend(figure)
    return figure


BY_RESULT: dict[type, Callable[[Any], Figure]] = {
    Analysis: plot_indices,
    Strategies: plot_strategies,
    Scan: plot_scan,
    Benchmark: plot_work_precision,
}
