"""What both proofs of global stability need: bounded solutions of an autonomous system."""

import sympy as sp
from sympy.core.function import AppliedUndef

from ocp.formulas.exact import in_decimals
from ocp.formulas.prose import Passage, Sentence
from ocp.formulas.symbolic import TIME
from ocp.formulas.typesetting import Relation
from ocp.proofs.proof import Setting
from ocp.proofs.signs import Cap, NotProvedError


class LongRun:
    """`rates` are those of the states that matter, with each `conserved` total at its value. The
    `scope` says of which solutions a theorem speaks."""

    def __init__(self, setting: Setting) -> None:
        self.setting = setting
        self.rates = {x: setting.rates[x] for x in setting.active}
        if any(setting.model.numeric(rate).has(TIME, AppliedUndef) for rate in self.rates.values()):
            raise NotProvedError(
                "the rates depend on time or on the past, which this argument does not take"
            )
        if unbounded := tuple(x for x in setting.active if x not in setting.bounded):
            raise NotProvedError("{names} was not shown to be bounded", names=unbounded[:6])
        self.scope: Passage = setting.scope
        self.conserved = list[Cap]()
        for members in setting.populations:
            total = sp.Add(*members)
            if set(members) <= set(self.rates) and setting.signs.is_zero(setting.slope(total)):
                self.conserved.append(Cap(tuple(members), total.xreplace(setting.model.initial)))
        self.rates = with_totals(self.rates, self.conserved)
        if self.conserved:
            levels = tuple(
                Relation(cap.total, in_decimals(cap.bound)) for cap in self.conserved[:3]
            )
            self.scope.append(
                Sentence(
                    "Totals that never change are taken at the model's own values, as in {levels}.",
                    levels=levels,
                )
            )
        if setting.counters:
            self.scope.append(
                Sentence(
                    "The running total {names} is left aside.",
                    names=tuple(setting.shown(setting.counters)),
                )
            )
        for base in setting.denominators:
            constant = any(base == cap.total for cap in self.conserved)
            if not (constant or setting.signs.terms(setting.slope(base)).get(1, 0) > 0):
                raise NotProvedError(
                    "the denominator {base} may tend to zero", base=in_decimals(base)
                )


def with_totals(rates: dict[sp.Symbol, sp.Expr], totals: list[Cap]) -> dict[sp.Symbol, sp.Expr]:
    """With each of these sums, where it is written as one, replaced by its bound."""
    values = {cap.total: cap.bound for cap in totals if len(cap.members) > 1}
    return {x: sp.sympify(rate.xreplace(values)) for x, rate in rates.items()}
