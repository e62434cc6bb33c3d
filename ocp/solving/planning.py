"""The state of a whole solve, and the stages that search among plans."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from ocp.model.compactness import only_by_products
from ocp.model.problem import (
    Problem,
    constant_value,
    decision_ranges,
    levels_of,
    section_of,
    system_of,
)
from ocp.numerics.compiled import Array
from ocp.numerics.intervals import Interval
from ocp.plans.branch_and_bound import LevelResult, LevelSearch
from ocp.plans.form import PlanForm
from ocp.plans.polish import polish
from ocp.plans.program import Candidate, PlanProgram
from ocp.plans.schedules import Schedules
from ocp.plans.sqp import FEASIBLE, ROUGH, Subproblem, optimise
from ocp.plans.survey import DOUBT, promising, search_program, survey
from ocp.results.solution import Solution
from ocp.search.starts import Starts
from ocp.solving.decisions import is_better
from ocp.solving.plan_result import infeasible_plan, polished_plan
from ocp.solving.request import Request


@dataclass(frozen=True)
class Settings:
    # Periods that stand for a control without a hold.
    cells: int = 16
    # Valleys of the survey from which SQP descends, and the operations that they may take in all.
    valleys: int = 8
    descent_work: float = 8e8
    # Beyond this many shares, or operations for one gradient, SQP by differences is too slow.
    most_shares: int = 130
    gradient_work: float = 2e8
    # With more held values, and nothing else to choose, collocation is tried first.
    few_periods: int = 26
    # Further optima that are verified and listed, and by how much of J they differ at least.
    other_optima: int = 2
    distinct: float = 1e-3
    # A plan that only approximates its controls may rank wrongly by this share of J.
    approximation: float = 0.01
    most_polished: int = 12


SETTINGS = Settings()


class Planning:
    """`problem` is the `written` one, or what that was lowered to. `solutions` are its answers so
    far. `candidates` are plans of the `program`, the most promising first."""

    def __init__(self, written: Problem, request: Request) -> None:
        self.written = written
        self.problem = written
        self.request = request
        self.run = request.run
        self.done: set[str] = set()
        self.program: PlanProgram | None = None
        self.surveyed: list[Candidate] = []
        self.candidates: list[Candidate] = []
        self.levels: LevelResult | None = None
        self.relaxed_bound: float | None = None
        self.solutions: list[Solution] = []
        self.result: Solution | None = None

    @property
    def unfinished(self) -> bool:
        return "survey" not in self.done and self.run.seconds_left > 0 and has_plans(self)

    def give_up(self) -> None:
        """No work is queued between these stages."""

    @property
    def best(self) -> Solution | None:
        best = None
        for solution in self.solutions:
            best = solution if best is None or is_better(solution, best) else best
        return best

    @property
    def settled(self) -> bool:
        return self.best is not None and self.best.status in ("optimal", "infeasible")

    @property
    def schedules(self) -> Schedules | None:
        levels = levels_of(self.problem)
        return Schedules(self.program.form, levels) if levels and self.program else None

    def bounds(self, plan: Array) -> Interval:
        """Those of the shares, with this plan's levels fixed."""
        assert self.program is not None
        whole = Interval(self.program.form.lower, self.program.form.upper)
        return self.schedules.fixed_at(plan, whole) if self.schedules else whole

    def add(self, solution: Solution) -> str:
        self.solutions.append(solution)
        value = "" if solution.objective is None else f", J = {solution.objective:.9g}"
        return ("verified" if solution.status == "optimal" else solution.status) + value


def has_plans(planning: Planning) -> bool:
    problem = planning.problem
    system = system_of(problem)
    if system.fractional or only_by_products(system):
        return False
    if problem.decisions or levels_of(problem):
        return True
    if planning.request.method != "direct":
        return False
    if system.equations.extremes or system.jumps:
        return True
    capped = system.equations.constraints["path"]
    held = np.isfinite(system.hold) | (system.lower == system.upper)
    periods = np.nansum((system.end - system.start) / system.hold)
    failed = "optimal control" in planning.done and not planning.settled
    few = 0 < periods <= (SETTINGS.most_shares if failed else SETTINGS.few_periods)
    return bool(capped and held.all() and few)


def survey_plans(planning: Planning) -> str:
    system = system_of(planning.problem)
    planning.run.report("surveying plans")
    ranges = decision_ranges(planning.problem)
    form = PlanForm(system, ranges, Starts(system).sizes, SETTINGS.cells)
    if (program := search_program(form)) is None:
        return "fixed steps cannot follow this model"
    planning.program, planning.surveyed = survey(program, _guess(planning.problem, form))
    planning.candidates = promising(form, planning.surveyed, SETTINGS.valleys)
    return f"{len(planning.surveyed)} plans simulated, {len(planning.candidates)} taken further"


def _guess(problem: Problem, form: PlanForm) -> Array:
    """The shares that the user has guessed, to pick a local optimum; NaN for the others."""
    system = form.system
    values = np.full(form.size, np.nan)
    for index, (name, entry) in enumerate(section_of(problem, "decisions").items()):
        if "guess" in entry:
            values[index] = constant_value(problem, entry["guess"], f"decisions.{name}.guess")
    for control, columns in enumerate(form.columns):
        middles = np.linspace(system.start, system.end, 2 * len(columns) + 1)[1::2]
        values[columns] = system.guess(middles)[:, system.n + control]
    return form.shares_of(values, slice(None))


def may_descend(planning: Planning) -> bool:
    """The sweep starts from no optimum of a direct method, unless it must have a schedule."""
    if (program := planning.program) is None:
        return False
    if levels_of(planning.problem):
        return True
    work = program.form.size * program.simulator.work_per_plan
    small = program.form.size <= SETTINGS.most_shares and work <= SETTINGS.gradient_work
    return small and planning.request.method == "direct"


def descend_valleys(planning: Planning) -> str:
    """Levels are relaxed here."""
    program = planning.program
    assert program is not None
    bounds = Interval(program.form.lower, program.form.upper)
    limit = program.simulator.work + SETTINGS.descent_work
    found: list[Candidate] = []
    for start in planning.candidates:
        if program.simulator.work < limit or len(found) < 2:
            found.append(optimise(Subproblem(program, start.plan, bounds), ROUGH))
    found.sort(key=lambda candidate: candidate.merit)
    if found[0].violation > DOUBT:
        # The price of a violation may have been too low, or there is no feasible plan.
        found += [optimise(Subproblem(program, each.plan, bounds), FEASIBLE) for each in found[:4]]
        found.sort(key=lambda candidate: candidate.rank(DOUBT))
    planning.candidates = [found[0]]
    for candidate in found[1:]:
        if all(abs(candidate.merit - known.merit) > 1e-5 for known in planning.candidates):
            planning.candidates.append(candidate)
    values = ", ".join(f"{program.objective(each):.5g}" for each in planning.candidates[:4])
    return f"J = {values}"


def choose_schedule(planning: Planning) -> str:
    program = planning.program
    schedules = planning.schedules
    assert program is not None and schedules is not None
    planning.run.report("choosing among schedules of levels")
    relaxed = planning.candidates
    planning.candidates = []
    search = LevelSearch(program, schedules)
    try:
        planning.levels = search.run(planning.surveyed, relaxed)
    finally:
        planning.candidates = search.ranked
    if relaxed[0].violation <= DOUBT and may_descend_finely(program):
        whole = Interval(program.form.lower, program.form.upper)
        bound = polish(program, relaxed[0].plan, whole, planning.run.tol)
        if bound.passes(planning.run.tol):
            planning.relaxed_bound = bound.subproblem.program.objective(bound.candidate)
    if planning.levels.enumerated:
        return f"all {schedules.count:.0f} schedules simulated"
    closed = "closed" if planning.levels.bound is None else "not closed"
    return f"{len(planning.candidates)} schedules simulated; the tree was {closed}"


def may_descend_finely(program: PlanProgram) -> bool:
    return program.form.exact and program.form.size <= SETTINGS.most_shares


def may_polish(planning: Planning) -> bool:
    program = planning.program
    descended = "descent" in planning.done and planning.request.method == "direct"
    return bool(descended and program and program.form.exact and planning.candidates)


def polish_plans(planning: Planning) -> str:
    """The best plan, all that the search grid cannot tell from it, and a few other optima."""
    program = planning.program
    assert program is not None
    problem = planning.problem
    request = planning.request
    candidates = [each for each in planning.candidates if each.violation <= DOUBT]
    if not candidates:
        return planning.add(no_feasible_plan(planning))
    least = np.inf
    others = 0 if levels_of(problem) else SETTINGS.other_optima + request.count - 1
    for candidate in candidates[: SETTINGS.most_polished]:
        if candidate.cost > least + DOUBT:
            if not others or program.simulator.work > 2 * SETTINGS.descent_work:
                break
            others -= 1
        elif abs(candidate.cost - least) < planning.run.tol / 10:
            continue
        polished = polish(program, candidate.plan, planning.bounds(candidate.plan), request.run.tol)
        solution = polished_plan(problem, request, polished)
        planning.add(solution)
        if solution.status == "optimal":
            least = min(least, candidate.cost)
    assert planning.best is not None
    return f"{planning.best.status}, J = {planning.best.objective:.9g}"


def no_feasible_plan(planning: Planning) -> Solution:
    program = planning.program
    assert program is not None
    request = planning.request
    if planning.relaxed_bound is None or planning.levels is None or planning.schedules is None:
        return infeasible_plan(planning.problem, request, program, planning.candidates[0])
    complete = planning.levels.bound is None
    message = "no schedule of levels was found that meets the constraints"
    if complete:
        message = (
            f"none of the {planning.schedules.count:.0f} schedules of levels meets the constraints"
        )
    message += (
        f"; between the levels, J = {planning.relaxed_bound:.7g} can be had. Add a level, or "
        "shorten the hold"
    )
    refused = request.refused(planning.problem, message)
    return dataclasses.replace(refused, status="infeasible") if complete else refused
