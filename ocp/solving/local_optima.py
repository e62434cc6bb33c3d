"""Telling verified answers apart, to list the distinct local optima."""

import numpy as np

from ocp.dynamics.scales import control_spans
from ocp.dynamics.timeline import instants, merge
from ocp.model.system import System
from ocp.numerics.piecewise import Piecewise, gauss_rule
from ocp.results.arcs import find_arcs
from ocp.results.policy_words import describe_arcs
from ocp.results.solution import LocalOptimum
from ocp.verification.verdict import Verdict


def control_distance(system: System, one: Piecewise, other: Piecewise) -> float:
    """RMS difference over time, as a share of the control's range, for the worst control."""
    longer, shorter = sorted((one.edges, other.edges), key=lambda edges: -edges[-1])
    edges = merge(longer, shorter)
    nodes, weights = gauss_rule(4)
    at = instants(edges, nodes)
    squares = np.diff(edges) @ (weights @ (one(*at) - other(*at)) ** 2) / (edges[-1] - edges[0])
    spans = np.maximum(control_spans(system, one), control_spans(system, other))
    return float((np.sqrt(squares) / spans).max(initial=0))


def local_optima(system: System, verified: list[Verdict], tol: float) -> tuple[LocalOptimum, ...]:
    """Group the verified answers, the best first."""
    groups: list[list[Verdict]] = []
    for verdict in sorted(verified, key=lambda verdict: verdict.cost):
        twins = [group for group in groups if _same(system, group[0], verdict, tol)]
        if twins:
            twins[0].append(verdict)
        else:
            groups.append([verdict])
    return tuple(
        LocalOptimum(
            best.trajectory.objective,
            1 + len(rest),
            describe_arcs(system, best.extremal.policy, find_arcs(system, best)),
        )
        for best, *rest in groups
    )


def _same(system: System, one: Verdict, other: Verdict, tol: float) -> bool:
    close = abs(one.cost - other.cost) <= 10 * tol * one.scales.objective
    return close and control_distance(system, one.extremal.policy, other.extremal.policy) < 0.1
