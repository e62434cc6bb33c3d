"""The figure of a result: each compartment with and without control, then the controls."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ocp.model.problem import system_of
from ocp.report import style
from ocp.results.simulation import Simulation, trajectory_of
from ocp.results.solution import Solution
from ocp.studies.comparison import Comparison

_MOST_PANELS = 24
Line = tuple[Solution | Simulation, dict[str, Any]]


def plot_trajectories(result: Solution | Simulation | Comparison) -> Figure:
    """Draw a solution, a simulation or a comparison. Large models show their first variables."""
    lines = _lines(result)
    problem = lines[-1][0].problem
    system = system_of(problem)
    controls = range(system.n, system.n + min(system.m, _MOST_PANELS // 3))
    shown = [*range(min(system.n, _MOST_PANELS - len(controls))), *controls]
    names = [*problem.states, *problem.controls]
    partial = f" ({len(shown)} of {len(names)} variables)" if len(shown) < len(names) else ""
    figure, axes = style.panels(len(shown), problem.title + partial)
    frames = [line.to_frame().to_numpy() for line, _ in lines]
    for panel, index in zip(axes, shown, strict=True):
        for frame, (_, look) in zip(frames, lines, strict=True):
            panel.plot(frame[:, 0], frame[:, 1 + index], **look)
        style.label_panel(panel, problem, names[index])
        if index < system.n:
            curves = [
                np.interp(np.linspace(f[0, 0], f[-1, 0], 400), f[:, 0], f[:, 1 + index])
                for f in frames
            ]
            peaks = [
                np.append(curve, f[:, 1 + index].max())
                for curve, f in zip(curves, frames, strict=True)
            ]
            style.log_axis_if_needed(panel, peaks)
            low, high = panel.get_ylim()
            for limit in (system.state_min[index], system.state_max[index]):
                if limit != 0 and low <= limit <= high:
                    panel.axhline(limit, color="black", linewidth=0.8, linestyle=":", label="limit")
    style.shared_legend(figure)
    return figure


def _lines(result: Solution | Simulation | Comparison) -> list[Line]:
    if isinstance(result, Simulation):
        return [(result, {"color": style.BLUE})]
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
                    "label": "without control",
                },
            )
        )
    looks = [
        {"color": style.BLUE, "linewidth": 2.0},
        {"color": style.ORANGE, "linewidth": 1.5, "linestyle": (0, (3, 3))},
    ]
    for solution, look in zip(usable, looks, strict=False):
        label = f"with control, {solution.method}" if both else "with control"
        lines.append(
            (
                solution,
                look
                | {"label": label + ("" if solution.status == "optimal" else " (not verified)")},
            )
        )
    return lines
