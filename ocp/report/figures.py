"""The figure of a result: each compartment with and without control, then the controls."""

import itertools
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ocp.dynamics.breaks import model_edges
from ocp.model.infection import infected_states, listed
from ocp.model.problem import (
    Problem,
    by_family,
    compact,
    families_of,
    member_label,
    system_at,
    system_of,
)
from ocp.numerics.compiled import Array
from ocp.report import style
from ocp.report.style import Choices
from ocp.report.wording import tr
from ocp.results.members import MOST_SHOWN, Leading, leading_members
from ocp.results.simulation import Simulation, trajectory_of
from ocp.results.solution import Solution
from ocp.studies.comparison import Comparison

_MOST_PANELS = 36
# Of a larger group, the legend names this many members.
_MOST_NAMED = 16
_FAINT: dict[str, Any] = {"linewidth": 0.6, "alpha": 0.7}
Line = tuple[Solution | Simulation, dict[str, Any]]


def plot_trajectories(result: Solution | Simulation | Comparison, choices: Choices) -> Figure:
    """Draw a solution, a simulation or a comparison. A group's members share a panel. Of a large
    group, that shows the total, and a last panel the highest peaks."""
    lines = _lines(result)
    problem = lines[-1][0].problem
    leading = int(len(lines) > 1 and isinstance(lines[0][0], Simulation))
    highest = leading_members(lines[leading][0])
    figure, axes, shown = variable_panels(problem, choices, extra=int(bool(highest)))
    frames = [line.to_frame().to_numpy() for line, _ in lines]
    curves: dict[Axes, list[Array]] = {}
    for panel, (name, members) in zip(axes, shown.items(), strict=False):
        is_state = members[0] < len(problem.states)
        large = highest and len(members) > MOST_SHOWN
        for number, (frame, (_, look)) in enumerate(zip(frames, lines, strict=True)):
            times = frame[:, 0]
            values = frame[:, 1:][:, members]
            if large and is_state:
                values = values.sum(axis=1, keepdims=True)
                panel.set_ylabel(f"{style.typeset(name)}, {tr('total')}")
            if values.shape[1] == 1:
                panel.plot(times, values, **look)
            elif large and highest and number == leading:
                _draw_range(panel, problem, members, highest, times, values)
            elif number == leading:
                _draw_members(panel, problem, name, times, values)
            elif not large:
                panel.plot(times, values, **look | _FAINT)
            if is_state:
                curves.setdefault(panel, []).extend(style.evenly(times, own) for own in values.T)
        if is_state and not large:
            _draw_bands(panel, result, members)
    if highest:
        _draw_highest(axes[-1], problem, highest, frames[leading])
    style.scale_alike(curves, choices.scale)
    for panel, members in zip(axes, shown.values(), strict=False):
        if not (highest and len(members) > MOST_SHOWN):
            draw_limits(panel, problem, members)
    if isinstance(main := lines[leading][0], Solution):
        _mark_times(axes, main)
    style.shared_legend(figure, axes)
    return figure


def _looks_of(highest: Leading) -> list[dict[str, Any]]:
    colours = style.member_colours(len(highest.labels) + 1)[1:]
    return [
        {
            "color": colour,
            "linewidth": 1.2,
            "linestyle": style.DASHES[rank % len(style.DASHES)],
            "label": f"{tr('member')} {label}" if label.isdecimal() else style.literal(label),
        }
        for rank, (label, colour) in enumerate(zip(highest.labels, colours, strict=True))
    ]


def _draw_range(
    panel: Axes, problem: Problem, members: list[int], highest: Leading, times: Array, values: Array
) -> None:
    """The controls of a large group: their range, and those of the leading members."""
    ends = values.min(axis=1), values.max(axis=1)
    style.band(panel, times, ends, style.BLUE, 0.15, tr("range of all members"))
    first = len(problem.states)
    labels = [member_label(problem, problem.controls[member - first]) for member in members]
    for label, look in zip(highest.labels, _looks_of(highest), strict=True):
        if label in labels:
            panel.plot(times, values[:, labels.index(label)], **look)


def _draw_highest(panel: Axes, problem: Problem, highest: Leading, frame: Array) -> None:
    for states, look in zip(highest.states, _looks_of(highest), strict=True):
        panel.plot(frame[:, 0], frame[:, 1:][:, states].sum(axis=1), **look)
    style.name_panel(panel, tr("the highest peaks"))
    panel.set_ylabel(" + ".join(map(style.typeset, highest.stems)))
    style.label_time(panel, problem)


def _draw_bands(panel: Axes, result: object, members: list[int]) -> None:
    if not isinstance(result, Simulation) or not result.bands:
        return
    colours = [style.BLUE] if len(members) == 1 else style.member_colours(len(members))
    for member, colour in zip(members, colours, strict=True):
        band = result.bands[result.problem.states[member]]
        style.band(panel, band.t, (band.low, band.high), colour, 0.25, "95% of the draws")
        panel.plot(
            band.t, band.median, color=colour, linewidth=1, linestyle="--", label="their median"
        )


def variable_panels(
    problem: Problem, choices: Choices, extra: int = 0
) -> tuple[Figure, list[Axes], dict[str, list[int]]]:
    """A labelled panel for each state and control, or group of them, with their positions; and
    some `extra` ones."""
    names = [*problem.states, *problem.controls]
    whole = by_family(problem, names)
    known = {name: [index] for index, name in enumerate(names)} | whole
    wanted = style.chosen(choices, list(known), "variable")
    if not wanted:
        controls = [name for name, own in whole.items() if own[0] >= len(problem.states)]
        kept = controls[: max(_MOST_PANELS // 3, _MOST_PANELS - len(whole) + len(controls))]
        wanted = [name for name in whole if name not in controls][: _MOST_PANELS - len(kept)] + kept
    shown = {name: known[name] for name in wanted}
    figure, axes = style.panels(len(shown) + extra, problem.title, choices)
    if not choices.variables:
        style.say_omitted(figure, len(shown), len(whole), "variables")
    for panel, name in zip(axes, shown, strict=False):
        style.label_panel(panel, problem, name)
    return figure, axes, shown


def _draw_members(panel: Axes, problem: Problem, stem: str, times: Array, values: Array) -> None:
    members = families_of(problem)[stem]
    every = 1 if len(members) <= _MOST_NAMED else len(members) // 5
    for index, colour in enumerate(style.member_colours(len(members))):
        label = style.literal(member_label(problem, members[index])) if index % every == 0 else ""
        dash = style.DASHES[index % len(style.DASHES)]
        panel.plot(
            times,
            values[:, index],
            color=colour,
            linestyle=dash,
            linewidth=1.4,
            label=label,
            zorder=3,
        )


def draw_limits(panel: Axes, problem: Problem, members: list[int]) -> None:
    system = system_of(compact(problem))
    low, high = panel.get_ylim()
    states = [index for index in members if index < len(problem.states)]
    for limit in {*system.state_min[states], *system.state_max[states]}:
        if limit != 0 and low <= limit <= high:
            panel.axhline(limit, color="black", linewidth=0.8, linestyle=":", label=tr("limit"))


def _mark_times(axes: list[Axes], solution: Solution) -> None:
    """The switches and events that the decisions have placed."""
    if solution.decisions:
        systems = system_at(solution.problem, solution.decisions), system_of(solution.problem)
        placed, given = (model_edges(system, system.end) for system in systems)
        for panel, time in itertools.product(axes, np.setdiff1d(placed, given)[:_MOST_NAMED]):
            panel.axvline(
                time, color=style.GREEN, linewidth=0.8, linestyle="--", label=tr("chosen time")
            )


def _lines(result: Solution | Simulation | Comparison) -> list[Line]:
    if isinstance(result, Simulation):
        return [
            (result, {"color": style.BLUE} | ({"label": "at [parameters]"} if result.bands else {}))
        ]
    both = isinstance(result, Comparison)
    solutions = [result.direct, result.sweep] if isinstance(result, Comparison) else [result]
    usable = [solution for solution in solutions if solution.objective is not None] or solutions[:1]
    trajectory_of(usable[0])
    lines: list[Line] = []
    if (baseline := usable[0].baseline).objective is not None:
        lines.append(
            (
                baseline,
                {
                    "color": style.GREY,
                    "linewidth": 1.2,
                    "linestyle": "-.",
                    "label": tr("at the baseline")
                    if usable[0].decisions
                    else tr("without control"),
                },
            )
        )
    looks = [
        {"color": style.BLUE, "linewidth": 2.0},
        {"color": style.ORANGE, "linewidth": 1.5, "linestyle": (0, (3, 3))},
    ]
    for solution, look in zip(usable, looks, strict=False):
        label = tr("with control") + f", {tr(solution.method)}" * both
        lines.append(
            (
                solution,
                look
                | {
                    "label": label + ("" if solution.status == "optimal" else tr(" (not verified)"))
                },
            )
        )
    return lines


def draw_bars(panel: Axes, values: dict[str, float], label: str) -> None:
    colours = [style.ORANGE if value > 0 else style.BLUE for value in values.values()]
    bars = panel.barh(range(len(values)), list(values.values()), color=colours, height=0.65)
    panel.set_yticks(range(len(values)), list(map(style.typeset, values)), fontsize=10)
    panel.bar_label(bars, fmt=style.short, padding=3, fontsize=8)
    panel.axvline(0, color="black", linewidth=0.8)
    panel.use_sticky_edges = False
    panel.margins(x=0.3, y=0.03)
    panel.invert_yaxis()
    panel.set_xlabel(label, fontsize=9)


def infected_label(problem: Problem) -> str:
    names = listed(problem, infected_states(problem)[1] or [0]).split(", ")
    return " + ".join(map(style.typeset, names)) if len(names) < 6 else tr("infected")
