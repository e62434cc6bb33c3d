"""R0 by the next-generation matrix (van den Driessche and Watmough, Math. Biosci. 180, 2002)."""

from dataclasses import dataclass

import casadi as ca
import numpy as np
import sympy as sp

from ocp.epidemic.equilibria import Field, settle, steady
from ocp.epidemic.infection import Infection
from ocp.errors import InputError
from ocp.formulas.symbolic import Formulas, TooLargeError, symbol
from ocp.model.compiled import Array, Pointwise
from ocp.model.problem import Problem, constant_value, section_of, system_of
from ocp.solving.simulate import Controls, constant_controls

_STEP = 1e-5
_MOST_INFECTED_FOR_FORMULA = 6
_LONGEST_INPUT = 150
_LONGEST_FORMULA = 60


@dataclass(frozen=True, eq=False)
class DiseaseFree:
    """`attracting` says whether it is stable while there is no disease, as R0 presumes."""

    states: Array
    continuum: bool
    attracting: bool
    at_rest: bool


class NextGeneration:
    """F, the Jacobian of new infections, and V, that of the other flows out of infected states."""

    def __init__(self, problem: Problem, infection: Infection, controls: Controls | None) -> None:
        self.problem, self.infection, self.controls = problem, infection, controls
        self.equations = equations = system_of(problem).equations
        self.given = section_of(problem, "epidemic").get("disease_free", {})
        self.infected = np.isin(np.arange(len(problem.states)), infection.infected)
        self.new = steady(equations, infection.new)
        self.moves = self.new - steady(equations, equations.rates)[infection.infected]
        infected = equations.x[infection.infected]
        self._matrices = Pointwise(
            [equations.x, ca.vertcat(equations.t, equations.u, equations.p)],
            new=ca.jacobian(self.new, infected).T,
            moves=ca.jacobian(self.moves, infected).T,
        )

    def field(self, problem: Problem) -> Field:
        return Field(system_of(problem), constant_controls(problem, self.controls))

    def disease_free(self, problem: Problem) -> DiseaseFree | None:
        """Start from the initial state with the infected removed, and let the rest settle."""
        field, free = self.field(problem), ~self.infected
        start = np.where(self.infected, 0, field.system.initial)
        for name, source in self.given.items():
            index = problem.states.index(name)
            start[index], free[index] = (
                constant_value(problem, source, f"epidemic.disease_free.{name}"),
                False,
            )
        fallback = None
        for growth, moving in ((1, free), (1, free & ~field.counters), (30, free), (1e4, free)):
            settled = settle(field, np.where(moving, growth * start, start), moving)
            if settled is None:
                continue
            states, continuum = settled
            rates, jacobian = field(states)
            values = np.linalg.eigvals(jacobian[np.ix_(moving, moving)])
            attracting = bool(
                (values.real <= 1e-10 * np.abs(values).max(initial=0)).all() and states.any()
            )
            found = DiseaseFree(
                states, continuum, attracting, field.at_rest(states, ~field.counters)
            )
            if rates[self.infected].any() and not self.given:
                continue
            if attracting:
                return found
            fallback = fallback or found
        return fallback

    def matrices(self, field: Field, states: Array) -> tuple[Array, Array]:
        size = len(self.infection.infected)
        found = self._matrices(states, field.fixed)
        return found.new.reshape(size, size), found.moves.reshape(size, size)

    def number(self, field: Field, states: Array) -> float | None:
        """The spectral radius of F/V; None unless the infected, left alone, would die out."""
        new, moves = self.matrices(field, states)
        if not np.isfinite([new, moves]).all() or np.linalg.eigvals(moves).real.min() <= 0:
            return None
        return float(np.abs(np.linalg.eigvals(np.linalg.solve(moves, new))).max())

    def indices(self, r0: float) -> dict[str, float]:
        """(dR0/dp)*(p/R0) by central differences, the disease-free state moving with p."""

        def moved(name: str, value: float) -> float:
            problem = self.problem.with_parameters(**{name: value})
            state = self.disease_free(problem)
            number = self.number(self.field(problem), state.states) if state else None
            return np.nan if number is None else number

        indices = {}
        for name, value in self.problem.parameters.items():
            try:
                change = (
                    moved(name, value * (1 + _STEP)) - moved(name, value * (1 - _STEP))
                    if value
                    else 0.0
                )
            except InputError:  # the parameter is at the edge of what the model allows
                change = np.nan
            indices[name] = round(change / (2 * _STEP * r0), 8) + 0.0
        return indices

    def formula(self, field: Field, state: DiseaseFree, r0: float) -> sp.Expr | None:
        """R0 in symbols, where it stays short and reproduces the number."""
        names, formulas = self.problem.states, Formulas(self.equations)
        infected = [symbol(names[index]) for index in self.infection.infected]
        if len(infected) > _MOST_INFECTED_FOR_FORMULA:
            return None
        try:
            flows = [
                sp.Matrix([formulas.convert(f) for f in part.elements()])
                for part in (self.new, self.moves)
            ]
        except TooLargeError:
            return None
        if sum(sp.count_ops(part) for part in flows) > _LONGEST_INPUT:
            return None
        empty = dict.fromkeys(infected, 0)
        new, moves = (part.jacobian(infected).xreplace(empty) for part in flows)
        generation = moves.T.LUsolve(new.T).T
        rows = [row for row in range(len(infected)) if not new[row, :].is_zero_matrix]
        small = generation.extract(rows, rows)
        candidates = [small.trace(), *small.diagonal()]
        if len(rows) == 2:
            cross, spread = small[0, 1] * small[1, 0], (small[0, 0] - small[1, 1]) / 2
            candidates.append(small.trace() / 2 + sp.sqrt(spread**2 + cross))
        known = [*names, *self.equations.control_names, *self.equations.parameter_names]
        values = dict(
            zip(
                map(symbol, known),
                np.concatenate([state.states, field.controls, field.system.p]).tolist(),
                strict=True,
            )
        )
        matching = [
            c
            for c in candidates
            if sp.count_ops(c) <= 3 * _LONGEST_FORMULA and _equals(c, values, r0)
        ]
        if not matching or (
            len(rows) > 1 and matching[0] != small.trace() and matching[0] in small.diagonal()
        ):
            return None  # one strain among several is R0 only while it leads
        formula = sp.factor_terms(matching[0])
        explicit = formula.xreplace(self._explicit_state(formulas, state, empty))
        if sp.count_ops(explicit) <= _LONGEST_FORMULA * 2 // 3 and _equals(explicit, values, r0):
            formula = sp.factor_terms(sp.together(explicit))
        return formula if sp.count_ops(formula) <= _LONGEST_FORMULA else None

    def _explicit_state(
        self, formulas: Formulas, state: DiseaseFree, empty: dict[sp.Expr, int]
    ) -> dict[sp.Expr, sp.Expr]:
        """The disease-free state in terms of the parameters, where it solves a small linear
        system."""
        others = np.flatnonzero(~self.infected).tolist()
        if state.continuum or self.given or not 0 < len(others) <= 4:
            return {}
        rates = steady(self.equations, self.equations.rates)
        unknowns = [symbol(self.problem.states[index]) for index in others]
        try:
            flows = sp.Matrix([formulas.convert(rates[index]) for index in others]).xreplace(empty)
            matrix = flows.jacobian(unknowns)
            if matrix.has(*unknowns) or sp.count_ops(flows) > _LONGEST_INPUT // 3:
                return {}
            solution = matrix.LUsolve(-flows.xreplace(dict.fromkeys(unknowns, 0)))
        except (TooLargeError, ValueError):
            return {}
        return dict(zip(unknowns, map(sp.factor, solution), strict=True))


def _equals(formula: sp.Expr, values: dict[sp.Expr, float], number: float) -> bool:
    value = sp.sympify(formula.xreplace({key: sp.Float(item) for key, item in values.items()}))
    return bool(value.is_Number and value.is_finite and abs(value - number) <= 1e-8 * number)
