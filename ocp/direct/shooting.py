"""A rough first policy by single shooting, to give IPOPT a start that is close and consistent.

From a poor start, collocation's iterates leave the dynamics and can wander for hundreds of
iterations. Shooting never leaves them. It is crude on purpose: a step policy, fixed RK4 steps,
penalties for constraints, state delays ignored. Only collocation's answer is ever reported.
"""

import casadi as ca
import numpy as np
from scipy.optimize import Bounds, minimize

from ocp.model.compiled import Array, Buffered, Pointwise
from ocp.model.equations import Equations, per_model
from ocp.model.system import System
from ocp.numerics.piecewise import Piecewise, locate
from ocp.numerics.timeline import instants, merge, model_edges, subdivide
from ocp.search.refinement import stable_steps
from ocp.simulation import SimulationError, Trajectory, simulate_policy
from ocp.verification.constraints import equalities
from ocp.verification.scales import Scales

_PERIODS = 40
_EVALUATIONS = 30
_PENALTY = 100.0


@per_model
def _step(equations: Equations) -> ca.Function:
    """One RK4 step of the states, the cost, the integrals and the squared path excess."""
    n, paths = equations.x.numel(), equations.constraints["path"]
    lags = list(zip(equations.lags, equations.lag_sources, strict=True))
    given = ca.vertcat(equations.u, *(lag.symbol for lag, source in lags if source >= n))
    weights = ca.SX.sym("weight", len(paths))
    broken = [c.excess if c.equality else ca.fmax(c.excess, 0) for c in paths]
    penalty = ca.sumsqr(weights * ca.vertcat(*broken)) if paths else 0
    rates = ca.vertcat(equations.rates, equations.running, penalty, equations.integrands)
    for lag, source in lags:
        if source < n:
            rates = ca.substitute(rates, lag.symbol, equations.x[source])
    shared = ca.vertcat(equations.p, weights)
    flow = ca.Function("flow", [equations.t, equations.inside, equations.x, given, shared], [rates])

    y, clock = ca.SX.sym("y", rates.numel()), ca.SX.sym("clock", 2)
    start, width = clock[0], clock[1]
    middle = start + width / 2
    k1 = flow(start, middle, y[:n], given, shared)
    k2 = flow(middle, middle, y[:n] + width / 2 * k1[:n], given, shared)
    k3 = flow(middle, middle, y[:n] + width / 2 * k2[:n], given, shared)
    k4 = flow(start + width, middle, y[:n] + width * k3[:n], given, shared)
    return ca.Function("step", [y, given, clock, shared], [y + width / 6 * (k1 + 2 * (k2 + k3) + k4)])


def improve_start(system: System, start: Trajectory, scales: Scales) -> Trajectory | None:
    """Return a better start, or None where shooting does not suit the problem."""
    periods = merge(model_edges(system, start.end), np.linspace(system.start, start.end, _PERIODS + 1))
    steps = stable_steps(system, start.policy, start.states, merge(periods, start.states.edges, spacing=1e-6))
    if steps is None or system.equations.free_end:
        return None
    shoot = _shooting_function(system, periods, steps, scales)
    best: list[Array] = []

    def merit(scaled: Array) -> tuple[float, Array]:
        value, gradient, objective, path = shoot(scaled)
        if not (np.isfinite(value).all() and np.isfinite(gradient).all()):
            return 1e3, np.zeros(len(scaled))
        if not best or value < best[0]:
            best[:] = value, scaled.copy(), objective, path
        return float(value[0, 0]), gradient[0]

    first = start.policy((periods[:-1] + periods[1:]) / 2) / scales.controls
    lower, upper = (np.tile(b / scales.controls, len(first)) for b in (system.lower, system.upper))
    options = {"maxfun": _EVALUATIONS, "maxls": 10, "ftol": 1e-6, "gtol": 1e-9}
    minimize(merit, first.ravel(), jac=True, method="L-BFGS-B", bounds=Bounds(lower, upper), options=options)
    if not best:
        return None
    _, scaled, objective, path = best
    values = np.vstack([system.initial, path[:, : system.n]])
    policy = Piecewise.steps(periods, scaled.reshape(first.shape) * scales.controls)
    if len(system.state_delays):
        try:
            return simulate_policy(system, policy, 1e-6)
        except SimulationError:
            return None
    return Trajectory(
        policy,
        Piecewise.through(steps, (0.0, 1.0), np.stack([values[:-1], values[1:]], axis=1)),
        float(objective[0, 0]),
        path[-1, system.n + 2 :],
    )


def _shooting_function(system: System, periods: Array, steps: Array, scales: Scales) -> Buffered:
    """Scaled controls -> the merit, its gradient, J, and the states after each step."""
    equations, n, step = system.equations, system.n, _step(system.equations)
    scaled = ca.MX.sym("controls", system.m * (len(periods) - 1))
    middles = (steps[:-1] + steps[1:]) / 2
    inputs = [(control, 0.0) for control in range(system.m)]
    inputs += [(s - n, d) for s, d in zip(equations.lag_sources, system.delays, strict=True) if s >= n]
    controls, delays = (np.array(part) for part in zip(*inputs, strict=True))
    then = middles[:, None] - delays
    history = system.history(then, then)[:, np.arange(len(controls)), n + controls]
    early = then < system.start
    chosen = scaled[(locate(periods, then) * system.m + controls).ravel().tolist()]
    given = chosen * np.where(early, 0, scales.controls[controls]).ravel().tolist()
    given += np.where(early, history, 0).ravel().tolist()

    weights = 1 / (scales.constraints["path"] * np.sqrt(steps[-1] - steps[0]))
    path = step.mapaccum(len(middles))(
        np.append(system.initial, np.zeros(step.numel_in(0) - n)),
        ca.reshape(given, len(controls), -1),
        ca.reshape(ca.DM(np.column_stack([steps[:-1], np.diff(steps)]).ravel().tolist()), 2, -1),
        np.append(system.p, weights),
    )
    final = path[:, -1]
    ends = [equations.terminal, equations.excess("final"), equations.allowances]
    terminal, excess, allowances = ca.Function("end", [equations.t, equations.x, equations.p], ends)(
        steps[-1], final[:n], system.p
    )
    broken = final[n + 1]
    if step.numel_in(0) > n + 2 or excess.numel():
        excess = ca.vertcat(excess, final[n + 2 :, 0] - allowances)
        equal = np.append(equalities(system, "final"), equalities(system, "integral"))
        sizes = np.append(scales.constraints["final"], scales.constraints["integral"])
        broken += ca.sumsqr(ca.fmax(excess, np.where(equal, -np.inf, 0)) / sizes)
    objective = final[n] + terminal
    # Costs span decades between a poor policy and a good one, so descend on their logarithm.
    merit = ca.asinh(1e4 * (equations.sign * objective / scales.objective + _PENALTY * broken))
    outputs = [merit, ca.gradient(merit, scaled), objective, path]
    return Buffered(ca.Function("shoot", [scaled], [ca.densify(output) for output in outputs]))
