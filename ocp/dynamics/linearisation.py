"""How a trajectory and its Lagrangian respond to small changes of the policy.

The changes of the states solve the linearised equations, by three-stage Radau collocation. The
Lagrangian's second variation is then the integral of H's Hessian on the change of the point, plus
the end function's (Bryson and Ho, Applied Optimal Control, 1975, chapter 6).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse

from ocp.dynamics.breaks import model_edges
from ocp.dynamics.extremal import Extremal
from ocp.dynamics.hamiltonian import arguments, end_arguments, hamiltonian
from ocp.dynamics.jumps import JumpMap, jumps_along
from ocp.dynamics.timeline import instants, merge, nearest_edge, with_shifts
from ocp.dynamics.trajectory import right_sides
from ocp.model.equations import Equations, per_model
from ocp.model.point import Instants
from ocp.model.system import System
from ocp.numerics.block_triangular import solve_forward
from ocp.numerics.compiled import Array, BlockDiagonal, Pointwise
from ocp.numerics.piecewise import locate
from ocp.numerics.radau import radau
from ocp.numerics.triplets import Triplets

# Order five: the sign of a curvature is wanted, not its digits.
_RULE = radau(3)
# The changes of all the points are held at once, several times over, so their size is limited.
_MOST_NUMBERS = 8_000_000
_FEWEST_INTERVALS = 32


@dataclass(frozen=True, eq=False)
class Changes:
    """Several changes of a policy, by `controls[piece, control, change]` between `edges`, and by
    a `stretch` of the time since the model's last break. On `sudden` pieces a change stands for
    the shift of a jump."""

    edges: Array
    controls: Array
    stretch: Array
    sudden: np.ndarray


@dataclass(frozen=True, eq=False)
class Response:
    """The second variation on each pair of changes, and the first of each constraint's excess.
    That of a path constraint is `path[sample, constraint, change]`, at the instants `at`."""

    curvature: Array
    at: Instants
    weights: Array
    path: Array
    integral: Array
    final: Array


class Derivatives:
    """H's gradient and Hessian, and the Jacobians of its parts, by the `slots` of a point."""

    def __init__(self, equations: Equations) -> None:
        h = hamiltonian(equations)
        point = equations.point
        slots = np.arange(equations.layout.size)
        # Time moves only with a free final time.
        self.slots = slots if equations.free_end else slots[equations.layout.moving]
        variables = point[self.slots.tolist()]
        inputs = [h.arguments, equations.p]
        form = h.equations
        self.gradient = Pointwise(inputs, value=h.by(variables))
        self.hessian = BlockDiagonal(inputs, ca.jacobian(h.by(variables), variables))

        def jacobian(expressions: ca.SX) -> BlockDiagonal:
            return BlockDiagonal(inputs, ca.jacobian(expressions, variables))

        self.rates = jacobian(form.rates)
        self.integrands = jacobian(form.integrands)
        self.path = jacobian(form.excess("path"))
        self.final = jacobian(form.excess("final"))
        end = h.end_value + ca.dot(h.mu, form.excess("path"))
        self.end_gradient = Pointwise(
            [point, h.end_weights, equations.p], value=ca.gradient(h.end_value, variables)
        )
        self.end_hessian = BlockDiagonal(
            [point, h.end_weights, equations.p], ca.hessian(end, variables)[0]
        )


derivatives = per_model(Derivatives)


def respond(system: System, extremal: Extremal, changes: Changes) -> Response:
    by = derivatives(system.equations)
    count = len(changes.stretch)
    edges = _edges(system, extremal, changes)
    at = instants(edges, _RULE.nodes)
    weights = (np.diff(edges)[:, None] * _RULE.weights).ravel()
    at = Instants(at.times.ravel(), at.inside.ravel())
    values = arguments(system, extremal, at)
    point = values[:, : system.layout.size]
    last_break = model_edges(system, extremal.end)[-2]
    stretch = np.outer(at.inside > last_break, changes.stretch)

    given, sudden = _given_changes(system, changes, at)
    given[:, system.layout.TIME] = (at.times - last_break)[:, None] * stretch
    given = given[:, by.slots].reshape(-1, count)
    spread = _spread(system, at, by.slots)
    rates = by.rates(values, system.p)
    sides = right_sides(system, point)
    forcing = rates @ given + (sides.rates[..., None] * stretch[:, None]).reshape(-1, count)
    events = list(_events(system, extremal, edges, by.slots, spread, given))
    moved = given + spread @ _integrate(system, edges, rates @ spread, forcing, events)

    hessian = by.hessian(values, system.p, weights=weights)
    # A jump that shifts takes no new values, so H's curvature in the controls does not act.
    shifting = given * np.repeat(sudden, len(by.slots))[:, None]
    curvature = moved.T @ (hessian @ moved)
    for event in events:
        before = event.given + event.spread @ moved[_state_rows(system, by.slots, len(weights))]
        curvature += before.T @ (event.hessian @ before)
    if sudden.any():
        curvature -= shifting.T @ (hessian @ shifting)
    if system.equations.free_end:
        slopes = np.nan_to_num(by.gradient(values, system.p).value)
        along = np.einsum("sv,svc->sc", slopes, moved.reshape(len(weights), -1, count))
        cross = along.T @ (weights[:, None] * stretch)
        curvature += cross + cross.T
    last = moved[-len(by.slots) :]
    curvature += last.T @ (by.end_hessian(*end_arguments(system, extremal), system.p) @ last)

    def sampled(jacobian: BlockDiagonal) -> Array:
        if not jacobian.shape[0]:
            return np.empty((len(weights), 0, count))
        return (jacobian(values, system.p) @ moved).reshape(len(weights), -1, count)

    integrands = sampled(by.integrands) + sides.integrands[..., None] * stretch[:, None]
    integral = np.tensordot(weights, integrands, 1)
    final = by.final(values[-1], system.p) @ last
    return Response(curvature, at, weights, sampled(by.path), integral, final)


def _edges(system: System, extremal: Extremal, changes: Changes) -> Array:
    """Those of the changes and the states; with many of both, only every few and the jumps'."""
    edges = merge(with_shifts(changes.edges, system.control_delays), extremal.states.edges)
    each = _RULE.degree * system.layout.size * len(changes.stretch)
    if len(edges) <= (most := max(_MOST_NUMBERS // each, _FEWEST_INTERVALS)):
        return edges
    sudden = np.append(changes.edges[:-1][changes.sudden], changes.edges[1:][changes.sudden])
    jumps = merge(
        model_edges(system, extremal.end),
        with_shifts(merge(edges[[0, -1]], sudden), system.control_delays),
    )
    return merge(jumps, edges[:: -(-len(edges) // most)])


def _given_changes(system: System, changes: Changes, at: Instants) -> tuple[Array, np.ndarray]:
    """The changes of the controls and their delayed values, as [sample, slot, change]; and the
    samples that see a sudden one."""
    layout = system.layout
    piece = locate(changes.edges, at.inside)
    given = np.zeros((len(piece), layout.size, len(changes.stretch)))
    given[:, layout.controls] = changes.controls[piece]
    sudden = changes.sudden[piece]
    for delay, lags, sources in system.lag_groups:
        piece = locate(changes.edges, at.inside - delay)
        started = at.inside - delay > system.start
        if (of_controls := sources >= system.n).any():
            past = changes.controls[piece][:, sources[of_controls] - system.n]
            given[:, layout.delayed.start + lags[of_controls]] = past * started[:, None, None]
            sudden = sudden | (changes.sudden[piece] & started)
    return given, sudden


def _spread(system: System, at: Instants, slots: np.ndarray) -> sparse.csc_matrix:
    """Takes the states at the samples to the points' slots; delayed ones along straight lines."""
    n = system.n
    layout = system.layout
    count = len(at.times)
    spread = Triplets()
    sample = np.arange(count)[:, None]
    rows = sample * len(slots) + slots.searchsorted(np.arange(layout.size))
    spread.add(rows[:, layout.states], sample * n + np.arange(n), 1.0)
    known = np.append(system.start, at.times)
    for delay, lags, sources in system.lag_groups:
        of_states = sources < n
        then = at.times - delay
        after = locate(known, then)
        share = np.clip((then - known[after]) / np.diff(known)[after], 0, 1)
        for side, weight in ((after, share), (after - 1, (1 - share) * (after > 0))):
            columns = np.maximum(side, 0)[:, None] * n + sources[of_states]
            spread.add(rows[:, layout.delayed.start + lags[of_states]], columns, weight[:, None])
    return spread.matrix(count * len(slots), count * n)


class _Event(NamedTuple):
    """At the start of `interval`. The point before it changes by `given + spread @ states`."""

    interval: int
    given: Array
    spread: sparse.spmatrix
    jacobian: sparse.spmatrix
    hessian: sparse.spmatrix


@per_model
def _jump_derivatives(
    equations: Equations, event: JumpMap, slots: tuple[int, ...]
) -> tuple[BlockDiagonal, BlockDiagonal]:
    variables = equations.point[list(slots)]
    matrices = (
        ca.jacobian(event.after - equations.x, variables),
        ca.hessian(event.worth, variables)[0],
    )
    return BlockDiagonal(event.inputs, matrices[0]), BlockDiagonal(event.inputs, matrices[1])


def _events(
    system: System,
    extremal: Extremal,
    edges: Array,
    slots: np.ndarray,
    spread: sparse.csc_matrix,
    given: Array,
) -> Iterator[_Event]:
    for time, event, point, after in jumps_along(system, extremal):
        interval = nearest_edge(edges, time)
        first = max(interval * _RULE.degree - 1, 0) * len(slots)
        rows = slice(first, first + len(slots))
        jacobian, hessian = (
            f(point, after, system.p)
            for f in _jump_derivatives(system.equations, event, tuple(slots.tolist()))
        )
        yield _Event(interval, given[rows], spread[rows] * bool(interval), jacobian, hessian)


def _state_rows(system: System, slots: np.ndarray, samples: int) -> np.ndarray:
    positions = slots.searchsorted(np.arange(system.layout.size)[system.layout.states])
    return (np.arange(samples)[:, None] * len(slots) + positions).ravel()


def _integrate(
    system: System, edges: Array, jacobian: sparse.spmatrix, forcing: Array, events: list[_Event]
) -> Array:
    """Solve y' = jacobian @ y + forcing from y = 0, at all the samples at once."""
    stages = _RULE.degree
    slopes = Triplets()
    index = np.arange(len(forcing)).reshape(-1, stages, system.n)
    scaled = _RULE.differentiation / np.diff(edges)[:, None, None]
    slopes.add(index[:, :, None], index[:, None], scaled[..., 1:, None])
    slopes.add(index[1:], index[:-1, -1:], scaled[1:, :, :1])
    for event in events:
        rows = index[event.interval]
        factors = scaled[event.interval, :, :1]
        forcing[rows] -= factors[..., None] * (event.jacobian @ event.given)
        block = sparse.coo_matrix(event.jacobian @ event.spread)
        slopes.add(rows[:, block.row], block.col, factors * block.data)
    matrix = slopes.matrix(index.size, index.size) - jacobian
    return solve_forward(matrix, index[:, 0, 0], forcing)
