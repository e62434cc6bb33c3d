"""The means of the data and their derivatives, for a model with a fractional order.

With S = dx/dtheta, the Volterra equation x = x(start) + I^a f gives

    S = S(start) + I^a (f_x S + f_theta) + (dI^a/da) f da/dtheta,

which is linear, and is solved on the pieces of the integration of x.
"""

import casadi as ca
import numpy as np

from ocp.dynamics.breaks import feature_edges
from ocp.dynamics.timeline import instants
from ocp.dynamics.trajectory import memory_integration, points
from ocp.errors import InputError
from ocp.fitting.observation import Observation
from ocp.fitting.sensitivities import Prediction
from ocp.numerics.compiled import Array, Pointwise
from ocp.numerics.piecewise import Piecewise
from ocp.numerics.product_rule import NODES, ProductRule, product_rule

# Of the central difference in the order.
_STEP = 1e-5


class MemorySensitivities:
    def __init__(self, observation: Observation) -> None:
        self.observation = observation
        equations = observation.equations
        if observation.timed.any() or equations.jumps or len(observation.system.state_delays):
            raise InputError(
                "fit: with a fractional order, events and delays of a state are not supported, "
                "and the time of a step cannot be estimated. Remove it."
            )
        estimates = observation.map.symbols

        def with_slopes(expression: ca.SX) -> Pointwise:
            formula = observation.in_estimates(expression)
            return Pointwise(
                [equations.point, estimates],
                values=formula,
                by_states=ca.jacobian(formula, equations.x).T,
                by_estimates=ca.jacobian(formula, estimates).T,
            )

        self._rates = with_slopes(equations.rates)
        self._readings = with_slopes(observation.readings)
        self._constants = with_slopes(ca.vertcat(equations.initial, equations.settings["orders"]))

    def predict(
        self, values: Array, slopes: Array, tolerance: float, like: Piecewise | None, most_cuts: int
    ) -> Prediction:
        """As `Sensitivities.predict`. An earlier solution's pieces are not used."""
        observation = self.observation
        system = observation.map.system_at(values)
        policy = observation.policy
        n = system.n
        count = len(values)
        typical = np.where(
            system.initial != 0, np.abs(system.initial), 1e-3 * np.abs(system.initial).max() or 1.0
        )
        integration = memory_integration(
            system, policy, np.append(typical, 1.0), tolerance, most_cuts
        )
        states = integration.run(
            feature_edges(system, system.end), np.append(system.initial, 0.0)
        ).select(slice(n))
        edges = states.edges
        point = points(system, policy, states, instants(edges, NODES))
        point[..., system.layout.states] = states.at(NODES)
        local = self._rates(point, values)
        by_states = local.by_states.reshape(-1, len(NODES), n, n)
        forcing = local.by_estimates.reshape(-1, len(NODES), n, count)
        first, by_order = self._constants(point[0, 0], values).by_estimates.reshape(2, n, count)
        known = np.tile(first, (*forcing.shape[:2], 1, 1))
        matrices = {
            order: _integrals(product_rule(order), edges) for order in set(system.orders.tolist())
        }
        for order in set(system.orders[by_order.any(axis=1)].tolist()):
            change = np.subtract(
                *(_integrals(ProductRule(order + side), edges) for side in (_STEP, -_STEP))
            ) / (2 * _STEP)
            moved = np.tensordot(change, local.values, 2)[..., None] * by_order
            known += moved * (system.orders == order)[:, None]
        sensitivities = _solved(
            [matrices[order] for order in system.orders.tolist()], known, by_states, forcing
        )
        at = observation.instants
        read = self._readings(points(system, policy, states, at), values)
        in_time = Piecewise.through(
            edges, NODES, sensitivities.reshape(len(known), len(NODES), -1)
        )(*at)
        in_time[at.times <= system.start] = first.ravel()
        shape = (len(at.times), read.values.shape[-1], -1)
        derivatives = read.by_states.reshape(shape) @ in_time.reshape(
            -1, n, count
        ) + read.by_estimates.reshape(shape)
        readings = np.concatenate([read.values[..., None], derivatives * slopes], axis=-1)
        return Prediction(observation.means(readings), states)


def _integrals(rule: ProductRule, edges: Array) -> Array:
    """Weights[piece, node, piece, node] that take f at all nodes to I^a f at all nodes."""
    count = len(edges) - 1
    times = instants(edges, NODES).times
    times[:, -1] = edges[1:]
    weights = rule.of_the_past(times.ravel(), edges).reshape(count, len(NODES), count, len(NODES))
    pieces = np.arange(count)
    weights[pieces, :, pieces] = rule.own * (np.diff(edges) ** rule.order)[:, None, None]
    return weights


def _solved(matrices: list[Array], known: Array, by_states: Array, forcing: Array) -> Array:
    """S[piece, node, state, estimate] = known + I^a (by_states S + forcing), one piece after
    another."""
    pieces, nodes, n, count = known.shape
    found = np.empty_like(known)
    rates = forcing.copy()
    for k in range(pieces):
        right = known[k].copy()
        for state, matrix in enumerate(matrices):
            right[:, state] += matrix[k, :, : k + 1].reshape(nodes, -1) @ rates[
                : k + 1, :, state
            ].reshape(-1, count)
        own = np.array([matrix[k, :, k] for matrix in matrices])
        coupling = np.einsum("cij,jcd->icjd", own, by_states[k]).reshape(nodes * n, -1)
        found[k] = np.linalg.solve(np.eye(nodes * n) - coupling, right.reshape(-1, count)).reshape(
            right.shape
        )
        rates[k] += by_states[k] @ found[k]
    return found
