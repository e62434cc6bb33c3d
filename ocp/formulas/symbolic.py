"""The model as SymPy formulas, read off the very CasADi expressions that the solvers use."""

import operator
from collections.abc import Callable, Iterable
from typing import Any

import casadi as ca
import sympy as sp
from sympy.core.function import AppliedUndef

from ocp.model.equations import Equations
from ocp.model.overflow import CAP
from ocp.model.references import costate_name
from ocp.model.translation import Translator

# Operations in one formula, with every definition written out.
MOST_OPERATIONS = 3000
_MOST_TO_EXPAND = 400

# No declared name can start with @, so these never collide with a user's.
TIME = sp.Symbol("@t", real=True)
step = sp.Function("@step", real=True)

_OPERATIONS: dict[int, Callable[..., Any]] = {
    ca.OP_ADD: operator.add,
    ca.OP_SUB: operator.sub,
    ca.OP_MUL: operator.mul,
    ca.OP_DIV: operator.truediv,
    ca.OP_NEG: operator.neg,
    ca.OP_POW: operator.pow,
    ca.OP_CONSTPOW: operator.pow,
    ca.OP_SQ: lambda x: x**2,
    ca.OP_TWICE: lambda x: 2 * x,
    ca.OP_INV: lambda x: 1 / x,
    ca.OP_LE: lambda low, high: step(high - low),
    ca.OP_LOG: sp.log,
    ca.OP_FABS: sp.Abs,
    ca.OP_FMIN: lambda *parts: sp.Min(*(part for part in parts if part != number(CAP))),
    ca.OP_FMAX: sp.Max,
} | {
    getattr(ca, f"OP_{name.upper()}"): getattr(sp, name)
    for name in ("exp", "sqrt", "sin", "cos", "tan", "sinh", "cosh", "tanh", "asin", "acos", "atan")
}


class TooLargeError(Exception):
    """A formula is too long to be worth writing out."""


def symbol(name: str) -> sp.Symbol:
    return sp.Symbol(name, real=True)


def value_at(name: str, time: sp.Expr) -> sp.Expr:
    return symbol(name) if time == TIME else sp.Function(name, real=True)(time)


def number(value: float) -> sp.Expr:
    if value == float(sp.pi):
        return sp.pi
    return sp.Rational(value) if (2 * value).is_integer() and abs(value) < 1e6 else sp.Float(value)


class Formulas:
    """Converts expressions of one model, and knows the part that each name plays."""

    def __init__(self, equations: Equations) -> None:
        self.equations = equations
        self.costates = [costate_name(name) for name in equations.state_names]
        self.variables = [*equations.control_names, *equations.state_names, *self.costates]

    def convert(self, expression: ca.SX, translator: Translator | None = None) -> sp.Expr:
        translator = translator or self.equations.translator
        clocks = {translator.t.element_hash(), translator.inside.element_hash()}
        lags = {lag.symbol.element_hash(): lag for lag in translator.lags.values()}
        lines = {own.intercept.element_hash(): own for own in translator.known.values()}
        slopes = {own.slope.element_hash() for own in translator.known.values()}
        leaves = ca.symvar(expression)
        inputs = []
        for leaf in leaves:
            if lag := lags.get(leaf.element_hash()):
                inputs.append(value_at(lag.name, TIME - self.convert(lag.delay, translator)))
            elif known := lines.get(leaf.element_hash()):
                inputs.append(
                    sp.Function(known.name, real=True)(TIME - self.convert(known.delay, translator))
                )
            elif leaf.element_hash() in slopes:
                inputs.append(sp.Integer(0))
            else:
                inputs.append(TIME if leaf.element_hash() in clocks else symbol(leaf.name()))
        return _replay(ca.Function("formula", leaves, [ca.densify(expression)]), inputs)

    def shifted(self, formula: sp.Expr, offset: sp.Expr) -> sp.Expr:
        """The formula at t + offset."""
        later = {symbol(name): value_at(name, TIME + offset) for name in self.variables}
        for applied in self.delayed(formula):
            later[applied] = value_at(applied.name, applied.args[0] + offset)
        return formula.xreplace(later | {TIME: TIME + offset})

    def delayed(self, formula: sp.Expr) -> list[sp.Expr]:
        """The values at other times that the formula holds."""
        found = (item for item in formula.atoms(AppliedUndef) if item.name in self.variables)
        return sorted(found, key=sp.default_sort_key)

    def names_in(self, formula: sp.Expr) -> set[str]:
        return {item.name for item in formula.atoms(sp.Symbol, AppliedUndef)}

    def collect(self, terms: Iterable[sp.Expr]) -> list[sp.Expr]:
        """Gather terms as an author would: beta*I*(lambda_S - lambda_I), not two terms."""
        terms = [term for term in terms if term != 0]
        if sum(sp.count_ops(term) for term in terms) > _MOST_TO_EXPAND:
            return terms
        costates, by_factor = set(self.costates), dict[sp.Expr, sp.Expr]()
        parts = [part for term in terms for part in multiplied_out(term)]
        free = sp.Add(*(part for part in parts if not self.names_in(part) & costates))
        if (factored := sp.factor_terms(free)).as_coeff_Mul()[1].is_Mul:
            free = factored
        for term in (part for part in parts if self.names_in(part) & costates):
            size, rest = term.as_coeff_Mul()
            weight = sp.Mul(*(f for f in sp.Mul.make_args(rest) if self.names_in(f) & costates))
            by_factor[rest / weight] = by_factor.get(rest / weight, 0) + size * weight
        by_weight: dict[sp.Expr, sp.Expr] = {}
        for factor, total in by_factor.items():
            # The costate that comes first in the model leads its bracket, with a plus sign.
            leader = min(sp.Add.make_args(total), key=self._costate_rank).as_coeff_Mul()[0]
            if total != 0:
                weight = sp.Add(*(_tidy(part / leader) for part in sp.Add.make_args(total)))
                by_weight[weight] = by_weight.get(weight, 0) + leader * factor
        ordered = sorted(by_weight.items(), key=lambda item: self._costate_rank(item[0]))
        gathered = [product(sp.factor_terms(factor), weight) for weight, factor in ordered]
        return [term for term in [*sp.Add.make_args(free), *gathered] if term != 0]

    def _costate_rank(self, formula: sp.Expr) -> int:
        names = self.names_in(formula)
        return min((i for i, name in enumerate(self.costates) if name in names), default=-1)


def product(*factors: sp.Expr) -> sp.Expr:
    """Multiply without letting SymPy spread a number over a bracket."""
    parts = [part for factor in factors for part in sp.Mul.make_args(sp.sympify(factor))]
    size, rest = (
        sp.Mul(*(p for p in parts if p.is_Number)),
        sp.Mul(*(p for p in parts if not p.is_Number)),
    )
    return sp.Mul(size, rest, evaluate=False) if rest.is_Add and size not in (0, 1) else size * rest


def multiplied_out(formula: sp.Expr, budget: int = 200) -> list[sp.Expr]:
    """The terms of a formula; denominators and the arguments of functions stay as they are."""
    if formula.is_Add:
        return [term for part in formula.args for term in multiplied_out(part, budget)]
    if not formula.is_Mul:
        return [formula]
    terms = [sp.Integer(1)]
    for factor in formula.args:
        terms = [term * part for term in terms for part in multiplied_out(factor, budget)]
        if len(terms) > budget:
            return [formula]
    return terms


def _tidy(term: sp.Expr) -> sp.Expr:
    size, rest = term.as_coeff_Mul()
    return number(float(size)) * rest if size.is_Float else term


def _replay(function: ca.Function, inputs: list[sp.Expr]) -> sp.Expr:
    """Run the function's instructions on formulas instead of numbers."""
    registers: dict[int, tuple[sp.Expr, int]] = {}
    for k in range(function.n_instructions()):
        code, sources = function.instruction_id(k), function.instruction_input(k)
        if code == ca.OP_OUTPUT:
            return registers[sources[0]][0]
        if code == ca.OP_INPUT:
            entry = inputs[sources[0]], 1
        elif code == ca.OP_CONST:
            entry = number(function.instruction_constant(k)), 1
        else:
            operands, sizes = zip(*(registers[source] for source in sources), strict=True)
            if sum(sizes) > MOST_OPERATIONS:
                raise TooLargeError
            entry = _OPERATIONS[code](*operands), 1 + sum(sizes)
        registers[function.instruction_output(k)[0]] = entry
    raise AssertionError("a function ends with its output")
