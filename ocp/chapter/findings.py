"""All that a chapter reports of one problem, each part computed when it is first needed."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ocp.epidemic.analyze import Analysis, analyze
from ocp.epidemic.equilibria import Field
from ocp.epidemic.theorems import MOST_STATES, setting_of, tried
from ocp.formulas.exact import ExactModel
from ocp.model.problem import Problem, section_of, system_of
from ocp.numerics.deadline import limited_to, within
from ocp.proofs.existence import prove_existence
from ocp.proofs.proof import Proof
from ocp.proofs.signs import NotProvedError
from ocp.results.solution import Solution
from ocp.solving.solve import solve
from ocp.studies.comparison import Comparison, compare
from ocp.studies.measures import Measure, peak_of
from ocp.studies.strategies import Strategies, levers, rank_strategies

Found = TypeVar("Found")
MOST_LEVERS = 4
_SECONDS_FOR_EXISTENCE = 20


class Effect(NamedTuple):
    """Of the optimum, beside the baseline. `burden` is the baseline's, and what is `averted` of
    it."""

    counted: list[int]
    burden: float | None
    averted: float | None
    peak: float | None
    peak_before: float | None


class Findings:
    def __init__(self, problem: Problem, draws: Any, tol: float, time_limit: float | None) -> None:
        self.problem = problem
        self.draws = draws
        self.tol = tol
        self.time_limit = time_limit

    @property
    def solvable(self) -> bool:
        """A model with nothing to choose has no optimum, and lacks none."""
        return bool(self.problem.controls or self.problem.decisions)

    @property
    def uncertain(self) -> bool:
        return self.draws is not None or bool(section_of(self.problem, "uncertainty"))

    def in_time(self, compute: Callable[[], Found]) -> Found:
        with limited_to(self.time_limit or np.inf):
            return compute()

    @functools.cached_property
    def comparison(self) -> Comparison:
        return compare(self.problem, tol=self.tol, time_limit=self.time_limit)

    @property
    def best(self) -> Solution:
        both = (self.comparison.direct, self.comparison.sweep)
        return min(both, key=lambda each: (each.status != "optimal", each.objective is None))

    @property
    def verified(self) -> bool:
        return "comparison" in vars(self) and self.comparison.direct.status == "optimal"

    @functools.cached_property
    def analysis(self) -> Analysis:
        return analyze(self.problem, time_limit=self.time_limit)

    @functools.cached_property
    def effect(self) -> Effect:
        measure = Measure(self.problem)
        baseline = self.best.baseline
        if self.best.objective is None or baseline._trajectory is None:
            return Effect(measure.counted, None, None, None, None)
        _, averted, peak = measure.of(self.best, baseline)
        burden = None if averted is None else float(measure.totals(baseline)[1])
        return Effect(
            measure.counted, burden, averted, peak, peak_of(baseline._trajectory, measure.counted)
        )

    def strategies(self) -> Strategies:
        """Of many controls, only all together are set against none."""
        names = list(levers(self.problem))
        return rank_strategies(
            self.problem,
            [names] if len(names) > MOST_LEVERS else None,
            lambda part: solve(part, tol=self.tol, time_limit=self.time_limit),
            whole=self.best,
        )

    def existence(self) -> Proof:
        def prove() -> Proof:
            system = system_of(self.problem)
            if system.n > MOST_STATES:
                raise NotProvedError("proofs are tried for up to {count} states", count=MOST_STATES)
            model = ExactModel(
                self.problem,
                dict(zip(self.problem.controls, system.baseline.tolist(), strict=True)),
            )
            return prove_existence(model, lambda: setting_of(model, Field(system, system.baseline)))

        with within(min(_SECONDS_FOR_EXISTENCE, self.time_limit or np.inf)):
            return tried(prove)
