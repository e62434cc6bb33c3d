"""The figure of an analysis."""

import itertools

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ocp.epidemic.analyze import Analysis
from ocp.epidemic.bifurcation import Bifurcation
from ocp.errors import InputError
from ocp.report import style
from ocp.report.figures import draw_bars, infected_label
from ocp.report.style import Choices
from ocp.report.wording import tr

_MOST_BARS = 25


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
    count = bool(names) + bool(analysis.bifurcation)
    height = max(0.27 * len(names) + 0.5, 2.8 * bool(analysis.bifurcation))
    figure, axes = style.panels(count, analysis.problem.title, choices, height)
    style.say_omitted(figure, len(names), len(wanted or indices), "parameters")
    if names:
        style.name_panel(
            axes[0], tr("Sensitivity of $R_0$") + f" = {style.short(analysis.R0 or 0, 5)}"
        )
        draw_bars(
            axes[0],
            {name: analysis.sensitivity[name] for name in names},
            tr("% change in $R_0$ for 1% in the parameter"),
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
        True: (style.BLUE, "-", tr("stable")),
        False: (style.ORANGE, "--", tr("unstable")),
        None: (style.GREY, "-", tr("stability not known")),
    }
    delayed = all(point.stable is None for point in found.branch)
    labelled = {}
    for stable, line in lines:
        colour, dash, label = looks[None if delayed else stable]
        (labelled[label],) = panel.plot(*np.transpose(line), color=colour, linestyle=dash)
    labelled[tr("this model")] = panel.axvline(
        analysis.R0 or 0, color="black", linewidth=0.8, linestyle=":"
    )
    panel.legend(labelled.values(), labelled, fontsize=8, frameon=False)
    style.name_panel(
        panel,
        tr("Backward bifurcation") if found.direction == "backward" else tr("Forward bifurcation"),
    )
    panel.set(
        xlabel="$R_0$",
        ylabel=tr("{names} at equilibrium").format(names=infected_label(analysis.problem)),
    )
