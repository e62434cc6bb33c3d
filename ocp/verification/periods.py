"""Whether a held control would do better at a distant value, in any one period.

The minimum principle says nothing of that, as a period is not short. But H, summed over the
period, tells which values are worth simulating.
"""

import numpy as np

from ocp.dynamics.breaks import hold_edges
from ocp.dynamics.extremal import Extremal
from ocp.dynamics.scales import Scales
from ocp.dynamics.slices import Slice, control_forms
from ocp.dynamics.trajectory import SimulationError, Trajectory, simulate_policy
from ocp.model.system import System
from ocp.numerics.piecewise import locate
from ocp.verification.curvature import Rival
from ocp.verification.feasibility import violations
from ocp.verification.samples import Samples

_VALUES = 33
# The changes that H favours most are simulated; the rest rarely keep their promise.
_SIMULATED = 6


def try_periods(
    system: System,
    extremal: Extremal,
    trajectory: Trajectory,
    samples: Samples,
    scales: Scales,
    tol: float,
) -> Rival | None:
    quadratic = control_forms(system.equations).quadratic
    offers = []
    for control in system.held:
        if quadratic[control] and (samples.derivatives.curvature[..., control] >= 0).all():
            continue
        edges = hold_edges(system, control, extremal.end)
        h = Slice(system, extremal, (control,), samples.flat)
        period = locate(edges, samples.flat.inside)
        span = scales.controls[control]
        low = max(system.lower[control], h.controls.min() - span)
        values = np.linspace(low, min(system.upper[control], h.controls.max() + span), _VALUES)
        here = h(h.controls).value.ravel()
        weights = samples.weights.ravel()
        gains = np.nan_to_num(
            [
                np.bincount(
                    period, weights * (here - h(np.full(h.controls.shape, v)).value.ravel())
                )
                for v in values
            ]
        )
        offers += [
            (gains[:, k].max(), control, edges[k], edges[k + 1], values[gains[:, k].argmax()])
            for k in np.flatnonzero(gains.max(axis=0) > tol * scales.objective)
        ]
    rivals = []
    for _, control, start, end, value in sorted(offers, key=lambda offer: -offer[0])[:_SIMULATED]:
        try:
            policy = extremal.policy.overwritten(control, start, end, value)
            path = simulate_policy(system, policy, tol / 1000, scales.states)
        except SimulationError:
            continue
        if all(violation.share <= tol for violation in violations(system, path, scales)):
            rivals.append(Rival((trajectory.cost - path.cost) / scales.objective, path))
    return max(rivals, key=lambda rival: rival.gain, default=None)
