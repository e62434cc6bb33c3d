"""The answer must survive changed parameters and changed units."""

import re

import numpy as np
import pytest
from helpers import OPTIMA, PAPERS, case

import ocp


def in_other_units(problem, people, time, cost):
    """The same problem with states, time and J multiplied by these factors."""
    document = problem.to_dict()
    states = "|".join(problem.states)

    def converted(text):
        text = re.sub(r"\(t - (\w+)\)", rf"(t - \1*{time})", text)
        return re.sub(rf"\b({states})\b(\(t - [^)]*\))?", rf"(\g<0>/{people})", text)

    document["time"]["end"] *= time
    document["definitions"] = {
        n: converted(text) for n, text in document.get("definitions", {}).items()
    }
    for state in document["states"].values():
        state["initial"] *= people
        state["rate"] = f"{people / time}*({converted(state['rate'])})"
    document["objective"]["running"] = (
        f"{cost / time}*({converted(document['objective']['running'])})"
    )
    return ocp.Problem(**document)


def assert_agreement(comparison):
    assert comparison.agree, (
        comparison.message,
        comparison.direct.message,
        comparison.sweep.message,
    )
    assert comparison.objective_difference <= 2e-6
    assert comparison.control_difference <= 1e-3


@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.parametrize("name", PAPERS)
def test_parameters_moved_by_15_percent(name, seed):
    problem, generator = case(name), np.random.default_rng(seed)
    moved = {
        key: value * generator.uniform(0.85, 1.15) for key, value in problem.parameters.items()
    }
    assert_agreement(ocp.compare(problem.with_parameters(**moved)))


@pytest.mark.parametrize("units", [(1e6, 1 / 365, 1e-9), (1e-6, 24, 1e6)], ids=["large", "small"])
@pytest.mark.parametrize("name", PAPERS)
def test_other_units_of_population_time_and_cost(name, units):
    comparison = ocp.compare(in_other_units(case(name), *units))
    assert_agreement(comparison)
    assert comparison.direct.objective == pytest.approx(
        OPTIMA[name]["objective"] * units[2], rel=2e-6, abs=0
    )


def test_a_control_in_other_units():
    document = case("ebola").to_dict()
    del document["claims"]
    document["controls"] = {"doses": {"min": 0}}
    document["definitions"] = {"u": "doses/1e7"}
    assert ocp.solve(ocp.Problem(**document)).objective == pytest.approx(
        OPTIMA["ebola"]["objective"], rel=1e-6
    )


@pytest.mark.parametrize("method", ["direct", "sweep"])
def test_a_tiny_delay_is_nearly_none(method):
    solution = ocp.solve(case("seir-delay").with_parameters(tau_u=1e-5, tau_S=2e-5), method=method)
    assert solution.status == "optimal"
    assert solution.objective == pytest.approx(OPTIMA["seir-delay-zero"]["objective"], rel=1e-5)


def test_a_control_delayed_past_the_horizon_is_not_used():
    solution = ocp.solve(case("seir-delay").with_parameters(tau_u=70))
    assert solution.objective == pytest.approx(solution.baseline.objective, rel=1e-6)
    assert solution.policy == "u at 0 throughout"


@pytest.mark.parametrize("tol", [1e-3, 1e-8])
def test_the_tolerance_is_met(tol):
    solution = ocp.solve(case("bounded-growth"), tol=tol)
    assert solution.status == "optimal"
    assert solution.objective == pytest.approx(OPTIMA["bounded-growth"]["objective"], rel=tol)
