"""The instants at which an answer is examined, and H's derivatives there."""

from dataclasses import dataclass

import numpy as np

from ocp.dynamics.extremal import Extremal
from ocp.dynamics.hamiltonian import ControlDerivatives, control_derivatives
from ocp.dynamics.timeline import instants, merge
from ocp.model.point import Instants
from ocp.model.system import System
from ocp.numerics.compiled import Array
from ocp.numerics.piecewise import Piecewise, gauss_rule, locate

_RULE = gauss_rule(7)
# A policy that moves by this share of its range at an edge is taken to jump there.
JUMP = 0.02
# One that moves by this share between neighbouring samples is switching, however blurred.
SWITCH = 0.15
# Pieces shrink toward a jump by these shares of the interval, so that a misplaced one cannot hide
# between the edge and the first node.
_GRADING = np.array([1 / 16, 1 / 256])


@dataclass(frozen=True, eq=False)
class Samples:
    """Arrays are [piece, node, ...]; `cell` is each piece's interval of the policy."""

    at: Instants
    weights: Array
    cell: np.ndarray
    controls: Array
    derivatives: ControlDerivatives

    @property
    def flat(self) -> Instants:
        return Instants(self.at.times.ravel(), self.at.inside.ravel())


def jump_times(policy: Piecewise, spans: Array) -> Array:
    ends = policy.at((0.0, 1.0))
    return policy.edges[1:-1][(np.abs(ends[1:, 0] - ends[:-1, 1]) > JUMP * spans).any(axis=1)]


def take_samples(system: System, extremal: Extremal, spans: Array) -> Samples:
    """On pieces that resolve the policy, the states and the costates."""
    cells = extremal.policy.edges
    jumps = jump_times(extremal.policy, np.where(np.isnan(system.hold), spans, np.inf))
    after = cells.searchsorted(jumps)
    widths = np.diff(cells)
    near = [
        jumps - np.outer(_GRADING, widths[after - 1]),
        jumps + np.outer(_GRADING, widths[after]),
    ]
    edges = merge(cells, extremal.costates.edges, np.ravel(near), spacing=1e-10)
    if len(extremal.multipliers.path_end):  # a multiplier may be rough, and is read a delay ahead
        edges = merge(
            edges, *(extremal.grid - delay for delay in system.control_delays), spacing=1e-10
        )
    at = instants(edges, _RULE.nodes)
    return Samples(
        at,
        np.diff(edges)[:, None] * _RULE.weights,
        locate(cells, at.inside[:, 0]),
        extremal.policy(*at),
        control_derivatives(system, extremal, at),
    )
