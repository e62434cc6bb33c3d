"""Showing that a formula is never negative, by the signs of its coefficients.

A polynomial with no negative coefficient is not negative where its variables are not. Every
question here is brought to that form. A function such as cos(t) becomes a new variable with the
function's range, and a variable with an upper bound b is written as b*w/(1 + w), with w >= 0.
The test is sufficient and not necessary: "no" means only that the sign was not shown.
"""

import collections
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import sympy as sp
from sympy.core.function import AppliedUndef
from sympy.polys.rings import PolyElement, ring

from ocp.formulas.exact import ExactModel, fraction
from ocp.formulas.prose import Sentence
from ocp.formulas.symbolic import TIME, TooLargeError, multiplied_out, step
from ocp.numerics.deadline import check_clock

_MOST_MONOMIALS = 20_000


class NotProvedError(Exception):
    def __init__(self, template: str, /, **values: object) -> None:
        self.step = Sentence(template, **values)


class Cap(NamedTuple):
    """The sum of the `members` is at most the `bound`, which is a formula of the parameters."""

    members: tuple[sp.Symbol, ...]
    bound: sp.Expr

    @property
    def total(self) -> sp.Expr:
        return sp.Add(*self.members)


def disjoint(caps: Iterable[Cap]) -> list[Cap]:
    """Those that share no member with an earlier one."""
    kept = list[Cap]()
    for cap in caps:
        if not any(set(cap.members) & set(other.members) for other in kept):
            kept.append(cap)
    return kept


class Signs:
    """`shares` are the new variables that lie between 0 and 1. All others lie between 0 and
    infinity."""

    def __init__(self, model: ExactModel) -> None:
        self.model = model
        self.shares = set[sp.Symbol]()
        self._stand_ins = dict[sp.Expr, sp.Expr]()

    def nonnegative(
        self, formula: sp.Expr, caps: Sequence[Cap] = (), full: Cap | None = None
    ) -> bool:
        """Where no state is negative, the `caps` hold, and the cap that is `full` is an
        equation."""
        rational = self.rational(self.model.numeric(formula))
        present = rational.free_symbols
        caps = [*caps, *(Cap((share,), sp.Integer(1)) for share in self.shares & present)]
        inside = dict[sp.Expr, sp.Expr]()
        for cap in disjoint([*filter(None, [full]), *caps]):
            members = cap.members if cap == full else [x for x in cap.members if x in present]
            whole = sp.Add(*members, int(cap != full))
            inside |= {x: self.model.numeric(cap.bound) * x / whole for x in members}
        return _shown_nonnegative(sp.sympify(rational.xreplace(inside)))

    def is_zero(self, formula: sp.Expr) -> bool:
        return not _as_quotient(self.rational(self.model.numeric(formula)))[0]

    def terms(self, formula: sp.Expr) -> dict[sp.Expr, sp.Rational]:
        """The formula as a sum of numbers times products, none of which is ever negative."""
        total = sp.Add(*multiplied_out(self.rational(self.model.numeric(formula)), budget=2000))
        terms = {product: size for product, size in total.as_coefficients_dict().items() if size}
        for product in terms:
            if not _shown_nonnegative(product):
                raise NotProvedError(
                    "the sign of a factor in {formula} was not settled", formula=formula
                )
        return terms

    def rational(self, formula: sp.Expr) -> sp.Expr:
        """With a stand-in for each part that is no quotient of polynomials."""
        if formula.is_Rational or (formula.is_Symbol and formula != TIME):
            return formula
        if formula.is_Add or formula.is_Mul or (formula.is_Pow and formula.exp.is_Integer):
            return formula.func(*map(self.rational, formula.args))
        if formula not in self._stand_ins:
            low, high = self._range(formula)
            new = sp.Dummy(real=True)
            if high is None:
                self._stand_ins[formula] = low + new
            else:
                self.shares.add(new)
                self._stand_ins[formula] = low + (high - low) * new
        return self._stand_ins[formula]

    def _range(self, part: sp.Expr) -> tuple[sp.Rational, sp.Rational | None]:
        zero = sp.Integer(0)
        one = sp.Integer(1)
        if part == TIME:
            return fraction(self.model.system.start), None
        if part.is_number and part.is_real:
            centre = sp.Rational(str(part.evalf(30)))
            return centre - abs(centre) / 10**20, centre + abs(centre) / 10**20
        if part.func in (sp.sin, sp.cos):
            return -one, one
        if part.func == step:
            return zero, one
        if isinstance(part, AppliedUndef):
            return self._range_of_past(part.name)
        if part.func == sp.exp:
            return zero, one if self.nonnegative(-part.args[0]) else None
        if part.func == sp.tanh:
            return zero if self.nonnegative(part.args[0]) else -one, one
        if part.func == sp.Abs or self._inherits_sign(part):
            return zero, None
        raise NotProvedError("the range of {part} is not known", part=part)

    def _inherits_sign(self, part: sp.Expr) -> bool:
        if part.func == sp.Max:
            return any(map(self.nonnegative, part.args))
        if part.func == sp.log:
            return self.nonnegative(part.args[0] - 1)
        if part.func == sp.Min:
            return all(map(self.nonnegative, part.args))
        return bool(part.is_Pow and self.nonnegative(part.base))

    def _range_of_past(self, name: str) -> tuple[sp.Rational, sp.Rational | None]:
        """Of a series; or of a state or a control at an earlier time."""
        low, high = self.model.range_of_past(name)
        if low is None:
            raise NotProvedError(
                "the history of {name} may be negative", name=sp.Symbol(name, real=True)
            )
        return low, high


def _shown_nonnegative(formula: sp.Expr) -> bool:
    numerator, denominators = _as_quotient(formula)
    sign = 1
    for factor, power in denominators.items():
        signs = {bool(size > 0) for size in factor.values()}
        if len(signs) != 1:
            return False
        sign *= 1 if True in signs else (-1) ** power
    return all(sign * size > 0 for size in numerator.values())


Quotient = tuple[PolyElement, collections.Counter[PolyElement]]


def _as_quotient(formula: sp.Expr) -> Quotient:
    """A numerator, and the factors of the denominator with their powers. Nothing is cancelled, as
    greatest common divisors in many variables are slow."""
    variables = sorted(formula.free_symbols, key=sp.default_sort_key) or [sp.Dummy()]
    polynomials = ring(variables, sp.QQ)[0]

    def times(value: PolyElement, factors: collections.Counter[PolyElement]) -> PolyElement:
        for factor in factors.elements():
            check_clock()
            if len(value) * len(factor) > 20 * _MOST_MONOMIALS:
                raise TooLargeError
            value = value * factor
        return value

    def quotient(part: sp.Expr) -> Quotient:
        if part.is_Atom:
            return polynomials(part), collections.Counter()
        if part.is_Pow:
            top, bottom = quotient(part.base)
            power = int(abs(part.exp))
            raised = collections.Counter({factor: k * power for factor, k in bottom.items()})
            if part.exp < 0:
                return times(polynomials.one, raised), collections.Counter({top: power})
            return times(polynomials.one, collections.Counter({top: power})), raised
        parts = list(map(quotient, part.args))
        common = collections.Counter[PolyElement]()
        for _, bottom in parts:
            common = common + bottom if part.is_Mul else common | bottom
        if part.is_Mul:
            return times(polynomials.one, collections.Counter(top for top, _ in parts)), common
        return sum((times(top, common - bottom) for top, bottom in parts), polynomials.zero), common

    return quotient(formula)
