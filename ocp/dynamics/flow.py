"""Crossing pieces of time with y' = f(y, inputs), giving y at each piece's Chebyshev nodes.

Picard's iteration on those nodes (Clenshaw and Norton, Comput. J. 6, 1963) needs no start-up
after a jump in the inputs, so it is several times faster here than a multistep method. Where it
does not converge, as on a stiff piece, CVODES takes over.
"""

import functools

import casadi as ca
import numpy as np
from numpy.polynomial import chebyshev

from ocp.dynamics.piecewise import interpolation_matrix, lobatto_nodes
from ocp.model.compiled import Array, Buffered
from ocp.model.point import PointLayout

NODES = lobatto_nodes(11)
BATCHES = (1, 6, 24)


@functools.cache
def _antiderivative() -> ca.DM:
    """Takes a row of rates at the nodes to their integrals from 0 to each node."""
    integrals = chebyshev.chebint(interpolation_matrix(NODES), lbnd=-1, scl=0.5)
    matrix = chebyshev.chebval(2 * np.array(NODES) - 1, integrals)
    matrix[:, 0] = 0
    return ca.DM(matrix)


class Flow:
    """A compiled right-hand side. The inputs begin with a point's clocks; that for switches is
    constant on a piece and must not be interpolated."""

    def __init__(self, y: ca.SX, inputs: ca.SX, p: ca.SX, rates: ca.SX) -> None:
        self._symbols, self._expression = [y, inputs, p], ca.densify(rates)
        self._rates = ca.Function("rates", self._symbols, [self._expression])
        self._iterations: dict[tuple[int, int], Buffered] = {}
        self._piece = functools.cache(self._build_piece)
        self._integrators: dict[tuple[bool, float], Buffered] = {}

    def iterate(
        self, start: Array, widths: Array, inputs: Array, p: Array, sweeps: int
    ) -> tuple[Array, Array]:
        """Cross a batch of pieces in turn. Return values[piece, node, :] and how far the last of
        the `sweeps` moved each piece's end."""
        count = len(widths)
        size = next(size for size in BATCHES if size >= count)
        if (size, sweeps) not in self._iterations:
            piece = self._piece(sweeps)
            self._iterations[size, sweeps] = Buffered(piece.mapaccum(size) if size > 1 else piece)
        padded = np.minimum(np.arange(size), count - 1)
        _, values, moves = self._iterations[size, sweeps](
            start, widths[padded], inputs[padded], np.tile(p, size)
        )
        return values.reshape(size, len(NODES), -1)[:count], moves[:count]

    @functools.cached_property
    def _sweep(self) -> ca.Function:
        y, inputs, p = self._symbols
        values, given = (
            ca.SX.sym("at_nodes", symbols.numel(), len(NODES)) for symbols in (y, inputs)
        )
        width = ca.SX.sym("width")
        improved = y + width * ca.mtimes(self._rates(values, given, p), _antiderivative())
        return ca.Function("sweep", [values, y, width, given, p], [improved])

    def _build_piece(self, sweeps: int) -> ca.Function:
        _, start, *rest = self._sweep.mx_in()
        before = self._sweep.fold(sweeps - 1)(ca.repmat(start, 1, len(NODES)), start, *rest)
        values = self._sweep(before, start, *rest)
        return ca.Function(
            "piece", [start, *rest], [values[:, -1], values, (values - before)[:, -1]]
        )

    @functools.cached_property
    def _diagonal(self) -> Buffered:
        diagonal = ca.densify(ca.diag(ca.jacobian(self._expression, self._symbols[0])))
        return Buffered(ca.Function("diagonal", self._symbols, [diagonal]))

    def fastest_rate(self, y: Array, inputs: Array, p: Array) -> float:
        (diagonal,) = self._diagonal(y, inputs, p)
        return float(np.abs(diagonal).max())

    @functools.cached_property
    def _scaled_equation(self) -> dict[str, ca.SX]:
        y, inputs, p = self._symbols
        clock, width, scale = ca.SX.sym("clock"), ca.SX.sym("width"), ca.SX.sym("scale", y.numel())
        series = ca.SX.sym("series", inputs.numel(), len(NODES))
        basis = [ca.SX(1), 2 * clock - 1]
        while len(basis) < len(NODES):
            basis.append(2 * basis[1] * basis[-1] - basis[-2])
        given = ca.mtimes(series, ca.vertcat(*basis))
        given[PointLayout.INSIDE] = series[PointLayout.INSIDE, 0]
        rates = width * self._rates(y * scale, given, p) / scale
        return {
            "t": clock,
            "x": y,
            "p": ca.vertcat(width, scale, ca.vec(series), p),
            "ode": ca.densify(rates),
        }

    def cvodes(
        self,
        start: Array,
        width: float,
        inputs: Array,
        p: Array,
        *,
        scale: Array,
        stiff: bool,
        tolerance: float,
    ) -> Array | None:
        """Cross one piece, with errors relative to `scale`; None if CVODES gives up."""
        if (stiff, tolerance) not in self._integrators:
            options = {
                "reltol": tolerance,
                "abstol": tolerance * 1e-2,
                "linear_multistep_method": "bdf" if stiff else "adams",
                "nonlinear_solver_iteration": "newton" if stiff else "functional",
                "max_num_steps": 1000 if stiff else 150,
                "disable_internal_warnings": True,
                "show_eval_warnings": False,
            }
            cvodes = ca.integrator("piece", "cvodes", self._scaled_equation, 0, NODES[1:], options)
            self._integrators[stiff, tolerance] = Buffered(cvodes, ("x0", "p"), ("xf",))
        settings = np.concatenate(
            [[width], scale, (interpolation_matrix(NODES) @ inputs).ravel(), p]
        )
        try:
            (scaled,) = self._integrators[stiff, tolerance](start / scale, settings)
        except RuntimeError:
            return None
        return np.concatenate([start[None], scaled * scale])
