"""Crossing pieces of time with y' = A(inputs) y + b(inputs), as the costates' equations are.

Collocation at a piece's Chebyshev nodes is then one small linear system. That needs no iteration
and little compiling, and it stays stable where the equations are stiff.
"""

import casadi as ca
import numpy as np

from ocp.dynamics.deferred_correction import NODES, Flow, antiderivative
from ocp.numerics.compiled import Array, Pointwise

# Beyond this many components, the systems cost more than deferred corrections.
MOST_COMPONENTS = 12


class LinearFlow(Flow):
    reach = np.inf

    def __init__(self, y: ca.SX, inputs: ca.SX, p: ca.SX, rates: ca.SX) -> None:
        super().__init__(y, inputs, p, rates)
        self._terms = Pointwise([y, inputs, p], forcing=rates, matrix=ca.jacobian(rates, y).T)

    def fastest_rate(self, y: Array, inputs: Array, p: Array) -> float:
        terms = self._terms(y, inputs, p)
        return float(np.abs(terms.matrix[:: len(y) + 1]).max())

    def iterate(
        self, start: Array, widths: Array, inputs: Array, p: Array, least: Array, tolerance: float
    ) -> Array:
        """Every piece is solved for each unit start and for the forcing; those are then chained."""
        count = len(widths)
        size = len(start)
        terms = self._terms(np.zeros((*inputs.shape[:2], size)), inputs, p)
        # Components differ by many decades, so each is solved for in units of its own size.
        units = np.maximum(np.abs(start), least[1])
        matrices = terms.matrix.reshape(count, len(NODES), size, size) * (units / units[:, None])
        weights = widths[:, None, None] * antiderivative().T[1:]
        coupling = weights[:, :, None, :, None] * matrices.transpose(0, 2, 1, 3)[:, None]
        unknowns = (len(NODES) - 1) * size
        system = np.eye(unknowns) - coupling[:, :, :, 1:].reshape(count, unknowns, unknowns)
        forced = weights @ (terms.forcing / units)
        sides = np.concatenate([np.eye(size) + coupling[:, :, :, 0], forced[..., None]], axis=-1)
        try:
            responses = np.linalg.solve(system, sides.reshape(count, unknowns, size + 1))
        except np.linalg.LinAlgError:
            return np.empty((0, len(NODES), size))
        values = np.empty((count, len(NODES), size))
        first = np.append(start / units, 1)
        for piece, response in zip(values, responses, strict=True):
            piece[0] = first[:-1]
            piece[1:] = (response @ first).reshape(-1, size)
            first[:-1] = piece[-1]
        return values * units
