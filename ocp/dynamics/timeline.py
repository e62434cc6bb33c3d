"""Grids in time, and the instants at which a model is not smooth."""

import itertools
from collections.abc import Iterable

import casadi as ca
import numpy as np

from ocp.dynamics.piecewise import Nodes, locate
from ocp.model.compiled import Array, Pointwise
from ocp.model.equations import Equations, per_model
from ocp.model.point import Instants
from ocp.model.system import System

# Shares of the horizon. Instants closer than _SAME are one; _NUDGE must exceed it, so that a
# nudged time is on the intended side of every edge that was merged with its own.
_SAME = 1e-11
_NUDGE = 1e-10
_EVENT_SAMPLES = 4001


def instants(edges: Array, nodes: Nodes, horizon: float | None = None) -> Instants:
    """The `nodes` in [0, 1] of every interval, as arrays [interval, node]."""
    left, width = edges[:-1, None], (edges[1:] - edges[:-1])[:, None]
    times = left + width * np.array(nodes)
    nudge = np.minimum(_NUDGE * (horizon or edges[-1] - edges[0]), width / 4)
    return Instants(times, np.minimum(np.maximum(times, left + nudge), left + width - nudge))


def merge(edges: Array, *others: Iterable[float], spacing: float = _SAME) -> Array:
    """Add the instants that fall inside `edges` and are not within `spacing` of one taken."""
    closest = spacing * (edges[-1] - edges[0])
    for other in others:
        new = np.sort(np.fromiter(other, float))
        interval = locate(edges, new)
        new = new[(new - edges[interval] > closest) & (edges[interval + 1] - new > closest)]
        new = new[np.diff(new, prepend=-np.inf) > closest]
        edges = np.sort(np.concatenate([edges, new]))
    return edges


def with_shifts(edges: Array, offsets: Iterable[float]) -> Array:
    return merge(edges, *(edges + offset for offset in offsets))


def subdivide(edges: Array, parts: np.ndarray) -> Array:
    """Cut each interval into its number of equal parts."""
    owner = np.repeat(np.arange(len(parts)), parts)
    rank = np.arange(len(owner)) - np.repeat(np.cumsum(parts) - parts, parts)
    return np.append(edges[owner] + np.diff(edges)[owner] * rank / parts[owner], edges[-1])


def hold_edges(system: System, control: int, end: float) -> Array:
    starts = np.arange(system.start, end, system.hold[control])
    return merge(np.array([system.start, end]), starts, spacing=1e-9)


def model_edges(system: System, end: float) -> Array:
    """The horizon, cut where a rate jumps whatever the policy: at steps, and where history ends."""
    edges = merge(np.array([system.start, end]), system.start + system.delays)
    if not system.equations.events.numel():
        return edges
    earliest = system.start - min(system.delays.max(initial=0), 10 * (end - system.start))
    events = _event_times(system, earliest, end)
    # A switch in a history reaches the equations one delay later.
    echoes = np.add.outer(events[events < system.start], system.delays)
    return merge(edges, events, echoes.ravel())


def policy_edges(system: System, end: float) -> Array:
    """The horizon, cut wherever the optimal control may be expected to jump or kink."""
    jumps = model_edges(system, end)
    holds = [hold_edges(system, j, end) for j in system.held]
    edges = merge(jumps, *holds, *(jumps - delay for delay in system.control_delays))
    pairs = itertools.combinations_with_replacement([0.0, *sorted(set(system.delays))], 2)
    sums = np.array([sum(pair) for pair in pairs])
    return merge(edges, end - sums, system.start + sums, spacing=5e-3)


@per_model
def _crossings(equations: Equations) -> Pointwise:
    return Pointwise([equations.t, equations.p], values=ca.SX(equations.events))


def _event_times(system: System, start: float, end: float) -> Array:
    """Zeros of the arguments of step, abs, min and max, by sampling and bisection."""

    def is_on(times: Array) -> np.ndarray:
        return _crossings(system.equations)(times[:, None], system.p).values >= 0

    samples = np.linspace(start, end, _EVENT_SAMPLES)
    sampled = is_on(samples)
    interval, event = np.nonzero(sampled[1:] != sampled[:-1])
    if not len(interval):
        return np.empty(0)
    left, right = samples[interval], samples[interval + 1]
    for _ in range(45):
        middle = (left + right) / 2
        unchanged = is_on(middle)[np.arange(len(event)), event] == sampled[interval, event]
        left, right = np.where(unchanged, middle, left), np.where(unchanged, right, middle)
    return right
