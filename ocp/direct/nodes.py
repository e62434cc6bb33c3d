"""The functions that collocation evaluates at each node and at the end."""

import itertools
from typing import NamedTuple

import casadi as ca
import numpy as np

from ocp.direct.assembly import Local
from ocp.direct.coordinates import EXP, LOWEST_EXPONENT, SINH
from ocp.model.equations import Equations, column, per_model
from ocp.model.kinks import Form, exact, smooth_ramp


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
        slacks, lifted, kink = (
            ca.SX.sym("slack", count),
            ca.SX.sym("lifted", count),
            itertools.count(),
        )

        def ramp(a: ca.SX, width: ca.SX) -> ca.SX:
            index = next(kink)
            return lifted[index] * slacks[index] + (1 - lifted[index]) * smooth_ramp(a, width)

        form = Form(written, ramp)
        equations, gaps = form.equations, column((form.arguments - slacks).elements())
        n = len(kinds)
        sizes, decays, origins = (ca.SX.sym(name, n) for name in ("size", "decay", "origin"))
        delays = ca.vertcat(ca.SX.zeros(n), equations.settings["delays"]).elements()

        def size_of(state: int, delay: ca.SX) -> ca.SX:
            since = ca.fmax(equations.t - delay - origins[state], 0)
            return sizes[state] * (ca.exp(-decays[state] * since) if kinds[state] == SINH else 1)

        paths = column([equations.constraints["path"][i].excess for i in general_paths(equations)])
        totals = ca.vertcat(equations.excess("final"), equations.allowances)
        flows = ca.vertcat(equations.cost_rate, equations.rates, equations.integrands)
        limits, end_gaps = ca.vertcat(paths, gaps[: form.along, 0]), gaps[form.along :, 0]
        end = ca.vertcat(equations.cost_at_end, totals, end_gaps)
        if any(kinds):
            encoded = ca.vertcat(equations.x, equations.z)
            decoded = [
                _decode(symbol, kinds[source], size_of(source, delay)).x if source < n else symbol
                for symbol, source, delay in zip(
                    encoded.elements(), [*range(n), *equations.lag_sources], delays, strict=True
                )
            ]
            flows, limits, end = ca.substitute([flows, limits, end], [encoded], [column(decoded)])
            for state, kind in enumerate(kinds):
                flows[1 + state] /= _decode(equations.x[state], kind, size_of(state, 0)).slope
                if kind == SINH:
                    shrinking = decays[state] * (equations.t > origins[state])
                    flows[1 + state] += shrinking * ca.tanh(equations.x[state])
            flows = ca.cse(flows)
        shift, stretch = ca.SX.sym("shift", int(moving)), ca.SX.sym("stretch", int(moving))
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
            ca.vertcat(equations.p, form.symbols, sizes, decays, origins),
        )
        self.along, self.end = Local(*inputs, ca.vertcat(flows, limits)), Local(*inputs, end)


node_functions = per_model(NodeFunctions)
