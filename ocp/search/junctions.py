"""Where the minimiser of H meets a bound or switches: instants that deserve a mesh edge."""

import numpy as np

from ocp.dynamics.piecewise import locate
from ocp.model.compiled import Array
from ocp.model.system import System
from ocp.verification.verdict import Verdict

# A slope that changes sign more often than this is flickering about zero on a singular arc.
_MOST_SWITCHES = 8


@np.errstate(all="ignore")
def find_junctions(system: System, verdict: Verdict) -> Array:
    cells, samples = verdict.extremal.policy.edges, verdict.samples
    at, (slope, curvature, _) = samples.at, samples.derivatives
    averaged = verdict.principle.averaged[locate(cells, at.inside)]
    pointwise = ~averaged[..., None] & np.isnan(system.hold)
    law = np.where(pointwise & (curvature > 0), samples.controls - slope / curvature, np.nan)
    switches = _switches(at.times, np.where(pointwise & (curvature == 0), slope, np.nan))
    kinks = [_zeros(at.times, law - bound) for bound in (system.lower, system.upper)]
    return np.concatenate([*kinks, switches])


def _switches(times: Array, slope: Array) -> Array:
    """Where the slope of a linear control changes sign, unless it only flickers about zero."""
    found = [_zeros(times, slope[..., [control]]) for control in range(slope.shape[-1])]
    return np.concatenate(
        [zeros for zeros in found if len(zeros) <= _MOST_SWITCHES] or [np.empty(0)]
    )


def _zeros(times: Array, values: Array) -> Array:
    """Sign changes between neighbouring samples of values[interval, node, component]."""
    times, values = times.ravel(), values.reshape(times.size, -1)
    sample, component = np.nonzero(values[:-1] * values[1:] < 0)
    before, after = values[sample, component], values[sample + 1, component]
    return times[sample] + np.diff(times)[sample] * before / (before - after)
