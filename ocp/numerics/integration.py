"""Adaptive integration of y' = f(y, inputs(t)), where the inputs may look back on y.

The span is covered piece by piece. On a piece the inputs are polynomials, CVODES advances y under
its own error control, and the outputs are stored as a polynomial; a piece on which that
polynomial is not accurate is halved. Earlier pieces then serve the delays (the method of steps).
A delay shorter than the piece is met by iterating on the piece until it reproduces itself.
"""

import functools
from collections.abc import Callable

import casadi as ca
import numpy as np

from ocp.model.compiled import Array, Buffered
from ocp.numerics.deadline import check_clock
from ocp.numerics.piecewise import Piecewise, interpolation_matrix, lobatto_nodes
from ocp.numerics.timeline import Instants, instants

Inputs = Callable[[Instants, Piecewise], Array]

NODES = lobatto_nodes(11)
_NARROWEST = 1e-13
_MOST_HALVINGS = 20_000
_COST_OF_FAILURE = 40
_LARGEST = 1e100
_NEGLIGIBLE = 1e-150
_FEEDBACK_ITERATIONS = 25


class IntegrationError(ArithmeticError):
    """The integration could not go past `time`, where y and the inputs had these values."""

    def __init__(self, time: float, values: Array, inputs: Array, so_far: Piecewise) -> None:
        super().__init__(f"integration stopped at t = {time:g}")
        self.time, self.values, self.inputs, self.so_far = time, values, inputs, so_far


class Flow:
    """A right-hand side, compiled to cross one piece at a time.

    `stepwise` are inputs that are constant on a piece and must not be interpolated.
    """

    def __init__(self, y: ca.SX, inputs: ca.SX, p: ca.SX, rates: ca.SX, stepwise: ca.SX) -> None:
        clock, width = ca.SX.sym("clock"), ca.SX.sym("width")
        scale = ca.SX.sym("scale", y.numel())
        series = ca.SX.sym("series", inputs.numel(), len(NODES))
        basis = [ca.SX(1), 2 * clock - 1]
        twice = 2 * basis[1]
        while len(basis) < len(NODES):
            basis.append(twice * basis[-1] - basis[-2])
        held = ca.SX.sym("held")
        given = ca.mtimes(series, ca.vertcat(*basis))
        rates = ca.substitute(rates, stepwise, held)
        rates = ca.substitute(rates, ca.vertcat(y, inputs), ca.vertcat(y * scale, given))
        self.stepwise = [ca.is_equal(symbol, stepwise) for symbol in inputs.elements()].index(True)
        self._equation = {
            "t": clock,
            "x": y,
            "p": ca.vertcat(width, held, scale, ca.vec(series), p),
            "ode": ca.densify(width * rates / scale),
        }
        self._integrators: dict[tuple[bool, float], Buffered] = {}

    def advance(self, start: Array, settings: Array, stiff: bool, tolerance: float) -> Array | None:
        """Return y at the piece's nodes after the first, or None if CVODES gives up."""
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
            cvodes = ca.integrator("piece", "cvodes", self._equation, 0, NODES[1:], options)
            self._integrators[stiff, tolerance] = Buffered(cvodes, ("x0", "p"), ("xf",))
        try:
            return self._integrators[stiff, tolerance](start, settings)[0]
        except RuntimeError as error:
            if "KeyboardInterrupt" in str(error):
                raise KeyboardInterrupt from None
            return None


class Integration:
    """One run of a flow across `edges`, at each of which the inputs may jump.

    A component is resolved to `tolerance` relative to its own size, down to `floor` times the
    largest it has been (or its `typical` size). `delay` is the shortest look-back, if any.
    """

    def __init__(
        self,
        flow: Flow,
        p: Array,
        inputs: Inputs,
        *,
        typical: Array,
        tolerance: float,
        floor: float | Array,
        delay: float = np.inf,
    ) -> None:
        self.flow, self.p, self.inputs, self.delay = flow, p, inputs, delay
        self.tolerance, self.floor = tolerance, floor
        self.peak = typical.copy()
        self.stiff = False
        self._edges = np.empty(65)
        self._coefficients = np.empty((64, len(NODES), len(typical)))
        self._count = 0

    def run(self, edges: Array, initial: Array) -> Piecewise:
        horizon = edges[-1] - edges[0]
        self._edges[0], value, halvings = edges[0], initial, 0
        past = self._with_piece(edges[1], initial[None].repeat(len(NODES), axis=0))
        table = self.inputs(instants(edges, NODES), past) if np.isinf(self.delay) else None
        for index in range(len(edges) - 1):
            pending, known = [edges[index + 1]], None if table is None else table[index]
            while pending:
                left, right = self._edges[self._count], pending[-1]
                at = functools.partial(instants, np.array([left, right]), NODES, horizon)
                values = self._cross(at, right - left, value, known)
                known = None
                if values is not None and self._accept(right, values):
                    value = values[-1]
                    pending.pop()
                    continue
                check_clock()
                halvings += 1 if values is not None else _COST_OF_FAILURE
                narrowest = _NARROWEST * max(horizon, abs(left))
                if right - left < narrowest or halvings > _MOST_HALVINGS:
                    so_far = self._with_piece(right, value[None].repeat(len(NODES), axis=0))
                    raise IntegrationError(left, value, self.inputs(at(), so_far)[0, -1], so_far)
                pending.append((left + right) / 2)
        return Piecewise(self._edges[: self._count + 1], self._coefficients[: self._count])

    def _cross(
        self, at: Callable[[], Instants], width: float, start: Array, known: Array | None
    ) -> Array | None:
        if known is not None:
            return self._advance(width, start, known)
        where = at()
        right = self._edges[self._count] + width
        values = start[None].repeat(len(NODES), axis=0)
        for _ in range(_FEEDBACK_ITERATIONS):
            inputs = self.inputs(where, self._with_piece(right, values))[0]
            advanced = self._advance(width, start, inputs)
            if advanced is None or width <= self.delay * (1 + 1e-9):
                return advanced
            if (np.abs(advanced - values) <= 10 * self.tolerance * self._size(advanced)).all():
                return advanced
            values = advanced
        return None

    def _advance(self, width: float, start: Array, inputs: Array) -> Array | None:
        series = (interpolation_matrix(NODES) @ inputs).ravel()
        held = inputs[len(NODES) // 2, self.flow.stepwise]
        peak = np.where(self.peak > _NEGLIGIBLE, self.peak, 1.0)
        # The last resort is for a component that is only the rounding noise of larger ones.
        for stiff, floor in ((self.stiff, self.floor), (True, self.floor), (True, 1e-3))[self.stiff :]:
            scale = np.maximum(np.abs(start), floor * peak)
            settings = np.concatenate([[width, held], scale, series, self.p])
            scaled = self.flow.advance(start / scale, settings, stiff, self.tolerance)
            if scaled is not None:
                self.stiff = stiff
                values = np.concatenate([start[None], scaled * scale])
                return values if np.abs(values).max() < _LARGEST else None
        return None

    def _size(self, values: Array) -> Array:
        return np.maximum(np.abs(values).max(axis=0), 1e-3 * self.peak)

    def _accept(self, right: float, values: Array) -> bool:
        """Keep the piece if its last two Chebyshev coefficients, which bound its error, are small."""
        tail = np.abs(self._with_piece(right, values).coefficients[-1, -2:]).max(axis=0)
        size = self._size(values)
        if not (tail <= 1e3 * self.tolerance * size + _NEGLIGIBLE).all():
            return False
        self.peak = np.maximum(self.peak, size)
        self._count += 1
        return True

    def _with_piece(self, right: float, values: Array) -> Piecewise:
        """The solution so far, with a trial piece up to `right`."""
        count = self._count
        if count == len(self._coefficients):
            self._edges = np.resize(self._edges, 2 * count + 1)
            self._coefficients = np.concatenate([self._coefficients, self._coefficients])
        self._edges[count + 1] = right
        self._coefficients[count] = interpolation_matrix(NODES) @ values
        return Piecewise(self._edges[: count + 2], self._coefficients[: count + 1])
