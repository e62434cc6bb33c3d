"""`simulate`: run a policy that the user gives."""

from collections.abc import Iterator, Mapping

import numpy as np

from ocp.dynamics.extremes import run_policy
from ocp.dynamics.piecewise import Piecewise, locate
from ocp.dynamics.scales import measure_scales
from ocp.dynamics.timeline import instants, merge
from ocp.dynamics.trajectory import SimulationError, constant_policy
from ocp.errors import InputError
from ocp.files import StrPath
from ocp.model.compiled import Array
from ocp.model.policy_file import read_policy
from ocp.model.problem import Problem, constant_value, declared_name, levels_of, system_of
from ocp.model.system import System
from ocp.results.simulation import Simulation
from ocp.solving.rewriting import rate_limited
from ocp.verification.constraints import violations

Controls = Mapping[str, float | str]


@np.errstate(all="ignore")
def simulate(
    problem: Problem, *, controls: Controls | None = None, control_file: StrPath | None = None
) -> Simulation:
    """Integrate the model. A control is constant, follows a CSV file, or stays at its baseline.

    Rows of the file are joined by straight lines, or held for a control with `hold`; two rows
    at one time make a jump.
    """
    system = system_of(problem)
    policy = constant_policy(system, constant_controls(problem, controls))
    if control_file is not None:
        times, columns = read_policy(control_file, problem)
        if both := [name for name in controls or {} if name in columns]:
            raise InputError(
                f"{both[0]} is given both as a constant and in {control_file}. Drop one."
            )
        try:
            policy = _tabulated(system, times, columns, policy.final)
        except InputError as error:
            raise InputError(f"{control_file}: {error}") from None
    try:
        system, trajectory = run_policy(system, policy)
    except SimulationError as error:
        return Simulation(problem, None, str(error))
    scales = measure_scales(system, trajectory)
    broken = tuple(
        f"{violation.text} fails by {violation.amount:.3g} at t = {violation.time:.6g}"
        for violation in violations(system, trajectory, scales)
        if violation.share > 1e-5
    )
    broken += tuple(_off_limits(problem, system, policy))
    return Simulation(problem, trajectory.objective, violations=broken, _trajectory=trajectory)


def constant_controls(problem: Problem, controls: Controls | None) -> Array:
    """The baseline, with the given controls in place of theirs."""
    system = system_of(problem)
    values = system.baseline.copy()
    for written, source in (controls or {}).items():
        index = problem.controls.index(declared_name(written, problem.controls, "control"))
        values[index] = constant_value(problem, source, f"control {written}")
        _check_bounds(system, index, values[index : index + 1])
    return values


def _check_bounds(system: System, control: int, values: Array) -> None:
    lower, upper = system.lower[control], system.upper[control]
    slack = 1e-6 * np.abs(values).max()
    if (outside := values[(values < lower - slack) | (values > upper + slack)]).size:
        raise InputError(
            f"control {system.equations.control_names[control]}: {outside[0]:g} is outside its "
            f"bounds [{lower:g}, {upper:g}]. Change the value, or the bounds in the model."
        )


def _tabulated(
    system: System, times: Array, columns: dict[str, Array], constants: Array
) -> Piecewise:
    earliest, latest = system.end_range
    slack = 1e-8 * (latest - system.start)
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
    for name, given in columns.items():
        control = system.equations.control_names.index(name)
        _check_bounds(system, control, given)
        rise = np.isnan(system.hold[control]) * (given[row + 1] - given[row])
        values[..., control] = given[row] + np.clip(share, 0, 1) * rise
    return Piecewise.through(edges, (0.0, 1.0), values)


def _off_limits(problem: Problem, system: System, policy: Piecewise) -> Iterator[str]:
    """Where a control leaves its levels, or changes faster than it may."""
    ends, times, names = policy.at((0.0, 0.5, 1.0)), policy.edges, problem.controls
    for control, levels in levels_of(problem).items():
        off = (
            np.abs(ends[..., control, None] - levels).min(axis=-1).max(axis=1)
            > 1e-6 * np.abs(levels).max()
        )
        if off.any():
            yield f"{names[control]} is at none of its levels from t = {times[off.argmax()]:.6g}"
    for control in rate_limited(system):
        before = system.history(*system.just_before(system.start))[system.n + control]
        values, when = (
            np.append(before, ends[..., control]),
            np.append(times[0], instants(times, (0.0, 0.5, 1.0)).times),
        )
        excess = np.abs(np.diff(values)) - system.max_change[control] * np.diff(when)
        if excess.max() > 1e-5 * np.abs(values).max():
            yield (
                f"{names[control]} changes faster than its max_change at t = "
                f"{when[excess.argmax()]:.6g}"
            )
