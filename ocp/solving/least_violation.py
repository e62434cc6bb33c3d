"""Telling an infeasible problem from a failed search, by minimising the violation itself."""

import itertools

from ocp.dynamics.peaks import run_policy
from ocp.dynamics.scales import Scales, measure_scales
from ocp.dynamics.trajectory import SimulationError, Trajectory
from ocp.language.expression import split_relation
from ocp.model.problem import Problem, core_sections, from_core
from ocp.model.system import System
from ocp.search.attempt import Reason, stopped
from ocp.search.starts import Start
from ocp.solving.choosing import choosing_system, nominal_decisions
from ocp.solving.descents import Descents
from ocp.verification.feasibility import violations, worded

# A constraint broken by this many times its allowance is more than a matter of refinement.
_GROSS = 100
# The least violation is wanted only roughly, and is believed if its own estimate is this good.
_TOLERANCE = 1e-4
_BELIEVED = 0.1
# A violation below this share of its scale may be the rough solve's error.
_NOTICEABLE = 1e-5
# A weight that cannot compete with a noticeable violation.
_FAINT = 1e-4


def may_be_infeasible(search: Descents) -> bool:
    attempt = search.attempt
    constraints = itertools.chain(*search.system.equations.constraints.values())
    if attempt.verified or all(constraint.hidden for constraint in constraints):
        return False
    if attempt.best is not None:
        return attempt.best.shortfall("constraints") > _GROSS
    return not (
        search.stiff and any(_is_feasible(search.system, path) for path in search.starts.met)
    )


def _is_feasible(system: System, path: Trajectory) -> bool:
    found = violations(system, path, measure_scales(system, path))
    return all(violation.share <= _NOTICEABLE for violation in found)


def examine_feasibility(search: Descents) -> str:
    """Find the policy of least violation. If that breaks nothing, it is a start for collocation;
    the sweep takes none from there."""
    system = search.system
    if (start := next(iter(search.starts), None)) is None:
        return "no policy can be integrated"
    search.run.report("looking for a policy that meets the constraints")
    scales = measure_scales(system, start)
    relaxed = choosing_system(_relaxed(search.problem, system, scales), nominal_decisions(system))
    if (closest := search.solve_auxiliary(relaxed, _TOLERANCE).best) is None:
        return "the violation could not be minimised"
    try:
        _, trajectory = run_policy(system, closest.extremal.policy)
    except SimulationError:
        return "the closest policy cannot be integrated"
    found = violations(system, trajectory, scales)
    noticeable = max(10 * search.run.tol, _NOTICEABLE, found[0].share / 100)
    broken = [violation for violation in found if violation.share > noticeable]
    if broken and closest.error_estimate < _BELIEVED:
        search.add(stopped(Reason.INFEASIBLE, failures=worded(broken)))
        return "the constraints cannot be met"
    if search.direct:
        search.starts.met.append(trajectory)
        search.waiting.append(Start(trajectory))
        search.done.discard("switching times")
    return "a policy meets the constraints"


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
    for (name, entry), size in zip(document.get("extremes", {}).items(), sizes, strict=False):
        squares["terminal"].append(
            f"{_FAINT / size * (1 if entry['kind'] == 'max' else -1):.17g}*{name}"
        )
    for event in document.get("events", []):
        event["cost"] = 0
    return from_core(
        document | {"objective": {k: " + ".join(terms) for k, terms in squares.items()}}, problem
    )
