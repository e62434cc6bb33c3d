"""The stages that solve for the controls as functions of time, beginning from the best plans."""

from collections.abc import Callable, Iterator

import casadi as ca
import numpy as np

from ocp.dynamics.breaks import hold_edges
from ocp.model.problem import Problem, decision_ranges, levels_of, section_of, system_of
from ocp.numerics.compiled import Array
from ocp.numerics.deadline import limited_to
from ocp.numerics.piecewise import Piecewise
from ocp.plans.form import PlanForm
from ocp.plans.survey import DOUBT
from ocp.results.solution import Solution
from ocp.solving.decision_search import DecisionSearch, searched_decisions
from ocp.solving.decisions import Beginning, choose_decisions
from ocp.solving.planning import SETTINGS, Planning
from ocp.solving.request import Request
from ocp.solving.rewriting import with_controls_given
from ocp.solving.way_back import restated

Solver = Callable[[Problem, Request, Beginning], Solution]


def may_solve_jointly(planning: Planning) -> bool:
    return _wanted(planning) and not searched_decisions(planning.problem)


def solve_jointly(planning: Planning) -> str:
    return _from_the_best_plans(planning, choose_decisions)


def may_search_decisions(planning: Planning) -> bool:
    problem = planning.problem
    return _wanted(planning) and bool(problem.decisions and _outer_decisions(problem))


def search_decisions(planning: Planning) -> str:
    def solver(problem: Problem, request: Request, begin: Beginning) -> Solution:
        return DecisionSearch(problem, request, begin, _outer_decisions(problem)).run()

    return _from_the_best_plans(planning, solver)


def _outer_decisions(problem: Problem) -> list[str]:
    shaping = searched_decisions(problem)
    equations = system_of(problem).equations
    times = ca.vertcat(equations.crossings, equations.settings["jump_times"])
    symbols = equations.translator.parameters
    return [n for n in problem.decisions if n in shaping or ca.depends_on(times, symbols[n])]


def _wanted(planning: Planning) -> bool:
    if system_of(planning.problem).fractional:
        return False
    if levels_of(planning.problem):
        feasible = planning.candidates and planning.candidates[0].violation <= 10 * DOUBT
        return bool(feasible) and not planning.settled
    return not planning.settled


def _from_the_best_plans(planning: Planning, solver: Solver) -> str:
    # The stages within keep the time limit, and what they find must not be lost on the way back.
    with limited_to(np.inf):
        outcomes = [planning.add(solution) for solution in _solutions(planning, solver)]
    return "; ".join(outcomes)


def _solutions(planning: Planning, solver: Solver) -> Iterator[Solution]:
    """From the best plan, and from the others that its error could hide behind it."""
    problem = planning.problem
    program = planning.program
    if program is None:
        yield solver(problem, planning.request, Beginning(_middle(problem), planning.request.start))
        return
    form = program.form
    best, *others = planning.candidates
    margin = DOUBT if form.exact else SETTINGS.approximation
    optimised = "descent" in planning.done
    close = [each for each in others if optimised and each.merit < best.merit + margin]
    for candidate in [best, *close[: SETTINGS.other_optima]]:
        if planning.run.seconds_left <= 0:
            return
        policy = form.policy(candidate.plan)
        names = problem.controls
        given = {names[j]: _periods(form, candidate.plan, j) for j in levels_of(problem)}
        inner = with_controls_given(problem, given) if given else problem
        kept = [names.index(name) for name in inner.controls if name in names]
        usable = (
            optimised and len(kept) == len(inner.controls) and planning.request.method == "direct"
        )
        begin = Beginning(form.decided(candidate.plan), policy.select(kept) if usable else None)
        solution = solver(inner, planning.request, begin)
        if solution.status == "infeasible" and (given or candidate.violation <= DOUBT):
            # That says nothing of the other schedules, or of the plan that is in hand.
            message = "the search lost its way from a plan that meets the constraints"
            solution = planning.request.refused(inner, message)
        yield restated(problem, solution, given=given) if given else solution


def _periods(form: PlanForm, plan: Array, control: int) -> Piecewise:
    edges = hold_edges(form.system, control, form.system.end)
    return Piecewise.steps(edges, form.policy(plan)((edges[:-1] + edges[1:]) / 2)[:, [control]])


def _middle(problem: Problem) -> dict[str, float]:
    """Each decision at its guess, or in the middle of its range, or at its baseline."""
    system = system_of(problem)
    values = dict(zip(system.equations.parameter_names, system.p.tolist(), strict=True))
    entries = section_of(problem, "decisions")
    return {
        name: (low + high) / 2
        if np.isfinite(high - low) and "guess" not in entries[name]
        else values[name]
        for name, (low, high) in decision_ranges(problem).items()
    }
