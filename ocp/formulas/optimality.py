"""Pontryagin's conditions as formulas, in the papers' convention: H = L + lambda.f."""

import functools
import itertools
from typing import Literal, NamedTuple

import sympy as sp

from ocp.formulas.orders import Order
from ocp.formulas.symbolic import (
    TIME,
    Formulas,
    TooLargeError,
    multiplied_out,
    product,
    restored,
    symbol,
)
from ocp.formulas.typesetting import indicator
from ocp.language.names import spelled_out
from ocp.model.constraint import Kind
from ocp.model.problem import Problem, system_of
from ocp.model.references import final_time_name, free_name

_MOST_STATES = 120
_MOST_OPERATIONS_IN_ALL = 12_000
_MULTIPLIER_STEMS = ("mu", "nu", "kappa", "eta", "xi", "zeta", "omega", "rho", "psi", "phi")


class Law(NamedTuple):
    """`slope` is dH/du. `formula` is its root if H is quadratic in the control."""

    kind: Literal["quadratic", "linear", "general"]
    slope: list[sp.Expr]
    formula: sp.Expr | None = None


class Optimality:
    """Raises TooLargeError where the model is too large to write out."""

    def __init__(self, problem: Problem, *, keep: bool = False) -> None:
        self.problem = problem
        self.system = system_of(problem)
        self.equations = equations = self.system.equations
        if self.system.n > _MOST_STATES:
            raise TooLargeError
        self.formulas = Formulas(equations, keep=keep)
        self._budget = _MOST_OPERATIONS_IN_ALL
        self._taken = {
            spelled_out(name).rstrip("0123456789_") for name in equations.translator.declared
        }
        self.final_time = symbol(final_time_name(equations.translator.declared))
        self.hamiltonian = self.named("H")
        self.start = self.formulas.convert(equations.start)
        self.rates = [self._convert(rate) for rate in equations.rates.elements()]
        self.running = self._convert(equations.running)
        self.terminal = self._convert(equations.terminal)
        self.constraints = dict(equations.constraints)
        self.constraints["path"] = [*self.constraints["path"], *equations.extremes]
        self.excess = {
            kind: [self._convert(c.excess) for c in items]
            for kind, items in self.constraints.items()
        }
        self.multipliers = {
            kind: self._multipliers(len(items)) for kind, items in self.excess.items()
        }
        self.formulas.variables += [multiplier.name for multiplier in self.multipliers["path"]]
        integrands = [self._convert(integrand) for integrand in equations.integrands.elements()]
        # Multipliers of inequalities are positive, so they enter a maximised H with a minus.
        sign = int(equations.sign)
        self.parts = [
            (sp.Integer(1), self.running),
            *zip(map(symbol, self.formulas.costates), self.rates, strict=True),
            *(
                (sign * mu, g)
                for mu, g in zip(self.multipliers["path"], self.excess["path"], strict=True)
            ),
            *(
                (sign * nu, q)
                for nu, q in zip(self.multipliers["integral"], integrands, strict=True)
            ),
        ]
        finals = zip(self.multipliers["final"], self.excess["final"], strict=True)
        self.end_function = self.terminal + sum(sign * kappa * excess for kappa, excess in finals)

    def order(self, state: str) -> Order:
        index = self.equations.state_names.index(state)
        fractional = self.system.orders[index] < 1
        return Order(
            self.formulas.convert(self.equations.settings["orders"][index]) if fractional else None,
            self.final_time,
        )

    def named(self, usual: str) -> str:
        return free_name(usual, self.equations.translator.declared)

    def _convert(self, expression: object) -> sp.Expr:
        formula = self.formulas.convert(expression)
        self._budget -= sum(1 for _ in sp.preorder_traversal(formula))
        if self._budget < 0:
            raise TooLargeError
        return formula

    def _multipliers(self, count: int) -> list[sp.Symbol]:
        if not count:
            return []
        stems = itertools.chain(_MULTIPLIER_STEMS, ("m" * length for length in itertools.count(1)))
        stem = next(stem for stem in stems if stem not in self._taken)
        self._taken.add(stem)
        return [symbol(f"{stem}_{number}") for number in range(1, count + 1)]

    @functools.cached_property
    def _dependents(self) -> dict[sp.Expr, list[tuple[sp.Expr, sp.Expr]]]:
        """For each variable or delayed value, the parts of H that hold it."""
        found: dict[sp.Expr, list[tuple[sp.Expr, sp.Expr]]] = {}
        for weight, part in self.parts:
            for item in self.formulas.inputs(part):
                found.setdefault(item, []).append((weight, part))
        return found

    def slope(self, name: str, sign: int = 1) -> list[sp.Expr]:
        """The terms of sign*dH/d(name), advanced terms included."""

        def by(variable: sp.Expr) -> list[sp.Expr]:
            return [
                product(sign, weight, self.formulas.derivative(part, variable))
                for weight, part in self._dependents.get(variable, [])
            ]

        terms = self.formulas.collect(by(symbol(name)))
        delayed = [item for item in self._dependents if item.is_Function and item.name == name]
        for item in delayed:
            delay = TIME - item.args[0]
            window = indicator(self.start, self.final_time - delay)
            ahead = self.formulas.collect(self.formulas.shifted(term, delay) for term in by(item))
            terms += [product(window, term) for term in ahead]
        return terms

    def adjoint(self, state: str) -> list[sp.Expr]:
        return self.slope(state, -1)

    def law(self, control: str) -> Law:
        u = symbol(control)
        slope, back = self.formulas.shielded(
            self.formulas.expanded(term, u) for term in self.slope(control)
        )
        slope = [
            term.xreplace({new: old for new, old in back.items() if old.has(u)}) for term in slope
        ]
        written = [restored(term, back) for term in slope]
        curvature = sp.Add(*(term.diff(u) for term in slope))
        if curvature == 0:
            return Law("linear", written)
        if curvature.has(u):
            return Law("general", written)
        pull = self.formulas.collect(-term.xreplace({u: 0}) for term in slope)
        signs = [term.as_coeff_Mul()[0].is_negative for term in multiplied_out(curvature)]
        if all(signs):
            pull = [product(-1, term) for term in pull]
            curvature = -curvature
        top = _leading_with_plus(pull[0]) if len(pull) == 1 else sp.Add(*pull)
        return Law(
            "quadratic", written, restored(product(top, 1 / sp.factor_terms(curvature)), back)
        )

    def final_costate(self, state: str) -> tuple[sp.Expr, sp.Expr]:
        value = self.formulas.derivative(self.end_function, symbol(state))
        return self.order(state).at_the_end(
            self.at_end(symbol(self.formulas.costate(state)))
        ), self.at_end(value)

    def at_end(self, formula: sp.Expr) -> sp.Expr:
        return self.formulas.shifted(formula, self.final_time - TIME)

    def constraint_pairs(self, kind: Kind) -> list[tuple[sp.Symbol, sp.Expr]]:
        return list(zip(self.multipliers[kind], self.excess[kind], strict=True))


def _leading_with_plus(term: sp.Expr) -> sp.Expr:
    """Turn -(a - b)*c into (b - a)*c."""
    factors = list(sp.Mul.make_args(term))
    differences = [
        f for f in factors if f.is_Add and any(a.could_extract_minus_sign() for a in f.args)
    ]
    if not (term.as_coeff_Mul()[0].is_negative and differences):
        return term
    factors.remove(differences[-1])
    return product(-1, *factors, -differences[-1])
