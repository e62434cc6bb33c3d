"""Mesh refinement: how finely to cut each interval, given what was wrong on the last mesh."""

import dataclasses

import numpy as np

from ocp.dynamics.mesh import DEGREE, Mesh
from ocp.dynamics.scales import Scales, measure_scales
from ocp.model.system import System
from ocp.numerics.compiled import Array, any_along
from ocp.numerics.piecewise import (
    locate,
)
from ocp.search.junctions import find_junctions, find_pivots
from ocp.search.local_errors import costate_errors
from ocp.verification.principle import PrincipleFit, fit_principle
from ocp.verification.samples import take_samples
from ocp.verification.verdict import Verdict, control_limit, state_limit

# Above this local error the states are not yet resolved, and verification could tell nothing more.
UNRESOLVED = 3e-3


# Local errors add up along the horizon, so each gets this share of what the states may be off.
_LOCAL_SHARE = 0.1
# Estimates from a coarse interval are rough, so one round cuts it into no more than this.
_MOST_PARTS = 6
# Where most intervals are off, they are off together, and a little refinement mends them all.
_MOST_GROWTH = 1.5
# Gross errors spill over into their neighbours, so a round aims no lower than this share.


_LARGEST_CUT = 1 / 300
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
# A control that loses no more than so many tolerances is nearly right.
_NEARLY_RIGHT = 10.0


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


def fit_by_solver(system: System, verdict: Verdict) -> PrincipleFit:
    """The principle's fit by the solver's own costates, in place of the integrated ones."""
    samples = take_samples(system, verdict.extremal, verdict.scales.controls)
    return fit_principle(
        system,
        verdict.extremal,
        samples,
        verdict.scales,
        any_along(verdict.constraints.active) | verdict.kinks.resting,
    )


def _costates_to_blame(verdict: Verdict, by_solver: PrincipleFit, tol: float) -> bool:
    """Whether the error of the solver's costates would alone make the principle fail. That cannot
    be told while the control is still far from right."""
    judged = verdict.principle
    gain = np.maximum(judged.gain - by_solver.gain, 0).sum()
    squares = np.maximum(judged.squared_residual - by_solver.squared_residual, 0).sum(axis=0)
    lost_by_control = by_solver.gain.sum() + verdict.constraints.path_cost.sum()
    nearly_right = lost_by_control < max(gain, _NEARLY_RIGHT * tol)
    return bool(nearly_right and (gain > tol or squares.max() > control_limit(tol) ** 2))


def control_parts(
    system: System, verdict: Verdict, by_solver: PrincipleFit, tol: float
) -> tuple[np.ndarray, Array]:
    """Parts for each interval of the policy, and the kinks that deserve an edge of their own.

    An error in the costates spills over all earlier times, where no finer control would mend it.
    So an interval is blamed only as far as it misses the principle by the solver's own costates.
    """
    fit = verdict.constraints
    judged = verdict.principle
    cells = verdict.extremal.policy.edges
    gain = np.minimum(judged.gain, by_solver.gain)
    squares = np.minimum(judged.squared_residual, by_solver.squared_residual)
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
    return dataclasses.replace(scales, controllable=verdict.scales.controllable)


def refine_unresolved(system: System, mesh: Mesh, edges: Array, errors: Array, tol: float) -> Mesh:
    """Cut where the states are rough, and the controls with them where unresolved."""
    for_states = _parts_for_states(errors, tol)
    for_controls = np.ones(len(mesh.controls) - 1, dtype=int)
    cells = locate(mesh.controls, (edges[:-1] + edges[1:]) / 2)
    rough = errors > UNRESOLVED
    np.maximum.at(for_controls, cells[rough], for_states[rough])
    for_states = np.maximum(for_states, 2 * (errors >= errors.max() / 2))
    return mesh.refined(system, for_controls, edges, for_states, np.empty(0))


def refine_judged(system: System, mesh: Mesh, verdict: Verdict, errors: Array, tol: float) -> Mesh:
    """Cut where verification found the error."""
    written = system.exact or system
    by_solver = fit_by_solver(written, verdict)
    for_controls, junctions = control_parts(written, verdict, by_solver, tol)
    nothing_else = for_controls.max() == 1 and not len(junctions) and not verdict.passed
    forced = nothing_else or _costates_to_blame(verdict, by_solver, tol)
    for_states = np.maximum(
        _parts_for_states(errors, tol), state_parts(verdict, errors, DEGREE, tol, forced)
    )
    finer = mesh.refined(system, for_controls, verdict.extremal.grid, for_states, junctions)
    active = np.flatnonzero(
        any_along(verdict.constraints.active) | (verdict.constraints.violation > tol)
    )
    return (
        finer.repeated(system, mesh.controls[active[0]], mesh.controls[active[-1] + 1])
        if len(active)
        else finer
    )


def _parts_for_states(errors: Array, tol: float) -> np.ndarray:
    return parts_for_largest(errors, _LOCAL_SHARE * state_limit(tol), DEGREE)
