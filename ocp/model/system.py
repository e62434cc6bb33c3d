"""The equations together with the numbers of one problem: what every solver works on."""

import functools
from dataclasses import dataclass

import casadi as ca
import numpy as np

from ocp import limits
from ocp.errors import InputError
from ocp.model.compiled import Array, Pointwise
from ocp.model.equations import Equations, Kind, per_model
from ocp.model.point import PointLayout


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
    delays: Array
    exact: "System | None" = None
    smoothing: float = 0.0

    @property
    def n(self) -> int:
        return len(self.initial)

    @property
    def m(self) -> int:
        return len(self.lower)

    @property
    def layout(self) -> PointLayout:
        return self.equations.layout

    @property
    def held(self) -> list[int]:
        return np.flatnonzero(np.isfinite(self.hold)).tolist()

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
    inputs = [equations.clocks, equations.p]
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
    return system


def _require(holds: bool | np.bool_, place: str, reason: str) -> None:
    if not holds:
        raise InputError(f"{place}: {reason}.")


def _check_times(system: System) -> None:
    start, (earliest, latest) = system.start, system.end_range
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


def _check_range(place: str, lower: float, upper: float) -> None:
    usable = lower < np.inf and upper > -np.inf
    _require(usable, place, "min or max does not evaluate to a number. Check its expression")
    _require(lower <= upper, place, f"min {lower:g} is above max {upper:g}. Swap or correct them")


def _check_states(system: System) -> None:
    for index, name in enumerate(system.equations.state_names):
        lower, upper = system.state_min[index], system.state_max[index]
        _check_range(f"states.{name}", lower, upper)
        initial = system.initial[index]
        _require(np.isfinite(initial), f"states.{name}.initial", f"is {initial}. Give a number")
        for key, value in (("initial", initial), ("final", system.state_final[index])):
            _require(
                not (value < lower or value > upper),
                f"states.{name}.{key}",
                f"{value:g} is outside its bounds [{lower:g}, {upper:g}]. Change it or the bounds",
            )


def _check_controls(system: System) -> None:
    horizon = system.end_range[1] - system.start
    for index, name in enumerate(system.equations.control_names):
        place, hold = f"controls.{name}", system.hold[index]
        _check_range(place, system.lower[index], system.upper[index])
        _require(np.isfinite(system.baseline[index]), f"{place}.baseline", "must be a number")
        _require(not hold <= 0, f"{place}.hold", f"is {hold:g}. Give a positive period")
        _require(
            not horizon / limits.HOLD_PERIODS > hold,
            f"{place}.hold",
            f"gives more than {limits.HOLD_PERIODS} periods. Lengthen it, or leave it out",
        )


def equalities(system: System, kind: Kind) -> np.ndarray:
    return np.array([c.equality for c in system.equations.constraints[kind]], dtype=bool)
