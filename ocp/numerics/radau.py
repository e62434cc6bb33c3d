"""The Radau IIA collocation rule on [0, 1]."""

import functools
from dataclasses import dataclass

import casadi as ca
import numpy as np

from ocp.numerics.compiled import Array
from ocp.numerics.piecewise import Nodes, Piecewise, bernstein_basis, gauss_rule, lagrange_basis


@dataclass(frozen=True, eq=False)
class Radau:
    """A state is the polynomial through `support`: the interval's start, then the `nodes`."""

    nodes: Nodes
    weights: Array
    differentiation: Array

    @property
    def degree(self) -> int:
        return len(self.nodes)

    @property
    def support(self) -> Nodes:
        return (0.0, *self.nodes)

    @property
    def control_degree(self) -> int:
        """With one degree more, a rule no longer integrates control times state exactly, and on
        a singular arc the optimiser gains from oscillation that the true dynamics do not reward.
        A rule above degree 5 is there to widen that margin, so the controls stay cubic."""
        return int(np.clip(self.degree - 2, 0, 3))

    @functools.cached_property
    def hull(self) -> Array:
        """Takes values at the support to the Bernstein coefficients, which bound the polynomial."""
        return np.linalg.inv(bernstein_basis(self.degree, np.array(self.support)))

    def costates(self, edges: Array, at_nodes: Array) -> Piecewise:
        """The value at an interval's start is what makes the rule stationary in the state there."""
        at_start = -(self.weights * self.differentiation[:, 0]) @ at_nodes
        return Piecewise.through(
            edges, self.support, np.concatenate([at_start[:, None], at_nodes], axis=1)
        )

    def density(self, edges: Array, masses: Array) -> Piecewise:
        """Spread masses[interval, node or support point, component] over time, keeping moments."""
        at_nodes = masses[:, -self.degree :]
        if masses.shape[1] > self.degree:
            at_nodes = at_nodes + masses[:, :1] * lagrange_basis(self.nodes, np.zeros(1)).T
        return Piecewise.through(
            edges, self.nodes, at_nodes / (np.diff(edges)[:, None] * self.weights)[..., None]
        )


@functools.cache
def radau(degree: int) -> Radau:
    nodes = tuple(ca.collocation_points(degree, "radau"))
    gauss_nodes, gauss_weights = gauss_rule(degree)
    weights = gauss_weights @ lagrange_basis(nodes, np.array(gauss_nodes))
    basis = Piecewise.through(np.array([0.0, 1.0]), (0.0, *nodes), np.eye(degree + 1)[None])
    return Radau(nodes, weights, basis.derivative().at(nodes)[0])
