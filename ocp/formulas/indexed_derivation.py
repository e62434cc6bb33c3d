"""The problem and its optimality system, with one equation for a whole group."""

import sympy as sp

from ocp.formulas.indexed import IndexedModel, IrregularError
from ocp.formulas.orders import ON_COSTATES, ON_THE_END, Order
from ocp.formulas.prose import Section, Sentence
from ocp.formulas.symbolic import multiplied_out, product, symbol
from ocp.formulas.typesetting import (
    Relation,
    at_time,
    greatest,
    integral,
    least,
    member,
    optimal,
    ordered,
    total,
)
from ocp.model.problem import Problem, system_of
from ocp.model.references import costate_name, final_time_name, free_name


class IndexedSystem:
    def __init__(self, problem: Problem) -> None:
        self.model = model = IndexedModel(problem)
        self.equations = system_of(problem).equations
        self.fractional = system_of(problem).fractional
        self.final_time = symbol(final_time_name(model.declared))
        objective = model.document.get("objective", {})
        self.running = model.formula(objective.get("running", 0), {})
        self.terminal = model.formula(objective.get("terminal", 0), {})
        self.start = model.formula(model.document["time"].get("start", 0), {})

    def dynamics(self) -> list[Relation]:
        model = self.model
        return [
            Relation(self._order(entry, bound).of_state(x), model.formula(entry["rate"], bound))
            for x, bound, entry in model.entries("states")
        ]

    def definitions(self) -> list[Relation]:
        return [
            Relation(name, self.model.formula(source, bound))
            for name, bound, source in self.model.entries("definitions")
        ]

    def objective(self) -> Relation:
        parts = [self._at_end(self.terminal)] * (self.terminal != 0)
        parts += [integral(self.start, self.final_time, self.running)] * (self.running != 0)
        return Relation(symbol(free_name("J", self.model.declared)), ordered(*parts))

    def conditions(self) -> list[Section]:
        """Raises IrregularError where they need more than the plain form."""
        equations = self.equations
        model = self.model
        model.check_regular()
        extras = (
            equations.lags,
            equations.jumps,
            equations.extremes,
            equations.free_end,
            *equations.constraints.values(),
        )
        if (
            any(extras)
            or model.document.get("decisions")
            or any("max_change" in entry for entry in model.document["controls"].values())
        ):
            raise IrregularError
        states = list(model.entries("states"))
        parts = [
            model.summed(product(self._costate(x), model.formula(entry["rate"], bound)), bound)
            for x, bound, entry in states
        ]
        hamiltonian = sp.Add(self.running, *parts)
        name = symbol(free_name("H", model.declared))
        adjoints = []
        finals = []
        for x, bound, entry in states:
            order = self._order(entry, bound)
            slope = self._gathered(order.sign * model.slope(hamiltonian, x))
            adjoints.append(Relation(order.of_costate(self._costate(x)), slope))
            last = self._at_end(model.slope(self.terminal, x))
            finals.append(Relation(order.at_the_end(self._at(self._costate(x))), last))
        laws = [self._law(hamiltonian, *control) for control in model.entries("controls")]
        notes = [note for _, note in laws if note]
        if any("hold" in entry for entry in model.document["controls"].values()):
            notes.append(
                Sentence(
                    "For a control that is held, the condition applies to the integral of the "
                    "slope over each period."
                )
            )
        return [
            Section(
                "Hamiltonian",
                [Relation(name, ordered(*[self.running] * (self.running != 0), *parts))],
            ),
            Section("Adjoint system", adjoints, [ON_COSTATES] * self.fractional),
            Section("Transversality conditions", finals, [ON_THE_END] * self.fractional),
            Section("Control law", [law for law, _ in laws], notes),
        ]

    def _order(self, entry: dict[str, object], bound: dict[str, sp.Expr]) -> Order:
        source = entry.get("order", self.model.document["time"].get("order", 1))
        ordinary = source == 1 or not self.fractional
        return Order(None if ordinary else self.model.formula(source, bound), self.final_time)

    def _costate(self, state: sp.Expr) -> sp.Expr:
        stem, *indices = state.args if state.func == member else (state,)
        name = symbol(costate_name(stem.name, self.model.declared))
        return member(name, *indices) if indices else name

    def _at(self, name: sp.Expr) -> sp.Expr:
        return at_time(name, self.final_time)

    def _at_end(self, formula: sp.Expr) -> sp.Expr:
        stems = {symbol(key.partition("[")[0].strip()) for key in self.model.document["states"]}
        members = {part for part in formula.atoms(member) if part.args[0] in stems}
        return formula.xreplace({part: self._at(part) for part in members | stems})

    def _gathered(self, formula: sp.Expr) -> sp.Expr:
        """Sums over one index are joined, and what their terms share is taken out."""
        outside = list[sp.Expr]()
        joined = dict[tuple[sp.Expr, ...], sp.Expr]()
        for term in multiplied_out(formula):
            sums = [factor for factor in sp.Mul.make_args(term) if factor.func == total]
            if len(sums) != 1:
                outside.append(term)
                continue
            inner, index, group = sums[0].args
            size, rest = (term / sums[0]).as_coeff_Mul()
            joined[rest, index, group] = joined.get((rest, index, group), 0) + size * inner
        return sp.Add(
            *outside,
            *(
                rest * total(sp.factor_terms(inner), index, group)
                for (rest, index, group), inner in joined.items()
            ),
        )

    def _law(
        self,
        hamiltonian: sp.Expr,
        control: sp.Expr,
        bound: dict[str, sp.Expr],
        entry: dict[str, object],
    ) -> tuple[Relation, Sentence | None]:
        slope = self.model.slope(hamiltonian, control)
        stem = control.args[0] if bound else control
        value = sp.Dummy(real=True)
        in_value = slope.xreplace({control: value})
        curvature = in_value.diff(value)
        size = self.equations.sign * curvature.as_coeff_Mul()[0]
        if (
            curvature == 0
            or curvature.has(value)
            or in_value.has(stem)
            or size < 0
            or curvature.is_Add
        ):
            note = Sentence(
                "Between its bounds, {control} makes the slope of the Hamiltonian below vanish. "
                "Elsewhere it is at the bound to which that slope points.",
                control=control,
            )
            return Relation(sp.Integer(0), self._gathered(slope)), note
        law = product(sp.factor_terms(-in_value.xreplace({value: 0})), 1 / curvature)
        for key, clip in (("min", greatest), ("max", least)):
            if key in entry:
                listed = isinstance(entry[key], list)
                law = clip(
                    member(stem, symbol(f"@{key}"), *control.args[1:])
                    if listed
                    else self.model.formula(entry[key], bound),
                    law,
                )
        return Relation(optimal(control), law), None
