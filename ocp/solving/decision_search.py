"""Decisions that shape the mesh of a free control: a delay, a hold, a bound, the horizon, or a time
in a model with delays.

They are fixed in each solve, and moved from outside by SQP. The slope of the optimal J comes from
that one solve, by the envelope theorem.
"""

import contextlib
import dataclasses
import warnings
from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca
import numpy as np

from ocp.dynamics.lagrangian import Evaluation, end_excess
from ocp.dynamics.scales import Scales, measure_scales
from ocp.errors import InputError
from ocp.model.problem import Problem, decision_ranges, equations_of, system_at, system_of
from ocp.model.system import equalities
from ocp.numerics.compiled import Array, column
from ocp.numerics.deadline import OutOfTimeError, check_clock
from ocp.numerics.piecewise import Piecewise
from ocp.results.prices import shadow_price
from ocp.results.simulation import trajectory_of
from ocp.results.solution import ConstraintReport, Solution, extremal_of
from ocp.solving.decisions import Beginning, choose_decisions
from ocp.solving.differences import decision_span, lagrangian_of, one_sided_differences
from ocp.solving.request import Request
from ocp.solving.rewriting import decided_totals, with_decisions_given
from ocp.solving.way_back import restated, with_check
from ocp.verification.check import Check


@dataclass(frozen=True)
class Settings:
    most_iterations: int = 25
    # In shares of a range: the step of the differences, and that of the solves that give curvature.
    step: float = 1e-4
    probe: float = 3e-3


SETTINGS = Settings()


def searched_decisions(problem: Problem) -> list[str]:
    if not problem.decisions:
        return []
    equations = system_of(problem).equations
    own = equations.settings
    shaping = [
        own[key]
        for key in ("delays", "series_delays", "hold", "times", "lower", "upper", "max_change")
    ]
    shaping += [equations.history[equations.lag_sources]] if equations.lags else []

    def within(parts: list[ca.SX]) -> list[str]:
        whole = column(parts)
        symbols = equations.translator.parameters
        return [name for name in problem.decisions if ca.depends_on(whole, symbols[name])]

    timing = [equations.crossings, own["jump_times"]]
    if equations.lags or equations.free_end:
        return within(shaping + timing)
    return within(shaping) or (
        within(timing) if equations_of(problem, choosing=True).state_switches else []
    )


class _Trial(NamedTuple):
    """A solve at fixed decisions. In shares of J and of the ranges: its `cost`; the `slopes` toward
    lower and higher values, as [side, decision]; and the `excess` of the constraints on the
    decisions alone, with its `jacobian`."""

    solution: Solution
    cost: float
    slopes: Array
    excess: Array
    jacobian: Array

    @property
    def gradient(self) -> Array:
        return np.nan_to_num(np.nanmean(self.slopes * [[-1], [1]], axis=0))


class DecisionSearch:
    def __init__(
        self, problem: Problem, request: Request, begin: Beginning, names: list[str]
    ) -> None:
        self.problem = problem
        self.names = names
        self.begin = begin
        self.tol = request.run.tol
        # The trials' errors must not pass for differences between them.
        run = dataclasses.replace(request.run, tol=max(self.tol / 4, 1e-10), route=[])
        self.request = dataclasses.replace(request, run=run, count=1)
        self.origin = np.array([begin.decisions[name] for name in names])
        self.spans = np.array(
            [decision_span(problem, name, begin.decisions[name]) for name in names]
        )
        ranges = np.transpose([decision_ranges(problem)[name] for name in names])
        self.low, self.high = (ranges - self.origin) / self.spans
        self.totals = decided_totals(problem, names)
        system = system_of(problem)
        self.equal = np.concatenate(
            [equalities(system, k)[rows] for k, rows in self.totals.items()]
        )
        self.trials: dict[bytes, _Trial] = {}
        self.size = 0.0

    def run(self) -> Solution:
        """The shares are counted from the beginning."""
        best = np.zeros(len(self.names))
        gain = np.inf
        if self._trial(best).solution.status != "optimal":
            return self._trial(best).solution
        with contextlib.suppress(OutOfTimeError):
            gain = self._gain(best)
            if gain > self.tol / 2:
                best = self._descend(best)
                gain = np.inf
                gain = self._gain(best)
        detail = f"J gained by moving {', '.join(self.names)}, from verified solves nearby"
        solution = dataclasses.replace(self._priced(best), tol=self.tol)
        return with_check(solution, Check("decision search", gain, self.tol, detail))

    def _descend(self, start: Array) -> Array:
        from scipy.optimize import Bounds, minimize

        constraints = [
            {
                "type": kind,
                "fun": lambda x, rows=rows: -self._trial(x).excess[rows],
                "jac": lambda x, rows=rows: -self._trial(x).jacobian[rows],
            }
            for kind, rows in (("eq", self.equal), ("ineq", ~self.equal))
            if rows.any()
        ]
        with contextlib.suppress(OutOfTimeError), warnings.catch_warnings(action="ignore"):
            minimize(
                lambda x: self._trial(x).cost,
                start,
                jac=lambda x: self._trial(x).gradient,
                method="SLSQP",
                bounds=Bounds(self.low, self.high),
                constraints=constraints,
                options={"ftol": self.tol / 10, "maxiter": SETTINGS.most_iterations},
            )

        def rank(key: bytes) -> tuple[bool, float]:
            trial = self.trials[key]
            excess = np.where(self.equal, np.abs(trial.excess), trial.excess)
            return bool((excess > self.tol).any()), trial.cost

        return np.frombuffer(min(self.trials, key=rank))

    def _trial(self, shares: Array) -> _Trial:
        shares = np.clip(shares, self.low, self.high)
        if shares.tobytes() not in self.trials:
            self.trials[shares.tobytes()] = self._solve(shares)
        return self.trials[shares.tobytes()]

    def _solve(self, shares: Array) -> _Trial:
        check_clock()
        values = dict(zip(self.names, (self.origin + shares * self.spans).tolist(), strict=True))
        others = {k: value for k, value in self.begin.decisions.items() if k not in values}
        try:
            fixed = with_decisions_given(self.problem, values)
            inner = choose_decisions(fixed, self.request, Beginning(others, self._start(fixed)))
            solution = restated(self.problem, inner, values)
        except InputError as error:
            solution = self.request.refused(self.problem, str(error))
        slopes = np.full((2, len(shares)), np.nan)
        jacobian = np.zeros((len(self.equal), len(shares)))
        if solution.status != "optimal":
            return _Trial(solution, 1e3, slopes, np.zeros(len(self.equal)), jacobian)
        lagrangian = lagrangian_of(solution)
        here = lagrangian.here
        scales = measure_scales(here.system, here.trajectory)
        self.size = self.size or max(scales.objective, abs(here.terms[0]))
        excess = self._excess(here, scales)
        for index, name in enumerate(self.names):
            for side in one_sided_differences(self.problem, lagrangian, name, SETTINGS.step):
                stretch = self.spans[index] / side.span
                slopes[int(side.direction > 0), index] = stretch * side.slope / self.size
                change = self._excess(side.first, scales) - excess
                jacobian[:, index] = stretch * side.direction * change / SETTINGS.step
        return _Trial(solution, here.terms[0] / self.size, slopes, excess, jacobian)

    def _start(self, fixed: Problem) -> Piecewise | None:
        """The first policy, stretched to the horizon at hand."""
        policy = self.begin.policy
        system = system_of(fixed)
        if policy is None or not self.problem.controls:
            return None
        if system.equations.free_end:
            return policy
        edges = np.interp(policy.edges, policy.edges[[0, -1]], [system.start, system.end])
        return Piecewise(edges, policy.coefficients)

    def _excess(self, at: Evaluation, scales: Scales) -> Array:
        excess = end_excess(at.system, at.trajectory)
        shares = [(excess[k] / scales.constraints[k])[rows] for k, rows in self.totals.items()]
        return np.concatenate(shares)

    def _multipliers(self, shares: Array) -> Array:
        """Of the constraints on the decisions alone, by least squares on the free decisions."""
        trial = self._trial(shares)
        active = (trial.excess > -10 * self.tol) | self.equal
        free = (shares > self.low + 1e-9) & (shares < self.high - 1e-9)
        found = np.zeros(len(active))
        normals = trial.jacobian[active][:, free].T
        found[active] = np.linalg.lstsq(normals, -trial.gradient[free], rcond=None)[0]
        return np.where(self.equal, found, np.maximum(found, 0))

    def _gain(self, shares: Array) -> float:
        """By the parabola through each downhill slope and one more solve that way."""
        trial = self._trial(shares)
        multipliers = self._multipliers(shares)
        broken = np.where(self.equal, np.abs(trial.excess), trial.excess).max(initial=0)
        slopes = trial.slopes + np.outer([-1, 1], multipliers @ trial.jacobian)
        gain = broken
        for side, index in np.argwhere(slopes < -self.tol / 10):
            moved = shares + (2 * side - 1) * SETTINGS.probe * (np.arange(len(shares)) == index)
            length = np.abs(np.clip(moved, self.low, self.high) - shares).max()
            there = self._trial(moved)
            rise = there.cost - trial.cost + multipliers @ (there.excess - trial.excess)
            curvature = 2 * (rise - slopes[side, index] * length) / length**2
            solved = there.solution.status == "optimal" and curvature > 0
            gain += slopes[side, index] ** 2 / (2 * curvature) if solved else -slopes[side, index]
        return float(gain)

    def _priced(self, shares: Array) -> Solution:
        """With the prices of the constraints on the decisions alone."""
        solution = self._trial(shares).solution
        system = system_at(self.problem, solution.decisions)
        extremal = extremal_of(solution)
        path = trajectory_of(solution)
        scales = measure_scales(system, path)
        totals = {"integral": extremal.multipliers.integral, "final": extremal.multipliers.final}
        reports = list(solution.constraints)
        multipliers = iter(self._multipliers(shares) * self.size)
        for kind, rows in self.totals.items():
            first = [report.kind for report in reports].index(kind) if rows else 0
            for row in rows:
                totals[kind][row] = next(multipliers) / scales.constraints[kind][row]
                if totals[kind][row]:
                    span = (system.start if kind == "integral" else path.end, path.end)
                    constraint = system.equations.constraints[kind][row]
                    price = shadow_price(system, constraint, totals[kind][row])
                    reports[first + row] = ConstraintReport(constraint.text, kind, (span,), price)
        return dataclasses.replace(solution, constraints=tuple(reports))
