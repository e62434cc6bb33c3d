"""What "small" means for J, the controls and the constraints, whatever the units."""

from dataclasses import dataclass
from types import SimpleNamespace

import casadi as ca
import numpy as np

from ocp.dynamics.extremal import Extremal
from ocp.dynamics.timeline import instants
from ocp.dynamics.trajectory import Trajectory, end_values, objective_of, points, right_sides
from ocp.model.constraint import Kind
from ocp.model.equations import Equations, per_model
from ocp.model.system import System, equalities
from ocp.numerics.compiled import Array, Pointwise, column
from ocp.numerics.piecewise import Piecewise, gauss_rule

# Below this share of what it is compared with, a number is taken to be zero.
_ZERO = 1e-9
# Where J is a small difference, its error is judged against this share of its terms.
_OF_ITS_TERMS = 1e-3
# A state whose flows cancel is judged against this share of what they could fill it to.
_OF_ITS_FLOWS = 1e-3
# A limit next to zero is judged against this share of how far its constraint can swing.
_OF_ITS_SWING = 1e-4


@dataclass(frozen=True, eq=False)
class Scales:
    """Positive sizes, in the user's units. A path constraint's is where it comes closest to
    failing. `reach` holds how far each entry of a point goes. `controllable` is the size of J, or
    less where no policy can change J by nearly so much."""

    objective: float
    states: Array
    controls: Array
    constraints: dict[Kind, Array]
    reach: Array
    controllable: float


@per_model
def _linearised(equations: Equations, kind: Kind) -> Pointwise:
    """(point, sizes of its entries) -> how far each constraint can `swing`, its `right` side, and
    the `rest` of its left side once the variables' linear terms are taken out."""
    constraints = equations.constraints[kind]
    moving = equations.layout.moving
    sizes = ca.SX.sym("size", equations.layout.size)
    variables = equations.point[moving]
    left, right = (column([getattr(c, side) for c in constraints]) for side in ("left", "right"))
    slopes = ca.jacobian(left - right, variables)
    # Decisions and extremes that have become numbers, and series, count as the variables they were.
    series = (known.intercept for known in equations.translator.known.values())
    settled = column([*equations.settled, *series])
    by_settled = ca.jacobian(left - right, settled)
    return Pointwise(
        [equations.point, sizes, equations.p],
        swing=ca.mtimes(ca.fabs(slopes), sizes[moving])
        + ca.mtimes(ca.fabs(by_settled), ca.fabs(settled)),
        right=right,
        rest=left - ca.mtimes(slopes, variables) - ca.mtimes(by_settled, settled),
        excess=equations.excess(kind),
    )


@per_model
def _turnover(equations: Equations) -> Pointwise:
    """The size of the `flows` that other variables drive through each state, and its own `rate`."""
    variables = equations.point[equations.layout.moving]
    slopes = ca.fabs(ca.jacobian(equations.rates, variables))
    self_rate = ca.diag(slopes[:, : equations.x.numel()])
    flows = ca.mtimes(slopes, ca.fabs(variables)) - self_rate * ca.fabs(equations.x)
    return Pointwise([equations.point, equations.p], flows=flows, rate=self_rate)


def _state_sizes(system: System, states: Piecewise, point: Array) -> Array:
    local = _turnover(system.equations)(point, system.p)
    filled = local.flows / (local.rate + 1 / (states.edges[-1] - states.edges[0]))
    least = _OF_ITS_FLOWS * np.median(np.nan_to_num(filled, posinf=0), axis=(0, 1))
    sizes = np.fmax(np.maximum(states.peak, least), np.abs(system.state_final))
    return np.where(sizes > 0, sizes, 1.0)


def control_spans(system: System, policy: Piecewise) -> Array:
    """Each control's range; where it has none, the largest value that it takes."""
    ranges = system.upper - system.lower
    spans = np.where(np.isfinite(ranges), ranges, policy.peak)
    return np.where(spans > 0, spans, 1.0)


def measure_scales(
    system: System, path: Trajectory | Extremal, sizes: Array | None = None
) -> Scales:
    """A solver passes the controls' natural `sizes`: one that is near 0 now may yet need to
    grow."""
    policy = path.policy
    states = path.states
    nodes, weights = gauss_rule(3)
    point = points(system, policy, states, instants(states.edges, nodes))
    weights = np.diff(states.edges)[:, None] * weights
    state_sizes = _state_sizes(system, states, point)
    spans = control_spans(system, policy)

    def total_cost(point: Array, final: Array) -> float:
        running = right_sides(system, point).cost.squeeze(-1)
        terminal = end_values(system, path.end, final, policy.final).cost.item()
        return float(np.nansum(np.abs(running) * weights) + np.nan_to_num(abs(terminal)))

    # J must be right to its own size, and a constant added to it must excuse nothing.
    size = min(abs(path.cost), abs(objective_of(system, path.cost, path.end)))
    size = max(size, _OF_ITS_TERMS * total_cost(point, states.final))
    if size < _ZERO:
        # No relative error can be had of an optimum of 0, but tiny units must not pass for one.
        far_off = system.with_sums(point + system.layout.steady(state_sizes, spans))
        reference = min(1.0, total_cost(far_off, states.final + state_sizes)) or 1.0
        size = size if size > _ZERO * reference else _OF_ITS_TERMS * reference
    reach = system.layout.steady(state_sizes, np.maximum(policy.peak, 1e-2 * spans))
    reach[system.layout.sums] = np.abs(point[..., system.layout.sums]).max(axis=(0, 1))
    if sizes is not None:
        in_use = np.clip(100 * policy.peak, 1e-4 * sizes, sizes)
        spans = np.where(
            np.isfinite(system.upper - system.lower), in_use, np.maximum(policy.peak, sizes)
        )
    constraints = dict.fromkeys(system.equations.constraints, np.empty(0))
    if system.equations.constraints["path"]:
        excess, local = path_scales(system, point.reshape(weights.size, -1), reach)
        constraints["path"] = local[(excess / local).argmax(axis=0), np.arange(local.shape[1])]
    if system.equations.constraints["integral"]:
        along = _measured(system, "integral", point, reach)
        swing, rest = (np.einsum("ik,ikc->c", weights, part) for part in (along.swing, along.rest))
        constraints["integral"] = _limit_size(swing, along.right[0, 0], rest)
    if system.equations.constraints["final"]:
        last = system.steady(path.end, states.final, policy.final)
        end = _measured(system, "final", last, reach)
        constraints["final"] = _limit_size(end.swing, end.right, end.rest)
    return Scales(size, state_sizes, spans, constraints, reach, size)


def path_scales(system: System, point: Array, reach: Array) -> tuple[Array, Array]:
    """Each path constraint's excess (either way, for an equality) and its scale, at each point."""
    local = _measured(system, "path", point, reach)
    excess = np.where(equalities(system, "path"), np.abs(local.excess), local.excess)
    return np.nan_to_num(excess, nan=1e100), _limit_size(local.swing, local.right, local.rest)


def _measured(system: System, kind: Kind, point: Array, reach: Array) -> SimpleNamespace:
    return _linearised(system.equations, kind)(point, np.broadcast_to(reach, point.shape), system.p)


def _limit_size(swing: Array, right: Array, rest: Array) -> Array:
    """The limit, on whichever side it is written; where that is 0, how far the left side swings."""
    size = np.full(swing.shape, np.inf)
    swing = np.nan_to_num(swing, posinf=0)
    # Without a variable, the left side is no limit but all that there is to compare.
    for limit in (np.abs(right), np.abs(right - rest) * (swing > 0)):
        size = np.where(limit > 1e-14 * swing, np.minimum(size, limit), size)
    size = np.where(np.isfinite(size), np.maximum(size, _OF_ITS_SWING * swing), swing)
    return np.where(size > 0, size, 1.0)
