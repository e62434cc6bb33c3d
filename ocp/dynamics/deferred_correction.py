"""Crossing pieces of time with y' = f(y, inputs), giving y at each piece's Chebyshev nodes.

Deferred corrections on those nodes (Dutt, Greengard and Rokhlin, BIT 40, 2000) need no start-up
after a jump in the inputs, so they are several times faster here than a multistep method. Where
they do not converge, as on a stiff piece, CVODES takes over.
"""

import functools

import casadi as ca
import numpy as np
from numpy.polynomial import chebyshev

from ocp.model.point import PointLayout
from ocp.numerics.compiled import Array, Buffered, dense_column
from ocp.numerics.piecewise import interpolation_matrix, lobatto_nodes

NODES = lobatto_nodes(11)
BATCHES = (1, 8, 32)
# Each sweep gains about a digit. Convergence is looked at after each round of them.
_SWEEPS = 2
_ROUNDS = 13
# A piece is smooth enough if its last Chebyshev coefficients are within this many tolerances.
TAIL = 1e3
# CVODES may put an empty compartment this share of its scale below zero, where I^1.5 is undefined.
_NOISE = 1e-11


@functools.cache
def antiderivative() -> Array:
    """Takes a row of rates at the nodes to their integrals from 0 to each node."""
    integrals = chebyshev.chebint(interpolation_matrix(NODES), lbnd=-1, scl=0.5)
    matrix = chebyshev.chebval(2 * np.array(NODES) - 1, integrals)
    matrix[:, 0] = 0
    return matrix


@functools.cache
def _integrals() -> ca.DM:
    return ca.DM(antiderivative())


@functools.cache
def _tail() -> ca.DM:
    return ca.DM(interpolation_matrix(NODES)[-2:].T)


class Flow:
    """A compiled right-hand side. The inputs begin with a point's clocks; that for switches is
    constant on a piece and must not be interpolated."""

    has_cvodes = True
    # Rate times width that `iterate` can cross.
    reach = 6.0

    def __init__(self, y: ca.SX, inputs: ca.SX, p: ca.SX, rates: ca.SX) -> None:
        self._symbols = [y, inputs, p]
        self._expression = dense_column(rates)
        self._iterations: dict[int, Buffered] = {}
        self._integrators: dict[tuple[bool, float], Buffered] = {}

    @functools.cached_property
    def _rates(self) -> ca.Function:
        return ca.Function("rates", self._symbols, [self._expression])

    def iterate(
        self, start: Array, widths: Array, inputs: Array, p: Array, least: Array, tolerance: float
    ) -> Array:
        """Cross pieces in turn, up to the first that is rough, or before the first that does not
        converge. Return values[piece, node, :]. `least` holds the sizes below which a component is
        not resolved: in the iteration, and then in its polynomial."""
        size = next(size for size in BATCHES if size >= len(widths))
        if size not in self._iterations:
            self._iterations[size] = Buffered(
                self._piece.mapaccum(size, {"base": -1}) if size > 1 else self._piece
            )
        padded = np.zeros((size, 1 + inputs[0].size))
        padded[: len(widths), 0] = widths
        padded[: len(widths), 1:] = inputs.reshape(len(widths), -1)
        shared = np.concatenate([[tolerance], least.ravel(), p])
        _, values, settled = self._iterations[size](
            np.append(start, 1), padded, np.tile(shared, size)
        )
        return values.reshape(size, len(NODES), -1)[: int(settled.sum())]

    def _sweep(self) -> ca.Function:
        """Euler's method carries each node's change of rate on to the later nodes."""
        y, inputs, p = self._symbols
        count = len(NODES)
        carried, integral, before = (ca.SX.sym("at_node", y.numel()) for _ in range(3))
        width = ca.SX.sym("width")
        gap = ca.SX.sym("gap")
        rates = self._rates(value := carried + width * integral, inputs, p)
        node = ca.Function(
            "node",
            [carried, integral, before, inputs, width, gap, p],
            [carried + width * gap * (rates - before), value, rates],
        )
        return node.mapaccum(count, {"base": -1}).expand()

    @functools.cached_property
    def _piece(self) -> ca.Function:
        """(start and whether to go on, width and inputs, what pieces share) -> the same first
        argument at the end, the values, and whether they settled."""
        n, inputs, p = (symbols.numel() for symbols in self._symbols)
        count = len(NODES)
        sweep = self._sweep()
        # Each call into CasADi costs more than a sweep does, so the graph is built in few of them.
        sizes = [n, 1, 1, inputs * count, 1, n, n, p]
        data = ca.MX.sym("data", sum(sizes))
        start, going, width, given, tolerance, resolved, followed, parameters = ca.vertsplit(
            data, np.cumsum([0, *sizes]).tolist()
        )
        given = ca.reshape(given, inputs, count)
        work = ca.MX.sym("work", n, 2 * count + 1)
        values = work[:, :count]
        rates = work[:, count:-1]
        gaps = ca.DM(np.diff(NODES, append=1).tolist()).T
        for _ in range(_SWEEPS):
            before = values[:, -1]
            integrals = ca.mtimes(rates, _integrals())
            _, values, rates = sweep(start, integrals, rates, given, width, gaps, parameters)
        sizes = ca.fmax(ca.fmax(ca.fabs(start), ca.fabs(before)), resolved)
        settled = ca.fabs(values[:, -1] - before) <= tolerance * sizes
        improve = ca.Function("improve", [work, data], [ca.horzcat(values, rates, settled)])
        either = ca.Function.if_else("either", improve, ca.Function("rest", [work, data], [work]))
        wanted = going * (width > 0)
        busy = wanted * (ca.sum1(work[:, -1]) < n)
        rounds = ca.Function("round", [work, data], [either(busy, work, data)])
        work = rounds.fold(_ROUNDS)(ca.MX.zeros(work.shape), data)
        values = work[:, :count]
        settled = ca.sum1(work[:, -1]) == n
        sizes = ca.fmax(ca.sum2(ca.fabs(values)), followed)
        tails = ca.sum2(ca.fabs(ca.mtimes(values, _tail())))
        smooth = ca.sum1(tails <= 2 * TAIL * tolerance * sizes) == n
        whole = ca.Function(
            "piece", [data], [ca.vertcat(values[:, -1], settled * smooth), values, settled]
        )
        parts = [ca.MX.sym("given", size) for size in (n + 1, 1 + inputs * count, 1 + 2 * n + p)]
        return ca.Function("piece", parts, whole.call([ca.vcat(parts)]))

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
        clock = ca.SX.sym("clock")
        width = ca.SX.sym("width")
        scale = ca.SX.sym("scale", y.numel())
        series = ca.SX.sym("series", inputs.numel(), len(NODES))
        basis = [ca.SX(1), 2 * clock - 1]
        while len(basis) < len(NODES):
            basis.append(2 * basis[1] * basis[-1] - basis[-2])
        given = ca.mtimes(series, ca.vertcat(*basis))
        given[PointLayout.INSIDE] = series[PointLayout.INSIDE, 0]
        cleared = ca.if_else(ca.logic_and(y < 0, y > -_NOISE), 0, y)
        rates = width * self._rates(cleared * scale, given, p) / scale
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
