"""Telling an infeasible problem from a failed search, by minimising the violation itself."""

import itertools
from dataclasses import dataclass

from ocp.direct.solver import solve_direct
from ocp.dynamics.scales import Scales, measure_scales
from ocp.dynamics.trajectory import Trajectory, simulate_policy
from ocp.language.expression import split_relation
from ocp.model.problem import Problem, from_document, system_of
from ocp.search.run import Findings, Run
from ocp.search.starts import Starts
from ocp.verification.constraints import Violation, violations


@dataclass(frozen=True, eq=False)
class LeastViolation:
    """The policy that comes closest. It is `proven` if the violation is at a local minimum."""

    trajectory: Trajectory
    broken: list[Violation]
    proven: bool

    def describe(self) -> str:
        failures = [
            f"'{v.text}' fails by {v.amount:.3g} at t = {v.time:.6g}" for v in self.broken[:3]
        ]
        return (
            f"no policy was found that meets the constraints: under the one that comes closest, "
            f"{', and '.join(failures)}. Relax a constraint, or widen the controls' bounds"
        )


def least_violation(problem: Problem, run: Run, starts: Starts) -> LeastViolation | None:
    system = system_of(problem)
    start = next(iter(starts), None)
    if start is None:
        return None
    run.report("looking for a policy that meets the constraints")
    scales = measure_scales(system, start.policy, start.states, start.objective)
    relaxed, findings = system_of(_relaxed(problem, scales)), Findings()
    solve_direct(
        relaxed,
        Run(1e-4, run.time_limit, run.verbose, started=run.started),
        findings,
        Starts(relaxed),
    )
    if findings.best is None:
        return None
    trajectory = simulate_policy(system, findings.best.extremal.policy)
    found = violations(system, trajectory, scales)
    broken = [v for v in found if v.share > max(10 * run.tol, 1e-5, found[0].share / 100)]
    return LeastViolation(trajectory, broken, bool(broken) and findings.best.error_estimate < 0.1)


def _relaxed(problem: Problem, scales: Scales) -> Problem:
    """The same dynamics without constraints, at the cost of their squared, scaled violations."""
    system, document = system_of(problem), problem.to_dict()
    taken = {name for section in document.values() if isinstance(section, dict) for name in section}
    fresh_names = (f"total_{n}" for n in itertools.count(1) if f"total_{n}" not in taken)
    squares: dict[str, list[str]] = {"running": ["0"], "terminal": ["0"]}
    for kind, constraints in system.equations.constraints.items():
        for constraint, scale in zip(constraints, scales.constraints[kind], strict=True):
            left, relation, right = split_relation(constraint.text, kind)
            if kind == "integral":
                name = next(fresh_names)
                document["states"][name] = {"initial": 0, "rate": left}
                left = name
            excess = f"{1e3 * constraint.orientation / scale:.17g}*(({left}) - ({right}))"
            square = (
                f"({excess})^2"
                if relation == "=="
                else f"(({excess}) + (({excess})^2 + 1e-8)^0.5)^2/4"
            )
            if kind == "path":
                squares["running"].append(f"{square}/{system.end - system.start:.17g}")
            else:
                squares["terminal"].append(square)
    for state in document["states"].values():
        for key in ("min", "max", "final"):
            state.pop(key, None)
    document.pop("constraints", None)
    return from_document(
        document | {"objective": {k: " + ".join(terms) for k, terms in squares.items()}}
    )
