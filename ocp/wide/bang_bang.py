"""Reading switching times off a control that is constant on each step."""

import numpy as np

from ocp.model.system import System
from ocp.numerics.compiled import Array
from ocp.wide.controls import NO_SWITCHING, Switching

# Within this share of its range, a control is on its bound.
_ON_BOUND = 1e-3
# A control that stays between its bounds for more steps than this is on a singular arc.
_BLURRED_STEPS = 2


def find_switching(system: System, edges: Array, values: Array, linear: np.ndarray) -> Switching:
    """Of those `linear` controls whose `values[step, control]` only jump from bound to bound."""
    ranges = system.upper - system.lower
    found = []
    for control in np.flatnonzero(linear).tolist():
        shares = (values[:, control] - system.lower[control]) / ranges[control]
        if arcs := _arcs(edges, shares):
            found.append((control, *arcs))
    if not found:
        return NO_SWITCHING
    controls, starts_high, times = zip(*found, strict=True)
    chosen = np.array(controls)
    owners = np.repeat(chosen, list(map(len, times)))
    signs = [(-1.0) ** (high + np.arange(len(own))) for _, high, own in found]
    first_values = np.where(starts_high, system.upper[chosen], system.lower[chosen])
    jumps = np.concatenate(signs) * ranges[owners]
    return Switching(chosen, first_values, owners, np.concatenate(times), jumps)


def _arcs(edges: Array, shares: Array) -> tuple[bool, Array] | None:
    """Whether it starts at its maximum, and its switches, placed so that its area is kept."""
    between = (shares > _ON_BOUND) & (shares < 1 - _ON_BOUND)
    flips = np.flatnonzero(np.diff(np.concatenate([[0], between, [0]])))
    if between.all() or (flips[1::2] - flips[::2] > _BLURRED_STEPS).any():
        return None
    high = shares > 0.5
    arcs = [(edges[step], high[step]) for step in np.flatnonzero(~between)]
    for first, last in zip(flips[::2], flips[1::2], strict=True):
        start = edges[first]
        width = edges[last] - start
        time_high = np.diff(edges[first : last + 1]) @ shares[first:last]
        # At an end of the horizon, the blur stands for a short arc on the other bound.
        before = high[first - 1] if first else not high[last]
        after = high[last] if last < len(shares) else not before
        as_before = time_high if before else width - time_high
        if before != after:
            arcs += [(start, before), (start + as_before, after)]
        else:
            arcs += [(start + as_before / 2, not before), (start + width - as_before / 2, after)]
    times, levels = np.array(sorted(arcs)).T
    return bool(levels[0]), times[1:][np.diff(levels) != 0]
