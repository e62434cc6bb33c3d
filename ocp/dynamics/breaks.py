"""The instants at which a model, whatever the policy, jumps or changes fast."""

import functools
import itertools
import weakref
from typing import NamedTuple

import casadi as ca
import numpy as np

from ocp.dynamics.features import Terms, resolve_terms, switching_times
from ocp.dynamics.timeline import merge
from ocp.model.equations import Equations, per_model
from ocp.model.point import Instants
from ocp.model.system import System
from ocp.numerics.compiled import Array


class _Breaks(NamedTuple):
    switches: Array
    features: Array


_known: weakref.WeakKeyDictionary[System, _Breaks] = weakref.WeakKeyDictionary()


def hold_edges(system: System, control: int, end: float) -> Array:
    starts = np.arange(system.start, end, system.hold[control])
    return merge(np.array([system.start, end]), starts, spacing=1e-9)


def model_edges(system: System, end: float) -> Array:
    """The horizon, cut where a rate jumps whatever the policy: at events, steps and a series' rows,
    and where history ends."""
    # An event's own time comes first, so that no edge a hair away takes its place.
    events = merge(np.array([system.start, end]), [time for time, _ in system.jumps])
    return merge(events, system.start + system.delays, _breaks(system).switches)


def policy_edges(system: System, end: float) -> Array:
    """The horizon, cut wherever the optimal control may be expected to jump or turn fast."""
    jumps = model_edges(system, end)
    holds = [hold_edges(system, j, end) for j in system.held]
    edges = merge(jumps, *holds, *(jumps - delay for delay in system.control_delays))
    pairs = itertools.combinations_with_replacement([0.0, *sorted(set(system.delays))], 2)
    sums = np.array([sum(pair) for pair in pairs])
    edges = merge(edges, _breaks(system).features, spacing=1e-9)
    return merge(edges, end - sums, system.start + sums, spacing=5e-3)


def feature_edges(system: System, end: float) -> Array:
    """`model_edges`, and enough more that no term of time can hide between samples."""
    return merge(model_edges(system, end), _breaks(system).features)


@per_model
def _time_terms(equations: Equations) -> tuple[Terms, Terms]:
    """Those of the equations and of the histories. A state that only counts time is time."""
    expressions = ca.vertcat(equations.along, equations.fixed_running, equations.couplings.terms)
    timers = [
        k
        for k, rate in enumerate(equations.rates.elements())
        if not equations.translator.varying(rate)
        and not any(k in jump.changed for jump in equations.jumps)
    ]
    if timers:
        counted = equations.settings["initial"] + equations.rates * (equations.t - equations.start)
        expressions = ca.substitute(expressions, equations.x[timers], counted[timers])
    past = equations.history[equations.lag_sources] if equations.lags else ca.SX(0, 1)
    return Terms(equations, expressions, equations.t), Terms(equations, past, equations.t)


def _breaks(system: System) -> _Breaks:
    system = system.exact or system
    if system not in _known:
        start = system.start
        end = max(system.end_range)
        present, past = _time_terms(system.equations)
        spans = [(present, 0.0, end)]
        # What happens in a history reaches the equations one delay later.
        spans += [(past, delay, min(start + delay, end)) for delay in np.unique(system.delays)]
        knots = [
            series.knots(start - delay, end - delay) + delay
            for series, delay in zip(system.equations.series, system.series_delays, strict=True)
        ]
        switches = [*knots]
        features = [np.empty(0)]
        for terms, delay, last in spans:
            span = merge(np.array([start, last]) - delay, *([] if delay else knots))
            found = switching_times(system, span)
            switches.append(found + delay)
            if terms.count:
                frozen = functools.partial(_frozen, system)
                features.append(resolve_terms(terms, system.p, merge(span, found), frozen) + delay)
        _known[system] = _Breaks(np.concatenate(switches), np.concatenate(features))
    return _known[system]


def _frozen(system: System, at: Instants) -> Array:
    """Points at which only time moves."""
    point = system.steady(system.start, system.initial, system.baseline)
    point = np.tile(point, (*at.times.shape, 1))
    point[..., system.layout.clocks] = system.clocks(at)
    return point
