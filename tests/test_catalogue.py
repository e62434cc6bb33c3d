"""Every catalogue problem against its known optimum."""

import numpy as np
import pytest
from helpers import OPTIMA, PAPERS, case, cases, solved

import ocp


def relative_error(name, solution):
    return abs(solution.objective / OPTIMA[name]["objective"] - 1)


def test_every_entry_has_a_source_and_a_known_optimum():
    for entry in ocp.catalogue():
        assert ocp.load(entry.name).to_dict()["source"]
        assert OPTIMA[entry.name]["group"] == entry.group


@pytest.mark.parametrize("name", OPTIMA)
def test_direct_method(name):
    solution = solved(name)
    assert solution.status == "optimal", solution.message
    assert relative_error(name, solution) <= OPTIMA[name]["tolerance"]
    assert solution.error_estimate <= 1e-6


@pytest.mark.parametrize("name", cases("papers"))
def test_sweep_on_the_papers(name):
    solution = solved(name, "sweep")
    assert solution.status == "optimal", solution.message
    assert relative_error(name, solution) <= OPTIMA[name]["tolerance"]
    assert ("implicit" in solution.message) == (name == "covid-seihrv")
    assert solution.history[-1].objective == pytest.approx(solution.objective, rel=1e-6)


@pytest.mark.parametrize(
    "name", [*cases("variants"), "minimum-time", "moving-target", "bryson-denham"]
)
def test_sweep_on_the_variants(name):
    solution = solved(name, "sweep")
    assert solution.status == "optimal", solution.message
    assert relative_error(name, solution) <= OPTIMA[name]["tolerance"]
    assert ("boundary-value problem" in solution.message) == (
        name not in ("ebola-linear-cost", "seir-delay-off-grid")
    )


@pytest.mark.parametrize("name", PAPERS)
def test_the_methods_agree(name):
    comparison = ocp.compare(case(name))
    assert comparison.agree and comparison.independent
    assert comparison.costate_difference <= 1e-3
    assert comparison.objective_difference <= 2e-6
    assert comparison.control_difference <= 1e-3


@pytest.mark.parametrize(
    ("name", "scenario", "known"),
    [
        ("diphtheria", "equal-weights", "diphtheria"),
        ("diphtheria", "costly-campaign", "diphtheria-costly-campaign"),
        ("diphtheria", "costly-treatment", "diphtheria-costly-treatment"),
        ("seir-delay", "no-delay", "seir-delay-zero"),
    ],
)
def test_scenarios(name, scenario, known):
    assert ocp.load(name).with_scenario(scenario).parameters == case(known).parameters


@pytest.mark.parametrize(
    ("name", "scenario"), [("covid-sivr", "no-vaccine"), ("covid-seihrv", "disease-free")]
)
def test_the_papers_other_scenarios_solve(name, scenario):
    assert ocp.compare(ocp.load(name).with_scenario(scenario)).agree


def test_the_switch_of_the_linear_cost():
    solution = solved("ebola-linear-cost")
    assert solution.arcs[0].end == pytest.approx(9.60249, abs=1e-4)
    assert solution.policy == "u at its maximum until t = 9.602, then 0"
    assert set(solution.to_frame().u.round(12)) == {0, 0.1}


def test_a_singular_arc_does_not_oscillate():
    # Jackson's closed form for catalyst mixing: u = 0.2271 from t = 0.1363 to 0.7252.
    solution = solved("catalyst-mixing")
    assert [arc.end for arc in solution.arcs[:2]] == pytest.approx([0.1363, 0.7252], abs=1e-4)
    assert solution.to_frame(np.linspace(0.137, 0.725, 500)).u.to_numpy() == pytest.approx(
        0.2271, abs=1e-4
    )


def test_a_state_bound_holds_between_the_nodes():
    assert solved("ebola-hospital-cap").to_frame(np.linspace(0, 100, 200_001)).I.max() <= 0.3 * (
        1 + 1e-6
    )


def test_where_a_constraint_is_active():
    # Bryson and Denham's bound of 1/9 is active from t = 1/3 to 2/3, and J = 4/(9*bound).
    report = solved("bryson-denham").constraints[0]
    assert report.active[0] == pytest.approx((1 / 3, 2 / 3), abs=0.01)
    assert report.shadow_price == pytest.approx(-36, rel=1e-3)


@pytest.mark.parametrize(("parameter", "index"), [("daily_doses", 0), ("stock", 1)])
@pytest.mark.slow
def test_a_shadow_price_matches_a_finite_difference(parameter, index):
    problem = case("covid-sivr-supply")
    value = problem.parameters[parameter]
    up, down = (
        ocp.solve(problem.with_parameters(**{parameter: value * f})).objective for f in (1.01, 0.99)
    )
    price = solved("covid-sivr-supply").constraints[index].shadow_price
    assert price == pytest.approx((up - down) / (0.02 * value), rel=2e-3)


def test_a_shadow_price_does_not_depend_on_the_mesh():
    coarse, fine = (ocp.solve(case("ebola-hospital-cap"), tol=tol) for tol in (1e-4, 1e-8))
    assert fine.history[-1].intervals > coarse.history[-1].intervals
    assert coarse.constraints[0].shadow_price == pytest.approx(
        fine.constraints[0].shadow_price, rel=1e-3
    )
