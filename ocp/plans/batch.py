"""Simulating many plans side by side by fixed steps. It guides searches, and never has the last
word."""

from types import SimpleNamespace
from typing import NamedTuple

import casadi as ca
import numpy as np

from ocp.dynamics.timeline import subdivide
from ocp.model.equations import Equations, per_model
from ocp.model.system import System
from ocp.numerics.compiled import Array, Pointwise
from ocp.numerics.deadline import check_clock
from ocp.numerics.piecewise import bernstein_basis
from ocp.plans.form import Lowered, PlanForm
from ocp.plans.runge_kutta import StepInputs, step_of

# Plans are taken in groups whose data hold at most this many numbers.
_MOST_NUMBERS = 2_000_000


class Runs(NamedTuple):
    """What became of each plan. `highest[plan, step, watched]` is as `Step` describes, and reached
    at the times `when`, in steps that have these `edges`. `final` is y at the end, where the clocks
    are `final_clocks`."""

    p: Array
    edges: Array
    highest: Array
    when: Array
    final: Array
    final_clocks: Array


class Simulator:
    """Every plan steps through the `grid`, given as shares of its horizon, and through its own
    breaks. So all plans take the same number of steps, of which some may have no length.

    `work` counts the operations done so far. Budgets are set in it, so that no result depends on
    the speed of the machine.
    """

    def __init__(self, form: PlanForm, grid: Array) -> None:
        self.form = form
        self.grid = grid
        self.step = step_of(form.system.equations)
        middle = np.full((1, form.size), 0.5)
        self.steps = len(grid) + form.lowered(middle).breaks.shape[1]
        self.work_per_plan = self.steps * (self.step.function.n_instructions() + _OVERHEAD)
        self.work = 0

    def finer(self, parts: int = 2) -> "Simulator":
        return Simulator(self.form, subdivide(self.grid, np.full(len(self.grid) - 1, parts)))

    def run(self, plans: Array) -> Runs:
        self.work += (len(plans) + _PLANS_PER_CALL) * self.work_per_plan
        size = max(1, _MOST_NUMBERS // (self.steps * self.step.function.numel_in(1)))
        lowered = self.form.lowered(plans)
        edges, events = self.edges(lowered)
        groups = [slice(first, first + size) for first in range(0, len(plans), size)]
        parts = [self._run(_some(lowered, rows), edges[rows], events[rows]) for rows in groups]
        return Runs(*map(np.concatenate, zip(*parts, strict=True)))

    def advance(self, plans: Array, y: Array | None, steps: slice) -> Runs:
        """Take only these steps, from y or from the start. No state may be delayed."""
        self.work += len(plans) * self.work_per_plan * (steps.stop - steps.start + 10) // self.steps
        lowered = self.form.lowered(plans)
        edges, events = self.edges(lowered)
        return self._run(lowered, edges[:, steps.start : steps.stop + 1], events[:, steps], y)

    def edges(self, plans: Lowered) -> tuple[Array, Array]:
        """Edges[plan, :], and the event that happens at each step's start, or -1. A last step of
        no length lets an event happen at the final time."""
        start = plans.start[:, None]
        end = plans.end[:, None]
        grid = start + self.grid * (end - start)
        times = np.hstack([np.clip(plans.breaks, start, end), grid, end])
        jumps = self.form.system.equations.jumps
        kinds = np.repeat(np.arange(len(jumps)), [jump.times.numel() for jump in jumps])
        events = np.full(times.shape, -1)
        reached = plans.settings.jump_times <= end + 1e-12 * (end - start)
        events[:, : len(kinds)] = np.where(reached, kinds, -1)
        order = np.argsort(times, axis=1, kind="stable")
        return np.take_along_axis(times, order, 1), np.take_along_axis(events, order, 1)[:, :-1]

    def _run(
        self, plans: Lowered, edges: Array, events: np.ndarray, y: Array | None = None
    ) -> Runs:
        check_clock()
        system = self.form.system
        left = edges[:, :-1]
        width = np.diff(edges)
        start = plans.start[:, None]
        nudge = 1e-10 * (plans.end[:, None] - start)
        # A step of no length reads the side before it.
        inside = np.where(width > nudge, left + width / 2, np.maximum(left - nudge, start + nudge))
        times = left[..., None] + width[..., None] * np.array([0, 0.5, 1])
        inputs = StepInputs(
            _clocks(system, plans, left, inside),
            width[..., None],
            plans.controls.at(inside - start),
            _known_delayed(system, plans, times, inside).reshape(*left.shape, -1),
            events[..., None] == np.arange(len(system.equations.jumps)),
            np.broadcast_to(plans.p[:, None], (*left.shape, len(system.p))),
        )
        if y is None:
            y = np.pad(plans.settings.initial, ((0, 0), (0, self.step.size - system.n)))
        if len(system.state_delays):
            final, found = self._with_memory(plans, y, inputs, times)
        else:
            final, found = self._without_memory(y, np.concatenate(inputs, axis=-1))
        highest, place = np.split(found, 2, axis=-1)
        when = left[..., None] + place * width[..., None]
        return Runs(plans.p, edges, highest, when, final, inputs.clocks[:, -1])

    def _without_memory(self, y: Array, data: Array) -> tuple[Array, Array]:
        march = self.step.in_a_row(data.shape[1])
        found = np.empty((*data.shape[:2], 2 * self.step.watched))
        for plan, rows in enumerate(data):
            after, found[plan] = march(y[plan], rows)
            y[plan] = after[-1]
        return y, found

    def _with_memory(
        self, plans: Lowered, y: Array, inputs: StepInputs, times: Array
    ) -> tuple[Array, Array]:
        """The method of steps: delayed states are read off the cubics of earlier steps."""
        system = self.form.system
        count, steps, _ = times.shape
        lags = np.flatnonzero(system.layout.lag_sources < system.n)
        sources = system.layout.lag_sources[lags]
        then = times[..., None] - plans.settings.delays[:, None, None, lags]
        begun = then[:, :, 1:2] > plans.start[:, None, None, None]
        piece, basis = _look_back(times, then)
        basis *= begun[..., None]
        data = np.concatenate(inputs, axis=-1)
        first_delayed = sum(part.shape[-1] for part in inputs[:3])
        slots = first_delayed + np.arange(3)[:, None] * len(system.delays) + lags
        cubics = np.repeat(y[:, None, : system.n, None], steps, axis=1).repeat(4, axis=3)
        found = np.empty((count, steps, 2 * self.step.watched))
        rows = np.arange(count)[:, None, None]
        for k in range(steps):
            data[:, k, slots] += (cubics[rows, piece[:, k], sources] * basis[:, k]).sum(axis=-1)
            made = self.step.side_by_side(y, data[:, k], np.empty(0))
            y = made.after
            found[:, k] = made.highest
            cubics[:, k] = made.cubic.reshape(count, 4, system.n).transpose(0, 2, 1)
        return y, found


# What handling one step's data costs, and one call, in operations and in plans.
_OVERHEAD = 150
_PLANS_PER_CALL = 8


def _some(plans: Lowered, rows: slice) -> Lowered:
    settings = SimpleNamespace(**{key: value[rows] for key, value in vars(plans.settings).items()})
    controls = plans.controls
    controls = controls._replace(values=controls.values[rows], holds=controls.holds[rows])
    return Lowered(
        plans.p[rows], settings, plans.start[rows], plans.end[rows], controls, plans.breaks[rows]
    )


def _clocks(system: System, plans: Lowered, times: Array, inside: Array) -> Array:
    clocks = [times, inside]
    for series, delay in zip(system.equations.series, plans.settings.series_delays.T, strict=True):
        clocks += series.line(inside - delay[:, None])
    return np.stack(clocks, axis=-1)


def _known_delayed(system: System, plans: Lowered, times: Array, inside: Array) -> Array:
    """Delayed values[plan, step, stage, lag] that need no integration: histories and controls."""
    values = np.zeros((*times.shape, len(system.delays)))
    for lag, source in enumerate(system.layout.lag_sources):
        delay = plans.settings.delays[:, [lag]]
        elapsed = inside - delay - plans.start[:, None]
        if source >= system.n:
            values[..., lag] = plans.controls.at(elapsed)[..., source - system.n, None]
        plan, step = np.nonzero(elapsed <= 0)
        if len(plan):
            then = times[plan, step] - delay[plan]
            twin = np.repeat((inside - delay)[plan, step, None], 3, axis=1)
            p = np.repeat(plans.p[plan, None], 3, axis=1)
            history = _history(system.equations, source)(np.stack([then, twin], -1), p, np.empty(0))
            values[plan, step, :, lag] = history.value[..., 0]
    return values


@per_model
def _history(equations: Equations, variable: int) -> Pointwise:
    inputs = [equations.clocks[equations.layout.both_times], equations.p, ca.SX(0, 1)]
    return Pointwise(inputs, value=equations.history[variable])


def _look_back(times: Array, then: Array) -> tuple[np.ndarray, Array]:
    """For each of the instants `then[plan, step, stage, lag]`: the earlier step that holds it, and
    the weights of that step's cubic. One within the present step takes the end of the last."""
    left = times[..., 0]
    width = times[..., 2] - left
    # Both ends are drawn toward the middle, so that each is on the right side of an event.
    drawn = then + 1e-6 * (then[:, :, 1:2] - then)
    found = [edges.searchsorted(when, "right") for edges, when in zip(left, drawn, strict=True)]
    piece = np.minimum(np.array(found), np.arange(left.shape[1])[:, None, None]).clip(1) - 1
    rows = np.arange(len(left))[:, None, None, None]
    share = (then - left[rows, piece]) / (width[rows, piece] + 1e-300)
    return piece, bernstein_basis(3, np.clip(share, 0, 1))
