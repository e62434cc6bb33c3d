"""A sparse NLP with exact derivatives, assembled from functions that are differentiated once.

The objective and the constraints are the rows of

    linear @ v + sum over terms of scatter @ F(gather @ v + offset)

where F acts on each node alone. Its Jacobian and Hessian are block diagonal, so the whole NLP's
are two sparse products away, whatever delays or integrals the constant matrices hold.
"""

import functools
from dataclasses import dataclass

import casadi as ca
import numpy as np
from scipy import sparse

from ocp.numerics.compiled import Array, BlockDiagonal, Pointwise


class Local:
    """`outputs(variables; constants, p)` at one node. The first output is a cost."""

    def __init__(self, variables: ca.SX, constants: ca.SX, p: ca.SX, outputs: ca.SX) -> None:
        self._inputs = [variables, constants, p]
        self._outputs = ca.densify(outputs)
        self.values = ca.Function("values", self._inputs, [self._outputs])

    @functools.cached_property
    def derivatives(self) -> list[ca.Function]:
        """The cost, its gradient, the Jacobian, and the Hessian of weighted outputs."""
        inputs = self._inputs
        outputs = self._outputs
        variables = self._inputs[0]
        weights = ca.SX.sym("weights", outputs.numel())
        hessian = ca.hessian(ca.dot(weights, outputs), variables)[0]
        return [
            ca.Function("cost", inputs, [outputs[0]]),
            ca.Function("gradient", inputs, [ca.gradient(outputs[0], variables)]),
            ca.Function("jacobian", inputs, [ca.jacobian(outputs, variables)]),
            ca.Function("hessian", [*inputs, weights], [hessian]),
        ]

    @functools.cached_property
    def in_arrays(self) -> tuple[Pointwise, BlockDiagonal, BlockDiagonal]:
        """The outputs, their Jacobian and the Hessian of weighted outputs, at many nodes."""
        variables, constants, p = self._inputs
        weights = ca.SX.sym("weights", self._outputs.numel())
        hessian = ca.hessian(ca.dot(weights, self._outputs), variables)[0]
        return (
            Pointwise(self._inputs, outputs=self._outputs),
            BlockDiagonal(self._inputs, ca.jacobian(self._outputs, variables)),
            BlockDiagonal([variables, constants, weights, p], hessian),
        )


@dataclass(frozen=True, eq=False)
class Term:
    """`scatter` places the outputs in the constraints; `weights` add the costs to the objective."""

    local: Local
    gather: sparse.csc_matrix
    scatter: sparse.csc_matrix
    weights: Array


def to_casadi(matrix: sparse.spmatrix) -> ca.DM:
    matrix = matrix.tocsc()
    matrix.sort_indices()
    pattern = ca.Sparsity(*matrix.shape, matrix.indptr.tolist(), matrix.indices.tolist())
    return ca.DM(pattern, ca.DM(matrix.data.tolist())) if matrix.nnz else ca.DM(*matrix.shape)


def assemble(
    linear: sparse.spmatrix, terms: list[Term]
) -> tuple[ca.Function, dict[str, ca.Function]]:
    """Return the NLP and its derivatives. Its parameter is p, then each term's offset and
    constants."""
    rows, size = linear.shape
    v = ca.MX.sym("v", size)
    multipliers = ca.MX.sym("lam_g", rows)
    factor = ca.MX.sym("lam_f")
    lengths = [terms[0].local.values.numel_in(2)]
    for term in terms:
        lengths += [term.gather.shape[0], term.local.values.numel_in(1) * len(term.weights)]
    data = ca.MX.sym("data", sum(lengths))
    p, *given = ca.vertsplit(data, np.cumsum([0, *lengths]).tolist())

    jacobian = ca.MX(to_casadi(linear))
    objective = ca.MX(0)
    constraints = ca.mtimes(jacobian, v)
    gradient = ca.MX.zeros(size)
    hessian = ca.MX(size, size)
    for term, offset, constants in zip(terms, given[::2], given[1::2], strict=True):
        local = term.local
        count = len(term.weights)
        cost_at, gradient_at, jacobian_at, hessian_at = local.derivatives
        picking = to_casadi(term.gather)
        gather, spread = ca.MX(picking), ca.MX(picking.T)
        scatter = ca.MX(to_casadi(term.scatter))
        weights = ca.MX(ca.DM(term.weights.tolist()))
        inputs = [
            ca.reshape(ca.mtimes(gather, v) + offset, -1, count),
            ca.reshape(constants, local.values.numel_in(1), count),
            p,
        ]
        objective += ca.mtimes(cost_at.map(count)(*inputs), weights)
        gradient += ca.mtimes(
            spread, ca.vec(ca.mtimes(gradient_at.map(count)(*inputs), ca.diag(weights)))
        )
        constraints += ca.mtimes(scatter, ca.vec(local.values.map(count)(*inputs)))
        blocks = _block_diagonal(jacobian_at, count, inputs)
        jacobian += ca.mtimes(ca.mtimes(scatter, blocks), gather)
        seeds = ca.reshape(ca.densify(ca.mtimes(multipliers.T, scatter)), -1, count)
        seeds = ca.vertcat(factor * weights.T, seeds[1:, :])
        blocks = _block_diagonal(hessian_at, count, [*inputs, seeds])
        hessian += ca.mtimes(spread, ca.mtimes(blocks, gather))

    objective = ca.densify(objective)
    constraints = ca.densify(constraints)
    nlp = ca.Function("nlp", [v, data], [objective, constraints], ["x", "p"], ["f", "g"])
    return nlp, {
        "grad_f": ca.Function("grad_f", [v, data], [objective, ca.densify(gradient)]),
        "jac_g": ca.Function("jac_g", [v, data], [constraints, jacobian]),
        "hess_lag": ca.Function("hess_lag", [v, data, factor, multipliers], [ca.triu(hessian)]),
    }


def _block_diagonal(function: ca.Function, count: int, inputs: list[ca.MX]) -> ca.MX:
    """Blocks side by side and blocks on a diagonal store their entries in the same order."""
    pattern = ca.kron(ca.Sparsity.diag(count), function.sparsity_out(0))
    return (
        ca.sparsity_cast(function.map(count)(*inputs), pattern)
        if pattern.nnz()
        else ca.MX(*pattern.shape)
    )
