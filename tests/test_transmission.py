"""The infected, the populations and the endemic branch of ordinary published kinds of model."""

import numpy as np
import pytest
from helpers import DATA, expected, problem

import ocp
from ocp.model.infection import infected_states


def model(rates, **sections):
    """Names and initial values say nothing: every state starts at 10."""
    states = {name.strip(): (10, rate) for name, rate in (r.split("=") for r in rates.split(";"))}
    return problem(100, states, {}, **sections)


# The rates, the infected, those counted, and R0 by hand.
KINDS = {
    "density-dependent deaths": (
        "a = 10 - 0.01*a*c - 0.001*(a + b + c)*a; b = 0.01*a*c - 0.2*b - 0.001*(a + b + "
        "c)*b; c = 0.2*b - 0.001*(a + b + c)*c",
        "b c",
        "b c",
        0.01 * 100 * 0.2 / (0.3 * 0.1),
    ),
    "logistic growth": ("a = a*(0.1*(1 - a/500) - 0.002*b); b = (0.002*a - 0.4)*b", "b", "b", 2.5),
    "births from all": (
        "a = 0.01*(a + b + c) - 0.3*a*b/(a + b + c) - 0.01*a; b = 0.3*a*b/(a + b + c) - "
        "0.11*b; c = 0.1*b - 0.01*c",
        "b",
        "b",
        0.3 / 0.11,
    ),
    "reinfection of the latent": (
        "a = 1 - 0.004*a*c - 0.01*a; b = 0.004*a*c - 0.002*b*c - 0.05*b; c = 0.002*b*c + "
        "0.04*b - 0.1*c",
        "b c",
        "b c",
        0.4 * 0.8 / 0.1,
    ),
    "relapse": (
        "a = 1 - 0.002*a*b - 0.01*a; b = 0.002*a*b + 0.01*c - 0.11*b; c = 0.1*b - 0.02*c",
        "b c",
        "b c",
        0.2 / 0.06,
    ),
    "water": (
        "a = 1 - 0.5*a*w/(1e3 + w) - 0.01*a; b = 0.5*a*w/(1e3 + w) - 0.2*b; w = 10*b - 0.5*w",
        "b w",
        "b",
        5,
    ),
    "no susceptible": ("b = 0.5*(1000 - b)*b/1000 - 0.1*b", "b", "b", 5),
    "Ross and Macdonald": (
        "x = 0.003*y*(20 - x) - 0.01*x; y = 0.002*x*(50 - y) - 0.1*y",
        "x y",
        "x",
        6**0.5,
    ),
    "behaviour": (
        "a = 1 - 0.004*(1 - m/50)*a*b - 0.01*a; b = 0.004*(1 - m/50)*a*b - 0.1*b; m = 0.2*b - m",
        "b",
        "b",
        4,
    ),
    "spillover": (
        "a = 5 - 0.01*a*b - 0.1*a; b = 0.01*a*b - 0.25*b; h = 1 - 1e-4*h*b - 1e-3*h; k = "
        "1e-4*h*b - 0.1*k; r = 0.09*k - 1e-3*r",
        "b k",
        "k",
        2,
    ),
    "two sexes": (
        "a = 1 - 0.002*a*d - 0.01*a; b = 0.002*a*d - 0.1*b; c = 1.2 - 0.001*c*b - 0.012*c; d "
        "= 0.001*c*b - 0.1*d",
        "b d",
        "b d",
        2**0.5,
    ),
    "larvae": (
        "l = 2*(s + v)*(1 - l/100) - 0.2*l; s = 0.1*l - 0.01*s*b - 0.1*s; v = 0.01*s*b - "
        "0.1*v; a = 0.1 - 0.001*a*v - 0.001*a; b = 0.001*a*v - 0.1*b",
        "v b",
        "b",
        3,
    ),
    "two strains": (
        "a = 1 - 0.002*a*b - 0.003*a*c - 0.01*a; b = 0.002*a*b - 0.1*b; c = 0.003*a*c - 0.1*c",
        "b c",
        "b c",
        3,
    ),
    "Poisson contacts": (
        "a = 1 - a*(1 - exp(-0.002*(b + c))) - 0.01*a; b = a*(1 - exp(-0.002*(b + c))) - "
        "0.2*b; c = 0.1*b - 0.1*c",
        "b c",
        "b c",
        2,
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_the_infected_come_from_the_equations(kind):
    rates, *wanted, r0 = KINDS[kind]
    own = model(rates)
    assert [" ".join(own.states[k] for k in found) for found in infected_states(own)] == wanted
    assert pytest.approx(r0) == ocp.analyze(own).R0


@pytest.mark.parametrize(
    "name", [n for n, e in expected("analysis").items() if "R0" in e["expect"]]
)
def test_r0_by_hand(name):
    found = ocp.analyze(ocp.load(DATA / "analysis" / f"{name}.toml")).R0
    assert found == pytest.approx(expected("analysis")[name]["expect"]["R0"])


def test_malaria_has_its_endemic_state_and_counts_people():
    malaria = ocp.load(DATA / "analysis" / "malaria.toml")
    (endemic,) = (own for own in ocp.analyze(malaria).equilibria if own.stable)
    assert endemic.state["I_h"] == pytest.approx(7676.459693)
    study = ocp.strategies(malaria, subsets=[malaria.controls])
    assert study.strategies[1].averted == pytest.approx(9725.5594, rel=1e-4)
    assert "E_h, I_h" in " ".join(study.notes)
    vectors = ocp.Problem(**malaria.to_dict(), epidemic={"counted": ["I_v"]})
    assert infected_states(vectors)[1] == [malaria.states.index("I_v")]


def test_the_recovered_are_not_in_the_peak():
    study = ocp.strategies(ocp.load(DATA / "analysis" / "isolation.toml"))
    assert study.strategies[0].peak == pytest.approx(299.01643, rel=1e-5)


def test_only_true_equilibria_are_listed():
    own = model("a = 0.1*a*(1 - (a + b)/500) - 0.002*a*b; b = 0.002*a*b - 0.4*b")
    states = [list(e.state.values()) for e in ocp.analyze(own).equilibria]
    assert np.ravel(states) == pytest.approx([500, 0, 200, 0.06 / 0.0022])


@pytest.mark.parametrize(("h", "direction"), [(1, "backward"), (100, "forward")])
@pytest.mark.parametrize("beta", ["beta", "0.004"])
def test_the_direction_under_saturated_treatment(h, direction, beta):
    """On the branch, beta = 0.01*g/(1 - g*b) with g = 0.05 + 0.2/(1 + b/h); R0 is 400 beta."""
    rates = f"a = 1 - {beta}*a*b - 0.01*a; b = {beta}*a*b - 0.05*b - 0.2*b/(1 + b/{h})"
    analysis = ocp.analyze(model(rates, parameters={"beta": 0.004} if beta == "beta" else {}))
    b = np.linspace(0, 3.9 if h > 1 else 12, 200_001)
    g = 0.05 + 0.2 / (1 + b / h)
    found = analysis.bifurcation
    assert (found.direction, found.critical) == (direction, pytest.approx(0.0025))
    assert found.least_R0 == pytest.approx((4 * g / (1 - g * b)).min())
    assert (found.branch[2].stable, found.branch[-1].stable)[h > 1] == (h > 1)
    assert len(analysis.plot().axes) == 1 + (beta == "beta")


def test_an_index_says_when_it_follows_a_defined_parameter():
    parameters = {"mu": 0.01, "N": 100, "Lambda": "mu*N"}
    own = model("a = Lambda - 0.004*a*b - mu*a; b = 0.004*a*b - 0.1*b", parameters=parameters)
    analysis = ocp.analyze(own)
    assert analysis.sensitivity["mu"] == pytest.approx(0, abs=1e-7)
    assert "mu includes its effect through Lambda" in " ".join(analysis.notes)


def test_warnings_of_a_negative_compartment_and_of_regrowth_from_nothing():
    states = {"S": (990, "-3e-4*S*I - 10"), "I": (10, "3e-4*S*I - 0.1*I")}
    assert "S goes negative" in ocp.simulate(problem(150, states, {})).warnings[0]
    contact = "3e-4*step(t - 120)*S*I"
    states = {"S": (990, f"-{contact}"), "I": (10, f"{contact} - 0.1*I")}
    (warning,) = ocp.simulate(problem(300, states, {})).warnings
    assert f"fall to {10 * np.exp(-12):.2g} at t = 120, far less than one person" in warning
    assert ocp.simulate(problem(110, states, {})).warnings == ()


def test_only_the_objective_tells_word_of_mouth_from_a_strain_that_is_taken_over():
    plain = model(
        "a = 1 - 0.004*a*b - 1e-5*a*w - 0.01*a; w = 1e-5*a*w - 0.001*w*b - 0.01*w; b = "
        "0.004*a*b + 0.001*w*b - 0.1*b"
    )
    document = plain.to_dict()
    priced = ocp.Problem(**document | {"objective": {"running": "b"}})
    unpriced = ocp.Problem(**document | {"objective": {}})
    assert [priced.states[k] for k in infected_states(priced)[0]] == ["b"]
    assert [unpriced.states[k] for k in infected_states(unpriced)[0]] == ["w", "b"]
    for each in (priced, unpriced):
        assert pytest.approx(4) == ocp.analyze(each).R0
    assert "If it is a behaviour" in " ".join(ocp.analyze(unpriced).notes)
