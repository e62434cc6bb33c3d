"""The Karush-Kuhn-Tucker conditions at a plan: its multipliers, and what J could still gain
(Nocedal and Wright, Numerical Optimization, 2006, chapter 12)."""

from typing import NamedTuple

import numpy as np

from ocp.numerics.compiled import Array
from ocp.plans.sqp import FINE, Linearisation, Subproblem

# A constraint within this share of its scale, or a share this close to a bound, may be active.
_ACTIVE = 1e-5
_AT_A_BOUND = 1e-7
# The step by which gradients are differenced for the Hessian.
_HESSIAN_STEP = 1e-4
# A price is not unique if the conditions leave it this much room, as a share of it and of J.
_ROOM_IN_A_PRICE = 0.02
_NEGLIGIBLE_PRICE = 1e-4


class Conditions(NamedTuple):
    """`multipliers` belong to the subproblem's entries after the cost. `gain` is the share of J to
    be had by a Newton step within the active constraints, plus each multiplier times its slack.
    Along each row of `descents`, a change of the unknowns, the Lagrangian curves downward."""

    point: Array
    multipliers: Array
    gain: float
    descents: Array
    active_set: "ActiveSet"


class ActiveSet(NamedTuple):
    """Gradients as columns, each to be taken with a multiplier of at least 0: first of the
    `entries` (an equality has one column for each of its `signs`), then of the bounds."""

    gradient: Array
    columns: Array
    entries: np.ndarray
    signs: Array
    slacks: Array


def examine(subproblem: Subproblem, tol: float) -> Conditions:
    from scipy.linalg import null_space
    from scipy.optimize import nnls

    point = subproblem.start()
    here = subproblem.linearised(point, FINE)
    multipliers = np.zeros(len(here.values) - 1)
    active = _active_set(subproblem, point, here)
    weights = np.zeros(len(active.slacks))
    if weights.size and len(point):
        # A constraint with some slack is a little dearer to use than one without.
        system = np.vstack([active.columns, np.diag(active.slacks)])
        weights, _ = nnls(system, np.append(-active.gradient, weights), maxiter=100 * len(weights))
    np.add.at(multipliers, active.entries, active.signs * weights[: len(active.entries)])
    residual = active.gradient + active.columns @ weights
    binding = weights > 1e-9
    binding[: len(active.entries)] |= subproblem.equal[active.entries]
    basis = np.eye(len(point))
    if binding.any():
        basis = null_space(active.columns[:, binding].T, rcond=1e-7)
    curvatures, directions = _reduced_hessian(subproblem, point, here, multipliers, basis)
    slopes = np.abs(residual @ directions)
    newton = np.minimum(slopes**2 / (2 * np.maximum(curvatures, 1e-300)), slopes)
    gain = float(newton.sum() + weights @ active.slacks)
    return Conditions(point, multipliers, gain, directions.T[curvatures < -100 * tol], active)


def _active_set(subproblem: Subproblem, point: Array, here: Linearisation) -> ActiveSet:
    excess = here.values[1:]
    one_way = np.flatnonzero((excess > -_ACTIVE) | subproblem.equal)
    other_way = np.flatnonzero(subproblem.equal)
    entries = np.append(one_way, other_way)
    signs = np.append(np.ones(len(one_way)), -np.ones(len(other_way)))
    distances = np.append(point - subproblem.low, subproblem.high - point)
    at_bound = distances < _AT_A_BOUND
    normals = np.hstack([-np.eye(len(point)), np.eye(len(point))])[:, at_bound]
    columns = np.hstack([here.jacobian[1 + entries].T * signs, normals])
    slacks = np.append(np.abs(excess[entries]), distances[at_bound])
    return ActiveSet(here.jacobian[0], columns, entries, signs, slacks)


def _reduced_hessian(
    subproblem: Subproblem, point: Array, here: Linearisation, multipliers: Array, basis: Array
) -> tuple[Array, Array]:
    """The eigenvalues and eigenvectors of the Lagrangian's Hessian within the `basis`."""
    weights = np.append(1, multipliers)
    changes = np.zeros(basis.shape)
    for index, direction in enumerate(basis.T):
        ahead = point + _HESSIAN_STEP * direction
        within = (ahead >= subproblem.low - 1e-9) & (ahead <= subproblem.high + 1e-9)
        step = _HESSIAN_STEP if within.all() else -_HESSIAN_STEP
        moved = np.clip(point + step * direction, subproblem.low, subproblem.high)
        there = subproblem.linearised(moved, FINE)
        changes[:, index] = weights @ (there.jacobian - here.jacobian) / step
    reduced = basis.T @ changes
    curvatures, vectors = np.linalg.eigh((reduced + reduced.T) / 2)
    return curvatures, basis @ vectors


def is_unique(conditions: Conditions, entries: np.ndarray) -> bool:
    """Whether all multipliers that meet the conditions have the same sum over these entries."""
    from scipy.optimize import linprog

    active = conditions.active_set
    total = np.zeros(active.columns.shape[1])
    total[: len(active.entries)] = active.signs * np.isin(active.entries, entries)
    if not total.any():
        return True
    if not len(active.gradient):
        return False
    room = 1e-5 * (1 + np.abs(active.gradient).max())
    sides = np.vstack([active.columns, -active.columns])
    allowed = np.append(room - active.gradient, room + active.gradient)
    ends = [linprog(sign * total, A_ub=sides, b_ub=allowed) for sign in (1, -1)]
    if any(end.status == 3 for end in ends):  # unbounded
        return False
    if not all(end.success for end in ends):
        return True
    width = -ends[1].fun - ends[0].fun
    return bool(width <= _ROOM_IN_A_PRICE * abs(ends[0].fun) + _NEGLIGIBLE_PRICE)
