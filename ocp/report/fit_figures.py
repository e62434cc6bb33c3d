"""The figures of uncertainty: a fit with its bands, and a robust policy's fan."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ocp.dynamics.timeline import instants
from ocp.errors import InputError
from ocp.fitting.result import Fit
from ocp.numerics.compiled import Array
from ocp.numerics.piecewise import lobatto_nodes
from ocp.report import style
from ocp.report.figures import draw_limits, variable_panels
from ocp.report.style import Choices
from ocp.report.wording import tr
from ocp.studies.robust import Robust

_MOST_SERIES = 8


def plot_fit(fit: Fit, choices: Choices) -> Figure:
    """For each series: the data, the fit and its bands; and beside them the residuals."""
    frame = fit.to_frame()
    names = style.chosen(choices, list(fit.noise), "series") or list(fit.noise)[:_MOST_SERIES]
    figure, axes = style.panels(2 * len(names), fit.problem.title, choices, columns=2)
    style.say_omitted(figure, len(names), len(choices.variables or fit.noise), "series")
    for name, panel, beside in zip(names, axes[::2], axes[1::2], strict=True):
        own = frame[frame.series == name]
        style.band(panel, own.t, (own.least, own.most), style.SKY, 0.25, tr("95% of new data"))
        style.band(panel, own.t, (own.low, own.high), style.BLUE, 0.35, tr("95% band of the fit"))
        panel.plot(
            own.t,
            own.fitted,
            color=style.BLUE,
            label=tr("fit") + tr(" (not verified)") * (fit.status != "optimal"),
        )
        panel.plot(own.t, own.observed, "o", color="black", markersize=2.5, label=tr("data"))
        _mark_predictions((panel, beside), own)
        panel.set(ylabel=style.literal(name), yscale="log" if choices.scale == "log" else "linear")
        beside.axhline(0, color="black", linewidth=0.8)
        beside.plot(own.t, own.residual, "o", color=style.ORANGE, markersize=2.5)
        beside.set_ylabel(tr("residual / sd"))
        for each, title in ((panel, tr(fit.noise[name]["noise"])), (beside, tr("residuals"))):
            style.name_panel(each, f"{style.literal(name)}, {title}")
            style.label_time(each, fit.problem)
            each.margins(x=0.02)
    style.shared_legend(figure, axes)
    return figure


def _mark_predictions(panels: tuple[Axes, Axes], rows: Any) -> None:
    """The rows that were held out are ringed, and a line stands where the fitted ones end."""
    if "part" not in rows:
        return
    held = rows[rows.part == "held out"]
    for panel, values in zip(panels, (held.observed, held.residual), strict=True):
        end = rows.t[rows.part == "fitted"].max()
        panel.axvline(end, color=style.GREY, linewidth=0.9, linestyle="--", label="end of the fit")
        if len(held):
            panel.plot(
                held.t, values, "o", color="black", markersize=5, fillstyle="none", label="held out"
            )


def plot_fan(result: Robust, choices: Choices) -> Figure:
    """The states over the test's draws, a group added up, under both policies; then the
    policies."""
    if not result._trials:
        raise InputError(f"this result was not tested on draws: {result.message}")
    problem = result.problem
    count = len(result.problem.states)
    figure, axes, shown = variable_panels(problem, choices)
    curves = dict[Axes, list[Array]]()
    looks = [(style.BLUE, "-", tr("robust policy")), (style.ORANGE, "--", tr("ordinary optimum"))]
    for panel, members in zip(axes, shown.values(), strict=True):
        for trials, policy, (colour, dash, label) in zip(
            result._trials, result._policies, looks, strict=False
        ):
            look: dict[str, Any] = {"color": colour, "linestyle": dash, "label": label}
            if members[0] >= count:
                at = instants(policy.edges, lobatto_nodes(7))
                panel.plot(
                    at.times.ravel(),
                    policy(*at).reshape(at.times.size, -1)[:, np.subtract(members, count)],
                    **look,
                )
                continue
            values = trials.states[np.isfinite(trials.objectives)][..., members].sum(axis=-1)
            if len(values):
                least, middle, most = np.quantile(values, [0, 0.5, 1], axis=0)
                style.band(
                    panel,
                    trials.times,
                    (least, most),
                    colour,
                    0.2,
                    label + tr(", range of the draws"),
                )
                panel.plot(trials.times, middle, **look)
                curves.setdefault(panel, []).extend([middle, most])
    style.scale_alike(curves, choices.scale)
    for panel, members in zip(axes, shown.values(), strict=True):
        draw_limits(panel, problem, members if len(members) == 1 else [])
    style.shared_legend(figure, axes)
    return figure
