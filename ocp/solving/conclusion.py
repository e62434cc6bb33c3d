"""From the best attempt to the result that its user reads."""

from ocp.dynamics.trajectory import SimulationError
from ocp.model.problem import Problem
from ocp.model.system import System
from ocp.results.arcs import find_arcs
from ocp.results.policy_words import describe_arcs
from ocp.results.prices import report_constraints
from ocp.results.solution import LocalOptimum, Solution, Status
from ocp.search.attempt import Attempt, Reason
from ocp.search.bang_arcs import sharpen
from ocp.search.run import Run


def conclude(
    problem: Problem,
    system: System,
    method: str,
    run: Run,
    attempt: Attempt,
    optima: tuple[LocalOptimum, ...] = (),
    failure: SimulationError | None = None,
) -> Solution:
    """Word an attempt as a result. This is the only place that says "optimal".

    `failure` is why a constant policy could not be integrated, if one could not.
    """
    verdict = attempt.best
    history = tuple(run.history)
    infeasible = attempt.reason is Reason.INFEASIBLE
    obstacles = [Reason.NO_START.given(error=failure)] if failure and not verdict else []
    obstacle = "; ".join(map(str, filter(None, [*obstacles, attempt.obstacle])))
    if run.seconds_left <= 0 and not infeasible:
        obstacle = f"the time limit of {run.time_limit:g} s passed"
    status: Status = "infeasible" if infeasible else "failed"
    if verdict is None:
        return Solution(
            problem,
            method,
            status,
            obstacle,
            run.tol,
            run.seconds,
            history=history,
        )
    if verdict.passed:
        verdict = sharpen(system, verdict, run.tol)
        status = "optimal"
        message = f"verified local optimum ({verdict.extremal.scheme})"
    else:
        failed = [check for check in verdict.checks.values() if not check.passed]
        listed = "; ".join(f"{c.detail}: {c.value:.1e}, allowed {c.limit:.1e}" for c in failed)
        status = "inaccurate"
        message = f"{obstacle}. Not verified: {listed}"
    arcs = find_arcs(system, verdict)
    policy = describe_arcs(system, verdict.extremal.policy, arcs)
    constraints = report_constraints(system, verdict)
    return Solution(
        problem,
        method,
        status,
        message,
        run.tol,
        run.seconds,
        verdict.extremal.scheme,
        objective=verdict.trajectory.objective,
        error_estimate=verdict.error_estimate,
        policy=policy,
        arcs=tuple(arc for course in arcs for arc in course),
        constraints=constraints,
        checks=tuple(verdict.checks.values()),
        history=history,
        local_optima=optima,
        _trajectory=verdict.trajectory,
        _extremal=verdict.extremal,
    )
