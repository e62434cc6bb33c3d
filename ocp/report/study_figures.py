"""Figures of an analysis, of strategies, of a scan and of a benchmark."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ocp.epidemic.analyze import Analysis
from ocp.epidemic.bifurcation import Bifurcation
from ocp.errors import InputError
from ocp.model.infection import infected_states, listed
from ocp.model.problem import Problem, by_family
from ocp.report import style
from ocp.report.style import Choices
from ocp.studies.benchmark import Benchmark
from ocp.studies.scan import Scan
from ocp.studies.strategies import Strategies

_MOST_BARS = 25
_MOST_CONTROL_PANELS = 10
_MOST_CURVES = 8
_DASHES = ("-", "--", ":", (0, (5, 1, 1, 1)))
_METHOD_COLOURS = {"direct": style.BLUE, "sweep": style.ORANGE, "textbook": style.GREEN}
_SMALLEST_ERROR = 1e-13


def plot_analysis(analysis: Analysis, choices: Choices) -> Figure:
    """The sensitivity indices of R0, and the endemic branch."""
    indices = {name: value for name, value in analysis.sensitivity.items() if abs(value) > 0}
    if not (indices or analysis.bifurcation):
        raise InputError(
            "there is nothing to plot: no R0 depends on a parameter, and no endemic branch "
            "was found."
        )
    wanted = style.chosen(choices, list(analysis.sensitivity), "parameter")
    names = wanted or sorted(indices, key=lambda name: -abs(indices[name]))[:_MOST_BARS]
    count, height = (
        bool(names) + bool(analysis.bifurcation),
        max(0.27 * len(names) + 0.5, 2.8 * bool(analysis.bifurcation)),
    )
    figure, axes = style.panels(count, analysis.problem.title, choices, height)
    style.say_omitted(figure, len(names), len(wanted or indices), "parameters")
    if names:
        style.name_panel(axes[0], f"Sensitivity of $R_0$ = {analysis.R0:.5g}")
        _bars(
            axes[0],
            {name: analysis.sensitivity[name] for name in names},
            "% change in $R_0$ for 1% in the parameter",
        )
    if analysis.bifurcation:
        _branch(axes[-1], analysis, analysis.bifurcation)
    return figure


def _branch(panel: Axes, analysis: Analysis, found: Bifurcation) -> None:
    points = [
        (1.0, 0.0, found.branch[0].stable),
        *((p.R0, p.infected, p.stable) for p in found.branch),
    ]
    right = max(r0 for r0, _, _ in points)
    lines: list[tuple[bool | None, list[tuple[float, float]]]]
    lines = [(True, [(0.0, 0.0), (1.0, 0.0)]), (False, [(1.0, 0.0), (right, 0.0)])]
    for stable, run in itertools.groupby(itertools.pairwise(points), lambda pair: pair[1][2]):
        pairs = list(run)
        lines.append(
            (stable, [point[:2] for point in (pairs[0][0], *(later for _, later in pairs))])
        )
    looks = {
        True: (style.BLUE, "-", "stable"),
        False: (style.ORANGE, "--", "unstable"),
        None: (style.GREY, "-", "stability not known"),
    }
    delayed = all(point.stable is None for point in found.branch)
    labelled = {}
    for stable, line in lines:
        colour, dash, label = looks[None if delayed else stable]
        (labelled[label],) = panel.plot(*np.transpose(line), color=colour, linestyle=dash)
    labelled["this model"] = panel.axvline(
        analysis.R0 or 0, color="black", linewidth=0.8, linestyle=":"
    )
    panel.legend(labelled.values(), labelled, fontsize=8, frameon=False)
    style.name_panel(panel, f"{found.direction.capitalize()} bifurcation")
    panel.set(xlabel="$R_0$", ylabel=f"{_infected_label(analysis.problem)} at equilibrium")


def _infected_label(problem: Problem) -> str:
    names = listed(problem, infected_states(problem)[1] or [0]).split(", ")
    return " + ".join(map(style.typeset, names)) if len(names) < 6 else "infected"


def _bars(panel: Axes, values: dict[str, float], label: str) -> None:
    colours = [style.ORANGE if value > 0 else style.BLUE for value in values.values()]
    bars = panel.barh(range(len(values)), list(values.values()), color=colours, height=0.65)
    panel.set_yticks(range(len(values)), list(map(style.typeset, values)), fontsize=10)
    panel.bar_label(bars, fmt="%.3g", padding=3, fontsize=8)
    panel.axvline(0, color="black", linewidth=0.8)
    panel.use_sticky_edges = False
    panel.margins(x=0.3, y=0.03)
    panel.invert_yaxis()
    panel.set_xlabel(label, fontsize=9)


def plot_strategies(study: Strategies, choices: Choices) -> Figure:
    """The infected, each control, and the cost-effectiveness plane. Of many strategies, only those
    on the efficient frontier have curves; the plane numbers them all, as the table does."""
    problem, counted = study.problem, infected_states(study.problem)[1] or [0]
    controls = by_family(problem, problem.controls)
    wanted = (
        style.chosen(choices, list(controls), "control") or list(controls)[:_MOST_CONTROL_PANELS]
    )
    figure, (epidemic, *axes, plane) = style.panels(2 + len(wanted), problem.title, choices)
    style.say_omitted(figure, len(wanted), len(choices.variables or controls), "controls")
    rows = [
        (number, row) for number, row in enumerate(study.strategies, 1) if row.objective is not None
    ]
    drawn = [number for number, row in rows if len(rows) <= _MOST_CURVES or not row.dominated]
    looks, curves = zip(itertools.cycle(style.PALETTE), itertools.cycle(_DASHES), strict=False), []
    for number, row in rows:
        colour, dash = next(looks) if row.controls and number in drawn else (style.GREY, "-.")
        if row._result and (number in drawn or not row.controls):
            frame, label = (
                row._result.to_frame().to_numpy(),
                " + ".join(map(style.typeset, row.controls)) or row.name,
            )
            label = f"{number}: {label}" + " (not verified)" * (
                row.status not in ("optimal", "baseline")
            )
            times, infected = frame[:, 0], frame[:, 1:][:, counted].sum(axis=1)
            curves.append(style.evenly(times, infected))
            epidemic.plot(times, infected, color=colour, linestyle=dash, label=label)
            for name, panel in zip(wanted, axes, strict=True):
                if set(row.controls) & {name, *(problem.controls[k] for k in controls[name])}:
                    values = frame[:, 1 + len(problem.states) :][:, controls[name]]
                    panel.plot(times, values, color=colour, linestyle=dash)
        if row.dominated is not None:
            place = row.averted or 0, row.cost or 0
            plane.plot(
                *place, "o", color=colour, markerfacecolor="none" if row.dominated else colour
            )
            plane.annotate(
                str(number),
                place,
                xytext=(-5, 4),
                textcoords="offset points",
                fontsize=7.5,
                ha="right",
            )
    epidemic.set_ylabel(_infected_label(problem))
    style.name_panel(
        epidemic, "Infected" + ", efficient strategies only" * (len(drawn) < len(rows))
    )
    style.label_time(epidemic, problem)
    style.scale_alike({epidemic: curves} if curves else {}, choices.scale)
    for name, panel in zip(wanted, axes, strict=True):
        style.label_panel(panel, problem, name)
    frontier = [(row.averted, row.cost) for row in study.strategies if row.dominated is False]
    plane.plot(
        *np.reshape(np.array(frontier, dtype=float), (-1, 2)).T,
        color="black",
        linewidth=0.8,
        zorder=1,
    )
    style.name_panel(plane, "Cost and effect (open: dominated)")
    plane.set(xlabel="averted", ylabel="cost")
    plane.margins(0.12)
    style.shared_legend(figure, [epidemic])
    return figure


def plot_scan(scan: Scan, choices: Choices) -> Figure:
    names = list(scan.points[0].parameters)
    values = np.array([list(point.parameters.values()) for point in scan.points])
    objective = np.array(
        [p.objective if p.status == "optimal" else np.nan for p in scan.points], dtype=float
    )
    failed, varied = (
        np.isnan(objective),
        [i for i in range(len(names)) if np.ptp(values[:, i])] or [0],
    )
    varied = [
        names.index(name) for name in style.chosen(choices, names, "parameter") or ()
    ] or varied
    if (
        scan.prcc is None
        and len(varied) == 2
        and len(np.unique(values[:, varied], axis=0)) == len(values)
    ):
        return _heat_map(scan, [names[i] for i in varied], values[:, varied], objective, choices)
    figure, axes = style.panels(len(varied) + bool(scan.prcc), scan.problem.title, choices)
    for panel, index in zip(axes, varied, strict=False):
        order = np.argsort(values[:, index])
        joined = ".-" if np.count_nonzero(np.ptp(values, axis=0)) < 2 else "."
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
        panel.set(xlabel=style.typeset(names[index]), ylabel="optimal $J$")
        if _spans_decades(values[:, index]):
            panel.set_xscale("log")
        if choices.scale == "log" or (
            choices.scale == "auto" and _spans_decades(objective[~failed])
        ):
            panel.set_yscale("log")
    if scan.prcc:
        _bars(
            axes[-1],
            {n: value for n, value in scan.prcc.items() if value is not None},
            "partial rank correlation with $J$",
        )
    style.shared_legend(figure, axes)
    return figure


def _spans_decades(values: np.ndarray) -> bool:
    return bool(values.size and 0 < 100 * values.min() <= values.max())


def _heat_map(
    scan: Scan, names: list[str], values: np.ndarray, objective: np.ndarray, choices: Choices
) -> Figure:
    figure, (panel,) = style.panels(1, scan.problem.title, choices, 3.6)
    (across, column), (up, row) = (np.unique(axis, return_inverse=True) for axis in values.T)
    table = np.full((len(up), len(across)), np.nan)
    table[row, column] = objective
    wide = choices.scale == "log" or (
        choices.scale == "auto" and _spans_decades(objective[np.isfinite(objective)])
    )
    panel.grid(visible=False)
    mesh = panel.pcolormesh(
        _cell_edges(across), _cell_edges(up), table, norm="log" if wide else None
    )
    figure.colorbar(
        mesh, label="optimal J" + " (×: not verified)" * bool(np.isnan(objective).any())
    )
    panel.plot(*values[np.isnan(objective)].T, "x", color=style.ORANGE)
    scales = ["log" if _spans_decades(axis) else "linear" for axis in (across, up)]
    panel.set(
        xlabel=style.typeset(names[0]),
        ylabel=style.typeset(names[1]),
        xscale=scales[0],
        yscale=scales[1],
    )
    return figure


def _cell_edges(centres: np.ndarray) -> np.ndarray:
    there, back = (np.log, np.exp) if _spans_decades(centres) else (np.positive, np.positive)
    marks = np.pad(there(centres), 1, "reflect", reflect_type="odd")
    return back((marks[:-1] + marks[1:]) / 2)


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


BY_RESULT: dict[type, Callable[[Any, Choices], Figure]] = {
    Analysis: plot_analysis,
    Strategies: plot_strategies,
    Scan: plot_scan,
    Benchmark: plot_work_precision,
}
