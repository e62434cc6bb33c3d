"""Heavy discounting, solved in windows of time.

Where the cost's weight has fallen by many decades, J no longer tells IPOPT what the control should
be. But the rest of an optimal policy is optimal from where it starts, on its own scale. So each
window is solved alone, its reliable first part is kept, and the next starts from there.
"""

import dataclasses
import operator
from collections.abc import Callable, Iterator

import casadi as ca
import numpy as np

from ocp.dynamics.extremal import Extremal
from ocp.dynamics.piecewise import Piecewise
from ocp.dynamics.trajectory import simulate_policy
from ocp.model.compiled import Pointwise
from ocp.model.equations import Equations, per_model
from ocp.model.point import Instants
from ocp.model.system import System
from ocp.search.attempt import Attempt, judge, keeps_best
from ocp.search.run import Run
from ocp.search.starts import Starts

# A window spans this fall of the weight, and is kept as far as this. The stretch left over lets the
# effect of its artificial end die out.
_SPANNED = 1e-8
_KEPT = 1e-4
_SAMPLES = 401


@per_model
def _weight(equations: Equations) -> Pointwise:
    slopes = ca.gradient(equations.cost_rate, equations.point[equations.layout.moving])
    return Pointwise([equations.point, equations.p], slopes=slopes)


def discount_windows(system: System, starts: Starts) -> list[tuple[float, float]]:
    """Where each window is cut and where it ends; none unless the discounting is that heavy."""
    equations = system.equations
    linked = (
        equations.lags
        or equations.jumps
        or system.held
        or equations.free_end
        or not equations.cost_at_end.is_zero()
    )
    if linked or equations.constraints["integral"] or equations.constraints["final"]:
        return []
    if not ca.depends_on(equations.cost_rate, equations.t):
        return []
    times = np.linspace(system.start, system.end, _SAMPLES)
    point = np.tile(system.layout.steady(np.abs(system.initial) + 1, starts.sizes), (_SAMPLES, 1))
    point[:, system.layout.clocks] = system.clocks(Instants(times, times))
    weight = np.abs(_weight(equations)(point, system.p).slopes).sum(axis=1)
    ahead = np.maximum.accumulate(weight[::-1])[::-1]
    first = 0
    windows = []
    while 0 < ahead[-1] < _SPANNED * ahead[first]:
        kept, last = (int(np.argmax(ahead < share * ahead[first])) for share in (_KEPT, _SPANNED))
        windows.append((times[kept], times[last]))
        first = kept
    return windows and [*windows, (system.end, system.end)]


@keeps_best
def solve_in_windows(
    system: System,
    run: Run,
    windows: list[tuple[float, float]],
    solve: Callable[[System, Run, Starts], Attempt],
) -> Iterator[Attempt]:
    parts = []
    own = system
    cost = 0.0
    for cut, end in windows:
        own = dataclasses.replace(own, end=end, end_range=(end, end))
        if (best := solve(own, run, Starts(own)).best) is None:
            return
        parts.append(best.extremal)
        kept = simulate_policy(own, Piecewise.spliced([best.extremal.policy], [cut]))
        own = dataclasses.replace(own, start=cut, initial=kept.states.final)
        cost = cost + kept.cost

    def spliced(function: Callable[[Extremal], Piecewise | None]) -> Piecewise:
        return Piecewise.spliced(
            [f for part in parts if (f := function(part))], [cut for cut, _ in windows]
        )

    last = parts[-1].multipliers
    multipliers = dataclasses.replace(
        last,
        path=spliced(lambda part: part.multipliers.path),
        kinks=last.kinks and spliced(lambda part: part.multipliers.kinks),
    )
    policy, states, costates = (
        spliced(operator.attrgetter(name)) for name in ("policy", "states", "costates")
    )
    yield judge(system, Extremal(policy, states, costates, multipliers, cost), run.tol)
