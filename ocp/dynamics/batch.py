"""Thousands of step policies at once, by fixed RK4 steps. It screens; it never has the last
word."""

from collections.abc import Callable
from typing import NamedTuple

import casadi as ca
import numpy as np

from ocp.dynamics.jumps import jump_map
from ocp.dynamics.peaks import extreme_terms
from ocp.dynamics.timeline import instants, nearest_edge
from ocp.dynamics.trajectory import right_sides
from ocp.model.constraint import Kind
from ocp.model.equations import Equations, per_model
from ocp.model.point import Instants
from ocp.model.system import System, equalities
from ocp.numerics.compiled import Array, Pointwise, column
from ocp.numerics.deadline import check_clock
from ocp.numerics.piecewise import Piecewise, bernstein_basis, locate

Controls = Callable[[Instants], Array]


class Screened(NamedTuple):
    """For each policy: the `cost`; the constraints' `excess`, at its worst for those on the path;
    and the integral of the path constraints' excess at given prices."""

    cost: Array
    excess: dict[Kind, Array]
    priced: Array


def screen(system: System, controls: Controls, steps: Array, prices: Piecewise) -> Screened:
    """`controls(instant)` gives [policy, control]. No step is longer than a delay of a state."""
    n = system.n
    at = instants(steps, (0.0, 0.5, 1.0))
    count = len(controls(system.just_before(system.start)))
    totals = 1 + len(system.equations.constraints["integral"])
    y = np.tile(np.append(system.initial, np.zeros(totals)), (count, 1))
    past = _Past(system, steps, controls)
    jumps = {nearest_edge(steps, time): kinds for time, kinds in system.jumps}
    worst, extremes = (
        np.full((count, len(own)), -np.inf)
        for own in (system.equations.constraints["path"], system.equations.extremes)
    )
    priced = np.zeros(count)
    either_way = equalities(system, "path")

    def slope(given: Array, y: Array) -> tuple[Array, Array]:
        sides = right_sides(system, system.layout.with_states(given, y[:, :n]))
        return np.concatenate([sides.rates, sides.cost, sides.integrands], axis=1), sides.excess

    for step, width in enumerate(np.diff(steps)):
        check_clock()
        first, middle, last = (
            past.inputs(Instants(*own), count)
            for own in zip(at.times[step], at.inside[step], strict=True)
        )
        if step in jumps:
            made = jump_map(system.equations, jumps[step]).forward(
                system.layout.with_states(first, y[:, :n]), system.p
            )
            y = np.concatenate([made.after, y[:, n : n + 1] + made.cost, y[:, n + 1 :]], axis=1)
        k1, before = slope(first, y)
        k2, _ = slope(middle, y + width / 2 * k1)
        k3, halfway = slope(middle, y + width / 2 * k2)
        k4, _ = slope(last, y + width * k3)
        new = y + width / 6 * (k1 + 2 * (k2 + k3) + k4)
        past.add(y[:, :n], new[:, :n], width * k1[:, :n], width * k4[:, :n])
        if extremes.size:
            for given, values in (
                (first, y),
                (middle, (y + new) / 2 + width * (k1 - k4) / 8),
                (last, new),
            ):
                extremes = np.maximum(
                    extremes, extreme_terms(system, system.layout.with_states(given, values[:, :n]))
                )
        worst = np.maximum(worst, np.where(either_way, np.abs(before), before))
        y = new
        priced += width * halfway @ prices(at.times[step, 1])
    _, after = slope(last, y)
    end = _at_end(system.equations)(system.layout.with_states(last, y[:, :n]), extremes, system.p)
    excess: dict[Kind, Array] = {
        "path": np.maximum(worst, after),
        "integral": y[:, n + 1 :] - end.allowances,
        "final": end.excess,
    }
    return Screened(y[:, n] + end.cost.ravel(), excess, priced)


@per_model
def _at_end(equations: Equations) -> Pointwise:
    """The extremes, each negated if it is a min, differ from one policy to the next."""
    own = ca.SX.sym("extreme", len(equations.extremes))
    signed = column(
        [e.orientation * value for e, value in zip(equations.extremes, own.elements(), strict=True)]
    )
    cost, excess = ca.substitute(
        [equations.cost_at_end, equations.excess("final")], [equations.extreme_symbols], [signed]
    )
    return Pointwise(
        [equations.point, own, equations.p],
        cost=cost,
        excess=excess,
        allowances=equations.allowances,
    )


class _Past:
    """The steps taken, as cubics, for the delays to look back on."""

    def __init__(self, system: System, steps: Array, controls: Controls) -> None:
        self.system = system
        self.steps = steps
        self.controls = controls
        self.cubics = list[Array]()

    def add(self, old: Array, new: Array, leaving: Array, arriving: Array) -> None:
        if len(self.system.state_delays):
            self.cubics.append(np.array([old, old + leaving / 3, new - arriving / 3, new]))

    def inputs(self, at: Instants, count: int) -> Array:
        system = self.system
        at = Instants(*map(np.asarray, at))
        delayed = np.empty((count, len(system.delays)))
        for delay, lags, sources in system.lag_groups:
            then = Instants(*map(np.asarray, at.shifted(-delay)))
            if then.inside < system.start:
                delayed[:, lags] = system.history(*then)[sources]
            else:
                delayed[:, lags] = np.column_stack(
                    [self._states(then, count), self.controls(then)]
                )[:, sources]
        return system.layout.join_inputs(
            np.tile(system.clocks(at), (count, 1)), self.controls(at), delayed
        )

    def _states(self, then: Instants, count: int) -> Array:
        if not self.cubics:
            return np.tile(self.system.initial, (count, 1))
        step = min(int(locate(self.steps, then.inside)), len(self.cubics) - 1)
        share = (then.times - self.steps[step]) / (self.steps[step + 1] - self.steps[step])
        return np.tensordot(bernstein_basis(3, share), self.cubics[step], 1)
