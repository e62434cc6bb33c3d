"""Telling an infeasible problem from a failed search, by minimising the violation itself."""

import itertools
from collections.abc import Iterator

from ocp.direct.solver import solve_direct
from ocp.direct.switching import locate_switches
from ocp.dynamics.extremes import run_policy
from ocp.dynamics.scales import Scales, measure_scales
from ocp.dynamics.trajectory import SimulationError
from ocp.language.expression import split_relation
from ocp.model.problem import Problem, core_sections, from_core
from ocp.model.system import System
from ocp.search.attempt import Attempt, Reason, keeps_best, stopped
from ocp.search.run import Run
from ocp.search.starts import Starts
from ocp.solving.choosing import choosing_system, nominal_decisions
from ocp.solving.methods import DIRECT, Method
from ocp.verification.constraints import violations

# A constraint broken by this many times its allowance is more than a matter of refinement.
_GROSS = 100
# The least violation is wanted only roughly, and is believed if its own estimate is this good.
_TOLERANCE = 1e-4
_BELIEVED = 0.1
# A violation below this share of its scale may be the rough solve's error.
_NOTICEABLE = 1e-5
# A weight that cannot compete with a noticeable violation.
_FAINT = 1e-4


def may_be_infeasible(system: System, attempt: Attempt) -> bool:
    constraints = itertools.chain(*system.equations.constraints.values())
    if attempt.verified or all(constraint.hidden for constraint in constraints):
        return False
    return attempt.best is None or attempt.best.shortfall("constraints") > _GROSS


@keeps_best
def examine_feasibility(
    problem: Problem, run: Run, starts: Starts, method: Method
) -> Iterator[Attempt]:
    """Find the policy of least violation. If that breaks nothing, it is a start for
    collocation; the sweep takes none from there."""
    system = starts.system
    start = next(iter(starts), None)
    if start is None:
        return
    run.report("looking for a policy that meets the constraints")
    scales = measure_scales(system, start)
    relaxed = choosing_system(_relaxed(problem, system, scales), nominal_decisions(system))
    rough = Run(_TOLERANCE, run.time_limit, run.verbose, started=run.started)
    if (closest := solve_direct(relaxed, rough, Starts(relaxed)).best) is None:
        return
    try:
        _, trajectory = run_policy(system, closest.extremal.policy)
    except SimulationError:
        return
    found = violations(system, trajectory, scales)
    broken = [v for v in found if v.share > max(10 * run.tol, _NOTICEABLE, found[0].share / 100)]
    if broken and closest.error_estimate < _BELIEVED:
        failures = [f"'{v.text}' fails by {v.amount:.3g} at t = {v.time:.6g}" for v in broken[:3]]
        yield stopped(Reason.INFEASIBLE, failures=", and ".join(failures))
    elif method is DIRECT:
        starts.met.append(trajectory)
        yield locate_switches(
            system, run, starts.sizes, method.solve_from(system, run, starts, trajectory)
        )


def _relaxed(problem: Problem, system: System, scales: Scales) -> Problem:
    """The same dynamics without constraints, at the cost of their squared, scaled violations."""
    document = core_sections(problem)
    taken = {name for section in document.values() if isinstance(section, dict) for name in section}
    fresh_names = (f"total_{n}" for n in itertools.count(1) if f"total_{n}" not in taken)
    squares: dict[str, list[str]] = {"running": ["0"], "terminal": ["0"]}
    for kind, constraints in system.equations.constraints.items():
        for constraint, scale in zip(constraints, scales.constraints[kind], strict=True):
            if constraint.hidden:
                continue
            left, relation, right = split_relation(constraint.source, kind)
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
    # An extreme that nothing presses on would run away, so each is drawn faintly toward its value.
    sizes = scales.constraints["path"][[c.hidden for c in system.equations.constraints["path"]]]
    for (name, own), size in zip(document.get("extremes", {}).items(), sizes, strict=False):
        squares["terminal"].append(
            f"{_FAINT / size * (1 if own['kind'] == 'max' else -1):.17g}*{name}"
        )
    for event in document.get("events", []):
        event["cost"] = 0
    return from_core(
        document | {"objective": {k: " + ".join(terms) for k, terms in squares.items()}}, problem
    )
