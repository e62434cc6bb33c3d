"""Steady states under constant controls, by long integration and by Newton's method."""

import itertools
import warnings
from collections.abc import Iterator
from types import SimpleNamespace
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy.linalg import null_space

from ocp.model.equations import Equations, per_model
from ocp.model.flows import rate_terms
from ocp.model.point import Instants
from ocp.model.system import System
from ocp.numerics.compiled import Array, Pointwise
from ocp.numerics.deadline import check_clock

_NEWTON_STEPS = 60
_STARTS = 40
_LARGE = 150
# Integration runs over these multiples of the slowest time scale that the Jacobian shows.
_SPANS = (3, 30)
_MOST_INTEGRATION_STEPS = 3000
# A rate is zero if it is below this share of its own terms.
_BALANCED = 1e-9


def steady(equations: Equations, expression: ca.SX) -> ca.SX:
    """The expression when nothing changes, so that delayed values equal present ones."""
    present = ca.vertcat(equations.x, equations.u)[equations.lag_sources, 0]
    return ca.substitute(expression, equations.z, present) if equations.lags else expression


def steady_inputs(equations: Equations) -> list[ca.SX]:
    """The states, and what a `Field` holds `fixed`."""
    return [equations.x, ca.vertcat(equations.clocks, equations.u, equations.p)]


@per_model
def _counters(equations: Equations) -> np.ndarray:
    """States such as deaths to date, on which nothing depends."""
    return (
        np.diff(ca.jacobian_sparsity(steady(equations, equations.rates), equations.x).colind()) == 0
    )


@per_model
def _field(equations: Equations) -> Pointwise:
    rates = steady(equations, equations.rates)
    delayed = [
        lag.symbol
        for lag, s in zip(equations.lags, equations.lag_sources, strict=True)
        if s < rates.numel()
    ]
    by_delayed = steady(equations, ca.jacobian(equations.rates, ca.vertcat(ca.SX(0, 1), *delayed)))
    inputs = steady_inputs(equations)
    return Pointwise(
        inputs, rates=rates, jacobian=ca.jacobian(rates, equations.x).T, by_delayed=by_delayed
    )


@per_model
def _rates(equations: Equations) -> Pointwise:
    return Pointwise(steady_inputs(equations), rates=steady(equations, equations.rates))


class Linearisation(NamedTuple):
    rates: Array
    jacobian: Array


class Field:
    """The rates as a function of the states alone, just after a time: by default the start."""

    def __init__(self, system: System, controls: Array, time: float | None = None) -> None:
        self.system = system
        self.n = system.n
        self.controls = controls
        self.time = system.start if time is None else time
        at = Instants(np.array(self.time), np.array(self.time + 1e-9 * (system.end - system.start)))
        self.clocks = system.clocks(at)
        self.counters = _counters(system.equations)
        self.fixed = np.concatenate([self.clocks, controls, system.p])
        self.size = float(np.abs(system.initial).max()) or 1.0

    def evaluate(self, function: Pointwise, states: Array) -> SimpleNamespace:
        """A function of the `steady_inputs`."""
        return function(states, self.fixed)

    def __call__(self, states: Array) -> Linearisation:
        local = self.evaluate(_field(self.system.equations), states)
        return Linearisation(local.rates, local.jacobian.reshape(self.n, self.n))

    def rates(self, states: Array) -> Array:
        return self.evaluate(_rates(self.system.equations), states).rates

    def delay_matters(self, states: Array) -> bool:
        return len(self.system.state_delays) > 0 and bool(
            _field(self.system.equations)(states, self.fixed).by_delayed.any()
        )

    def at_rest(self, states: Array, rows: np.ndarray) -> bool:
        """Each rate is judged against its own terms, so a large state excuses no other."""
        point = self.system.layout.steady(states, self.controls, self.clocks)
        gross = rate_terms(self.system.equations).gross(point, self.system.p)
        return bool((np.abs(self.rates(states)) <= _BALANCED * gross)[rows].all())

    def conserved(self, rows: np.ndarray) -> Array:
        """Rows w with w.f = 0 everywhere, such as the total of a closed population."""
        probes = self.size * np.random.default_rng(0).uniform(0.1, 1, (2 * self.n + 2, self.n))
        rates = np.nan_to_num(self.rates(probes)[:, rows])
        sizes = np.abs(rates).max(axis=0, initial=0)
        sizes[sizes == 0] = 1
        return null_space(rates / sizes, rcond=1e-13).T / sizes


@np.errstate(all="ignore")
def settle(field: Field, start: Array, free: np.ndarray) -> tuple[Array, bool] | None:
    """Bring the `free` states to rest. Where such states form a continuum (the flag), keep what
    the flow conserves, which gives the one that the flow itself would reach."""
    states = start.copy()
    for _ in range(_NEWTON_STEPS):
        check_clock()
        rates, jacobian = field(states)
        jacobian = jacobian[np.ix_(free, free)]
        if not (np.isfinite(jacobian).all() and np.isfinite(rates).all()):
            return None
        # Rates of very different sizes must not pass for a conserved total.
        across = _largest(jacobian, 0)
        down = _largest(jacobian / across, 1)
        scaled = jacobian / across / down[:, None]
        kept = (
            null_space(scaled.T, rcond=1e-12).T / down / across if free.any() else np.empty((0, 0))
        )
        kept /= np.abs(kept).max(axis=1, keepdims=True, initial=0)
        right = np.append(-rates[free] / down, np.zeros(len(kept)))
        step = np.linalg.lstsq(np.vstack([scaled, kept]), right, rcond=None)[0] / across
        states[free] += step
        if np.abs(step).max(initial=0) <= 1e-14 * max(np.abs(states).max(), 1e-6 * field.size):
            break
    states = _without_dust(states, field.size)
    return (states, len(kept) > 0) if field.at_rest(states, free) else None


@np.errstate(all="ignore")
def followed(field: Field, start: Array, free: np.ndarray) -> Iterator[Array]:
    """Where the flow has taken the `free` states after ever longer times."""
    from scipy.integrate import LSODA

    def whole(y: Array) -> Array:
        states = start.copy()
        states[free] = y
        return states

    def jacobian(_: float, y: Array) -> Array:
        return np.nan_to_num(field(whole(y)).jacobian[np.ix_(free, free)])

    y = start[free]
    steps = itertools.count()
    for span in (_SPANS[0], *_SPANS) if free.any() else ():
        rates = np.abs(np.linalg.eigvals(jacobian(0, y)).real)
        slowest = rates[rates > 1e-10 * rates.max()].min(initial=np.inf)
        end = span * max(1 / slowest, field.system.end - field.system.start)
        solver = LSODA(
            lambda _, y: field.rates(whole(y))[free],
            0,
            y,
            end,
            rtol=1e-6,
            atol=1e-14 * field.size,
            jac=jacobian,
        )
        with warnings.catch_warnings(action="ignore"):
            while (
                solver.status == "running"
                and next(steps) < _MOST_INTEGRATION_STEPS
                and np.abs(solver.y).max() < 1e12 * field.size
            ):
                check_clock()
                solver.step()
        if solver.status == "failed" or not np.abs(y := solver.y).max() < 1e12 * field.size:
            return
        yield whole(y)


def _largest(matrix: Array, axis: int) -> Array:
    sizes = np.abs(matrix).max(axis=axis, initial=0)
    return np.where(sizes > 0, sizes, 1.0)


def _without_dust(states: Array, size: float) -> Array:
    return np.where(np.abs(states) < 1e-13 * max(np.abs(states).max(), 1e-3 * size), 0.0, states)


@np.errstate(all="ignore")
def endemic_states(
    field: Field, infected: np.ndarray, anchors: list[Array], near: list[Array]
) -> list[Array]:
    """Steady states with infection. The infected rates are divided by the total infected, which
    removes the disease-free roots that would otherwise attract most starts. Those are the points
    known to be `near`, where the flow leads, and seeded ones about the `anchors`."""
    active = ~field.counters
    initial = field.system.initial
    conserved = field.conserved(active)
    found: list[Array] = []
    # A dense step for each start is too dear in a very large model.
    flowed = list(followed(field, initial, active))[-1 if field.n > _LARGE else 0 :]
    for start in [*near, *flowed, *_starts(field, infected, anchors)]:
        states = start.copy()
        converged = False
        for _ in range(_NEWTON_STEPS):
            check_clock()
            rates, jacobian = field(states)
            total = states[infected].sum()
            jacobian = (
                jacobian - np.outer(rates * infected, infected) / total
                if infected.any()
                else jacobian
            )
            units = np.maximum(np.abs(states[active]), 1e-9 * np.abs(states).max())
            matrix = np.vstack([jacobian[np.ix_(active, active)], conserved]) * units
            residual = np.append(rates[active], conserved @ (states - initial)[active])
            weights = np.abs(matrix).max(axis=1, initial=1e-300)
            if not (np.isfinite(matrix).all() and np.isfinite(residual / weights).all()):
                break
            step = np.linalg.lstsq(matrix / weights[:, None], -residual / weights, rcond=1e-14)[0]
            states[active] += step * units
            converged = np.abs(step).max(initial=0) < 1e-7
            if np.abs(step).max(initial=0) < 1e-11:
                break
        states = _without_dust(states, field.size)
        largest = np.abs(states).max()
        present = not infected.any() or np.abs(states[infected]).max() > 1e-11 * max(
            largest, 1e-3 * field.size
        )
        new = not any(
            np.allclose(states, other, rtol=1e-6, atol=1e-10 * largest) for other in found
        )
        if (
            converged
            and present
            and new
            and largest < 1e12 * field.size
            and field.at_rest(states, active)
        ):
            found.append(states)
    return sorted(found, key=lambda states: (states.min() < 0, -states[infected].sum()))


def _starts(field: Field, infected: np.ndarray, anchors: list[Array]) -> Iterator[Array]:
    generator = np.random.default_rng(0)
    for number in range(_STARTS if field.n <= 20 else _STARTS // 4 if field.n <= _LARGE else 0):
        anchor = anchors[number % len(anchors)]
        size = np.abs(anchor).max() or field.size
        states = np.maximum(anchor, 1e-2 * size) * 10 ** generator.uniform(
            -2 * (number > 3), 0, field.n
        )
        states[infected] = (
            size * 10 ** generator.uniform(-5, -1) * generator.uniform(0.3, 1, infected.sum())
        )
        yield np.where(field.counters, field.system.initial, states)
