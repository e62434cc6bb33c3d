"""The policy that a user gives: constants, functions of time, or a table."""

import functools
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from ocp.dynamics.breaks import hold_edges
from ocp.dynamics.timeline import instants, merge
from ocp.dynamics.trajectory import constant_policy
from ocp.errors import InputError, ModelWarning
from ocp.files import StrPath
from ocp.model.policy_file import read_policy
from ocp.model.problem import (
    Problem,
    compact,
    constant_value,
    decision_ranges,
    declared_name,
    levels_of,
    system_of,
)
from ocp.model.system import System
from ocp.numerics.compiled import Array
from ocp.numerics.piecewise import Piecewise, interpolation_matrix, lobatto_nodes, locate
from ocp.solving.rewriting import rate_limited
from ocp.tables.cells import name_of
from ocp.tables.table import in_file

Controls = Mapping[str, float | str]
# A function is sampled on this many pieces, which are cut until a polynomial follows it this well.
_PIECES = 128
_MOST_PIECES = 20_000
_CLOSE = 1e-9
_NODES = lobatto_nodes(9)


def given_policy(
    problem: Problem, controls: Any, file: StrPath | None
) -> tuple[Problem, Piecewise]:
    """The problem with the decisions that a table gives, and the controls."""
    if hasattr(controls, "columns") and file is None:
        file = controls
        controls = None
    elif callable(controls):
        controls = _split(problem, controls)
    if controls is not None and not isinstance(controls, Mapping):
        raise InputError(
            f"controls: got a {type(controls).__name__}. Give a dictionary, a function of t, "
            f"or a DataFrame alone."
        )
    named = {
        declared_name(key, problem.controls, "control"): given
        for key, given in (controls or {}).items()
    }
    if file is not None:
        times, columns = read_policy(file, problem)
        with in_file(name_of(file)):
            problem = _with_decisions(problem, columns)
    system = system_of(compact(problem))
    constants = constant_controls(
        problem, {name: given for name, given in named.items() if not callable(given)}
    )
    policy = constant_policy(system, constants)
    if file is not None:
        if both := [name for name in named if name in columns]:
            raise InputError(
                f"{both[0]} is given both in controls and in {name_of(file)}. Drop one."
            )
        with in_file(name_of(file)):
            policy = _tabulated(system, times, columns, constants)
    if any(map(callable, named.values())):
        policy = Piecewise.stacked(
            [
                _sampled(system, index, named[name], policy.edges[-1])
                if callable(named.get(name))
                else policy.select([index])
                for index, name in enumerate(problem.controls)
            ]
        )
    return problem, policy


def _with_decisions(problem: Problem, columns: dict[str, Array]) -> Problem:
    """Take the decisions' columns out, and fix each decision at its value."""
    values = {}
    for name, (low, high) in decision_ranges(problem).items():
        if (given := columns.pop(name, None)) is None:
            continue
        value = float(given[0])
        slack = 1e-9 * abs(value)
        if np.ptp(given) > slack:
            raise InputError(f"{name} changes from row to row, and a decision has one value.")
        if low - slack <= value <= high + slack:
            values[name] = value
        elif low == high:
            message = f"the policy's {name} = {value:g} is not used, as it is set to {low:g}."
            warnings.warn(message, ModelWarning, stacklevel=2)
        else:
            raise InputError(
                f"{name} = {value:g} is outside its bounds [{low:g}, {high:g}]. Change the value, "
                "or the bounds in the model."
            )
    return problem.with_parameters(**values) if values else problem


def constant_controls(problem: Problem, controls: Controls | None) -> Array:
    """The baseline, with the given controls in place of theirs."""
    system = system_of(compact(problem))
    values = system.baseline.copy()
    for written, source in (controls or {}).items():
        index = problem.controls.index(declared_name(written, problem.controls, "control"))
        values[index] = constant_value(problem, source, f"control {written}")
        _check_bounds(system, index, values[index : index + 1])
    return values


def _check_bounds(system: System, control: int, values: Array) -> None:
    lower = system.lower[control]
    upper = system.upper[control]
    slack = 1e-6 * np.abs(values).max()
    if (outside := values[(values < lower - slack) | (values > upper + slack)]).size:
        raise InputError(
            f"control {system.equations.control_names[control]}: {outside[0]:g} is outside its "
            f"bounds [{lower:g}, {upper:g}]. Change the value, or the bounds in the model."
        )


def _split(problem: Problem, function: Callable[[float], Any]) -> dict[str, Callable[[float], Any]]:
    """One function for each control that it returns: by name, or all in order."""
    first = _called(function, system_of(compact(problem)).start, "controls")
    if isinstance(first, Mapping):
        return {name: functools.partial(lambda key, t: function(t)[key], name) for name in first}
    if np.size(first) != len(problem.controls):
        raise InputError(
            f"controls: the function returns {np.size(first)} values, for the controls "
            f"{', '.join(problem.controls)}. Return one for each, or a dictionary."
        )
    return {
        name: functools.partial(lambda k, t: np.ravel(function(t))[k], k)
        for k, name in enumerate(problem.controls)
    }


def _called(function: Callable[[float], Any], time: float, place: str) -> Any:
    try:
        return function(time)
    except Exception as error:
        raise InputError(
            f"{place}: the function fails at t = {time:g} ({type(error).__name__}: {error}). "
            f"It must take t alone; feedback from the states belongs in the model."
        ) from error


def _sampled(
    system: System, control: int, function: Callable[[float], Any], end: float
) -> Piecewise:
    """A held control takes the function's value at the start of each period."""
    place = f"control {system.equations.control_names[control]}"
    horizon = end - system.start

    def values(times: Array) -> Array:
        found = [_called(function, time, place) for time in times.ravel().tolist()]
        try:
            numbers = np.array(found, dtype=float).reshape(times.shape)
        except (TypeError, ValueError):
            numbers = np.full(times.shape, np.nan)
        if not np.isfinite(numbers).all():
            raise InputError(
                f"{place}: the function gives no finite number at t = "
                f"{times[~np.isfinite(numbers)][0]:g}. Return one."
            )
        _check_bounds(system, control, numbers)
        return numbers

    if control in system.held:
        edges = hold_edges(system, control, end)
        return Piecewise.steps(edges, values(edges[:-1] + 1e-10 * horizon)[:, None])
    edges = np.linspace(system.start, end, _PIECES + 1)
    left = edges[:-1]
    right = edges[1:]
    done = list[tuple[Array, Array]]()
    size = 0.0
    while len(left):
        if len(left) + sum(len(finished) for finished, _ in done) > _MOST_PIECES:
            raise InputError(f"{place}: the function is too rough to follow. Give it as a table.")
        samples = values(left[:, None] + (right - left)[:, None] * np.array(_NODES))
        coefficients = samples @ interpolation_matrix(_NODES).T
        size = max(size, np.abs(samples).max())
        rough = np.abs(coefficients[:, -2:]).max(axis=1) > _CLOSE * size
        narrow = right - left < _CLOSE * horizon
        coefficients[narrow, 1:] = 0
        cut = rough & ~narrow
        done.append((left[~cut], coefficients[~cut]))
        middle = (left + right)[cut] / 2
        left = np.append(left[cut], middle)
        right = np.append(middle, right[cut])
    starts, coefficients = (np.concatenate(part) for part in zip(*done, strict=True))
    order = np.argsort(starts)
    return Piecewise(np.append(starts[order], end), coefficients[order][..., None])


def _tabulated(
    system: System, times: Array, columns: dict[str, Array], constants: Array
) -> Piecewise:
    earliest, latest = system.end_range
    names = system.equations.control_names
    slack = 1e-8 * (latest - system.start)
    given = {names.index(name): values for name, values in columns.items()}
    # A saved trajectory has a row just before each jump, and one at it.
    times = np.append(np.where(np.diff(times) < 1.5 * slack, times[1:], times[:-1]), times[-1])
    if given and set(given) <= set(system.held):
        times, given = _by_periods(system, times, given, slack)
    if times[0] > system.start + slack or times[-1] < max(earliest - slack, system.start + slack):
        raise InputError(
            f"covers t = {times[0]:g} to {times[-1]:g}, but the horizon runs from "
            f"{system.start:g} to {earliest:g}. Add rows to cover it."
        )
    edges = merge(np.array([system.start, np.clip(times[-1], earliest, latest)]), times)
    at = instants(edges, (0.0, 1.0))
    row = locate(times, at.times.mean(axis=1))[:, None]
    share = (at.times - times[row]) / np.maximum(times[row + 1] - times[row], slack / 1e3)
    values = np.tile(constants, (len(edges) - 1, 2, 1))
    for control, series in given.items():
        _check_bounds(system, control, series)
        rise = np.isnan(system.hold[control]) * (series[row + 1] - series[row])
        values[..., control] = series[row] + np.clip(share, 0, 1) * rise
        if control in system.held:
            _check_held(system, control, edges, values[:, 0, control])
    return Piecewise.through(edges, (0.0, 1.0), values)


def _by_periods(
    system: System, times: Array, given: dict[int, Array], slack: float
) -> tuple[Array, dict[int, Array]]:
    """Held controls need no row at the end, and their periods may be counted from 1."""
    hold = system.hold[list(given)].min()
    starts = hold_edges(system, min(given, key=system.hold.__getitem__), system.end)[:-1]
    if len(times) == len(starts) and np.allclose(times - hold, starts, rtol=0, atol=slack):
        times = starts
    if starts[-1] - 1e-4 * hold <= times[-1] < system.end:
        return np.append(times, system.end), {
            key: np.append(series, series[-1]) for key, series in given.items()
        }
    return times, given


def _check_held(system: System, control: int, edges: Array, values: Array) -> None:
    hold = system.hold[control]
    changes = np.flatnonzero(np.abs(np.diff(values)) > 1e-9 * np.abs(values).max())
    periods = (edges[1:-1][changes] - system.start) / hold
    if (within := np.abs(periods - periods.round()) > 1e-4).any():
        name = system.equations.control_names[control]
        time = edges[1:-1][changes][within][0]
        raise InputError(
            f"{name} changes at t = {time:g}, in the middle of a period: its hold is "
            f"{hold:g}, counted from t = {system.start:g}. Move the row, or change the hold."
        )


def limits_broken(problem: Problem, system: System, policy: Piecewise) -> Iterator[str]:
    """Where a control leaves its levels, or changes faster than it may."""
    ends = policy.at((0.0, 0.5, 1.0))
    times = policy.edges
    names = problem.controls
    for control, levels in levels_of(problem).items():
        off = (
            np.abs(ends[..., control, None] - levels).min(axis=-1).max(axis=1)
            > 1e-6 * np.abs(levels).max()
        )
        if off.any():
            yield f"{names[control]} is at none of its levels from t = {times[off.argmax()]:.6g}"
    for control in rate_limited(system):
        before = system.control_before(control)
        values = np.append(before, ends[..., control])
        when = np.append(times[0], instants(times, (0.0, 0.5, 1.0)).times)
        excess = np.abs(np.diff(values)) - system.max_change[control] * np.diff(when)
        if excess.max() > 1e-5 * np.abs(values).max():
            yield (
                f"{names[control]} changes faster than its max_change at t = "
                f"{when[excess.argmax()]:.6g}"
            )
