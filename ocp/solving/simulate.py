"""`simulate`: run a policy that the user gives."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ocp.dynamics.peaks import run_policy
from ocp.dynamics.scales import measure_scales
from ocp.dynamics.timeline import instants
from ocp.dynamics.trajectory import SimulationError
from ocp.files import StrPath, paths_among
from ocp.model.problem import Problem, levels_of, system_of
from ocp.model.system import System
from ocp.numerics.piecewise import Piecewise
from ocp.results.simulation import Simulation
from ocp.solving.given_policy import given_policy
from ocp.solving.rewriting import rate_limited
from ocp.verification.feasibility import violations


@np.errstate(all="ignore")
def simulate(
    problem: Problem, *, controls: Any = None, control_file: StrPath | None = None
) -> Simulation:
    """Integrate the model. A control that is not given stays at its baseline.

    controls: for each control a number, an expression of parameters, or a function of t. Or one
    function of t that returns them all; or a DataFrame, which is read as a file is.
    control_file: a table. Its rows are joined by straight lines, or held for a control with
    `hold`; two rows at one time make a jump.
    """
    system = system_of(problem)
    policy = given_policy(problem, controls, control_file)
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
    return Simulation(
        problem,
        trajectory.objective,
        violations=broken,
        _trajectory=trajectory,
        _inputs=paths_among(control_file),
    )


def _off_limits(problem: Problem, system: System, policy: Piecewise) -> Iterator[str]:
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
