"""The coordinates in which the estimates are searched for: value = unit*sinh(theta).

That is a logarithm for a parameter that cannot change sign, except close to zero, which it can
reach. For a time, or a parameter of either sign, it is nearly straight.
"""

import functools
from dataclasses import dataclass

import numpy as np

from ocp.errors import InputError
from ocp.model.distributions import Distribution
from ocp.model.problem import Problem, constant_value, section_of
from ocp.numerics.compiled import Array
from ocp.numerics.intervals import Interval
from ocp.numerics.quasirandom import quasirandom_points

_LEAST_ORDER = 0.01
# Below this share of its guess, a positive parameter's scale is linear.
_LINEAR_BELOW = 1e-3
# An open side is searched to this many times the guess.
_OPEN = 1e7
# Starts lie within these factors of the guess, in turn.
_SPREADS = (4.0, 30.0, 10.0, 300.0)


@dataclass(frozen=True, eq=False)
class Scaling:
    """`lower` and `upper` are the user's bounds. `timed` parameters set a time or a delay."""

    guess: Array
    lower: Array
    upper: Array
    sizes: Array
    units: Array
    timed: np.ndarray

    def values(self, theta: Array) -> Array:
        return np.clip(self.units * np.sinh(theta), self.lower, self.upper)

    def theta(self, values: Array) -> Array:
        return np.arcsinh(values / self.units)

    def slopes(self, theta: Array) -> Array:
        return self.units * np.cosh(theta)

    @functools.cached_property
    def box(self) -> Interval:
        far = _OPEN * self.sizes
        return Interval(
            self.theta(np.where(np.isfinite(self.lower), self.lower, -far)),
            self.theta(np.where(np.isfinite(self.upper), self.upper, far)),
        )

    def starts(self, count: int, seed: int) -> Array:
        """The guess, then points spread evenly about it; a time, over its whole range."""
        size = len(self.guess)
        centre = self.theta(np.where(self.guess == 0, self.sizes / 10, self.guess))
        shares = (
            quasirandom_points(count - 1, size) + np.random.default_rng(seed).random(size)
        ) % 1
        reach = np.log(np.resize(_SPREADS, count - 1))[:, None] * np.where(
            self.units < self.sizes, 1, 0.4
        )
        reach = np.where(self.timed & np.isfinite(self.upper - self.lower), np.inf, reach)
        low = np.clip(centre - reach, *self.box)
        high = np.clip(centre + reach, *self.box)
        return np.vstack([self.theta(self.guess), low + shares * (high - low)])


def scaling_of(
    problem: Problem, priors: list[Distribution | None], timed: np.ndarray, horizon: float
) -> Scaling:
    estimate = section_of(problem, "fit")["estimate"]
    guess = np.array([problem.parameters[name] for name in estimate])
    orders = [state.get("order") for state in section_of(problem, "states").values()]
    lower, upper = np.empty((2, len(estimate)))
    for index, (name, own) in enumerate(estimate.items()):
        place = f"fit.estimate.{name}"
        lower[index], upper[index] = (
            constant_value(problem, own[key], f"{place}.{key}") if key in own else none
            for key, none in (("min", -np.inf), ("max", np.inf))
        )
        if name in orders:
            lower[index] = max(lower[index], _LEAST_ORDER)
            upper[index] = min(upper[index], 1.0)
        if (prior := priors[index]) and prior.kind != "normal":
            low, high = prior.numbers if prior.kind == "uniform" else (0, np.inf)
            lower[index] = max(lower[index], low)
            upper[index] = min(upper[index], high)
            guess[index] = np.clip(guess[index], low, high) or prior.numbers[0]
        if not lower[index] < upper[index]:
            raise InputError(
                f"{place}: min {lower[index]:g} is not below max {upper[index]:g}. Correct "
                f"them, or do not estimate it."
            )
        if not lower[index] <= guess[index] <= upper[index]:
            raise InputError(
                f"parameters.{name}: the guess, {guess[index]:g}, is outside its bounds "
                f"[{lower[index]:g}, {upper[index]:g}] in [fit]. Change one of them."
            )
    sizes = np.where(
        guess != 0, np.abs(guess), np.where(np.isfinite(upper - lower), (upper - lower) / 4, 1.0)
    )
    sizes = np.where(timed, np.minimum(horizon, upper - lower) / 4, sizes)
    one_signed = ((lower >= 0) | (upper <= 0)) & ~timed
    return Scaling(
        guess, lower, upper, sizes, np.where(one_signed, _LINEAR_BELOW, 1) * sizes, timed
    )
