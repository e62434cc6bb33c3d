"""One classical Runge-Kutta step of a plan, as a compiled function."""

from typing import NamedTuple

import casadi as ca

from ocp.model.equations import Equations, per_model
from ocp.numerics.compiled import Array, Buffered, Pointwise, column


class StepInputs(NamedTuple):
    """What a step is given besides its start, in the order of its data.

    `clocks` are those at its start, whose twin lies in its middle. `delayed` holds the delayed
    values at its start, middle and end. `events` has a 1 for the event that happens at its start.
    """

    clocks: Array
    width: Array
    controls: Array
    delayed: Array
    events: Array
    p: Array


@per_model
def offset_varies(equations: Equations) -> bool:
    """Whether the terms of J that no control changes differ from plan to plan. If not, they are
    left out of a plan's cost, where they would only blur its differences."""
    offset = ca.vertcat(equations.fixed_running, equations.fixed_terminal)
    reads = ca.vertcat(offset, equations.settings["times"])
    return bool(equations.free_end or ca.depends_on(reads, column(equations.settled)))


class Step:
    """(y, data) -> y at the end, `highest`, and the cubic that the states follow.

    y holds the states, the cost so far and the integrals so far. The *watched* quantities are the
    path constraints' excess (both ways for an equality), then what each extreme bounds. `highest`
    has the maximum of the parabola through each one's three samples, then where in the step it is.
    """

    def __init__(self, equations: Equations) -> None:
        n = equations.x.numel()
        paths = equations.constraints["path"]
        watched = [c.excess for c in paths] + [-c.excess for c in paths if c.equality]
        watched += [extreme.orientation * extreme.left for extreme in equations.extremes]
        cost = (
            equations.sign * equations.running if offset_varies(equations) else equations.cost_rate
        )
        rates = column([equations.rates, cost, equations.integrands])
        inputs = [equations.point, equations.p]
        flow = ca.Function("flow", inputs, [rates])
        watch = ca.Function("watch", inputs, [column(watched)])
        self.watched = len(watched)
        self.size = rates.numel()

        y = ca.SX.sym("y", self.size)
        clocks = ca.SX.sym("clocks", equations.clocks.numel())
        h = ca.SX.sym("width")
        controls = ca.SX.sym("u", equations.u.numel())
        delayed = ca.SX.sym("z", equations.z.numel(), 3)
        events = ca.SX.sym("event", len(equations.jumps))
        p = equations.p

        def point(stage: int, values: ca.SX) -> ca.SX:
            moved = ca.vertcat(clocks[0] + stage * h / 2, clocks[1:])
            return equations.layout.symbols(moved, values[:n], controls, delayed[:, stage])

        first = y
        for jump, happens in zip(equations.jumps, events.elements(), strict=True):
            change = ca.Function("event", inputs, [jump.after, equations.sign * jump.cost])
            after, cost = change(point(0, y), p)
            first = ca.if_else(happens, ca.vertcat(after, y[n] + cost, y[n + 1 :, 0]), first)
        k1 = flow(point(0, first), p)
        k2 = flow(point(1, first + h / 2 * k1), p)
        k3 = flow(point(1, first + h / 2 * k2), p)
        k4 = flow(point(2, first + h * k3), p)
        last = first + h / 6 * (k1 + 2 * (k2 + k3) + k4)
        middle = (first + last) / 2 + h / 8 * (k1 - k4)
        samples = (watch(point(stage, at), p) for stage, at in enumerate((first, middle, last)))
        cubic = ca.horzcat(first, first + h / 3 * k1, last - h / 3 * k4, last)[:n, :]

        data = ca.vertcat(clocks, h, controls, ca.vec(delayed), events, p)
        outputs = {"after": last, "highest": ca.vertcat(*_parabola_maximum(*samples))}
        self.function = ca.Function("step", [y, data], list(map(ca.densify, outputs.values())))
        self.side_by_side = Pointwise([y, data, ca.SX(0, 1)], **outputs, cubic=cubic)
        self._runs: dict[int, Buffered] = {}

    def in_a_row(self, count: int) -> Buffered:
        """(y, data[step, :]) -> y and `highest` after each of so many steps."""
        if count not in self._runs:
            if len(self._runs) > 20:
                self._runs.clear()
            self._runs[count] = Buffered(self.function.mapaccum(count))
        return self._runs[count]


def _parabola_maximum(first: ca.SX, middle: ca.SX, last: ca.SX) -> tuple[ca.SX, ca.SX]:
    """The greatest value on [0, 1] of the parabola through three even samples, and its place."""
    bend = 4 * (first - 2 * middle + last)
    slope = last - first - bend / 2
    concave = bend < -1e-12 * ca.fabs(middle)
    vertex = ca.fmin(ca.fmax(-slope / ca.fmin(bend, -1e-300), 0), 1)
    place = ca.if_else(concave, vertex, last > first)
    return first + place * (slope + place * bend / 2), place


step_of = per_model(Step)
