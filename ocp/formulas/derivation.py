"""`derive`: the optimality system of a model, set out as a paper would."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import sympy as sp

from ocp.formulas.added_conditions import decisions, event_costs, events
from ocp.formulas.notation import BREAK, Latex, Text
from ocp.formulas.optimality import Optimality
from ocp.formulas.orders import ON_COSTATES, ON_STATES, ON_THE_END
from ocp.formulas.pagination import aligned, latex_document, wrapped
from ocp.formulas.prose import Section, Sentence, in_plain_text
from ocp.formulas.symbolic import (
    TIME,
    Formulas,
    TooLargeError,
    product,
    symbol,
    value_at,
    without_abs,
)
from ocp.formulas.tex_text import tex_text
from ocp.formulas.typesetting import (
    Relation,
    Typesetter,
    greatest,
    integral,
    least,
    optimal,
    ordered,
)
from ocp.model.equations import Equations
from ocp.model.problem import Problem, levels_of, section_of, system_of
from ocp.model.references import costate_name
from ocp.results.result import Result
from ocp.solving.rewriting import rate_limited, with_rates_as_controls
from ocp.threads import one_at_a_time

_TEXT_WIDTH = 92
_ZERO = sp.Integer(0)


@dataclass(frozen=True, eq=False, repr=False)
class Derivation(Result):
    """The Hamiltonian, the adjoint system, the transversality conditions and the control law."""

    problem: Problem
    _sections: list[Section] = field(repr=False)
    _derived: Problem | None = field(default=None, repr=False)

    @one_at_a_time
    def to_text(self) -> str:
        """The formulas in the model file's syntax."""
        lines = [self.problem.title]
        for heading, note, relations in written_sections(self, Text()):
            lines += [
                "",
                heading,
                *wrapped(note.replace(" ", f"{BREAK} "), _TEXT_WIDTH, "  ", " "),
            ]
            for left, right in relations:
                lines += wrapped(left + right, _TEXT_WIDTH, "  ", "     ")
        return "\n".join(lines) + "\n"

    @one_at_a_time
    def to_latex(self) -> str:
        """A complete document; it needs only amsmath and geometry."""
        body = []
        for heading, note, relations in written_sections(self, Latex()):
            body += [
                "",
                rf"\subsection*{{{heading}}}",
                *[tex_text(note)] * bool(note),
                *aligned(relations),
            ]
        return latex_document(self.problem.title, body)

    @one_at_a_time
    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints: each section with its formulas as text, and the LaTeX document."""
        sections = [
            {
                "heading": heading,
                "note": note,
                "formulas": ["".join(r).replace(BREAK, "") for r in relations],
            }
            for heading, note, relations in written_sections(self, Text())
        ]
        return {"sections": sections, "latex": self.to_latex()}

    def __str__(self) -> str:
        return self.to_text()


def written_sections(
    derivation: Derivation, notation: Text
) -> list[tuple[str, str, list[tuple[str, str]]]]:
    """Each section's heading, note, and relations as (left side, sign and right side)."""
    formulas = Formulas(system_of(derivation._derived or derivation.problem).equations, keep=True)
    write = Typesetter(formulas, notation).write
    return [
        (
            s.heading,
            in_plain_text(s.notes, Typesetter(formulas, Text())),
            [
                (write(r.left).replace(BREAK, ""), notation.operator(r.sign) + write(r.right))
                for r in s.relations
            ],
        )
        for s in derivation._sections
    ]


def statement(problem: Problem) -> Derivation:
    """The problem alone, without its conditions."""
    try:
        return Derivation(problem, [_model(Optimality(problem, keep=True))])
    except TooLargeError:
        return Derivation(
            problem, [Section("Problem", [], [Sentence("This model is too large to write out.")])]
        )


@one_at_a_time
def derive(problem: Problem) -> Derivation:
    """Derive Pontryagin's conditions from the model, with H = L + lambda.f for either sense."""
    try:
        system = Optimality(
            with_rates_as_controls(problem) if rate_limited(system_of(problem)) else problem,
            keep=True,
        )
        parts = (
            _model,
            _hamiltonian,
            _adjoints,
            events,
            _transversality,
            _laws,
            decisions,
            _complementarity,
        )
        sections = [section for part in parts if (section := part(system)).relations]
        values = {symbol(name): value for name, value in problem.parameters.items()}
        for section in sections:
            section.relations[:] = [
                dataclasses.replace(own, right=without_abs(sp.sympify(own.right), values))
                for own in section.relations
            ]
        return Derivation(problem, sections, system.problem)
    except TooLargeError:
        note = Sentence(
            "The Hamiltonian, the adjoints and the control law are left out: this model is "
            "too large to write out. With H = L + lambda.f, each costate obeys "
            "lambda' = -dH/dx; `ocp solve` derives these for any size and returns their values."
        )
        return Derivation(problem, [Section("Optimality system", [], [note])])


def _model(system: Optimality) -> Section:
    equations = system.equations
    convert = system.formulas.convert
    parts = [
        system.at_end(system.terminal),
        integral(system.start, system.final_time, system.running),
    ]
    objective = ordered(
        *(
            part
            for part, given in zip(parts, (system.terminal, system.running), strict=True)
            if given != 0
        )
    )
    relations = [
        Relation(symbol(system.named("J")), ordered(*objective.args, *event_costs(system)))
    ] * equations.has_objective
    relations += [
        Relation(system.order(n).of_state(symbol(n)), f)
        for n, f in zip(equations.state_names, system.rates, strict=True)
    ]
    for kind, constraints in system.constraints.items():
        for constraint in constraints:
            left = convert(constraint.left)
            right = convert(constraint.right)
            if kind == "integral":
                left = integral(system.start, system.final_time, left)
            elif kind == "final":
                left = system.at_end(left)
                right = system.at_end(right)
            relations.append(Relation(left, right, constraint.relation.replace("==", "=")))
    defined = system.formulas.definitions
    relations += [
        Relation(name, defined[name])
        for name in map(symbol, section_of(system.problem, "definitions"))
        if name in defined
    ]
    earliest, latest = system.system.end_range
    notes = [
        Sentence("Minimise J.") if equations.sign > 0 else Sentence("Maximise J.")
    ] * equations.has_objective
    if equations.free_end:
        notes.append(
            Sentence(
                "The final time is free, from {earliest} to {latest}.",
                earliest=earliest,
                latest=latest,
            )
        )
    else:
        notes.append(Sentence("The final time is {end}.", end=latest))
    return Section(
        "Problem",
        relations,
        notes + [ON_STATES] * system.system.fractional + hidden_meanings(equations),
    )


def hidden_meanings(equations: Equations) -> list[Sentence]:
    return [
        Sentence("{name} stands for {meaning}.", name=symbol(name), meaning=meaning)
        for name, meaning in equations.hidden.items()
    ]


def _hamiltonian(system: Optimality) -> Section:
    terms = [product(weight, part) for weight, part in system.parts if part != 0]
    if system.equations.sign > 0:
        notes = [Sentence("The optimal control minimises {H}.", H=symbol(system.hamiltonian))]
    else:
        notes = [Sentence("The optimal control maximises {H}.", H=symbol(system.hamiltonian))]
    for state in system.equations.state_names:
        if (name := system.formulas.costate(state)) != costate_name(state):
            notes.append(
                Sentence(
                    "The costate of {state} is called {name}, as the model uses the usual name.",
                    state=symbol(state),
                    name=symbol(name),
                )
            )
    return Section("Hamiltonian", [Relation(symbol(system.hamiltonian), ordered(*terms))], notes)


def _adjoints(system: Optimality) -> Section:
    relations = [
        Relation(
            system.order(name).of_costate(symbol(system.formulas.costate(name))),
            ordered(*system.slope(name, system.order(name).sign)),
        )
        for name in system.equations.state_names
    ]
    notes = [ON_COSTATES] * system.system.fractional
    if system.equations.lags:
        notes.append(
            Sentence(
                "A term from a delayed effect counts only while that effect falls within the "
                "horizon."
            )
        )
    if system.equations.state_switches:
        notes.append(
            Sentence(
                "The costates also jump where a step of a state switches; that is not derived."
            )
        )
    return Section("Adjoint system", relations, notes)


def _transversality(system: Optimality) -> Section:
    relations = [Relation(*system.final_costate(name)) for name in system.equations.state_names]
    notes = [ON_THE_END] * system.system.fractional
    if system.equations.free_end and not system.system.fractional:
        relations.append(
            Relation(
                value_at(system.hamiltonian, system.final_time),
                system.at_end(-system.formulas.derivative(system.end_function, TIME)),
            )
        )
        notes.append(
            Sentence(
                "The last condition holds while the final time is strictly between its bounds."
            )
        )
    return Section("Transversality conditions", relations, notes)


def _laws(system: Optimality) -> Section:
    equations = system.equations
    numbers = system.system
    hamiltonian = symbol(system.hamiltonian)
    relations = []
    notes = []
    for index, name in enumerate(equations.control_names):
        u = symbol(name)
        law = system.law(name)
        if law.formula is not None and not _points_the_wrong_way(system, name, law.slope):
            value = law.formula
            for key, clip in (("lower", greatest), ("upper", least)):
                if np.isfinite(getattr(numbers, key)[index]):
                    value = clip(system.formulas.convert(equations.settings[key][index]), value)
            relations.append(Relation(optimal(u), value))
        elif law.kind == "linear":
            relations.append(Relation(symbol(system.named(f"Phi_{name}")), ordered(*law.slope)))
            low, high = (Sentence("positive"), Sentence("negative"))[:: int(equations.sign)]
            notes.append(
                Sentence(
                    "{H} is linear in {u}: it is at its minimum where its switching function is "
                    "{low}, at its maximum where that is {high}, and singular where it stays zero.",
                    H=hamiltonian,
                    u=u,
                    low=low,
                    high=high,
                )
            )
        else:
            relations.append(Relation(_ZERO, ordered(*law.slope)))
            if law.kind == "general":
                notes.append(
                    Sentence(
                        "{H} is not quadratic in {u}: between its bounds, {u} solves d{H}/d{u} = "
                        "0 as below.",
                        H=hamiltonian,
                        u=u,
                    )
                )
            else:
                notes.append(
                    Sentence(
                        "The root of d{H}/d{u} = 0 below is the worst {u}, not the best: the "
                        "optimum is at a bound.",
                        H=hamiltonian,
                        u=u,
                    )
                )
        if index in levels_of(system.problem):
            notes.append(
                Sentence(
                    "{u} takes only its levels, so this is the law of the relaxed problem, which "
                    "bounds J.",
                    u=u,
                )
            )
        if np.isfinite(numbers.hold[index]):
            notes.append(
                Sentence(
                    "{u} is held, so its condition applies to d{H}/d{u} integrated over each "
                    "period.",
                    H=hamiltonian,
                    u=u,
                )
            )
    return Section("Control law", relations, notes)


def _points_the_wrong_way(system: Optimality, control: str, slope: list[sp.Expr]) -> bool:
    """Whether H curves the wrong way in the control, whatever the states."""
    values = dict(zip(map(symbol, system.equations.parameter_names), system.system.p, strict=True))
    curvature = sp.sympify(
        system.formulas.expanded(sp.Add(*slope)).diff(symbol(control)).xreplace(values)
    )
    return bool(curvature.is_Number and system.equations.sign * curvature < 0)


def _complementarity(system: Optimality) -> Section:
    relations = []
    for kind, constraints in system.constraints.items():
        for constraint, (multiplier, excess) in zip(
            constraints, system.constraint_pairs(kind), strict=True
        ):
            if kind == "integral":
                left, right = (
                    system.formulas.convert(side) for side in (constraint.left, constraint.right)
                )
                excess = int(constraint.orientation) * (
                    integral(system.start, system.final_time, left) - right
                )
            if not constraint.equality:
                excess = system.at_end(excess) if kind == "final" else excess
                relations += [
                    Relation(multiplier, _ZERO, ">="),
                    Relation(product(multiplier, excess), _ZERO),
                ]
    note = Sentence(
        "A path multiplier varies in time; that of a pure state bound may hold impulses, at "
        "which the costates jump. The others are constants."
    )
    return Section("Complementary slackness", relations, [note] * bool(system.multipliers["path"]))
