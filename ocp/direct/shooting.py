"""A rough first policy by single shooting, to give IPOPT a start that is close and consistent.

From a poor start, collocation's iterates leave the dynamics and can wander for hundreds of
iterations. Shooting never leaves them. It is crude on purpose: a step policy, fixed RK4 steps,
penalties for constraints. Only collocation's answer is ever reported.
"""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import Bounds, minimize

from ocp.direct.merit_function import merit_function
from ocp.dynamics.breaks import model_edges
from ocp.dynamics.grids import resolving_edges, stable_steps
from ocp.dynamics.scales import Scales, measure_scales
from ocp.dynamics.timeline import merge, with_shifts
from ocp.dynamics.trajectory import SimulationError, Trajectory, simulate_policy
from ocp.model.system import System
from ocp.numerics.compiled import Array
from ocp.numerics.deadline import check_clock
from ocp.numerics.piecewise import Piecewise
from ocp.search.starts import START_TOLERANCE

# Enough steps of the policy to tell one local optimum from another.
_PERIODS = 40
# A model that needs more RK4 steps for stability is too stiff for shooting to save time.
_MOST_STEPS = 1000
# The descent stops here even if it is still gaining: IPOPT does the rest faster.
_EVALUATIONS = 200
# A descent that comes this close to where another ended, as a share of the largest control there,
# would end there too.
_SAME_END = 0.1
# RK4 (of this order) need follow the states only to this share of their peaks.
_ORDER = 4
_ERROR = 1e-4


def can_shoot(system: System) -> bool:
    return not (system.equations.free_end or system.equations.decision_count or system.jumps)


def improve_start(
    system: System, start: Trajectory, sizes: Array, rivals: Sequence[Piecewise] = ()
) -> Trajectory | None:
    """Return a better start, or None where shooting does not suit the problem.

    The descent is repeated from each of the `rivals`, and the best kept: suppressing an epidemic
    and merely slowing it are often two local optima.
    """
    scales = measure_scales(system, start, sizes)
    fixed = model_edges(system, start.end)
    even = np.linspace(system.start, start.end, _PERIODS + 1)
    periods = (
        merge(fixed, even)
        if len(fixed) < 2 * _PERIODS
        else np.unique(fixed[fixed.searchsorted(even).clip(max=len(fixed) - 1)])
    )
    # Steps end where a delayed control jumps, or the dynamics would weigh it unlike the cost.
    breaks = merge(with_shifts(periods, system.control_delays), fixed)
    edges = resolving_edges(start.states, breaks, np.inf, _ORDER, _ERROR)
    if (steps := stable_steps(system, start.policy, start.states, edges, _MOST_STEPS)) is None:
        return None
    policy = _descend(system, [start.policy, *rivals], periods, steps, scales)
    try:
        improved = simulate_policy(system, policy, START_TOLERANCE)
    except SimulationError:
        return None
    constrained = any(system.equations.constraints.values())
    return improved if constrained or improved.cost <= start.cost else start


def _descend(
    system: System, policies: list[Piecewise], periods: Array, steps: Array, scales: Scales
) -> Piecewise:
    """The best policy met."""
    cost = merit_function(system, periods, steps, scales)
    firsts = [policy((periods[:-1] + periods[1:]) / 2) / scales.controls for policy in policies]
    first = firsts[0]
    least = np.inf
    best = first.ravel()

    def descent(scaled: Array) -> tuple[float, Array]:
        nonlocal least, best
        check_clock()
        value, gradient = map(np.ravel, cost(scaled))
        if not (np.isfinite(value).all() and np.isfinite(gradient).all()):
            return min(least, 1e3) + 1, np.zeros(len(scaled))
        if value.item() < least:
            least = value.item()
            best = scaled.copy()
        return value.item(), gradient

    bounds = Bounds(
        *(np.tile(bound / scales.controls, len(first)) for bound in (system.lower, system.upper))
    )
    options = {
        "maxfun": _EVALUATIONS,
        "maxls": 10,
        "ftol": 1e-6,
        "gtol": 1e-9,
    }
    ends = list[Array]()

    def stop_at_a_known_end(scaled: Array) -> None:
        if any(np.abs(scaled - end).max() <= _SAME_END * np.abs(end).max() for end in ends):
            raise StopIteration

    for values in firsts:
        found = minimize(
            descent,
            values.ravel(),
            jac=True,
            method="L-BFGS-B",
            bounds=bounds,
            options=options,
            callback=stop_at_a_known_end,
        )
        ends.append(found.x)
    return Piecewise.steps(periods, best.reshape(first.shape) * scales.controls)
