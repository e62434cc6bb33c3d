"""Integrating the adjoint system backward along an extremal."""

import functools
from typing import NamedTuple

import numpy as np

from ocp.dynamics.breaks import feature_edges
from ocp.dynamics.extremal import Extremal
from ocp.dynamics.hamiltonian import advanced_terms, end_arguments, hamiltonian, kink_slopes
from ocp.dynamics.integration import Integration
from ocp.dynamics.jumps import jump_map, point_before
from ocp.dynamics.scales import Scales
from ocp.dynamics.timeline import instants, merge, with_shifts
from ocp.dynamics.trajectory import points
from ocp.model.point import Instants
from ocp.model.system import System
from ocp.numerics.compiled import Array
from ocp.numerics.piecewise import Piecewise, gauss_rule


class Transversality(NamedTuple):
    """The costates at the final time, and the end function's derivative by that time."""

    costates: Array
    slope: float


def transversality(system: System, extremal: Extremal) -> Transversality:
    point, weights = end_arguments(system, extremal)
    end = hamiltonian(system.equations).by_end(point, weights, system.p)
    costates = system.equations.couplings.total_slope(point, end.by_states, end.by_sums, system.p)
    return Transversality(costates.ravel(), end.slope.item())


def integrate_costates(
    system: System, extremal: Extremal, tolerance: float, least: Array
) -> Piecewise:
    """Integrate the adjoint system backward along the extremal, without using its costates.

    Costates are resolved relative to their size, taken to be at least `least`.
    """

    def inputs(mirrored: Instants, so_far: Piecewise) -> Array:
        at = Instants(-mirrored.times, -mirrored.inside)
        point = points(system, extremal.policy, extremal.states, at)
        multipliers = extremal.multipliers
        parts = [point, multipliers.path(*at), kink_slopes(system, multipliers, point, at)]
        if system.equations.lags:
            known = Extremal(
                extremal.policy, extremal.states, so_far.mirrored(), extremal.multipliers, 0.0
            )
            parts.append(advanced_terms(system, known, at))
        return np.concatenate(parts, axis=-1)

    delays = system.state_delays
    integration = Integration(
        hamiltonian(system.equations).backward_flow,
        np.append(system.p, extremal.multipliers.integral),
        inputs,
        typical=np.maximum(extremal.costates.peak, least),
        tolerance=tolerance,
        floor=1e-4,
        delay=delays.min(initial=np.inf),
    )
    edges = with_shifts(
        merge(extremal.states.edges, extremal.grid, feature_edges(system, extremal.end)), -delays
    )

    def jump(time: float, kinds: tuple[int, ...], after: Array) -> Array:
        point = point_before(system, extremal.policy, extremal.states, time)
        return jump_map(system.equations, kinds).backward(point, after, system.p).costates

    jumps = [(-time, functools.partial(jump, time, kinds)) for time, kinds in system.jumps]
    with np.errstate(all="ignore"):
        return integration.run(
            -edges[::-1], transversality(system, extremal).costates, jumps
        ).mirrored()


def costate_distance(one: Piecewise, other: Piecewise, scales: Scales) -> float:
    """The mean distance of the two over time, as a share of the first's peak, for the worst state.

    A costate that could move J by less than a hundredth is measured against that much.
    """
    edges = merge(one.edges, other.edges)
    nodes, weights = gauss_rule(5)
    at = instants(edges, nodes)
    means = np.diff(edges) @ (weights @ np.abs(one(*at) - other(*at))) / (edges[-1] - edges[0])
    return float((means / np.maximum(one.peak, 0.01 * scales.controllable / scales.states)).max())
