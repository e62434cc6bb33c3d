"""The last stages of a solve: choosing the answer, wording it, and having it audited."""

import dataclasses
import math

import numpy as np

from ocp.model.problem import levels_of, system_of
from ocp.numerics.deadline import limited_to
from ocp.plans.branch_and_bound import LevelResult
from ocp.plans.survey import DOUBT
from ocp.results.solution import LocalOptimum, Solution
from ocp.solving.last_audit import audit_solution
from ocp.solving.plan_result import unverified_plan
from ocp.solving.planning import SETTINGS, Planning, no_feasible_plan
from ocp.solving.rewriting import is_core, rate_limited
from ocp.solving.way_back import restated, with_check
from ocp.verification.check import Check

_FEASIBILITY = ("bounds", "constraints")


def choose_answer(planning: Planning) -> Solution:
    """The best of the solutions, or else the best plan met; in the terms of the lowered problem."""
    request = planning.request
    best = planning.best
    out_of_time = f"the time limit of {request.run.time_limit or 0:g} s passed"
    if best is None and planning.levels and planning.run.seconds_left > 0:
        best = no_feasible_plan(planning)
    if best is None:
        reason = "the search among schedules needs fixed steps, which cannot follow this model"
        unplanned = levels_of(planning.problem) and planning.run.seconds_left > 0
        best = request.refused(planning.problem, reason if unplanned else out_of_time)
    if best.objective is None and best.status == "failed":
        best = _best_plan_met(planning, best.message) or best
    if planning.levels and best.objective is not None:
        best = _with_the_schedule_judged(planning, best)
    return dataclasses.replace(
        best,
        local_optima=_optima(planning) or best.local_optima,
        notes=best.notes + _note_on_a_better_policy(planning, best),
    )


def _note_on_a_better_policy(planning: Planning, best: Solution) -> tuple[str, ...]:
    """A verified answer is preferred to an unverified one, but must not hide that it is worse."""
    if best.status != "optimal" or best.objective is None:
        return ()
    sign = system_of(planning.problem).equations.sign
    unverified = [
        (sign * each.objective, each.policy)
        for each in planning.solutions
        if each.status == "inaccurate"
        and each.objective is not None
        and all(check.passed for check in each.checks if check.name in _FEASIBILITY)
    ]
    cost, policy = min(unverified, default=(math.inf, ""))
    if cost > sign * best.objective - SETTINGS.distinct * abs(best.objective):
        return ()
    return (
        f"A better policy was found, but could not be verified as an optimum: J = "
        f"{sign * cost:.7g}, with {policy}. A larger --tol may verify it.",
    )


def _best_plan_met(planning: Planning, reason: str) -> Solution | None:
    searched = "branch and bound" in planning.done or not levels_of(planning.problem)
    feasible = [each for each in planning.candidates if each.violation <= 10 * planning.run.tol]
    if not (planning.program and searched and feasible):
        return None
    with limited_to(np.inf):
        return unverified_plan(
            planning.problem, planning.request, planning.program, feasible[0], reason
        )


def _with_the_schedule_judged(planning: Planning, best: Solution) -> Solution:
    """Say whether it is the best of all schedules, or how far from the bound."""
    levels = planning.levels
    program = planning.program
    assert levels and program and planning.schedules and best.objective is not None
    count = f"{planning.schedules.count:.6g} schedules of levels"
    sign = program.form.system.equations.sign
    if levels.enumerated:
        detail = f"the best of all {count}"
    elif levels.bound is None:
        detail = f"the best of all {count} by branch and bound, if each relaxed optimum is global"
    else:
        bound = program.objective(levels.ranked[0]._replace(cost=levels.bound))
        gap = max(sign * (best.objective - bound), 0) / (abs(best.objective) or 1)
        detail = (
            f"no better schedule differs in one period, or in {levels.pairs}; branch and bound "
            f"leaves room for one that is {gap:.1%} better, at J = {bound:.5g}"
        )
    passed = levels.enumerated or bool(levels.pairs)
    if not passed:
        detail = "the schedule was still improving when the search ended"
    screened = program.objective(levels.ranked[0]._replace(cost=_least_sure_cost(levels)))
    margin = (DOUBT if program.form.exact else SETTINGS.approximation) * program.units.cost
    if sign * (best.objective - screened) > 2 * margin:
        passed = False
        detail = "a schedule that may be better could not be verified"
    best = with_check(best, Check("levels", 0.0 if passed else np.inf, best.tol, detail))
    if planning.request.method != "direct":
        detail += "; the schedule was chosen by the direct method"
    message = f"verified: {detail}" if best.status == "optimal" else best.message
    return dataclasses.replace(best, message=message, relaxed_bound=planning.relaxed_bound)


def _least_sure_cost(levels: LevelResult) -> float:
    """Of the schedules that the search found to keep the constraints."""
    return min((each.cost for each in levels.ranked if each.violation <= 1e-7), default=1e300)


def _optima(planning: Planning) -> tuple[LocalOptimum, ...]:
    """The distinct verified answers, the best first; none unless there are several."""
    sign = system_of(planning.problem).equations.sign
    verified = [each for each in planning.solutions if each.status == "optimal"]
    optima: list[LocalOptimum] = []
    for solution in sorted(verified, key=lambda each: sign * (each.objective or 0)):
        value = solution.objective or 0.0
        if optima and math.isclose(value, optima[-1].objective, rel_tol=10 * solution.tol):
            optima[-1] = dataclasses.replace(optima[-1], starts=optima[-1].starts + 1)
        else:
            optima.append(LocalOptimum(value, 1, solution.policy))
    asked = planning.request.count > 1 and "polish" in planning.done
    return tuple(optima) if (len(optima) > 1 or asked) and not planning.levels else ()


def conclude_planning(planning: Planning) -> str:
    """Choose, go back to the model as written, and audit."""
    with limited_to(np.inf):
        answer = choose_answer(planning)
        if planning.problem is not planning.written:
            core = answer if rate_limited(system_of(planning.written)) else None
            answer = dataclasses.replace(restated(planning.written, answer), _core=core)
        planning.result = answer
        priced = any(report.shadow_price for report in answer.constraints)
        direct = is_core(planning.written) and "survey" not in planning.done
        if answer.status != "optimal" or (direct and not priced):
            return "nothing more to check" if answer.status == "optimal" else answer.status
        # Until the audit has ended, the answer does not stand.
        planning.result = with_check(answer, Check("as written", np.inf, answer.tol, "the audit"))
        planning.result = audit_solution(answer)
    return "passed" if planning.result.status == "optimal" else "failed"
