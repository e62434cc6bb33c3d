"""Laying a formula out: which factor and which term comes first, and where brackets go."""

from dataclasses import dataclass

import sympy as sp
from sympy.core.function import AppliedUndef

from ocp.formulas.notation import BREAK, Text
from ocp.formulas.symbolic import Formulas, product

# Heads that carry notation only. `ordered` is a sum whose terms keep their order.
ordered = sp.Function("@ordered")
indicator = sp.Function("@indicator", real=True)
derivative = sp.Function("@derivative")
optimal = sp.Function("@optimal")
caputo = sp.Function("@caputo")
right_derivative = sp.Function("@right_derivative")
right_integral = sp.Function("@right_integral")
at_rest = sp.Function("@at_rest")
integral = sp.Function("@integral")
before = sp.Function("@before", real=True)
after = sp.Function("@after", real=True)
member = sp.Function("@member", real=True)
total = sp.Function("@total", real=True)
at_time = sp.Function("@at", real=True)
bold = sp.Function("@bold")
least = sp.Function("@min")
greatest = sp.Function("@max")

# Ranks within a product; a bracket takes the even rank after that of its contents.
_CONTROL = 3
_STATE = 5
_LAST = 9
_RENAMED = {"Abs": "abs", "Min": "min", "Max": "max", "Heaviside": "step"}


@dataclass(frozen=True)
class Relation:
    left: sp.Expr
    right: sp.Expr
    sign: str = "="


class Typesetter:
    """Writes numbers first, then parameters, controls, states and costates, each as declared."""

    def __init__(self, formulas: Formulas, notation: Text) -> None:
        self.formulas = formulas
        self.notation = notation
        equations = formulas.equations
        roles = [
            equations.parameter_names,
            equations.control_names,
            equations.state_names,
            formulas.costates,
        ]
        self._ranks = (
            {
                name: (2 * role + 1, position)
                for role, names in enumerate(roles)
                for position, name in enumerate(names)
            }
            | {
                name: (_STATE, -1)
                for name in formulas.variables[
                    len(equations.control_names) + 2 * len(equations.state_names) :
                ]
                if name in equations.translator.definitions
            }
            | {"@indicator": (0, 0), "@t": (2, 0)}
        )
        # A group's own name ranks with its first member.
        for name, rank in list(self._ranks.items()):
            while name := name.rpartition("_")[0]:
                self._ranks.setdefault(name, rank)

    def line(self, formula: sp.Expr) -> str:
        """The formula, unbroken."""
        return self.write(formula).replace(BREAK, "")

    def write(self, formula: sp.Expr) -> str:
        notation = self.notation
        if isinstance(formula, sp.MatrixBase):
            return notation.matrix([list(map(self.write, row)) for row in formula.tolist()])
        if formula.func == ordered:
            return self._sum(list(formula.args))
        if formula.is_Add:
            return self._sum(sorted(formula.args, key=self._term_order))
        if _is_negative(formula):
            return notation.negative(self._factor(product(-1, formula)))
        if formula.is_Integer or formula.is_Float:
            return notation.number(f"{float(formula):.14g}")
        if formula.is_Mul or formula.is_Rational or (formula.is_Pow and _is_negative(formula.exp)):
            return self._product(formula)
        if formula.is_Pow:
            return self._power(*formula.args)
        if formula.is_Function:
            return self._function(formula)
        if formula == sp.E:
            return notation.function("exp", [notation.number("1")])
        return notation.name(str(formula).removeprefix("@"))

    def _sum(self, terms: list[sp.Expr]) -> str:
        if not terms:
            return self.notation.number("0")
        text = self.write(terms[0])
        for term in terms[1:]:
            sign, size = (
                ("-", self._factor(product(-1, term)))
                if _is_negative(term)
                else ("+", self.write(term))
            )
            text += BREAK + self.notation.operator(sign) + size
        return text

    def _factor(self, formula: sp.Expr) -> str:
        return (
            self.notation.bracket(self.write(formula)) if _is_sum(formula) else self.write(formula)
        )

    def _product(self, formula: sp.Expr) -> str:
        top = []
        bottom = []
        for factor in sorted(sp.Mul.make_args(formula), key=self._factor_order):
            if factor.is_Rational:
                top += [sp.Integer(factor.p)] * (factor.p != 1)
                bottom += [sp.Integer(factor.q)] * (factor.q != 1)
            elif factor.is_Pow and _is_negative(factor.exp):
                bottom.append(factor.base**-factor.exp)
            else:
                top.append(factor)

        def joined(factors: list[sp.Expr]) -> str:
            if len(factors) < 2:
                return self.write(factors[0] if factors else sp.Integer(1))
            written = list(map(self._factor, factors))
            closed = [
                self.notation.bracket(text) if factor.func == total else text
                for factor, text in zip(factors[:-1], written, strict=False)
            ]
            return self.notation.times.join([*closed, written[-1]])

        if not bottom:
            return joined(top)
        compound = (len(top) == 1 and _is_sum(top[0]), len(bottom) > 1 or _is_sum(bottom[0]))
        return self.notation.fraction(joined(top), joined(bottom), compound)

    def _power(self, base: sp.Expr, exponent: sp.Expr) -> str:
        if exponent == sp.Rational(1, 2):
            return self.notation.function("sqrt", [self.write(base)])
        written = self.write(base)
        if not (base.is_Symbol or base.func == member or (base.is_Integer and base > 0)):
            written = self.notation.bracket(written)
        compound = not (exponent.is_Symbol or exponent.is_Integer or exponent.is_Float)
        return self.notation.power(written, self.write(exponent), compound)

    def _function(self, formula: sp.Expr) -> str:
        notation = self.notation
        name = formula.func.__name__
        arguments = formula.args
        if formula.func in (derivative, optimal, at_rest):
            return getattr(notation, name.removeprefix("@"))(self.write(arguments[0]))
        if formula.func in (caputo, right_derivative, right_integral):
            operand, order, *end = map(self.write, arguments)
            letter = "I" if formula.func == right_integral else "D"
            return notation.fractional(letter, order, end[0] if end else "", operand)
        if formula.func == bold:
            return notation.bold(arguments[0].name)
        if formula.func == member:
            return notation.member(arguments[0].name, list(map(self.write, arguments[1:])))
        if formula.func == at_time:
            return notation.applied(*map(self.write, arguments))
        if formula.func == total:
            term, index, group = arguments
            return notation.total(self._factor(term), self.write(index), group.name)
        if formula.func in (before, after):
            return notation.sided(self._factor(arguments[0]), "+" if formula.func == after else "-")
        if formula.func == integral:
            return notation.integral(
                self.write(arguments[0]), self.write(arguments[1]), self._factor(arguments[2])
            )
        written = [
            self.write(argument) for argument in arguments[: 1 if name == "Heaviside" else None]
        ]
        if formula.func == indicator:
            return notation.indicator(*written)
        if isinstance(formula, AppliedUndef) and not name.startswith("@"):
            return notation.applied(notation.name(name), written[0])
        return notation.function(_RENAMED.get(name, name.removeprefix("@")), written)

    def _names_order(self, formula: sp.Expr) -> list[tuple[int, int]]:
        return sorted(self._ranks.get(name, (2, 1)) for name in self.formulas.names_in(formula))

    def _term_order(self, term: sp.Expr) -> tuple[object, ...]:
        is_time = term.is_Symbol and term.name == "@t"
        order = self._names_order(term)
        controlled = any(role == _CONTROL for role, _ in order)
        return _is_negative(term), not is_time, controlled, order[::-1], str(term)

    def _factor_order(self, factor: sp.Expr) -> tuple[object, ...]:
        if factor.func == indicator:
            return (-1, 1), ""
        if factor.func == total:  # all that follows a sum sign belongs to it
            return (_LAST + 1, 0), str(factor)
        role, position = max(self._names_order(factor), default=(-1, 0))
        if _is_sum(factor):
            role = _LAST if role == _STATE else role + 1
        return (role, position), str(factor)


def _is_sum(formula: sp.Expr) -> bool:
    return bool(formula.is_Add or (formula.func == ordered and len(formula.args) > 1))


def _is_negative(formula: sp.Expr) -> bool:
    return bool(formula.as_coeff_Mul()[0].is_negative)
