"""What is tried on a problem, in what order, and under which conditions.

The first table of stages in docs/stages.md is this list, and a test holds it to that. The stages
that solve for controls as functions of time go on to the list in `system_stages`.
"""

from ocp.model.problem import Problem, system_of
from ocp.results.solution import Solution
from ocp.solving import continuous, planning
from ocp.solving.final_answer import conclude_planning
from ocp.solving.memory_modes import solve_with_modes
from ocp.solving.planning import Planning
from ocp.solving.request import Request
from ocp.solving.rewriting import lowered, needs_lowering
from ocp.solving.stage import Stage, run_stages


def run_problem_stages(problem: Problem, request: Request) -> Solution:
    planning = Planning(problem, request)
    run_stages(PROBLEM_STAGES, planning)
    return planning.result or request.refused(problem, "no answer could be put together")


def _lower(state: Planning) -> str:
    state.problem = lowered(state.written)
    return "fixed decisions became parameters, and limited rates controls"


PROBLEM_STAGES: tuple[Stage[Planning], ...] = (
    Stage(
        "lowering",
        "A decision is fixed, or a control without a hold has a `max_change`.",
        lambda state: needs_lowering(state.written),
        _lower,
    ),
    Stage(
        "fractional order",
        "A state has an order below 1.",
        lambda state: system_of(state.problem).fractional,
        lambda state: solve_with_modes(state, run_problem_stages),
    ),
    Stage(
        "survey",
        "There are decisions, levels, events or peaks; or held values under a cap, which are "
        "few or which collocation could not verify.",
        planning.has_plans,
        planning.survey_plans,
    ),
    Stage(
        "descent",
        "The survey has found valleys, and a plan is small enough for SQP.",
        planning.may_descend,
        planning.descend_valleys,
    ),
    Stage(
        "branch and bound",
        "A control has `levels`.",
        lambda state: state.schedules and "descent" in state.done,
        planning.choose_schedule,
    ),
    Stage(
        "polish",
        "The method is `direct`, and every control is held.",
        planning.may_polish,
        planning.polish_plans,
    ),
    Stage(
        "optimal control",
        "There is no verified answer yet, and no decision shapes the mesh.",
        continuous.may_solve_jointly,
        continuous.solve_jointly,
    ),
    Stage(
        "decision search",
        "There is no verified answer yet, and a decision is a time or shapes the mesh.",
        continuous.may_search_decisions,
        continuous.search_decisions,
    ),
    Stage(
        "audit",
        "Always, at the end.",
        lambda state: not state.unfinished,
        conclude_planning,
        final=True,
    ),
)
