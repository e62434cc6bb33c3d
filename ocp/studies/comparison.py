"""The two methods side by side. They share no answer, so their agreement is evidence."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ocp.dynamics.scales import measure_scales
from ocp.model.problem import Problem, decision_ranges, system_at
from ocp.results.result import Result
from ocp.results.simulation import trajectory_of
from ocp.results.solution import Solution
from ocp.solving.admission import refusal
from ocp.solving.local_optima import control_distance
from ocp.solving.solve import solve


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Result):
    """The differences are None unless both methods gave a control; `agree` is None where the
    sweep does not apply. `control_difference` is the worst control's RMS, in ranges."""

    direct: Solution
    sweep: Solution
    objective_difference: float | None
    control_difference: float | None
    agree: bool | None
    message: str

    def to_dict(self) -> dict[str, Any]:
        """The result without its curves, as `--json` prints it."""
        return vars(self) | {"direct": self.direct.to_dict(), "sweep": self.sweep.to_dict()}


def compare(
    problem: Problem,
    *,
    tol: float = 1e-6,
    time_limit: float | None = None,
    progress: Callable[[str], None] | None = None,
) -> Comparison:
    """Solve by collocation and by the sweep. They agree if both are verified and J is within 2 tol.

    The message says so if the controls still differ by more than sqrt(tol) (ten times that where
    they jump). `time_limit` is for each.
    """
    direct, sweep = (
        solve(problem, method=method, tol=tol, time_limit=time_limit, progress=progress)
        for method in ("direct", "sweep")
    )
    if reason := refusal(problem, "sweep"):
        return Comparison(direct, sweep, None, None, None, f"not cross-checked: {reason}")
    if direct.objective is None or sweep.objective is None:
        empty = [s.method for s in (direct, sweep) if s.objective is None]
        message = f"nothing to compare: no control came from the {' or the '.join(empty)} method"
        return Comparison(direct, sweep, None, None, False, message)
    in_objective, in_control = differences(direct, sweep)
    jumps = any(arc.kind in ("singular", "constrained") for arc in direct.arcs) or all(
        arc.kind != "interior" for arc in direct.arcs
    )
    close = in_objective <= 2 * tol and in_control <= tol**0.5 * (10 if jumps else 1)
    unverified = [s.method for s in (direct, sweep) if s.status != "optimal"]
    if unverified:
        message = (
            "agreement is not established: the "
            f"{' and the '.join(unverified)} result is not verified"
        )
    elif close:
        message = "the two methods agree"
    elif in_objective <= 2 * tol:
        message = "the two methods agree on J. Their controls differ, so the optimum is not unique"
    else:
        message = "the methods disagree: they reached different local optima. Try a multi-start"
    return Comparison(
        direct, sweep, in_objective, in_control, in_objective <= 2 * tol and not unverified, message
    )


def differences(reference: Solution, other: Solution) -> tuple[float, float]:
    """The relative difference in J, and the difference in the controls."""
    system = system_at(reference.problem, reference.decisions)
    one = trajectory_of(reference)
    two = trajectory_of(other)
    size = measure_scales(system, one).objective
    moves = [control_distance(system, one.policy, two.policy)]
    for name, (low, high) in decision_ranges(reference.problem).items():
        values = reference.decisions[name], other.decisions[name]
        span = high - low if np.isfinite(high - low) else np.abs(values).max()
        moves.append(float(np.ptp(values) / (span or 1)))
    return abs(one.objective - two.objective) / size, max(moves)
