"""The endemic branch, followed from where it leaves the disease-free state at R0 = 1.

A transmission parameter is solved for at each given total of the infected, so a fold in R0 is an
ordinary point. The first R0 that differs from 1 gives the direction.
"""

import dataclasses
import itertools
from collections.abc import Mapping
from dataclasses import dataclass

import casadi as ca
import numpy as np

from ocp.epidemic.equilibria import Field
from ocp.epidemic.reproduction import NextGeneration
from ocp.epidemic.stability import classify
from ocp.language.expression import Call, Chain, Name, Node, mapped, parse, unparse
from ocp.language.names import spelled_out
from ocp.model.parameter_map import ParameterMap, defined_from
from ocp.model.problem import Problem, core_of, from_core
from ocp.numerics.compiled import Array, column
from ocp.numerics.deadline import check_clock

# Shares of the population at which the branch is first looked for, and R0 - 1 that is no rounding.
_FIRST_SHARE = 1e-10
_DECIDED = 1e-8
# Steps are shortened until R0 moves by less than this share of itself.
_SMOOTH = 0.06
_MOST_POINTS = 200
_NEWTON_STEPS = 12
# Each point costs a dense factorisation, and eigenvalues.
MOST_STATES = 100


@dataclass(frozen=True)
class BranchPoint:
    R0: float
    value: float
    infected: float
    stable: bool | None


@dataclass(frozen=True)
class Bifurcation:
    """`parameter` is varied, and is `critical` at R0 = 1. `direction` is "forward" or "backward";
    if backward, endemic states exist down to `least_R0`. `infected` is the counted total."""

    parameter: str
    critical: float
    direction: str
    least_R0: float
    branch: tuple[BranchPoint, ...]


def transmission_parameter(generation: NextGeneration, indices: Mapping[str, float]) -> str | None:
    """One that raises R0 and stands in new infections; if possible, nowhere else."""
    symbols = generation.equations.translator.parameters
    followers = defined_from(generation.problem)

    def within(expression: ca.SX, name: str) -> bool:
        return ca.depends_on(
            expression, column([symbols[own] for own in (name, *followers.get(name, ()))])
        )

    names = [name for name, index in indices.items() if index > 0 and within(generation.new, name)]
    return max(
        names,
        key=lambda name: (
            not within(generation.moves, name),
            round(indices[name], 3),
            "beta" in spelled_out(name),
        ),
        default=None,
    )


def with_numbers_named(problem: Problem) -> Problem:
    """Each number in the rates becomes a parameter, for a model that names none."""
    core = core_of(problem)
    named = dict[str, float]()

    def name(node: Node) -> Node:
        if isinstance(node, float) and node not in (0, 1):
            named[
                own := f"number_{node:g}".replace(".", "p").replace("-", "m").replace("+", "")
            ] = node
            return Name(own)
        powers = isinstance(node, Chain) and node.rest[0][0] == "^"
        return node if powers or isinstance(node, Call) else mapped(node, name)

    def lifted(source: str | float) -> str | float:
        return unparse(name(parse(source, "rate"))) if isinstance(source, str) else source

    for state in core["states"].values():
        state["rate"] = lifted(state["rate"])
    core["definitions"] = {key: lifted(own) for key, own in core.get("definitions", {}).items()}
    return from_core(core | {"parameters": core.get("parameters", {}) | named}, problem)


class Branch:
    """`found` holds each point's states too, as starts for the equilibria."""

    def __init__(self, generation: NextGeneration, field: Field, parameter: str) -> None:
        self.generation = generation
        self.field = field
        self.parameter = parameter
        self.map = ParameterMap(generation.problem, [parameter])
        self.value = generation.problem.parameters[parameter]
        self.active = ~field.counters
        self.found = list[tuple[BranchPoint, Array]]()
        self.conserved = field.conserved(self.active)

    def _field(self, growth: float) -> Field:
        """With the parameter multiplied by exp(growth)."""
        p = self.map.p(np.array([self.value * np.exp(growth)]))
        return Field(
            dataclasses.replace(self.field.system, p=p), self.field.controls, self.field.time
        )

    def _r0(self, growth: float) -> float:
        return self.generation.at(self._field(growth).system, self.field.controls) or np.nan

    def follow(self, r0: float) -> Bifurcation | None:
        if (growth := self._threshold(r0)) is None:
            return None
        field = self._field(growth)
        infected = self.generation.infected
        if (free := self.generation.disease_free(field)) is None:
            return None
        new, moves = self.generation.matrices(field, free.states)
        values, vectors = np.linalg.eig(new - moves)
        shares = np.abs(vectors[:, values.real.argmax()])
        critical = float(self.value * np.exp(growth))
        states = free.states.copy()
        total = _FIRST_SHARE * (free.states.max() or field.size)
        states[self.generation.infection.infected] = total * shares / shares.sum()
        factor = 10.0
        last = 1.0
        for _ in range(_MOST_POINTS):
            step = self._solve(np.where(infected, factor * states, states), growth)
            here = self._r0(step[1]) if step else np.nan
            if step is None or not abs(here - last) < _SMOOTH * max(last, 0.2):
                if (factor := np.sqrt(factor)) < 1 + 1e-6:
                    break
                continue
            states, growth = step
            factor = min(factor**1.5, 10 if abs(here - 1) < 1e-3 else 1.5)
            self.found.append((self._point(states, growth, last := here), states))
            if here > max(2, 1.25 * r0):
                break
        branch = tuple(point for point, _ in self.found)
        if (
            first := next((point for point in branch if abs(point.R0 - 1) > _DECIDED), None)
        ) is None:
            return None
        direction = "forward" if first.R0 > 1 else "backward"
        return Bifurcation(self.parameter, critical, direction, min(1.0, self._fold()), branch)

    def _threshold(self, r0: float) -> float | None:
        """By secants, as log R0 is nearly a straight line in the parameter's logarithm."""
        before = 0.0
        miss_before = np.log(r0)
        growth = -np.log(r0) or 0.1
        for _ in range(40):
            if abs(miss := np.log(self._r0(growth))) < 1e-13:
                return float(growth)
            step = np.clip(miss * (growth - before) / (miss_before - miss), -3, 3)
            before = growth
            miss_before = miss
            growth = growth + step
            if not abs(growth) < 40:
                break
        return None

    def _solve(self, states: Array, growth: float) -> tuple[Array, float] | None:
        """The steady state with this total of the infected, and the parameter that it needs."""
        active = self.active
        infected = self.generation.infected
        states = states.copy()
        sums = np.vstack([self.conserved, infected[active]])
        totals = np.append(
            self.conserved @ self.field.system.initial[active], states[infected].sum()
        )
        for _ in range(_NEWTON_STEPS):
            check_clock()
            rates, jacobian = self._field(growth)(states)
            slope = (self._field(growth + 1e-7).rates(states) - rates)[active] / 1e-7
            units = np.append(np.maximum(np.abs(states), states[infected].sum())[active], 1)
            matrix = (
                np.block(
                    [
                        [jacobian[np.ix_(active, active)], slope[:, None]],
                        [sums, np.zeros((len(sums), 1))],
                    ]
                )
                * units
            )
            weights = np.abs(matrix).max(axis=1, initial=1e-300)
            residual = np.append(rates[active], sums @ states[active] - totals) / weights
            if not (np.isfinite(matrix).all() and np.isfinite(residual).all()):
                return None
            step = np.linalg.lstsq(matrix / weights[:, None], -residual, rcond=1e-14)[0]
            states[active] += (step * units)[:-1]
            growth += np.clip(step[-1], -1, 1)
            if np.abs(step[-1]) < 1e-10 and np.abs(step).max() < 1e-5:
                states = np.where(np.abs(states) < 1e-12 * states[infected].sum(), 0, states)
                real = states.min() >= 0 and self._field(growth).at_rest(states, active)
                return (states, growth) if real else None
        return None

    def _point(self, states: Array, growth: float, r0: float) -> BranchPoint:
        counted = float(states[self.generation.infection.counted].sum())
        stable = classify(self._field(growth), states, "endemic").stable
        return BranchPoint(r0, float(self.value * np.exp(growth)), counted, stable)

    def _fold(self) -> float:
        """The least R0 on the branch."""
        from scipy.optimize import minimize_scalar

        lowest = min(range(len(self.found)), key=lambda index: self.found[index][0].R0)
        point, states = self.found[lowest]
        infected = self.generation.infected
        if not 0 < lowest < len(self.found) - 1 or point.R0 > 1 - _DECIDED:
            return point.R0

        def r0(factor: float) -> float:
            step = self._solve(
                np.where(infected, factor * states, states), np.log(point.value / self.value)
            )
            return self._r0(step[1]) if step else 1.0

        sides = [
            self.found[lowest + k][1][infected].sum() / states[infected].sum() for k in (-1, 1)
        ]
        return float(min(point.R0, minimize_scalar(r0, bounds=sides).fun))

    def crossings(self) -> list[Array]:
        """States on either side of where the parameter has the model's own value."""
        pairs = itertools.pairwise(self.found)
        return [
            x
            for (a, one), (b, other) in pairs
            if (a.value - self.value) * (b.value - self.value) <= 0
            for x in (one, other)
        ]
