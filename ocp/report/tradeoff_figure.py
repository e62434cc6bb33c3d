"""The figure of a trade-off: the front, and the policies along it."""

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from ocp.report import style
from ocp.report.style import Choices
from ocp.studies.tradeoff import Tradeoff

_MOST_POLICY_PANELS = 5


def plot_tradeoff(study: Tradeoff, choices: Choices) -> Figure:
    problem = study.problem
    controls = (
        style.chosen(choices, problem.controls, "control") or problem.controls[:_MOST_POLICY_PANELS]
    )
    figure, axes = style.panels(1 + len(controls), problem.title, choices)
    points = sorted(
        (point for point in study.points if point.burden is not None),
        key=lambda point: point.budget,
    )
    verified = [point for point in points if point.status == "optimal"]
    others = [point for point in points if point.status != "optimal"]
    front = axes[0]
    for shown, look, label in ((verified, "o-", "verified"), (others, "x", "not verified")):
        if shown:
            curve = np.array([(point.budget, point.burden) for point in shown])
            front.plot(
                *curve.T,
                look,
                color=style.BLUE if shown is verified else style.ORANGE,
                markersize=4,
                label=label,
            )
    if study.baseline is not None:
        front.axhline(
            study.baseline, color=style.GREY, linestyle="-.", linewidth=1, label="without control"
        )
    front.set(xlabel="budget", ylabel="least burden")
    budgets = [point.budget for point in study.points]
    colours = ScalarMappable(Normalize(min(budgets), max(budgets)), "viridis")
    for panel, control in zip(axes[1:], controls, strict=True):
        for point in verified:
            assert point._solution is not None
            frame = point._solution.to_frame()
            panel.plot(
                frame["t"],
                frame[control],
                color=colours.to_rgba(np.array(point.budget)),
                linewidth=1.2,
            )
        style.label_panel(panel, problem, control)
        figure.colorbar(colours, ax=panel, label="budget").ax.tick_params(labelsize=8)
    style.shared_legend(figure, axes)
    return figure
