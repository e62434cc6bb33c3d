"""The method of multipliers, with Newton's update in place of the usual one.

The usual update, mu + rho*c, needs thousands of rounds for a cap on a state, whose neighbouring
instants are nearly the same constraint. Newton's update (Bertsekas, Constrained Optimization and
Lagrange Multiplier Methods, 1982, section 2.3.2) takes the multipliers of

    minimise  slope.d + d'Bd/2    subject to    c + Gd <= 0,

with B the program's metric and G the responses. Its dual falls apart by blocks, each a small
non-negative least-squares problem in G B^-1 G'. A proximal term that fades with the violation
keeps the multipliers from running away (Wright, Comput. Optim. Appl. 11, 1998).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ocp.dynamics.explicit_steps import Shot
from ocp.numerics.compiled import Array
from ocp.wide.descent import minimise
from ocp.wide.linear_model import LinearModel
from ocp.wide.program import Point, Program
from ocp.wide.responses import Responses
from ocp.wide.rows import Rows


@dataclass(frozen=True)
class Settings:
    most_updates: int = 60
    # The penalty curves the merit this many times as much as the metric does. And it is so stiff
    # that a constraint whose multipliers were dropped would be broken by no more than this share.
    penalty: float = 10.0
    give: float = 0.1
    # An update has failed unless it cuts the error to this share. The proximal term, which is the
    # error over the penalty, then grows by this factor, up to this multiple of 1/penalty.
    progress: float = 0.7
    caution: float = 10.0
    most_proximal: float = 4.0
    # While the error is above this, a failure also stiffens the penalties.
    large_error: float = 1e-3
    stiffening: float = 4.0
    # So many failures in a row at a large violation are the end. Two are enough once the
    # multipliers add up to this many times J.
    patience: int = 5
    runaway: float = 30.0
    # Rows enter an update within this many errors of their limit; but within these shares.
    reach: float = 30.0
    least_reach: float = 1e-3
    most_reach: float = 0.05
    # A minimisation is solved to this times the squared error, and to this at least.
    loose: float = 100.0
    loosest: float = 1e-3
    # The updates end this far within the tolerance.
    margin: float = 4.0
    # The responses are formed again once the error has changed by this factor.
    stale: float = 300.0


SETTINGS = Settings()


class UnmetError(ArithmeticError):
    """The constraints are far from met, and stiffer penalties bring them no closer."""


def meet_constraints(
    program: Program,
    unknowns: Array,
    rows: Rows,
    penalties: Array,
    tol: float,
    report: Callable[[Point, float], None],
) -> tuple[Point, Rows]:
    """Alternate minimisations and updates, until the Karush-Kuhn-Tucker conditions hold.

    `penalties` has one for each constraint. It is raised in place, for the next solve to begin
    with. Raises UnmetError if a large violation will not shrink.
    """
    method = _Method(program, unknowns, rows, penalties, tol)
    violations = []
    for remaining in range(SETTINGS.most_updates, -1, -1):
        method.minimise()
        violations.append(method.violation(method.point.shot))
        runaway = np.abs(method.rows.multipliers).sum() > SETTINGS.runaway
        patience = 2 if runaway else SETTINGS.patience
        earlier = min(violations[:-patience], default=np.inf)
        if violations[-1] > max(SETTINGS.progress * earlier, SETTINGS.large_error):
            raise UnmetError
        report(method.point, method.error)
        if method.is_settled() or not remaining or not np.isfinite(method.error):
            break
        method.update()
    return method.point, method.rows


class _Method:
    """`error` is the worst violation, or what the distances cost where there are multipliers."""

    def __init__(
        self, program: Program, unknowns: Array, rows: Rows, penalties: Array, tol: float
    ) -> None:
        self.program = program
        self.tol = tol
        self.caution = 1.0
        shot = program.shoot(unknowns)
        self.rows = rows.exchanged(shot, rows.multipliers, tol / 10)
        self.error = self._error(shot)
        self.last_error = np.inf
        self._respond(shot)
        self.rows.penalties[:] = 1e-300
        self.point = program.evaluate(unknowns, self.rows, shot)
        self.penalties = penalties
        if not penalties.any():
            self._stiffen(self._first_penalties())
        self.rows.penalties = penalties[self.rows.constraints]
        if not self.rows.multipliers.any():
            self._estimate_multipliers()
        self._stiffen(self._firm_penalties())
        self.point = program.evaluate(unknowns, self.rows, shot)

    def is_settled(self) -> bool:
        feasible = self.error <= self.tol / SETTINGS.margin
        return feasible and self.program.shortfall(self.point, self.tol) <= 1

    def minimise(self) -> None:
        program = self.program
        # There is no point in minimising more exactly than the multipliers are known.
        tol = max(min(SETTINGS.loose * min(self.error, 1) ** 2, SETTINGS.loosest), self.tol)
        self.point = minimise(program, self.point, self.rows, tol)
        least = max(self.tol, min(self.error, 1e-3)) / 10
        self.rows = self.rows.exchanged(self.point.shot, self.point.multipliers, least)
        self.rows.penalties = self.penalties[self.rows.constraints]
        self.error = self._error(self.point.shot)

    def update(self) -> None:
        program = self.program
        point = self.point
        error = max(self.error, self.tol)
        if not self._formed_at / SETTINGS.stale < error < self._formed_at * SETTINGS.stale:
            self._respond(point.shot)
        if self.error < max(SETTINGS.progress * self.last_error, self.tol):
            self.caution = max(self.caution / np.sqrt(SETTINGS.caution), 1)
        else:
            self.caution = min(self.caution * SETTINGS.caution, SETTINGS.most_proximal / error)
            if error > SETTINGS.large_error:
                self._stiffen(SETTINGS.stiffening * self.penalties)
        self.last_error = self.error
        if error > SETTINGS.large_error and self.caution > 1:
            # Far from the answer Newton's model has misled, and the usual update is left to stand.
            self.point = program.evaluate(point.unknowns, self.rows, point.shot)
            return
        proximal = min(self.caution * error, SETTINGS.most_proximal)
        reach = np.clip(SETTINGS.reach * error, SETTINGS.least_reach, SETTINGS.most_reach)
        chosen, model = self._near_the_limits(reach)
        change = self._change_multipliers(
            chosen, model, self.rows.excess(point.shot)[chosen], proximal
        )
        moved = point.unknowns.copy()
        moved[model.free] -= model.whitened @ (change @ model.slopes)
        moved = np.clip(moved, program.controls.lower, program.controls.upper)
        shot = program.shoot(moved)
        if self.rows.merit(shot) <= self.rows.merit(point.shot) or self._error(shot) < self.error:
            self.point = program.evaluate(moved, self.rows, shot)
        else:
            self.point = program.evaluate(point.unknowns, self.rows, point.shot)

    def _estimate_multipliers(self) -> None:
        """Those that best balance the slope of the cost, at a start that is near the limits."""
        chosen, model = self._near_the_limits(SETTINGS.most_reach)
        descent = -self.point.gradient[model.free] @ model.whitened
        self._change_multipliers(chosen, model, model.slopes @ descent, SETTINGS.most_reach)

    def _near_the_limits(self, reach: float) -> tuple[np.ndarray, LinearModel]:
        rows = self.rows
        near = rows.excess(self.point.shot) > -reach
        chosen = np.flatnonzero(near | (rows.multipliers != 0) | rows.equal)
        return chosen, self._model(chosen, 1e-9)

    def _change_multipliers(
        self, chosen: np.ndarray, model: LinearModel, excess: Array, proximal: float
    ) -> Array:
        rows = self.rows
        terms = proximal / rows.penalties[chosen]
        change = model.dual_step(excess, rows.multipliers[chosen], rows.equal[chosen], terms)
        rows.multipliers[chosen] += change
        return change

    def _stiffen(self, least: Array) -> None:
        np.maximum(self.penalties, least, out=self.penalties)
        self.rows.penalties = self.penalties[self.rows.constraints]

    def _respond(self, shot: Shot) -> None:
        self._responses = Responses(self.program.steps, shot, self.program.scales)
        self._formed_at = max(self.error, self.tol)

    def _model(self, chosen: np.ndarray, clearance: float) -> LinearModel:
        """In the unknowns that keep this share of their range away from both bounds."""
        controls = self.program.controls
        unknowns = self.point.unknowns
        ranges = controls.upper - controls.lower
        room = clearance * np.where(
            np.isfinite(ranges), ranges, self.program.scales.controls[controls.owners]
        )
        free = np.flatnonzero(
            (unknowns >= controls.lower + room) & (unknowns <= controls.upper - room) & (ranges > 0)
        )
        slopes = self._responses.of(self.rows, chosen) @ controls.jacobian(unknowns)
        return LinearModel(slopes, self.program.metric, free)

    def violation(self, shot: Shot) -> float:
        excess = self.rows.excess(shot)
        return float(np.where(self.rows.equal, np.abs(excess), excess).max(initial=0))

    def _error(self, shot: Shot) -> float:
        cost = np.abs(self.rows.multipliers * self.rows.excess(shot)).sum()
        return max(self.violation(shot), float(cost))

    def _first_penalties(self) -> Array:
        """In inverse proportion to how easily the controls move each constraint where it is
        worst."""
        owners = self.rows.constraints
        excess = self.point.excess
        count = len(self.penalties)
        worst = np.full(count, -np.inf)
        np.maximum.at(worst, owners, excess)
        chosen = np.flatnonzero(excess >= np.minimum(worst, 0)[owners] - SETTINGS.most_reach)
        curvatures = np.zeros(count)
        np.maximum.at(curvatures, owners[chosen], self._model(chosen, 0.0).curvatures())
        known = curvatures > 0
        curvatures[~known] = curvatures.max() if known.any() else 1.0
        return SETTINGS.penalty / curvatures

    def _firm_penalties(self) -> Array:
        rows = self.rows
        totals = np.bincount(rows.constraints, np.abs(rows.multipliers), len(self.penalties))
        bearing = np.bincount(rows.constraints, rows.multipliers != 0, len(self.penalties))
        return totals / np.maximum(bearing, 1) / SETTINGS.give
