"""From the answer to a rewritten problem, back to the problem as it was written."""

import collections
import dataclasses
import itertools
from collections.abc import Mapping

import numpy as np

from ocp.dynamics.extremal import Extremal, Multipliers
from ocp.dynamics.peaks import run_policy
from ocp.dynamics.scales import measure_scales
from ocp.dynamics.trajectory import SimulationError, Trajectory
from ocp.model.problem import Problem, fixed_decisions, system_at, system_of
from ocp.model.system import System
from ocp.numerics.piecewise import Piecewise
from ocp.results.arcs import arcs_by_value
from ocp.results.policy_words import describe_arcs
from ocp.results.simulation import trajectory_of
from ocp.results.solution import Solution
from ocp.search.attempt import Reason
from ocp.verification.check import Check
from ocp.verification.feasibility import violations


def restated(
    problem: Problem,
    inner: Solution,
    decisions: Mapping[str, float] | None = None,
    given: Mapping[str, Piecewise] | None = None,
) -> Solution:
    """Take each control by its name from the inner controls or states, or from those `given`, and
    integrate the model as written under them."""
    known = fixed_decisions(problem)
    known |= {**inner.decisions, **(decisions or {})}
    if inner._trajectory is None or inner._extremal is None:
        return dataclasses.replace(inner, problem=problem, decisions={})
    chosen = {name: float(known[name]) for name in problem.decisions}
    system = system_at(problem, chosen)
    policy = _policy(problem, inner, given or {})
    try:
        system, path = run_policy(system, policy, min(inner.tol * 1e-4, 1e-10))
    except SimulationError as error:
        message = str(Reason.NOT_INTEGRABLE.given(error=error))
        return Solution(problem, inner.method, "failed", message, inner.tol, inner.seconds)
    arcs = [
        [arc for arc in inner.arcs if arc.control == name] or arcs_by_value(system, policy, index)
        for index, name in enumerate(problem.controls)
    ]
    words = [
        describe_arcs(system, policy, arcs),
        *(f"{name} = {value:.6g}" for name, value in chosen.items()),
    ]
    kept = _constraints_kept(system, inner)
    solution = dataclasses.replace(
        inner,
        problem=problem,
        objective=path.objective,
        policy="; ".join(filter(None, words)),
        arcs=tuple(itertools.chain(*arcs)),
        constraints=tuple(inner.constraints[index] for index in kept),
        decisions=chosen,
        _trajectory=path,
        _extremal=_extremal(system, inner._extremal, path, kept),
        _core=inner._core or inner,
    )
    return with_check(solution, _as_written(system, path, inner))


def with_check(solution: Solution, check: Check) -> Solution:
    """With one more check, which may cost the solution its status."""
    checks = (*(own for own in solution.checks if own.name != check.name or not own.passed), check)
    solution = dataclasses.replace(solution, checks=checks)
    if check.passed or solution.status != "optimal":
        return solution
    message = f"Not verified: {check.detail}: {check.value:.1e}, allowed {check.limit:.1e}"
    return dataclasses.replace(solution, status="inaccurate", message=message)


def _policy(problem: Problem, inner: Solution, given: Mapping[str, Piecewise]) -> Piecewise:
    path = trajectory_of(inner)
    equations = system_of(inner.problem).equations
    parts = [
        given[name]
        if name in given
        else path.policy.select([equations.control_names.index(name)])
        if name in equations.control_names
        else path.states.select([equations.state_names.index(name)])
        for name in problem.controls
    ]
    return (
        Piecewise.stacked(parts)
        if parts
        else Piecewise.steps(path.policy.edges[[0, -1]], np.empty((1, 0)))
    )


def _constraints_kept(system: System, inner: Solution) -> list[int]:
    """Where each of the system's constraints stands among the inner ones."""
    places = collections.defaultdict[tuple[str, str], list[int]](list)
    for index, report in enumerate(inner.constraints):
        places[report.kind, report.constraint].append(index)
    return [
        places[kind, c.text].pop(0)
        for kind, own in system.equations.constraints.items()
        for c in own
    ]


def _extremal(system: System, inner: Extremal, path: Trajectory, kept: list[int]) -> Extremal:
    paths = kept[: len(system.equations.constraints["path"])]
    own = inner.multipliers
    multipliers = Multipliers(own.path.select(paths), own.path_end[paths], own.integral, own.final)
    return Extremal(
        path.policy, path.states, inner.costates.select(slice(system.n)), multipliers, path.cost
    )


def _as_written(system: System, path: Trajectory, inner: Solution) -> Check:
    scales = measure_scales(system, path)
    miss = abs(path.objective - trajectory_of(inner).objective) / scales.objective
    # The rewritten constraints were each met to the tolerance, and an extreme adds one to another.
    broken = max((violation.share / 2 for violation in violations(system, path, scales)), default=0)
    detail = (
        "J and the constraints of the model as written, against those of the form that was solved"
    )
    return Check("as written", float(max(miss, broken)), inner.tol, detail)
