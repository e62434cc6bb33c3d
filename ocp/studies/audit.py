"""`audit`: what a paper printed, beside what is computed."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from decimal import Decimal, InvalidOperation
from typing import Any

import numpy as np

from ocp.dynamics.timeline import instants
from ocp.dynamics.trajectory import Trajectory, points, right_sides
from ocp.epidemic.analyze import analyzed
from ocp.formulas.claimed_formulas import FormulaJudge
from ocp.formulas.symbolic import TooLargeError
from ocp.model.problem import Problem, constant_value, section_of, system_of
from ocp.results.cautions import negative_states, regrowth
from ocp.results.result import Result, plain
from ocp.results.solution import Solution
from ocp.solving.simulate import simulate
from ocp.solving.solve import solve
from ocp.threads import one_at_a_time


@dataclass(frozen=True)
class Finding:
    """`holds` is None where the claim could not be checked."""

    claim: str
    holds: bool | None
    detail: str


@dataclass(frozen=True, eq=False, repr=False)
class Audit(Result):
    problem: Problem
    findings: tuple[Finding, ...]
    warnings: tuple[str, ...]

    @property
    def passed(self) -> bool:
        return all(finding.holds for finding in self.findings)

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        return plain(self)


@one_at_a_time
def audit(problem: Problem, *, time_limit: float | None = None) -> Audit:
    """Check the model's [claims], and warn of negative compartments and rewarded spending."""
    solvable = (problem.controls or problem.decisions) and system_of(
        problem
    ).equations.has_objective
    return audit_with(problem, solve(problem, time_limit=time_limit) if solvable else None)


@np.errstate(all="ignore")
def audit_with(problem: Problem, solution: Solution | None) -> Audit:
    claims = dict(section_of(problem, "claims"))
    findings = list(_check_formulas(problem, claims))
    if "objective" in claims:
        findings.append(_check_objective(problem, claims["objective"], solution))
    if "R0" in claims:
        findings.append(_check_r0(problem, claims["R0"], claims.get("R0_at")))
    baseline = simulate(problem)._trajectory
    optimum = solution._trajectory if solution else None
    warnings = [
        *negative_states(problem, baseline, "without control"),
        *negative_states(problem, optimum, "under the computed control"),
        *regrowth(problem, optimum),
    ]
    if trajectory := baseline or optimum:
        warnings += _rewarded(problem, trajectory)
    return Audit(problem, tuple(findings), tuple(warnings))


def _check_formulas(problem: Problem, claims: dict[str, Any]) -> Iterator[Finding]:
    judge = functools.cache(lambda: FormulaJudge(problem))
    for section, check in (("adjoints", FormulaJudge.adjoint), ("controls", FormulaJudge.control)):
        for name, source in claims.get(section, {}).items():
            if section == "adjoints" and system_of(problem).fractional:
                yield Finding(
                    f"{section}.{name}",
                    None,
                    "a printed adjoint of a fractional model is not checked",
                )
                continue
            try:
                yield Finding(f"{section}.{name}", *check(judge(), name, source))
            except TooLargeError:
                yield Finding(
                    f"{section}.{name}", None, "the model is too large to derive in symbols"
                )


def _as_printed(problem: Problem, source: str | float, place: str) -> tuple[float, float]:
    """A printed figure, and half a unit in its last digit."""
    value = constant_value(problem, source, place)
    try:
        return value, 0.5 * 10.0 ** int(Decimal(str(source)).as_tuple().exponent) + 1e-12 * abs(
            value
        )
    except InvalidOperation:
        return value, 1e-9 * abs(value)


def _check_objective(problem: Problem, source: str | float, solution: Solution | None) -> Finding:
    printed, rounding = _as_printed(problem, source, "claims.objective")
    if solution is None or solution.objective is None or solution.status != "optimal":
        reason = solution.message if solution else "the model has no control or no objective"
        return Finding(
            "objective",
            None,
            f"printed J = {source}; no verified optimum to compare with: {reason}",
        )
    optimum = solution.objective
    holds = abs(printed - optimum) <= rounding + solution.tol * abs(optimum)
    detail = f"printed J = {source}; the verified optimum is {optimum:.9g}"
    if not holds and system_of(problem).equations.sign * (printed - optimum) < 0:
        detail += ", a local optimum that is worse than the printed value"
    return Finding("objective", holds, detail)


def _check_r0(problem: Problem, source: str | float, controls: dict[str, Any] | None) -> Finding:
    printed, rounding = _as_printed(problem, source, "claims.R0")
    analysis = analyzed(problem, controls, whole=False)
    setting = "".join(f", {name} = {value:g}" for name, value in analysis.controls.items())
    if analysis.R0 is None:
        return Finding(
            "R0", None, f"printed R0 = {source}; none was computed. {' '.join(analysis.notes)}"
        )
    holds = abs(printed - analysis.R0) <= rounding
    detail = f"printed R0 = {source}; computed {analysis.R0:.8g} (next-generation matrix{setting})"
    if not holds and analysis.R_initial is not None:
        matches = abs(printed - analysis.R_initial) <= rounding
        detail += f". At the initial state the reproduction number is {analysis.R_initial:.8g}"
        detail += ", which is the printed value" * matches
    return Finding("R0", holds, detail)


def _rewarded(problem: Problem, trajectory: Trajectory) -> Iterator[str]:
    """Controls whose use improves the running cost by itself, with the states held as they are."""
    system = system_of(problem)
    point = points(
        system, trajectory.policy, trajectory.states, instants(trajectory.states.edges, (0.5,))
    )
    for index, name in enumerate(problem.controls):
        low = np.clip(0, system.lower[index], system.upper[index])
        high = system.upper[index] if np.isfinite(system.upper[index]) else low + 1
        costs = []
        for value in (low, high):
            point[..., system.layout.controls.start + index] = value
            costs.append(right_sides(system, point).cost)
        if (costs[1] < costs[0]).all():
            yield (
                f"the objective rewards spending on {name}: with the states "
                "unchanged, J is better at "
                f"{name} = {high:g} than at {low:g}. Check the sign of its cost"
            )
