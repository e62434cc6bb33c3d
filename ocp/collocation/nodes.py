"""The functions that collocation evaluates at each node and at the end."""

import functools
import itertools
from typing import NamedTuple

import casadi as ca
import numpy as np

from ocp.collocation.coordinates import EXP, LOWEST_EXPONENT, SINH
from ocp.dynamics.jumps import jump_map
from ocp.model.equations import Equations, per_model
from ocp.model.kinks import Form, exact, smooth_ramp
from ocp.nlp.assembly import Local
from ocp.numerics.compiled import column


def general_paths(equations: Equations) -> list[int]:
    """The path constraints that are rows of the NLP; the others are bounds on its unknowns."""
    return [i for i, c in enumerate(equations.constraints["path"]) if c.bounded_state is None]


class _Decoded(NamedTuple):
    x: ca.SX
    slope: ca.SX


def _decode(y: ca.SX, kind: int, size: ca.SX) -> _Decoded:
    if kind == EXP:
        x = size * ca.exp(ca.fmax(y, LOWEST_EXPONENT))
        return _Decoded(x, x)
    return _Decoded(size * ca.sinh(y), size * ca.cosh(y)) if kind == SINH else _Decoded(y, ca.SX(1))


class _Coordinates:
    """`direct.coordinates`, in symbols."""

    def __init__(self, equations: Equations, kinds: tuple[int, ...]) -> None:
        self.equations = equations
        self.kinds = kinds
        self.sizes, self.decays, self.origins = (
            ca.SX.sym(name, len(kinds)) for name in ("size", "decay", "origin")
        )
        self.parameters = ca.vertcat(self.sizes, self.decays, self.origins)

    def _decode(self, y: ca.SX, state: int, delay: ca.SX | float) -> _Decoded:
        since = ca.fmax(self.equations.t - delay - self.origins[state], 0)
        shrunk = ca.exp(-self.decays[state] * since) if self.kinds[state] == SINH else 1
        return _decode(y, self.kinds[state], self.sizes[state] * shrunk)

    def decoded(self, expressions: list[ca.SX]) -> list[ca.SX]:
        """The expressions, with each state's symbol standing for its coordinate."""
        equations = self.equations
        n = len(self.kinds)
        occurrences = [(x, state, 0.0) for state, x in enumerate(equations.x.elements())]
        occurrences += [
            (lag.symbol, s, lag.delay)
            for lag, s in zip(equations.lags, equations.lag_sources, strict=True)
            if s < n
        ]
        symbols = column([item[0] for item in occurrences])
        values = column([self._decode(*item).x for item in occurrences])
        return ca.substitute(expressions, [symbols], [values])

    def rate(self, state: int, rate: ca.SX) -> ca.SX:
        y = self.equations.x[state]
        shrinking = self.decays[state] * (self.equations.t > self.origins[state]) * ca.tanh(y)
        return rate / self._decode(y, state, 0).slope + (
            shrinking if self.kinds[state] == SINH else 0
        )


@per_model
def jump_function(equations: Equations, jumps: tuple[int, ...], kinds: tuple[int, ...]) -> Local:
    """The states and the decisions -> the cost of these jumps, and the states after them. A state
    that jumps has plain coordinates."""
    event = jump_map(equations, jumps)
    coordinates = _Coordinates(equations, kinds)
    cost, after = coordinates.decoded([event.cost, event.after])
    after = column(
        [
            x if kind else new
            for x, new, kind in zip(equations.x.elements(), after.elements(), kinds, strict=True)
        ]
    )
    widths = ca.SX.sym("width", exact(equations).symbols.numel())
    variables = ca.vertcat(equations.x, equations.translator.chosen)
    p = ca.vertcat(equations.p, widths, coordinates.parameters)
    return Local(variables, equations.clocks, p, ca.vertcat(cost, after))


@functools.cache
def stretch_function(parameters: int) -> Local:
    """The stretch of a gap -> its square, and its excess over halving and over doubling the gap."""
    stretch = ca.SX.sym("stretch")
    outputs = ca.vertcat(stretch**2, -0.5 - stretch, stretch - 1)
    return Local(stretch, ca.SX(0, 1), ca.SX.sym("p", parameters), outputs)


def _positions(*groups: ca.SX) -> list[np.ndarray]:
    """Where each group's entries stand once the groups are stacked."""
    ends = np.cumsum([group.numel() for group in groups])
    return np.split(np.arange(ends[-1]), ends[:-1])


class NodeFunctions:
    """`along` takes `states`, `controls`, `delayed` values, `slacks` and `timing` to the cost,
    `rates`, `integrands`, the excess of `paths` and the `gaps` of the slacks; those attributes hold
    their positions. `end` takes the same, and gives the cost, the `totals` (final excess and
    allowances) and its `end_gaps`.

    Where instants are free, so that the mesh is `moving`, a node's timing is its shift and the
    stretch of time around it. Its constants are the clocks, then whether each kink has a slack.
    The parameters are followed by the kinks' widths and the coordinates' parameters.
    """

    def __init__(self, written: Equations, moving: bool, kinds: tuple[int, ...]) -> None:
        count = exact(written).symbols.numel()
        slacks = ca.SX.sym("slack", count)
        lifted = ca.SX.sym("lifted", count)
        kink = itertools.count()

        def ramp(a: ca.SX, width: ca.SX) -> ca.SX:
            index = next(kink)
            return lifted[index] * slacks[index] + (1 - lifted[index]) * smooth_ramp(a, width)

        form = Form(written, ramp)
        equations = form.equations
        gaps = column((form.arguments - slacks).elements())
        coordinates = _Coordinates(equations, kinds)
        paths = column([equations.constraints["path"][i].excess for i in general_paths(equations)])
        totals = ca.vertcat(equations.excess("final"), equations.allowances)
        flows = ca.vertcat(equations.cost_rate, equations.rates, equations.integrands)
        limits = ca.vertcat(paths, gaps[: form.along, 0])
        end_gaps = gaps[form.along :, 0]
        end = ca.vertcat(equations.cost_at_end, totals, end_gaps)
        if any(kinds):
            flows, limits, end = coordinates.decoded([flows, limits, end])
            for state in np.flatnonzero(kinds).tolist():
                flows[1 + state] = coordinates.rate(state, flows[1 + state])
            flows = ca.cse(flows)
        shift = ca.SX.sym("shift", int(moving))
        stretch = ca.SX.sym("stretch", int(moving))
        if moving:
            flows, limits, end = ca.substitute(
                [(1 + stretch) * flows, limits, end], [equations.t], [equations.t + shift]
            )
        variables = (equations.x, equations.u, equations.z, slacks, ca.vertcat(shift, stretch))
        self.states, self.controls, self.delayed, self.slacks, self.timing = _positions(*variables)
        self.width = ca.vertcat(*variables).numel()
        _, self.rates, self.integrands, self.paths, self.gaps = _positions(
            equations.cost_rate, equations.rates, equations.integrands, paths, gaps[: form.along, 0]
        )
        _, self.totals, self.end_gaps = _positions(equations.cost_at_end, totals, end_gaps)
        inputs = (
            ca.vertcat(*variables),
            ca.vertcat(equations.clocks, lifted),
            ca.vertcat(equations.p, form.symbols, coordinates.parameters),
        )
        self.along = Local(*inputs, ca.vertcat(flows, limits))
        self.end = Local(*inputs, end)


node_functions = per_model(NodeFunctions)
