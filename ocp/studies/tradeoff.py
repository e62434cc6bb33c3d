"""`tradeoff`: the least burden for each budget.

Each point is a problem of its own, with the budget as an integral constraint (the
epsilon-constraint method). A weighted sum of burden and cost would miss every part of the front
that is not convex.
"""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import casadi as ca
import numpy as np

from ocp import limits
from ocp.errors import InputError
from ocp.formulas.notation import Text
from ocp.formulas.symbolic import Formulas, TooLargeError
from ocp.formulas.typesetting import Typesetter
from ocp.language.names import fresh_name
from ocp.language.schema import CORE_SECTIONS, declared_names
from ocp.model.infection import find_infection, listed
from ocp.model.problem import Problem, core_of, from_document, system_of
from ocp.results.result import Result, plain
from ocp.results.solution import Solution
from ocp.solving.admission import check_count, start_run
from ocp.solving.request import Request
from ocp.solving.simulate import simulate
from ocp.solving.solve import solve_request
from ocp.studies.measures import Measure, control_cost
from ocp.threads import one_at_a_time

if TYPE_CHECKING:
    from pandas import DataFrame

_POINTS = 9
# The last of the gain can cost most of the money, so even budgets end where this share is reached.
_ENOUGH = 0.99
_HALVINGS = 6


@dataclass(frozen=True, eq=False)
class TradeoffPoint:
    """`price` is the burden that one more unit of budget would save, at the margin."""

    budget: float
    cost: float | None
    burden: float | None
    status: str
    message: str
    price: float | None = None
    _solution: Solution | None = field(default=None, repr=False)


@dataclass(frozen=True, eq=False, repr=False)
class Tradeoff(Result):
    """`baseline` is the burden without control. `notes` say what burden and cost are."""

    problem: Problem
    points: tuple[TradeoffPoint, ...]
    baseline: float | None
    notes: tuple[str, ...]

    def to_frame(self) -> DataFrame:
        import pandas as pd

        return pd.DataFrame(plain(self.points))

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        return plain(self)


@one_at_a_time
def tradeoff(
    problem: Problem,
    *,
    burden: str | None = None,
    cost: str | None = None,
    points: int | None = None,
    at: Sequence[float] | None = None,
    tol: float = 1e-6,
    time_limit: float | None = None,
    progress: Callable[[str], None] | None = None,
) -> Tradeoff:
    """The least integral of `burden`, with that of `cost` within each budget. The model's own
    constraints hold too.

    burden, cost: by default the new infections, and the cost by which `strategies` ranks.
    at: the budgets. Or else so many `points`, evenly up to one that buys 99% of the greatest
    possible gain.
    """
    system_of(problem)
    start_run(tol, time_limit)
    budgets = _given_budgets(points, at)
    front = _Front(problem, burden, cost, tol, time_limit, progress or (lambda _: None))
    if budgets is None:
        budgets = front.even_budgets(points or _POINTS)
    found = {budget: front.point(budget) for budget in sorted(set(budgets))}
    front.improve_from_neighbours(found)
    return Tradeoff(
        problem, tuple(found[budget] for budget in budgets), front.baseline, front.notes
    )


def _given_budgets(points: int | None, at: Sequence[float] | None) -> list[float] | None:
    if points is not None and at is not None:
        raise InputError("points: cannot be given beside the budgets. Leave one out.")
    if points is not None:
        check_count("points", points, 2, limits.STRATEGIES)
    if at is None:
        return None
    try:
        budgets = [float(budget) for budget in at]
    except (TypeError, ValueError):
        budgets = []
    if not 0 < len(budgets) <= limits.STRATEGIES or not all(map(math.isfinite, budgets)):
        raise InputError(f"at: expected from 1 to {limits.STRATEGIES} budgets, as 10,20,50.")
    return budgets


class _Front:
    def __init__(
        self,
        problem: Problem,
        burden: str | None,
        cost: str | None,
        tol: float,
        time_limit: float | None,
        progress: Callable[[str], None],
    ) -> None:
        if not (problem.controls or problem.decisions):
            raise InputError(
                "controls: the model has none, so there is nothing to spend a budget on. Add one."
            )
        self.tol = tol
        self.time_limit = time_limit
        self.progress = progress
        document = {
            key: part
            for key, part in problem.to_dict().items()
            if key in (*CORE_SECTIONS, "groups", "title", "epidemic")
        }
        burden, about_burden = (burden, burden) if burden else _default_burden(problem)
        cost, about_cost = (cost, cost) if cost else _default_cost(problem)
        self.notes = (
            f"Burden is the integral of {about_burden}.",
            f"Cost is the integral of {about_cost}.",
        )
        self.budget = fresh_name("budget", declared_names(core_of(problem)))
        for event in document.get("events", ()):
            if event.pop("cost", 0):
                raise InputError(
                    "events: one has a cost, which a budget on an integral cannot count. Remove "
                    "it, or add "
                    "it to a state and bound that."
                )
        document |= {
            "objective": {"running": burden},
            "strategies": {"cost": cost, "effect": burden},
        }
        try:
            self.unlimited = from_document(document)
            self.measure = Measure(self.unlimited)
        except InputError as error:
            raise InputError(
                str(error).replace("objective.running", "burden").replace("strategies.cost", "cost")
            ) from None
        constraints = document.get("constraints", {})
        self.limit = f"{cost} <= {self.budget}"
        document["constraints"] = constraints | {
            "integral": [*constraints.get("integral", ()), self.limit]
        }
        document["parameters"] = document.get("parameters", {}) | {self.budget: 1.0}
        self.limited = from_document(document)
        self.idle = simulate(self.unlimited)
        self.baseline = self.idle.objective

    def _solved(self, problem: Problem, start: Solution | None = None) -> Solution:
        policy = start._trajectory.policy if start and start._trajectory else None
        return solve_request(problem, Request(start_run(self.tol, self.time_limit), start=policy))

    def even_budgets(self, count: int) -> list[float]:
        self.progress("the least burden at any cost")
        best = self._solved(self.unlimited)
        if best.objective is None or self.idle.objective is None:
            raise InputError(
                f"points: the least burden at any cost was not found ({best.message}). Give the "
                "budgets with --at."
            )
        least, most = (self.measure.totals(result)[0] for result in (self.idle, best))
        if not most > least:
            raise InputError(
                "cost: the least burden costs no more than no control. Give another cost, or the "
                "budgets."
            )
        enough = self.idle.objective - _ENOUGH * (self.idle.objective - best.objective)
        for smaller in (least + (most - least) / 2.0 ** np.arange(_HALVINGS, 0, -1)).tolist():
            point = self.point(smaller)
            if point.status == "optimal" and point.burden is not None and point.burden <= enough:
                most = smaller
                break
        budgets = np.linspace(least, most, count + 1)[1:]
        return budgets.round(2 - math.floor(math.log10((most - least) / count))).tolist()

    def point(self, budget: float, start: Solution | None = None) -> TradeoffPoint:
        self.progress(f"budget {budget:g}")
        solution = self._solved(self.limited.with_parameters(**{self.budget: budget}), start)
        if solution.objective is None:
            return TradeoffPoint(budget, None, None, solution.status, solution.message)
        prices = [each.shadow_price for each in solution.constraints if each.kind == "integral"]
        return TradeoffPoint(
            budget,
            float(self.measure.totals(solution)[0]),
            solution.objective,
            solution.status,
            "" if solution.status == "optimal" else solution.message,
            plain(0.0 - prices[-1]) if prices and solution.status == "optimal" else None,
            solution,
        )

    def improve_from_neighbours(self, found: dict[float, TradeoffPoint]) -> None:
        """The front may have branches, each a local optimum. So each point is also started from the
        policies of its neighbours, upwards and then downwards."""
        budgets = sorted(found)
        for order in (budgets, budgets[::-1]):
            for neighbour, budget in itertools.pairwise(order):
                if found[neighbour].status == "optimal" and self._in_doubt(
                    found[budget], found[neighbour]
                ):
                    again = self.point(budget, found[neighbour]._solution)
                    if again.status == "optimal" and self._is_better(again, found[budget]):
                        found[budget] = again
        verified = [found[budget] for budget in budgets if found[budget].status == "optimal"]
        for point in verified:
            if any(
                other.budget < point.budget and self._is_better(other, point) for other in verified
            ):
                message = "a local optimum only: a smaller budget gave less burden"
                found[point.budget] = dataclasses.replace(
                    point, status="inaccurate", message=message
                )

    def _in_doubt(self, point: TradeoffPoint, neighbour: TradeoffPoint) -> bool:
        """On one convex branch, the chord between two points is no steeper than the slope at the
        first, and no flatter than that at the second."""
        if point.status != "optimal":
            return True
        low, high = sorted((point, neighbour), key=lambda each: each.budget)
        if low.price is None or high.price is None or low.burden is None or high.burden is None:
            return True
        chord = (low.burden - high.burden) / (high.budget - low.budget)
        return not high.price <= chord <= low.price

    def _is_better(self, one: TradeoffPoint, other: TradeoffPoint) -> bool:
        if other.status != "optimal" or one.burden is None or other.burden is None:
            return True
        return one.burden < other.burden - 10 * self.tol * abs(other.burden)


def _default_burden(problem: Problem) -> tuple[str, str]:
    """An expression, and what it is in words."""
    if given := problem.to_dict().get("strategies", {}).get("effect"):
        return str(given), str(given)
    infection = find_infection(problem)
    if infection.new.is_zero():
        raise InputError(
            "burden: no new infections were found in the equations. Give an expression, as "
            "--burden I."
        )
    formulas = Formulas(system_of(problem).equations, keep=True)
    try:
        text = Typesetter(formulas, Text()).line(formulas.convert(infection.incidence))
    except TooLargeError:
        raise InputError(
            "burden: the new infections are too long to write out. Give an expression."
        ) from None
    return text, f"the new infections into {listed(problem, infection.counted)}"


def _default_cost(problem: Problem) -> tuple[str, str]:
    if given := problem.to_dict().get("strategies", {}).get("cost"):
        return str(given), str(given)
    system = system_of(problem)
    formulas = Formulas(system.equations, keep=True)
    cost, once = control_cost(problem)
    if cost.is_zero() and once.is_zero():
        raise InputError(
            "cost: the objective puts no price on the controls. Give an expression, as --cost u^2."
        )
    if ca.depends_on(once, system.equations.point) or (
        system.equations.free_end and not once.is_zero()
    ):
        raise InputError(
            "cost: the terminal cost of a decision hangs on the final state, so it is no "
            "integral. Give an expression."
        )
    try:
        formula = formulas.convert(cost + once / (system.end - system.start))
    except TooLargeError:
        raise InputError(
            "cost: the running cost is too long to write out. Give an expression."
        ) from None
    return Typesetter(formulas, Text()).line(
        formula
    ), "what the controls add to the cost, over their baseline"
