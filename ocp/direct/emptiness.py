"""Compartments that stay exactly empty until cases are imported.

While transmission is supercritical, IPOPT's rounding in such a compartment grows into an epidemic,
of either sign. So it is no unknown until it is filled.
"""

import weakref

import numpy as np

from ocp.dynamics.breaks import model_edges
from ocp.dynamics.piecewise import locate
from ocp.model.compiled import Array
from ocp.model.system import System
from ocp.search.starts import Starts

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
        if waits and (path := Starts(system).middle):
            states = path.states
            filled = np.abs(states.at((0.0, 0.5, 1.0))).max(axis=1) > _ROUNDING * states.peak
            first = states.edges[np.argmax(filled, axis=0)] + 1e-9 * (system.end - system.start)
            until = breaks[locate(breaks, first)]
        _known[system] = np.where(system.initial == 0, until, system.start)
    return _known[system]
