"""The arcs that linear controls spend on a bound, and making their switches exact jumps."""

import dataclasses

import numpy as np

from ocp.dynamics.mesh import BangArc
from ocp.dynamics.timeline import instants, merge
from ocp.dynamics.trajectory import SimulationError, simulate_policy
from ocp.model.system import System
from ocp.numerics.piecewise import Piecewise, lobatto_nodes
from ocp.results.arcs import find_arcs, linear_controls
from ocp.verification.verdict import Verdict, verify


def find_bang_arcs(system: System, verdict: Verdict) -> list[BangArc]:
    """The arcs that the freely switching linear controls spend on a bound."""
    linear = (
        linear_controls(system, verdict) & np.isnan(system.hold) & (system.lower < system.upper)
    )
    arcs = find_arcs(system, verdict) if linear.any() else []
    levels = {"minimum": system.lower, "maximum": system.upper}
    return [
        BangArc(control, levels[arc.kind][control], arc.start, arc.end)
        for control in np.flatnonzero(linear).tolist()
        for arc in arcs[control]
        if arc.kind in levels
    ]


def sharpen(system: System, verdict: Verdict, tol: float) -> Verdict:
    """Make bang-bang controls jump at their switching times, if the result still verifies."""
    policy = verdict.extremal.policy
    bang_arcs = find_bang_arcs(system, verdict)
    edges = merge(policy.edges, [time for bang in bang_arcs for time in bang.ends])
    nodes = lobatto_nodes(max(policy.coefficients.shape[1], 2))
    at = instants(edges, nodes)
    values = policy(*at)
    for control, level, start, end in bang_arcs:
        values[(at.inside > start) & (at.inside < end), control] = level
    if (np.abs(values - policy(*at)) <= 1e-9 * verdict.scales.controls).all():
        return verdict
    sharp = Piecewise.through(edges, nodes, values)
    try:
        states = simulate_policy(system, sharp, 1e-10, verdict.scales.states).states
        sharpened = verify(
            system, dataclasses.replace(verdict.extremal, policy=sharp, states=states), tol
        )
    except SimulationError:
        return verdict
    return sharpened if sharpened.passed else verdict
