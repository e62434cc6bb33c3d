"""The flow diagram: a box for each compartment, and an arrow for each flow. Lengths are in
inches."""

import math
from typing import NamedTuple

import numpy as np
import sympy as sp
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.mathtext import MathTextParser
from matplotlib.patches import FancyArrowPatch, FancyBboxPatch

from ocp.epidemic.compartments import Flow
from ocp.formulas.notation import Latex
from ocp.formulas.symbolic import Formulas, symbol
from ocp.formulas.typesetting import Relation, Typesetter, member
from ocp.model.infection import infected_states
from ocp.model.problem import Problem, by_family, families_of, system_of
from ocp.model.references import free_name
from ocp.numerics.compiled import Array
from ocp.report import style
from ocp.report.graph_layout import cells_between, grid_places
from ocp.report.wording import decimal_mark

MOST_BOXES = 16
_CELL = np.array([1.65, -1.3])
_BOX = np.array([0.52, 0.4])
_STUB = 0.36
_WIDEST_LABEL = 1.02
_FONT = 10
# For an arrow from or to the outside, in degrees, in the order of preference.
_INWARD = (180, 90, 135, 270, 225, 45, 315, 0)
_OUTWARD = (270, 90, 0, 315, 225, 45, 135, 180)


class Diagram(NamedTuple):
    """`legend` gives the rates that were too long for their arrows. `hidden` counts the flows
    between members of one group, which are not drawn."""

    figure: Figure
    legend: list[Relation]
    hidden: int


class _Label(NamedTuple):
    text: str
    size: Array
    places: list[Array]


def flow_diagram(problem: Problem, flows: list[Flow], *, alone: bool = False) -> Diagram | None:
    """A group is one box. None if there are too many boxes. If it is to stand `alone`, its
    legend is drawn beneath it."""
    families = by_family(problem, problem.states)
    if len(families) > MOST_BOXES:
        return None
    names = list(families)
    arrows, hidden = _between_families(problem, flows)
    edges = [
        (names.index(f.source), names.index(f.target)) for f in arrows if f.source and f.target
    ]
    cells = dict(zip(names, grid_places(len(names), edges), strict=True))
    infected = set(infected_states(problem)[0])
    drawing = _Drawing(problem, cells)
    with style.plain_text():
        for name, members in families.items():
            drawing.box(name, shaded=members[0] in infected)
        for flow in sorted(arrows, key=lambda flow: not (flow.source and flow.target)):
            drawing.arrow(flow, both_ways=any((f.target, f.source) == flow[:2] for f in arrows))
        return Diagram(drawing.finished(with_legend=alone), drawing.legend, hidden)


def _between_families(problem: Problem, flows: list[Flow]) -> tuple[list[Flow], int]:
    """One member's flow stands for all, with an index for its name. A flow that reads other members
    too has the rate None."""
    families = families_of(problem)
    stems = {name: stem for stem, members in families.items() for name in members}
    found = dict[tuple[str | None, str | None], Flow]()
    hidden = 0
    for flow in flows:
        source, target = (stems.get(name, name) if name else None for name in flow[:2])
        hidden += source == target
        if source == target or (source, target) in found:
            continue
        name = flow.source or flow.target or ""
        suffix = name.removeprefix(stems.get(name, name))
        members = [x for x in flow.rate.free_symbols if x.name in stems]
        indexed = {
            x: member(symbol(stems[x.name]), symbol("@i"))
            for x in members
            if x.name == stems[x.name] + suffix
        }
        found[source, target] = Flow(
            source, target, flow.rate.xreplace(indexed) if len(indexed) == len(members) else None
        )
    return list(found.values()), hidden


class _Drawing:
    def __init__(self, problem: Problem, cells: dict[str, tuple[int, int]]) -> None:
        equations = system_of(problem).equations
        self.declared = equations.translator.declared
        self.grouped = families_of(problem)
        self.typesetter = Typesetter(Formulas(equations, keep=True), Latex(decimal_mark()))
        self.cells = cells
        self.centres = {name: _CELL * cell for name, cell in cells.items()}
        self.figure = Figure()
        self.axes: Axes = self.figure.add_axes((0, 0, 1, 1))
        self.patches = dict[str, FancyBboxPatch]()
        self.directions = {name: list[float]() for name in cells}
        self.ink = list[Array]()
        self.rectangles = list[tuple[Array, Array]]()
        self.labels = list[_Label]()
        self.legend = list[Relation]()

    def _set(self, formula: sp.Expr) -> tuple[str, Array]:
        """The text for Matplotlib, and its size; endless, if Matplotlib cannot set it."""
        text = (
            "$"
            + self.typesetter.line(formula).replace("textit", "mathit").replace(r"\frac", r"\dfrac")
            + "$"
        )
        try:
            parsed = MathTextParser("path").parse(text, 72, FontProperties(size=_FONT))
        except ValueError:
            return "", np.full(2, np.inf)
        return text, np.array([parsed.width, parsed.height]) / 72

    def box(self, name: str, *, shaded: bool) -> None:
        text, size = self._set(
            member(symbol(name), symbol("@i")) if name in self.grouped else symbol(name)
        )
        scale = min(1.3, 0.9 / size[0]) if text else 1.0
        extent = np.maximum(_BOX, size * scale + 0.14) if text else _BOX
        centre = self.centres[name]
        self.patches[name] = FancyBboxPatch(
            tuple(centre - extent / 2),
            extent[0],
            extent[1],
            boxstyle="round,pad=0,rounding_size=0.06",
            facecolor="#d9d9d9" if shaded else "white",
            edgecolor="black",
        )
        self.axes.add_patch(self.patches[name])
        self.axes.text(
            centre[0],
            centre[1],
            text or style.literal(name),
            ha="center",
            va="center",
            fontsize=_FONT * scale,
        )
        self.rectangles.append((centre, extent))

    def arrow(self, flow: Flow, *, both_ways: bool) -> None:
        text, size = ("", np.zeros(2)) if flow.rate is None else self._set(flow.rate)
        if size[0] > _WIDEST_LABEL:
            name = symbol(free_name(f"f_{len(self.legend) + 1}", self.declared))
            self.legend.append(Relation(name, flow.rate))
            text, size = self._set(name)
        if flow.source and flow.target:
            places = self._between(flow.source, flow.target, size, both_ways)
        else:
            places = self._outside(
                flow.source or flow.target or "", size, inward=flow.source is None
            )
        if text:
            self.labels.append(_Label(text, size, places))

    def _draw(
        self, start: Array, end: Array, ends: tuple[str | None, str | None], bend: float = 0
    ) -> Array:
        """Returns points along it."""
        source, target = (self.patches[name] if name else None for name in ends)
        self.axes.add_patch(
            FancyArrowPatch(
                tuple(start),
                tuple(end),
                patchA=source,
                patchB=target,
                shrinkA=0,
                shrinkB=1,
                arrowstyle="-|>",
                mutation_scale=11,
                connectionstyle=f"arc3,rad={bend}",
                color="black",
                linewidth=0.9,
            )
        )
        control = (start + end) / 2 + bend * np.array([end[1] - start[1], start[0] - end[0]])
        for name, point in zip(ends, (start, end), strict=True):
            if name:
                self.directions[name].append(math.degrees(math.atan2(*(control - point)[::-1])))
        share = np.linspace(0, 1, 41)[:, None]
        points = (1 - share) ** 2 * start + 2 * share * (1 - share) * control + share**2 * end
        self.ink.append(points)
        return points

    def _between(self, source: str, target: str, size: Array, both_ways: bool) -> list[Array]:
        start = self.centres[source]
        end = self.centres[target]
        right = np.array([end[1] - start[1], start[0] - end[0]]) / math.dist(start, end)
        blocked = set(self.cells.values()) & set(
            cells_between(self.cells[source], self.cells[target])
        )
        shift = 0.08 * right * both_ways
        points = self._draw(start + shift, end + shift, (source, target), 0.35 * bool(blocked))
        away = right * (np.abs(right) @ size / 2 + 0.05)
        sides = (
            (1, -1) if both_ways or blocked or right[1] > 0 or right[1] == 0 < right[0] else (-1, 1)
        )
        return [points[k] + side * away for k in (20, 16, 24, 13, 27) for side in sides]

    def _outside(self, name: str, size: Array, *, inward: bool) -> list[Array]:
        def clearance(angle: int) -> float:
            return min(
                [60, *(abs((angle - other + 180) % 360 - 180) for other in self.directions[name])]
            )

        angle = math.radians(max(_INWARD if inward else _OUTWARD, key=clearance))
        direction = np.array([math.cos(angle), math.sin(angle)])
        centre = self.centres[name]
        extent = np.array([self.patches[name].get_width(), self.patches[name].get_height()])
        tip = centre + direction * (_STUB + np.min(extent / 2 / np.abs(direction).clip(1e-9)))
        if inward:
            self._draw(tip, centre, (None, name))
        else:
            self._draw(centre, tip, (name, None))
        across = np.array([-direction[1], direction[0]])
        beside = (
            tip - 0.4 * _STUB * direction + side * across * (np.abs(across) @ size / 2 + 0.06)
            for side in (1, -1)
        )
        return [tip + direction * (np.abs(direction) @ size / 2 + 0.04), *beside]

    def _clash(self, centre: Array, size: Array) -> float:
        inked = sum(
            (np.abs(points - centre) < size / 2 + 0.02).all(axis=1).sum() for points in self.ink
        )
        covered = sum(
            ((size + extent) / 2 + 0.03 - np.abs(centre - other)).clip(0).prod()
            for other, extent in self.rectangles
        )
        return float(inked + 400 * covered)

    def _extent(self) -> tuple[Array, Array]:
        corners = [centre + side * size / 2 for centre, size in self.rectangles for side in (-1, 1)]
        points = np.vstack([*corners, *self.ink])
        return points.min(axis=0) - 0.1, points.max(axis=0) + 0.1

    def finished(self, *, with_legend: bool) -> Figure:
        for text, size, places in self.labels:
            place = places[int(np.argmin([self._clash(each, size) for each in places]))]
            self.rectangles.append((place, size))
            self.axes.text(place[0], place[1], text, ha="center", va="center", fontsize=_FONT)
        low, high = self._extent()
        for relation in self.legend if with_legend else ():
            name, rate = (self._set(side) for side in (relation.left, relation.right))
            size = np.nan_to_num(rate[1], posinf=0) + np.array([0.5, 0.05])
            corner = np.array([low[0] + 0.1, self._extent()[0][1] - size[1]])
            self.axes.text(
                corner[0], corner[1], f"{name[0]} = {rate[0]}", va="bottom", fontsize=_FONT
            )
            self.rectangles.append((corner + size / 2, size))
        low, high = self._extent()
        self.axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
        self.axes.set_axis_off()
        self.figure.set_size_inches(*(high - low))
        return self.figure
