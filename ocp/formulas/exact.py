"""The rates as they are written, in SymPy, with every number an exact fraction.

`symbolic.py` reads CasADi's graph, in which 0.1 + 0.2 has already been rounded. A proof cannot
start from there, so this reads the text of the model.
"""

import functools
from collections.abc import Callable, Mapping

import sympy as sp
from sympy.core.function import AppliedUndef

from ocp.formulas.symbolic import TIME, product, step, symbol, within_size
from ocp.language.expression import OPERATORS, Call, Chain, Name, Node, parse
from ocp.language.names import fresh_name, resolve, spelled_out
from ocp.model.problem import Problem, section_of, system_of
from ocp.model.series import Series

_PLAIN = ("exp", "log", "sqrt", "sin", "cos", "tan", "sinh", "cosh", "tanh", "asin", "acos", "atan")
FUNCTIONS: dict[str, Callable[..., sp.Expr]] = {name: getattr(sp, name) for name in _PLAIN} | {
    "ln": sp.log,
    "log10": lambda value: sp.log(value, 10),
    "abs": sp.Abs,
    "min": sp.Min,
    "max": sp.Max,
    "step": step,
}


def fraction(value: float) -> sp.Rational:
    """The decimal that the number is written as: 1/10 for 0.1."""
    return sp.Rational(repr(float(value)))


def combined(left: sp.Expr, sign: str, right: sp.Expr) -> sp.Expr:
    """A bracket stays as it is written, where SymPy would spread a number or a minus over it."""
    if sign == "*":
        return product(left, right)
    return product(-1, right) if sign == "-" and left == 0 else OPERATORS[sign](left, right)


def in_decimals(formula: sp.Expr, digits: int = 6) -> sp.Expr:
    """For printing."""
    formula = sp.sympify(formula)
    fractions = (
        number
        for number in formula.atoms(sp.Rational)
        if max(abs(number.p), number.q) > 1e9 or number.q > 1
    )
    rounded = {number: sp.Float(f"{float(number):.{digits}g}", 15) for number in fractions}
    return formula.xreplace(rounded)


class ExactModel:
    """`rates` keep the names of parameters and controls, and `values` has a fraction for each. A
    value at an earlier time, and a series, is a function such as I(t - tau)."""

    def __init__(self, problem: Problem, controls: Mapping[str, float]) -> None:
        self.problem = problem
        self.system = system_of(problem)
        self.declared = self.system.equations.translator.declared
        self.states = list(map(symbol, problem.states))
        self._definitions = section_of(problem, "definitions")
        self._series = section_of(problem, "series")
        self._definition = functools.cache(self._read_definition)
        self._value = functools.cache(self._read_value)
        names = self.system.equations.parameter_names
        self._numbers = dict(zip(names, self.system.p.tolist(), strict=True)) | dict(controls)
        self.values = {symbol(name): self._value(name) for name in self._numbers}
        self.initial = dict(zip(self.states, map(fraction, self.system.initial), strict=False))

    @functools.cached_property
    def rates(self) -> dict[sp.Symbol, sp.Expr]:
        return self.written_rates(keep=False)

    def written_rates(self, *, keep: bool) -> dict[sp.Symbol, sp.Expr]:
        """If it is to `keep` the definitions, they stand under their names."""
        entries = section_of(self.problem, "states")
        return {x: self.formula(entries[x.name]["rate"], keep=keep) for x in self.states}

    def formula(self, source: str | float, *, keep: bool = False, time: sp.Expr = TIME) -> sp.Expr:
        tree = parse(source, "formula") if isinstance(source, str) else float(source)
        return within_size(self._converted(tree, keep, time))

    def numeric(self, formula: sp.Expr) -> sp.Expr:
        return sp.sympify(sp.sympify(formula).xreplace(self.values))

    def pasts(self, formula: sp.Expr) -> list[sp.Expr]:
        """The earlier values of states and controls that it reads."""
        variables = (*self.problem.states, *self.problem.controls)
        return [part for part in formula.atoms(AppliedUndef) if part.name in variables]

    def range_of_past(self, name: str) -> tuple[sp.Rational | None, sp.Rational | None]:
        """The least and greatest value of a series, or of a state or control at earlier times.
        None if it is not known. A state is taken to have had no negative value."""
        if name in self._series:
            low, high = Series(self._series[name], name).range
            return fraction(low), fraction(high)
        if name in self.problem.states:
            return sp.Integer(0), None
        source = section_of(self.problem, "controls")[name].get("history", 0)
        ends = [self.values[symbol(name)], self.numeric(self.formula(source))]
        return (min(ends), max(ends)) if ends[1].is_Rational else (None, None)

    def new_symbol(self, stem: str) -> sp.Symbol:
        """One that the model does not use."""
        return symbol(fresh_name(stem, self.declared))

    def _read_value(self, name: str) -> sp.Rational:
        """A parameter that is no fraction, such as log(2), counts as the number that is
        simulated."""
        source = section_of(self.problem, "parameters").get(name)
        if isinstance(source, str):
            formula = self._converted(parse(source, name), keep=True, time=TIME)
            value = formula.xreplace(
                {each: self._value(each.name) for each in formula.free_symbols}
            )
            if value.is_Rational:
                return value
        return fraction(self._numbers[name])

    def _read_definition(self, name: str, time: sp.Expr) -> sp.Expr:
        return self.formula(self._definitions[name], time=time)

    def _converted(self, node: Node, keep: bool, time: sp.Expr) -> sp.Expr:
        match node:
            case Name(name):
                return self._named(name, keep, time)
            case Call(name, arguments):
                parts = [self._converted(argument, keep, time) for argument in arguments]
                if resolve(name, self.declared):
                    return self._named(name, keep, parts[0])
                return FUNCTIONS[spelled_out(name)](*parts)
            case Chain(first, rest):
                value = self._converted(first, keep, time)
                for sign, operand in rest:
                    value = combined(value, sign, self._converted(operand, keep, time))
                return value
            case float():
                return fraction(node)
        raise AssertionError("the core has no sums over groups")

    def _named(self, written: str, keep: bool, time: sp.Expr) -> sp.Expr:
        name = resolve(written, self.declared)
        if name is None:
            return time if spelled_out(written) == "t" else sp.pi
        if name in self._definitions and not keep:
            return self._definition(name, time)
        moves = (
            name in self._definitions
            or name in self.problem.states
            or name in self.problem.controls
        )
        if name in self._series or (moves and time != TIME and self.numeric(time) != TIME):
            return sp.Function(name, real=True)(time)
        return symbol(name)
