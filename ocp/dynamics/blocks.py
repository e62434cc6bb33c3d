"""Which states act on one another directly, and not only across the members of a coupling."""

import casadi as ca
import numpy as np
from scipy import sparse

from ocp.model.equations import Equations, per_model


class Blocks:
    """In a country, a block is a region: of each matrix, only the diagonal counts as a link.

    `of_state` numbers each state's block. The sparse matrix `controls[block, control]` says which
    controls act on a block, and `steered[control, constraint]` which path constraints a control
    reaches, at once or through such a block.
    """

    def __init__(self, equations: Equations) -> None:
        from scipy.sparse.csgraph import connected_components  # slow to import

        n = equations.x.numel()
        by_rates = _reads(equations, equations.rates)
        count, self.of_state = connected_components(by_rates[:, :n], directed=False)
        members = sparse.csr_matrix((np.ones(n), (self.of_state, np.arange(n))), (count, n))
        self.controls = members @ by_rates[:, n:]
        by_paths = _reads(equations, equations.excess("path"))
        self.steered = (by_paths[:, n:] + by_paths[:, :n] @ members.T @ self.controls).T.tocsr()


def _reads(equations: Equations, expressions: ca.SX) -> sparse.csr_matrix:
    """[expression, variable], for the states and then the controls, now or delayed."""
    expressions = equations.couplings.on_diagonals(expressions)
    rows, slots = ca.jacobian_sparsity(expressions, equations.point).get_triplet()
    variables = equations.layout.sources[slots]
    kept = variables >= 0
    entries = np.ones(kept.sum()), (np.array(rows, int)[kept], variables[kept])
    return sparse.csr_matrix(
        entries, (expressions.numel(), equations.x.numel() + equations.u.numel())
    )


blocks_of = per_model(Blocks)
