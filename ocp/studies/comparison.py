"""The two methods side by side. Where they share no answer, their agreement is evidence."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ocp.dynamics.costates import costate_distance
from ocp.dynamics.scales import measure_scales
from ocp.model.problem import Problem, compact, decision_ranges, system_at
from ocp.results.result import Result, plain
from ocp.results.simulation import trajectory_of
from ocp.results.solution import DIRECT_STAGES, Solution, extremal_of
from ocp.solving.admission import refusal
from ocp.solving.local_optima import control_distance
from ocp.solving.solve import solve
from ocp.threads import one_at_a_time

# Costates that differ by more than this share of their peak belong to different adjoint equations.
_COSTATE_LIMIT = 0.05


@dataclass(frozen=True)
class Junction:
    """The time, by each method, at which a control passes from one kind of arc to another."""

    control: str
    before: str
    after: str
    direct: float
    sweep: float


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Result):
    """The differences are None unless both methods gave a control; `agree` is None where the
    sweep does not apply. It is a cross-check only if the answers are `independent`: no direct
    transcription touched the indirect one.

    `control_difference` is the worst control's RMS, in ranges. `costate_difference` is the worst
    costate's mean distance, as a share of its peak. `junction_difference` is the largest among the
    `junctions`, as a share of the horizon; None if the two controls have different arcs.
    """

    direct: Solution
    sweep: Solution
    objective_difference: float | None
    control_difference: float | None
    agree: bool | None
    message: str
    independent: bool = False
    costate_difference: float | None = None
    junction_difference: float | None = None
    junctions: tuple[Junction, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        """The result without its curves, as `--json` prints it."""
        both = {"direct": self.direct.to_dict(), "sweep": self.sweep.to_dict()}
        return vars(self) | both | {"junctions": plain(self.junctions)}


@one_at_a_time
def compare(
    problem: Problem,
    *,
    tol: float = 1e-6,
    time_limit: float | None = None,
    progress: Callable[[str], None] | None = None,
) -> Comparison:
    """Solve by collocation and by the sweep. They agree if both are verified, J is within 2 tol,
    and the same control does not come with other costates.

    The message says so if the controls differ by more than sqrt(tol) (ten times that where they
    jump). `time_limit` is for each.
    """
    direct, sweep = (
        solve(problem, method=method, tol=tol, time_limit=time_limit, progress=progress)
        for method in ("direct", "sweep")
    )
    if reason := refusal(compact(problem), "sweep"):
        return Comparison(direct, sweep, None, None, None, f"not cross-checked: {reason}")
    if direct.objective is None or sweep.objective is None:
        empty = [s.method for s in (direct, sweep) if s.objective is None]
        message = f"nothing to compare: no control came from the {' or the '.join(empty)} method"
        return Comparison(direct, sweep, None, None, False, message)
    junctions = _junctions(direct, sweep)
    horizon = trajectory_of(direct).end - system_at(compact(problem), direct.decisions).start
    moves = [abs(junction.direct - junction.sweep) / horizon for junction in junctions or ()]
    measured = Comparison(
        direct,
        sweep,
        *differences(direct, sweep),
        agree=None,
        message="",
        independent=is_independent(sweep),
        costate_difference=_costate_difference(direct, sweep),
        junction_difference=None if junctions is None else max(moves, default=0.0),
        junctions=junctions or (),
    )
    agree, message = _verdict(measured, tol)
    return dataclasses.replace(measured, agree=agree, message=message)


def is_independent(sweep: Solution) -> bool:
    return not any(step.stage in DIRECT_STAGES for step in sweep.route)


def _verdict(found: Comparison, tol: float) -> tuple[bool, str]:
    direct = found.direct
    if unverified := [s.method for s in (direct, found.sweep) if s.status != "optimal"]:
        which = " and the ".join(unverified)
        return False, f"agreement is not established: the {which} result is not verified"
    if (found.objective_difference or 0) > 2 * tol:
        return False, "the methods disagree: they reached different local optima. Try a multi-start"
    if not found.independent:
        return True, (
            "not cross-checked: the two runs reach the same J, but the indirect one needed the "
            "direct method's help"
        )
    kinds = {arc.kind for arc in direct.arcs}
    jumps = kinds & {"singular", "constrained"} or "interior" not in kinds
    if (found.control_difference or 0) > tol**0.5 * (10 if jumps else 1):
        return (
            True,
            "the two methods agree on J. Their controls differ, so the optimum is not unique",
        )
    if (found.costate_difference or 0) <= max(_COSTATE_LIMIT, 10 * tol**0.5):
        return True, "the two methods agree"
    kinked = system_at(compact(direct.problem), direct.decisions).equations.kinked
    if kinked or any(report.active for report in direct.constraints):
        return True, (
            "the two methods agree on J and the controls. Their costates differ, as they may where "
            "the multipliers are not unique"
        )
    return False, "the methods disagree: they reach the same control, but with different costates"


def _costate_difference(direct: Solution, sweep: Solution) -> float:
    """Collocation's multipliers, against the adjoints that the indirect method integrated."""
    scales = measure_scales(
        system_at(compact(direct.problem), direct.decisions), trajectory_of(direct)
    )
    return costate_distance(extremal_of(direct).costates, extremal_of(sweep).costates, scales)


def _junctions(direct: Solution, sweep: Solution) -> tuple[Junction, ...] | None:
    shapes = [[(arc.control, arc.kind) for arc in each.arcs] for each in (direct, sweep)]
    if shapes[0] != shapes[1]:
        return None
    return tuple(
        Junction(arc.control, arc.kind, following.kind, arc.end, twin.end)
        for arc, following, twin in zip(direct.arcs, direct.arcs[1:], sweep.arcs, strict=False)
        if arc.control == following.control
    )


def differences(reference: Solution, other: Solution) -> tuple[float, float]:
    """The relative difference in J, and the difference in the controls."""
    system = system_at(compact(reference.problem), reference.decisions)
    one = trajectory_of(reference)
    two = trajectory_of(other)
    size = measure_scales(system, one).objective
    moves = [control_distance(system, one.policy, two.policy)]
    for name, (low, high) in decision_ranges(reference.problem).items():
        values = reference.decisions[name], other.decisions[name]
        span = high - low if np.isfinite(high - low) else np.abs(values).max()
        moves.append(float(np.ptp(values) / (span or 1)))
    return abs(one.objective - two.objective) / size, max(moves)
