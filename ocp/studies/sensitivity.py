"""dJ/dp from the multipliers of one solution, by the envelope theorem.

A parameter acts through H, the end function, the initial state, the bounds of saturated
controls, the histories, and the instants at which steps switch.
"""

import dataclasses

import casadi as ca
import numpy as np

from ocp.dynamics.breaks import feature_edges, model_edges
from ocp.dynamics.costates import integrate_costates
from ocp.dynamics.extremal import Extremal
from ocp.dynamics.hamiltonian import arguments, control_derivatives, end_arguments, hamiltonian
from ocp.dynamics.piecewise import gauss_rule
from ocp.dynamics.scales import control_spans
from ocp.dynamics.timeline import instants, merge, with_shifts
from ocp.errors import InputError
from ocp.model.compiled import Array, Pointwise
from ocp.model.equations import Equations, column, per_model
from ocp.model.point import Instants
from ocp.model.problem import Problem, system_of
from ocp.model.system import System
from ocp.results.solution import Solution, extremal_of


def sensitivity(solution: Solution) -> dict[str, float]:
    """The derivative of the optimal J by each parameter that sets no delay, hold or horizon.

    Parameters defined from a parameter move with it.
    """
    if solution.status != "optimal":
        raise InputError(
            f"sensitivities need a verified optimum, and this result is {solution.status}."
        )
    problem, extremal = solution.problem, extremal_of(solution)
    system = system_of(problem)
    if not problem.parameters:
        return {}
    least = 1e-4 * extremal.costates.peak.max() * np.ones(system.n)
    extremal = dataclasses.replace(
        extremal, costates=integrate_costates(system, extremal, 1e-10, least)
    )
    partial = (
        _along_path(system, extremal) + _at_ends(system, extremal) + _at_switches(system, extremal)
    )
    following = _parameter_chain(problem)
    timing = _sets_timing(problem) @ (following != 0)
    total = system.equations.sign * partial @ following
    return {
        name: float(value) + 0.0
        for name, value, skip in zip(problem.parameters, total, timing, strict=True)
        if not skip
    }


class _ByParameters:
    """Derivatives by the parameters: along the path, at its ends, and of what is given in time."""

    def __init__(self, equations: Equations) -> None:
        h, p, settings = hamiltonian(equations), equations.p, equations.settings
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
            events=equations.events,
            events_by_time=ca.jacobian(equations.events, equations.t),
            events_by_parameter=ca.jacobian(equations.events, p).T,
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
    edges, (nodes, weights) = (
        with_shifts(
            merge(extremal.states.edges, feature_edges(system, extremal.end)), system.delays
        ),
        gauss_rule(7),
    )
    at, weights = instants(edges, nodes), np.diff(edges)[:, None] * weights
    derivatives, of_ends = _derivatives(system.equations), _end_derivatives(system, extremal)
    values = arguments(system, extremal, at)
    total = np.einsum("ik,ikp->p", weights, derivatives.along(values, system.p).hamiltonian)

    slope, u = control_derivatives(system, extremal, at).slope, extremal.policy(*at)
    margin = 1e-5 * control_spans(system, extremal.policy)
    at_lower, at_upper = u <= system.lower + margin, u >= system.upper - margin
    pressed = (at_lower & (~at_upper | (slope > 0)), at_upper & (~at_lower | (slope < 0)))
    for on_bound, moves in zip(pressed, (of_ends["lower"], of_ends["upper"]), strict=True):
        total += np.einsum("ik,ikc->c", weights, slope * on_bound) @ moves

    for delay, lags, sources in system.lag_groups:
        then = at.shifted(-delay)
        effect = hamiltonian(system.equations).by_delayed(values, system.p).slope[..., lags]
        moves = derivatives.in_time(np.stack(then, axis=-1), system.p).history.reshape(
            *weights.shape, -1, len(system.p)
        )
        moves = np.where((then.inside < system.start)[..., None, None], moves[:, :, sources], 0)
        total += np.einsum("ik,ikl,iklp->p", weights, effect, moves)
    return total


def _at_switches(system: System, extremal: Extremal) -> Array:
    """Moving a step by dt trades H on one side of it for H on the other."""
    total, horizon = np.zeros(len(system.p)), extremal.end - system.start
    if not system.equations.events.numel():
        return total
    for time in model_edges(system, extremal.end)[1:-1]:
        local = _derivatives(system.equations).in_time(np.full(2, time), system.p)
        values, by_time = local.events, local.events_by_time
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
    system, sources = system_of(problem), problem.to_dict()["parameters"]
    equations = system.equations
    defined = column(
        [equations.constant(source, f"parameters.{name}") for name, source in sources.items()]
    )
    direct = ca.Function("chain", [equations.p], [ca.jacobian(defined, equations.p)])(
        system.p
    ).full()
    chain = step = np.eye(len(direct))
    while (step := direct @ step).any():  # ends, as definitions are never circular
        chain = chain + step
    return chain


def _sets_timing(problem: Problem) -> np.ndarray:
    """Which parameters appear in a delay (even one that is now zero), a hold or the horizon."""
    equations = Equations(problem.to_dict())
    timing = ca.vertcat(*(equations.settings[key] for key in ("delays", "hold", "times")))
    return np.array([ca.depends_on(timing, parameter) for parameter in equations.p.elements()])
