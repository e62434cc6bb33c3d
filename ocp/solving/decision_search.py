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
from ocp.numerics.deadline import OutOfTimeError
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
    # SQP works on rough solves. Newton steps on accurate ones then finish.
    rough_tolerance: float = 3e-5
    most_iterations: int = 15
    most_newton_steps: int = 4
    # In shares of a range: the step of the differences, and that of the solves that give curvature.
    step: float = 1e-4
    probe: float = 5e-3


SETTINGS = Settings()


def searched_decisions(problem: Problem) -> list[str]:
    if not problem.decisions:
        return []
    equations = system_of(problem).equations
    settings = equations.settings
    shaping = [
        settings[key]
        for key in ("delays", "series_delays", "hold", "times", "lower", "upper", "max_change")
    ]
    shaping += [equations.history[equations.lag_sources]] if equations.lags else []

    def within(parts: list[ca.SX]) -> list[str]:
        whole = column(parts)
        symbols = equations.translator.parameters
        return [name for name in problem.decisions if ca.depends_on(whole, symbols[name])]

    timing = [equations.crossings, settings["jump_times"]]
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
        self.request = dataclasses.replace(request, count=1)
        self.rough = max(self.tol, SETTINGS.rough_tolerance)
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
        self.trials: dict[tuple[bytes, float], _Trial] = {}
        self.size = 0.0

    def run(self) -> Solution:
        """The shares are counted from the beginning."""
        best = np.zeros(len(self.names))
        first = self._trial(best).solution
        if first.status != "optimal":
            return dataclasses.replace(first, tol=self.tol)
        solution = first
        gain = np.inf
        with contextlib.suppress(OutOfTimeError):
            best = self._descend(best)
            solution = self._trial(best).solution
            for _ in range(SETTINGS.most_newton_steps):
                accurate = self._trial(best, self.tol).solution
                if accurate.status != "optimal":
                    solution = accurate if accurate.objective is not None else solution
                    break
                solution = self._priced(best)
                gain = np.inf
                gain, step = self._newton_step(best)
                if gain <= self.tol:
                    break
                best = np.clip(best + step, self.low, self.high)
        detail = f"J gained by moving {', '.join(self.names)}, from verified solves nearby"
        solution = dataclasses.replace(solution, tol=self.tol)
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
                options={"ftol": self.rough / 5, "maxiter": SETTINGS.most_iterations},
            )

        def rank(key: tuple[bytes, float]) -> tuple[bool, float]:
            trial = self.trials[key]
            excess = np.where(self.equal, np.abs(trial.excess), trial.excess)
            return bool((excess > self.tol).any()), trial.cost

        return np.frombuffer(min(self.trials, key=rank)[0])

    def _trial(self, shares: Array, tol: float | None = None) -> _Trial:
        shares = np.clip(shares, self.low, self.high)
        key = (shares.tobytes(), tol or self.rough)
        if key not in self.trials:
            self.trials[key] = self._solve(shares, key[1])
        return self.trials[key]

    def _solve(self, shares: Array, tol: float) -> _Trial:
        if self.trials and self.request.run.seconds_left <= 0:
            raise OutOfTimeError
        values = dict(zip(self.names, (self.origin + shares * self.spans).tolist(), strict=True))
        others = {k: value for k, value in self.begin.decisions.items() if k not in values}
        run = dataclasses.replace(self.request.run, tol=tol, route=[])
        request = dataclasses.replace(self.request, run=run)
        try:
            fixed = with_decisions_given(self.problem, values)
            inner = choose_decisions(fixed, request, Beginning(others, self._start(fixed)))
            solution = restated(self.problem, inner, values)
        except InputError as error:
            solution = self.request.refused(self.problem, str(error))
        self.request.run.note_hand_overs(run)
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
        trial = self._trial(shares, self.tol)
        active = (trial.excess > -10 * self.tol) | self.equal
        free = (shares > self.low + 1e-9) & (shares < self.high - 1e-9)
        found = np.zeros(len(active))
        normals = trial.jacobian[active][:, free].T
        found[active] = np.linalg.lstsq(normals, -trial.gradient[free], rcond=None)[0]
        return np.where(self.equal, found, np.maximum(found, 0))

    def _newton_step(self, shares: Array) -> tuple[float, Array]:
        """What could be gained, and by which step, along each decision's downhill side. The
        curvature is how the slope changes between two rough solves."""
        trial = self._trial(shares, self.tol)
        multipliers = self._multipliers(shares)
        priced = np.outer([-1, 1], multipliers @ trial.jacobian)
        slopes = trial.slopes + priced
        gain = np.where(self.equal, np.abs(trial.excess), trial.excess).max(initial=0)
        step = np.zeros(len(shares))
        for side, index in np.argwhere(slopes < -self.tol / 10):
            direction = (2 * side - 1) * (np.arange(len(shares)) == index)
            moved = np.clip(shares + SETTINGS.probe * direction, self.low, self.high)
            there = self._trial(moved)
            # The slope ahead, or at a bound the one from behind.
            ahead = np.fmax(there.slopes[side, index], -there.slopes[1 - side, index])
            change = ahead - self._trial(shares).slopes[side, index]
            curvature = change / np.abs(moved - shares).max()
            length = -slopes[side, index] / curvature if curvature > 0 else 1.0
            gain += -slopes[side, index] * length / 2
            step += min(length, 10 * SETTINGS.probe) * direction
        return float(gain), step

    def _priced(self, shares: Array) -> Solution:
        """With the prices of the constraints on the decisions alone."""
        solution = self._trial(shares, self.tol).solution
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
