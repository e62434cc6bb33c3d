"""Compartments that stay exactly empty until cases are imported.

While transmission is supercritical, IPOPT's rounding in such a compartment grows into an epidemic,
of either sign. So it is no unknown until it is filled.
"""

import weakref

import numpy as np

from ocp.dynamics.breaks import model_edges
from ocp.dynamics.timeline import instants
from ocp.dynamics.trajectory import (
    SimulationError,
    constant_policy,
    points,
    right_sides,
    simulate_policy,
)
from ocp.model.system import System
from ocp.numerics.compiled import Array
from ocp.numerics.piecewise import Piecewise, locate

# Rounding at the edge of an import leaves less than this share of the peak.
_ROUNDING = 1e-15

_known: weakref.WeakKeyDictionary[System, Array] = weakref.WeakKeyDictionary()


def empty_until(system: System) -> Array:
    """For each state, the break of the model until which it is 0 under a policy of no note."""
    system = system.exact or system
    if system not in _known:
        breaks = model_edges(system, system.end)
        until = np.full(system.n, system.start)
        waits = len(breaks) > 2 and (system.initial == 0).any() and not system.equations.free_end
        # A state that begins to fill at once cannot wait, and then no simulation is needed.
        waits = waits and not _rates_at_first(system)[system.initial == 0].all()
        if waits and (states := _typical_states(system)):
            filled = np.abs(states.at((0.0, 0.5, 1.0))).max(axis=1) > _ROUNDING * states.peak
            first = states.edges[np.argmax(filled, axis=0)] + 1e-9 * (system.end - system.start)
            until = breaks[locate(breaks, first)]
        _known[system] = np.where(system.initial == 0, until, system.start)
    return _known[system]


def _typical_policy(system: System) -> Piecewise:
    """Controls that are neither off nor at a bound."""
    ranges = system.upper - system.lower
    unbounded = np.clip(system.baseline + 1, system.lower, system.upper)
    controls = np.where(np.isfinite(ranges), system.lower + 0.45 * ranges, unbounded)
    if system.equations.warp:  # away from its anchor, time might run backward
        controls[system.decisions] = system.baseline[system.decisions]
    return constant_policy(system, controls)


def _rates_at_first(system: System) -> Array:
    policy = _typical_policy(system)
    states = Piecewise.steps(policy.edges, system.initial[None])
    point = points(system, policy, states, instants(policy.edges, (0.0,)))
    return right_sides(system, point).rates.ravel()


def _typical_states(system: System) -> Piecewise | None:
    """None if they cannot be integrated."""
    try:
        return simulate_policy(system, _typical_policy(system), 1e-7).states
    except SimulationError:
        return None
