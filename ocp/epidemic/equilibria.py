"""Steady states under constant controls, by Newton's method from many seeded starts."""

from collections.abc import Iterator
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy.linalg import null_space

from ocp.model.compiled import Array, Pointwise
from ocp.model.equations import Equations, per_model
from ocp.model.system import System

_NEWTON_STEPS = 60
_STARTS = 40


def steady(equations: Equations, expression: ca.SX) -> ca.SX:
    """The expression when nothing changes, so that delayed values equal present ones."""
    present = ca.vertcat(equations.x, equations.u)[equations.lag_sources]
    timeless = ca.substitute(expression, equations.inside, equations.t)
    return ca.substitute(timeless, equations.z, present) if equations.lags else timeless


@per_model
def _field(equations: Equations) -> Pointwise:
    rates = steady(equations, equations.rates)
    delayed = [
        lag.symbol
        for lag, s in zip(equations.lags, equations.lag_sources, strict=True)
        if s < rates.numel()
    ]
    by_delayed = steady(equations, ca.jacobian(equations.rates, ca.vertcat(ca.SX(0, 1), *delayed)))
    inputs = [equations.x, ca.vertcat(equations.t, equations.u, equations.p)]
    return Pointwise(
        inputs, rates=rates, jacobian=ca.jacobian(rates, equations.x).T, by_delayed=by_delayed
    )


class Linearisation(NamedTuple):
    rates: Array
    jacobian: Array


class Field:
    """The rates as a function of the states alone."""

    def __init__(self, system: System, controls: Array) -> None:
        self.system, self.n, self.controls = system, system.n, controls
        self.fixed = np.concatenate([[system.start], controls, system.p])
        self.size = float(np.abs(system.initial).max()) or 1.0
        pattern = ca.jacobian(
            steady(system.equations, system.equations.rates), system.equations.x
        ).sparsity()
        self.counters = (
            np.diff(pattern.colind()) == 0
        )  # such as deaths to date: nothing depends on them

    def __call__(self, states: Array) -> Linearisation:
        local = _field(self.system.equations)(states, self.fixed)
        return Linearisation(local.rates, local.jacobian.reshape(self.n, self.n))

    def delay_matters(self, states: Array) -> bool:
        return bool(_field(self.system.equations)(states, self.fixed).by_delayed.any())

    def at_rest(self, states: Array, rows: np.ndarray) -> bool:
        rates, jacobian = self(states)
        flows = np.abs(jacobian) @ np.abs(states)
        return bool(
            np.isfinite(jacobian).all()
            and (np.abs(rates) <= 1e-9 * flows + 1e-16 * flows.max())[rows].all()
        )

    def conserved(self, rows: np.ndarray) -> Array:
        """Rows w with w.f = 0 everywhere, such as the total of a closed population."""
        probes = self.size * np.random.default_rng(0).uniform(0.1, 1, (2 * self.n + 2, self.n))
        rates = np.nan_to_num(np.array([self(probe).rates[rows] for probe in probes]))
        sizes = np.abs(rates).max(axis=0, initial=0)
        sizes[sizes == 0] = 1
        return null_space(rates / sizes, rcond=1e-13).T / sizes


@np.errstate(all="ignore")
def settle(field: Field, start: Array, free: np.ndarray) -> tuple[Array, bool] | None:
    """Bring the `free` states to rest. Where such states form a continuum (the flag), keep what
    the flow conserves, which gives the one that the flow itself would reach."""
    states = start.copy()
    for _ in range(_NEWTON_STEPS):
        rates, jacobian = field(states)
        jacobian = jacobian[np.ix_(free, free)]
        if not (np.isfinite(jacobian).all() and np.isfinite(rates).all()):
            return None
        kept = null_space(jacobian.T, rcond=1e-12).T if free.any() else np.empty((0, 0))
        matrix = np.vstack([jacobian, kept * (np.abs(jacobian).max(initial=0) or 1)])
        step = np.linalg.lstsq(matrix, np.append(-rates[free], np.zeros(len(kept))), rcond=None)[0]
        states[free] += step
        if np.abs(step).max(initial=0) <= 1e-12 * max(np.abs(states).max(), 1e-6 * field.size):
            break
    states = _without_dust(states, field.size)
    return (states, len(kept) > 0) if field.at_rest(states, free) else None


def _without_dust(states: Array, size: float) -> Array:
    return np.where(np.abs(states) < 1e-13 * max(np.abs(states).max(), 1e-3 * size), 0.0, states)


@np.errstate(all="ignore")
def endemic_states(field: Field, infected: np.ndarray, anchors: list[Array]) -> list[Array]:
    """Steady states with infection. The infected rates are divided by the total infected, which
    removes the disease-free roots that would otherwise attract most starts."""
    active, initial = ~field.counters, field.system.initial
    conserved = field.conserved(active)
    found: list[Array] = []
    for states in _starts(field, infected, anchors):
        for _ in range(_NEWTON_STEPS):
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
        if present and new and largest < 1e12 * field.size and field.at_rest(states, active):
            found.append(states)
    return sorted(found, key=lambda states: (states.min() < 0, -states[infected].sum()))


def _starts(field: Field, infected: np.ndarray, anchors: list[Array]) -> Iterator[Array]:
    generator = np.random.default_rng(0)
    for number in range(_STARTS if field.n <= 20 else _STARTS // 4):
        anchor = anchors[number % len(anchors)]
        size = np.abs(anchor).max() or field.size
        states = np.maximum(anchor, 1e-2 * size) * 10 ** generator.uniform(
            -2 * (number > 3), 0, field.n
        )
        states[infected] = (
            size * 10 ** generator.uniform(-5, -1) * generator.uniform(0.3, 1, infected.sum())
        )
        yield np.where(field.counters, field.system.initial, states)
