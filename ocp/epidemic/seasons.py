"""R0 under periodic rates (Bacaer and Guernaoui, J. Math. Biol. 53, 2006).

Along the periodic disease-free state, the infected follow y' = (F(t) - V(t)) y. R0 is the number by
which F must be divided for the largest Floquet multiplier of that system to be 1 (Wang and Zhao, J.
Dyn. Differ. Equ. 20, 2008).
"""

import math
from collections.abc import Callable
from fractions import Fraction
from types import SimpleNamespace
from typing import Any

import casadi as ca
import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.optimize import brentq

from ocp.dynamics.timeline import instants, merge, subdivide
from ocp.epidemic.equilibria import Field, steady, steady_inputs
from ocp.epidemic.reproduction import NextGeneration
from ocp.model.equations import Equations, per_model
from ocp.model.point import Instants
from ocp.model.system import System
from ocp.numerics.compiled import Array, Pointwise, column
from ocp.numerics.deadline import check_clock
from ocp.numerics.piecewise import gauss_rule

MOST_STATES = 40
# Periods are in step if their ratio is a fraction with no larger denominator.
_MOST_CYCLES = 60
_FIRST_STEPS = 128
_MOST_STEPS = 20_000
_TOLERANCE = 1e-8
_NEWTON_STEPS = 12
_MAGNUS_NODES = gauss_rule(2).nodes


class NoPeriodicNumberError(ArithmeticError):
    """The message says why there is no periodic R0."""


@per_model
def _frequencies(equations: Equations) -> Pointwise:
    """The slope in time of the argument of each sine and cosine in the rates."""
    whole = ca.Function("rates", [equations.point, equations.p], [equations.rates])
    waves = (
        node for node in whole.instructions_sx().nonzeros() if node.op() in (ca.OP_SIN, ca.OP_COS)
    )
    slopes = ca.jacobian(column([node.dep(0) for node in waves]), equations.t)
    return Pointwise(steady_inputs(equations), values=steady(equations, slopes))


@per_model
def _at_instants(equations: Equations) -> Pointwise:
    rates = steady(equations, equations.rates)
    inputs = [equations.x, equations.clocks, ca.vertcat(equations.u, equations.p)]
    return Pointwise(inputs, rates=rates, jacobian=ca.jacobian(rates, equations.x).T)


def clocks_read(flow: Field) -> set[int]:
    """The clocks that the rates still read once the controls and parameters have their values."""
    equations = flow.system.equations
    if not ca.depends_on(equations.rates, equations.clocks):
        return set()
    given = ca.SX(np.append(flow.controls, flow.system.p))
    rates = ca.substitute(
        steady(equations, equations.rates), ca.vertcat(equations.u, equations.p), given
    )
    return {
        slot
        for slot, clock in enumerate(equations.clocks.elements())
        if ca.depends_on(rates, clock)
    }


def period_of(field: Field) -> float | None:
    """The common period of the sines, cosines and repeated series, if the rates do have it."""
    system = field.system
    states = np.where(system.initial > 0, system.initial, 1e-3 * field.size)
    frequencies = np.abs(field.evaluate(_frequencies(system.equations), states).values)
    periods = [*(2 * np.pi / frequencies[frequencies > 0]).tolist()]
    periods += [series.period for series in system.equations.series if np.isfinite(series.period)]
    if not periods:
        return None
    longest = max(periods)
    ratios = [Fraction(period / longest).limit_denominator(_MOST_CYCLES**2) for period in periods]
    cycles = math.lcm(*(ratio.numerator for ratio in ratios))
    period = longest * cycles
    times = system.start + period * np.random.default_rng(0).random(64)
    later = np.ceil((system.end - system.start) / period) * period
    rates = [
        _local(
            field, np.tile(states, (len(times), 1)), Instants(times + shift, times + shift)
        ).rates
        for shift in (0, period, later)
    ]
    repeats = np.abs(np.diff(rates, axis=0)) <= 1e-9 * np.abs(rates[0]).max(axis=0)
    return period if 0 < cycles <= _MOST_CYCLES and repeats.all() else None


def _local(field: Field, states: Array, at: Instants) -> SimpleNamespace:
    system = field.system
    return _at_instants(system.equations)(
        states, system.clocks(at), np.append(field.controls, system.p)
    )


def _edges(system: System, period: float, steps: int) -> Array:
    """One period, cut at the rows of each series."""
    ends = system.start + np.array([0, period])
    knots = (
        series.knots(*(ends - delay)) + delay
        for series, delay in zip(system.equations.series, system.series_delays, strict=True)
    )
    edges = merge(ends, *knots)
    return subdivide(edges, np.ceil(np.diff(edges) / period * steps).astype(int))


class MeanField(Field):
    """The rates averaged over one period."""

    def __init__(self, field: Field, period: float) -> None:
        super().__init__(field.system, field.controls)
        edges = _edges(field.system, period, 16)
        nodes, weights = gauss_rule(6)
        self._clocks = field.system.clocks(instants(edges, nodes)).reshape(-1, len(self.clocks))
        self._weights = np.outer(np.diff(edges) / period, weights).ravel()

    def evaluate(self, function: Pointwise, states: Array) -> SimpleNamespace:
        constant = self.fixed[len(self.clocks) :]
        found = [vars(function(states, np.append(clocks, constant))) for clocks in self._clocks]
        return SimpleNamespace(
            **{
                key: np.tensordot(self._weights, [each[key] for each in found], 1)
                for key in found[0]
            }
        )


def _monodromy(matrices: Array, widths: Array) -> tuple[Array, float]:
    """Of y' = A(t) y, from A[step, Gauss node], by Magnus steps of order 4. It is returned
    divided by a size, with the logarithm of that size."""
    first, second = matrices[:, 0], matrices[:, 1]
    h = widths[:, None, None]
    factors = expm(
        h / 2 * (first + second) + math.sqrt(3) / 12 * h**2 * (second @ first - first @ second)
    )
    logarithm = 0.0
    while len(factors) > 1:
        sizes = np.abs(factors).max(axis=(1, 2), keepdims=True).clip(1e-300)
        logarithm += float(np.log(sizes).sum())
        factors = factors / sizes
        paired = len(factors) // 2 * 2
        factors = np.concatenate([factors[1:paired:2] @ factors[:paired:2], factors[paired:]])
    return factors[0], logarithm


def _exponent(matrices: Array, widths: Array) -> float:
    """The logarithm of the largest Floquet multiplier."""
    check_clock()
    matrix, logarithm = _monodromy(matrices, widths)
    if not np.isfinite(matrix).all():
        return np.inf
    return float(np.log(np.abs(np.linalg.eigvals(matrix)).max().clip(1e-300)) + logarithm)


class Seasons:
    def __init__(self, generation: NextGeneration, field: Field, period: float) -> None:
        if field.system.fractional:
            raise NoPeriodicNumberError("Floquet theory does not hold with a fractional order")
        self.generation = generation
        self.field = field
        self.period = period
        self.moving = ~generation.infected & ~field.counters
        self.moving[list(map(generation.problem.states.index, generation.given))] = False
        mean = MeanField(field, period)
        state = generation.disease_free(mean)
        if state is None or not state.attracting:
            raise NoPeriodicNumberError(
                "the mean rates have no disease-free state at which the population settles"
            )
        self.rest = state.states
        self.averaged, fault = generation.checked(mean, self.rest)
        if self.averaged is None:
            raise NoPeriodicNumberError(f"under the mean rates, {fault}")
        if field.delay_matters(self.rest):
            raise NoPeriodicNumberError(
                "a delay enters the linearisation, which the method does not take"
            )

    def _whole(self, values: Array) -> Array:
        states = np.tile(self.rest, (*values.shape[:-1], 1))
        states[..., self.moving] = values
        return states

    def _orbit(self) -> Callable[[Array], Array]:
        """The periodic disease-free state, by Newton's method on the map over one period."""
        edges = _edges(self.field.system, self.period, 4 * _FIRST_STEPS)
        at = instants(edges, _MAGNUS_NODES)
        start = self.rest[self.moving]
        sizes = np.where(start > 0, start, self.field.size)
        still = _local(self.field, self._whole(np.tile(start, (*at.times.shape, 1))), at)
        if (np.abs(still.rates[..., self.moving]) * self.period <= 1e-11 * sizes).all():
            return lambda times: np.tile(self.rest, (*times.shape, 1))

        def rates(time: float, values: Array) -> Array:
            check_clock()
            now = np.array(time)
            return _local(self.field, self._whole(values), Instants(now, now)).rates[self.moving]

        for _ in range(_NEWTON_STEPS):
            run = solve_ivp(
                rates,
                edges[[0, -1]],
                start,
                "LSODA",
                dense_output=True,
                rtol=1e-11,
                atol=1e-13 * sizes,
            )

            def orbit(times: Array, run: Any = run) -> Array:
                return self._whole(run.sol(times.ravel()).T.reshape(*times.shape, -1))

            if not run.success:
                break
            n = self.field.n
            jacobians = _local(self.field, orbit(at.times), at).jacobian.reshape(
                *at.times.shape, n, n
            )
            matrix, logarithm = _monodromy(
                jacobians[..., self.moving, :][..., self.moving], np.diff(edges)
            )
            monodromy = matrix * np.exp(logarithm) * sizes / sizes[:, None]
            miss = (run.y[:, -1] - start) / sizes
            step = np.linalg.lstsq(np.eye(len(start)) - monodromy, miss, rcond=1e-9)[0]
            if np.abs(miss).max() < _TOLERANCE and np.abs(step).max() < 10 * _TOLERANCE:
                if (
                    np.abs(np.linalg.eigvals(monodromy)).max() < 1 + 1e-6
                    and run.y.min() > -1e-9 * sizes.max()
                ):
                    return orbit
                break
            start = np.maximum(start + step * sizes, start / 10)
        raise NoPeriodicNumberError("no stable periodic disease-free state was found")

    def number(self) -> float:
        if self.field.n > MOST_STATES:
            raise NoPeriodicNumberError(f"it is found for up to {MOST_STATES} states")
        orbit = self._orbit()
        found = self.averaged or 0.0
        steps = _FIRST_STEPS
        while found and steps <= _MOST_STEPS:
            before = found
            found = self._on_a_grid(orbit, steps, before)
            if steps > _FIRST_STEPS and abs(found / before - 1) < 10 * _TOLERANCE:
                return found
            steps *= 2
        if found:
            raise NoPeriodicNumberError(
                "the rates change too fast for the Floquet multipliers to be found"
            )
        return found

    def _on_a_grid(self, orbit: Callable[[Array], Array], steps: int, guess: float) -> float:
        system = self.field.system
        edges = _edges(system, self.period, steps)
        at = instants(edges, _MAGNUS_NODES)
        new, moves = self.generation.matrices_along(self.field, orbit(at.times), system.clocks(at))
        if new.min() < -1e-9 * np.abs(new).max():
            raise NoPeriodicNumberError("the new infections are negative in part of the period")
        widths = np.diff(edges)

        def exponent(logarithm: float) -> float:
            return float(np.clip(_exponent(new * np.exp(-logarithm) - moves, widths), -1e6, 1e6))

        for reach in (1e-4, 0.3, 3, 30):
            low, high = np.log(guess) + np.array([-reach, reach])
            if exponent(low) > 0 > exponent(high):
                return float(np.exp(brentq(exponent, low, high, xtol=_TOLERANCE / 10)))
        raise NoPeriodicNumberError(
            "no multiple of the new infections balances the losses over a period"
        )
