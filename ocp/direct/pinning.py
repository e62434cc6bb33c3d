"""Meshes that are made for the switches of a linear control."""

import dataclasses

import numpy as np

from ocp.dynamics.breaks import model_edges
from ocp.dynamics.mesh import BangArc, Mesh, may_slide
from ocp.dynamics.timeline import merge
from ocp.model.system import System
from ocp.numerics.compiled import Array
from ocp.numerics.piecewise import locate
from ocp.results.arcs import find_arcs
from ocp.search.bang_arcs import find_bang_arcs
from ocp.verification.verdict import Verdict

# Edges within this share of the horizon of a switch were only there to blur it less.
_CLEARING = 0.02


def may_move(system: System, verdict: Verdict) -> bool:
    """Whether switching times can be unknowns. Moving nodes could slip past a path constraint."""
    kinds = {arc.kind for arcs in find_arcs(system, verdict) for arc in arcs}
    return may_slide(system) and "constrained" not in kinds


def _switches(system: System, verdict: Verdict, bang_arcs: list[BangArc]) -> Array:
    fixed = model_edges(system, verdict.extremal.end)
    return np.setdiff1d(merge(fixed, [time for bang in bang_arcs for time in bang.ends]), fixed)


def pinned_mesh(system: System, verdict: Verdict) -> Mesh | None:
    """With the controls pinned on their bang arcs, whose ends are free."""
    bang_arcs = find_bang_arcs(system, verdict)
    if not len(switches := _switches(system, verdict, bang_arcs)):
        return None
    return dataclasses.replace(cleared_mesh(system, verdict, switches), bang_arcs=tuple(bang_arcs))


def cleared_mesh(system: System, verdict: Verdict, switches: Array) -> Mesh:
    """The verified mesh, without the crowd of edges that had gathered round each switch."""
    anchors = merge(model_edges(system, verdict.extremal.end), switches)
    cells = verdict.extremal.policy.edges
    gaps = np.diff(anchors)[np.searchsorted(anchors, switches)[:, None] - np.array([1, 0])].min(
        axis=1
    )
    clearing = np.minimum(_CLEARING * (cells[-1] - cells[0]), gaps / 3)

    def cleared(edges: Array) -> Array:
        return edges[(np.abs(edges[:, None] - switches) > clearing).all(axis=1)]

    return Mesh(
        merge(anchors, cleared(cells), spacing=1e-8),
        cleared(verdict.extremal.grid),
    )


def closed_in_mesh(system: System, verdict: Verdict) -> Mesh | None:
    if not len(switches := _switches(system, verdict, find_bang_arcs(system, verdict))):
        return None
    cells = verdict.extremal.policy.edges
    widths = np.diff(cells)[
        locate(cells, switches[:, None] + np.array([-1e-9, 1e-9]) * (cells[-1] - cells[0]))
    ]
    around = switches[:, None] + widths.max(axis=1)[:, None] * np.array(
        [-1 / 4, -1 / 16, 1 / 16, 1 / 4]
    )
    return Mesh(merge(cells, around.ravel(), spacing=1e-6), verdict.extremal.grid)
