"""The model as SymPy formulas, read off the very CasADi expressions that the solvers use."""

import functools
import itertools
import operator
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import casadi as ca
import sympy as sp
from sympy.core.function import AppliedUndef

from ocp.model.equations import Equations
from ocp.model.overflow import CAP
from ocp.model.references import costate_name
from ocp.model.translation import Translator
from ocp.numerics.deadline import check_clock

# Operations in one formula, with every definition written out.
MOST_OPERATIONS = 3000
_MOST_TO_EXPAND = 400

# No declared name can start with @, so these never collide with a user's.
TIME = sp.Symbol("@t", real=True)
step = sp.Function("@step", real=True)

_OPERATIONS: dict[int, Callable[..., Any]] = {
    ca.OP_ADD: operator.add,
    ca.OP_SUB: operator.sub,
    ca.OP_MUL: lambda a, b: product(a, b),
    ca.OP_DIV: lambda a, b: product(a, 1 / b),
    ca.OP_NEG: operator.neg,
    ca.OP_POW: operator.pow,
    ca.OP_CONSTPOW: operator.pow,
    ca.OP_SQ: lambda x: x**2,
    ca.OP_TWICE: lambda x: product(2, x),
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
    """Converts expressions of one model, and knows the part that each name plays. If it is to
    `keep` the user's definitions, `definitions` holds those met so far."""

    def __init__(self, equations: Equations, *, keep: bool = False) -> None:
        self.equations = equations
        self.costates = [
            costate_name(name, equations.translator.declared) for name in equations.state_names
        ]
        self.variables = [*equations.control_names, *equations.state_names, *self.costates]

        self.definitions: dict[sp.Symbol, sp.Expr] = {}
        # A definition may be reached along very many paths.
        self._body = functools.cache(
            lambda name, holding: self.expanded(self.definitions[name], holding)
        )
        self._inputs = functools.cache(lambda name: self.inputs(self.definitions[name]))
        self._slope = functools.cache(
            lambda name, variable: self.derivative(self.definitions[name], variable)
        )
        named = equations.translator.expansions if keep else {}
        self._kept = {own.element_hash(): name for name, own in named.items() if own.n_dep()}
        self.variables += [
            name for name in self._kept.values() if equations.translator.varying(named[name])
        ]

    def costate(self, state: str) -> str:
        return self.costates[self.equations.state_names.index(state)]

    def convert(self, expression: ca.SX, translator: Translator | None = None) -> sp.Expr:
        """Walks the graph without recursion, as a long sum is deep."""
        translator = translator or self.equations.translator
        root = ca.densify(expression)
        done = dict[int, tuple[sp.Expr, int]]()
        pending = [root]
        while pending:
            node = pending[-1]
            key = node.element_hash()
            parts = [node.dep(k) for k in range(node.n_dep())]
            name = self._kept.get(key)
            if name and symbol(name) in self.definitions:
                done[key] = symbol(name), 1
            elif not parts:
                done[key] = (
                    number(float(node)) if node.is_constant() else self._leaf(node, translator),
                    1,
                )
            elif waiting := [part for part in parts if part.element_hash() not in done]:
                pending += waiting
                continue
            elif key not in done:
                operands, sizes = zip(*(done[part.element_hash()] for part in parts), strict=True)
                if sum(sizes) > MOST_OPERATIONS:
                    raise TooLargeError
                done[key] = _OPERATIONS[node.op()](*operands), 1 + sum(sizes)
                if name:
                    self.definitions[symbol(name)] = done[key][0]
                    done[key] = (symbol(name), 1)
            pending.pop()
        return done[root.element_hash()][0]

    def _leaf(self, leaf: ca.SX, translator: Translator) -> sp.Expr:
        key = leaf.element_hash()
        for lag in translator.lags.values():
            if key == lag.symbol.element_hash():
                return value_at(lag.name, TIME - self.expanded(self.convert(lag.delay, translator)))
        for known in translator.known.values():
            if key == known.slope.element_hash():
                return sp.Integer(0)
            if key == known.intercept.element_hash():
                return sp.Function(known.name, real=True)(
                    TIME - self.convert(known.delay, translator)
                )
        return (
            TIME
            if key in (translator.t.element_hash(), translator.inside.element_hash())
            else symbol(leaf.name())
        )

    def expanded(self, formula: sp.Expr, holding: sp.Expr | None = None) -> sp.Expr:
        """With the definitions written out: all, or those that depend on `holding`."""
        names = formula.free_symbols & self.definitions.keys()
        bodies = {
            name: self._body(name, holding)
            for name in names
            if holding is None or holding in self._inputs(name)
        }
        return within_size(formula.xreplace(bodies))

    def inputs(self, formula: sp.Expr) -> list[sp.Expr]:
        """The variables and delayed values that it reads, through its definitions too."""
        inner = (self._inputs(name) for name in formula.free_symbols & self.definitions.keys())
        return list(
            dict.fromkeys([*formula.free_symbols, *self.delayed(formula), *itertools.chain(*inner)])
        )

    def derivative(self, formula: sp.Expr, variable: sp.Expr) -> sp.Expr:
        """By the chain rule through the definitions, which keep their names."""
        names = formula.free_symbols & self.definitions.keys()
        inner = {name: self._slope(name, variable) for name in names}
        through = (formula.diff(name) * own for name, own in inner.items() if own != 0)
        return within_size(sp.Add(formula.diff(variable), *through))

    def shielded(self, formulas: Iterable[sp.Expr]) -> tuple[list[sp.Expr], dict[sp.Expr, sp.Expr]]:
        """With a stand-in for each factor like 1 - u, so that no algebra takes it apart; and the
        way back. The factor is taken to be positive."""
        formulas = list(formulas)
        moving = {*self.equations.state_names, *self.costates}
        factors = {
            factor
            for formula in formulas
            for own in formula.atoms(sp.Mul)
            for factor in own.args
            if factor.is_Add
        }
        stand_ins = {
            factor: sp.Dummy(positive=True)
            for factor in sorted(factors, key=sp.default_sort_key)
            if factor.as_coeff_Add()[0] > 0 and not self.names_in(factor) & moving
        }
        return [formula.xreplace(stand_ins) for formula in formulas], {
            new: old for old, new in stand_ins.items()
        }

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
        terms, back = self.shielded(terms)
        costates = set(self.costates)
        by_factor = dict[sp.Expr, sp.Expr]()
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
        return [restored(term, back) for term in [*sp.Add.make_args(free), *gathered] if term != 0]

    def _costate_rank(self, formula: sp.Expr) -> int:
        names = self.names_in(formula)
        return min((i for i, name in enumerate(self.costates) if name in names), default=-1)


def within_size(formula: sp.Expr) -> sp.Expr:
    check_clock()
    if (
        next(itertools.islice(sp.preorder_traversal(formula), 2 * MOST_OPERATIONS, None), None)
        is not None
    ):
        raise TooLargeError
    return formula


def product(*factors: sp.Expr) -> sp.Expr:
    """Multiply without letting SymPy spread a number over a bracket."""
    parts = [part for factor in factors for part in sp.Mul.make_args(sp.sympify(factor))]
    size = sp.Mul(*(p for p in parts if p.is_Number))
    rest = sp.Mul(*(p for p in parts if not p.is_Number))
    return sp.Mul(size, rest, evaluate=False) if rest.is_Add and size not in (0, 1) else size * rest


def restored(formula: sp.Expr, back: Mapping[sp.Expr, sp.Expr]) -> sp.Expr:
    """Undo `Formulas.shielded`."""
    return product(*(factor.xreplace(back) for factor in sp.Mul.make_args(formula)))


def without_abs(formula: sp.Expr, values: Mapping[sp.Expr, float]) -> sp.Expr:
    """SymPy does not know that a parameter is positive, and its value does."""
    signs = {own: sp.sign(own.args[0].xreplace(values)) for own in formula.atoms(sp.Abs, sp.sign)}
    return formula.xreplace(
        {
            own: sign * (own.args[0] if own.func == sp.Abs else 1)
            for own, sign in signs.items()
            if sign in (1, -1)
        }
    )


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
