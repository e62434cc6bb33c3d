"""The structure of a control: where it rests on a bound, and where it switches."""

from typing import NamedTuple

import numpy as np

from ocp.dynamics.blocks import blocks_of
from ocp.dynamics.hamiltonian import control_derivatives
from ocp.dynamics.slices import control_forms
from ocp.dynamics.timeline import instants, subdivide
from ocp.model.system import System
from ocp.numerics.compiled import Array
from ocp.numerics.piecewise import Piecewise, gauss_rule
from ocp.results.prices import path_spans
from ocp.results.solution import Arc, ArcKind
from ocp.verification.verdict import Verdict

_ON_BOUND = 2e-4
# Shares of the horizon: what is shorter is taken for the blur of a switch, not for an arc.
_BLUR_OF_LINEAR = 1e-2
_BLUR = 1e-3
_BOUNDS = ("minimum", "maximum")


class _Stretch(NamedTuple):
    kind: ArcKind
    start: float
    end: float
    area: float


def linear_controls(system: System, verdict: Verdict) -> np.ndarray:
    at = instants(verdict.extremal.policy.edges, (0.5,))
    flat = (control_derivatives(system, verdict.extremal, at).curvature == 0).all(axis=(0, 1))
    return flat & control_forms(system.equations).quadratic


def find_arcs(system: System, verdict: Verdict) -> list[list[Arc]]:
    """The arcs of each control, in order of time."""
    policy = verdict.extremal.policy
    names = system.equations.control_names
    cells = policy.edges
    nodes, weights = gauss_rule(2)
    horizon = cells[-1] - cells[0]
    slices = subdivide(cells, np.ceil(np.diff(cells) / horizon * 2000).astype(int).clip(1))
    at = instants(slices, nodes)
    means = weights @ policy(*at)
    middles = at.times.mean(axis=1)
    following, following_if_linear = _following_a_constraint(system, verdict, middles)
    arcs = []
    margins = np.transpose(_margins(system, verdict))
    for control, linear in enumerate(linear_controls(system, verdict)):
        held = np.isfinite(system.hold[control])
        values = means[:, control]
        lower = system.lower[control]
        upper = system.upper[control]
        margin, unnoticed = margins[control]
        constrained = (following_if_linear if linear else following)[control] & (not held)
        kinds = np.select(
            [
                _resting(values - lower, margin, np.inf if linear else unnoticed),
                _resting(upper - values, margin, np.inf if linear else unnoticed),
                constrained,
            ],
            ["minimum", "maximum", "constrained"],
            "singular" if linear and not held else "interior",
        )
        first = np.flatnonzero(np.append(True, kinds[1:] != kinds[:-1]))
        areas = np.add.reduceat(values * np.diff(slices), first)
        times = np.append(slices[first], slices[-1]).tolist()
        stretches = list(map(_Stretch, kinds[first].tolist(), times, times[1:], areas.tolist()))
        if not held:
            blur = (_BLUR_OF_LINEAR if linear else _BLUR) * horizon
            stretches = _without_blur(stretches, blur, {"minimum": lower, "maximum": upper})
        arcs.append([Arc(names[control], kind, start, end) for kind, start, end, _ in stretches])
    return arcs


def _following_a_constraint(system: System, verdict: Verdict, times: Array) -> tuple[Array, Array]:
    """[control, time]: whether a constraint that it can move is active. Of the two, the first
    leaves out a compartment that merely dwindles to 0, which steers only a linear control."""
    constraints = system.equations.constraints["path"]
    active = np.zeros((len(constraints), len(times)))
    for index, spans in enumerate(path_spans(system, verdict)):
        for start, end in spans:
            active[index, (times > start) & (times < end)] = 1
    # Only the members of a group are told apart; elsewhere every control may move every limit.
    coupled = system.equations.couplings
    steered = blocks_of(system.equations).steered if coupled else np.ones((system.m, len(active)))
    steering = np.array([c.bounded_state is None or not c.right.is_zero() for c in constraints])
    return steered @ (active * steering[:, None]) > 0, steered @ active > 0


def _margins(system: System, verdict: Verdict) -> tuple[Array, Array]:
    """How close to a bound counts as on it: a small share of the control's size; and how
    little J cannot tell from nothing."""
    policy = verdict.extremal.policy
    spans = verdict.scales.controls
    curvature = np.abs(
        control_derivatives(system, verdict.extremal, instants(policy.edges, (0.5,))).curvature
    )
    cost = np.diff(policy.edges) @ curvature[:, 0] / verdict.scales.objective
    unnoticed = np.minimum(np.sqrt(1e-10 / (cost + 1e-300)), _ON_BOUND * spans)
    return np.maximum(_ON_BOUND * np.minimum(spans, policy.peak), unnoticed), unnoticed


def _resting(distance: Array, margin: float, unnoticed: float) -> np.ndarray:
    """Where a control lies on a bound, as opposed to passing close to it or fading toward it."""
    near = distance <= margin
    flips = np.flatnonzero(np.diff(np.concatenate([[0], near, [0]])))
    for first, last in zip(flips[::2], flips[1::2], strict=True):
        near[first:last] = np.median(distance[first:last]) <= max(margin / 20, unnoticed)
    return near


def _without_blur(
    stretches: list[_Stretch], blur: float, levels: dict[str, float]
) -> list[_Stretch]:
    """Give brief stretches to their neighbours. A switch from bound to bound goes where it leaves
    the area under the control unchanged, which is far more exact than the width of the blur."""

    def is_real(stretch: _Stretch) -> bool:
        return stretch.end - stretch.start > (blur / 10 if stretch.kind in _BOUNDS else blur)

    real = [stretch for stretch in stretches if is_real(stretch)] or stretches
    kept = [real[0]._replace(start=stretches[0].start)]
    for after in real[1:]:
        before = kept.pop()
        if before.kind == after.kind:
            kept.append(before._replace(end=after.end))
            continue
        switch = before.end if before.kind in _BOUNDS else after.start
        if before.kind in levels and after.kind in levels:
            near = [s for s in stretches if s.end >= before.end and s.start <= after.start]
            old = levels[before.kind]
            new = levels[after.kind]
            surplus = sum(s.area - new * (s.end - s.start) for s in near)
            switch = float(np.clip(near[0].start + surplus / (old - new), before.start, after.end))
        kept += [before._replace(end=switch), after._replace(start=switch)]
    return [*kept[:-1], kept[-1]._replace(end=stretches[-1].end)]


def arcs_by_value(system: System, policy: Piecewise, control: int) -> list[Arc]:
    """The arcs of a control that no solver chose freely: on a bound, at its `max_change`, or
    between."""
    horizon = policy.edges[-1] - policy.edges[0]
    name = system.equations.control_names[control]
    slices = subdivide(
        policy.edges, np.ceil(np.diff(policy.edges) / horizon * 2000).astype(int).clip(1)
    )
    middles = (slices[:-1] + slices[1:]) / 2
    alone = policy.select([control])
    values = alone(middles).ravel()
    slopes = alone.derivative()(middles).ravel()
    lower = system.lower[control]
    upper = system.upper[control]
    margin = _ON_BOUND * alone.peak.item()
    fastest = np.abs(slopes) > (1 - _BLUR_OF_LINEAR) * system.max_change[control]
    kinds = np.select(
        [fastest, values <= lower + margin, values >= upper - margin],
        ["constrained", *_BOUNDS],
        "interior",
    )
    held = control in system.held
    turns = (
        np.abs(np.diff(values)) > margin if held else fastest[1:] & (slopes[1:] * slopes[:-1] < 0)
    )
    first = np.flatnonzero(np.append(True, (kinds[1:] != kinds[:-1]) | turns))
    times = np.append(slices[first], slices[-1]).tolist()
    stretches = list(map(_Stretch, kinds[first].tolist(), times, times[1:], [0.0] * len(first)))
    if not held:
        stretches = _without_blur(stretches, _BLUR_OF_LINEAR * horizon, {})
    return [Arc(name, kind, start, end) for kind, start, end, _ in stretches]
