"""R0 against its construction, and every theorem against long simulations."""

import numpy as np
import pytest
import sympy as sp
from compartment_models import draw, long_runs

import ocp

pytestmark = pytest.mark.filterwarnings("ignore::ocp.ModelWarning")


def check_generated(seed):
    model = draw(seed)
    analysis = ocp.analyze(ocp.Problem(**model.sections))
    assert pytest.approx(model.r0, rel=1e-6) == analysis.R0, model.features
    holds = {name: proof.holds for name, proof in analysis.proofs.items()}
    states = model.sections["states"]
    size = max(state["initial"] for state in states.values())
    read = [any(name in state["rate"] for state in states.values()) for name in states]
    for run in long_runs(model.sections, seed, 4, 2e5 / min(1, 10 * abs(model.r0 - 1))):
        if holds["positive"]:
            assert run.min() > -1e-8
        if holds["bounded"]:
            assert run.max() < 1e3
        for name, kind in (("disease_free_global", "disease-free"), ("endemic_global", "endemic")):
            if holds[name]:
                (rest,) = (e for e in analysis.equilibria if e.kind == kind and not e.negative)
                expected = np.array(list(rest.state.values())) / size
                assert run[-1][read] == pytest.approx(expected[read], abs=1e-5)
    return holds


@pytest.mark.parametrize("seed", range(6))
def test_generated_models(seed):
    assert check_generated(seed)["positive"]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6, 40))
def test_more_generated_models(seed):
    check_generated(seed)


def analysis_of(parameters=None, **states):
    states = {name: {"initial": first, "rate": rate} for name, (first, rate) in states.items()}
    return ocp.analyze(ocp.Problem(time={"end": 100}, parameters=parameters or {}, states=states))


def verdicts(analysis):
    return tuple(proof.holds for proof in analysis.proofs.values())


def seir(beta, incidence="beta*S*I"):
    return analysis_of(
        {"beta": beta, "sigma": 0.2, "gamma": 0.1, "mu": 0.01},
        S=(0.99, f"mu - {incidence} - mu*S"),
        E=(0, f"{incidence} - (sigma + mu)*E"),
        I=(0.01, "sigma*E - (gamma + mu)*I"),
        R=(0, "gamma*I - mu*R"),
    )


@pytest.mark.parametrize("incidence", ["beta*S*I", "beta*S*I/(1 + 3*I)"])
def test_the_classical_threshold_theorem(incidence):
    assert verdicts(seir(0.1, incidence)) == (True, True, True, None)
    assert verdicts(seir(0.5, incidence)) == (True, True, False, True)


def test_the_threshold_is_decided_in_exact_arithmetic():
    """R0 is 1 at beta = 0.1155 exactly, where the linear argument says nothing."""
    assert seir(0.1155).proofs["disease_free_global"].holds is None
    assert seir(0.1155 - 1e-12).proofs["disease_free_global"].holds is True


def test_a_backward_bifurcation_refutes_global_stability_below_one():
    treated = "(0.1*I + 0.8*I/(1 + I))"
    found = analysis_of(
        S=(9.99, f"1 - 0.08*S*I - 0.1*S + {treated}"), I=(0.01, f"0.08*S*I - 0.1*I - {treated}")
    )
    assert pytest.approx(0.8) == found.R0
    assert verdicts(found) == (True, True, False, False)


def test_a_limit_cycle_refutes_the_endemic_theorem():
    new = "1.5*S*I*(1 + 5*I)"
    found = analysis_of(S=(0.99, f"0.02 - {new} - 0.02*S"), I=(0.01, f"{new} - I"))
    assert found.proofs["endemic_global"].holds is False


@pytest.mark.parametrize(
    ("states", "expected"),
    [
        ({"I": (0.1, "-0.1*I"), "R": (0, "-0.1*I")}, (False, None)),
        # A fixed number of doses a day empties the denominator.
        ({"S": (1, "-0.001*S/(S + R)"), "R": (0, "-R")}, (None, None)),
        ({"x": (1, "-0.001*abs(x)^0.5")}, (None, None)),
        ({"N": (1, "0.03*N - 0.01*N")}, (True, False)),
        # Bounded from this start, and not from X > 2.
        ({"X": (1, "0"), "Y": (1, "X*Y - 2*Y")}, (True, None)),
        ({"x": (1, "0.5*x*(1 - x/40)")}, (True, True)),
        ({"E": (0, "0.5*(1 - E - I)*I - 0.2*E"), "I": (0.1, "0.2*E - 0.1*I")}, (True, True)),
        ({"M": (1, "2*(1 + 0.9*cos(t)) - M")}, (True, True)),
        ({"M": (1, "2*(1 + 1.5*cos(t)) - 30*M")}, (False, None)),
    ],
)
def test_positivity_and_boundedness_at_their_edges(states, expected):
    assert verdicts(analysis_of(**states))[:2] == expected


def test_a_running_total_is_set_apart():
    proof = analysis_of(I=(1, "1 - I"), C=(0, "3*I")).proofs["bounded"]
    assert proof.holds is None
    assert "the other states are bounded" in proof.argument


@pytest.mark.parametrize("name", ["diphtheria", "two-strain-tuberculosis", "covid-sivr", "ebola"])
def test_the_flows_add_up_to_the_rates(name):
    problem = ocp.load(name)
    document = problem.to_dict()
    names = [
        *problem.states,
        *problem.controls,
        *problem.parameters,
        *document.get("definitions", ()),
    ]
    symbols = {name: sp.Symbol(name) for name in names}

    def read(text):
        formula = sp.sympify(str(text), symbols, rational=True)
        inner = {symbols[name]: body for name, body in document.get("definitions", {}).items()}
        return formula.xreplace(
            {name: read(inner[name]) for name in formula.free_symbols & inner.keys()}
        )

    flows = ocp.analyze(problem).flows
    for state, entry in document["states"].items():
        net = sum(read(f["rate"]) * ((f["to"] == state) - (f["from"] == state)) for f in flows)
        assert sp.cancel(net - read(entry["rate"])) == 0


def test_the_working_of_seir():
    found = seir(0.5)
    assert found.F == (("0", "beta*S"), ("0", "0"))
    assert found.V == (("sigma + mu", "0"), ("-sigma", "gamma + mu"))
    assert found.equilibria[1].formulas["S"] == "(gamma + mu)*(sigma + mu)/(beta*sigma)"
    assert {"from": "E", "to": "I", "rate": "sigma*E"} in found.flows


def test_strains_invade_by_the_ratio_of_their_numbers():
    found = analysis_of(
        S=(0.98, "0.01 - 0.3*S*A - 0.5*S*B - 0.01*S"),
        A=(0.01, "0.3*S*A - 0.11*A"),
        B=(0.01, "0.5*S*B - 0.11*B"),
    )
    assert [strain.R0 for strain in found.strains] == pytest.approx([30 / 11, 50 / 11])
    assert [each.number for each in found.invasion] == pytest.approx([0.6, 5 / 3])


def test_seasons_can_reverse_the_threshold():
    new = "12.6*(1 + 0.8*cos(2*pi*t))*S*I"
    found = analysis_of(
        S=(0.99, f"0.02 - {new} - 0.02*S"),
        E=(0.005, f"{new} - 12.02*E"),
        I=(0.005, "12*E - 12.02*I"),
    )
    assert found.R0_averaged == pytest.approx(12.6 * 12 / 12.02**2)
    assert pytest.approx(0.9574812022, rel=1e-6) == found.R0


def test_a_class_that_nobody_enters_does_not_stop_the_endemic_proof():
    problem = ocp.load("diphtheria")
    analysis = ocp.analyze(problem)
    assert analysis.proofs["endemic_global"].holds
    sections = problem.to_dict()
    sections["parameters"] |= {"u1": 0, "u2": 0}
    rest = (
        np.array(list(analysis.equilibria[1].state.values())) / sections["states"]["S"]["initial"]
    )
    for run in long_runs(sections, 0, 3, 2e4):
        assert run[-1] == pytest.approx(rest, abs=1e-6)


@pytest.mark.parametrize(
    "rate", ["-x(t - 1) - x(t - 2)", "0.5*(1 - 0.7*step(x - 0.05))*(1 - x)*x - 0.2*x"]
)
def test_models_that_are_no_ordinary_epidemic_are_analysed(rate):
    assert analysis_of(x=(0.01, rate)).proofs["endemic_global"].holds is not True
