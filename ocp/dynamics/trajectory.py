"""Integration of a given policy, independent of either solver's discretisation."""

import functools
from dataclasses import dataclass
from types import SimpleNamespace

import casadi as ca
import numpy as np

from ocp.dynamics.breaks import feature_edges
from ocp.dynamics.coupled import CoupledFlow, forward_rates
from ocp.dynamics.deferred_correction import Flow
from ocp.dynamics.features import Terms, UnresolvedError, resolve_terms
from ocp.dynamics.integration import Integration, IntegrationError
from ocp.dynamics.jumps import jump_map
from ocp.dynamics.memory import MOST_PIECES, MemoryIntegration
from ocp.dynamics.sliding import sliding_along
from ocp.dynamics.timeline import instants, merge, with_shifts
from ocp.model.equations import Equations, per_model
from ocp.model.point import Instants
from ocp.model.system import System
from ocp.numerics.compiled import Array, Pointwise
from ocp.numerics.piecewise import Piecewise, gauss_rule

# An empty compartment has no size to be resolved against. It is expected to reach this share of
# the largest, and is integrated again if it stays as far below that.
_FIRST_SIZE = 1e-3
# A narrow feature in a state is found only along a trajectory, which it then changes.
_SECOND_LOOKS = 5
# A term of the states that is this rough on a piece was stepped over, not resolved.
_STEPPED_OVER = 1e-3


class SimulationError(ArithmeticError):
    """The dynamics blew up or became undefined. The message names the variable and the time."""


@dataclass(frozen=True, eq=False)
class Trajectory:
    """A policy and what it leads to. `objective` is J, and `cost` the part that solvers
    minimise. `integrals` are those of `Equations.integrands`."""

    policy: Piecewise
    states: Piecewise
    objective: float
    integrals: Array
    cost: float

    @property
    def end(self) -> float:
        return float(self.policy.edges[-1])


def constant_policy(system: System, values: Array, end: float | None = None) -> Piecewise:
    return Piecewise.steps(
        np.array([system.start, system.end if end is None else end]), values[None]
    )


def controls_at(system: System, policy: Piecewise, at: Instants) -> Array:
    """Clipped, since a rounding error below zero would make sqrt(u) undefined."""
    return np.minimum(np.maximum(policy(*at), system.lower), system.upper)


def points(system: System, policy: Piecewise, states: Piecewise, at: Instants) -> Array:
    """The equations' `point` at each instant."""
    controls = controls_at(system, policy, at)
    delayed = delayed_values(system, policy, states, at)
    present = states(*at)[..., : system.n]
    return system.with_sums(system.layout.join(system.clocks(at), present, controls, delayed))


def delayed_values(system: System, policy: Piecewise, states: Piecewise, at: Instants) -> Array:
    values = np.empty((*at.times.shape, len(system.delays)))
    for delay, lags, sources in system.lag_groups:
        then = at.shifted(-delay)
        past = np.concatenate(
            [states(*then)[..., : system.n], controls_at(system, policy, then)], axis=-1
        )
        if (early := then.inside < system.start).any():
            past[early] = system.history(then.times[early], then.inside[early])
        values[..., lags] = past[..., sources]
    return values


@per_model
def _right_sides(equations: Equations) -> Pointwise:
    return Pointwise(
        [equations.point, equations.p],
        rates=equations.rates,
        cost=equations.cost_rate,
        integrands=equations.integrands,
        excess=equations.excess("path"),
    )


def right_sides(system: System, point: Array) -> SimpleNamespace:
    """The `rates`, the `cost`, the `integrands` and the path constraints' `excess`."""
    return _right_sides(system.equations)(point, system.p)


@per_model
def _end_function(equations: Equations) -> Pointwise:
    return Pointwise(
        [equations.point, equations.p],
        cost=equations.cost_at_end,
        excess=equations.excess("final"),
        allowances=equations.allowances,
    )


def end_values(system: System, end: float, states: Array, controls: Array) -> SimpleNamespace:
    """The final `cost`, the final constraints' `excess`, the integral ones' `allowances`."""
    return _end_function(system.equations)(system.steady(end, states, controls), system.p)


@per_model
def _flow(equations: Equations) -> Flow:
    totals = ca.SX.sym("total", 1 + equations.integrands.numel())
    rates = ca.vertcat(equations.rates, equations.cost_rate, equations.integrands)
    symbols = ca.vertcat(equations.x, totals), equations.inputs, equations.p
    if equations.couplings:
        return CoupledFlow(*symbols, rates, forward_rates(equations))
    return Flow(*symbols, rates)


@per_model
def _fixed_terms(equations: Equations) -> Pointwise:
    inputs = [equations.clocks, equations.p]
    return Pointwise(inputs, running=equations.fixed_running, terminal=equations.fixed_terminal)


def objective_of(system: System, cost: float, end: float) -> float:
    """J, from the cost."""
    equations = system.equations
    fixed = 0.0
    if not (equations.fixed_running.is_zero() and equations.fixed_terminal.is_zero()):
        edges = feature_edges(system, end)
        nodes, weights = gauss_rule(12)
        running = _fixed_terms(equations)(system.clocks(instants(edges, nodes)), system.p).running
        fixed = np.diff(edges) @ running.squeeze(-1) @ weights
        fixed += _fixed_terms(equations)(
            system.clocks(system.just_before(end)), system.p
        ).terminal.item()
    return float(equations.sign * cost + fixed)


def cost_of(system: System, objective: float, end: float) -> float:
    """The cost, from J."""
    return system.equations.sign * (objective - objective_of(system, 0.0, end))


@per_model
def _state_terms(equations: Equations) -> Terms:
    expressions = ca.vertcat(equations.along, equations.couplings.terms)
    return Terms(equations, expressions, equations.point[equations.layout.moving])


def simulate_policy(
    system: System,
    policy: Piecewise,
    tolerance: float = 1e-10,
    typical: Array | None = None,
    *,
    multistep: bool = False,
) -> Trajectory:
    """Integrate the states, the cost and the integral constraints under the policy.

    `typical` gives the sizes of the states, where they are known.
    """
    end = policy.edges[-1]
    n = system.n
    terms = _state_terms(system.equations)
    typical = np.abs(system.initial) if typical is None else typical
    empty = typical == 0
    typical = np.where(empty, _FIRST_SIZE * (typical.max() or 1.0), typical)
    try:
        edges = merge(with_shifts(policy.edges, system.control_delays), feature_edges(system, end))
        integrate = functools.partial(_integrate, system, policy, tolerance, multistep)
        path = integrate(with_shifts(edges, system.state_delays), typical)
        reached = path.peak[:n]
        if (smaller := empty & (reached > 0) & (reached < _FIRST_SIZE * typical)).any():
            typical = np.where(smaller, reached, typical)
            path = integrate(path.edges, typical)
        for _ in range(_SECOND_LOOKS if terms.count else 0):
            along = functools.partial(points, system, policy, path)
            missed = resolve_terms(terms, system.p, path.edges, along, _STEPPED_OVER)
            if not len(missed):
                break
            path = integrate(merge(path.edges, missed), typical)
    except IntegrationError as error:
        raise SimulationError(_explain(system, error)) from None
    except UnresolvedError as error:
        raise SimulationError(str(error)) from None
    final = path.final
    cost = float(final[n] + end_values(system, end, final[:n], policy.final).cost.item())
    if not np.isfinite(objective := objective_of(system, cost, end)):
        raise SimulationError(f"the terminal cost is undefined ({objective}) at t = {end:.6g}")
    return Trajectory(policy, path.select(slice(n)), objective, final[n + 1 :], cost)


@np.errstate(all="ignore")
def _integrate(
    system: System,
    policy: Piecewise,
    tolerance: float,
    multistep: bool,
    edges: Array,
    typical: Array,
) -> Piecewise:
    """The states, then the cost and the integrals so far."""

    def inputs(at: Instants, past: Piecewise) -> Array:
        delayed = delayed_values(system, policy, past, at)
        return system.layout.join_inputs(
            system.clocks(at), controls_at(system, policy, at), delayed
        )

    def is_caught(values: Array, given: Array) -> str | None:
        return sliding_along(system, values[: system.n], given)

    totals = np.zeros(1 + len(system.equations.constraints["integral"]))
    typical = np.append(typical, _least_totals(system, policy, typical))
    integration: Integration | MemoryIntegration
    if system.fractional:
        integration = memory_integration(system, policy, typical, tolerance)
    else:
        integration = Integration(
            _flow(system.equations),
            system.p,
            inputs,
            typical=typical,
            tolerance=tolerance,
            # A compartment may all but vanish beside the others, and grow back.
            floor=np.append(np.full(system.n, 1e-16), totals + 1e-3),
            delay=system.state_delays.min(initial=np.inf),
            multistep=multistep,
            is_caught=is_caught if system.equations.state_switches else None,
        )

    def jump(time: float, kinds: tuple[int, ...], before: Array) -> Array:
        point = system.steady(time, before[: system.n], policy.final)
        made = jump_map(system.equations, kinds).forward(point, system.p)
        return np.concatenate([made.after, before[system.n] + made.cost, before[system.n + 1 :]])

    jumps = [(time, functools.partial(jump, time, kinds)) for time, kinds in system.jumps]
    return integration.run(edges, np.append(system.initial, totals), jumps)


@per_model
def _with_totals(equations: Equations) -> tuple[Pointwise, Pointwise]:
    """The rates of the states and of the totals; and the slopes of the first."""
    inputs = [equations.x, equations.inputs, equations.p]
    rates = ca.vertcat(equations.rates, equations.cost_rate, equations.integrands)
    return Pointwise(inputs, values=rates), Pointwise(
        inputs, values=ca.jacobian(equations.rates, equations.x).T
    )


def memory_integration(
    system: System,
    policy: Piecewise,
    typical: Array,
    tolerance: float,
    most_pieces: int = MOST_PIECES,
) -> MemoryIntegration:
    """Of the states, the cost and the integrals, whose sizes are `typical`."""
    n = system.n
    rates, slopes = _with_totals(system.equations)
    # Only controls can be delayed here.
    no_states = Piecewise.steps(policy.edges[[0, -1]], np.zeros((1, n)))

    def inputs(at: Instants) -> Array:
        delayed = delayed_values(system, policy, no_states, at)
        return system.layout.join_inputs(
            system.clocks(at), controls_at(system, policy, at), delayed
        )

    return MemoryIntegration(
        np.append(system.orders, np.ones(len(typical) - n)),
        n,
        lambda values, given: rates(values[:, :n], given, system.p).values,
        lambda values, given: slopes(values[:, :n], given, system.p).values.reshape(-1, n, n),
        inputs,
        typical=typical,
        tolerance=tolerance,
        most_pieces=most_pieces,
    )


def _least_totals(system: System, policy: Piecewise, typical: Array) -> Array:
    """Sizes below which the cost and the integrals are rounding noise, and not worth resolving."""
    states = system.initial + typical
    sides = right_sides(system, system.steady(policy.edges[0], states, 2 * policy.peak))
    sizes = np.abs(np.append(sides.cost, sides.integrands))
    return 1e-9 * np.nan_to_num(sizes, posinf=0) * (policy.edges[-1] - policy.edges[0])


def _explain(system: System, error: IntegrationError) -> str:
    """Name the variable that stopped the integration."""
    equations = system.equations
    n = system.n
    names = [*equations.state_names, "the running cost"]
    names += [f"the integral in '{c.text}'" for c in equations.constraints["integral"]]
    when = f"t = {error.time:.6g}"

    if place := sliding_along(system, error.values[:n], error.inputs):
        return (
            f"from {when} the solution slides along the threshold of the step in {place}, as "
            "each side pushes it back "
            "to the other. Write a steep smooth switch, such as 1/(1 + exp(-x/width)), for step(x)"
        )

    def rates_at(states: Array, lead: float = 0.0) -> Array:
        point = system.layout.with_states(error.inputs, states)
        point[system.layout.both_times] += lead
        sides = right_sides(system, system.with_sums(point))
        return np.concatenate([sides.rates, sides.cost, sides.integrands])

    with np.errstate(all="ignore"):
        states = error.values[:n]
        rates = rates_at(states)
        lead = 1e-7 * (system.end - system.start)
        ahead = rates_at(states + lead * np.nan_to_num(rates[:n]), lead)
        sizes = np.maximum(np.abs(error.values), 1e-9 * error.so_far.peak + 1e-300)
        fastest = int(np.argmax(np.nan_to_num(np.abs(rates) / sizes, nan=0)))
    for sample in (rates, ahead):
        if np.isnan(sample).any():
            index = int(np.argmax(np.isnan(sample)))
            subject = f"the rate of {names[index]}" if index < n else names[index]
            return f"{subject} becomes undefined (NaN) at {when}"
    if abs(error.values[fastest]) > 1e6 * abs(error.so_far.coefficients[0, 0, fastest]):
        return (
            f"{names[fastest]} blows up at {when}, where it has reached {error.values[fastest]:.3g}"
        )
    return f"{names[fastest]} blows up or changes too abruptly to integrate at {when}"
