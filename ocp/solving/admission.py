"""What is accepted for solving: valid options, a solvable model, a method that can treat it."""

import math
import numbers
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from ocp import limits
from ocp.dynamics.breaks import model_edges
from ocp.dynamics.peaks import extreme_terms
from ocp.errors import InputError, suggest
from ocp.indirect import textbook
from ocp.model.compactness import beyond_compact, is_oversized
from ocp.model.problem import Problem, decision_ranges, levels_of, system_of
from ocp.model.system import System, equalities
from ocp.numerics.compiled import column
from ocp.search.run import Run

METHODS = ("direct", "sweep", "textbook")


def solvable_system(problem: Problem) -> System:
    system = system_of(problem)
    if not (system.m or problem.decisions):
        raise InputError(
            "controls: there is none to optimise. Add one, as u = { min = 0, max = 1 }."
        )
    if not system.equations.has_objective:
        raise InputError('objective: is missing. Add one, as running = "I + u^2".')
    return system


def start_run(
    tol: float,
    time_limit: float | None,
    verbose: bool = False,
    progress: Callable[[str], None] | None = None,
) -> Run:
    if not (isinstance(tol, numbers.Real) and 1e-10 <= tol <= 1e-2):
        raise InputError(f"tol: got {tol!r}. Give a number from 1e-10 to 1e-2.")
    if time_limit is not None and not (isinstance(time_limit, numbers.Real) and time_limit > 0):
        raise InputError(f"time limit: got {time_limit!r}. Give a positive number of seconds.")
    return Run(tol, time_limit, verbose, progress)


def check_count(name: str, value: Any, least: int, most: float = math.inf) -> None:
    if not (isinstance(value, numbers.Integral) and least <= int(value) <= most):
        limit = f"from {least} to {most}" if most < math.inf else f"of at least {least}"
        raise InputError(f"{name}: got {value!r}. Give a whole number {limit}.")


def check_options(method: str, starts: int, seed: int, steps: int | None) -> None:
    if method not in METHODS:
        raise InputError(f"unknown method '{method}'. {suggest(str(method), METHODS)}")
    check_count("starts", starts, 1, limits.STARTS)
    check_count("seed", seed, 0)
    if steps is not None:
        check_count("steps", steps, 2, limits.SWEEP_STEPS)
        if method != "textbook":
            raise InputError("steps: only the textbook method has a fixed grid. Leave it out.")
    if method == "textbook" and starts > 1:
        raise InputError(
            "starts: the textbook method always starts from the baseline. Leave it out."
        )


def refusal(problem: Problem, method: str) -> str:
    """Why the method will not attempt this problem; empty if it will."""
    system = system_of(problem)
    equations = system.equations
    if equations.state_switches:
        return (
            f"{equations.state_switches[0][0]}: step() of a state or control is not supported, as "
            "the costates would jump. Smooth it: (1 + tanh(x/width))/2"
        )
    if is_oversized(system) and (feature := beyond_compact(problem.to_dict(), system)):
        return (
            f"a model with more than {limits.COLLOCATED_STATES} states or "
            f"{limits.COLLOCATED_CONTROLS} controls cannot have {feature}. Remove that, or use "
            "fewer"
        )
    if equations.free_end and (feature := _against_free_end(system)):
        return (
            f"a free final time together with {feature} is not supported. "
            'Make the final time a decision: end = "T", with T under [decisions]'
        )
    if feature := _against_an_order(problem, method):
        return f"a fractional order together with {feature} is not supported"
    if levels_of(problem) and _decided_periods(problem):
        return "levels: the horizon and the holds cannot be decisions too. Fix them, or scan them"
    if reason := _misused_extreme(system):
        return reason
    if method != "direct" and equations.jumps:
        place = equations.jumps[0].place
        what = "an event" if place.startswith("events") else "a value at one time"
        return (
            f"{place}: the sweep does not take {what}, at which the costates jump. Use the direct "
            "method"
        )
    free = [
        equations.translator.parameters[name]
        for name, (low, high) in decision_ranges(problem).items()
        if low < high
    ]
    if method != "direct" and ca.depends_on(equations.initial, column(free)):
        return "decisions: the sweep does not take one in an initial value. Use the direct method"
    if method == "textbook":
        limited = np.isfinite(system.max_change).any()
        features = {
            "decisions": problem.decisions,
            "max or min over time": equations.extremes,
            "levels": levels_of(problem),
            "max_change": limited,
        }
        if present := [feature for feature, used in features.items() if used]:
            return f"the textbook sweep does not take {present[0]}; use another method"
        return textbook.refusal(system)
    return ""


def _against_an_order(problem: Problem, method: str) -> str:
    system = system_of(problem)
    equations = system.equations
    decisions = column([equations.translator.parameters[name] for name in problem.decisions])
    if ca.depends_on(equations.settings["orders"], decisions):
        return "a decision that sets it"
    if not system.fractional:
        return ""
    features = {
        "levels": levels_of(problem),
        "a free final time": equations.free_end,
        "the textbook sweep": method == "textbook",
        "a decision in an initial value": ca.depends_on(equations.initial, decisions),
        "a decision in the horizon": ca.depends_on(equations.settings["times"], decisions),
    }
    return next((feature for feature, used in features.items() if used), "")


def _against_free_end(system: System) -> str:
    equations = system.equations
    earliest, latest = system.end_range
    beyond = model_edges(system, latest)[-2] > earliest
    features = {
        "a delay": len(system.delays) > 0,
        "hold": bool(system.held),
        "an event that it may or may not reach": (system.jump_times >= earliest).any()
        and (system.jump_times > system.start).any(),
        "a series": bool(equations.series) and beyond,
        "a step() that it may or may not reach": beyond
        and ca.depends_on(ca.vertcat(equations.along, equations.running), equations.inside),
    }
    return next((feature for feature, used in features.items() if used), "")


def _misused_extreme(system: System) -> str:
    """An extreme is solved as a bound, which only a cost or a limit that presses on it makes
    tight."""
    equations = system.equations
    if not equations.extremes:
        return ""
    uses = ca.vertcat(equations.cost_at_end, equations.excess("final"))
    slopes = ca.Function(
        "slopes", [equations.point, equations.p], [ca.jacobian(uses, equations.extreme_symbols)]
    )
    point = system.steady(system.end, system.initial, system.baseline)
    p = system.p.copy()
    p[-len(equations.extremes) :] = extreme_terms(system, point) * [
        e.orientation for e in equations.extremes
    ]
    either_way = np.append(False, equalities(system, "final"))
    for extreme, effects in zip(equations.extremes, slopes(point, p).full().T, strict=True):
        # Where the slope can change sign, only the answer can tell.
        wrong = (effects * extreme.orientation < 0).any() and ca.is_linear(uses, extreme.right)
        if wrong or effects[either_way].any():
            way = "low" if extreme.orientation > 0 else "high"
            return (
                f"{extreme.text} can only be kept {way}, by the cost or by a limit. To reach "
                "a value, "
                "make its time a decision, and write the value at that time, as I(when)"
            )
    return ""


def _decided_periods(problem: Problem) -> bool:
    equations = system_of(problem).equations
    decisions = column([equations.translator.parameters[name] for name in problem.decisions])
    return bool(
        ca.depends_on(
            ca.vertcat(equations.settings["hold"], equations.settings["times"]), decisions
        )
    )
