"""Local optimisation of a plan by sequential quadratic programming (SciPy's SLSQP; Kraft, 1988).

Derivatives are finite differences, for which the neighbouring plans are simulated in one batch.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ocp.numerics.compiled import Array
from ocp.numerics.intervals import Interval
from ocp.plans.form import PlanForm
from ocp.plans.program import PENALTY, Candidate, PlanProgram, Values


@dataclass(frozen=True)
class Accuracy:
    """SLSQP's tolerance and most iterations; the step of the differences, in shares of a range,
    and whether they are central; and the price of the elastic variable."""

    tolerance: float
    iterations: int
    step: float
    central: bool
    penalty: float


ROUGH = Accuracy(tolerance=1e-7, iterations=60, step=1e-7, central=False, penalty=PENALTY)
FINE = Accuracy(tolerance=1e-12, iterations=150, step=2e-6, central=True, penalty=10 * PENALTY)
FEASIBLE = Accuracy(tolerance=1e-7, iterations=60, step=1e-7, central=False, penalty=100 * PENALTY)
# A path constraint is imposed by its maximum in each window of steps: at least this many windows,
# and so many for each break, so that a window seldom holds two peaks.
_WINDOWS = 24
_WINDOWS_PER_BREAK = 2
# Steps whose maxima differ by less than this share of the scale are level.
_LEVEL = 1e-12


class Linearisation(NamedTuple):
    """Entry 0 of `values` is the cost. Then come the windows, each with its watched quantities, and
    the totals. `jacobian[entry, unknown]` holds their slopes."""

    values: Array
    jacobian: Array


class Subproblem:
    """The program in the shares that the bounds leave free, then the extremes' bounds.

    A *tie* is a pair of breaks that are made to coincide. J often has a corner there, at which
    SQP would stall; along the tie it is smooth. Ties add the last entries, which are equalities.
    """

    def __init__(
        self,
        program: PlanProgram,
        plan: Array,
        bounds: Interval,
        ties: Sequence[tuple[int, int]] = (),
    ) -> None:
        self.program = program
        self.plan = np.clip(plan, *bounds)
        self.free = np.flatnonzero(bounds.low < bounds.high)
        self.ties = np.reshape(np.array(ties, dtype=int), (-1, 2))
        unbounded = np.full(program.extremes, np.inf)
        self.low = np.append(bounds.low[self.free], -unbounded)
        self.high = np.append(bounds.high[self.free], unbounded)
        simulator = program.simulator
        breaks = simulator.steps - len(simulator.grid)
        self.windows = min(_WINDOWS + _WINDOWS_PER_BREAK * breaks, simulator.steps)
        along = np.zeros(self.windows * len(program.units.watched), dtype=bool)
        self.equal = np.concatenate([along, program.equal, np.ones(len(self.ties), dtype=bool)])

    def start(self) -> Array:
        extremes = self.program.values(self.plan[None]).extremes[0] if self.program.extremes else []
        return np.append(self.plan[self.free], np.nan_to_num(extremes, posinf=1, neginf=1))

    def plans(self, points: Array) -> Array:
        plans = np.tile(self.plan, (len(points), 1))
        plans[:, self.free] = points[:, : len(self.free)]
        return plans

    def evaluate(self, points: Array) -> tuple[Array, Values, np.ndarray]:
        """The entries at each point; all values; and the step[window, watched] of each window's
        maximum. That is the first point's for all, so that differences follow one smooth piece.
        Steps that are level with it count too: one may have no length until a break moves."""
        plans = self.plans(points)
        values = self.program.values(plans, points[:, len(self.free) :])
        count, steps, _ = values.along.shape
        first = np.arange(self.windows) * steps // self.windows
        members = np.minimum(first[:, None] + np.arange(-(-steps // self.windows)), steps - 1)
        windows = values.along[:, members]
        highest = np.take_along_axis(members, windows[0].argmax(axis=1), axis=1)
        level = windows[0] >= windows[0].max(axis=1, keepdims=True) - _LEVEL
        along = windows.max(axis=2, where=level, initial=-np.inf).reshape(count, -1)
        entries = [values.cost[:, None], along, values.totals]
        if len(self.ties):
            marks = break_shares(self.program.form, plans)
            entries.append(marks[:, self.ties[:, 0]] - marks[:, self.ties[:, 1]])
        return np.hstack(entries), values, highest

    def linearised(self, point: Array, accuracy: Accuracy) -> Linearisation:
        moves = accuracy.step * np.eye(len(point))
        if accuracy.central:
            ahead = np.minimum(point + moves, self.high)
            behind = np.maximum(point - moves, self.low)
            entries = self.evaluate(np.vstack([point, ahead, behind]))[0]
            rises = np.subtract(*np.split(entries[1:], 2))
        else:
            ahead = np.where(point + moves <= self.high, point + moves, point - moves)
            behind = np.tile(point, (len(point), 1))
            entries = self.evaluate(np.vstack([point, ahead]))[0]
            rises = entries[1:] - entries[0]
        return Linearisation(entries[0], rises.T / (ahead - behind).diagonal())


def break_shares(form: PlanForm, plans: Array) -> Array:
    """Each plan's breaks, then its start and end, in shares of the model's horizon."""
    lowered = form.lowered(plans)
    marks = np.column_stack([lowered.breaks, lowered.start, lowered.end])
    return marks / (form.system.end - form.system.start)


def optimise(subproblem: Subproblem, accuracy: Accuracy) -> Candidate:
    """The best plan that SLSQP finds from the subproblem's.

    The inequalities are *elastic*: all may be broken by s >= 0, at a price. So the quadratic
    subproblems are always feasible, and an infeasible program ends near its least violation.
    """
    from scipy.optimize import Bounds, minimize

    program = subproblem.program
    if not len(subproblem.free):
        return program.judged(subproblem.plan[None])[0]
    cache = _Cache(subproblem, accuracy)
    equal = np.append(False, subproblem.equal)
    unequal = np.append(False, ~subproblem.equal)
    # The last unknown is s times its price.
    elastic = 1 / accuracy.penalty
    inequalities = {
        "type": "ineq",
        "fun": lambda x: elastic * x[-1] - cache.values(x)[unequal],
        "jac": lambda x: _with_column(-cache.jacobian(x)[unequal], elastic),
    }
    equations = {
        "type": "eq",
        "fun": lambda x: cache.values(x)[equal],
        "jac": lambda x: _with_column(cache.jacobian(x)[equal], 0),
    }
    first = np.append(subproblem.start() / cache.units, 0)
    first[-1] = cache.values(first)[unequal].max(initial=0) / elastic
    with warnings.catch_warnings(action="ignore"):  # of steps that round to beyond a bound
        found = minimize(
            lambda x: cache.values(x)[0] + x[-1],
            first,
            jac=lambda x: np.append(cache.jacobian(x)[0], 1),
            method="SLSQP",
            bounds=Bounds(
                np.append(subproblem.low / cache.units, 0),
                np.append(subproblem.high / cache.units, np.inf),
            ),
            constraints=[inequalities] * bool(unequal.any()) + [equations] * bool(equal.any()),
            options={"ftol": accuracy.tolerance, "maxiter": accuracy.iterations},
        )
    return program.judged(subproblem.plans(cache.best[None]))[0]._replace(iterations=found.nit)


def _with_column(matrix: Array, value: float) -> Array:
    return np.column_stack([matrix, np.full(len(matrix), value)])


class _Cache:
    """SLSQP asks for the cost and the constraints apart, and may end at a worse point than it has
    met. `best` is the point of least merit."""

    def __init__(self, subproblem: Subproblem, accuracy: Accuracy) -> None:
        self.subproblem = subproblem
        self.accuracy = accuracy
        self.best = np.empty(0)
        # SLSQP begins with a unit Hessian, and J curves less in one period the more there are.
        weights = subproblem.program.form.weights[subproblem.free]
        self.units = np.append(weights**-0.5, np.ones(subproblem.program.extremes))
        self._least = np.inf
        self._values = (b"", np.empty(0))
        self._jacobian = (b"", np.empty(0))

    def _point(self, x: Array) -> Array:
        return np.clip(
            np.nan_to_num(x[:-1]) * self.units, self.subproblem.low, self.subproblem.high
        )

    def values(self, x: Array) -> Array:
        point = self._point(x)
        if self._values[0] != point.tobytes():
            values = self.subproblem.evaluate(point[None])[0][0]
            excess = np.where(self.subproblem.equal, np.abs(values[1:]), values[1:])
            merit = values[0] + self.accuracy.penalty * excess.max(initial=0)
            if merit <= self._least + self.accuracy.tolerance:
                self._least = min(merit, self._least)
                self.best = point
            self._values = (point.tobytes(), values)
        return self._values[1]

    def jacobian(self, x: Array) -> Array:
        point = self._point(x)
        if self._jacobian[0] != point.tobytes():
            slopes = self.subproblem.linearised(point, self.accuracy).jacobian
            self._jacobian = (point.tobytes(), slopes * self.units)
        return self._jacobian[1]
