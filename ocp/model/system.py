"""The equations together with the numbers of one problem: what every solver works on."""

import functools
import itertools
from dataclasses import dataclass

import casadi as ca
import numpy as np

from ocp import limits
from ocp.errors import InputError
from ocp.model.constraint import Kind
from ocp.model.equations import Equations, per_model
from ocp.model.point import Instants, PointLayout
from ocp.numerics.compiled import Array, Pointwise

# A share of the horizon, too short to change J and long enough to be an interval.
_SLIVER = 2e-8


@dataclass(frozen=True, eq=False)
class System:
    """`end` is the final time, or its guess where it is free. `hold` is NaN where there is none.

    Where kinks are smoothed, by this share of their size, `exact` is the system as written.
    """

    equations: Equations
    p: Array
    start: float
    end: float
    end_range: tuple[float, float]
    initial: Array
    state_min: Array
    state_max: Array
    state_final: Array
    lower: Array
    upper: Array
    baseline: Array
    hold: Array
    max_change: Array
    delays: Array
    series_delays: Array
    jump_times: Array
    orders: Array
    exact: "System | None" = None
    smoothing: float = 0.0

    @property
    def n(self) -> int:
        return len(self.initial)

    @property
    def m(self) -> int:
        return len(self.lower)

    @property
    def fractional(self) -> bool:
        """Whether a state has a Caputo derivative, of an order below 1."""
        return bool((self.orders < 1).any())

    @property
    def layout(self) -> PointLayout:
        return self.equations.layout

    @property
    def held(self) -> list[int]:
        return np.flatnonzero(np.isfinite(self.hold)).tolist()

    @property
    def decisions(self) -> slice:
        """The controls that are constants to be chosen."""
        return slice(self.m - self.equations.decision_count, self.m)

    @property
    def periodic(self) -> list[int]:
        """The held controls that are not such constants."""
        return [control for control in self.held if control < self.decisions.start]

    @functools.cached_property
    def jumps(self) -> list[tuple[float, tuple[int, ...]]]:
        """Each time at which states jump, with the jumps of the equations that happen then."""
        counts = [jump.times.numel() for jump in self.equations.jumps]
        horizon = self.end - self.start
        found = dict[float, tuple[int, ...]]()
        # An event at the final time needs a sliver of time after it.
        times = np.where(
            np.abs(self.jump_times - self.end) < _SLIVER * horizon,
            self.end - _SLIVER * horizon,
            self.jump_times,
        )
        for time, kind in sorted(
            zip(times.tolist(), np.repeat(np.arange(len(counts)), counts).tolist(), strict=True)
        ):
            last = next(reversed(found), self.start)
            time = last if abs(time - last) < _SLIVER * horizon / 10 else time
            if time < self.end:
                found[time] = tuple(sorted((*found.get(time, ()), kind)))
        return list(found.items())

    def clocks(self, at: Instants) -> Array:
        """The times, and the line that each series follows there."""
        if not self.equations.series:
            return np.concatenate([at.times[..., None], at.inside[..., None]], axis=-1)
        lines = (
            series.line(at.inside - delay)
            for series, delay in zip(self.equations.series, self.series_delays, strict=True)
        )
        return np.stack([*at, *itertools.chain(*lines)], axis=-1)

    def just_before(self, time: float) -> Instants:
        nudge = 1e-10 * (self.end - self.start)
        return Instants(np.array(time), np.array(max(time - nudge, self.start + nudge)))

    def control_before(self, control: int) -> float:
        """Its history at the start, from which `max_change` counts."""
        return float(self.history(*self.just_before(self.start))[self.n + control])

    def steady(self, time: float, states: Array, controls: Array) -> Array:
        """The point at which nothing changes, so that delayed values equal present ones."""
        clocks = self.clocks(self.just_before(time))
        return self.with_sums(self.layout.steady(states, controls, clocks))

    def with_sums(self, point: Array) -> Array:
        """Work out the couplings' sums in these points[..., slot], in place."""
        return self.equations.couplings.fill(point, self.p)

    @property
    def state_delays(self) -> Array:
        return np.unique(self.delays[np.less(self.equations.lag_sources, self.n)])

    @property
    def control_delays(self) -> Array:
        return np.unique(self.delays[np.greater_equal(self.equations.lag_sources, self.n)])

    @functools.cached_property
    def lag_groups(self) -> list[tuple[float, np.ndarray, np.ndarray]]:
        """For each delay: its length, its lags, and their variables among (states, controls)."""
        sources = self.layout.lag_sources
        lags = [(delay, np.flatnonzero(self.delays == delay)) for delay in sorted(set(self.delays))]
        return [(delay, members, sources[members]) for delay, members in lags]

    def history(self, times: Array, inside: Array) -> Array:
        """States and controls before the start."""
        return _given_in_time(self.equations)(np.stack([times, inside], axis=-1), self.p).history

    def guess(self, times: Array) -> Array:
        """The user's guess of states and controls; NaN where there is none."""
        return _given_in_time(self.equations)(np.stack([times, times], axis=-1), self.p).guess


@per_model
def _given_in_time(equations: Equations) -> Pointwise:
    inputs = [equations.clocks[equations.layout.both_times], equations.p]
    return Pointwise(inputs, history=equations.history, guess=equations.guess)


@per_model
def _settings(equations: Equations) -> Pointwise:
    return Pointwise([ca.SX.sym("unused"), equations.p], **equations.settings)


def evaluate_system(equations: Equations, p: Array) -> System:
    """Put the parameter values in, and check that the resulting numbers make sense."""
    values = vars(_settings(equations)(np.zeros(1), p))
    start, earliest, latest, end = (float(time) for time in values.pop("times"))
    if np.isnan(end):
        end = (earliest + latest) / 2
    values["baseline"] = np.clip(values["baseline"], values["lower"], values["upper"])
    system = System(equations, p, start, end, (earliest, latest), **values)
    _check_times(system)
    _check_states(system)
    _check_controls(system)
    _check_inputs(system)
    _check_orders(system)
    return system


def _require(holds: bool | np.bool_, place: str, reason: str) -> None:
    if not holds:
        raise InputError(f"{place}: {reason}.")


def _check_times(system: System) -> None:
    start = system.start
    earliest, latest = system.end_range
    finite = np.isfinite([start, earliest, latest]).all()
    _require(finite, "time", "does not evaluate to finite numbers. Check its expressions")
    _require(latest > start, "time.end", f"{latest:g} is not after the start, {start:g}. Raise it")
    _require(earliest <= latest, "time.end", f"min {earliest:g} is above max {latest:g}. Swap them")
    _require(earliest >= start, "time.end.min", f"is before the start, {start:g}. Raise it")
    guessed_well = earliest <= system.end <= latest and system.end > start
    _require(guessed_well, "time.end.guess", "must lie between min and max, after the start")
    for lag, delay in zip(system.equations.lags, system.delays, strict=True):
        _require(
            0 <= delay < np.inf,
            lag.place,
            f"the delay of {lag.name} is {delay:g}, and a delay cannot be negative or infinite. "
            f"Write {lag.name}(t - tau) with tau >= 0",
        )


def check_range(place: str, lower: float, upper: float) -> None:
    usable = lower < np.inf and upper > -np.inf
    _require(usable, place, "min or max does not evaluate to a number. Check its expression")
    _require(lower <= upper, place, f"min {lower:g} is above max {upper:g}. Swap or correct them")


def _check_states(system: System) -> None:
    for index, name in enumerate(system.equations.state_names):
        lower = system.state_min[index]
        upper = system.state_max[index]
        check_range(f"states.{name}", lower, upper)
        initial = system.initial[index]
        _require(np.isfinite(initial), f"states.{name}.initial", f"is {initial}. Give a number")
        for key, value in (("initial", initial), ("final", system.state_final[index])):
            _require(
                not (value < lower or value > upper),
                f"states.{name}.{key}",
                f"{value:g} is outside its bounds [{lower:g}, {upper:g}]. Change it or the bounds",
            )


def _check_orders(system: System) -> None:
    equations = system.equations
    for index in np.flatnonzero(system.orders != 1).tolist():
        name = equations.state_names[index]
        order = system.orders[index]
        _require(
            0 < order < 1,
            "order",
            f"that of {name} is {order:g}, and an order must be above 0 and at most 1. Change it",
        )
        for jump in equations.jumps:
            _require(
                index not in jump.changed,
                jump.place,
                f"sets {name} by an event or a decision, which is not supported with a "
                f"fractional order. Give {name} order = 1",
            )
    if system.fractional and equations.lags and len(system.state_delays):
        raise InputError(
            f"{equations.lags[0].place}: a delay of a state is not supported with a fractional "
            "order. Remove one of them."
        )


def _check_controls(system: System) -> None:
    horizon = system.end_range[1] - system.start
    for index, name in enumerate(system.equations.control_names):
        section = "controls" if index < system.decisions.start else "decisions"
        place = f"{section}.{name}"
        hold = system.hold[index]
        _require(system.max_change[index] > 0, f"{place}.max_change", "must be positive. Raise it")
        check_range(place, system.lower[index], system.upper[index])
        _require(np.isfinite(system.baseline[index]), f"{place}.baseline", "must be a number")
        if np.isnan(hold) and np.isfinite(system.max_change[index]):
            before = system.control_before(index)
            _require(
                system.lower[index] <= before <= system.upper[index],
                f"{place}.max_change",
                f"counts from the history, {before:g}, which is outside the bounds. Give a "
                "history within them",
            )
        _require(not hold <= 0, f"{place}.hold", f"is {hold:g}. Give a positive period")
        _require(
            not horizon / limits.HOLD_PERIODS > hold,
            f"{place}.hold",
            f"gives more than {limits.HOLD_PERIODS} periods. Lengthen it, or leave it out",
        )


def _check_inputs(system: System) -> None:
    for series, delay in zip(system.equations.series, system.series_delays, strict=True):
        _require(
            0 <= delay < np.inf,
            series.place,
            f"is read with a delay of {delay:g}, which cannot be negative",
        )
        series.check_cover(system.start, max(system.end_range[1] - delay, system.start + 1e-300))
        series.knots(system.start, system.end_range[1])
    places = [jump.place for jump in system.equations.jumps for _ in range(jump.times.numel())]
    _require(
        len(places) <= limits.EVENTS, "events", f"more than {limits.EVENTS} times in all. Use fewer"
    )
    for place, time in zip(places, system.jump_times, strict=True):
        _require(
            time >= system.start,
            place,
            f"the time {time:g} is before the start, {system.start:g}. Move it",
        )
        seen = (
            place.startswith(("events", "states"))
            or time <= system.end_range[0] * (1 + 1e-12) + 1e-300
        )
        _require(seen, place, f"asks for a value at t = {time:g}, after the end. Move it")


def equalities(system: System, kind: Kind) -> np.ndarray:
    return np.array([c.equality for c in system.equations.constraints[kind]], dtype=bool)
