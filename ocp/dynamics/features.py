"""Finding what happens between samples: switches, and pulses or dips of any width.

Samples can fall on either side of a narrow feature, and bounds over an interval cannot. So time
is cut until the samples of each nonlinear term come close to its bounds, and lie on a polynomial.
"""

from collections.abc import Callable

import casadi as ca
import numpy as np

from ocp import limits
from ocp.dynamics.timeline import between
from ocp.model.equations import Equations, per_model
from ocp.model.point import Instants
from ocp.model.system import System
from ocp.numerics.compiled import Array, Pointwise, any_along, column
from ocp.numerics.intervals import Enclosure, Interval
from ocp.numerics.piecewise import interpolation_matrix, lobatto_nodes

_NODES = lobatto_nodes(11)
# Shares of a term's largest value: by which its bounds may exceed its samples, to which a
# polynomial must follow it, and below which it is flat.
_UNSEEN = 0.1
_ROUGH = 1e-7
_FLAT = 1e-12
# A share of the horizon. Below it, rounding in t is coarser than the cut.
_NARROWEST = 1e-12
# A switch is closed in on this many times faster than by halving, for the same number of calls.
_PARTS = 16
_LEVELS = 12
_GROWING = (ca.OP_EXP, ca.OP_SINH, ca.OP_COSH)
_CURVED = (ca.OP_TANH, ca.OP_ATAN, ca.OP_SIN, ca.OP_COS, ca.OP_TAN)
_ALGEBRAIC = (ca.OP_SQ, ca.OP_POW, ca.OP_CONSTPOW, ca.OP_SQRT, ca.OP_LOG, ca.OP_MUL)


class UnresolvedError(ArithmeticError):
    """A term changes too often to be followed."""


class Terms:
    """The parts of some expressions that can shape a narrow feature as `variables` move."""

    def __init__(self, equations: Equations, expressions: ca.SX, variables: ca.SX) -> None:
        inputs = [equations.point, equations.p]
        found = column(_shapes(equations, expressions, variables))
        self.count = found.numel()
        if self.count:
            self.values = Pointwise(inputs, terms=found)
            self.bounds = Enclosure(inputs, found)


def _shapes(equations: Equations, expressions: ca.SX, variables: ca.SX) -> list[ca.SX]:
    if not ca.depends_on(expressions, variables):
        return []
    function = ca.Function("terms", [equations.point, equations.p], [expressions])
    nodes = function.instructions_sx()
    found = []
    others = equations.point[equations.layout.moving]
    in_time = not ca.depends_on(variables, others)
    watched = (*_GROWING, *_CURVED, ca.OP_DIV, ca.OP_INV, *(_ALGEBRAIC if in_time else ()))
    for k in range(function.n_instructions()):
        if (code := function.instruction_id(k)) not in watched:
            continue
        node = nodes[k]
        parts = [node.dep(index) for index in range(node.n_dep())]
        if code in (ca.OP_DIV, ca.OP_INV):
            # The reciprocal of a sum of compartments has no bump to hide.
            if ca.depends_on(parts[-1], variables) and (
                in_time or not ca.is_linear(parts[-1], variables)
            ):
                found.append(1 / parts[-1])
        elif code in _ALGEBRAIC:
            moving = [ca.depends_on(part, variables) for part in parts]
            if (all if code == ca.OP_MUL else any)(moving) and not ca.depends_on(node, others):
                found.append(node)
        elif ca.depends_on(node, variables):
            found.append(ca.atan(node) if code in _GROWING else node)  # which would overflow
    return found


@np.errstate(all="ignore")
def resolve_terms(
    terms: Terms,
    p: Array,
    edges: Array,
    point_at: Callable[[Instants], Array],
    rough: float = _ROUGH,
) -> Array:
    """The further edges that the terms need, along the points that `point_at` gives."""
    horizon = edges[-1] - edges[0]
    peak = np.zeros(terms.count)
    left = edges[:-1]
    right = edges[1:]
    done = []
    while len(left):
        point = point_at(between(left, right, _NODES, horizon))
        values = terms.values(point, p).terms
        values = np.where(np.isfinite(values), values, np.nan)
        low = values.min(axis=1)
        high = values.max(axis=1)
        peak = np.fmax(peak, np.fmax.reduce(np.fmax(-low, high)))
        bounds = terms.bounds(Interval(point.min(axis=1), point.max(axis=1)), p)
        unseen = np.maximum(low - bounds.low, bounds.high - high) > _UNSEEN * peak
        tail = np.abs(interpolation_matrix(_NODES)[-2:] @ values).max(axis=1)
        cut = np.asarray((unseen | (tail > rough * peak)).any(axis=1))
        cut &= right - left > _NARROWEST * horizon
        done.append((left[~cut], (high - low)[~cut]))
        middle = (left + right)[cut] / 2
        left = np.append(left[cut], middle)
        right = np.append(middle, right[cut])
        if len(left) > max(limits.FEATURE_PIECES, 2 * len(edges)):
            raise UnresolvedError(f"a term changes too often to be followed near t = {left[0]:.6g}")
    starts, spreads = (np.concatenate(part) for part in zip(*done, strict=True))
    order = np.argsort(starts)
    lively = any_along(spreads[order] > _FLAT * peak)
    return np.setdiff1d(starts[order][1:][lively[1:] | lively[:-1]], edges)


def straight_in_time(equations: Equations, crossings: ca.SX) -> bool:
    function = ca.Function("crossings", [equations.clocks, equations.p], [crossings])
    # A step has no slope, so one within a crossing would pass for a constant.
    stepped = any(
        node.op() in (ca.OP_LE, ca.OP_LT) for node in function.instructions_sx().nonzeros()
    )
    return not crossings.numel() or (ca.is_linear(crossings, equations.t) and not stepped)


@per_model
def _crossings(equations: Equations) -> tuple[Pointwise, Enclosure, bool]:
    """Their values, their bounds, and whether they are straight lines in time."""
    inputs = [equations.clocks, equations.p]
    crossings = equations.crossings
    straight = straight_in_time(equations, crossings)
    return Pointwise(inputs, values=crossings), Enclosure(inputs, crossings), straight


def switching_times(system: System, edges: Array) -> Array:
    """Where the argument of a step, abs, min or max of time changes sign. No series turns between
    the `edges`."""
    if not system.equations.crossings.numel():
        return np.empty(0)
    crossings, bounds, straight = _crossings(system.equations)
    left = edges[:-1]
    width = np.diff(edges)
    if straight:
        before, after = (
            crossings(system.clocks(Instants(side, left + width / 2)), system.p).values
            for side in (left, edges[1:])
        )
        piece, crossing = np.nonzero((before >= 0) != (after >= 0))
        return (
            left[piece] + width[piece] * before[piece, crossing] / (before - after)[piece, crossing]
        )
    for _ in range(_LEVELS):
        left = (left[:, None] + width[:, None] * np.arange(_PARTS) / _PARTS).ravel()
        width = np.repeat(width / _PARTS, _PARTS)
        middle = left + width / 2
        sides = [
            system.clocks(Instants(side, middle)) for side in (left, left + width * (1 + 1e-9))
        ]
        before, after = (crossings(side, system.p).values >= 0 for side in sides)
        low, high = bounds(Interval(*sides), system.p)
        changed = any_along(before != after)
        doubtful = any_along((low < 0) & (high >= 0))
        # Bounds stay loose where a term cancels itself to zero along a whole stretch.
        kept = changed | (doubtful & (doubtful.sum() <= limits.FEATURE_PIECES))
        times = (left + width)[changed]
        left = left[kept]
        width = width[kept]
        if not len(left):
            break
    return times
