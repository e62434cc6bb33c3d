"""dJ/dp from the multipliers of one solution, by the envelope theorem.

A parameter acts through H, the end function, the initial state, the bounds of saturated
controls, the histories, and the instants at which steps switch.
"""

import dataclasses
import math

import casadi as ca
import numpy as np

from ocp.dynamics.breaks import feature_edges, model_edges
from ocp.dynamics.costates import integrate_costates
from ocp.dynamics.extremal import Extremal
from ocp.dynamics.hamiltonian import arguments, control_derivatives, end_arguments, hamiltonian
from ocp.dynamics.jumps import JumpMap, jumps_along
from ocp.dynamics.scales import control_spans
from ocp.dynamics.timeline import instants, merge, with_shifts
from ocp.errors import InputError
from ocp.model.equations import Equations, per_model
from ocp.model.point import Instants
from ocp.model.problem import Problem, core_of, section_of, system_of
from ocp.model.system import System
from ocp.numerics.compiled import Array, Pointwise, column
from ocp.numerics.piecewise import gauss_rule
from ocp.results.solution import Solution, extremal_of
from ocp.solving.choosing import choosing_system, chosen_times
from ocp.solving.rewriting import is_core
from ocp.solving.solve import solve


def sensitivity(solution: Solution) -> dict[str, float]:
    """The derivative of the optimal J by each parameter that sets no delay, hold, level, horizon or
    time of an event.

    Parameters defined from a parameter move with it.
    """
    if solution.status != "optimal":
        raise InputError(
            f"sensitivities need a verified optimum, and this result is {solution.status}."
        )
    if not solution.problem.parameters:
        return {}
    core = _in_solver_terms(solution)
    problem = core.problem
    extremal = extremal_of(core)
    system = choosing_system(problem, core.decisions)
    least = 1e-4 * extremal.costates.peak.max() * np.ones(system.n)
    extremal = dataclasses.replace(
        extremal, costates=integrate_costates(system, extremal, 1e-10, least)
    )
    partial = (
        _along_path(system, extremal) + _at_ends(system, extremal) + _at_switches(system, extremal)
    )
    partial = (partial + _at_events(system, extremal))[: len(problem.parameters)]
    total = system.equations.sign * partial @ _parameter_chain(problem)
    slopes = dict(zip(problem.parameters, total.tolist(), strict=True))
    timing = _sets_timing(solution.problem) @ (_parameter_chain(solution.problem) != 0)
    return {
        name: slopes[name] + 0.0
        for name, skip in zip(solution.problem.parameters, timing, strict=True)
        if not skip
    }


def _in_solver_terms(solution: Solution) -> Solution:
    """A saved solution does not hold the solver's own form, and is solved again for it."""
    if solution._core or is_core(solution.problem):
        return solution._core or solution
    again = solve(solution.problem, method=solution.method, tol=solution.tol)
    if again._core is None or not math.isclose(
        again.objective or 0, solution.objective or 0, rel_tol=10 * solution.tol
    ):
        raise InputError(
            "this saved solution was not found again. Take the sensitivities of a fresh solve."
        )
    return again._core


def _at_events(system: System, extremal: Extremal) -> Array:
    total = np.zeros(len(system.p))
    for _, own, point, after in jumps_along(system, extremal):
        total += _of_jump(system.equations, own)(point, after, system.p).slope
    return total


@per_model
def _of_jump(equations: Equations, own: JumpMap) -> Pointwise:
    return Pointwise(own.inputs, slope=ca.gradient(own.worth, equations.p))


class _ByParameters:
    """Derivatives by the parameters: along the path, at its ends, and of what is given in time."""

    def __init__(self, equations: Equations) -> None:
        h = hamiltonian(equations)
        p = equations.p
        settings = equations.settings
        ends = h.end_value + ca.dot(h.mu, h.equations.excess("path"))
        ends += equations.sign * equations.fixed_terminal - ca.dot(h.nu, equations.allowances)
        whole = h.value + equations.sign * equations.fixed_running
        self.along = Pointwise([h.arguments, p], hamiltonian=ca.gradient(whole, p), value=whole)
        self.at_ends = Pointwise(
            [equations.point, ca.vertcat(h.end_weights, h.nu), p],
            end=ca.gradient(ends, p),
            **{key: ca.jacobian(settings[key], p).T for key in ("initial", "lower", "upper")},
        )
        self.in_time = Pointwise(
            [equations.clocks, p],
            history=ca.jacobian(equations.history, p).T,
            events=equations.crossings,
            events_by_time=ca.jacobian(equations.crossings, equations.t),
            events_by_parameter=ca.jacobian(equations.crossings, p).T,
        )


@per_model
def _derivatives(equations: Equations) -> _ByParameters:
    return _ByParameters(equations)


def _end_derivatives(system: System, extremal: Extremal) -> dict[str, Array]:
    point, weights = end_arguments(system, extremal)
    weights = np.append(weights, extremal.multipliers.integral)
    values = _derivatives(system.equations).at_ends(point, weights, system.p)
    return {name: value.reshape(-1, len(system.p)) for name, value in vars(values).items()}


def _at_ends(system: System, extremal: Extremal) -> Array:
    by = _end_derivatives(system, extremal)
    return by["end"].ravel() + extremal.costates(np.array(system.start)) @ by["initial"]


def _along_path(system: System, extremal: Extremal) -> Array:
    edges = with_shifts(
        merge(extremal.states.edges, feature_edges(system, extremal.end)), system.delays
    )
    nodes, weights = gauss_rule(7)
    at = instants(edges, nodes)
    weights = np.diff(edges)[:, None] * weights
    derivatives = _derivatives(system.equations)
    of_ends = _end_derivatives(system, extremal)
    values = arguments(system, extremal, at)
    total = np.einsum("ik,ikp->p", weights, derivatives.along(values, system.p).hamiltonian)

    slope = control_derivatives(system, extremal, at).slope
    u = extremal.policy(*at)
    margin = 1e-5 * control_spans(system, extremal.policy)
    at_lower = u <= system.lower + margin
    at_upper = u >= system.upper - margin
    pressed = (at_lower & (~at_upper | (slope > 0)), at_upper & (~at_lower | (slope < 0)))
    for on_bound, moves in zip(pressed, (of_ends["lower"], of_ends["upper"]), strict=True):
        total += np.einsum("ik,ikc->c", weights, slope * on_bound) @ moves

    for delay, lags, sources in system.lag_groups:
        then = at.shifted(-delay)
        effect = hamiltonian(system.equations).by_delayed(values, system.p).slope[..., lags]
        moves = derivatives.in_time(system.clocks(then), system.p).history.reshape(
            *weights.shape, -1, len(system.p)
        )
        moves = np.where((then.inside < system.start)[..., None, None], moves[:, :, sources], 0)
        total += np.einsum("ik,ikl,iklp->p", weights, effect, moves)
    return total


def _at_switches(system: System, extremal: Extremal) -> Array:
    """Moving a step by dt trades H on one side of it for H on the other."""
    total = np.zeros(len(system.p))
    horizon = extremal.end - system.start
    if not system.equations.crossings.numel():
        return total
    # A chosen time keeps its place, and acts through the stretch of time about it.
    own = system.p[: len(system.equations.parameter_names)]
    chosen = chosen_times(system.equations, own) if system.equations.warp else np.empty(0)
    for time in model_edges(system, extremal.end)[1:-1]:
        if (np.abs(chosen - time) < 1e-9 * horizon).any():
            continue
        local = _derivatives(system.equations).in_time(
            system.clocks(Instants(np.array(time), np.array(time))), system.p
        )
        values = local.events
        by_time = local.events_by_time
        crossing = np.flatnonzero(
            (np.abs(values) <= 1e-9 * horizon * np.abs(by_time)) & (by_time != 0)
        )
        if len(crossing):
            sides = Instants(np.full(2, time), time + 1e-10 * horizon * np.array([-1, 1]))
            before, after = (
                _derivatives(system.equations)
                .along(arguments(system, extremal, sides), system.p)
                .value.ravel()
            )
            total -= (
                (before - after)
                * local.events_by_parameter.reshape(len(values), -1)[crossing[0]]
                / by_time[crossing[0]]
            )
    return total


def _parameter_chain(problem: Problem) -> Array:
    """[i, j]: how far parameter i moves when parameter j is changed by one."""
    system = system_of(problem)
    sources = section_of(problem, "parameters")
    equations = system.equations
    defined = column(
        [equations.constant(source, f"parameters.{name}") for name, source in sources.items()]
    )
    direct = ca.Function("chain", [equations.p], [ca.jacobian(defined, equations.p)])(
        system.p
    ).full()[:, : len(sources)]
    chain = step = np.eye(len(direct))
    while (step := direct @ step).any():  # ends, as definitions are never circular
        chain = chain + step
    return chain


def _sets_timing(problem: Problem) -> np.ndarray:
    """Which parameters appear in a delay (even one that is now zero), a hold, a level, the horizon
    or the time of an event."""
    equations = Equations(core_of(problem))
    keys = ("delays", "series_delays", "hold", "times", "jump_times")
    levels = (
        level for own in section_of(problem, "controls").values() for level in own.get("levels", ())
    )
    timing = column(
        [
            *(equations.settings[key] for key in keys),
            *(equations.constant(level, "levels") for level in levels),
        ]
    )
    return np.array(
        [ca.depends_on(timing, p) for p in equations.p.elements()[: len(problem.parameters)]]
    )
