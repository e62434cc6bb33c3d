"""The sensitivities of a small model without delays or moving breaks, after its states.

S' = A(t) S + B(t) is linear, so on each piece of the states it is one linear system at the
Chebyshev nodes. That is several times faster than iterating on the states and S together.
"""

import functools

import numpy as np
from numpy.polynomial import chebyshev

from ocp.dynamics.deferred_correction import NODES
from ocp.numerics.compiled import Array
from ocp.numerics.piecewise import interpolation_matrix


@functools.cache
def _integrals() -> Array:
    """Takes rates at the nodes after the first to their integrals from 0 to those nodes. Leaving
    the first out damps a stiff component, as Radau's rule does."""
    coefficients = chebyshev.chebint(interpolation_matrix(NODES[1:]), lbnd=-1, scl=0.5)
    return chebyshev.chebval(2 * np.array(NODES[1:]) - 1, coefficients).T


def solve_linear(widths: Array, by_states: Array, forcing: Array, initial: Array) -> Array:
    """S[piece, node, state, parameter], from A = by_states[piece, node, state, state] and
    B = forcing[piece, node, state, parameter] at the nodes after the first."""
    pieces, nodes, n, count = forcing.shape
    weights = widths[:, None, None] * _integrals()
    coupling = np.einsum("pjk,pkab->pjakb", weights, by_states).reshape(pieces, nodes * n, -1)
    forced = (weights @ forcing.reshape(pieces, nodes, -1)).reshape(pieces, nodes * n, count)
    carried = np.broadcast_to(np.tile(np.eye(n), (nodes, 1)), (pieces, nodes * n, n))
    solved = np.linalg.solve(
        np.eye(nodes * n) - coupling, np.concatenate([carried, forced], axis=-1)
    )
    values = np.empty((pieces, nodes + 1, n, count))
    start = initial
    for piece, both in enumerate(solved):
        values[piece, 0] = start
        values[piece, 1:] = (both[:, :n] @ start + both[:, n:]).reshape(nodes, n, count)
        start = values[piece, -1]
    return values
