"""The functions that collocation evaluates at each node and at the end."""

import casadi as ca
import numpy as np

from ocp.direct.assembly import Local
from ocp.direct.coordinates import EXP, LOWEST_EXPONENT, SINH
from ocp.model.equations import Equations, column, per_model


def general_paths(equations: Equations) -> list[int]:
    """The path constraints that are rows of the NLP; the others are bounds on its unknowns."""
    return [i for i, c in enumerate(equations.constraints["path"]) if c.bounded_state is None]


def _decode(y: ca.SX, kind: int, size: ca.SX) -> tuple[ca.SX, ca.SX]:
    """x and dx/dy."""
    if kind == EXP:
        x = size * ca.exp(ca.fmax(y, LOWEST_EXPONENT))
        return x, x
    return (size * ca.sinh(y), size * ca.cosh(y)) if kind == SINH else (y, ca.SX(1))


def _positions(*groups: ca.SX) -> list[np.ndarray]:
    """Where each group's entries stand once the groups are stacked."""
    ends = np.cumsum([group.numel() for group in groups])
    return np.split(np.arange(ends[-1]), ends[:-1])


class NodeFunctions:
    """`along` takes `states`, `controls`, `delayed` values and `timing` to the cost, `rates`,
    `integrands` and the excess of `paths`; those attributes hold their positions. `end` gives the
    cost, then the `totals`: final excess and allowances.

    Where instants are free, so that the mesh is `moving`, a node's timing is its shift and the
    stretch of time around it. The parameters are followed by the sizes of the coordinates.
    """

    def __init__(self, equations: Equations, moving: bool, kinds: tuple[int, ...]) -> None:

        n, sizes = len(kinds), ca.SX.sym("size", len(kinds))
        paths = column([equations.constraints["path"][i].excess for i in general_paths(equations)])
        end = ca.vertcat(equations.cost_at_end, equations.excess("final"), equations.allowances)
        flows = ca.vertcat(equations.cost_rate, equations.rates, equations.integrands)
        if any(kinds):
            encoded = ca.vertcat(equations.x, equations.z)
            decoded = [
                _decode(symbol, kinds[source], sizes[source])[0] if source < n else symbol
                for symbol, source in zip(
                    encoded.elements(), [*range(n), *equations.lag_sources], strict=True
                )
            ]
            flows, paths, end = ca.substitute([flows, paths, end], [encoded], [column(decoded)])
            for state, kind in enumerate(kinds):
                flows[1 + state] /= _decode(equations.x[state], kind, sizes[state])[1]
            flows = ca.cse(flows)
        shift, stretch = ca.SX.sym("shift", int(moving)), ca.SX.sym("stretch", int(moving))
        if moving:
            flows, paths, end = ca.substitute(
                [(1 + stretch) * flows, paths, end], [equations.t], [equations.t + shift]
            )
        p = ca.vertcat(equations.p, sizes)
        variables = (equations.x, equations.u, equations.z, ca.vertcat(shift, stretch))
        self.states, self.controls, self.delayed, self.timing = _positions(*variables)
        self.width = ca.vertcat(*variables).numel()
        _, self.rates, self.integrands, self.paths = _positions(
            equations.running, equations.rates, equations.integrands, paths
        )
        _, self.totals = _positions(equations.terminal, end[1:, 0])
        self.along = Local(ca.vertcat(*variables), equations.clocks, p, ca.vertcat(flows, paths))
        self.end = Local(ca.vertcat(equations.x, shift), equations.clocks, p, end)


node_functions = per_model(NodeFunctions)
