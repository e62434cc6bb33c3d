"""From parsed expressions to CasADi SX: names, functions, definitions and delays."""

import functools
import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass

import casadi as ca

from ocp import limits
from ocp.errors import InputError, suggest
from ocp.language.expression import DECIMAL_COMMA, Call, Chain, Name, Node, Sum, parse
from ocp.language.latex import product_of
from ocp.language.names import resolve, spelled_out
from ocp.model.overflow import divide
from ocp.numerics.compiled import column

_SMOOTH = ["exp", "log", "log10", "sqrt", "sin", "cos", "tan", "sinh", "cosh", "tanh"]
_UNARY: dict[str, Callable[[ca.SX], ca.SX]] = {
    name: getattr(ca, name) for name in [*_SMOOTH, "asin", "acos", "atan"]
} | {"ln": ca.log, "abs": ca.fabs}
_EXTREMES = {"min": ca.fmin, "max": ca.fmax}
# SX.binary is what the operators do, without the slow search for their arguments' types.
_CODES = {"+": ca.OP_ADD, "-": ca.OP_SUB, "*": ca.OP_MUL, "^": ca.OP_POW}
_OPERATORS: dict[str, Callable[[ca.SX, ca.SX], ca.SX]] = {
    sign: functools.partial(ca.SX.binary, code) for sign, code in _CODES.items()
}
_OPERATORS["/"] = divide
_FUNCTIONS = [*_UNARY, *_EXTREMES, "step"]


@dataclass(frozen=True, eq=False)
class Lag:
    """A variable's value at t - delay, standing in the equations as a symbol of its own."""

    name: str
    delay: ca.SX
    symbol: ca.SX
    place: str


def identity(delay: ca.SX | None) -> str:
    """The same text only for the same expression. Its printed form rounds to six digits."""
    return "" if delay is None else delay.serialize()


@dataclass(frozen=True, eq=False)
class Known:
    """A series' value at t - delay, which is `intercept + slope*(t - delay)` on each piece."""

    name: str
    delay: ca.SX
    intercept: ca.SX
    slope: ca.SX


class Translator:
    """Translates the expressions of one model, and notes the delays and switches that they hold.

    `decisions` are the constants that a solver is choosing. Each is a variable too, but for the
    time of a switch, which stays that of the parameter of the same name.
    """

    def __init__(
        self,
        parameters: Mapping[str, ca.SX],
        variables: Mapping[str, ca.SX],
        definitions: Mapping[str, str | float],
        *,
        series: Collection[str] = (),
        decisions: Collection[str] = (),
        vanishing: frozenset[str] = frozenset(),
        section: str = "definitions",
    ) -> None:
        self.t = ca.SX.sym("t")
        # Switches read this twin of t, which lies just inside the interval at hand, so that
        # the two sides of a jump can be told apart at the instant itself.
        self.inside = ca.SX.sym("inside")
        self.parameters = parameters
        self.variables = variables
        self.definitions = definitions
        self.declared = dict.fromkeys([*parameters, *variables, *definitions, *series])
        self.series = series
        self.known = dict[tuple[str, str], Known]()
        self.chosen, self.nominal = (
            column([symbols[name] for name in decisions]) for symbols in (variables, parameters)
        )
        self.decisions = decisions
        self.timings = list[ca.SX]()
        self.vanishing = vanishing
        self.section = section
        self.lags: dict[tuple[str, str], Lag] = {}
        self.crossings: list[ca.SX] = []
        self.state_switches: list[tuple[str, ca.SX]] = []
        self.kinked = False
        self.used: set[str] = set()
        self._constants = {symbol.element_hash() for symbol in parameters.values()}
        self._expanded: dict[tuple[str, str], ca.SX] = {}
        self._open: list[str] = []
        self._terms = 0
        # Calls of functions so far if no definition were shared, and those of each definition.
        # Bounds on
        # nested functions, by which narrow features are found, loosen with their number.
        self._written_out = 0
        self._sizes = dict[tuple[str, str], int]()

    def translate(self, source: str | float, place: str) -> ca.SX:
        try:
            return self._source(source, place, None)
        except RecursionError:
            raise InputError(f"{place}: definitions are nested too deeply. Flatten some.") from None

    @property
    def clocks(self) -> ca.SX:
        lines = [part for known in self.known.values() for part in (known.intercept, known.slope)]
        return column([self.t, self.inside, *lines])

    @property
    def expansions(self) -> dict[str, ca.SX]:
        """Each definition that is read without a delay."""
        return {name: value for (name, delay), value in self._expanded.items() if not delay}

    def at_nominal(self, value: ca.SX) -> ca.SX:
        return ca.substitute(value, self.chosen, self.nominal) if self.decisions else value

    def varying(self, value: ca.SX, *allowed: ca.SX) -> list[str]:
        """Name what the value depends on, other than parameters and the allowed symbols."""
        if value.is_constant():
            return []
        found = [s for s in ca.symvar(value) if s.element_hash() not in self._constants]
        if found:
            free = {s.element_hash() for group in allowed for s in group.elements()}
            found = [s for s in found if s.element_hash() not in free]
        return ["t" if ca.is_equal(s, self.inside) else s.name() for s in found]

    def _source(self, source: str | float, place: str, delay: ca.SX | None) -> ca.SX:
        if isinstance(source, list):
            raise InputError(f"{place}: expected a number or an expression, got a list.")
        tree = parse(source, place) if isinstance(source, str) else float(source)
        return self._node(tree, place, delay)

    def _node(self, node: Node, place: str, delay: ca.SX | None) -> ca.SX:
        self._terms += 1
        self._written_out += isinstance(node, Call)
        if self._terms > limits.EXPANDED_TERMS:
            raise InputError(
                f"{place}: the model expands to more than {limits.EXPANDED_TERMS} terms. "
                "Simplify its definitions."
            )
        match node:
            case Name(name, indices) | Call(name, _, indices) if indices:
                raise InputError(
                    f"{place}: an index cannot stand here. Name the member, as {name}_1, or "
                    f"write {name}*[...]."
                )
            case Sum():
                raise InputError(
                    f"{place}: a sum over a group cannot stand here. Move it to [definitions]."
                )
            case Name(name):
                return self._name(name, place, delay)
            case Call():
                return self._call(node, place, delay)
            case Chain(first, rest):
                value = self._node(first, place, delay)
                for symbol, operand in rest:
                    value = _OPERATORS[symbol](value, self._node(operand, place, delay))
                return value
        return ca.SX(node)

    def _name(self, written: str, place: str, delay: ca.SX | None) -> ca.SX:
        name = resolve(written, self.declared)
        if name is None:
            return self._built_in(written, place, delay)
        self.used.add(name)
        if name in self.parameters:
            return (self.variables if name in self.decisions else self.parameters)[name]
        if name in self.series:
            return self._series(name, ca.SX(0) if delay is None else delay)
        if name in self.definitions:
            return self._definition(name, delay)
        if delay is None or identity(delay) in self.vanishing:
            return self.variables[name]
        key = (name, identity(delay))
        if key not in self.lags:
            self.lags[key] = Lag(name, delay, ca.SX.sym(f"{name}(t - {delay})"), place)
            if len({delay for _, delay in self.lags}) > limits.DELAYS:
                raise InputError(f"{place}: more than {limits.DELAYS} different delays. Use fewer.")
        return self.lags[key].symbol

    def _series(self, name: str, delay: ca.SX) -> ca.SX:
        if (key := (name, identity(delay))) not in self.known:
            self.known[key] = Known(name, delay, ca.SX.sym(name), ca.SX.sym(name))
        return self.known[key].intercept + self.known[key].slope * (self.t - delay)

    def _built_in(self, written: str, place: str, delay: ca.SX | None) -> ca.SX:
        name = spelled_out(written)
        if name == "t":
            return self.t if delay is None else self.t - delay
        if name == "pi":
            return ca.SX(math.pi)
        if name in _FUNCTIONS:
            raise InputError(f"{place}: '{name}' is a function. Write {name}(...).")
        if name == "e":
            raise InputError(f"{place}: 'e' is not declared. For the exponential write exp(...).")
        hint = suggest(name, self.declared)
        if len(self.declared) < 2000 and (factors := product_of(written, self.declared)):
            hint = f"Names side by side are one name. For a product write {'*'.join(factors)}."
        if self.section == "parameters":
            hint += " A parameter may use only numbers and other parameters."
        raise InputError(f"{place}: unknown name '{written}'. {hint}")

    def _definition(self, name: str, delay: ca.SX | None) -> ca.SX:
        key = (name, identity(delay))
        place = f"{self.section}.{name}"
        if key not in self._expanded:
            if name in self._open:
                circle = " -> ".join([*self._open[self._open.index(name) :], name])
                raise InputError(
                    f"{place}: circular definition: {circle}. Give one of them a value."
                )
            if len(self._open) >= limits.DEFINITION_DEPTH:
                raise InputError(
                    f"{place}: definitions are nested deeper than {limits.DEFINITION_DEPTH}. "
                    "Flatten some."
                )
            self._open.append(name)
            before = self._written_out
            try:
                self._expanded[key] = self._source(self.definitions[name], place, delay)
            finally:
                self._open.pop()
            self._sizes[key] = self._written_out - before
            if self._sizes[key] > limits.DEFINITION_CALLS:
                raise InputError(
                    f"{place}: has more than {limits.DEFINITION_CALLS} calls of functions once the "
                    "definitions in it are written out. Simplify them."
                )
        else:
            self._written_out += self._sizes[key]
        return self._expanded[key]

    def _call(self, call: Call, place: str, delay: ca.SX | None) -> ca.SX:
        values = [self._node(argument, place, delay) for argument in call.arguments]
        if resolve(call.name, self.declared):
            return self._name(call.name, place, self._delay(call.name, values, place))
        name = spelled_out(call.name)
        if name not in _FUNCTIONS:
            known = [*_FUNCTIONS, *self.variables, *self.definitions]
            raise InputError(f"{place}: unknown function '{call.name}'. {suggest(name, known)}")
        if name in _EXTREMES:
            if len(values) < 2:
                raise InputError(
                    f"{place}: {name} compares values. Write {name}(a, b); the {name}imum "
                    f"over time, {name}(I), "
                    "may stand in the terminal cost and in final constraints."
                )
            return functools.reduce(functools.partial(self._extreme, name), values)
        if len(values) > 1:
            raise InputError(f"{place}: {name} takes one argument. Perhaps {DECIMAL_COMMA}.")
        if name == "abs":
            self._note_crossing(values[0])
        return self._step(values[0], place) if name == "step" else _UNARY[name](values[0])

    def _extreme(self, name: str, one: ca.SX, other: ca.SX) -> ca.SX:
        self._note_crossing(one - other)
        return _EXTREMES[name](one, other)

    def _delay(self, written: str, values: list[ca.SX], place: str) -> ca.SX | None:
        """Read the delay out of the argument of x(t - delay)."""
        slope = ca.jacobian(values[0], self.t)
        is_parameter = resolve(written, self.parameters) is not None
        if is_parameter or len(values) > 1 or not slope.is_one() or self.varying(values[0], self.t):
            reason = (
                f"'{written}' is a parameter, not a function"
                if is_parameter
                else f"the brackets of {written}(...) must hold t, or t minus a constant delay"
            )
            raise InputError(f"{place}: {reason}. For a product write {written}*(...).")
        delay = -ca.substitute(values[0], self.t, ca.SX(0))
        return None if delay.is_zero() else delay

    def _step(self, argument: ca.SX, place: str) -> ca.SX:
        slope = ca.jacobian(argument, self.t)
        timed = (
            not self.varying(argument, self.t, self.chosen)
            and not self.varying(slope)
            and not slope.is_zero()
        )
        if timed and self.varying(argument, self.t):
            self.timings.append(-ca.substitute(argument, self.t, ca.SX(0)) / slope)
            argument = self.at_nominal(argument)
        if self.varying(argument, self.clocks):
            self.state_switches.append((place, argument))
        self._note_crossing(argument)
        return ca.substitute(argument, self.t, self.inside) >= 0

    def _note_crossing(self, crossing: ca.SX) -> None:
        """Remember a function of time alone whose zeros are jumps or kinks of the model."""
        if self.varying(crossing, self.clocks):
            self.kinked = True
        elif self.varying(crossing):
            self.crossings.append(ca.substitute(crossing, self.inside, self.t))


def parameter_values(parameters: Mapping[str, str | float]) -> dict[str, float]:
    """Evaluate parameters that are written in terms of one another."""
    translator = None
    values = {}
    for name, source in parameters.items():
        if isinstance(source, str):
            translator = translator or Translator({}, {}, parameters, section="parameters")
            value = translator.translate(name, f"parameters.{name}")
            if not value.is_constant():
                raise InputError(f"parameters.{name}: depends on t. Move it to [definitions].")
            source = float(value)
        if not math.isfinite(source):
            raise InputError(
                f"parameters.{name}: evaluates to {source}. Look for a division by zero, "
                "or a root or logarithm of a negative number."
            )
        values[name] = float(source)
    return values


def constant_value_of(
    parameters: Mapping[str, str | float], source: str | float, place: str
) -> float:
    value = Translator({}, {}, parameters, section="parameters").translate(source, place)
    return float(value) if value.is_constant() else math.nan
