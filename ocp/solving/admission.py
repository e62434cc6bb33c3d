"""What is accepted for solving: valid options, a solvable model, a method that can treat it."""

import math
import numbers
from collections.abc import Callable
from typing import Any

import casadi as ca

from ocp import limits
from ocp.dynamics.breaks import model_edges
from ocp.errors import InputError, suggest
from ocp.indirect import textbook
from ocp.model.problem import Problem, system_of
from ocp.model.system import System
from ocp.search.run import Run

METHODS = ("direct", "sweep", "textbook")


def solvable_system(problem: Problem) -> System:
    system = system_of(problem)
    if not system.m:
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


def refusal(system: System, method: str) -> str:
    """Why the method will not attempt this problem; empty if it will."""
    equations = system.equations
    if equations.state_switches:
        return (
            f"{equations.state_switches[0]}: step() of a state or control is not supported, as "
            "the costates would jump. Smooth it: (1 + tanh(x/width))/2"
        )
    if equations.free_end:
        parts = [equations.rates, equations.running, equations.integrands, equations.excess("path")]
        earliest, latest = system.end_range
        features = {
            "a delay": len(system.delays) > 0,
            "hold": bool(system.held),
            "a step() that it may or may not reach": ca.depends_on(
                ca.vertcat(*parts), equations.inside
            )
            and model_edges(system, latest)[-2] > earliest,
        }
        if present := [feature for feature, used in features.items() if used]:
            return (
                f"a free final time together with {present[0]} is not supported. "
                "Make the final time a parameter, and scan it"
            )
    return textbook.refusal(system) if method == "textbook" else ""
