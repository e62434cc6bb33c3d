"""What all figures share: colours, labels that stay text, and saving."""

import io
import math
from pathlib import Path

import matplotlib as mpl
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ocp.files import StrPath, write_atomically
from ocp.model.problem import Problem

# Okabe and Ito's palette, which readers with colour blindness can tell apart.
BLUE, ORANGE, GREEN, PINK, SKY, YELLOW = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#CC79A7",
    "#56B4E9",
    "#E69F00",
)
PALETTE = (BLUE, ORANGE, GREEN, PINK, SKY, YELLOW, "#000000")
GREY = "#777777"
_DECADES_FOR_LOG = 3
_MOST_DECADES = 14


def literal(text: str) -> str:
    """Keep Matplotlib from reading a user's dollar signs as mathematics."""
    return text.replace("$", r"\$")


def panels(
    count: int, title: str = "", width: float = 3.4, height: float = 2.5
) -> tuple[Figure, list[Axes]]:
    columns = count if count <= 3 else 2 if count == 4 else 3 if count <= 12 else 4
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(max(width * columns, 5.5), height * rows + 0.8), layout="constrained")
    axes = [figure.add_subplot(rows, columns, number + 1) for number in range(count)]
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(color="#e6e6e6", linewidth=0.6)
        panel.set_axisbelow(True)
        panel.tick_params(labelsize=8.5)
    if title:
        figure.suptitle(literal(title), fontsize=11, wrap=True)
    return figure, axes


def shared_legend(figure: Figure) -> None:
    entries: dict[str, Artist] = {}
    for panel in figure.axes:
        entries |= {
            label: line for line, label in zip(*panel.get_legend_handles_labels(), strict=True)
        }
    if len(entries) > 1:
        figure.legend(
            entries.values(),
            entries,
            loc="outside lower center",
            ncols=4,
            frameon=False,
            fontsize=9,
        )


def label_panel(panel: Axes, problem: Problem, name: str) -> None:
    document = problem.to_dict()
    label = (document["states"] | document.get("controls", {})).get(name, {}).get("label")
    unit = document["time"].get("unit")
    panel.set_title(literal(f"{label} ({name})" if label else name), fontsize=10, loc="right")
    panel.set_xlabel(literal(f"t ({unit})" if unit else "t"), fontsize=9)
    panel.margins(x=0)


def log_axis_if_needed(panel: Axes, curves: list[np.ndarray]) -> None:
    """Use a log axis where a linear one would flatten a curve, or most of one, onto zero."""
    highest = max(curve.max() for curve in curves)
    if min(curve[1:].min() for curve in curves) < -1e-12 * highest:
        return
    if not any(0 < np.median(curve) < highest / 10**_DECADES_FOR_LOG for curve in curves):
        return
    lowest = min(curve[curve > 0].min(initial=highest) for curve in curves)
    panel.set_yscale("log")
    panel.set_ylim(max(lowest, highest / 10**_MOST_DECADES) / 2, highest * 2)


def render(figure: Figure, kind: str) -> bytes:
    """The figure as "png", "pdf" or "svg", the same from run to run."""
    undated = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}.get(kind)
    buffer = io.BytesIO()
    with mpl.rc_context({"pdf.fonttype": 42, "svg.hashsalt": "ocp"}):  # journals ask for TrueType
        figure.savefig(buffer, format=kind, dpi=200, metadata=undated)
    return buffer.getvalue()


def save_figure(figure: Figure, stem: StrPath) -> list[Path]:
    return [
        write_atomically(f"{stem}.{kind}", render(figure, kind)) for kind in ("png", "pdf", "svg")
    ]
