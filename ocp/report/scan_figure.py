"""The figure of a scan: J, the peak, and the policies."""

import itertools
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

from ocp.numerics.compiled import Array
from ocp.report import style
from ocp.report.figures import draw_bars, infected_label
from ocp.report.style import Choices
from ocp.studies.scan import Scan

_MOST_POLICY_PANELS = 6
_SIGNIFICANT = 0.05


def plot_scan(scan: Scan, choices: Choices) -> Figure:
    names = list(scan.points[0].parameters)
    values = np.array([list(point.parameters.values()) for point in scan.points])
    outcomes = _outcomes(scan)
    drawn = list(next((point._controls for point in scan.points if point._controls), {"t": []}))[1:]
    states = [name for name in drawn if name in scan.problem.states]
    drawn = states if scan.of else drawn
    wanted = style.chosen(choices, [*names, *drawn], "parameter or control") or []
    varied = (
        [names.index(name) for name in wanted if name in names]
        or np.flatnonzero(np.ptp(values, axis=0)).tolist()
        or [0]
    )
    controls = (
        [name for name in wanted if name in drawn]
        if wanted
        else drawn[: _MOST_POLICY_PANELS + len(states)]
    )
    grid = (
        scan.prcc is None
        and len(varied) == 2
        and len(np.unique(values[:, varied], axis=0)) == len(values)
    )
    count = len(outcomes) * (1 if grid else len(varied)) + bool(scan.prcc) + len(controls)
    figure, axes = style.panels(count, scan.problem.title, choices)
    style.say_omitted(
        figure,
        len(controls),
        len(controls if wanted or drawn == states else [*states, *scan.problem.controls]),
        "controls",
    )
    panels = iter(axes)
    for label, outcome in outcomes.items():
        if grid:
            panel = next(panels)
            _heat_map(panel, [names[k] for k in varied], values[:, varied], outcome, label, choices)
            if scan.of:
                _contours(panel, values[:, varied], outcome, threshold=scan.of.strip() == "R0")
        for index in () if grid else varied:
            _curve(
                next(panels),
                names[index],
                values[:, index],
                outcome,
                label,
                choices,
                joined=np.count_nonzero(np.ptp(values, axis=0)) < 2,
            )
    if scan.prcc:
        _correlations(next(panels), scan, next(iter(outcomes)) if scan.of else "$J$")
    for control, panel in zip(controls, panels, strict=True):
        _policies(panel, scan, control, names[varied[0]], values[:, varied[0]])
    style.shared_legend(figure, axes)
    return figure


def _outcomes(scan: Scan) -> dict[str, Array]:
    keys = {"optimal $J$": "objective"}
    if scan.of:
        keys = {"$R_0$" if scan.of.strip() == "R0" else style.literal(scan.of): "value"}
    elif any(point.peak is not None for point in scan.points):
        keys[f"peak of {infected_label(scan.problem)}"] = "peak"
    return {
        label: np.array([getattr(p, key) if p.answered else None for p in scan.points], dtype=float)
        for label, key in keys.items()
    }


def _correlations(panel: Axes, scan: Scan, label: str) -> None:
    """A bar that could be chance is left hollow."""
    known = {name: value for name, value in (scan.prcc or {}).items() if value is not None}
    doubtful = [((scan.p_values or {})[name] or 0) >= _SIGNIFICANT for name in known]
    draw_bars(panel, known, f"PRCC with {label}" + f" (hollow: p ≥ {_SIGNIFICANT})" * any(doubtful))
    for bar, hollow in zip(panel.patches, doubtful, strict=True):
        if hollow:
            bar.set(edgecolor=bar.get_facecolor(), facecolor="white")


def _contours(panel: Axes, values: Array, outcome: Array, *, threshold: bool) -> None:
    """With the `threshold`, the line on which the outcome is 1."""
    across, up, table = _on_a_grid(values, outcome)
    known = outcome[np.isfinite(outcome)]
    if not known.size or not np.ptp(known):
        return
    panel.clabel(panel.contour(across, up, table, 6, colors="white", linewidths=0.6), fontsize=7)
    if threshold and known.min() < 1 < known.max():
        line = panel.contour(across, up, table, [1], colors=style.ORANGE, linewidths=2.2)
        panel.clabel(line, fmt={1: "$R_0 = 1$"}, fontsize=9)


def _on_a_grid(values: Array, outcome: Array) -> tuple[Array, Array, Array]:
    (across, column), (up, row) = (np.unique(axis, return_inverse=True) for axis in values.T)
    table = np.full((len(up), len(across)), np.nan)
    table[row, column] = outcome
    return across, up, table


def _curve(
    panel: Axes,
    name: str,
    values: Array,
    outcome: Array,
    label: str,
    choices: Choices,
    *,
    joined: bool | np.bool_,
) -> None:
    order = np.argsort(values)
    failed = np.isnan(outcome)
    panel.plot(
        values[order],
        outcome[order],
        ".-" if joined else ".",
        color=style.BLUE,
        markersize=4,
        label="found" * bool(failed.any()),
    )
    if failed.any():
        at_foot = panel.get_xaxis_transform()
        panel.plot(
            values[failed],
            np.full(failed.sum(), 0.03),
            "x",
            color=style.ORANGE,
            transform=at_foot,
            label="no answer",
        )
    panel.set(xlabel=style.typeset(name), ylabel=label)
    panel.locator_params(axis="x", nbins=5)
    if _spans_decades(values):
        panel.set_xscale("log")
    if _logarithmic(outcome, choices):
        panel.set_yscale("log")


def _policies(panel: Axes, scan: Scan, control: str, name: str, values: Array) -> None:
    norm = (LogNorm if _spans_decades(values) else Normalize)(values.min(), values.max())
    colours = ScalarMappable(norm, "viridis")
    few = len(values) <= len(style.PALETTE) and len(scan.points[0].parameters) == 1
    looks = zip(itertools.cycle(style.PALETTE), itertools.cycle(style.DASHES), strict=False)
    for point, value, (colour, dash) in zip(scan.points, values, looks, strict=False):
        look: dict[str, Any] = {"color": colours.to_rgba(value)}
        if few:
            look = {
                "color": colour,
                "linestyle": dash,
                "label": f"{style.typeset(name)} = {value:g}",
            }
        if point._controls and point.answered:
            panel.plot(point._controls["t"], point._controls[control], linewidth=1.2, **look)
    style.label_panel(panel, scan.problem, control)
    if not few:
        panel.figure.colorbar(colours, ax=panel, label=style.typeset(name)).ax.tick_params(
            labelsize=8
        )


def _logarithmic(outcome: Array, choices: Choices) -> bool:
    known = outcome[np.isfinite(outcome)]
    return (
        _spans_decades(known)
        if choices.scale == "auto"
        else choices.scale == "log" and bool(known.size and known.min() > 0)
    )


def _spans_decades(values: np.ndarray) -> bool:
    return bool(values.size and 0 < 100 * values.min() <= values.max())


def _heat_map(
    panel: Axes, names: list[str], values: Array, outcome: Array, label: str, choices: Choices
) -> None:
    across, up, table = _on_a_grid(values, outcome)
    failed = np.isnan(outcome)
    panel.grid(visible=False)
    mesh = panel.pcolormesh(
        _cell_edges(across),
        _cell_edges(up),
        table,
        norm="log" if _logarithmic(outcome, choices) else None,
    )
    panel.figure.colorbar(
        mesh, ax=panel, label=label + " (×: no answer)" * bool(failed.any())
    ).ax.tick_params(labelsize=8)
    panel.plot(*values[failed].T, "x", color=style.ORANGE)
    scales = ["log" if _spans_decades(axis) else "linear" for axis in (across, up)]
    panel.set(
        xlabel=style.typeset(names[0]),
        ylabel=style.typeset(names[1]),
        xscale=scales[0],
        yscale=scales[1],
    )


def _cell_edges(centres: np.ndarray) -> np.ndarray:
    there, back = (np.log, np.exp) if _spans_decades(centres) else (np.positive, np.positive)
    marks = np.pad(there(centres), 1, "reflect", reflect_type="odd")
    return back((marks[:-1] + marks[1:]) / 2)
