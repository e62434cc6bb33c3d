"""The cost of a step policy by fixed RK4 steps, as a function with an exact gradient."""

from collections.abc import Callable
from typing import NamedTuple

import casadi as ca
import numpy as np

from ocp.dynamics.scales import Scales
from ocp.model.equations import Equations, per_model
from ocp.model.point import Instants, PointLayout
from ocp.model.system import System, equalities
from ocp.numerics.compiled import Array, Buffered
from ocp.numerics.piecewise import Piecewise, locate
from ocp.wide.admission import is_wide

# Violations then settle near a hundredth of their scale, which IPOPT mends in a few steps.
_PENALTY = 100.0
# Costs span decades between a poor policy and a good one, so the merit is nearly their logarithm.
_STRETCH = 1e6
# A state delay below this share of the horizon is taken as none.
_NEGLIGIBLE_DELAY = 1 / 300


@per_model
def _step(equations: Equations, kept: tuple[int, ...]) -> ca.Function:
    """One RK4 step of the states, the cost, the squared path excess and the integrals. The
    controls and the `kept` delayed values are constant over it."""
    n = equations.x.numel()
    paths = equations.constraints["path"]
    weights = ca.SX.sym("weight", len(paths))
    broken = [c.excess if c.equality else ca.fmax(c.excess, 0) for c in paths]
    penalty = ca.sumsqr(weights * ca.vertcat(*broken)) if paths else 0
    rates = ca.vertcat(equations.rates, equations.cost_rate, penalty, equations.integrands)
    for index, (lag, source) in enumerate(zip(equations.lags, equations.lag_sources, strict=True)):
        if index not in kept:
            rates = ca.substitute(rates, lag.symbol, equations.x[source])
    given = ca.vertcat(equations.u, *(equations.lags[index].symbol for index in kept))
    shared = ca.vertcat(equations.p, weights)
    flow = ca.Function("flow", [equations.clocks, equations.x, given, shared], [rates])

    y = ca.SX.sym("y", rates.numel())
    start = ca.SX.sym("start")
    width = ca.SX.sym("width")
    known = equations.clocks[equations.layout.both_times.stop :, 0]
    clock = ca.vertcat(start, width, known)
    middle = start + width / 2
    k1 = flow(ca.vertcat(start, middle, known), y[:n], given, shared)
    k2 = flow(ca.vertcat(middle, middle, known), y[:n] + width / 2 * k1[:n], given, shared)
    k3 = flow(ca.vertcat(middle, middle, known), y[:n] + width / 2 * k2[:n], given, shared)
    k4 = flow(ca.vertcat(start + width, middle, known), y[:n] + width * k3[:n], given, shared)
    return ca.Function(
        "step",
        [y, given, clock, shared],
        [y + width / 6 * (k1 + 2 * (k2 + k3) + k4)],
        {"is_diff_in": [True, True, False, False]},
    )


class Merit(NamedTuple):
    """Both functions take the controls in their `units`."""

    units: Array
    value: Callable[[Array], list[Array]]
    with_gradient: Callable[[Array], list[Array]]


def penalised_cost(merit: float) -> float:
    """What a merit stands for, as a share of the scale of J."""
    return float(np.sinh(merit)) / _STRETCH


def merit_function(
    system: System, periods: Array, steps: Array, scales: Scales, guide: Piecewise
) -> Merit:
    """asinh of the cost plus the squared violations, by the scaled controls[period, control]."""
    if is_wide(system):
        from ocp.wide.survey import WideMerit

        wide = WideMerit(system, periods, steps, scales, guide, _PENALTY, _STRETCH)
        return Merit(wide.units, wide.value, wide.with_gradient)
    equations = system.equations
    n = system.n
    scaled = ca.MX.sym("controls", system.m * (len(periods) - 1))
    final = _final_values(system, scaled, periods, steps, scales)
    ends = [equations.cost_at_end, equations.excess("final"), equations.allowances]
    at_end = ca.Function("end", [equations.clocks, equations.x, equations.p], ends)
    terminal, excess, allowances = at_end(
        system.clocks(system.just_before(steps[-1])), final[:n], system.p
    )
    broken = final[n + 1]
    if allowances.numel() or excess.numel():
        excess = ca.vertcat(excess, final[n + 2 :, 0] - allowances)
        equal = np.append(equalities(system, "final"), equalities(system, "integral"))
        sizes = np.append(scales.constraints["final"], scales.constraints["integral"])
        broken += ca.sumsqr(ca.fmax(excess, np.where(equal, -np.inf, 0)) / sizes)
    cost = (final[n] + terminal) / scales.objective + _PENALTY * broken
    merit = ca.asinh(_STRETCH * cost)
    gradient = ca.densify(ca.gradient(merit, scaled))
    return Merit(
        scales.controls,
        Buffered(ca.Function("merit", [scaled], [merit])),
        Buffered(ca.Function("with_gradient", [scaled], [merit, gradient])),
    )


def _final_values(
    system: System, scaled: ca.MX, periods: Array, steps: Array, scales: Scales
) -> ca.MX:
    """March in runs no longer than the shortest state delay, each looking back on those before."""
    n = system.n
    horizon = steps[-1] - steps[0]
    lag_sources = system.layout.lag_sources
    kept = np.flatnonzero((lag_sources >= n) | (system.delays > _NEGLIGIBLE_DELAY * horizon))
    step = _step(system.equations, tuple(kept.tolist()))
    sources = np.append(n + np.arange(system.m), lag_sources[kept])
    delays = np.append(np.zeros(system.m), system.delays[kept])
    then = (steps[:-1] + steps[1:])[:, None] / 2 - delays
    early = then < system.start
    size = step.numel_in(0)
    history = np.where(early, system.history(then, then)[:, np.arange(len(sources)), sources], 0)
    controls = np.maximum(sources - n, 0)
    given = scaled[(locate(periods, then) * system.m + controls).ravel().tolist()]
    given *= np.where(early | (sources < n), 0, scales.controls[controls]).ravel().tolist()
    given = ca.reshape(given + history.ravel().tolist(), len(sources), -1)
    timing = system.clocks(Instants(steps[:-1], (steps[:-1] + steps[1:]) / 2))
    timing[:, PointLayout.INSIDE] = np.diff(steps)  # a step takes its width there
    clocks = ca.reshape(ca.DM(timing.ravel().tolist()), timing.shape[1], -1)
    shared = ca.DM(np.append(system.p, 1 / (scales.constraints["path"] * np.sqrt(horizon))))

    reach = delays[sources < n].min(initial=np.inf)
    path = ca.MX(ca.DM(np.append(system.initial, np.zeros(size - n))))
    first = 0
    runs: dict[int, ca.Function] = {}
    while first < len(then):
        last = max(
            first + 1, int(steps.searchsorted(steps[first] + reach * (1 + 1e-9), side="right")) - 1
        )
        inputs = given[:, first:last]
        if first and np.isfinite(reach):
            weights = (sources < n) & ~early[first:last]
            back = _look_back(
                steps[: first + 1], then[first:last], np.minimum(sources, n - 1), weights, size
            )
            inputs += ca.reshape(ca.mtimes(back, ca.vec(path)), len(sources), -1)
        if last - first not in runs:
            runs[last - first] = step.mapaccum(last - first, {"base": 40})
        path = ca.horzcat(
            path, runs[last - first](path[:, -1], inputs, clocks[:, first:last], shared)
        )
        first = last
    return path[:, -1]


def _look_back(known: Array, then: Array, states: np.ndarray, used: np.ndarray, size: int) -> ca.DM:
    """Interpolates straight between the values at the `known` times."""
    piece = locate(known, then)
    share = np.clip((then - known[piece]) / np.diff(known)[piece], 0, 1)
    rows = np.flatnonzero(used)
    columns = (piece * size + states)[used]
    return ca.DM.triplet(
        np.tile(rows, 2).tolist(),
        np.append(columns, columns + size).tolist(),
        np.append(1 - share[used], share[used]).tolist(),
        then.size,
        len(known) * size,
    )
