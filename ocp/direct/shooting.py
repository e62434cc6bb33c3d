"""Rough policies by single shooting, one for each valley of J, as starts for collocation.

From a poor start, collocation's iterates leave the dynamics and can wander for hundreds of
iterations. Shooting never leaves them. It is crude on purpose: a step policy, fixed RK4 steps,
penalties for constraints, and L-BFGS. Its answer is never reported.
"""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ocp.direct.merit_function import merit_function, penalised_cost
from ocp.dynamics.breaks import model_edges
from ocp.dynamics.grids import resolving_edges, stable_steps
from ocp.dynamics.scales import Scales, measure_scales
from ocp.dynamics.timeline import merge, subdivide, with_shifts
from ocp.dynamics.trajectory import SimulationError, Trajectory, simulate_policy
from ocp.model.system import System
from ocp.numerics.compiled import Array
from ocp.numerics.deadline import check_clock
from ocp.numerics.piecewise import Piecewise
from ocp.numerics.quasi_newton import descend_in_box
from ocp.search.shapes import shape_draws, shaped, valleys
from ocp.search.starts import START_TOLERANCE, place_in_ranges


@dataclass(frozen=True)
class Settings:
    # Enough steps of the policy to tell one local optimum from another.
    periods: int = 40
    # A model that needs more RK4 steps for stability is too stiff for shooting to save time.
    most_steps: int = 1000
    # RK4 need follow the states only to this share of their peaks.
    state_error: float = 1e-3
    # If a policy costs this share more than the steps said, they are halved, at most so often.
    misled: float = 0.2
    most_halvings: int = 2
    # A descent stops here even if it is still gaining: collocation does the rest faster.
    evaluations: int = 200
    # It has converged when its steps gain less than this much of the merit, a logarithm.
    least_gain: float = 1e-5
    # One that comes this close to where another ended, as a share of the largest control there,
    # would end there too.
    same_end: float = 0.1
    # Shaped policies that are surveyed, and the most operations on the states that they may take.
    surveyed: int = 64
    survey_work: float = 5e5
    most_valleys: int = 3
    # A ridge between two policies is higher than both by this much of the merit, a logarithm.
    ridge: float = 2e-3


SETTINGS = Settings()


class _Point(NamedTuple):
    merit: float
    scaled: Array
    converged: bool = False


def can_shoot(system: System) -> bool:
    return not (system.equations.free_end or system.equations.decision_count or system.jumps)


def shoot_from(
    system: System, guide: Trajectory, others: Sequence[Piecewise], sizes: Array, *, survey: bool
) -> list[Trajectory]:
    """The distinct policies to which the guide's and the others descend, the best first; with
    `survey`, also those from the valleys among shaped policies. None if the model is too
    stiff."""
    periods = _periods(system, guide.end)
    # Steps end where a delayed control jumps, or the dynamics would weigh it unlike the cost.
    breaks = merge(with_shifts(periods, system.control_delays), model_edges(system, guide.end))
    edges = resolving_edges(guide.states, breaks, np.inf, 4, SETTINGS.state_error)
    steps = stable_steps(system, guide.policy, guide.states, edges, SETTINGS.most_steps)
    if steps is None:
        return []
    scales = measure_scales(system, guide, sizes)
    for _ in range(SETTINGS.most_halvings + 1):
        shooting = _Shooting(system, periods, steps, scales, guide.policy)
        shooting.descend(shooting.scaled(guide.policy))
        for policy in others:
            shooting.descend_if_apart(shooting.scaled(policy))
        if survey:
            shooting.descend_other_valleys(sizes, len(steps))
        found, misled = _simulated(shooting, scales)
        if not misled or len(steps) > SETTINGS.most_steps:
            break
        steps = subdivide(steps, np.full(len(steps) - 1, 2))
    constrained = any(system.equations.constraints.values())
    return found if found and (constrained or found[0].cost <= guide.cost) else [guide]


def _simulated(shooting: "_Shooting", scales: Scales) -> tuple[list[Trajectory], bool]:
    """The distinct ends; and whether one costs more than its merit promised. The descent has then
    gained from the error of the steps, as by driving a compartment below zero."""
    found = []
    misled = False
    for end in shooting.distinct_ends():
        with contextlib.suppress(SimulationError):
            path = simulate_policy(shooting.system, shooting.policy(end.scaled), START_TOLERANCE)
            found.append(path)
            promised = penalised_cost(end.merit) * scales.objective
            misled |= path.cost - promised > SETTINGS.misled * abs(path.cost)
    return found, misled


def _periods(system: System, end: float) -> Array:
    """Even ones, cut at the model's breaks; or, where those are many, some of the breaks."""
    fixed = model_edges(system, end)
    even = np.linspace(system.start, end, SETTINGS.periods + 1)
    if len(fixed) < 2 * SETTINGS.periods:
        return merge(fixed, even)
    return np.unique(fixed[fixed.searchsorted(even).clip(max=len(fixed) - 1)])


class _Shooting:
    """A policy is the row of its `scaled` values[period, control]. `ends` are where descents have
    stopped."""

    def __init__(
        self, system: System, periods: Array, steps: Array, scales: Scales, guide: Piecewise
    ) -> None:
        self.system = system
        self.periods = periods
        self.merit = merit_function(system, periods, steps, scales, guide)
        self.units = self.merit.units
        self.ends: list[_Point] = []

    def scaled(self, policy: Piecewise) -> Array:
        return (policy((self.periods[:-1] + self.periods[1:]) / 2) / self.units).ravel()

    def policy(self, scaled: Array) -> Piecewise:
        return Piecewise.steps(self.periods, scaled.reshape(-1, self.system.m) * self.units)

    def _value(self, scaled: Array) -> float:
        value = self.merit.value(scaled)[0].item()
        return value if math.isfinite(value) else math.inf

    def _with_gradient(self, scaled: Array) -> tuple[float, Array]:
        check_clock()
        value, gradient = map(np.ravel, self.merit.with_gradient(scaled))
        defined = math.isfinite(value.item() + gradient.sum())
        return value.item() if defined else math.inf, gradient

    def _is_near_an_end(self, scaled: Array) -> bool:
        return any(
            np.abs(scaled - end.scaled).max() <= SETTINGS.same_end * np.abs(end.scaled).max()
            for end in self.ends
        )

    def descend(self, scaled: Array) -> None:
        sides = (self.system.lower, self.system.upper)
        lower, upper = (np.tile(side / self.units, len(self.periods) - 1) for side in sides)
        found = descend_in_box(
            self._with_gradient,
            np.clip(scaled, lower, upper),
            lower,
            upper,
            evaluations=SETTINGS.evaluations,
            least_gain=SETTINGS.least_gain,
            is_known=self._is_near_an_end,
        )
        self.ends.append(_Point(*found))

    def descend_if_apart(self, scaled: Array) -> None:
        """Unless the merit falls all the way from there to a known end."""
        point = _Point(self._value(scaled), scaled)
        if self._apart(point, self.ends):
            self.descend(scaled)

    def descend_other_valleys(self, sizes: Array, steps: int) -> None:
        """Survey shaped policies, and descend from those that a ridge parts from every end."""
        system = self.system
        count = int(np.clip(SETTINGS.survey_work / (steps * system.n), 16, SETTINGS.surveyed))
        # The controls act together in the hard single waves, and each in its own way in the rest.
        draws = np.tile(shape_draws(count), (system.m, 1, 1))
        for control, rows in enumerate(draws):
            rows[count // 3 :] = np.roll(rows[count // 3 :], 7 * control, axis=0)
        shares = np.stack([shaped(rows, len(self.periods) - 1) for rows in draws], axis=-1)
        policies = (place_in_ranges(system, sizes, shares) / self.units).reshape(count, -1)
        merits = np.array([self._value(policy) for policy in policies])
        rows = shares.reshape(count, -1)
        weights = np.full(rows.shape[1], 1 / rows.shape[1])
        known = len(self.ends)
        for row in valleys(rows, merits, weights, 4 * SETTINGS.most_valleys):
            point = _Point(merits[row], policies[row])
            if len(self.ends) < known + SETTINGS.most_valleys and self._apart(point, self.ends):
                self.descend(point.scaled)

    def _apart(self, point: _Point, others: list[_Point]) -> bool:
        """The hill-valley test (Ursem, 1999): whether the merit rises between it and each better
        point."""
        return math.isfinite(point.merit) and all(
            other.merit > point.merit + SETTINGS.ridge
            or any(
                self._value(point.scaled + share * (other.scaled - point.scaled))
                > max(point.merit, other.merit) + SETTINGS.ridge
                for share in (0.5, 0.2, 0.8)
            )
            for other in others
        )

    def distinct_ends(self) -> list[_Point]:
        best, *others = sorted(self.ends, key=lambda end: end.merit)
        distinct = [best]
        for end in others:
            if (
                end.converged
                and len(distinct) < SETTINGS.most_valleys
                and self._apart(end, distinct)
            ):
                distinct.append(end)
        return distinct
