"""What an attempt to solve returns: its best answer, and why it went no further."""

from __future__ import annotations

import enum
import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, ParamSpec

from ocp.dynamics.extremal import Extremal
from ocp.dynamics.trajectory import SimulationError
from ocp.model.system import System
from ocp.numerics.deadline import OutOfTimeError
from ocp.verification.verdict import Verdict, verify

Arguments = ParamSpec("Arguments")


class Reason(enum.Enum):
    """Every way in which a search can stop short, with the words that the user reads."""

    TIME_LIMIT = "the time limit passed"
    NO_START = "under a constant policy, {error}"
    NOT_INTEGRABLE = "under the control found, {error}"
    UNBOUNDED = (
        "the cost is unbounded: it keeps improving as {name} runs to {value:.3g} at "
        "t = {time:.6g}. Bound it, or add a cost on it"
    )
    INFEASIBLE = (
        "no policy was found that meets the constraints: under the one that comes closest, "
        "{failures}. Relax a constraint, or widen the controls' bounds"
    )
    REFUTED = "the search ended at a control that is not a minimum"
    CHATTERS = (
        "no control attains the optimum: between t = {start:.4g} and {end:.4g}, J improves as "
        "{name} alternates ever faster between {low:.3g} and {high:.3g}. The {limit} of J is "
        "{value}. Give {name} a hold, or make its cost or effect convex"
    )
    DIVERGED = "the search diverged: {name} ran to {value:.3g} at t = {time:.6g}"
    OFF_THE_EQUATIONS = "the optimiser found no way from its start to a solution of the equations"
    CONSTRAINTS_UNMET = "the optimiser came no closer to meeting the constraints"
    NOT_CONVERGED = "the optimiser did not converge"
    UNDEFINED = "the model or its derivatives became undefined (NaN) in the optimiser"
    MESH_CAP = (
        "the mesh needs {count} intervals, above the cap of {cap}. "
        "Shorten the horizon, or loosen the tolerance"
    )
    ROUNDS_CAP = "the mesh was refined {rounds} times, which is the cap"
    STALLED = "refining the mesh stopped helping"
    FAR_OFF = "the answer was still far off on {count} intervals"
    TOO_STIFF = "the model is too stiff for the explicit steps that a model of its size is given"
    GRID_CAP = "the grid needs more than the cap of {cap} steps"
    SWEEP_OVERFLOWED = "the sweep's steps became undefined (NaN) or overflowed"
    NO_ROOT = (
        "Newton's method found no solution of the boundary-value problem from the sweep's iterate"
    )
    TOO_WIDE_FOR_NEWTON = (
        "the sweep alone does not settle this model, and its boundary-value problem is too large"
    )
    NEWTON_CAP = "the boundary-value problem was not solved well enough in {count} Newton steps"
    SWEEP_STALLED = "the sweep got no closer in {count} iterations"
    TEXTBOOK_OVERFLOWED = (
        "the textbook sweep overflowed in iteration {count}: "
        "{steps} RK4 steps are unstable on this model, or its control law is unbounded"
    )
    TEXTBOOK_COARSE = "the textbook sweep converged, but {steps} steps are too few"
    TEXTBOOK_CYCLED = "the textbook sweep did not converge in {count} iterations"

    def given(self, **facts: Any) -> Obstacle:
        return Obstacle(self, facts)


@dataclass(frozen=True)
class Obstacle:
    reason: Reason
    facts: dict[str, Any] = field(default_factory=dict)

    def __str__(self) -> str:
        return self.reason.value.format(**self.facts)


@dataclass(frozen=True)
class Attempt:
    """`refuted` is the answer at which the
    attempt ended, if a check showed it to be the wrong one. `feasible` is the cheapest answer met
    that keeps the constraints, verified or not."""

    best: Verdict | None = None
    obstacle: Obstacle | None = None
    refuted: Verdict | None = None
    feasible: Verdict | None = None

    @property
    def verified(self) -> bool:
        return self.best is not None and self.best.passed

    @property
    def reason(self) -> Reason | None:
        return self.obstacle.reason if self.obstacle else None

    @property
    def summary(self) -> str:
        """In a few words, for the route."""
        if self.best and self.verified:
            return f"verified, J = {self.best.trajectory.objective:.9g}"
        reason = self.obstacle or "a check failed"
        if self.best:
            return f"not verified, J = {self.best.trajectory.objective:.9g}: {reason}"
        return f"no answer: {reason}"

    def then(self, later: Attempt) -> Attempt:
        """The better answer of the two, with the later obstacle. An unbounded cost or an
        infeasible problem has no answer."""
        answers = [attempt.best for attempt in (self, later) if attempt.best]
        if later.reason in (Reason.UNBOUNDED, Reason.INFEASIBLE):
            answers = []
        best = min(answers, key=_rank, default=None)
        usable = [
            v for v in (*answers, self.feasible, later.feasible) if v and v.feasible and answers
        ]
        return Attempt(
            best,
            later.obstacle or self.obstacle,
            later.refuted or self.refuted,
            min(usable, key=lambda verdict: verdict.cost, default=None),
        )


def stopped(reason: Reason, **facts: Any) -> Attempt:
    return Attempt(obstacle=reason.given(**facts))


def judge(system: System, extremal: Extremal, tol: float) -> Attempt:
    """Put a solver's answer through verification, against the model as written."""
    try:
        verdict = verify(system.exact or system, extremal, tol)
    except SimulationError as error:
        return stopped(Reason.NOT_INTEGRABLE, error=error)
    return (
        Attempt(verdict, Reason.REFUTED.given(), refuted=verdict)
        if verdict.refuted
        else Attempt(verdict)
    )


def keeps_best(steps: Callable[Arguments, Iterator[Attempt]]) -> Callable[Arguments, Attempt]:
    """Turn a generator of attempts into a function that returns the best of them, even when the
    time limit cuts it short."""

    @functools.wraps(steps)
    def run(*args: Arguments.args, **keywords: Arguments.kwargs) -> Attempt:
        so_far = Attempt()
        try:
            for attempt in steps(*args, **keywords):
                so_far = so_far.then(attempt)
        except OutOfTimeError:
            return so_far.then(stopped(Reason.TIME_LIMIT))
        return so_far

    return run


def _rank(verdict: Verdict) -> tuple[bool, float]:
    """The better J among verified answers, and otherwise the one closest to passing."""
    return (False, verdict.cost) if verdict.passed else (True, verdict.shortfall())
