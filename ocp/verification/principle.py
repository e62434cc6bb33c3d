"""The residual of the minimum principle: how far the control is from minimising H."""

from dataclasses import dataclass

import numpy as np

from ocp.dynamics.breaks import hold_edges, model_edges
from ocp.dynamics.costates import transversality
from ocp.dynamics.extremal import Extremal
from ocp.dynamics.hamiltonian import arguments, hamiltonian
from ocp.dynamics.scales import Scales
from ocp.dynamics.timeline import instants, merge
from ocp.model.system import System
from ocp.numerics.compiled import Array
from ocp.numerics.piecewise import gauss_rule, locate
from ocp.verification.samples import Samples

# A misplaced switch is a residual of the whole range over a sliver of time. J accounts for that;
# in the residual it counts as this much, or no mesh could place a switch well enough.
_LARGEST_COUNTED = 1e-2
# H has no curvature in a linear control, so its slope is measured against its own terms.
_SOFTEST = 0.05
# A control whose whole range moves J by less than this share is free to be anything.
_IMMATERIAL = 1e-11
# An unbounded control is judged over at least the range that moves J by this share.
_MATTERS = 1e-3


@dataclass(frozen=True, eq=False)
class PrincipleFit:
    """Per interval of the policy: the share of J to be gained, and each control's part in its
    mean squared residual (as a share of its range). Where `averaged[interval, control]`, only the
    mean is checked."""

    gain: Array
    squared_residual: Array
    averaged: np.ndarray

    @property
    def residuals(self) -> Array:
        return np.sqrt(self.squared_residual.sum(axis=0))


@np.errstate(all="ignore")
def fit_principle(
    system: System, extremal: Extremal, samples: Samples, scales: Scales, constrained: np.ndarray
) -> PrincipleFit:
    """Compare the control with the minimiser of H's quadratic model, between the nodes.

    Where a control is held, the condition holds for its mean over the period. On intervals that
    are `constrained`, a path multiplier is known only in the mean too, so the mean is checked and
    the polynomial's highest term stands in for what the interval cannot resolve.
    """
    cells = extremal.policy.edges
    spans = scales.controls
    at = samples.at
    weights = samples.weights
    cell = samples.cell
    values = np.array([samples.controls, *samples.derivatives])
    averaged = _influenced(system, cells, constrained)
    for control in range(system.m):
        if np.isfinite(system.hold[control]):
            period = locate(hold_edges(system, control, extremal.end), at.inside[:, 0])
            values[..., control] = _means(values[..., control], weights, period)
        elif averaged.any():
            means = _means(values[..., control], weights, cell)
            values[..., control] = np.where(
                averaged[cell, control, None], means, values[..., control]
            )
    u, slope, curvature, terms = values

    # On an open side a control can go as far as H curves, or else as far as would matter to J.
    usual = (weights[..., None] * terms).sum(axis=(0, 1))
    reach = np.maximum(spans, np.where(usual > 0, _MATTERS * scales.controllable / usual, 0))
    reach = np.where(curvature > 0, np.inf, reach)
    down = np.where(np.isfinite(system.lower), system.lower - u, -reach)
    up = np.where(np.isfinite(system.upper), system.upper - u, reach)
    convex = np.maximum(curvature, 0)
    move = np.clip(-slope / (convex + 1e-300), down, up)
    gain = -slope * move - convex * move**2 / 2
    # A maximum of H is no minimum. Of a decision only the second variation can tell that.
    concave = (curvature < 0) & (np.arange(system.m) < system.decisions.start)
    gain -= np.where(concave, curvature * np.minimum(-down, up) ** 2 / 2, 0)

    whole_cost = scales.controllable / (cells[-1] - cells[0]) / spans
    against = np.where(curvature > 0, terms, np.maximum(terms.max(axis=(0, 1)), whole_cost))
    softest = np.maximum(_SOFTEST * against, _IMMATERIAL * whole_cost) / spans
    residual = np.clip(-slope / (np.maximum(curvature, softest) + 1e-300), down, up)
    if averaged.any() and extremal.policy.coefficients.shape[1] > 1:
        unresolved = extremal.policy.coefficients[cell, -1:] * averaged[cell, None] / 4
        gain += convex * unresolved**2 / 2
        residual = np.abs(residual) + np.abs(unresolved) * (curvature > 0)
    squared = np.minimum(np.abs(residual) / spans, _LARGEST_COUNTED) ** 2

    count = len(cells) - 1
    horizon = cells[-1] - cells[0]
    per_cell = np.zeros((count, system.m))
    np.add.at(per_cell, cell, (weights[..., None] * squared).sum(axis=1) / horizon)
    gains = (
        np.bincount(cell, (weights * gain.sum(axis=-1)).sum(axis=1), count) / scales.controllable
    )
    return PrincipleFit(np.nan_to_num(gains, nan=1.0), np.nan_to_num(per_cell, nan=1.0), averaged)


def _influenced(system: System, cells: Array, constrained: np.ndarray) -> np.ndarray:
    """[interval, control]: whether it acts, at once or after its delay, on a constrained
    interval."""
    reached = np.repeat(constrained[:, None], system.m, axis=1)
    before = np.append(0, np.cumsum(constrained))
    for delay, _, sources in system.lag_groups:
        first, last = (locate(cells, side + delay) for side in (cells[:-1], cells[1:]))
        later = (before[last + 1] > before[first]) & (cells[:-1] + delay < cells[-1])
        reached[:, sources[sources >= system.n] - system.n] |= later[:, None]
    return reached


def _means(values: Array, weights: Array, group: np.ndarray) -> Array:
    """Replace values[quantity, interval, node] by their means over groups of intervals."""
    totals = np.array([np.bincount(group, row) for row in (values * weights).sum(axis=-1)])
    means = totals[:, group] / np.bincount(group, weights.sum(axis=1))[group]
    return np.broadcast_to(means[..., None], values.shape)


def end_time_slope(system: System, extremal: Extremal) -> float:
    """The derivative of the minimised cost by the final time, the policy since the model's last
    break stretching with it.

    On an exact extremal this is H(T) plus the end function's derivative; as an integral it does
    not hang on the last instant alone.
    """
    last_break = model_edges(system, extremal.end)[-2]
    edges = merge(np.array([last_break, extremal.end]), extremal.states.edges)
    nodes, weights = gauss_rule(7)
    at = instants(edges, nodes)
    h = hamiltonian(system.equations).in_time(arguments(system, extremal, at), system.p)
    stretching = h.value.squeeze(-1) + (at.times - last_break) * h.slope.squeeze(-1)
    mean = np.diff(edges) @ stretching @ weights / (extremal.end - last_break)
    return float(mean + transversality(system, extremal).slope)


def end_time_residual(system: System, extremal: Extremal, scales: Scales) -> float:
    """The relative change in J per relative move of a free final time, within its bounds."""
    horizon = extremal.end - system.start
    slope = end_time_slope(system, extremal) * horizon / scales.objective
    room = (np.array(system.end_range) - extremal.end) / horizon
    return float(abs(np.clip(-slope, *room)))
