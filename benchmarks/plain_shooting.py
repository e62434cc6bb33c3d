"""The baseline for countries: what a capable user would write for this one model, in NumPy.

RK4 steps of one day, a control that is constant on each, the adjoint of those steps by hand,
L-BFGS-B, and an augmented Lagrangian for the caps. It checks nothing.
"""

import numpy as np
from scipy.optimize import Bounds, minimize

from benchmarks.country import DAYS, RATES, Country
from ocp.numerics.compiled import Array

_BETA, _SIGMA, _GAMMA = RATES.values()
_REACH = (0.5, 0.5, 1.0, 0.0)
_WEIGHTS = np.array([1, 2, 2, 1]) / 6
_PENALTY = 10.0


class PlainShooting:
    """The states are x[compartment, region], as shares of each region's people."""

    def __init__(self, country: Country, kind: str) -> None:
        self.travel = country.travel
        self.shares = country.people / country.people.sum()
        self.people = country.people.sum()
        self.linear = kind == "linear"
        self.capped = kind == "caps"
        self.days = 7 if kind == "weekly" else 1
        seeded = country.seeded / country.people
        self.initial = np.array([1 - 2 * seeded, seeded, seeded])
        self.multipliers = np.zeros((DAYS, len(seeded)))

    def _rates(self, x: Array, u: Array) -> tuple[Array, Array, float]:
        """With the force of infection, and the running cost."""
        s, e, i = x
        force = _BETA * (self.travel @ i)
        new = force * s if self.linear else (1 - u) * force * s
        rates = np.array([-new - self.linear * u * s, new - _SIGMA * e, _SIGMA * e - _GAMMA * i])
        return rates, force, self.shares @ (i + (3 * u * s if self.linear else 0.3 * u * u))

    def _slopes(
        self, x: Array, u: Array, force: Array, pull: Array, weight: float
    ) -> tuple[Array, Array]:
        """Of pull.rates + weight*cost, by x and by u."""
        s = x[0]
        gap = pull[1] - pull[0]
        costs = weight * self.shares
        mixing = gap if self.linear else gap * (1 - u)
        by_s = mixing * force + self.linear * u * (3 * costs - pull[0])
        by_i = _BETA * (mixing * s) @ self.travel - _GAMMA * pull[2] + costs
        by_u = s * (3 * costs - pull[0]) if self.linear else 0.6 * costs * u - gap * force * s
        return np.array([by_s, _SIGMA * (pull[2] - pull[1]), by_i]), by_u

    def _merit(self, controls: Array) -> tuple[float, Array]:
        x = self.initial
        self.cost = 0.0
        stages = []
        self.excess = np.empty(self.multipliers.shape)
        for day, u in enumerate(controls):
            stage = x
            moved = x
            for reach, weight in zip(_REACH, _WEIGHTS, strict=True):
                rates, force, cost = self._rates(stage, u)
                stages.append((stage, force))
                self.cost += weight * cost
                moved = moved + weight * rates
                stage = x + reach * rates
            x = moved
            self.excess[day] = x[2] / 0.05 - 1
        self.pressed = self.capped * np.maximum(self.multipliers + _PENALTY * self.excess, 0)
        costate = np.zeros(x.shape)
        gradient = np.zeros(controls.shape)
        for day in range(DAYS - 1, -1, -1):
            costate[2] += self.shares * self.pressed[day] / 0.05
            by_stage = np.zeros(x.shape)
            earlier = costate.copy()
            for reach, weight in zip(_REACH[::-1], _WEIGHTS[::-1], strict=True):
                stage, force = stages.pop()
                pull = weight * costate + reach * by_stage
                by_stage, by_u = self._slopes(stage, controls[day], force, pull, weight)
                earlier += by_stage
                gradient[day] += by_u
            costate = earlier
        return self.cost + (self.pressed**2 @ self.shares).sum() / (2 * _PENALTY), gradient

    def solve(self) -> float:
        """J, as its own steps give it."""
        most = 0.01 if self.linear else 0.6
        units = np.tile(most / np.sqrt(self.shares), (DAYS // self.days, 1))

        def scaled_merit(scaled: Array) -> tuple[float, Array]:
            values = scaled.reshape(units.shape) * units
            merit, gradient = self._merit(np.repeat(values, self.days, axis=0))
            return merit, (gradient.reshape(len(units), self.days, -1).sum(axis=1) * units).ravel()

        highest = (most / units).ravel()
        scaled = highest / 2
        for _ in range(20):
            options = {"ftol": 1e-8, "gtol": 0}
            scaled = minimize(
                scaled_merit,
                scaled,
                jac=True,
                method="L-BFGS-B",
                bounds=Bounds(0, highest),
                options=options,
            ).x
            if not self.capped or self.excess.max() < 1e-3:
                break
            self.multipliers = self.pressed
        return self.cost * self.people
