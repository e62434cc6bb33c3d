"""Comparing a hand-derived adjoint or control law with the derived one, term by term.

Both are evaluated at seeded random points, with the file's parameter values, so any way of
writing the same formula passes. Costates count as zero beyond the final time, as is the custom.
"""

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np
import sympy as sp

from ocp.formulas.notation import Text
from ocp.formulas.optimality import Optimality
from ocp.formulas.symbolic import TIME, multiplied_out, symbol
from ocp.formulas.typesetting import Typesetter, indicator, ordered
from ocp.model.problem import Problem, core_of
from ocp.model.references import claims_translator
from ocp.numerics.compiled import Array

_POINTS = 96
_AGREEMENT = 1e-9


class FormulaJudge:
    def __init__(self, problem: Problem) -> None:
        self.derived = Optimality(problem)
        self.formulas = self.derived.formulas
        self.system = self.derived.system
        self.translator = claims_translator(core_of(problem))
        self.write = Typesetter(self.formulas, Text()).line
        self._generator = np.random.default_rng(0)
        self._samples: dict[tuple[str, float], Array] = {}
        self._times = self._generator.uniform(self.system.start, self.system.end, _POINTS)
        self._constants = dict(
            zip(
                map(symbol, self.system.equations.parameter_names),
                self.system.p.tolist(),
                strict=False,
            )
        )
        self._constants[self.derived.final_time] = self.system.end
        multipliers = [m.name for group in self.derived.multipliers.values() for m in group]
        self._multipliers = set(multipliers)

    def adjoint(self, state: str, source: str | float) -> tuple[bool, str]:
        terms = self.derived.adjoint(state)
        return self._compare(
            self._read(source, f"claims.adjoints.{state}"),
            terms,
            f"{self.formulas.costate(state)}'",
        )

    def control(self, name: str, source: str | float) -> tuple[bool, str]:
        printed = self._read(source, f"claims.controls.{name}")
        law = self.derived.law(name)
        u = symbol(name)
        index = self.system.equations.control_names.index(name)
        if law.kind == "linear":
            switching = self.write(ordered(*law.slope))
            return (
                False,
                f"printed {name} = {self.write(printed)}; H is linear in {name}, with "
                f"switching function {switching}",
            )
        curvature = self.system.equations.sign * self._values(sp.Add(*law.slope).diff(u))
        if law.formula is None:
            parts = np.array(
                [
                    self._values(part.xreplace({u: printed}))
                    for t in law.slope
                    for part in multiplied_out(t)
                ]
            )
            holds = _vanishes(parts)
            return (
                holds,
                f"printed {name} = {self.write(printed)} "
                f"{'solves' if holds else 'does not solve'} dH/d{name} = 0",
            )
        if printed.has(sp.Min, sp.Max):
            bounds = self.system.lower[index], self.system.upper[index]
            clipped = [
                np.clip(self._values(formula), *bounds) for formula in (printed, law.formula)
            ]
            if _vanishes(np.array([clipped[0], -clipped[1]])):
                return True, f"matches the derived {name} = {self.write(law.formula)}, once clipped"
        holds, detail = self._compare(printed, [law.formula], name)
        if holds and (curvature < 0).all():
            wanted, got = ("minimise", "maximise")[:: int(self.system.equations.sign)]
            return (
                False,
                f"printed {name} = {self.write(printed)} {got}s H, which "
                f"this problem must {wanted}",
            )
        return holds, detail

    def _read(self, source: str | float, place: str) -> sp.Expr:
        return self.formulas.convert(
            ca.SX(self.translator.translate(source, place)), self.translator
        )

    def _compare(self, printed: sp.Expr, derived: list[sp.Expr], left: str) -> tuple[bool, str]:
        ours = [part for term in derived for part in multiplied_out(term)]
        constrained = any(self.formulas.names_in(term) & self._multipliers for term in ours)
        ours = [term for term in ours if not self.formulas.names_in(term) & self._multipliers]
        theirs = multiplied_out(printed)
        written = f"{left} = {self.write(ordered(*derived))}"
        if _vanishes(
            np.array([self._values(term) for term in [*theirs, *(-term for term in ours)]])
        ):
            return (
                True,
                f"matches the derived {written}" + ", where no constraint is active" * constrained,
            )
        extra, missing = self._unmatched(theirs, ours)
        has, lacks = (
            self.write(ordered(*self.formulas.collect(terms))) for terms in (extra, missing)
        )
        fault = (
            f"has {has} where the derivation gives {lacks}"
            if extra and missing
            else f"lacks {lacks}"
            if missing
            else f"has the extra term {has}"
        )
        return False, f"the printed form {fault}. Derived: {written}"

    def _unmatched(
        self, theirs: list[sp.Expr], ours: list[sp.Expr]
    ) -> tuple[list[sp.Expr], list[sp.Expr]]:
        """Strike out equal terms, then groups of like terms that add up to the same."""
        terms = [(term, 1) for term in theirs if term != 0] + [(term, -1) for term in ours]
        values = [sign * self._values(term) for term, sign in terms]
        left = set(range(len(terms)))
        for exact in (True, False):
            for i in sorted(left):
                if exact:
                    group = [
                        i,
                        *[
                            j
                            for j in left
                            if j > i
                            and terms[i][1] != terms[j][1]
                            and _vanishes(np.array([values[i], values[j]]))
                        ][:1],
                    ]
                else:
                    group = [j for j in left if _proportional(values[i], values[j])]
                if i in left and group and _vanishes(np.array([values[j] for j in group])):
                    left -= set(group)
        extra, missing = (
            [terms[i][0] for i in sorted(left) if terms[i][1] == side] for side in (1, -1)
        )
        return extra, missing

    def _values(self, formula: sp.Expr) -> Array:
        """The formula at every sample point."""
        formula = sp.sympify(formula).replace(indicator, lambda _, end: sp.Heaviside(end - TIME, 1))
        formula = formula.replace(
            lambda f: f.func.__name__ == "@step", lambda f: sp.Heaviside(f.args[0], 1)
        )
        inputs = {
            item: self._sample(item.name, item.args[0] - TIME)
            for item in self.formulas.delayed(formula)
        }
        for read, series in zip(
            self.system.equations.translator.known.values(),
            self.system.equations.series,
            strict=True,
        ):
            for item in formula.atoms(sp.Function(read.name, real=True)):
                times = np.asarray(self._values(item.args[0]))
                intercept, slope = series.line(times)
                inputs[item] = intercept + slope * times
        for item in formula.free_symbols - {TIME}:
            known = item in self._constants
            inputs[item] = (
                np.full(_POINTS, self._constants[item])
                if known
                else self._sample(item.name, sp.Integer(0))
            )
        inputs[TIME] = self._times
        with np.errstate(all="ignore"):
            return np.broadcast_to(_evaluate(formula, inputs), _POINTS)

    def _sample(self, name: str, shift: sp.Expr) -> Array:
        offset = round(float(shift.xreplace(self._constants)), 10)
        if (name, offset) not in self._samples:
            equations = self.system.equations
            generator = self._generator
            # Sizes vary widely, so that no term hides in the rounding of the others.
            values = 10 ** (generator.uniform(-1, 1, _POINTS) * np.resize([0.5, 3], _POINTS))
            if name in self.formulas.costates:
                values *= generator.choice([-1, 1], _POINTS) * (
                    self._times + offset <= self.system.end
                )
            elif name in equations.state_names:
                values[::3] *= abs(self.system.initial[equations.state_names.index(name)]) or 1
            elif name in equations.control_names:
                index = equations.control_names.index(name)
                if np.isfinite(self.system.upper[index] - self.system.lower[index]):
                    values = generator.uniform(
                        self.system.lower[index], self.system.upper[index], _POINTS
                    )
            else:
                values[:] = 0  # a constraint's multiplier
            self._samples[name, offset] = values
        return self._samples[name, offset]


_NUMPY: dict[str, Callable[..., Any]] = {
    "Add": lambda *terms: sum(terms),
    "Mul": lambda *factors: np.prod(np.broadcast_arrays(*factors), axis=0),
    "Pow": np.power,
    "Abs": np.abs,
    "Min": lambda *values: np.min(np.broadcast_arrays(*values), axis=0),
    "Max": lambda *values: np.max(np.broadcast_arrays(*values), axis=0),
    "Heaviside": np.heaviside,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
}


def _evaluate(formula: sp.Expr, inputs: dict[sp.Expr, Array]) -> Array | float:
    """Walk the tree; SymPy's lambdify would build and execute source code from users' names."""
    if formula in inputs:
        return inputs[formula]
    if not formula.args:
        return float(formula) if formula.is_real else np.nan
    name = formula.func.__name__
    return (_NUMPY.get(name) or getattr(np, name))(
        *(_evaluate(part, inputs) for part in formula.args)
    )


def _vanishes(terms: Array) -> bool:
    """Whether terms[term, point] cancel at every point where they are defined."""
    defined = terms[:, np.isfinite(terms).all(axis=0)]
    return defined.size > 0 and bool(
        (np.abs(defined.sum(axis=0)) <= _AGREEMENT * np.abs(defined).sum(axis=0)).all()
    )


def _proportional(one: Array, other: Array) -> bool:
    at = int(np.argmax(np.nan_to_num(np.abs(one), posinf=0)))
    return bool(other[at]) and _vanishes(np.array([one * other[at], -other * one[at]]))
