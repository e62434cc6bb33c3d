"""Small inputs that are easily misread, mangled or never answered."""

import concurrent.futures
import math

import pandas as pd
import pytest
from helpers import problem, sir

import ocp
from ocp.formulas.notation import split_name
from ocp.formulas.tex_text import tex_text


@pytest.mark.parametrize("name", ["lambda_T", "lambdaT", "λ_T"])
def test_a_costate_never_takes_a_name_of_the_model(name):
    model = problem(
        5,
        {"S": (0.9, f"-(1 - u)*{name}*S"), "T": (0.1, f"(1 - u)*{name}*S")},
        {"u": (0, 1)},
        "T + u^2",
        definitions={name: "0.5*T"},
        claims={"adjoints": {"S": f"(1 - u)*{name}*(lambda_S - psi_T)"}},
    )
    assert "psi_T' = -1 + " in ocp.derive(model).to_text()
    assert ocp.audit(model).passed


def test_the_hamiltonian_gives_way_to_a_state_called_h():
    assert (
        "H_0 = H + u^2"
        in ocp.derive(problem(1, {"H": (1, "-u")}, {"u": (0, 1)}, "H + u^2")).to_text()
    )


def test_words_are_not_taken_for_greek_letters():
    for word in ("child", "muda", "phineas", "pig", "betawi", "etat"):
        assert split_name(word) == (word, "")
    assert [split_name(name) for name in ("mu1", "chiE", "betah")] == [
        ("mu", "1"),
        ("chi", "E"),
        ("beta", "h"),
    ]


def test_signs_and_accents_are_set_in_latex():
    assert "[U+" not in tex_text("Usia ± 5 – Δ ≤ 2, 3 × 10⁻², 37 °C, µg, “Łódź”, Şırnak, ½ → ∞")


def test_weeks_are_converted_to_a_unit_in_indonesian():
    model = ocp.Problem(
        time={"end": 14, "unit": "hari"},
        states={"x": {"initial": 0, "rate": "u"}},
        controls={"u": {}},
    )
    run = ocp.simulate(model, controls=pd.DataFrame({"week": [0, 4], "u": [0, 28]}))
    assert run.to_frame([14]).x.item() == pytest.approx(14**2 / 2)


def test_definitions_that_double_are_refused():
    definitions = {"d0": "x"} | {f"d{k + 1}": f"sin(d{k}) + cos(d{k})" for k in range(39)}
    with pytest.raises(ocp.InputError, match=r"definitions\.d\d+: has more than"):
        problem(1, {"x": (1, "-d39")}, {}, definitions=definitions)


def test_sliding_is_said_and_crossing_is_simulated():
    sliding = ocp.simulate(problem(3, {"x": (0, "1 - 2*step(x - 1)")}, {}))
    assert sliding.objective is None
    assert "from t = 1 the solution slides" in sliding.message
    crossing = ocp.simulate(problem(3, {"x": (0, "1 + step(x - 1)")}, {}))
    assert crossing.to_frame([3]).x.item() == pytest.approx(5)


def test_people_from_nowhere_are_noticed():
    def warnings(sign):
        states = {"S": (590, "-S*I/2500"), "I": (10, f"S*I/2500 {sign} g*I"), "R": (0, "g*I")}
        return ocp.simulate(problem(9, states, {}, parameters={"g": 0.1})).warnings

    assert "comes from nowhere" in warnings("+")[0]
    assert not warnings("-")


def test_threads_take_turns():
    shared = sir()
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        solutions = list(pool.map(lambda k: ocp.solve(shared if k % 2 else sir()), range(8)))
    assert {solution.status for solution in solutions} == {"optimal"}
    assert all(math.isclose(each.objective, solutions[0].objective) for each in solutions)


def test_a_described_parameter_keeps_its_meaning_and_loses_its_source():
    entry = {"value": 0.5, "label": "Contact rate", "unit": "1/day", "source": "A survey"}
    model = sir("b*(1 - u)", parameters={"b": entry})
    assert model.parameters == {"b": 0.5}
    assert ocp.Problem(**model.to_dict()) == model
    changed = model.with_parameters(b=0.6)
    assert changed.parameters == {"b": 0.6}
    assert changed.to_dict()["parameters"]["b"] == {
        "value": 0.6,
        "label": "Contact rate",
        "unit": "1/day",
    }
    with pytest.raises(ocp.InputError, match=r"parameters\.b: needs either a value"):
        sir("b*(1 - u)", parameters={"b": {"label": "Contact rate"}})
