"""What all figures share: colours, labels that stay text, and saving."""

import contextlib
import io
import math
import re
import textwrap
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

import matplotlib as mpl
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator, ScalarFormatter

from ocp.errors import InputError, ModelWarning
from ocp.files import StrPath, write_atomically
from ocp.formulas.notation import Latex
from ocp.language.names import spelled_out
from ocp.model.problem import Problem, compact, declared_name, families_of, section_of
from ocp.report.wording import decimal_mark, tr
from ocp.tables.words import unit_of

# Okabe and Ito's palette, which readers with colour blindness can tell apart.
BLUE = "#0072B2"
ORANGE = "#D55E00"
GREEN = "#009E73"
PINK = "#CC79A7"
SKY = "#56B4E9"
YELLOW = "#E69F00"
PALETTE = (BLUE, ORANGE, GREEN, PINK, SKY, YELLOW, "#000000")
GREY = "#777777"
# Lines differ in these too, so that they can be told apart in grey print.
DASHES = ("-", "--", ":", (0, (5, 1, 1, 1)))
_DECADES_FOR_LOG = 3
_MOST_DECADES = 14
_NARROWEST_PANEL = 2.1


class _Shown(Figure):
    """A figure that a notebook shows, even before pyplot has been imported."""

    def _repr_png_(self) -> bytes:
        return render(self, "png", dpi=110)


class _PlainTicks(ScalarFormatter):
    """Powers of ten in plain letters, as mathematics takes most of a figure's time to set."""

    def __init__(self) -> None:
        super().__init__(useOffset=False)
        self._decimal = decimal_mark()

    def __call__(self, x: float, pos: int | None = None) -> str:
        return super().__call__(x, pos).replace(".", self._decimal)

    def get_offset(self) -> str:
        return re.sub(
            "1e(.+)",
            lambda found: f"×{_power(int(found[1].replace('−', '-')))}",
            super().get_offset(),
        )


def _power(exponent: int) -> str:
    return "10" + str(exponent).translate(str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹"))


@dataclass(frozen=True)
class Choices:
    """What a user may choose of a figure; see `ocp.plot`."""

    variables: Sequence[str] | None = None
    size: tuple[float, float] | None = None
    scale: str = "auto"
    axes: Sequence[Axes] | None = None


@contextlib.contextmanager
def plain_text() -> Iterator[None]:
    """Labels hold users' text, which is not LaTeX, and LaTeX may not be installed."""
    with mpl.rc_context({"text.usetex": False, "text.parse_math": True}):
        yield


def literal(text: str) -> str:
    """Keep Matplotlib from reading a user's dollar signs as mathematics."""
    return " ".join(re.sub(r"[\x00-\x1f\x7f-\x9f\ufffe\uffff]", " ", text).split()).replace(
        "$", r"\$"
    )


def typeset(name: str) -> str:
    """I_h with its subscript, and beta1 in Greek."""
    if not spelled_out(name).isascii():
        return literal(name)
    return "$" + Latex().name(name).replace("textit", "mathit") + "$"


def panels(
    count: int, title: str, choices: Choices, height: float = 2.5, columns: int = 0
) -> tuple[Figure, list[Axes]]:
    """Lettered panels in a new figure, or the user's own."""
    if choices.axes is not None:
        if len(choices.axes) < count:
            raise InputError(
                f"axes: this figure has {count} panels, and got {len(choices.axes)}. Give "
                "more, or choose variables."
            )
        return cast("Figure", choices.axes[0].figure), list(choices.axes[:count])
    columns = columns or (count if count <= 3 else 2 if count == 4 else 3 if count <= 12 else 4)
    if choices.size:
        columns = min(columns, max(1, int(choices.size[0] / _NARROWEST_PANEL)))
    rows = math.ceil(count / columns)
    figure = _Shown(
        figsize=choices.size or (max(3.4 * columns, 5.5), height * rows + 0.8), layout="constrained"
    )
    axes = [figure.add_subplot(rows, columns, number + 1) for number in range(count)]
    for number, panel in enumerate(axes):
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(color="#e6e6e6", linewidth=0.6)
        panel.set_axisbelow(True)
        panel.tick_params(labelsize=8.5)
        for axis in (panel.xaxis, panel.yaxis):
            axis.label.set_fontsize(9.5)
            axis.get_offset_text().set_fontsize(8.5)
            axis.set_major_formatter(_PlainTicks())
        if count > 1:
            name_panel(panel, f"({chr(97 + number % 26) * (1 + number // 26)})")
    if title:
        figure.suptitle(literal(title), fontsize=11, wrap=True)
    return figure, axes


def name_panel(panel: Axes, text: str) -> None:
    """After the panel's letter, if it has one."""
    panel.set_title(textwrap.fill(f"{panel.get_title()} {text}".strip(), 34), fontsize=9.5)


def say_omitted(figure: Figure, shown: int, count: int, what: str) -> None:
    if shown < count:
        text = f"{shown} of {count} {what} are drawn"
        figure.suptitle(f"{figure.get_suptitle()} ({text})".strip(), fontsize=11, wrap=True)
        warnings.warn(
            f"{text}. Choose others with variables=[...], or --plot.", ModelWarning, stacklevel=2
        )


def chosen(choices: Choices, known: Sequence[str], what: str) -> list[str] | None:
    if choices.variables is None:
        return None
    return [declared_name(name, known, what) for name in choices.variables]


def member_colours(count: int) -> list[Any]:
    return list(
        PALETTE[:count]
        if count < len(PALETTE)
        else mpl.colormaps["viridis"](np.linspace(0, 0.92, count))
    )


def shared_legend(figure: Figure, axes: Sequence[Axes]) -> None:
    entries: dict[str, Artist] = {}
    for panel in axes:
        entries |= {
            label: line for line, label in zip(*panel.get_legend_handles_labels(), strict=True)
        }
    if len(entries) > 1 and not isinstance(figure, _Shown):
        axes[0].legend(entries.values(), entries, fontsize=8)
    elif len(entries) > 1:
        columns = max(1, int(figure.get_figwidth() / (0.6 + 0.075 * max(map(len, entries)))))
        figure.legend(
            entries.values(),
            entries,
            loc="outside lower center",
            ncols=columns,
            frameon=False,
            fontsize=9,
        )


def label_panel(panel: Axes, problem: Problem, name: str) -> None:
    """For a variable, or a group of them, against time."""
    variables = {**section_of(compact(problem), "states"), **section_of(problem, "controls")}
    first = families_of(problem).get(name, [name])[0]
    label = variables.get(first, {}).get("label", "")
    name_panel(panel, literal(label if first == name else label.rpartition(", ")[0]))
    panel.set_ylabel(typeset(name))
    label_time(panel, problem)


def time_unit(problem: Problem) -> str:
    """In the language of the document, if it is one word that is known."""
    written = section_of(problem, "time").get("unit", "")
    known = unit_of(written) if written.isalpha() else None
    names = {
        "hour": tr("hours"),
        "day": tr("days"),
        "week": tr("weeks"),
        "month": tr("months"),
        "year": tr("years"),
    }
    return names.get(known or "", written)


def short(value: float, digits: int = 3) -> str:
    return f"{value:.{digits}g}".replace(".", decimal_mark())


def label_time(panel: Axes, problem: Problem) -> None:
    unit = time_unit(problem)
    panel.set_xlabel(tr("time") + (f" ({literal(unit)})" if unit else ""))
    panel.margins(x=0)


def scale_alike(curves: Mapping[Axes, Sequence[np.ndarray]], scale: str) -> None:
    """One scale for all these panels: logarithmic where a linear one would flatten a curve, or most
    of one, onto zero in a good share of them. Curves are sampled evenly, with their peaks added."""
    highest = {panel: max(curve.max() for curve in own) for panel, own in curves.items()}
    positive = all(
        curve[1:].min() >= -1e-9 * highest[panel] for panel, own in curves.items() for curve in own
    )
    flattened = [
        any(0 < np.median(curve) < highest[panel] / 10**_DECADES_FOR_LOG for curve in own)
        for panel, own in curves.items()
    ]
    if scale == "log" or (scale == "auto" and positive and 3 * sum(flattened) >= len(curves)):
        for panel, own in curves.items():
            if (top := highest[panel]) > 0:
                lowest = min(curve[curve > 0].min(initial=top) for curve in own)
                panel.set_yscale("log")
                panel.set_ylim(bottom := max(lowest, top / 10**_MOST_DECADES) / 2, top * 2)
                if top > 100 * bottom:
                    panel.yaxis.set_minor_locator(NullLocator())
                    panel.yaxis.set_major_formatter(
                        lambda value, _: _power(round(math.log10(value)))
                    )


def evenly(times: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.append(np.interp(np.linspace(times[0], times[-1], 400), times, values), values.max())


def laid_out(figure: Figure) -> Figure:
    """Fix the layout, which every saving would otherwise work out twice."""
    if engine := figure.get_layout_engine():
        with plain_text():
            engine.execute(figure)
    with mpl.rc_context({"figure.autolayout": False, "figure.constrained_layout.use": False}):
        figure.set_layout_engine(None)
    return figure


def render(figure: Figure, kind: str, dpi: int = 200) -> bytes:
    """The figure as "png", "pdf" or "svg", the same from run to run."""
    undated = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}.get(kind)
    buffer = io.BytesIO()
    # Journals ask for TrueType.
    with plain_text(), mpl.rc_context({"pdf.fonttype": 42, "svg.hashsalt": "ocp"}):
        figure.savefig(buffer, format=kind, dpi=dpi, metadata=undated)
    return buffer.getvalue()


def save_figure(figure: Figure, stem: StrPath) -> list[Path]:
    return [
        write_atomically(f"{stem}.{kind}", render(laid_out(figure), kind))
        for kind in ("png", "pdf", "svg")
    ]


def band(
    panel: Axes, times: Any, sides: tuple[Any, Any], colour: str, alpha: float, label: str
) -> None:
    panel.fill_between(times, *sides, color=colour, alpha=alpha, linewidth=0, label=label)
