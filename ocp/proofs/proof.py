"""What every proof starts from, and what it ends in."""

from dataclasses import dataclass, field

import sympy as sp

from ocp.formulas.exact import ExactModel, in_decimals
from ocp.formulas.prose import Passage, Sentence
from ocp.formulas.symbolic import multiplied_out, product
from ocp.formulas.typesetting import Relation, derivative
from ocp.model.problem import by_family
from ocp.proofs.signs import Cap, Signs

_MOST_CONDITIONS = 4


@dataclass(frozen=True)
class Proof:
    """`holds` is True if every step was checked in exact arithmetic, False if `argument` gives a
    counterexample, and None if it names a step that failed."""

    holds: bool | None
    argument: str = ""
    _statement: Passage = field(default_factory=list, repr=False)
    _steps: Passage = field(default_factory=list, repr=False)


class Setting:
    """A model, with what has been shown of it so far.

    caps: sums of states that the equations keep below a constant, as (N - I)*I does.
    denominators: the sums of states that a rate divides by, which could be zero.
    totals: the sums of states that have been bounded, and by what in the long run.
    """

    def __init__(
        self, model: ExactModel, populations: list[list[int]], counters: list[int]
    ) -> None:
        self.model = model
        self.signs = Signs(model)
        self.states = model.states
        self.rates = model.rates
        self.populations = [[self.states[k] for k in members] for members in populations]
        self.counters = [self.states[k] for k in counters]
        self.active = [x for x in self.states if x not in self.counters]
        self.caps = list[Cap]()
        self.denominators = list[sp.Expr]()
        self.totals = list[Cap]()
        self.bounded = set[sp.Symbol]()
        families = by_family(model.problem, model.problem.states).values()
        self._firsts = {self.states[members[0]] for members in families}

    @property
    def scope(self) -> Passage:
        """Of which starts a theorem speaks, beyond those with no negative state."""
        conditions = [Relation(cap.total, in_decimals(cap.bound), "<=") for cap in self.caps]
        conditions += [
            Relation(in_decimals(total), sp.Integer(0), ">") for total in self.denominators
        ]
        if not conditions:
            return []
        if len(conditions) > _MOST_CONDITIONS:
            return [
                Sentence(
                    "This is said of starts with {conditions}, and the like for the other groups.",
                    conditions=tuple(conditions[:1]),
                )
            ]
        return [Sentence("This is said of starts with {conditions}.", conditions=tuple(conditions))]

    def is_printed(self, cap: Cap) -> bool:
        return not self._firsts.isdisjoint(cap.members)

    def shown(self, states: list[sp.Symbol]) -> list[sp.Symbol]:
        """Of a group, its first member stands for all in print."""
        return [x for x in states if x in self._firsts] or states[:1]

    def slope(self, total: sp.Expr) -> sp.Expr:
        """The derivative of a function of the states along solutions."""
        parts = (total.diff(x) * self.rates[x] for x in self.states if total.has(x))
        return sp.Add(*(term for part in parts for term in multiplied_out(part, budget=2000)))

    def rate_is(self, name: sp.Symbol, formula: sp.Expr, sign: str = "=") -> Relation:
        return Relation(derivative(name), self.tidy(formula), sign)

    def tidy(self, formula: sp.Expr) -> sp.Expr:
        """For printing: the terms in the same states gathered, and fractions as decimals."""
        gathered = dict[sp.Expr, sp.Expr]()
        for term in multiplied_out(sp.sympify(formula)):
            size, states = term.as_independent(*self.states, as_Add=False)
            gathered[states] = gathered.get(states, 0) + size
        terms = (product(_common_factor(size), states) for states, size in gathered.items())
        return in_decimals(sp.Add(*terms))


def _common_factor(size: sp.Expr) -> sp.Expr:
    return (
        sp.factor_terms(size)
        if size.is_Add and all(c in (1, -1) for c in size.as_coefficients_dict().values())
        else size
    )
