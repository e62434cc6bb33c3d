"""`sensitivity`: the slope of the optimal J in each parameter, none of them printed unchecked.

By the envelope theorem it is the slope of the Lagrangian with the policy fixed, which is found by
simulating the model as written on either side of the parameter's value. If the two sides disagree,
the problem is solved again on each. If they still do, J has a corner there and no slope.
"""

import contextlib
import dataclasses
import math
import warnings
from dataclasses import dataclass

import casadi as ca
import numpy as np

from ocp.dynamics.scales import measure_scales
from ocp.dynamics.trajectory import SimulationError
from ocp.errors import InputError, ModelWarning
from ocp.model.equations import Equations
from ocp.model.problem import Problem, compact, core_of, decision_ranges, section_of, system_of
from ocp.numerics.compiled import Array, column
from ocp.results.solution import Solution
from ocp.solving.differences import lagrangian_of
from ocp.solving.rewriting import is_core, rate_limited
from ocp.solving.solve import solve
from ocp.studies.envelope import adjoint_slopes, parameter_chain
from ocp.threads import one_at_a_time


@dataclass(frozen=True)
class Settings:
    # Steps, as shares of the parameter: for simulating, for simulating again, and for solving.
    steps: tuple[float, float] = (1e-4, 1e-5)
    solving_step: float = 2e-3
    # Two slopes agree within this share of themselves, or within this elasticity.
    agreement: float = 0.02
    negligible: float = 2e-5
    # With more parameters, the adjoint gives the slopes, and simulation checks them together.
    most_simulated: int = 40


SETTINGS = Settings()


@one_at_a_time
def sensitivity(solution: Solution) -> dict[str, float]:
    """The derivative of the optimal J by each parameter that sets no delay, hold, level, horizon or
    time of an event.

    Parameters defined from a parameter move with it. Where J has no derivative, the value is NaN,
    and a warning says why.
    """
    if solution.status != "optimal":
        raise InputError(
            f"sensitivities need a verified optimum, and this result is {solution.status}."
        )
    problem = compact(solution.problem)
    solution = dataclasses.replace(solution, problem=problem)
    if not problem.parameters:
        return {}
    skipped = _sets_timing(problem) @ (parameter_chain(problem) != 0)
    names = [name for name, skip in zip(problem.parameters, skipped, strict=True) if not skip]
    slopes = _Slopes(_with_multipliers(solution))
    by_adjoint = len(names) > SETTINGS.most_simulated and not system_of(problem).fractional
    known = slopes.together(names) if by_adjoint else {}
    return {name: (known[name] if name in known else slopes.alone(name)) + 0.0 for name in names}


def _with_multipliers(solution: Solution) -> Solution:
    """A saved solution may lack some of them, and is then solved again."""
    problem = solution.problem
    whole = solution.route and not rate_limited(system_of(problem))
    if solution._core or whole or is_core(problem):
        return solution._core or solution
    again = solve(problem, method=solution.method, tol=solution.tol)
    same = math.isclose(again.objective or 0, solution.objective or 0, rel_tol=10 * solution.tol)
    if again.status != "optimal" or not same:
        raise InputError(
            "this saved solution was not found again. Take the sensitivities of a fresh solve."
        )
    return again._core or again


class _Slopes:
    """Slopes here are per share of a parameter's `size`: its value, or 1 if that is 0."""

    def __init__(self, solution: Solution) -> None:
        self.solution = solution
        self.problem = solution.problem
        self.values = solution.problem.parameters
        self.lagrangian = lagrangian_of(solution)
        here = self.lagrangian.here
        self.objective = max(
            measure_scales(here.system, here.trajectory).objective, abs(here.value)
        )
        self.priced = all(np.isfinite(report.shadow_price) for report in solution.constraints)

    def _size(self, name: str) -> float:
        return abs(self.values[name]) or 1.0

    def _agree(self, one: float, other: float, negligible: float = SETTINGS.negligible) -> bool:
        allowed = SETTINGS.agreement * abs(one + other) / 2 + negligible * self.objective
        return bool(abs(one - other) <= allowed)

    def together(self, names: list[str]) -> dict[str, float]:
        """The adjoint's slopes, of the parameters that move no break; none if they fail a check."""
        equations = self.lagrangian.system.equations
        count = len(self.values)
        timing = [ca.depends_on(equations.crossings, p) for p in equations.p.elements()[:count]]
        moves_a_break = np.array(timing) @ (parameter_chain(self.problem) != 0)
        found = zip(self.values, adjoint_slopes(self.solution), moves_a_break, strict=True)
        slopes = {name: float(slope) for name, slope, skip in found if name in names and not skip}
        # A parameter that is defined from others would no longer follow them once it was set.
        plain = [
            n for n in slopes if not isinstance(section_of(self.problem, "parameters")[n], str)
        ]
        for weights in np.random.default_rng(0).uniform(0, 1, (2, len(plain))):
            direction = dict(zip(plain, weights.tolist(), strict=True))
            expected = sum(slopes[n] * self._size(n) * weight for n, weight in direction.items())
            simulated = self._simulated(direction)
            if simulated is None or not self._agree(simulated, expected):
                return {}
        return {name: slopes[name] for name in plain}

    def alone(self, name: str) -> float:
        slope = self._simulated({name: 1.0})
        return (self._solved(name) if slope is None else slope) / self._size(name)

    def _moved(self, direction: dict[str, float], step: float) -> Problem:
        moved = {
            n: self.values[n] + step * weight * self._size(n) for n, weight in direction.items()
        }
        return self.problem.with_parameters(**moved)

    def _simulated(self, direction: dict[str, float]) -> float | None:
        """None if the multipliers cannot be trusted, or the two sides disagree."""
        lagrangian = self.lagrangian
        for step in SETTINGS.steps if self.priced else ():
            sides = []
            for signed in (-step, step):
                with contextlib.suppress(InputError, SimulationError):
                    there = lagrangian.at(self._parameters(self._moved(direction, signed)))
                    if there.corner and lagrangian.multipliers.path.coefficients.any():
                        return None
                    sides.append((there.value - lagrangian.here.value) / signed)
            # Curvature parts the two sides by less at the shorter step, and a corner does not.
            if sides and self._agree(sides[0], sides[-1], SETTINGS.negligible + 20 * step):
                return lagrangian.system.equations.sign * float(np.mean(sides))
        return None

    def _parameters(self, moved: Problem) -> Array:
        """The decisions keep their places between their bounds, and the extremes their values."""
        p = self.lagrangian.system.p.copy()
        p[: len(self.values)] = system_of(compact(moved)).p[: len(self.values)]
        ranges = zip(
            decision_ranges(self.problem).values(), decision_ranges(moved).values(), strict=True
        )
        for slot, (old, new) in enumerate(ranges, len(self.values)):
            shifts = np.nan_to_num(np.subtract(new, old, where=np.isfinite(old), out=np.zeros(2)))
            p[slot] += shifts[np.abs(p[slot] - np.array(old)).argmin()]
        return p

    def _solved(self, name: str) -> float:
        solution = self.solution
        sides = []
        for step in (-SETTINGS.solving_step, SETTINGS.solving_step):
            with contextlib.suppress(InputError):
                there = solve(
                    self._moved({name: 1.0}, step), method=solution.method, tol=solution.tol
                )
                if there.status == "optimal":
                    sides.append(((there.objective or 0) - (solution.objective or 0)) / step)
        noise = 2 * solution.tol / SETTINGS.solving_step
        if len(sides) == 2 and self._agree(sides[0], sides[1], noise):
            return float(np.mean(sides))
        reason = "no verified optimum was found on one side of its value"
        if len(sides) == 2:
            below, above = np.array(sides) / self._size(name)
            reason = (
                f"J has a corner there, with a slope of {below:.4g} below and {above:.4g} above"
            )
        warnings.warn(f"dJ/d{name} is withheld: {reason}.", ModelWarning, stacklevel=4)
        return math.nan


def _sets_timing(problem: Problem) -> np.ndarray:
    """Which parameters appear in a delay (even one that is now zero), a hold, a level, the horizon
    or the time of an event."""
    equations = Equations(core_of(problem))
    keys = ("delays", "series_delays", "hold", "times", "jump_times")
    levels = (
        level for own in section_of(problem, "controls").values() for level in own.get("levels", ())
    )
    timing = column(
        [
            *(equations.settings[key] for key in keys),
            *(equations.constant(level, "levels") for level in levels),
        ]
    )
    return np.array(
        [ca.depends_on(timing, p) for p in equations.p.elements()[: len(problem.parameters)]]
    )
