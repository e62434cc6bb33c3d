"""Estimates of the error that each interval of a solver's grid commits."""

import numpy as np

from ocp.dynamics.extremal import Extremal
from ocp.dynamics.grids import rates_and_damping
from ocp.dynamics.scales import Scales, measure_scales
from ocp.dynamics.timeline import instants
from ocp.dynamics.trajectory import points
from ocp.model.system import System
from ocp.numerics.compiled import Array
from ocp.numerics.piecewise import gauss_rule, interpolation_matrix, lobatto_nodes, locate
from ocp.verification.principle import fit_principle
from ocp.verification.samples import take_samples
from ocp.verification.verdict import Verdict

# A path constraint presses where its multiplier prices its whole scale at this share of J.
_PRESSING = 1e-3


def state_errors(system: System, extremal: Extremal, scales: Scales) -> Array:
    """Estimate each interval's error from how far its polynomials miss the equations.

    The miss is integrated over the interval, less what a stiff state forgets. It is measured
    against the state's peak and, through the costate, against J: a state can be tiny and matter.
    """
    states = extremal.states
    nodes, weights = gauss_rule(7)
    widths = np.diff(states.edges)[:, None]
    at = instants(states.edges, nodes)
    point = points(system, extremal.policy, states, at)
    local = rates_and_damping(system.equations)(point, system.p)
    miss = widths * (weights @ np.abs(states.derivative().at(nodes) - local.rates))
    miss /= 4 + widths * local.damping.min(axis=1)
    influence = np.abs(extremal.costates(*at)).max(axis=1) / scales.objective
    errors = (miss * np.maximum(1 / scales.states, influence)).max(axis=1)
    # The integrands have no polynomial of their own, so their roughness is read off directly.
    roughness = np.abs(
        (weights * np.polynomial.Legendre.basis(6, (0, 1))(np.array(nodes))) @ local.totals
    )
    totals = np.append(scales.objective, scales.constraints["integral"])
    return np.nan_to_num(np.maximum(errors, (widths * roughness / totals).max(axis=1)), nan=1.0)


def interval_errors(system: System, extremal: Extremal, scales: Scales) -> Array:
    """The states' local error on each interval of the solver's own grid."""
    edges = extremal.grid
    pieces = extremal.states.edges
    owners = locate(edges, (pieces[:-1] + pieces[1:]) / 2)
    return np.bincount(owners, state_errors(system, extremal, scales), len(edges) - 1)


def control_losses(system: System, extremal: Extremal) -> Array:
    """The share of J that a better control would gain on each interval of the policy, as far as
    the solver's own costates tell."""
    scales = measure_scales(system, extremal)
    cells = extremal.policy.edges
    nodes, weights = gauss_rule(4)
    multipliers = np.abs(weights @ extremal.multipliers.path(*instants(cells, nodes)))
    horizon = cells[-1] - cells[0]
    pressing = multipliers * scales.constraints["path"] * horizon > _PRESSING * scales.objective
    samples = take_samples(system, extremal, scales.controls)
    return fit_principle(system, extremal, samples, scales, pressing.any(axis=1)).gain


def costate_errors(verdict: Verdict) -> Array:
    """How far the solver's costates wiggle about the integrated ones on each of its intervals."""
    nodes = lobatto_nodes(9)
    at = instants(verdict.extremal.grid, nodes)
    miss = (verdict.extremal.costates(*at) - verdict.integrated.costates(*at)) * np.abs(
        verdict.extremal.states(*at)
    )
    return (
        np.abs(interpolation_matrix(nodes)[3:] @ miss).sum(axis=1).max(axis=1)
        / verdict.scales.objective
    )
