"""The negative log-likelihood as a function of theta, with its gradient and information. With
priors, it is that of the posterior."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ocp.dynamics.features import UnresolvedError
from ocp.dynamics.integration import IntegrationError
from ocp.dynamics.trajectory import SimulationError, simulate_policy
from ocp.errors import InputError
from ocp.fitting.data import Data
from ocp.fitting.memory_sensitivities import MemorySensitivities
from ocp.fitting.noise import Score, score_of
from ocp.fitting.observation import Observation
from ocp.fitting.priors import penalty, priors_of
from ocp.fitting.scaling import scaling_of
from ocp.fitting.sensitivities import Sensitivities
from ocp.model.problem import Problem
from ocp.numerics.compiled import Array
from ocp.numerics.piecewise import Piecewise

# A trial may need this many times the pieces that the guess does. Beyond that it is far too fast.
_EFFORT = 4
_LEAST_EFFORT = 150


@dataclass(frozen=True, eq=False)
class Evaluation:
    """`information` is Fisher's. `value` is infinite where the model cannot be integrated."""

    theta: Array
    value: float
    gradient: Array
    information: Array
    states: Piecewise | None = None


Objective = Callable[[Array, Evaluation | None], Evaluation]


class Likelihood:
    def __init__(self, problem: Problem, data: Data) -> None:
        self.data = data
        self.observation = Observation(problem, data)
        system = self.observation.system
        self.priors = priors_of(problem)
        self.scaling = scaling_of(
            problem, self.priors, self.observation.timed, system.end - system.start
        )
        self.noises = [series.noise for series in data.series]
        remembers = (
            system.fractional or self.observation.enter(system.equations.settings["orders"]).any()
        )
        self._sensitivities = (MemorySensitivities if remembers else Sensitivities)(
            self.observation
        )

    def objective(self, tolerance: float, noises: Sequence[str | None] | None = None) -> Objective:
        """`noises` replace the series' own; a series with None is left out."""
        return functools.partial(self._evaluate, tolerance, noises or self.noises)

    def _evaluate(
        self, tolerance: float, noises: Sequence[str | None], theta: Array, near: Evaluation | None
    ) -> Evaluation:
        like = near.states if near else None
        prior = penalty(self.priors, self.scaling.values(theta))
        value = prior.value
        gradient = prior.slopes * self.scaling.slopes(theta)
        information = np.diag(prior.curvatures * self.scaling.slopes(theta) ** 2)
        most = _LEAST_EFFORT + _EFFORT * self.pieces
        try:
            found = self._sensitivities.predict(
                self.scaling.values(theta), self.scaling.slopes(theta), tolerance, like, most
            )
        except (IntegrationError, UnresolvedError, InputError):
            return Evaluation(theta, np.inf, gradient, information)
        for series, noise, predicted in zip(self.data.series, noises, found.series, strict=True):
            if noise and np.isfinite(predicted).all():
                own = score_of(series, predicted[:, 0], rough=noise == "rough")
                slopes = predicted[:, 1:]
                value = value + own.value
                gradient = gradient + own.slopes @ slopes
                information = information + slopes.T @ (own.weights[:, None] * slopes)
            elif noise:
                value = np.inf
        usable = np.isfinite(value) and np.isfinite(information).all()
        return Evaluation(
            theta, float(value) if usable else np.inf, gradient, information, found.states
        )

    @functools.cached_property
    def pieces(self) -> int:
        """How many the guess needs. Raises SimulationError if it cannot be integrated."""
        path = simulate_policy(self.observation.system, self.observation.policy)
        return len(path.states.edges)

    def scores(self, means: list[Array]) -> list[Score]:
        return [
            score_of(series, mean) for series, mean in zip(self.data.series, means, strict=True)
        ]

    def simulated(
        self, values: Array, tolerance: float, *, multistep: bool = False
    ) -> tuple[float, list[Array]]:
        """The value and the means, without derivatives and on pieces of their own."""
        try:
            means = self.observation.simulate(values, tolerance, multistep=multistep)
        except (SimulationError, InputError):
            return np.inf, []
        if not all(np.isfinite(mean).all() for mean in means):
            return np.inf, []
        value = sum(score.value for score in self.scores(means))
        return float(value + penalty(self.priors, values).value), means
