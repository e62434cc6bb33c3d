"""What "small" means for J, the controls and the constraints, whatever the units."""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from ocp.dynamics.piecewise import Piecewise, gauss_rule
from ocp.dynamics.timeline import instants
from ocp.dynamics.trajectory import end_values, points, right_sides
from ocp.model.compiled import Array, Pointwise
from ocp.model.equations import Equations, Kind, column, per_model
from ocp.model.system import System

_ZERO = 1e-9


@dataclass(frozen=True, eq=False)
class Scales:
    """Positive sizes, in the user's units."""

    objective: float
    states: Array
    controls: Array
    constraints: dict[Kind, Array]


@per_model
def _sensitivities(equations: Equations) -> Pointwise:
    """(point, sizes of its entries) -> for each kind, the constraints' swing and right side."""
    sizes = ca.SX.sym("size", equations.point.numel())
    outputs = {}
    for kind, constraints in equations.constraints.items():
        slopes = ca.jacobian(equations.excess(kind), equations.point)
        outputs[f"{kind}_swing"] = ca.mtimes(ca.fabs(slopes), sizes)
        outputs[f"{kind}_right"] = column([c.right for c in constraints])
    return Pointwise([equations.point, sizes, equations.p], **outputs)


def control_spans(system: System, policy: Piecewise) -> Array:
    """Each control's range; where it has none, the largest value that it takes."""
    ranges = system.upper - system.lower
    spans = np.where(np.isfinite(ranges), ranges, policy.peak)
    return np.where(spans > 0, spans, 1.0)


def measure_scales(
    system: System,
    policy: Piecewise,
    states: Piecewise,
    objective: float,
    sizes: Array | None = None,
) -> Scales:
    """A solver passes the controls' natural `sizes`: one that is near 0 now may yet need to
    grow."""
    nodes, weights = gauss_rule(3)
    point = points(system, policy, states, instants(states.edges, nodes))
    weights = np.diff(states.edges)[:, None] * weights
    state_sizes = np.fmax(states.peak, np.abs(system.state_final))
    state_sizes = np.where(state_sizes > 0, state_sizes, 1.0)
    spans = control_spans(system, policy)

    def point_sizes(controls: Array) -> Array:
        return system.layout.steady(0.0, state_sizes, controls)

    def total_cost(point: Array, final: Array) -> float:
        running = right_sides(system, point).running.squeeze(-1)
        terminal = end_values(system, states.edges[-1], final).terminal.item()
        return float(np.nansum(np.abs(running) * weights) + np.nan_to_num(abs(terminal)))

    size = max(abs(objective), 1e-3 * total_cost(point, states.final))
    if size < _ZERO:
        # No relative error can be had of an optimum of 0, but tiny units must not pass for one.
        far_off = point + point_sizes(spans)
        reference = min(1.0, total_cost(far_off, states.final + state_sizes)) or 1.0
        size = size if size > _ZERO * reference else 1e-3 * reference
    used = np.maximum(policy.peak, 1e-2 * spans)
    if sizes is not None:
        in_use = np.clip(100 * policy.peak, 1e-4 * sizes, sizes)
        spans = np.where(
            np.isfinite(system.upper - system.lower), in_use, np.maximum(policy.peak, sizes)
        )
    swings = point_sizes(used)
    swings[system.layout.TIME] = states.edges[-1] - states.edges[0]
    return Scales(size, state_sizes, spans, _constraint_scales(system, point, swings, weights))


def _constraint_scales(
    system: System, point: Array, sizes: Array, weights: Array
) -> dict[Kind, Array]:
    """A constraint's right side; where that is 0 or next to it, how far its left side can swing."""
    kinds = system.equations.constraints
    if not any(kinds.values()):
        return dict.fromkeys(kinds, np.empty(0))
    outputs = _sensitivities(system.equations)(point, np.broadcast_to(sizes, point.shape), system.p)
    scales = {}
    for kind in kinds:
        swings, rights = getattr(outputs, f"{kind}_swing"), getattr(outputs, f"{kind}_right")
        swings = np.nan_to_num(swings, posinf=0)
        swing = swings[-1, -1] if kind == "final" else swings.max(axis=(0, 1))
        if kind == "integral":
            swing = np.einsum("ik,ikc->c", weights, swings)
        right = np.nan_to_num(np.abs(rights)).max(axis=(0, 1))
        scale = np.where(right > 0, np.maximum(right, 1e-4 * swing), swing)
        scales[kind] = np.where(scale > 0, scale, 1.0)
    return scales
