"""Fixed steps across a grid: classical RK4, or an implicit step of the same order if stiff.

Both need their inputs, and give their values, at the start, middle and end of each step.
"""

from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from ocp.dynamics.coupled import Rates
from ocp.numerics.compiled import Array, Buffered

STAGES = (0.0, 0.5, 1.0)
SIMPSON = np.array([1, 4, 1]) / 6
_LOBATTO_IIIC = np.array([[1 / 6, -1 / 3, 1 / 6], [1 / 6, 5 / 12, -1 / 12], [1 / 6, 2 / 3, 1 / 6]])
_FEEDBACK_ITERATIONS = 15


@dataclass(frozen=True, eq=False)
class Feedback:
    """Inputs that depend on earlier values: the last axis of `weights * values.flat[index]`,
    summed, is added to the input `slots`. Arrays are [step, node, slot, term]."""

    slots: list[int]
    index: np.ndarray
    weights: Array
    spans: list[tuple[slice, bool]]


def spans(needed: np.ndarray) -> list[tuple[slice, bool]]:
    """The method of steps: runs of steps whose delayed values are known beforehand.

    `needed` is the latest step that each step looks back on. One that needs itself is flagged.
    """
    needed = np.maximum.accumulate(needed)
    runs = []
    first = 0
    while first < len(needed):
        last = int(needed.searchsorted(first))
        runs.append((slice(first, max(last, first + 1)), last <= first))
        first = max(last, first + 1)
    return runs


class Stepper:
    """Marches y' = rates(y, inputs, p). The step's own data are its width and the sizes of y."""

    def __init__(self, y: ca.SX, inputs: ca.SX, p: ca.SX, rates: ca.SX, *, implicit: bool) -> None:
        flow = ca.Function("flow", [y, inputs, p], [ca.densify(rates)])
        self.size = y.numel()
        self._step = (_lobatto_step if implicit else _rk4_step)(flow)
        self._runs: dict[int, Buffered] = {}

    def march(
        self,
        initial: Array,
        widths: Array,
        inputs: Array,
        p: Array,
        sizes: Array,
        feedback: Feedback | None,
    ) -> Array:
        """Return values[step, node, component] for inputs[step, node, input]."""
        values = np.zeros((len(widths), 3, self.size))
        shared = np.append(p, sizes)[None].repeat(len(widths), axis=0)

        def advance(span: slice, start: Array) -> None:
            given = inputs[span]
            if feedback:
                given = given.copy()
                terms = feedback.weights[span] * values.ravel()[feedback.index[span]]
                given[..., feedback.slots] += terms.sum(axis=-1)
            ends, middles = self._run(len(given))(start, given, widths[span], shared[span])
            values[span, 0] = np.concatenate([start[None], ends[:-1]])
            values[span, 1] = middles
            values[span, 2] = ends

        for span, looks_at_itself in (
            feedback.spans if feedback else [(slice(0, len(widths)), False)]
        ):
            start = values[span.start - 1, 2] if span.start else initial
            if not looks_at_itself:
                advance(span, start)
                continue
            values[span] = start
            for _ in range(_FEEDBACK_ITERATIONS):
                before = values[span.start, 2].copy()
                advance(span, start)
                if (np.abs(values[span.start, 2] - before) <= 1e-11 * sizes).all():
                    break
        return values

    def _run(self, count: int) -> Buffered:
        if count not in self._runs:
            if len(self._runs) > 200:
                self._runs.clear()
            self._runs[count] = Buffered(self._step.mapaccum(count) if count > 1 else self._step)
        return self._runs[count]


class CoupledStepper:
    """RK4 as `Stepper` takes it, for `rates` that hold products of matrices, and so run in
    NumPy."""

    def __init__(self, rates: Rates) -> None:
        self._rates = rates

    def march(
        self,
        initial: Array,
        widths: Array,
        inputs: Array,
        p: Array,
        sizes: Array,
        feedback: Feedback | None,
    ) -> Array:
        values = np.empty((len(widths), 3, len(initial)))
        y = initial
        for step, (h, given) in enumerate(zip(widths, inputs, strict=True)):
            after, halfway = _rk4(self._rates, y, h, given, p)
            values[step] = y, halfway, after
            y = after
        return values


def _symbols(kind: type, flow: ca.Function) -> list[ca.SX]:
    size, inputs, p = (flow.numel_in(index) for index in range(3))
    shapes = [(size, 1), (inputs, 3), (1, 1), (p + size, 1)]
    return [kind.sym(f"argument{index}", *shape) for index, shape in enumerate(shapes)]  # type: ignore[attr-defined]


def _rk4(flow: Rates, y: Any, h: Any, inputs: Any, p: Any) -> tuple[Any, Any]:
    """The values at the end and at the middle of one step, in symbols or in numbers."""
    start, middle, end = inputs
    k1 = flow(y, start, p)
    k2 = flow(y + h / 2 * k1, middle, p)
    k3 = flow(y + h / 2 * k2, middle, p)
    k4 = flow(y + h * k3, end, p)
    after = y + h / 6 * (k1 + 2 * (k2 + k3) + k4)
    halfway = (y + after) / 2 + h / 8 * (k1 - flow(after, end, p))  # cubic Hermite
    return after, halfway


def _rk4_step(flow: ca.Function) -> ca.Function:
    y, inputs, h, shared = arguments = _symbols(ca.SX, flow)
    p = shared[: flow.numel_in(2), 0]
    after, halfway = _rk4(flow, y, h, ca.horzsplit(inputs), p)
    return ca.Function("rk4", arguments, [after, halfway])


def _lobatto_step(flow: ca.Function) -> ca.Function:
    """Lobatto IIIC: order 4, L-stable, with its stages where RK4 has them."""
    size = flow.numel_in(0)
    count = flow.numel_in(2)
    y, inputs, h, shared = arguments = _symbols(ca.SX, flow)
    unknown = ca.SX.sym("stages", size, 3)
    sizes = ca.diag(shared[count:])
    stages = ca.mtimes(sizes, unknown)
    slopes = ca.horzcat(*(flow(stages[:, j], inputs[:, j], shared[:count, 0]) for j in range(3)))
    residual = (stages - y - h * ca.mtimes(slopes, _LOBATTO_IIIC.T)) / shared[count:]
    equation = ca.Function("stages", [ca.vec(unknown), *arguments], [ca.vec(residual)])
    options = {"abstol": 1e-15, "abstolStep": 1e-13, "max_iter": 12, "error_on_fail": False}
    quiet = {"line_search": False, "show_eval_warnings": False}
    newton = ca.rootfinder("newton", "newton", equation, options | quiet)

    y, _, _, shared = arguments = _symbols(ca.MX, flow)
    solved = ca.reshape(newton(ca.repmat(y / shared[count:], 3), *arguments), size, 3)
    return ca.Function("lobatto", arguments, [solved[:, j] * shared[count:] for j in (2, 1)])
