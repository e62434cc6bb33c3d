"""The figure of a study of strategies."""

import itertools

import numpy as np
from matplotlib.figure import Figure

from ocp.model.infection import infected_states
from ocp.model.problem import by_family
from ocp.report import style
from ocp.report.figures import infected_label
from ocp.report.style import Choices
from ocp.report.wording import tr
from ocp.studies.strategies import Strategies

_MOST_CONTROL_PANELS = 10


_MOST_CURVES = 8


def plot_strategies(study: Strategies, choices: Choices) -> Figure:
    """The infected, each control, and the cost-effectiveness plane. Of many strategies, only those
    on the efficient frontier have curves; the plane numbers them all, in the order of the table."""
    problem = study.problem
    counted = infected_states(study.problem)[1] or [0]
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
    looks = zip(itertools.cycle(style.PALETTE), itertools.cycle(style.DASHES), strict=False)
    curves = []
    for number, row in rows:
        colour, dash = next(looks) if row.controls and number in drawn else (style.GREY, "-.")
        if row._result and (number in drawn or not row.controls):
            frame = row._result.to_frame().to_numpy()
            label = " + ".join(map(style.typeset, row.controls)) or tr("no control")
            label = f"{number}: {label}" + tr(" (not verified)") * (
                row.status not in ("optimal", "baseline")
            )
            times = frame[:, 0]
            infected = frame[:, 1:][:, counted].sum(axis=1)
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
    epidemic.set_ylabel(infected_label(problem))
    style.name_panel(
        epidemic, tr("Infected") + tr(", efficient strategies only") * (len(drawn) < len(rows))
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
    style.name_panel(plane, tr("Cost and effect (open: dominated)"))
    plane.set(xlabel=tr("averted"), ylabel=tr("cost"))
    plane.margins(0.12)
    style.shared_legend(figure, [epidemic])
    return figure
