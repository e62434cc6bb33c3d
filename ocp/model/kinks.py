"""The kinks of abs, min and max in states and controls, in the two forms that calculus can take.

Each is written with the ramp max(a, 0). Solvers see it *smoothed*, as (a + sqrt(a^2 + w^2))/2, and
drive the width w toward 0. The adjoint system sees it *blended*, as theta*a, where theta is the
ramp's slope: 0 or 1 off the kink, and anything between on it (Clarke, Optimization and Nonsmooth
Analysis, 1983).
"""

import functools
from collections.abc import Callable

import casadi as ca
import numpy as np

from ocp.model.equations import Equations, per_model
from ocp.model.overflow import is_cap
from ocp.numerics.compiled import column

Ramp = Callable[[ca.SX], ca.SX]


def with_ramps(equations: Equations, expressions: list[ca.SX], ramp: Ramp) -> list[ca.SX]:
    """The expressions with `ramp` in the place of each max(a, 0), inner ones first."""
    whole = ca.cse(column(expressions))
    function = ca.Function("kinked", [equations.point, equations.p], [whole])
    moving = {
        symbol.element_hash() for symbol in equations.point[equations.layout.moving].elements()
    }
    new: dict[int, ca.SX] = {}
    for node in function.instructions_sx().nonzeros():
        old = [node.dep(k) for k in range(node.n_dep())]
        keys = [part.element_hash() for part in old]
        code = node.op()
        if not moving.intersection(keys) or node.element_hash() in moving:
            continue
        moving.add(node.element_hash())
        parts = [new.get(key, part) for key, part in zip(keys, old, strict=True)]
        if code == ca.OP_FABS:
            new[node.element_hash()] = 2 * ramp(parts[0]) - parts[0]
        elif code in (ca.OP_FMAX, ca.OP_FMIN) and not is_cap(node):
            over = ramp(parts[0] - parts[1])
            new[node.element_hash()] = parts[1] + over if code == ca.OP_FMAX else parts[0] - over
        elif new.keys() & keys:
            new[node.element_hash()] = (ca.SX.unary if len(parts) == 1 else ca.SX.binary)(
                code, *parts
            )
    rebuilt = column([new.get(item.element_hash(), item) for item in whole.elements()])
    return ca.vertsplit(rebuilt, np.cumsum([0, *(item.numel() for item in expressions)]).tolist())


class Form:
    """The equations with another ramp, which has a symbol of its own for each kink. `arguments`
    are the kinks' a; the first `along` are on the path, and the rest at the end."""

    def __init__(self, equations: Equations, ramp: Callable[[ca.SX, ca.SX], ca.SX]) -> None:
        symbols = list[ca.SX]()
        arguments = list[ca.SX]()

        def numbered(argument: ca.SX) -> ca.SX:
            symbols.append(ca.SX.sym(f"kink_{len(symbols)}"))
            arguments.append(argument)
            return ramp(argument, symbols[-1])

        self.equations = equations
        self.along = 0
        if equations.kinked:
            change = functools.partial(with_ramps, equations, ramp=numbered)
            self.equations = equations.rewritten(change, at_end=False)
            self.along = len(symbols)
            self.equations = self.equations.rewritten(change, at_end=True)
        self.symbols = column(symbols)
        self.arguments = column(arguments)


@per_model
def blended(equations: Equations) -> Form:
    return Form(equations, lambda a, theta: theta * a)


def smooth_ramp(a: ca.SX, width: ca.SX) -> ca.SX:
    return (a + ca.sqrt(a**2 + width**2)) / 2


@per_model
def smoothed(equations: Equations) -> Form:
    """Its equations take the widths as further parameters."""
    form = Form(equations, smooth_ramp)
    if equations.kinked:
        form.equations.p = ca.vertcat(equations.p, form.symbols)
        form.equations.kinked = False
    return form


@per_model
def exact(equations: Equations) -> Form:
    return Form(equations, lambda a, _: ca.fmax(a, 0))


@per_model
def kinks_of_controls(equations: Equations) -> np.ndarray:
    """Which kinks read a control, now or delayed."""
    controls = equations.point[
        np.flatnonzero(equations.layout.sources >= equations.x.numel()).tolist()
    ]
    return np.array([ca.depends_on(a, controls) for a in exact(equations).arguments.elements()])
