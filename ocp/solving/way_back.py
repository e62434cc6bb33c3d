"""The one way back: from the answer to a rewritten problem, to the problem as it was written."""

import collections
import dataclasses
import itertools
from collections.abc import Mapping, Sequence

import numpy as np

from ocp.dynamics.extremal import Extremal, Multipliers
from ocp.dynamics.lagrangian import with_epigraphs
from ocp.dynamics.peaks import run_policy
from ocp.dynamics.trajectory import SimulationError, cost_of, objective_of
from ocp.model.constraint import Kind
from ocp.model.problem import Problem, fixed_decisions, system_at, system_of
from ocp.model.system import System
from ocp.numerics.compiled import Array
from ocp.numerics.piecewise import Piecewise
from ocp.results.arcs import arcs_by_value
from ocp.results.policy_words import describe_policy
from ocp.results.simulation import trajectory_of
from ocp.results.solution import ConstraintReport, Solution
from ocp.search.attempt import Reason
from ocp.verification.check import Check


def restated(
    problem: Problem,
    inner: Solution,
    decisions: Mapping[str, float] | None = None,
    given: Mapping[str, Piecewise] | None = None,
    solved: System | None = None,
) -> Solution:
    """Take each control by its name from the inner controls or states, or from those `given`, and
    integrate the model as written under them.

    The inner multipliers belong to the system `solved`; by default, that of the inner problem. The
    result keeps the solver's J and the extremes' multipliers in its extremal, for the audit.
    """
    if inner._trajectory is None or inner._extremal is None:
        return dataclasses.replace(inner, problem=problem, decisions={})
    solved = solved or with_epigraphs(system_at(inner.problem, inner.decisions))
    known = {**fixed_decisions(problem), **inner.decisions, **(decisions or {})}
    chosen = {name: float(known[name]) for name in problem.decisions}
    policy = _policy(problem, inner, given or {})
    try:
        system, path = run_policy(system_at(problem, chosen), policy, min(inner.tol * 1e-4, 1e-10))
    except SimulationError as error:
        message = str(Reason.NOT_INTEGRABLE.given(error=error))
        return Solution(problem, inner.method, "failed", message, inner.tol, inner.seconds)
    arcs = [
        [arc for arc in inner.arcs if arc.control == name] or arcs_by_value(system, policy, index)
        for index, name in enumerate(problem.controls)
    ]
    claimed = objective_of(solved, inner._extremal.cost, inner._extremal.end)
    extremal = Extremal(
        path.policy,
        path.states,
        inner._extremal.costates.select(slice(system.n)),
        _multipliers(with_epigraphs(system), solved, inner._extremal.multipliers),
        cost_of(system, claimed, path.end),
        inner._extremal.scheme,
    )
    return dataclasses.replace(
        inner,
        problem=problem,
        objective=path.objective,
        policy=describe_policy(system, policy, arcs, chosen),
        arcs=tuple(itertools.chain(*arcs)),
        constraints=_reports(system, inner.constraints),
        decisions=chosen,
        _trajectory=path,
        _extremal=extremal,
    )


def with_check(solution: Solution, check: Check) -> Solution:
    """With one more check, which may cost the solution its status."""
    kept = (old for old in solution.checks if old.name != check.name or not old.passed)
    solution = dataclasses.replace(solution, checks=(*kept, check))
    if check.passed or solution.status != "optimal":
        return solution
    message = f"Not verified: {check.detail}: {check.value:.1e}, allowed {check.limit:.1e}"
    return dataclasses.replace(solution, status="inaccurate", message=message)


def without_prices(solution: Solution, reason: str) -> Solution:
    reports = tuple(
        dataclasses.replace(report, shadow_price=np.nan) if report.shadow_price else report
        for report in solution.constraints
    )
    note = f"The shadow prices are withheld: {reason}"
    return dataclasses.replace(solution, constraints=reports, notes=(*solution.notes, note))


def _policy(problem: Problem, inner: Solution, given: Mapping[str, Piecewise]) -> Piecewise:
    path = trajectory_of(inner)
    equations = system_of(inner.problem).equations
    parts = {name: path.states.select([k]) for k, name in enumerate(equations.state_names)}
    parts |= {name: path.policy.select([k]) for k, name in enumerate(equations.control_names)}
    parts |= given
    if not problem.controls:
        return Piecewise.steps(path.policy.edges[[0, -1]], np.empty((1, 0)))
    return Piecewise.stacked([parts[name] for name in problem.controls])


def _places(wanted: Sequence[object], offered: Sequence[object]) -> list[int]:
    """Where each stands among those offered; -1 for a constraint that no solver had to see."""
    places = collections.defaultdict[object, list[int]](list)
    for index, key in enumerate(offered):
        places[key].append(index)
    return [places[key].pop(0) if places[key] else -1 for key in wanted]


def _reports(system: System, inner: Sequence[ConstraintReport]) -> tuple[ConstraintReport, ...]:
    keys = [(c.text, kind) for kind, items in system.equations.constraints.items() for c in items]
    places = _places(keys, [(report.constraint, report.kind) for report in inner])
    return tuple(
        inner[place] if place >= 0 else ConstraintReport(*key, (), 0.0)
        for key, place in zip(keys, places, strict=True)
    )


def _multipliers(system: System, solved: System, inner: Multipliers) -> Multipliers:
    def taken(kind: Kind, values: Array) -> Array:
        texts = ([c.text for c in each.equations.constraints[kind]] for each in (system, solved))
        padded = np.concatenate([values, np.zeros((*values.shape[:-1], 1))], axis=-1)
        return padded[..., _places(*texts)]

    return Multipliers(
        Piecewise(inner.path.edges, taken("path", inner.path.coefficients)),
        taken("path", inner.path_end),
        taken("integral", inner.integral),
        taken("final", inner.final),
    )
