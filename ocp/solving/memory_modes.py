"""A fractional model as an ordinary one, and the way back.

With the kernel as a sum of exponentials, D^a x = f becomes x = x(start) + sum of y_k, where each
*mode* obeys y_k' = w_k f - r_k y_k. The state itself takes the place of the fastest mode, so
that the rest of the model reads it as before. The modes' adjoints, each times its w_k, add up to
the costate of x: that is the right-sided fractional integral of dH/dx, with the same kernel.
"""

import dataclasses
import math
import re
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from ocp.dynamics.scales import measure_scales
from ocp.dynamics.trajectory import SimulationError, constant_policy, objective_of, simulate_policy
from ocp.language.schema import Document
from ocp.model.problem import Problem, core_sections, from_core, system_at, system_of
from ocp.model.reading import STATE_LIMITS
from ocp.model.system import System
from ocp.numerics.compiled import Array
from ocp.numerics.deadline import limited_to
from ocp.numerics.exponentials import Exponentials, sum_of_exponentials
from ocp.numerics.piecewise import Piecewise
from ocp.results.simulation import trajectory_of
from ocp.results.solution import Solution, extremal_of
from ocp.solving.planning import Planning
from ocp.solving.request import Request
from ocp.solving.way_back import restated, with_check
from ocp.verification.check import Check
from ocp.verification.feasibility import violations

TRUE_KERNEL = "true kernel"
_HIDDEN = re.compile(r"__(mode\d+|rate|total)\b")


@dataclasses.dataclass(frozen=True)
class Settings:
    # Terms at a tolerance of 1e-6, those for each further decade, and those added after a miss.
    terms: int = 11
    per_decade: float = 2.5
    more: int = 3
    # A constraint needs the states right at each instant, and J only in the mean.
    for_constraints: int = 2
    tries: int = 3
    # So few terms are not stiff, so that shooting can survey the policies. Their optimum is a
    # start.
    rough_terms: int = 4
    rough_tolerance: float = 1e-3


SETTINGS = Settings()


class Modes(NamedTuple):
    """`costates[inner state, state]` takes the costates of the ordinary `problem` to those as
    written."""

    problem: Problem
    costates: Array


def with_modes(problem: Problem, count: int, sizes: Array, guesses: Mapping[str, float]) -> Modes:
    """`sizes` are those of the states, and `guesses` those of the decisions."""
    system = system_of(problem)
    core = core_sections(problem)
    for name, value in guesses.items():
        core["decisions"][name] |= {"guess": value, "baseline": value}
    written = core["states"]
    core["states"] = {}
    rows = list[Array]()
    for index, (name, state) in enumerate(written.items()):
        state.pop("order", None)
        weights = [1.0]
        if (order := float(system.orders[index])) == 1:
            core["states"][name] = state
        else:
            kernel = sum_of_exponentials(order, system.end_range[1] - system.start, count)
            empty = system.initial[index] == 0
            _add_modes(core, name, state, kernel, offset=2 * float(sizes[index]), empty=empty)
            weights = [*kernel.weights[:-1], kernel.weights.sum()]
        rows += [weight * np.eye(system.n)[index] for weight in weights]
    return Modes(from_core(core, problem), np.array(rows))


def _add_modes(
    core: Document, name: str, state: Document, kernel: Exponentials, *, offset: float, empty: bool
) -> None:
    """The slower modes, and then the total of all.

    The solvers resolve a variable to a share of its own size, and a mode matters only as a part
    of its state. So each is raised by an `offset`. The total is the state itself, unless that
    starts `empty`: it would then be resolved below the rounding of the modes, so it is raised
    too.
    """
    definitions = core.setdefault("definitions", {})
    rate = f"{name}__rate"
    definitions[rate] = state["rate"]
    *decays, fastest = kernel.rates.tolist()
    total = f"{float(kernel.weights.sum())!r}*{rate} - {fastest!r}*({name} - ({state['initial']}))"
    for k, (decay, weight) in enumerate(zip(decays, kernel.weights.tolist(), strict=False)):
        mode = f"{name}__mode{k}"
        core["states"][mode] = {
            "initial": offset,
            "rate": f"{weight!r}*{rate} - {decay!r}*({mode} - {offset!r})",
        }
        total += f" + {fastest - decay!r}*({mode} - {offset!r})"
    if not empty:
        core["states"][name] = state | {"rate": total}
        return
    core["states"][f"{name}__total"] = {"initial": offset, "rate": total}
    definitions[name] = f"{name}__total - {offset!r}"
    for key, (kind, relation) in STATE_LIMITS.items():
        if key in state:
            core.setdefault("constraints", {}).setdefault(kind, []).append(
                f"{name} {relation} {state[key]}"
            )


# The stages within keep the time limit, and what they find must not be lost on the way back.
@limited_to(np.inf)
def solve_with_modes(planning: Planning, solve: Callable[[Problem, Request], Solution]) -> str:
    """With more terms, for as long as only the true kernel speaks against the answer."""
    problem = planning.problem
    request = planning.request
    system = system_of(problem)
    count = SETTINGS.terms + math.ceil(
        SETTINGS.per_decade * math.log10(1e-6 / request.run.tol) - 1e-9
    )
    count = max(count, 2) + SETTINGS.for_constraints * any(system.equations.constraints.values())
    sizes = _sizes(system, request.start or constant_policy(system, system.baseline))
    run = dataclasses.replace(request.run, tol=max(request.run.tol, SETTINGS.rough_tolerance))
    rough = with_modes(problem, SETTINGS.rough_terms, sizes, {}).problem
    inner = solve(rough, dataclasses.replace(request, run=run))
    outcomes = []
    for _ in range(SETTINGS.tries):
        guesses = {}
        if inner.objective is not None:
            guesses = inner.decisions
            policy = trajectory_of(inner).policy
            sizes = _sizes(system_at(problem, guesses), policy)
            request = dataclasses.replace(request, start=policy, count=1)
        modes = with_modes(problem, count, sizes, guesses)
        inner = solve(modes.problem, request)
        solution = _as_written(problem, modes, inner, count)
        outcomes.append(f"with {count} terms {planning.add(solution)}")
        if inner.status != "optimal" or solution.status == "optimal" or run.seconds_left <= 0:
            break
        count += SETTINGS.more
    route = request.run.route
    route[:] = [dataclasses.replace(step, outcome=_HIDDEN.sub("", step.outcome)) for step in route]
    return "; ".join(outcomes)


def _sizes(system: System, policy: Piecewise) -> Array:
    """Of the states: their peaks under this policy, if it can be simulated."""
    try:
        return measure_scales(system, simulate_policy(system, policy, 1e-5)).states
    except SimulationError:
        return np.where(system.initial != 0, np.abs(system.initial), 1.0)


def _as_written(problem: Problem, modes: Modes, inner: Solution, count: int) -> Solution:
    kernel = f"the kernel as a sum of {count} exponentials"
    inner = dataclasses.replace(
        inner,
        message=_HIDDEN.sub("", inner.message),
        scheme=inner.scheme and f"{inner.scheme}, with {kernel}",
        checks=tuple(
            dataclasses.replace(check, detail=_HIDDEN.sub("", check.detail))
            for check in inner.checks
        ),
        notes=tuple(_HIDDEN.sub("", note) for note in inner.notes),
    )
    if inner._extremal:
        costates = inner._extremal.costates
        joined = Piecewise(costates.edges, costates.coefficients @ modes.costates)
        inner = dataclasses.replace(
            inner, _extremal=dataclasses.replace(inner._extremal, costates=joined)
        )
    solution = restated(problem, inner)
    if solution.objective is None:
        return solution
    if solution.status == "optimal":
        solution = dataclasses.replace(solution, message=f"verified local optimum ({inner.scheme})")
    system = system_at(problem, solution.decisions)
    path = trajectory_of(solution)
    scales = measure_scales(system, path)
    miss = (
        abs(path.objective - objective_of(system, extremal_of(solution).cost, path.end))
        / scales.objective
    )
    broken = max(
        (each.share for each in violations(system, path, scales) if not system.equations.extremes),
        default=0.0,
    )
    estimate = (solution.error_estimate or 0.0) + miss
    detail = f"J and the constraints with the true kernel, against those with {kernel}"
    check = Check(
        TRUE_KERNEL,
        float(max(estimate, broken) if inner.status == "optimal" else miss),
        solution.tol,
        detail,
    )
    return with_check(dataclasses.replace(solution, error_estimate=estimate), check)
