"""How one policy does under each of many values of the parameters."""

from __future__ import annotations

import collections
import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ocp.dynamics.peaks import run_policy
from ocp.dynamics.scales import measure_scales
from ocp.dynamics.trajectory import SimulationError
from ocp.errors import InputError
from ocp.model.distributions import Sample
from ocp.model.problem import Problem, system_at, system_of
from ocp.numerics.compiled import Array
from ocp.numerics.piecewise import Piecewise
from ocp.verification.feasibility import violations

# The trials only count and average, so they are integrated less finely than an answer is.
_TOLERANCE = 1e-9
# As in `simulate`: a constraint that is off by less than this share holds.
BROKEN = 1e-5
_FAN_TIMES = 161


@dataclass(frozen=True)
class Performance:
    """`objective` is the mean J and `worst` the worst. `violated` is the share of the draws that
    break any constraint or cannot be integrated, and `by_constraint` that for each."""

    objective: float | None
    worst: float | None
    violated: float
    by_constraint: dict[str, float]
    draws: int


@dataclass(frozen=True, eq=False)
class Trials:
    """By draw: J, each constraint's worst excess as a share, and the states at the `times`. All
    are NaN where the model cannot be integrated."""

    sample: Sample
    sign: float
    objectives: Array
    excess: dict[str, Array]
    times: Array
    states: Array

    @property
    def performance(self) -> Performance:
        weights = self.sample.weights
        ran = np.isfinite(self.objectives)
        broken = {text: own > BROKEN for text, own in self.excess.items()}
        broken |= {} if ran.all() else {"cannot be integrated": ~ran}
        known = bool(weights[ran].any())
        return Performance(
            float(np.average(self.objectives[ran], weights=weights[ran])) if known else None,
            float(self.sign * (self.sign * self.objectives[ran]).max()) if known else None,
            round(float(weights @ np.any([~ran, *broken.values()], axis=0)), 12),
            {text: round(float(weights @ own), 12) for text, own in broken.items()},
            len(weights),
        )


def run_trials(
    problem: Problem,
    names: Sequence[str],
    sample: Sample,
    policy: Piecewise,
    decisions: Mapping[str, float],
) -> Trials:
    count = len(sample.weights)
    times = np.linspace(policy.edges[0], policy.edges[-1], _FAN_TIMES)
    objectives = np.full(count, np.nan)
    states = np.full((count, len(times), len(problem.states)), np.nan)
    excess = collections.defaultdict[str, Array](lambda: np.full(count, np.nan))
    for row, values in enumerate(sample.values.tolist()):
        with contextlib.suppress(SimulationError, InputError):
            system = system_at(
                problem.with_parameters(**dict(zip(names, values, strict=True))), decisions
            )
            system, path = run_policy(system, policy, _TOLERANCE)
            objectives[row] = path.objective
            states[row] = path.states(times)[:, : len(problem.states)]
            if any(system.equations.constraints.values()):
                for violation in violations(system, path, measure_scales(system, path)):
                    excess[violation.text][row] = violation.share
    return Trials(
        sample, system_of(problem).equations.sign, objectives, dict(excess), times, states
    )
