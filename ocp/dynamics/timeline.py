"""Grids in time."""

from collections.abc import Iterable

import numpy as np

from ocp.model.point import Instants
from ocp.numerics.compiled import Array
from ocp.numerics.piecewise import Nodes, locate

# Shares of the horizon. Instants closer than _SAME are one; _NUDGE must exceed it, so that a
# nudged time is on the intended side of every edge that was merged with its own.
_SAME = 1e-11
_NUDGE = 1e-10


def instants(edges: Array, nodes: Nodes, horizon: float | None = None) -> Instants:
    """The `nodes` in [0, 1] of every interval, as arrays [interval, node]."""
    return between(edges[:-1], edges[1:], nodes, horizon or edges[-1] - edges[0])


def between(starts: Array, ends: Array, nodes: Nodes, horizon: float) -> Instants:
    """As `instants`, for intervals that need not adjoin."""
    left = starts[:, None]
    width = (ends - starts)[:, None]
    times = left + width * np.array(nodes)
    nudge = np.minimum(_NUDGE * horizon, width / 4)
    return Instants(times, np.minimum(np.maximum(times, left + nudge), left + width - nudge))


def merge(edges: Array, *others: Iterable[float], spacing: float = _SAME) -> Array:
    """Add the instants that fall inside `edges` and are not within `spacing` of one taken."""
    closest = spacing * (edges[-1] - edges[0])
    for other in others:
        new = np.array(other, float) if isinstance(other, np.ndarray) else np.fromiter(other, float)
        if not len(new):
            continue
        new.sort()
        interval = locate(edges, new)
        new = new[(new - edges[interval] > closest) & (edges[interval + 1] - new > closest)]
        if len(new):
            edges = np.concatenate([edges, new[:1], new[1:][new[1:] - new[:-1] > closest]])
            edges.sort()
    return edges


def nearest_edge(edges: Array, time: float) -> int:
    return int(np.abs(edges - time).argmin())


def with_shifts(edges: Array, offsets: Iterable[float]) -> Array:
    return merge(edges, *(edges + offset for offset in offsets))


def subdivide(edges: Array, parts: np.ndarray) -> Array:
    """Cut each interval into its number of equal parts."""
    owner = np.repeat(np.arange(len(parts)), parts)
    rank = np.arange(len(owner)) - np.repeat(np.cumsum(parts) - parts, parts)
    return np.append(edges[owner] + np.diff(edges)[owner] * rank / parts[owner], edges[-1])
