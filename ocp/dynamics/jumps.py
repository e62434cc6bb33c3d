"""Events: what they do to the states, and to the costates.

With W = cost + lambda(after).g, where g is the map of the states, the costates before the event
are dW/dx, and dW/du adds to the slope of each decision (Bryson and Ho, 1975, section 3.7).
"""

import functools
from collections.abc import Iterator

import casadi as ca
import numpy as np

from ocp.dynamics.extremal import Extremal
from ocp.model.equations import Equations, per_model
from ocp.model.system import System
from ocp.numerics.compiled import Array, Pointwise
from ocp.numerics.piecewise import Piecewise


class JumpMap:
    """The jumps that happen at one time, one after another."""

    def __init__(self, equations: Equations, kinds: tuple[int, ...]) -> None:
        self.equations = equations
        self.after = equations.x
        self.cost = ca.SX(0)
        for jump in (equations.jumps[kind] for kind in kinds):
            after, cost = ca.substitute([jump.after, jump.cost], [equations.x], [self.after])
            self.after = after
            self.cost = self.cost + equations.sign * cost
        self.costates = ca.SX.sym("after", equations.x.numel())
        self.worth = self.cost + ca.dot(self.costates, self.after)
        self.inputs = [equations.point, self.costates, equations.p]
        self.forward = Pointwise([equations.point, equations.p], after=self.after, cost=self.cost)

    @functools.cached_property
    def backward(self) -> Pointwise:
        equations = self.equations
        parts = ca.vertcat(self.cost, self.after)
        slope = ca.gradient(self.worth, equations.u)
        weights = ca.vertcat(1, self.costates)
        return Pointwise(
            self.inputs,
            costates=ca.gradient(self.worth, equations.x),
            slope=slope,
            curvature=ca.diag(ca.jacobian(slope, equations.u)),
            terms=ca.mtimes(ca.fabs(ca.jacobian(parts, equations.u)).T, ca.fabs(weights)),
        )


jump_map = per_model(JumpMap)


def point_before(system: System, policy: Piecewise, states: Piecewise, time: float) -> Array:
    at = system.just_before(time)
    return system.steady(time, states(*at) if time > system.start else system.initial, policy(*at))


def jumps_along(
    system: System, extremal: Extremal
) -> Iterator[tuple[float, JumpMap, Array, Array]]:
    """Each time of a jump, with the point before it and the costates after."""
    for time, kinds in system.jumps:
        after = extremal.costates(
            np.array(time), np.array(time + 1e-10 * (system.end - system.start))
        )
        yield (
            time,
            jump_map(system.equations, kinds),
            point_before(system, extremal.policy, extremal.states, time),
            after,
        )
