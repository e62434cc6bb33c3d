"""All parameters as expressions of a few, on which others may be defined."""

from collections.abc import Sequence

import casadi as ca
import numpy as np

from ocp.language.names import NAME, resolve
from ocp.model.problem import Problem, section_of, system_of
from ocp.model.system import System, evaluate_system
from ocp.model.translation import Translator
from ocp.numerics.compiled import Array, Pointwise, column


class ParameterMap:
    """`expressions` is `Equations.p` in terms of the `symbols` of the named parameters."""

    def __init__(self, problem: Problem, names: Sequence[str]) -> None:
        self.system = system_of(problem)
        self.names = list(names)
        equations = self.system.equations
        sources = section_of(problem, "parameters")
        symbols = {name: ca.SX.sym(name) for name in names}
        others = {name: source for name, source in sources.items() if name not in symbols}
        translator = Translator(symbols, {}, others, section="parameters")
        self.symbols = column(list(symbols.values()))
        self.expressions = column(
            [
                translator.translate(name, f"parameters.{name}")
                if name in sources
                else ca.SX(value)
                for name, value in zip(
                    equations.parameter_names, self.system.p.tolist(), strict=True
                )
            ]
        )
        self._values = Pointwise([self.symbols, ca.SX(0, 1)], p=self.expressions)

    def p(self, values: Array) -> Array:
        return self._values(values, np.empty(0)).p

    def system_at(self, values: Array) -> System:
        return evaluate_system(self.system.equations, self.p(values))


def defined_from(problem: Problem) -> dict[str, list[str]]:
    """For each parameter that others are defined from, those others."""
    sources = section_of(problem, "parameters")
    uses = {
        name: {resolve(word, sources) for word in NAME.findall(source)}
        for name, source in sources.items()
        if isinstance(source, str)
    }
    found = {}
    for name in sources:
        reached = list[str]()
        while new := [
            other
            for other, used in uses.items()
            if other not in reached and used & {name, *reached}
        ]:
            reached += new
        if reached:
            found[name] = reached
    return found
