"""`simulate`: run a policy that the user gives."""

from typing import Any

import numpy as np

from ocp.dynamics.peaks import run_policy
from ocp.dynamics.scales import measure_scales
from ocp.dynamics.trajectory import SimulationError
from ocp.files import StrPath, paths_among
from ocp.model.problem import Problem, compact, system_of
from ocp.results.simulation import Simulation
from ocp.solving.bands import bands_over
from ocp.solving.given_policy import given_policy, limits_broken
from ocp.threads import one_at_a_time
from ocp.verification.feasibility import violations


@one_at_a_time
@np.errstate(all="ignore")
def simulate(
    problem: Problem,
    *,
    controls: Any = None,
    control_file: StrPath | None = None,
    draws: Any = None,
) -> Simulation:
    """Integrate the model. A control that is not given stays at its baseline.

    controls: for each control a number, an expression of parameters, or a function of t. Or one
    function of t that returns them all; or a DataFrame, which is read as a file is.
    control_file: a table. Its rows are joined by straight lines, or held for a control with
    `hold`; two rows at one time make a jump. A column may give a decision its value.
    draws: a table with a column for each of some parameters, for which the result gives `bands`.
    """
    problem, policy = given_policy(problem, controls, control_file)
    system = system_of(compact(problem))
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
    broken += tuple(limits_broken(problem, system, policy))
    bands, message = (None, "") if draws is None else bands_over(problem, policy, draws)
    return Simulation(
        problem,
        trajectory.objective,
        message,
        bands=bands,
        violations=broken,
        _trajectory=trajectory,
        _inputs=paths_among(control_file, draws),
    )
