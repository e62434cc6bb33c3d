"""An analysis in words and tables."""

import functools

from ocp.epidemic.analyze import Analysis
from ocp.epidemic.stability import Equilibrium
from ocp.formulas.notation import Text
from ocp.formulas.symbolic import Formulas
from ocp.formulas.typesetting import Typesetter
from ocp.model.problem import system_of
from ocp.report.blocks import Block, Equation, Symbol, Table, facts, listing, number

_MOST_ROWS = 30
_THEOREMS = {
    "positive": "Positivity",
    "bounded": "Boundedness",
    "disease_free_global": "Global stability without disease",
    "endemic_global": "Global stability with disease",
}
_VERDICTS = {True: "proved. ", False: "false. ", None: ""}


def _complex(value: complex) -> str:
    return number(value.real) + (f" ± {number(value.imag)}i" if value.imag else "")


def _equilibrium(equilibrium: Equilibrium) -> Table:
    negative = (
        f"; not meaningful, as {listing(list(equilibrium.negative))} < 0"
        if equilibrium.negative
        else ""
    )
    routh = (
        f"{'holds' if equilibrium.routh_hurwitz else 'fails'}; first column "
        if equilibrium.routh
        else ""
    )
    return facts(
        (equilibrium.kind.capitalize(), equilibrium.verdict + negative),
        (
            "State",
            listing([f"{name} = {number(value, 9)}" for name, value in equilibrium.state.items()]),
        ),
        (
            "Formulas",
            "; ".join(
                f"{name} = {text}" for name, text in equilibrium.formulas.items() if text != "0"
            ),
        ),
        (
            "Eigenvalues",
            listing([_complex(value) for value in equilibrium.eigenvalues if value.imag >= 0]),
        ),
        ("Polynomial", listing([number(value, 6) for value in equilibrium.polynomial])),
        ("Routh-Hurwitz", routh + listing([number(value, 4) for value in equilibrium.routh])),
    )


def _bifurcation(analysis: Analysis) -> str:
    if (found := analysis.bifurcation) is None:
        return ""
    text = f"{found.direction} at R0 = 1, where {found.parameter} is {number(found.critical)}"
    return text + f"; endemic states exist down to R0 = {number(found.least_R0, 5)}" * (
        found.least_R0 < 1 - 1e-6
    )


def of_analysis(analysis: Analysis, *, typeset: bool = False) -> list[Block]:
    split = [
        f"into {name}: {term}" for name, term in analysis.new_infections.items() if term != "0"
    ]
    table = facts(
        ("Controls", listing([f"{name} = {value:g}" for name, value in analysis.controls.items()])),
        ("Infected", listing(list(analysis.new_infections))),
        ("New infections", "; ".join(split[:8]) + ("; ..." if len(split) > 8 else "")),
        ("R0", "not defined" if analysis.R0 is None else number(analysis.R0)),
        ("R0 of mean rates", "" if analysis.R0_averaged is None else number(analysis.R0_averaged)),
        ("R0 formula", "" if typeset else analysis.R0_formula or ""),
        ("F", "" if typeset else _rows(analysis.F)),
        ("V", "" if typeset else _rows(analysis.V)),
        ("R at the start", "" if analysis.R_initial is None else number(analysis.R_initial)),
        ("Bifurcation", _bifurcation(analysis)),
    )
    formulas = [Equation(functools.partial(_r0, analysis))] * (
        typeset and analysis._formula is not None
    )
    equilibria = [_equilibrium(own) for own in analysis.equilibria]
    indices = of_indices(analysis, bars=not typeset)
    proofs = [
        f"{_THEOREMS[name]}: {_VERDICTS[proof.holds]}{proof.argument}"
        for name, proof in analysis.proofs.items()
    ]
    return [
        table,
        *formulas,
        *analysis.notes,
        *_strains(analysis),
        *_flows(analysis),
        *equilibria,
        *indices,
        *proofs,
    ]


def _rows(matrix: tuple[tuple[str, ...], ...]) -> str:
    return "; ".join(f"[{', '.join(row)}]" for row in matrix)


def _flows(analysis: Analysis) -> list[Block]:
    rows = [
        [Symbol(flow[key] or "") for key in ("from", "to")] + [flow["rate"] or ""]
        for flow in analysis.flows
    ]
    if len(rows) > _MOST_ROWS:
        return [f"There are {len(rows)} flows; --json lists them."]
    return [Table(["from", "to", "flow"], rows)] * bool(rows)


def _strains(analysis: Analysis) -> list[Block]:
    strains = [[listing(list(strain.infected)), number(strain.R0)] for strain in analysis.strains]
    invasions = [
        [Symbol(each.strain), Symbol(each.resident), number(each.number)]
        for each in analysis.invasion
    ]
    blocks: list[Block] = [Table(["strain", "R0"], strains[:_MOST_ROWS])] * (len(strains) > 1)
    return blocks + [Table(["invader", "resident", "invasion number"], invasions)] * bool(invasions)


def _r0(analysis: Analysis, notation: Text) -> tuple[str, str]:
    written = Typesetter(Formulas(system_of(analysis.problem).equations), notation).write(
        analysis._formula
    )
    return notation.name("R0"), notation.operator("=") + written


def of_indices(analysis: Analysis, *, bars: bool) -> list[Block]:
    ranked = sorted(
        ((n, v) for n, v in analysis.sensitivity.items() if abs(v) > 0),
        key=lambda item: -abs(item[1]),
    )
    rows = [
        [
            Symbol(name),
            f"{value:+.4g}",
            ("+" if value > 0 else "-") * round(20 * abs(value / ranked[0][1])),
        ]
        for name, value in ranked[:_MOST_ROWS]
    ]
    return (
        [Table(["parameter", "index of R0", ""][: 2 + bars], [row[: 2 + bars] for row in rows])]
        if rows
        else []
    )
