"""How each state would behave if it were empty, along a trajectory."""

from typing import NamedTuple

import casadi as ca
import numpy as np

from ocp.model.equations import Equations, per_model
from ocp.model.system import System
from ocp.numerics.compiled import Array, Pointwise

# An inflow below this share of the largest that a control can give is cut off.
_CUT_OFF = 1e-3


class WhenEmpty(NamedTuple):
    """A state `stays_positive` if it has no outflow once empty. It `is_fed` if at all times a
    control can both cut it off and refill it, as a feed does a substrate. It does not matter how
    far such a state falls, and its logarithm would leap when the feed opens."""

    stays_positive: np.ndarray
    is_fed: np.ndarray


def when_empty(system: System, point: Array, peak: Array) -> WhenEmpty:
    """Judged at each `point`, with any one control at either of its bounds."""
    sources = system.layout.sources - system.n
    trials = []
    for control in range(system.m):
        for bound in (max(system.lower[control], -1e9), min(system.upper[control], 1e9)):
            trials.append(np.where(sources == control, bound, point))
    inflows = _rates_when_empty(system.equations)(np.array(trials), system.p).rates
    inflows = inflows.reshape(len(trials), -1, system.n)
    most = inflows.max(axis=0)
    can_refill = most * (system.end - system.start) > peak
    can_stop = inflows.min(axis=0) < _CUT_OFF * most
    return WhenEmpty(
        stays_positive=np.count_nonzero(inflows < 0, axis=(0, 1)) == 0,
        is_fed=np.count_nonzero(~(can_refill & can_stop), axis=0) == 0,
    )


@per_model
def _rates_when_empty(equations: Equations) -> Pointwise:
    pairs = zip(equations.x.elements(), equations.rates.elements(), strict=True)
    emptied = [ca.substitute(rate, state, ca.SX(0)) for state, rate in pairs]
    return Pointwise([equations.point, equations.p], rates=ca.vertcat(*emptied))


@np.errstate(all="ignore")
def linear_range(system: System, point: Array) -> Array:
    """How far above zero the rates are nearly linear in each state: the least ratio of a slope to
    its curvature. For x/(K + x) that is K/2."""
    local = _bends_when_empty(system.equations)(point, system.p)
    ratios = np.where(local.curvatures == 0, np.inf, np.abs(local.slopes / local.curvatures))
    by_state = np.nan_to_num(ratios, posinf=np.inf).reshape(-1, system.n, system.n)
    return by_state.min(axis=(0, 2))


@per_model
def _bends_when_empty(equations: Equations) -> Pointwise:
    """The first and second derivatives of all rates by each state in turn, at zero."""
    slopes = []
    curvatures = []
    for state in equations.x.elements():
        slope = ca.jacobian(equations.rates, state)
        slopes.append(ca.substitute(slope, state, ca.SX(0)))
        curvatures.append(ca.substitute(ca.jacobian(slope, state), state, ca.SX(0)))
    return Pointwise(
        [equations.point, equations.p],
        slopes=ca.vertcat(*slopes),
        curvatures=ca.vertcat(*curvatures),
    )
