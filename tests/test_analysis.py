"""R0, equilibria and eigenvalues, against the papers' printed figures and closed forms."""

import numpy as np
import pytest
from helpers import edited, problem
from hypothesis import given
from hypothesis import strategies as st

import ocp
from ocp.numerics.routh import routh_column

SMALL = {"beta1": 2, "beta2": 1, "mu": 1, "mu_c": 2}


def stable_state(analysis):
    (equilibrium,) = (item for item in analysis.equilibria if item.stable)
    assert equilibrium.routh_hurwitz
    return equilibrium


@pytest.mark.parametrize(
    ("settings", "r0", "state", "negative"),
    [
        ({}, 0.9051098, [17202925, 0, 12576694, 0], ()),
        ({"psi": 0, "beta2": 0}, 1.563758, [19043621, 3824.917, 0, 5774332.301], ()),
        (SMALL | {"Lambda": 1, "psi": 1, "gamma": 1.5}, 1 / 3, [0.5, 0], ()),
        (SMALL | {"Lambda": 5, "psi": 0.5, "gamma": 0.7}, 20 / 9, [1.5, 1.018519], ("V",)),
    ],
)
def test_covid_sivr(settings, r0, state, negative):
    analysis = ocp.analyze(ocp.load("covid-sivr").with_parameters(**settings))
    assert pytest.approx(r0, rel=5e-7) == analysis.R0
    assert list(stable_state(analysis).state.values())[: len(state)] == pytest.approx(
        state, rel=5e-7
    )
    assert stable_state(analysis).negative == negative
    assert analysis.new_infections == {"I": "beta1*S*I"}


def test_covid_seihrv_reproduction_numbers():
    model = ocp.load("covid-seihrv")
    analysis = ocp.analyze(model)
    assert (analysis.R0, analysis.R_initial) == pytest.approx((0.0265707, 61382.98), rel=1e-6)
    assert analysis.equilibria[0].state["S"] == pytest.approx(17)
    assert ocp.analyze(model.with_scenario("disease-free")).R_initial == pytest.approx(
        0.8122948, abs=5e-8
    )


def test_covid_seihrv_eigenvalues():
    free, endemic = ocp.analyze(ocp.load("covid-seihrv").with_scenario("stability")).equilibria
    assert (free.state["S"], free.stable, free.routh_hurwitz) == (
        pytest.approx(200000),
        False,
        False,
    )
    assert free.eigenvalues == pytest.approx(
        [12.59561343, -0.002, -0.005, -0.082253547, -0.144226881, -2.437133002], abs=1e-8
    )
    assert list(endemic.state.values())[:4] == pytest.approx(
        [638.99415, 1162.45484, 1764.69049, 413.67406], abs=1e-5
    )
    pair = -0.269165366 + 0.193117141j
    assert endemic.eigenvalues == pytest.approx(
        [-0.005, -0.082231335, -0.090933699, pair, pair.conjugate(), -0.887535072], abs=1e-8
    )
    assert endemic.stable


def test_diphtheria():
    assert (
        pytest.approx(2.52969, abs=5e-6)
        == ocp.analyze(ocp.load("diphtheria"), controls={"u1": 1}).R0
    )


def test_sensitivity_indices_and_formula_of_a_closed_form():
    analysis = ocp.analyze(ocp.load("avian-flu"))
    assert analysis.R0_formula == "Lambda*beta/(mu*(mu + r + u))"
    share = 0.032 / 0.432
    assert analysis.sensitivity == pytest.approx(
        {"Lambda": 1, "beta": 1, "mu": -1 - share, "r": share - 1, "A0": 0, "A": 0}, abs=1e-7
    )


def test_a_continuum_of_disease_free_states_is_said():
    analysis = ocp.analyze(ocp.load("ebola"))
    assert pytest.approx(0.437 * 0.95 / 0.032) == analysis.R0
    assert "continuum" in " ".join(analysis.notes)
    assert (
        pytest.approx(0.437 / 0.032)
        == ocp.analyze(edited("ebola", epidemic__disease_free={"S": 1})).R0
    )


def test_the_file_can_override_the_split():
    model = edited("covid-sivr", epidemic__new_infections={"I": "beta1*S*I + beta2*I"})
    assert (
        pytest.approx((5.501773e-8 * 17202925.4 + 0.00204499) / 1.0477368) == ocp.analyze(model).R0
    )


@pytest.mark.parametrize("rate", ["(0.5*S - 0.1)*I", "0.5*(1 - I - R)*I - 0.1*I", "-0.1*I + S*I/2"])
def test_the_split_does_not_depend_on_how_a_rate_is_written(rate):
    states = {"S": (0.9, "0.02*R - 0.5*S*I"), "I": (0.1, rate), "R": (0, "0.1*I - 0.02*R")}
    model = problem(1, states, {}, epidemic={"infected": ["I"], "disease_free": {"S": 1}})
    assert pytest.approx(5) == ocp.analyze(model).R0


def test_a_closed_population_with_waning_immunity_and_a_counter():
    states = {
        "S": (900, "0.02*R - 5e-4*S*I"),
        "I": (100, "5e-4*S*I - 0.1*I"),
        "R": (0, "0.1*I - 0.02*R"),
        "C": (0, "5e-4*S*I"),
    }
    _, endemic = ocp.analyze(problem(1, states, {})).equilibria
    assert list(endemic.state.values())[:3] == pytest.approx([200, 800 / 6, 4000 / 6])
    assert endemic.stable


def test_a_vector_borne_disease_has_a_square_root():
    states = {
        "S": (90, "1 - 0.01*S - a*S*Iv"),
        "I": (1, "a*S*Iv - 0.1*I"),
        "Sv": (50, "10 - 0.2*Sv - a*Sv*I"),
        "Iv": (1, "a*Sv*I - 0.2*Iv"),
    }
    analysis = ocp.analyze(problem(1, states, {}, parameters={"a": 0.004}))
    assert (analysis.R0, analysis.sensitivity["a"]) == pytest.approx((2, 1))


def test_no_verdict_where_the_eigenvalue_test_is_invalid():
    delayed = ocp.analyze(ocp.load("seir-delay"), controls={"u": 0.01})
    assert [(item.stable, item.eigenvalues) for item in delayed.equilibria] == [(None, ())] * 2
    assert "delay" in delayed.equilibria[0].verdict
    seasonal = ocp.analyze(edited("ebola", states__I__rate="beta*(1 + sin(t))*S*I - mu*I"))
    assert seasonal.equilibria == ()
    # With one infected state, the periodic R0 is that of the mean rates.
    assert pytest.approx(0.437 * 0.95 / 0.032) == seasonal.R0
    assert "explicitly on time" in " ".join(seasonal.notes)


@pytest.mark.parametrize(
    "model",
    [ocp.load("covid-seir"), edited("tuberculosis", states__I__rate="beta*S*I - gamma*I + 0.01")],
    ids=["growth", "imported cases"],
)
def test_no_r0_without_a_disease_free_state(model):
    analysis = ocp.analyze(model)
    assert analysis.R0 is None
    assert "No disease-free" in " ".join(analysis.notes)


@given(
    st.lists(st.tuples(st.integers(-9, 9).filter(bool), st.integers(0, 4)), min_size=1, max_size=4)
)
def test_routh_hurwitz_agrees_with_the_roots(pairs):
    roots = [root for re, im in pairs for root in {complex(re, im), complex(re, -im)}]
    assert (min(routh_column(tuple(np.poly(roots).real))) > 0) == all(re < 0 for re, _ in pairs)
