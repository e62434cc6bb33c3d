"""dJ/dp from the multipliers of one solution, by the envelope theorem.

A parameter acts through H, the end function, the events, the initial state, the bounds of
saturated controls, and the histories.
"""

import dataclasses

import casadi as ca
import numpy as np

from ocp.dynamics.breaks import feature_edges
from ocp.dynamics.costates import integrate_costates
from ocp.dynamics.extremal import Extremal
from ocp.dynamics.hamiltonian import arguments, control_derivatives, end_arguments, hamiltonian
from ocp.dynamics.jumps import JumpMap, jumps_along
from ocp.dynamics.scales import control_spans
from ocp.dynamics.timeline import instants, merge, with_shifts
from ocp.model.equations import Equations, per_model
from ocp.model.problem import Problem, section_of, system_of
from ocp.model.system import System
from ocp.numerics.compiled import Array, Pointwise, column
from ocp.numerics.piecewise import gauss_rule
from ocp.results.solution import Solution, extremal_of
from ocp.solving.differences import lagrangian_of


def adjoint_slopes(solution: Solution) -> Array:
    """dJ/dp for every parameter at once, from one backward integration. What a parameter does by
    moving a break is not in it."""
    problem = solution.problem
    system = lagrangian_of(solution).system
    extremal = extremal_of(solution)
    least = 1e-4 * extremal.costates.peak.max() * np.ones(system.n)
    costates = integrate_costates(system, extremal, 1e-10, least)
    extremal = dataclasses.replace(extremal, costates=costates)
    parts = (
        _along_path(system, extremal),
        _at_ends(system, extremal),
        _at_events(system, extremal),
    )
    partial = np.sum(parts, axis=0)[: len(problem.parameters)]
    return system.equations.sign * partial @ parameter_chain(problem)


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
        self.along = Pointwise(
            [h.arguments, p], hamiltonian=ca.gradient(whole, p), by_sums=h.by(equations.y)
        )
        self.at_ends = Pointwise(
            [equations.point, ca.vertcat(h.end_weights, h.nu), p],
            end=ca.gradient(ends, p),
            **{key: ca.jacobian(settings[key], p).T for key in ("initial", "lower", "upper")},
        )
        self.in_time = Pointwise(
            [equations.clocks, p],
            history=ca.jacobian(equations.history, p).T,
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
    point, weights = end_arguments(system, extremal)
    by_sums = hamiltonian(system.equations).by_end(point, weights, system.p).by_sums
    coupled = system.equations.couplings.slope_in_parameters(point, by_sums, system.p)
    return by["end"].ravel() + coupled + extremal.costates(np.array(system.start)) @ by["initial"]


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
    along = derivatives.along(values, system.p)
    point = values[..., : system.layout.size]
    coupled = system.equations.couplings.slope_in_parameters(point, along.by_sums, system.p)
    total = np.einsum("ik,ikp->p", weights, along.hamiltonian + coupled)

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


def parameter_chain(problem: Problem) -> Array:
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
