"""The indirect method stands on its own adjoint: corrupt that, and its agreement is gone."""

import casadi as ca
import numpy as np
import pytest
from helpers import case, cases, problem, sir
from scipy import sparse

import ocp
from ocp.indirect.adjoint import Adjoint
from ocp.indirect.finishing import Settings
from ocp.model.problem import recompiled
from ocp.numerics.complementarity import Root, find_root


def delayed(running, **sections):
    """Growth that looks one unit back, with a terminal cost."""
    states = {"x": (1, "0.4*x(t - 1) + 0.3*x - u")}
    return problem(3, states, {"u": (0, 0.6)}, running, "0.5*x", **sections)


MODELS = {
    "smooth": lambda: delayed("0.2*x + 4*u^2"),
    "bang-bang": lambda: delayed("0.2*x + 1.5*u"),
    "constrained": lambda: delayed("0.2*x + 4*u^2", constraints={"path": ["x <= 2.2"]}),
}


def flipped_sign(adjoint):
    adjoint.present = -adjoint.present


def dropped_term(adjoint):
    costates = adjoint.hamiltonian.costates
    adjoint.present = ca.substitute(adjoint.present, costates, ca.SX.zeros(costates.shape))


def wrong_final_value(adjoint):
    adjoint.final = 1.5 * adjoint.final


def no_advanced_term(adjoint):
    adjoint.advanced = ca.SX.zeros(adjoint.advanced.shape)


def doubled_costates(adjoint):
    """With the costs doubled too. Where H is all linear, that need not move the control."""
    costates = adjoint.hamiltonian.costates
    adjoint.present += ca.substitute(adjoint.present, costates, ca.SX.zeros(costates.shape))
    adjoint.final = 2 * adjoint.final


def corrupt(monkeypatch, fault):
    honest = Adjoint.__init__

    def faulty(adjoint, equations):
        honest(adjoint, equations)
        fault(adjoint)

    monkeypatch.setattr(Adjoint, "__init__", faulty)


@pytest.mark.parametrize("kind", MODELS)
def test_the_honest_adjoint_agrees(kind):
    comparison = ocp.compare(MODELS[kind]())
    assert (comparison.agree, comparison.independent) == (True, True)
    assert comparison.costate_difference < 1e-2
    assert any(report.active for report in comparison.sweep.constraints) == (kind == "constrained")


@pytest.mark.parametrize("fault", [flipped_sign, dropped_term, wrong_final_value, no_advanced_term])
@pytest.mark.parametrize("kind", MODELS)
def test_a_corrupt_adjoint_gives_no_independent_agreement(monkeypatch, kind, fault):
    corrupt(monkeypatch, fault)
    monkeypatch.setattr("ocp.indirect.finishing.SETTINGS", Settings(most_rounds=2))
    comparison = ocp.compare(MODELS[kind]())
    assert comparison.direct.status == "optimal"
    assert not (comparison.agree and comparison.independent)
    assert "methods agree" not in comparison.message


def test_wrong_costates_are_caught_where_they_give_the_right_control(monkeypatch):
    corrupt(monkeypatch, doubled_costates)
    comparison = ocp.compare(problem(1, {"x": (1, "-x*u")}, {"u": (0, 1)}, "x", "x"))
    assert comparison.agree
    assert not comparison.independent


def test_the_sweep_calls_no_optimiser_even_to_find_a_problem_infeasible(monkeypatch):
    def forbidden(*arguments, **options):
        raise AssertionError("an NLP was built")

    monkeypatch.setattr("ocp.collocation.transcription.Transcription.__init__", forbidden)
    assert ocp.solve(recompiled(case("ebola-hospital-cap")), method="sweep").status == "optimal"
    capped = sir(control=(0, 0.1), constraints={"path": ["I <= 0.02"]})
    assert ocp.solve(capped, method="sweep").status == "infeasible"


def test_a_hand_over_is_said_everywhere(monkeypatch, cli):
    nothing = Root(None, np.inf, 1)
    monkeypatch.setattr("ocp.indirect.finishing.find_root", lambda *given: nothing)
    found = cli("compare", "bryson-denham", "--json").json
    assert (found["agree"], found["independent"]) == (True, False)
    assert found["message"].startswith("not cross-checked")
    assert "handed its iterate to the direct method" in found["sweep"]["message"]
    assert "collocation finish" in [step["stage"] for step in found["sweep"]["route"]]


def test_the_switching_time_by_both_methods():
    # lambda = 2 - t, so u = 1 until lambda falls to its price of 0.75.
    comparison = ocp.compare(problem(2, {"x": (1, "-u")}, {"u": (0, 1)}, "x + 0.75*u + 2"))
    (junction,) = comparison.junctions
    assert (junction.before, junction.after) == ("maximum", "minimum")
    assert (junction.direct, junction.sweep) == pytest.approx((1.25, 1.25), abs=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(set(cases("variants", "literature")) - {"hypersensitive"}))
def test_independent_agreement_on_the_catalogue(name):
    comparison = ocp.compare(case(name))
    assert (comparison.agree, comparison.independent) == (True, True), comparison.message


class Projection:
    """r = z - target, whose root within bounds is the clipped target."""

    def __init__(self, target):
        self.target = target
        self.lower = np.array([0, 0, 0, -np.inf])
        self.upper = np.array([1, 1, 1, np.inf])
        self.weights = np.full(4, 0.25)
        self.relaxed = np.ones(4)

    def residual(self, z):
        return z - self.target

    def jacobian(self, z):
        return sparse.identity(4, format="csr")


@pytest.mark.parametrize("seed", range(5))
def test_complementarity_finds_a_projection(seed):
    system = Projection(np.random.default_rng(seed).uniform(-1, 2, 4))
    root = find_root(system, np.zeros(4), 1e-2, 1e-14)
    assert root.unknowns == pytest.approx(system.target.clip(system.lower, system.upper), abs=1e-6)
