"""Slack variables for the nodes that may come to rest on a kink.

Newton's method cannot settle in the narrow valley of a smoothed max(a, 0). But where raising the
ramp raises the cost, the ramp may be any s with s >= a and s >= 0, which IPOPT holds exactly.
Elsewhere a kink is a ridge, which minimisers cross and smoothing serves.
"""

from dataclasses import dataclass

import numpy as np

from ocp.dynamics.extremal import Extremal
from ocp.dynamics.hamiltonian import kink_arguments, kink_prices, kink_slopes, kinks_of_the_cost
from ocp.dynamics.scales import Scales
from ocp.dynamics.smoothing import kink_widths
from ocp.dynamics.trajectory import points
from ocp.model.kinks import kinks_of_controls
from ocp.model.point import Instants
from ocp.model.system import System
from ocp.numerics.compiled import Array

# Nodes within this share of a kink's size may reach it in the next solve; any may, if it is a
# control's.
_NEAR = 0.1
# A price that is worth less than this share of J would not hold its slack down.
_PRICED = 1e-6


@dataclass(frozen=True, eq=False)
class Slacks:
    """Which of [interval, node, kink] have a slack; a kink at the end has the last node's. The
    other arrays, of the same shape, describe the answer from which they were chosen."""

    chosen: np.ndarray
    sizes: Array
    arguments: Array
    slopes: Array
    prices: Array
    highest: Array

    @property
    def count(self) -> int:
        return int(self.chosen.sum())

    @property
    def units(self) -> Array:
        return self.sizes[self.chosen]


def choose_slacks(
    system: System, guide: Extremal | None, at: Instants, weights: Array, scales: Scales
) -> Slacks:
    """`weights` are the nodes' shares of time, so that `prices` are those of each node's ramp."""
    sizes = kink_widths(system) / (system.smoothing or 1)
    none = np.zeros((*at.times.shape, len(sizes)))
    if guide is None or system.exact is None:
        return Slacks(none > 0, none, none, none, none, none)
    point = points(system.exact, guide.policy, guide.states, at)
    arguments = kink_arguments(system.exact, point)
    along, at_end = kink_prices(system.exact, guide, at)
    worth = along * weights.sum()
    prices = along * weights[..., None]
    worth[-1, -1] += at_end
    prices[-1, -1] += at_end
    of_cost = kinks_of_the_cost(system.exact)
    reach = np.where(
        of_cost, np.inf, np.where(kinks_of_controls(system.exact.equations), 1, _NEAR) * sizes
    )
    chosen = (np.abs(arguments) <= reach) & (worth * sizes > _PRICED * scales.controllable)
    if not guide.costates.coefficients.any():
        chosen &= of_cost
    slopes = np.clip(kink_slopes(system.exact, guide.multipliers, point, at), 0, 1)
    # A slack whose price has changed sign runs to its highest, and is dropped in the next round.
    return Slacks(chosen, sizes + none, arguments, slopes, prices, 3 * reach + none)
