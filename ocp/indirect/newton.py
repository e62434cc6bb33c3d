"""Newton's method on the optimality system, for where the sweep's fixed-point iteration crawls.

Each iteration is still a sweep: states forward, costates backward. But the control then moves by
the linearised optimality system, not by its law. Complementarity is relaxed by a barrier that
falls toward zero (Nocedal and Wright, Numerical Optimization, 2006, chapter 19).
"""

import dataclasses
import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ocp.dynamics.extremal import Extremal
from ocp.indirect.conditions import Conditions, Values
from ocp.numerics.compiled import Array
from ocp.numerics.deadline import check_clock
from ocp.numerics.triplets import Triplets, with_rows_scaled

_MOST_ITERATIONS = 80
# Constraints still missed by this share after this many iterations cannot be met from here.
_FEASIBLE = 1e-3
_PATIENCE = 50
# A step goes this share of the way to a bound at most.
_TO_BOUNDARY = 0.995
# The barrier falls to this share after a full step, and ends at this share of the tolerance.
_FALL = 0.01
_LEAST_BARRIER = 1e-7
_FIRST_BARRIERS = (1e-9, 1e-4)
# What a squared residual of a constraint weighs in the line search.
_PENALTY = 10.0
_SHORTENINGS = 12
# Added curvature starts here when a step is not downhill, and changes by this factor.
_FIRST_DAMPING = 1e-4
_DAMPING_FACTOR = 8.0
# Keeps the matrix regular where constraints repeat one another, or a control has no effect.
_REGULAR = 1e-11
# The state equations are solved to this share of each value, in at most this many steps.
_ON_THE_EQUATIONS = 1e-11
_FORWARD_STEPS = 12


@dataclass(frozen=True, eq=False)
class _Point:
    """`prices` are the constraints' multipliers and `on_bounds` the finite bounds'. An equality's
    slack is 0."""

    unknowns: Array
    values: Values
    slacks: Array
    prices: Array
    on_bounds: Array


class _Step(NamedTuple):
    unknowns: Array
    slacks: Array
    prices: Array
    on_bounds: Array
    curvature: float


class Newton:
    """Holds the iterate, which always obeys the state equations."""

    def __init__(self, conditions: Conditions, positive: np.ndarray) -> None:
        self.conditions = c = conditions
        self.positive = np.broadcast_to(positive, c.index.shape).ravel()
        # A compartment that stays positive matters however small it is.
        self.floor = np.broadcast_to(
            c.scales.states * np.where(positive, 1e-30, 1e-3), c.index.shape
        ).ravel()
        self.free = np.flatnonzero(c.lower < c.upper)
        finite = [self.free[np.isfinite(side[self.free])] for side in (c.lower, c.upper)]
        self.bounded = np.concatenate(finite)
        self.side = np.repeat([1.0, -1.0], list(map(len, finite)))
        self.limits = np.append(c.lower[finite[0]], c.upper[finite[1]])
        self.bound_shares = c.shares[self.bounded]
        self.slack_shares = c.excess_shares * ~c.equal
        self.damping = 0.0
        self.iterations = 0
        self.change = np.inf
        self.residual = np.inf

    @property
    def feasible(self) -> bool:
        return self.residual <= _FEASIBLE

    def gaps(self, unknowns: Array) -> Array:
        return self.side * (unknowns[self.conditions.choices][self.bounded] - self.limits)

    def forward(self, unknowns: Array, factors: Any = None) -> tuple[Array, Values] | None:
        """Solve the state equations for these choices, reusing `factors` while they serve."""
        c = self.conditions
        unknowns = unknowns.copy()
        last = np.inf
        for _ in range(_FORWARD_STEPS):
            values = c.evaluate(unknowns)
            if not np.isfinite(values.defects).all():
                return None
            if last < _ON_THE_EQUATIONS:
                return unknowns, values
            try:
                factors = factors or _factorised(c.defect_jacobian(unknowns, values)[:, c.states])
            except RuntimeError:
                return None
            move = -factors.solve(values.defects)
            size = np.abs(move / self.sizes(unknowns)).max()
            unknowns[c.states] = self._advanced(unknowns[c.states], move)
            factors = factors if size < min(last / 20, 0.05) else None
            last = size
        return (unknowns, c.evaluate(unknowns)) if last < 1e3 * _ON_THE_EQUATIONS else None

    def sizes(self, unknowns: Array) -> Array:
        return np.abs(unknowns[self.conditions.states]) + self.floor

    def _advanced(self, states: Array, move: Array) -> Array:
        """A positive compartment falls by a factor, and so stays positive."""
        falling = self.positive & (states > 0) & (move < -states / 10)
        return np.where(falling, states * np.exp(np.maximum(move / states, -5)), states + move)

    def solve(self, unknowns: Array, prices: Array, error: float, tol: float) -> Extremal | None:
        """`error` is how far off the start is, which the end need improve on only so much."""
        c = self.conditions
        least = _LEAST_BARRIER * max(tol, min(error, 1e-3))
        barrier = float(np.clip(error / 10, *_FIRST_BARRIERS))
        if (point := self._first_point(unknowns, prices, barrier)) is None:
            return None
        for self.iterations in range(1, _MOST_ITERATIONS + 1):
            check_clock()
            local = _Linearised(self, point)
            residual = np.abs(point.values.excess + point.slacks).max(initial=0)
            self.residual = residual
            if self.iterations > _PATIENCE and residual > _FEASIBLE:
                break
            settled = barrier <= least and residual < tol / 100 and local.unbalanced() < tol / 100
            if settled or (advance := self._advance(point, local, barrier)) is None:
                break
            point, length, promised = advance
            if promised < _PENALTY * barrier + tol * 1e-5:
                barrier = max(least, barrier * max(_FALL, (1 - length) ** 4))
        return c.extremal(local.point.unknowns, local.costates, local.point.prices)

    def _first_point(self, unknowns: Array, prices: Array, barrier: float) -> _Point | None:
        """Move off the bounds by about as far as the barrier would hold each choice."""
        c = self.conditions
        margin = np.sqrt(barrier)
        unknowns[c.choices] = np.clip(unknowns[c.choices], c.lower, c.upper)
        used = min(np.abs(unknowns[c.choices]).max(initial=0), 1) or 1
        room = np.minimum(margin / 10 * used, (c.upper - c.lower) / 4)
        unknowns[c.choices] = np.clip(unknowns[c.choices], c.lower + room, c.upper - room)
        if (solved := self.forward(unknowns)) is None:
            return None
        unknowns, values = solved
        slacks = np.maximum(np.abs(values.excess), margin / 10) * ~c.equal
        central = barrier * self.slack_shares / np.where(c.equal, 1, slacks)
        prices = np.where(c.equal, prices, np.maximum(prices * (values.excess > -0.01), central))
        point = _Point(
            unknowns, values, slacks, prices, barrier * self.bound_shares / self.gaps(unknowns)
        )
        pressure = (
            self.side
            * _Linearised(self, point).slopes[self.bounded]
            * (self.gaps(unknowns) < 2 * margin)
        )
        return dataclasses.replace(point, on_bounds=np.maximum(point.on_bounds, pressure))

    def _advance(
        self, point: _Point, local: "_Linearised", barrier: float
    ) -> tuple[_Point, float, float] | None:
        """The next point, the share of the Newton step that led there, and what that promised."""
        for _ in range(_SHORTENINGS):
            step = local.step(barrier, self.damping)
            if (
                step
                and step.curvature >= 0
                and (found := self._line_search(point, local, step, barrier))
            ):
                return *found, step.curvature
            self.damping = max(self.damping * _DAMPING_FACTOR, _FIRST_DAMPING)
        return None

    def _line_search(
        self, point: _Point, local: "_Linearised", step: _Step, barrier: float
    ) -> tuple[_Point, float] | None:
        c = self.conditions
        unequal = ~self.conditions.equal
        aimed = point.prices + step.prices

        def merit(unknowns: Array, values: Values, slacks: Array) -> float:
            """The augmented Lagrangian, at the multipliers that the step aims for."""
            residual = values.excess + slacks
            held_off = self.bound_shares @ np.log(self.gaps(unknowns)) + self.slack_shares[
                unequal
            ] @ np.log(slacks[unequal])
            return (
                values.cost
                - barrier * held_off
                + (aimed + _PENALTY / 2 * c.excess_shares * residual) @ residual
            )

        moves = np.append(self.side * step.unknowns[c.choices][self.bounded], step.slacks[unequal])
        longest = _longest(np.append(self.gaps(point.unknowns), point.slacks[unequal]), moves)
        dual = _longest(
            np.append(point.on_bounds, point.prices[unequal]),
            np.append(step.on_bounds, step.prices[unequal]),
        )
        before = merit(point.unknowns, point.values, point.slacks)
        for cut in range(4):
            length = longest / 3**cut
            trial = point.unknowns + length * step.unknowns
            trial[c.states] = self._advanced(
                point.unknowns[c.states], length * step.unknowns[c.states]
            )
            slacks = point.slacks + length * step.slacks
            solved = self.forward(trial, local.factors)
            if solved and merit(*solved, slacks) <= before - length * step.curvature / 100 + 1e-11:
                self.damping *= _DAMPING_FACTOR ** (-1 if cut == 0 else cut - 1)
                self.change = float(np.sqrt(c.shares @ (length * step.unknowns[c.choices]) ** 2))
                prices = point.prices + np.where(c.equal, length, dual) * step.prices
                return _Point(
                    *solved, slacks, prices, point.on_bounds + dual * step.on_bounds
                ), min(length, dual)
        return None


class _Linearised:
    """The optimality system about a point, after the backward pass. `slopes` is dH/du, weighed
    on each choice."""

    def __init__(self, newton: Newton, point: _Point) -> None:
        self.newton = newton
        self.point = point
        c = newton.conditions
        self.defects = c.defect_jacobian(point.unknowns, point.values)
        self.excess = c.excess_jacobian(point.unknowns, point.values)
        self.factors = _factorised(self.defects[:, c.states])
        gradient = c.cost_gradient(point.unknowns, point.values) + self.excess.T @ point.prices
        self.costates = -self.factors.solve(gradient[c.states], "T")
        self.slopes = (gradient + self.defects.T @ self.costates)[c.choices]

    def _on_choices(self, per_bound: Array) -> Array:
        return np.bincount(self.newton.bounded, per_bound, len(self.slopes))

    def unbalanced(self) -> float:
        """The share of J that the slopes which no bound bears could be worth."""
        rest = self.slopes - self._on_choices(self.newton.side * self.point.on_bounds)
        return float(np.abs(rest[self.newton.free]).sum())

    @functools.cached_property
    def _scaled(self) -> tuple[Any, Any, Any, Any]:
        """The unknowns that move and their sizes; the Hessian and the Jacobians in those."""
        newton = self.newton
        point = self.point
        c = self.newton.conditions
        sizes = newton.sizes(point.unknowns)
        moving = np.append(np.arange(len(sizes)), len(sizes) + newton.free)
        columns = sparse.csr_matrix(
            (np.append(sizes, np.ones(len(newton.free))), (moving, np.arange(len(moving)))),
            (c.size, len(moving)),
        )
        hessian = c.hessian(point.unknowns, point.values, self.costates, point.prices)
        return (
            columns,
            columns.T @ hessian @ columns,
            with_rows_scaled(self.defects @ columns, 1 / sizes),
            self.excess @ columns,
        )

    def step(self, barrier: float, damping: float) -> _Step | None:
        newton = self.newton
        point = self.point
        c = self.newton.conditions
        columns, hessian, defects, excess = self._scaled
        gaps = newton.gaps(point.unknowns)
        count = c.index.size
        stiffness = self._on_choices(point.on_bounds / gaps) + (damping + _REGULAR) * c.shares
        hessian = hessian + sparse.diags(np.append(np.zeros(count), stiffness[newton.free]))
        prices = np.where(c.equal, 1, point.prices)
        give = point.slacks / prices
        pull = self.slopes - self._on_choices(newton.side * barrier * newton.bound_shares / gaps)
        missed = point.values.excess + barrier * newton.slack_shares / prices
        size = hessian.shape[0]
        jacobian = sparse.vstack([defects, excess], "csr").tocoo()
        hessian = hessian.tocoo()
        entries = Triplets()
        tail = size + count + np.arange(len(give))
        entries.add(hessian.row, hessian.col, hessian.data)
        entries.add(size + jacobian.row, jacobian.col, jacobian.data)
        entries.add(jacobian.col, size + jacobian.row, jacobian.data)
        entries.add(tail, tail, -give - _REGULAR)
        matrix = entries.matrix(*[size + jacobian.shape[0]] * 2)
        right = np.concatenate([np.zeros(count), -pull[newton.free], np.zeros(count), -missed])
        try:
            factors = splu(matrix)
        except RuntimeError:
            return None
        solved = factors.solve(right)
        solved += factors.solve(right - matrix @ solved)
        move, _, by_price = np.split(solved, np.cumsum([hessian.shape[0], count]))
        unknowns = columns @ move
        slacks = (
            barrier * newton.slack_shares / prices - point.slacks - give * by_price
        ) * ~c.equal
        toward = newton.side * unknowns[c.choices][newton.bounded]
        on_bounds = (
            barrier * newton.bound_shares - point.on_bounds * toward
        ) / gaps - point.on_bounds
        curvature = move @ (hessian @ move) + (slacks**2 / np.where(c.equal, 1, give)).sum()
        residual = point.values.excess + point.slacks
        return _Step(
            unknowns,
            slacks,
            by_price,
            on_bounds,
            float(curvature + _PENALTY * c.excess_shares @ residual**2),
        )


def _factorised(jacobian: sparse.spmatrix) -> Any:
    """The matrix is block triangular in the order of time, which is the best order too."""
    return splu(sparse.csc_matrix(jacobian), permc_spec="NATURAL", diag_pivot_thresh=1e-3)


def _longest(positive: Array, moves: Array) -> float:
    return float(1 / max(1, np.max(-moves / (_TO_BOUNDARY * positive), initial=0)))
