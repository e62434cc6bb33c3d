"""Local error estimates, and how finely to cut each interval to bring them down."""

import dataclasses

import casadi as ca
import numpy as np

from ocp.dynamics.extremal import Extremal
from ocp.dynamics.piecewise import (
    Piecewise,
    gauss_rule,
    interpolation_matrix,
    lobatto_nodes,
    locate,
)
from ocp.dynamics.scales import Scales, measure_scales
from ocp.dynamics.timeline import instants, merge, subdivide
from ocp.dynamics.trajectory import points
from ocp.model.compiled import Array, Pointwise, any_along
from ocp.model.equations import Equations, per_model
from ocp.model.system import System
from ocp.search.junctions import find_junctions, find_pivots
from ocp.verification.principle import fit_principle
from ocp.verification.samples import take_samples
from ocp.verification.verdict import Verdict, control_limit

# Estimates from a coarse interval are rough, so one round cuts it into no more than this.
_MOST_PARTS = 6
# Where most intervals are off, they are off together, and a little refinement mends them all.
_MOST_GROWTH = 1.5
# Gross errors spill over into their neighbours, so a round aims no lower than this share.


_LARGEST_CUT = 1 / 300
# RK4 is stable up to 2.8 in rate times step; the rest is margin for rates that change.
_STABLE_REACH = 1.5
# Shares of each limit that refinement aims at, as the errors of several sources add up.
_AIM_OF_COST = 1 / 4
_AIM_OF_VIOLATION = 1 / 2
_AIM_OF_SQUARES = 1 / 3
# Where a control needs refining it usually has a kink or a jump, so its errors fall slowly.
_ROUGH_ORDER = 2.5
_SMOOTH_ORDER = 5.0
# Where one instant is at fault, edges close in on it at these shares of the interval.
_GRADING = np.array([-0.15, -0.03, 0.03, 0.15])
# A control whose highest term is this share of its range is not smooth on that interval.
_WIGGLE = 3e-3


@per_model
def _rates_and_damping(equations: Equations) -> Pointwise:
    damping = ca.fmax(0, -ca.diag(ca.jacobian(equations.rates, equations.x)))
    integrands = ca.vertcat(equations.cost_rate, equations.integrands)
    return Pointwise(
        [equations.point, equations.p], rates=equations.rates, damping=damping, totals=integrands
    )


def state_errors(system: System, extremal: Extremal, scales: Scales) -> Array:
    """Estimate each interval's error from how far its polynomials miss the equations.

    The miss is integrated over the interval, less what a stiff state forgets. It is measured
    against the state's peak and, through the costate, against J: a state can be tiny and matter.
    """
    states = extremal.states
    nodes, weights = gauss_rule(7)
    widths = np.diff(states.edges)[:, None]
    at = instants(states.edges, nodes)
    point = points(system, extremal.policy, states, at)
    local = _rates_and_damping(system.equations)(point, system.p)
    miss = widths * (weights @ np.abs(states.derivative().at(nodes) - local.rates))
    miss /= 4 + widths * local.damping.min(axis=1)
    influence = np.abs(extremal.costates(*at)).max(axis=1) / scales.objective
    errors = (miss * np.maximum(1 / scales.states, influence)).max(axis=1)
    # The integrands have no polynomial of their own, so their roughness is read off directly.
    roughness = np.abs(
        (weights * np.polynomial.Legendre.basis(6, (0, 1))(np.array(nodes))) @ local.totals
    )
    totals = np.append(scales.objective, scales.constraints["integral"])
    return np.nan_to_num(np.maximum(errors, (widths * roughness / totals).max(axis=1)), nan=1.0)


def resolving_edges(
    states: Piecewise, breaks: Array, widest: float, degree: int, error: float
) -> Array:
    """Edges, through the `breaks`, between which polynomials of this degree follow the simulated
    `states` to about this error. The next Chebyshev coefficient tells how far one can reach."""
    missed = np.abs(states.coefficients[:, degree + 1 : degree + 3]).sum(axis=1) / (
        states.peak + 1e-300
    )
    parts = np.maximum((missed.max(axis=1) / error) ** (1 / (degree + 1)), 1e-6)
    return spread_evenly(states.edges, np.maximum(parts, np.diff(states.edges) / widest), breaks)


def spread_evenly(edges: Array, parts: Array, breaks: Array) -> Array:
    """Edges through the `breaks`, as dense as if each interval were cut into its `parts`."""
    total = np.append(0, np.cumsum(parts))
    marks = np.interp(breaks, edges, total)
    counts = np.ceil(np.diff(marks) - 0.05).astype(int).clip(1)
    return merge(breaks, np.interp(subdivide(marks, counts), total, edges), spacing=1e-9)


def stable_steps(
    system: System, policy: Piecewise, states: Piecewise, edges: Array, most: int
) -> Array | None:
    """Cut `edges` so that RK4 is stable at either end of the controls' ranges; None if that
    would add more than `most` steps."""
    point = points(system, policy, states, instants(edges, (0.0, 1.0)))
    fastest = np.zeros(len(edges) - 1)
    current = point[..., system.layout.controls].copy()
    for bound in (system.lower, system.upper):
        point[..., system.layout.controls] = np.where(np.isfinite(bound), bound, current)
        damping = _rates_and_damping(system.equations)(point, system.p).damping
        fastest = np.fmax(fastest, damping.max(axis=(1, 2)))
    parts = np.ceil(np.diff(edges) * fastest / _STABLE_REACH).clip(1)
    return subdivide(edges, parts.astype(int)) if (parts - 1).sum() <= most else None


def parts_for_largest(errors: Array, allowed: float, order: float | Array) -> np.ndarray:
    """Parts that bring every error under `allowed`, if errors fall as width^order."""
    wanted = np.ceil(np.minimum(errors / allowed, 1e100).clip(0) ** (1 / order))
    return np.clip(wanted, 1, _MOST_PARTS).astype(int)


def parts_for_sum(errors: Array, allowed: float, order: float | Array) -> np.ndarray:
    """Few parts that bring the sum under `allowed`, if each share falls as width^order."""
    errors = np.clip(errors, 0, 1e100)
    allowed = max(allowed, _LARGEST_CUT * errors.sum())
    level = errors.max()
    parts = np.ones(len(errors), dtype=int)
    while (errors / parts**order).sum() > allowed and level > allowed / (4 * len(errors)):
        level /= 2
        parts = parts_for_largest(errors, level, order + 1)
    return parts


def _drift_to_blame(verdict: Verdict, tol: float) -> bool:
    """Whether the states' own error could be what keeps a path constraint from being met."""
    fit = verdict.constraints
    missed = max(fit.violation.max(), fit.path_cost.sum()) > _AIM_OF_VIOLATION * tol
    return bool(missed and verdict.checks["states"].value > tol)


def control_parts(system: System, verdict: Verdict, tol: float) -> tuple[np.ndarray, Array]:
    """Parts for each interval of the policy, and the kinks that deserve an edge of their own.

    An error in the costates spills over all earlier times, where no finer control would mend it.
    So an interval is blamed only as far as it misses the principle by the solver's own costates.
    """
    fit = verdict.constraints
    judged = verdict.principle
    cells = verdict.extremal.policy.edges
    samples = take_samples(system, verdict.extremal, verdict.scales.controls)
    own = fit_principle(system, verdict.extremal, samples, verdict.scales, verdict.constrained)
    gain = np.minimum(judged.gain, own.gain)
    squares = np.minimum(judged.squared_residual, own.squared_residual)
    own_fault = ~(
        _drift_to_blame(verdict, tol) & (fit.violation < 3 * verdict.checks["states"].value)
    )
    junctions = find_junctions(system, verdict)
    order = np.where(_rough_cells(system, verdict, junctions), _ROUGH_ORDER, _SMOOTH_ORDER)
    losses = gain + fit.path_cost * own_fault + verdict.kinks.cost
    wanted = [
        parts_for_sum(losses, _AIM_OF_COST * tol, order),
        parts_for_largest(
            fit.violation * own_fault,
            _AIM_OF_VIOLATION * tol,
            np.where(order == _ROUGH_ORDER, 2, 4),
        ),
        *(
            parts_for_sum(errors, _AIM_OF_SQUARES * control_limit(tol) ** 2, order)
            for errors in squares.T
        ),
    ]
    parts = np.max(wanted, axis=0)
    while parts.sum() > _MOST_GROWTH * len(parts) + _MOST_PARTS**2:
        parts = np.minimum(parts, parts.max() - 1)
    junctions = junctions[parts[locate(cells, junctions)] > 1]
    pivots = find_pivots(system, verdict)
    graded = np.isfinite(pivots) & (parts > 2)
    around = pivots[graded, None] + np.diff(cells)[graded, None] * _GRADING
    return np.where(graded, 2, parts), np.append(junctions, around)


def _rough_cells(system: System, verdict: Verdict, junctions: Array) -> np.ndarray:
    """The intervals in which a control kinks or jumps, or a constraint comes into play."""
    policy = verdict.extremal.policy
    active = verdict.constrained
    rough = np.isin(np.arange(len(active)), locate(policy.edges, junctions))
    rough |= (active != np.roll(active, 1)) | (active != np.roll(active, -1))
    return rough | any_along(np.abs(policy.coefficients[:, -1]) > _WIGGLE * verdict.scales.controls)


def costate_errors(verdict: Verdict) -> Array:
    """How far the solver's costates wiggle about the integrated ones on each of its intervals."""
    nodes = lobatto_nodes(9)
    at = instants(verdict.extremal.grid, nodes)
    miss = (verdict.extremal.costates(*at) - verdict.integrated.costates(*at)) * np.abs(
        verdict.extremal.states(*at)
    )
    return (
        np.abs(interpolation_matrix(nodes)[3:] @ miss).sum(axis=1).max(axis=1)
        / verdict.scales.objective
    )


def state_parts(
    verdict: Verdict, errors: Array, order: float, tol: float, forced: bool
) -> np.ndarray:
    """Parts that cut the states' errors by as much as verification found them too large."""
    excess = max(
        verdict.shortfall("objective") / 2,
        verdict.shortfall("states"),
        verdict.constraints.end_cost / tol,
    )
    if _drift_to_blame(verdict, tol):
        excess = max(excess, verdict.checks["states"].value / tol)
    parts = np.ones(len(errors), dtype=int)
    if excess >= 1 / 3 or forced:
        parts = parts_for_sum(errors, errors.sum() / max(4 * excess, 4), order)
    if forced:
        wiggles = costate_errors(verdict)
        parts = np.maximum(
            parts, parts_for_sum(wiggles, wiggles.sum() / max(4 * verdict.shortfall(), 4), order)
        )
    return parts


def solver_scales(system: System, verdict: Verdict, sizes: Array) -> Scales:
    """The scales for solving again from a judged answer."""
    scales = measure_scales(system, verdict.extremal, sizes)
    return dataclasses.replace(scales, stakes=verdict.scales.stakes)
