"""The printed optimality system, and the audit of a paper's."""

import shutil
import subprocess

import casadi as ca
import numpy as np
import pytest
from helpers import DATA, PAPERS, edited, problem, solved

import ocp
from ocp.dynamics.hamiltonian import advanced_terms, arguments, control_derivatives, hamiltonian
from ocp.model.point import Instants
from ocp.model.problem import system_of
from ocp.model.references import claims_translator
from ocp.results.solution import extremal_of


def formulas(model, heading):
    (section,) = (s for s in ocp.derive(model).to_dict()["sections"] if s["heading"] == heading)
    return dict(formula.split(" = ") for formula in section["formulas"])


def along(solution, text, time):
    """Evaluate a printed formula on the solver's own functions."""
    model, extremal = solution.problem, extremal_of(solution)
    system, translator = system_of(model), claims_translator(model.to_dict())
    expression = translator.translate(text, "printed")

    def values(t):
        functions = (
            extremal.states(np.array(t)),
            extremal.policy(np.array(t)),
            system.equations.sign * extremal.costates(np.array(t)),
        )
        names = [*model.states, *model.controls, *(f"lambda_{name}" for name in model.states)]
        return dict(zip(names, np.concatenate(functions), strict=True))

    known = model.parameters | values(time) | {"t": time, "inside": time, "t_f": system.end}

    def evaluate(formula):
        symbols = ca.symvar(formula)
        return float(
            ca.Function("f", symbols, [formula]).call([known[s.name()] for s in symbols])[0]
        )

    for lag in translator.lags.values():
        known[lag.symbol.name()] = values(time - evaluate(lag.delay))[lag.name]
    return evaluate(expression)


@pytest.mark.parametrize("name", [*PAPERS, "seir-delay-unequal"])
def test_printed_formulas_equal_those_that_the_sweep_integrates(name):
    solution = solved(name, "sweep")
    model, extremal = solution.problem, extremal_of(solution)
    system = system_of(model)
    h, equations = hamiltonian(system.equations), system.equations
    by_states = ca.Function("f", [h.arguments, equations.p], [h.by(equations.x)])
    adjoints, laws = formulas(model, "Adjoint system"), formulas(model, "Control law")
    for time in system.end * np.array([0.0713, 0.4137, 0.9917]):
        at = Instants(np.array([time]), np.array([time]))
        gradient = by_states(arguments(system, extremal, at)[0], system.p).full().ravel()
        integrated = -equations.sign * (gradient + advanced_terms(system, extremal, at)[0])
        printed = [along(solution, adjoints[f"lambda_{state}'"], time) for state in model.states]
        assert printed == pytest.approx(integrated, rel=1e-7, abs=1e-9 * abs(integrated).max())
        (slope,), (curvature,), _ = control_derivatives(system, extremal, at)
        law = np.clip(extremal.policy(*at)[0] - slope / curvature, system.lower, system.upper)
        assert [along(solution, laws[f"{u}*"], time) for u in model.controls] == pytest.approx(
            law, abs=1e-9
        )


def test_terms_are_collected_as_the_paper_prints_them():
    assert formulas(ocp.load("ebola"), "Adjoint system") == {
        "lambda_S'": "u*(lambda_S - lambda_R) + beta*I*(lambda_S - lambda_I)",
        "lambda_I'": "-1 + beta*S*(lambda_S - lambda_I) + mu*(lambda_I - lambda_R)",
        "lambda_R'": "0",
    }
    assert (
        r"\frac{S \left(\lambda _{S} - \lambda _{R}\right)}{A}"
        in ocp.derive(ocp.load("ebola")).to_latex()
    )


def test_switching_functions_multipliers_and_end_conditions():
    assert formulas(ocp.load("ebola-linear-cost"), "Control law") == {
        "Phi_u": "A - S*(lambda_S - lambda_R)"
    }
    assert formulas(ocp.load("ebola-hospital-cap"), "Adjoint system")["lambda_I'"].startswith(
        "-1 - nu_1 + "
    )
    assert formulas(ocp.load("moving-target"), "Transversality conditions") == {
        "lambda_x(t_f)": "mu_1",
        "H(t_f)": "-mu_1",
    }


HOSTILE = problem(
    1,
    {"Ж_1": (1, "-β*Ж_1*u__ + _x")},
    {"u__": (0, 1)},
    "abs(Ж_1)^1.5 + max(u__, 0.1)^2/1e-7",
    parameters={"β": 1, "_x": 2},
    title=r"100% & $x_1$ \input{secret} #~^ é 疫",
)


def test_users_text_stays_text_in_latex():
    latex = ocp.derive(HOSTILE).to_latex()
    assert r"100\% \& \$x\_1\$ \textbackslash{}input\{secret\}" in latex
    assert r"\input" not in latex


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
@pytest.mark.parametrize(
    "model",
    [HOSTILE, *map(ocp.load, ["covid-seihrv", "seir-delay-cap", "covid-sivr-supply", "goddard"])],
)
def test_latex_compiles_within_the_margins(model, tmp_path):
    (tmp_path / "a.tex").write_text(ocp.derive(model).to_latex(), encoding="utf-8")
    run = subprocess.run(
        ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "a.tex"],
        cwd=tmp_path,
        capture_output=True,
    )
    assert run.returncode == 0, run.stdout[-800:]
    assert b"Overfull" not in run.stdout


def findings(model):
    return {finding.claim: finding for finding in ocp.audit(model).findings}


@pytest.mark.parametrize(
    ("name", "wrong"),
    [
        ("seir-delay", {"adjoints.E", "adjoints.I"}),
        ("diphtheria", {"objective", "R0"}),
        ("covid-sivr", {"controls.u"}),
        ("covid-seihrv", {"R0"}),
        ("ebola", set()),
        ("avian-flu", set()),
        ("tuberculosis", set()),
        ("covid-seir", set()),
    ],
)
def test_the_audit_finds_the_papers_errors_and_no_others(name, wrong):
    found = findings(ocp.load(name))
    assert found
    assert {claim for claim, finding in found.items() if not finding.holds} == wrong


def test_the_wrong_and_the_missing_term_are_shown():
    found = findings(ocp.load("seir-delay"))
    assert (
        "has epsilon*lambda_I where the derivation gives -epsilon*lambda_I"
        in found["adjoints.E"].detail
    )
    assert "lacks beta*S*lambda_S/N." in found["adjoints.I"].detail


def test_a_tiny_missing_term_is_found():
    claim = {"adjoints": {"V": "-lambda_S*sigma + lambda_V*(mu + sigma)"}}
    assert (
        "lacks delta*I*(lambda_V - lambda_I)/N"
        in findings(edited("diphtheria", claims=claim))["adjoints.V"].detail
    )


@pytest.mark.parametrize(
    ("claims", "holds"),
    [
        ({"objective": 22.69}, True),
        ({"objective": "22.690"}, False),
        ({"R0": 13}, True),
        ({"R0": 12.98}, False),
        ({"controls": {"u": "(lambda_S - lambda_R)*S/200"}}, True),
        ({"controls": {"u": "(lambda_S - lambda_R)*S/100"}}, False),
        ({"controls": {"u": "min(1, max(0, (λ_S - λ_R)*S/A))"}}, True),
    ],
)
def test_claims_hold_within_their_printed_digits_and_in_any_form(claims, holds):
    assert ocp.audit(edited("ebola", claims=claims)).passed == holds


@pytest.mark.parametrize(("law", "holds"), [("log(-lambda_x)", True), ("-log(-lambda_x)", False)])
def test_a_law_that_is_not_quadratic(law, holds):
    model = problem(
        1, {"x": (1, "u")}, {"u": (-3, 3)}, "exp(u) - x", claims={"controls": {"u": law}}
    )
    assert ocp.audit(model).passed == holds


def test_warnings_on_covid_sivr():
    model = ocp.load("covid-sivr")
    (negative,) = ocp.audit(model).warnings
    assert negative.startswith("V goes negative without control: it reaches -357")
    printed = ocp.audit(model.with_scenario("printed-objective"))
    assert "rewards spending on u" in printed.warnings[-1]
    assert "minimises H, which this problem must maximise" in printed.findings[-1].detail


def test_definitions_and_factors_are_kept():
    malaria = ocp.load(DATA / "analysis" / "malaria.toml")
    adjoints = formulas(malaria, "Adjoint system")
    assert adjoints["lambda_I_v'"].startswith("b*β_h*(1 - u1)*S_h*(lambda_S_h - lambda_E_h)/N_h")
    claims = {
        "adjoints": {name: adjoints[f"lambda_{name}'"] for name in malaria.states},
        "controls": {name[:-1]: law for name, law in formulas(malaria, "Control law").items()},
    }
    # The audit derives with every definition written out.
    assert ocp.audit(ocp.Problem(**malaria.to_dict(), claims=claims)).passed
    assert "abs" not in ocp.analyze(malaria).R0_formula


def test_an_age_band_is_one_subscript():
    model = problem(1, {"infected_10_14": (1, "-u")}, {"u": (0, 1)}, running="infected_10_14 + u^2")
    assert r"\textit{infected}_{10,14}" in ocp.derive(model).to_latex()
