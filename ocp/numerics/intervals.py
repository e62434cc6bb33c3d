"""Interval arithmetic on CasADi expressions: bounds that hold over a whole box of inputs.

The bounds may be too wide, but close in as the box shrinks, so no feature is too narrow for them
(Moore, Kearfott and Cloud, Introduction to Interval Analysis, 2009). Rounding is not directed.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np

from ocp.numerics.compiled import Array


class Interval(NamedTuple):
    low: Array
    high: Array


def _hull(*values: Array) -> Interval:
    """Passes over NaN, which here is zero times infinity."""
    return Interval(functools.reduce(np.fmin, values), functools.reduce(np.fmax, values))


def _multiply(a: Interval, b: Interval) -> Interval:
    return _hull(a.low * b.low, a.low * b.high, a.high * b.low, a.high * b.high)


def _invert(a: Interval) -> Interval:
    low = np.where((a.low < 0) & (a.high >= 0), -np.inf, 1 / a.high)
    return Interval(low, np.where((a.low <= 0) & (a.high > 0), np.inf, 1 / a.low))


def _magnitude(a: Interval) -> Interval:
    return Interval(np.maximum(np.maximum(a.low, -a.high), 0), np.maximum(-a.low, a.high))


def _rising(
    function: Callable[[Array], Array], least: float = -np.inf, most: float = np.inf
) -> Callable[[Interval], Interval]:
    """A rising function, defined from `least` to `most`."""
    return lambda a: Interval(
        function(np.maximum(a.low, least)), function(np.minimum(a.high, most))
    )


def _cosine(a: Interval) -> Interval:
    def holds(phase: float) -> np.ndarray:
        return np.floor((a.high - phase) / (2 * np.pi)) >= np.ceil((a.low - phase) / (2 * np.pi))

    ends = _hull(np.cos(a.low), np.cos(a.high))
    return Interval(np.where(holds(np.pi), -1, ends.low), np.where(holds(0), 1, ends.high))


def _sine(a: Interval) -> Interval:
    return _cosine(Interval(a.low - np.pi / 2, a.high - np.pi / 2))


def _power(base: Interval, exponent: Interval) -> Interval:
    whole = (exponent.low == exponent.high) & (exponent.low % 1 == 0)
    low = np.where(whole, base.low, np.maximum(base.low, 0))
    nearest_zero = np.minimum(np.maximum(0.0, low), base.high)
    values = _hull(*(b**e for b in (low, nearest_zero, base.high) for e in exponent))
    pole = (exponent.low < 0) & (exponent.low % 2 == 1) & (low < 0) & (base.high >= 0)
    return Interval(np.where(pole, -np.inf, values.low), values.high)


def _compare(test: Callable[[Array, Array], Array]) -> Callable[[Interval, Interval], Interval]:
    return lambda a, b: Interval(1.0 * test(a.high, b.low), 1.0 * test(a.low, b.high))


def _equal(a: Interval, b: Interval) -> Interval:
    return _multiply(_compare(np.less_equal)(a, b), _compare(np.less_equal)(b, a))


def _truth(a: Interval) -> Interval:
    return _rising(np.sign)(_magnitude(a))


def _negation(a: Interval) -> Interval:
    return Interval(1 - a.high, 1 - a.low)


_RULES: dict[int, Callable[..., Interval]] = {
    ca.OP_ADD: lambda a, b: Interval(a.low + b.low, a.high + b.high),
    ca.OP_SUB: lambda a, b: Interval(a.low - b.high, a.high - b.low),
    ca.OP_NEG: lambda a: Interval(-a.high, -a.low),
    ca.OP_TWICE: _rising(lambda x: 2 * x),
    ca.OP_MUL: _multiply,
    ca.OP_INV: _invert,
    ca.OP_DIV: lambda a, b: _multiply(a, _invert(b)),
    ca.OP_SQ: lambda a: _rising(np.square)(_magnitude(a)),
    ca.OP_POW: _power,
    ca.OP_CONSTPOW: _power,
    ca.OP_FABS: _magnitude,
    ca.OP_SIGN: _rising(np.sign),
    ca.OP_FMIN: lambda a, b: Interval(*map(np.minimum, a, b)),
    ca.OP_FMAX: lambda a, b: Interval(*map(np.maximum, a, b)),
    ca.OP_LE: _compare(np.less_equal),
    ca.OP_LT: _compare(np.less),
    ca.OP_EQ: _equal,
    ca.OP_NOT: lambda a: _negation(_truth(a)),
    ca.OP_IF_ELSE_ZERO: lambda a, b: _multiply(_truth(a), b),
    ca.OP_EXP: _rising(np.exp),
    ca.OP_LOG: _rising(np.log, 0),
    ca.OP_SQRT: _rising(np.sqrt, 0),
    ca.OP_SIN: _sine,
    ca.OP_COS: _cosine,
    ca.OP_TAN: lambda a: _multiply(_sine(a), _invert(_cosine(a))),
    ca.OP_SINH: _rising(np.sinh),
    ca.OP_COSH: lambda a: _rising(np.cosh)(_magnitude(a)),
    ca.OP_TANH: _rising(np.tanh),
    ca.OP_ASIN: _rising(np.arcsin, -1, 1),
    ca.OP_ACOS: lambda a: _rising(lambda x: np.arccos(-x), -1, 1)(Interval(-a.high, -a.low)),
    ca.OP_ATAN: _rising(np.arctan),
}


class Enclosure:
    """Bounds a column of expressions. NaN bounds mean that it is undefined on the whole box."""

    def __init__(self, inputs: Sequence[ca.SX], outputs: ca.SX) -> None:
        function = ca.Function("enclosed", list(inputs), [ca.densify(outputs)])
        self._size = outputs.numel()
        self._steps = []
        for k in range(function.n_instructions()):
            code = function.instruction_id(k)
            constant = np.array(function.instruction_constant(k)) if code == ca.OP_CONST else None
            places = function.instruction_input(k), function.instruction_output(k)
            self._steps.append((code, *places, constant))

    @np.errstate(all="ignore")
    def __call__(self, *boxes: Interval | Array) -> Interval:
        """Take a box, or exact values, of shape (..., size) for each input."""
        given = [box if isinstance(box, Interval) else Interval(box, box) for box in boxes]
        shape = (*given[0].low.shape[:-1], self._size)
        result = Interval(np.empty(shape), np.empty(shape))
        work = dict[int, Interval]()
        for code, sources, targets, constant in self._steps:
            if code == ca.OP_OUTPUT:
                (source,) = sources
                _, entry = targets
                result.low[..., entry], result.high[..., entry] = work[source]
                continue
            (target,) = targets
            if constant is not None:
                work[target] = Interval(constant, constant)
            elif code == ca.OP_INPUT:
                box, entry = sources
                work[target] = Interval(given[box].low[..., entry], given[box].high[..., entry])
            else:
                work[target] = _RULES[code](*(work[source] for source in sources))
        return result
