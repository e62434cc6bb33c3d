"""From an extremal to the unknowns of the boundary-value problem, in the user's units, and back."""

import numpy as np

from ocp.dynamics.extremal import Extremal, Multipliers
from ocp.dynamics.smoothing import smoothed_slopes, with_slopes
from ocp.dynamics.timeline import instants
from ocp.dynamics.trajectory import end_values, points, right_sides
from ocp.indirect.unknowns import (
    CONTROL_DEGREE,
    COSTATE_SUPPORT,
    NODES,
    STATE_SUPPORT,
    WEIGHTS,
    Unknowns,
    densities,
)
from ocp.numerics.compiled import Array
from ocp.numerics.piecewise import (
    Piecewise,
    bernstein_basis,
    gauss_rule,
    lagrange_basis,
    lobatto_nodes,
)


def values_of(index: Unknowns, extremal: Extremal) -> Array:
    """The unknowns that come closest to the extremal."""
    multipliers = extremal.multipliers
    values = np.zeros(index.size)
    values[index.states] = extremal.states(*instants(index.edges, STATE_SUPPORT))
    values[index.costates] = extremal.costates(*instants(index.edges, COSTATE_SUPPORT))
    for control, (edges, coefficients) in enumerate(index.controls):
        nodes = gauss_rule(coefficients.shape[1]).nodes
        sampled = extremal.policy(*instants(edges, nodes))[..., control]
        basis = bernstein_basis(len(nodes) - 1, np.array(nodes))
        fitted = np.linalg.solve(basis, sampled.T).T
        values[coefficients] = fitted.clip(index.system.lower[control], index.system.upper[control])
    # A multiplier is known only in the mean over an interval.
    means = WEIGHTS @ multipliers.path(*index.at)
    for number, path in enumerate(index.paths):
        values[path.multipliers] = means[:, number, None]
        values[path.atoms[-1]] = multipliers.path_end[number]
    values[index.integral] = multipliers.integral
    values[index.final] = multipliers.final
    return values


def extremal_of(index: Unknowns, values: Array) -> Extremal:
    system = index.system
    stretch = values[index.stretch].sum()
    edges = index.edges + stretch * index.elapsed(index.edges)
    policy = _policy(index, values)
    policy = Piecewise(policy.edges + stretch * index.elapsed(policy.edges), policy.coefficients)
    states = Piecewise.through(edges, STATE_SUPPORT, values[index.states])
    costates = Piecewise.through(edges, COSTATE_SUPPORT, values[index.costates])
    point = points(system, policy, states, instants(edges, NODES))
    running = np.diff(edges) @ right_sides(system, point).cost[..., 0] @ WEIGHTS
    terminal = end_values(system, edges[-1], states.final, policy.final).cost.item()
    multipliers = _multipliers(index, edges, values)
    extremal = Extremal(policy, states, costates, multipliers, float(running + terminal))
    if system.exact is None:
        return extremal
    return with_slopes(system, extremal, NODES, smoothed_slopes(system, point))


def _policy(index: Unknowns, values: Array) -> Piecewise:
    system = index.system
    nodes = lobatto_nodes(CONTROL_DEGREE + 1)
    at = instants(index.mesh.controls, nodes)
    columns = []
    for control in range(system.m):
        coefficients, weights = index.control_weights(control, at)
        within = values[coefficients].clip(system.lower[control], system.upper[control])
        columns.append((within * weights).sum(axis=-1))
    return Piecewise.through(index.mesh.controls, nodes, np.stack(columns, axis=-1))


def _multipliers(index: Unknowns, edges: Array, values: Array) -> Multipliers:
    """An atom before T is spread over its interval, as the density with the same moments."""
    density = np.zeros((*index.spans.shape, len(index.paths)))
    at_end = np.zeros(len(index.paths))
    spread = lagrange_basis(NODES, np.ones(1)) / (np.diff(edges)[:, None] * WEIGHTS)
    for number, path in enumerate(index.paths):
        atoms = values[path.atoms].sum(axis=1, keepdims=True)
        at_end[number] = atoms[-1, 0]
        atoms[-1] = 0
        density[..., number] = values[path.multipliers] @ densities(path).T + atoms * spread
    along = Piecewise.through(edges, NODES, density)
    return Multipliers(along, at_end, values[index.integral], values[index.final])
