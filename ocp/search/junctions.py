"""Where the minimiser of H meets a bound or switches: instants that deserve a mesh edge."""

import numpy as np

from ocp.model.system import System
from ocp.numerics.compiled import Array, any_along
from ocp.numerics.piecewise import gauss_rule, locate
from ocp.verification.feasibility import probe_paths
from ocp.verification.samples import SWITCH
from ocp.verification.verdict import Verdict

# A slope that changes sign more often than this is flickering about zero on a singular arc.
_MOST_SWITCHES = 8
# In one interval, a control may reach a bound and leave it again.
_MOST_CROSSINGS = 2


@np.errstate(all="ignore")
def find_junctions(system: System, verdict: Verdict) -> Array:
    cells = verdict.extremal.policy.edges
    samples = verdict.samples
    at = samples.at
    slope, curvature, _ = samples.derivatives
    averaged = verdict.principle.averaged[locate(cells, at.inside)]
    pointwise = ~averaged & np.isnan(system.hold)
    law = np.where(pointwise & (curvature > 0), samples.controls - slope / curvature, np.nan)
    switches = _switches(at.times, np.where(pointwise & (curvature == 0), slope, np.nan))
    kinks = [
        _without_flicker(cells, _zeros(at.times, (law - bound)[..., [control]]))
        for bound in (system.lower, system.upper)
        for control in range(system.m)
    ]
    return np.concatenate([*kinks, switches])


def _without_flicker(cells: Array, crossings: Array) -> Array:
    """Where H hardly curves, its minimiser swings across a bound with every small error."""
    cell = locate(cells, crossings)
    return crossings[np.bincount(cell)[cell] <= _MOST_CROSSINGS]


def _switches(times: Array, slope: Array) -> Array:
    """Where the slope of a linear control changes sign, unless it only flickers about zero."""
    found = [_zeros(times, slope[..., [control]]) for control in range(slope.shape[-1])]
    return np.concatenate(
        [zeros for zeros in found if len(zeros) <= _MOST_SWITCHES] or [np.empty(0)]
    )


def _zeros(times: Array, values: Array) -> Array:
    """Sign changes between neighbouring samples of values[interval, node, component]."""
    values = values.reshape(times.size, -1)
    times = times.ravel()
    sample, component = np.nonzero(values[:-1] * values[1:] < 0)
    before = values[sample, component]
    after = values[sample + 1, component]
    return times[sample] + np.diff(times)[sample] * before / (before - after)


def find_pivots(system: System, verdict: Verdict) -> Array:
    """In each interval, where a control jumps or a constraint is at its worst; NaN if neither."""
    policy = verdict.extremal.policy
    fit = verdict.constraints
    pivots = np.full(len(policy.edges) - 1, np.nan)
    widths = np.diff(policy.edges)
    if fit.active.any():
        probes = probe_paths(system, verdict.trajectory, verdict.scales)
        times = probes.times[:, 1:-1].ravel()
        shares = probes.shares[:, 1:-1].max(axis=-1).ravel()
        order = np.argsort(shares)  # of the instants in one interval, the last is assigned
        pivots[locate(policy.edges, times[order])] = times[order]
        active = any_along(fit.active)
        pivots[~active | (np.roll(active, 1) & np.roll(active, -1))] = np.nan
    # A blurred jump belongs where it leaves the area under the control unchanged.
    ends = policy.at((0.0, 1.0))
    nodes, weights = gauss_rule(3)
    rises = np.abs(ends[:, 1] - ends[:, 0]) / verdict.scales.controls * np.isnan(system.hold)
    cell = np.flatnonzero(rises.max(axis=1) > SWITCH)
    control = rises.argmax(axis=1)
    before, after = ends[cell, :, control[cell]].T
    share = ((weights @ policy.at(nodes))[cell, control[cell]] - after) / (before - after)
    pivots[cell] = policy.edges[cell] + np.clip(share, 0, 1) * widths[cell]
    return pivots
