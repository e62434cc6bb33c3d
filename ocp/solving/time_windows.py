"""Heavy discounting, solved in windows of time.

Where the cost's weight has fallen by many decades, J no longer tells IPOPT what the control should
be. But the rest of an optimal policy is optimal from where it starts, on its own scale. So each
window is solved alone, its reliable first part is kept, and the next starts from there.
"""

import dataclasses

import casadi as ca
import numpy as np

from ocp.dynamics.extremal import Extremal
from ocp.dynamics.trajectory import simulate_policy
from ocp.model.compactness import only_by_products
from ocp.model.equations import Equations, per_model
from ocp.model.point import Instants
from ocp.numerics.compiled import Pointwise
from ocp.numerics.piecewise import Piecewise
from ocp.search.attempt import judge
from ocp.search.starts import Starts
from ocp.solving.descents import Descents

# A window spans this fall of the weight, and is kept as far as this. The stretch left over lets the
# effect of its artificial end die out.
_SPANNED = 1e-8
_KEPT = 1e-4
_SAMPLES = 401


@per_model
def _weight(equations: Equations) -> Pointwise:
    slopes = ca.gradient(equations.cost_rate, equations.point[equations.layout.moving])
    return Pointwise([equations.point, equations.p], slopes=slopes)


def discount_windows(starts: Starts) -> list[tuple[float, float]]:
    """Where each window is cut and where it ends; none unless the discounting is that heavy."""
    system = starts.system
    equations = system.equations
    linked = (
        equations.lags
        or equations.jumps
        or only_by_products(system)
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


def solve_in_windows(search: Descents) -> str:
    windows = discount_windows(search.starts)
    parts: list[Extremal] = []
    window = search.system
    cost = 0.0
    for cut, end in windows:
        window = dataclasses.replace(window, end=end, end_range=(end, end))
        if (best := search.solve_auxiliary(window, search.run.tol).best) is None:
            return f"no answer for the window that ends at t = {end:.4g}"
        parts.append(best.extremal)
        kept = simulate_policy(window, Piecewise.spliced([best.extremal.policy], [cut]))
        window = dataclasses.replace(window, start=cut, initial=kept.states.final)
        cost += kept.cost
    whole = _spliced(parts, [cut for cut, _ in windows], cost)
    return search.add(judge(search.system, whole, search.run.tol))


def _spliced(parts: list[Extremal], cuts: list[float], cost: float) -> Extremal:
    last = parts[-1]
    kinks = [part.multipliers.kinks for part in parts if part.multipliers.kinks]
    multipliers = dataclasses.replace(
        last.multipliers,
        path=Piecewise.spliced([part.multipliers.path for part in parts], cuts),
        kinks=Piecewise.spliced(kinks, cuts) if kinks else None,
    )
    return Extremal(
        Piecewise.spliced([part.policy for part in parts], cuts),
        Piecewise.spliced([part.states for part in parts], cuts),
        Piecewise.spliced([part.costates for part in parts], cuts),
        multipliers,
        cost,
        last.scheme,
    )
