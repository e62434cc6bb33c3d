"""The section on the model under constant controls: theorems, equilibria and R0."""

import cmath
import math
from typing import Any

import numpy as np
import sympy as sp

from ocp.chapter.figures import on_a_page
from ocp.chapter.findings import Findings
from ocp.chapter.writer import Digits, Writer, quoted
from ocp.epidemic.analyze import Analysis
from ocp.epidemic.stability import Equilibrium
from ocp.formulas.prose import Sentence
from ocp.formulas.symbolic import symbol
from ocp.formulas.typesetting import Relation, at_rest, bold
from ocp.model.problem import by_family, families_of, system_of
from ocp.report.blocks import Symbol
from ocp.report.wording import tr

R0 = symbol("R0")
_MOST_EQUILIBRIA = 4
_MOST_INDICES = 12
# A matrix is printed whole if its longest row has no more operations than this.
_WIDEST_MATRIX = 22


def write_analysis(w: Writer, found: Findings) -> None:
    w.section(tr("Analysis of the model"))
    with w.part():
        analysis = found.analysis
        levels = _controls(analysis)
        w.say(
            levels
            and Sentence("In this section the controls are constant, at {levels}.", levels=levels),
            Sentence("Every statement here is about the parameter values given above."),
        )
        with w.part(tr("Positivity and boundedness")):
            w.theorem(analysis.proofs["positive"], Sentence("positivity"))
            w.theorem(analysis.proofs["bounded"], Sentence("boundedness"))
        with w.part(tr("Equilibria")):
            _equilibria(w, analysis)
        with w.part(tr("The basic reproduction number")):
            _reproduction(w, analysis)
        if meaningful(analysis):
            with w.part(tr("Stability")):
                _stability(w, analysis)
        if any(abs(index) > 0 for index in analysis.sensitivity.values()) or analysis.bifurcation:
            with w.part(tr("Sensitivity and bifurcation")):
                _sensitivity(w, analysis)


def _controls(analysis: Analysis) -> tuple[Relation, ...]:
    values = list(analysis.controls.values())
    names = list(analysis.controls)
    levels = []
    for stem, members in by_family(analysis.problem, names).items():
        alike = len({values[k] for k in members}) == 1
        levels += [(stem, members[0])] if alike else [(names[k], k) for k in members]
    return tuple(Relation(symbol(name), sp.Float(values[k])) for name, k in levels)


def meaningful(analysis: Analysis) -> list[Equilibrium]:
    return [each for each in analysis.equilibria if not each.negative][:_MOST_EQUILIBRIA]


def _titles(analysis: Analysis) -> list[str]:
    words = {
        "disease-free": tr("Disease-free"),
        "endemic": tr("Endemic"),
        "equilibrium": tr("Equilibrium"),
    }
    kinds = [each.kind for each in meaningful(analysis)]
    return [
        words[kind] + f" {kinds[: k + 1].count(kind)}" * (kinds.count(kind) > 1)
        for k, kind in enumerate(kinds)
    ]


def _remarks(analysis: Analysis, *words: str) -> list[str]:
    return [quoted(note) for note in analysis.notes if any(word in note for word in words)]


def _equilibria(w: Writer, analysis: Analysis) -> None:
    found = meaningful(analysis)
    if not found:
        w.say(Sentence("No equilibrium is reported."), *_remarks(analysis, "equilibri"))
        return
    w.say(Sentence("At an equilibrium every rate is zero."))
    for each in found:
        formulas = [
            Relation(at_rest(symbol(name)), formula)
            for name, formula in each._formulas.items()
            if formula != 0
        ]
        zeros = tuple(Symbol(name) for name, formula in each._formulas.items() if formula == 0)
        if formulas and not families_of(analysis.problem):
            w.say(
                Sentence("At the disease-free equilibrium the states are as follows.")
                if each.kind == "disease-free"
                else Sentence("At the endemic equilibrium the states are as follows.")
                if each.kind == "endemic"
                else Sentence("At one equilibrium the states are as follows."),
                zeros and Sentence("There {names} are zero.", names=zeros)
                if len(zeros) != 1
                else Sentence("There {name} is zero.", name=zeros),
            )
            w.equations(formulas)
    endemic = sum(each.kind == "endemic" for each in found)
    w.say(
        Sentence(
            "{table} gives the equilibria that were found with no negative state.",
            table=w.next_table,
        ),
        analysis.new_infections
        and (
            Sentence("The number of endemic ones is {count}.", count=endemic)
            if endemic
            else Sentence("None of them is endemic.")
        ),
        any("continuum" in note for note in analysis.notes)
        and Sentence(
            "The equilibria are not isolated; the disease-free one is that which is reached from "
            "the initial state without the infected."
        ),
        any(note.startswith("Nothing depends on") for note in analysis.notes)
        and Sentence(
            "A state on which no rate depends may keep growing, and is shown at its initial value."
        ),
    )
    problem = analysis.problem
    rows = [
        [
            Symbol(stem),
            *(Digits(sum(each.state[problem.states[k]] for k in members), 6) for each in found),
        ]
        for stem, members in by_family(problem, problem.states).items()
    ]
    w.table(Sentence("The equilibria."), [tr("State"), *_titles(analysis)], rows)


def _reproduction(w: Writer, analysis: Analysis) -> None:
    if analysis.R0 is None:
        w.say(
            Sentence("No basic reproduction number is given."),
            *_remarks(analysis, "R0", "No cycle", "No inflow"),
        )
        return
    w.sources.add("van den Driessche")
    infected = tuple(map(Symbol, by_family(analysis.problem, list(analysis.new_infections))))
    new, moves = bold(sp.Symbol("F")), bold(sp.Symbol("V"))
    w.say(
        Sentence("The infected are {names}.", names=infected),
        Sentence(
            "Following van den Driessche and Watmough (2002), {F} holds the derivatives of their "
            "new infections at the disease-free state, and {V} those of their other flows.",
            F=new,
            V=moves,
        ),
        Sentence("The matrices are too large to print.")
        if analysis._matrices is None
        else Sentence("A state in them stands for its disease-free value."),
    )
    for name, matrix in zip((new, moves), analysis._matrices or (), strict=False):
        w.equations(_matrix(name, matrix))
    if analysis.R0_averaged is not None:
        w.say(
            Sentence(
                "The rates are periodic, so {R0} is found from the Floquet multipliers. It is "
                "{value}, against {averaged} for the mean rates.",
                R0=R0,
                value=analysis.R0,
                averaged=analysis.R0_averaged,
            )
        )
    elif analysis._formula is None:
        w.say(
            Sentence(
                "The spectral radius of the first times the inverse of the second is {R0} = "
                "{value}.",
                R0=R0,
                value=analysis.R0,
            )
        )
    else:
        w.say(Sentence("The spectral radius of the first times the inverse of the second is"))
        w.equations([Relation(R0, analysis._formula)])
        w.say(Sentence("Its value is {R0} = {value}.", R0=R0, value=analysis.R0))
    w.say(
        Sentence("As this is above 1, a few cases can start an outbreak.")
        if analysis.R0 > 1
        else Sentence("As this is not above 1, a few cases do not start an outbreak."),
        any("delayed flows" in note for note in analysis.notes)
        and Sentence("Delayed flows are counted as if they were immediate."),
        any("change in steps" in note for note in analysis.notes)
        and Sentence(
            "The rates change in steps, and are taken as they are when transmission begins."
        ),
    )
    for strain in analysis.strains[:6] if len(analysis.strains) > 1 else ():
        invasions = (each for each in analysis.invasion if each.strain == strain.infected[0])
        w.say(
            Sentence(
                "The strain of {name} has the reproduction number {value}.",
                name=Symbol(strain.infected[0]),
                value=strain.R0,
            ),
            *(
                Sentence(
                    "At the equilibrium of {name} its invasion number is {value}.",
                    name=Symbol(each.resident),
                    value=each.number,
                )
                for each in invasions
            ),
        )


def _matrix(name: sp.Expr, matrix: sp.Matrix) -> list[Relation]:
    """Whole if it fits the page, or else entry by entry."""
    widest = sum(
        max(1 + sp.count_ops(entry) for entry in matrix.col(k)) for k in range(matrix.cols)
    )
    if widest <= _WIDEST_MATRIX and matrix.cols <= 8:
        return [Relation(name, matrix if matrix.cols > 1 else matrix[0])]
    return [
        Relation(symbol(f"{name.args[0]}_{row + 1}_{column + 1}"), entry)
        for (row, column), entry in sorted(matrix.todok().items())
    ]


def _stability(w: Writer, analysis: Analysis) -> None:
    verdicts = {True: tr("locally stable"), False: tr("unstable"), None: tr("no verdict")}
    tests = {True: tr("holds"), False: tr("fails"), None: ""}
    rows: list[list[Any]] = []
    sentences = []
    fractional = system_of(analysis.problem).fractional
    for title, each in zip(_titles(analysis), meaningful(analysis), strict=True):
        values = [value for value in each.eigenvalues if value != 0 or each.stable is None]
        measure = max((value.real for value in values), default=None)
        if fractional:
            measure = min((abs(cmath.phase(value)) * 2 / math.pi for value in values), default=None)
        idle = any(value == 0 for value in each.eigenvalues)
        rows.append(
            [
                title,
                measure,
                "" if idle else tests[each.routh_hurwitz],
                verdicts[each.stable],
            ]
        )
        sentences.append(
            Sentence("{name}: {verdict}", name=title.lower(), verdict=verdicts[each.stable])
        )
    found = meaningful(analysis)
    w.say(
        Sentence(
            "By Matignon's criterion, an equilibrium is locally asymptotically stable if the "
            "argument of every eigenvalue of the Jacobian there, in right angles, exceeds the "
            "order. With several orders, the roots of the characteristic equation are counted "
            "instead."
        )
        if fractional
        else Sentence(
            "An equilibrium is locally asymptotically stable if every eigenvalue of the Jacobian "
            "there has a negative real part."
        ),
        Sentence(
            "{table} gives the results of this numerical test ({verdicts}).",
            table=w.next_table,
            verdicts=tuple(sentences),
        ),
        any(each.stable and 0 in each.eigenvalues for each in found)
        and Sentence("Zero eigenvalues that come from conserved or running totals are left aside."),
        any(not each.eigenvalues for each in found)
        and Sentence("The test does not apply where a delay enters the linearisation."),
    )
    w.table(
        Sentence("Local stability of the equilibria."),
        [
            tr("Equilibrium"),
            tr("Least argument") if fractional else tr("Largest real part"),
            "Routh–Hurwitz",
            tr("Verdict"),
        ],
        rows,
    )
    if analysis.new_infections:
        w.theorem(
            analysis.proofs["disease_free_global"],
            Sentence("the global stability of the disease-free equilibrium"),
        )
    if any(each.kind == "endemic" for each in found):
        w.theorem(
            analysis.proofs["endemic_global"],
            Sentence("the global stability of the endemic equilibrium"),
        )


def _sensitivity(w: Writer, analysis: Analysis) -> None:
    indices = {name: index for name, index in analysis.sensitivity.items() if abs(index) > 0}
    ranked = sorted(indices, key=lambda name: -abs(indices[name]))[:_MOST_INDICES]
    if ranked:
        first = ranked[0]
        w.say(
            Sentence(
                "The sensitivity index of a parameter is the percentage by which {R0} changes "
                "when the parameter rises by 1%.",
                R0=R0,
            ),
            Sentence(
                "{table} ranks the indices: none is larger in size than that of {name}, which is "
                "{index}.",
                table=w.next_table,
                name=Symbol(first),
                index=indices[first],
            ),
            len(ranked) < len(indices)
            and Sentence("Only the largest {count} are listed.", count=len(ranked)),
        )
        values = analysis.problem.parameters
        rows = [[Symbol(name), Digits(values[name], 6), indices[name]] for name in ranked]
        w.table(
            Sentence("Sensitivity indices of {R0}.", R0=R0),
            [tr("Parameter"), tr("Value"), tr("Index")],
            rows,
        )
    branch = analysis.bifurcation
    sentences = [Sentence("{figure} draws the indices.", figure=w.next_figure)]
    caption = Sentence("Sensitivity indices of {R0}.", R0=R0)
    if branch:
        caption = Sentence("How {R0} depends on the parameters, and the equilibria on {R0}.", R0=R0)
        sentences = [
            Sentence(
                "{figure} shows the equilibria as the rate of transmission is varied.",
                figure=w.next_figure,
            )
        ]
        if branch.direction == "backward":
            sentences.append(
                Sentence(
                    "The bifurcation at {R0} = 1 is backward: endemic equilibria exist down to "
                    "{R0} = {least}.",
                    R0=R0,
                    least=branch.least_R0,
                )
            )
        else:
            sentences.append(
                Sentence(
                    "The bifurcation at {R0} = 1 is forward: the endemic equilibrium appears as "
                    "{R0} rises past 1.",
                    R0=R0,
                )
            )
    w.say(*sentences)
    height = float(np.clip(0.22 * len(ranked), 2.4, 3.0))
    w.figure(on_a_page(analysis, bool(ranked) + bool(branch), ranked or None, height), caption)
