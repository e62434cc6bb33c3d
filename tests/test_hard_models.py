"""Kinks, stiffness, discounting and limits, as researchers write them."""

import dataclasses
import math

import numpy as np
import pytest
from helpers import assert_as_expected, case, edited, expected, problem, sir, solved

import ocp
from ocp.direct import shooting
from ocp.nlp.program import Closeness

SLOW = {"hiv-adams", "penicillin", "hiv-interruptions"}


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=pytest.mark.slow if name in SLOW else ())
        for name in expected("hard")
    ],
)
def test_hard_cases(name):
    assert_as_expected("hard", name)


@pytest.mark.parametrize("name", ["treatment-capacity", "boxed-vaccination", "rate-limit-small"])
@pytest.mark.slow
def test_hard_cases_by_the_sweep(name):
    assert_as_expected("hard", name, "sweep")


@pytest.mark.parametrize("method", ["direct", "sweep"])
def test_limits_that_never_bind_change_nothing(method):
    limits = {
        f"states__{name}__{key}": value
        for name in "SIR"
        for key, value in (("min", 0), ("max", 1.5))
    }
    boxed, plain = (
        ocp.solve(edited("ebola-linear-cost", **limits), method=method),
        solved("ebola-linear-cost", method),
    )
    assert (boxed.objective, boxed.policy) == (
        pytest.approx(plain.objective, rel=1e-12),
        plain.policy,
    )
    assert {(report.active, report.shadow_price) for report in boxed.constraints} == {((), 0)}


def test_a_limit_that_only_the_optimum_would_break_is_kept():
    # No constant control takes x - y above 1/4, and the free optimum would take it to 1/3.
    states = {"x": (0, "u"), "y": (0, "u*2*t")}
    model = problem(
        1, states, {"u": (-1, 1)}, "(u - 1 + 2*t)^2", constraints={"path": ["x - y <= 0.3"]}
    )
    solution = ocp.solve(model)
    assert solution.status == "optimal"
    frame = solution.to_frame()
    assert (frame.x - frame.y).max() == pytest.approx(0.3, rel=1e-5)


def test_a_heavily_discounted_control_is_right_at_all_times():
    # The costate is exp(-t) - exp(-T).
    solution = ocp.solve(problem(70, {"x": (0, "u")}, {"u": (-2, 1)}, "exp(-t)*(x + u^2)"))
    frame = solution.to_frame(np.linspace(0, 70, 141))
    assert (solution.status, solution.objective) == ("optimal", pytest.approx(-0.25, rel=1e-6))
    assert frame.u.to_numpy() == pytest.approx(np.expm1(frame.t.to_numpy() - 70) / 2, abs=2e-3)


@pytest.mark.parametrize(
    "switch", ["1/(1 + exp(-1e5*(x - 0.5)))", "exp(1e5*(x - 0.5))/(1 + exp(1e5*(x - 0.5)))"]
)
def test_a_steep_logistic_switch_does_not_overflow(switch):
    model = problem(1, {"x": (0, "1"), "y": (0, f"{switch} - u")}, {"u": {}}, "u^2", "y^2")
    solution = ocp.solve(model)
    assert (solution.status, solution.objective) == ("optimal", pytest.approx(0.125, rel=1e-6))


def test_a_limit_on_the_change_over_a_week():
    solution = ocp.solve(
        sir(running="I + 0.3*u^2", constraints={"path": ["abs(u - u(t - 7)) <= 0.02"]})
    )
    assert solution.status == "optimal", solution.message
    u = solution.to_frame(np.arange(0.05, 100, 0.1)).u.to_numpy()
    assert np.abs(u[70:] - u[:-70]).max() == pytest.approx(0.02, rel=1e-4)


def test_a_long_chain_of_empty_stages():
    stages = {f"x{k}": (0, f"x{k - 1} - x{k}") for k in range(1, 41)}
    model = problem(40, {"x0": (1, "-x0"), **stages}, {}, terminal="x40")
    assert ocp.simulate(model).objective == pytest.approx(
        math.exp(-40) * 40**40 / math.factorial(40), rel=1e-8
    )


def test_a_failed_search_returns_its_best_feasible_policy(monkeypatch):
    optimum = solved("ebola").objective
    monkeypatch.setattr(
        "ocp.nlp.ipopt._STARTS",
        {closeness: {"max_iter": 0} for closeness in Closeness},
    )
    solution = ocp.solve(case("ebola"))
    assert solution.status == "inaccurate"
    assert optimum < solution.objective < 1.01 * optimum
    assert "constraint" not in solution.message
    assert "_" not in solution.message


def test_a_control_that_is_not_unique_is_no_disagreement(monkeypatch):
    def mirrored(model, method, **_):
        guess = 0.9 if method == "direct" else -0.9
        return ocp.solve(
            problem(1, {"x": (0, "u")}, {"u": {"guess": guess}}, "u^2", "(x^2 - 1)^2"),
            method=method,
        )

    monkeypatch.setattr("ocp.studies.comparison.solve", mirrored)
    comparison = ocp.compare(problem(1, {"x": (0, "u")}, {"u": {}}, "u^2", "(x^2 - 1)^2"))
    assert comparison.control_difference > 1
    assert comparison.agree
    assert "not unique" in comparison.message


@pytest.mark.slow
def test_a_slow_sweep_goes_on_and_does_not_blame_its_grid():
    bitten, biting = "(1 - u1)*0.434*S*Iv/1e7", "(1 - u1)*0.277*Sv*I/1e7"
    states = {
        "S": (9_999_977, f"0.006*R - {bitten}"),
        "E": (11.7, f"{bitten} - 0.15*E"),
        "I": (11.7, "0.15*E - (0.116 + u2)*I"),
        "R": (0, "(0.116 + u2)*I - 0.006*R"),
        "Sv": (9.72e7, f"0.101*9.72e7 - {biting} - (0.101 + u3)*Sv"),
        "Ev": (0, f"{biting} - (0.201 + u3)*Ev"),
        "Iv": (11.7, "0.1*Ev - (0.101 + u3)*Iv"),
    }
    controls = {"u1": (0, 0.983), "u2": (0, 0.12), "u3": (0, 0.174)}
    model = problem(365, states, controls, "I + 3770*u1^2 + 50900*u2^2 + 792000*u3^2")
    sweep = ocp.solve(model, method="sweep")
    assert sweep.status == "optimal"
    assert sweep.objective == pytest.approx(ocp.solve(model).objective, rel=2e-6)


@pytest.mark.parametrize("periods", [20, 30, 40])
def test_shooting_does_not_gain_from_the_error_of_long_steps(periods, monkeypatch):
    """RK4 steps of twelve days can drive I below zero, where it earns a reward."""
    settings = dataclasses.replace(shooting.SETTINGS, periods=periods)
    monkeypatch.setattr(shooting, "SETTINGS", settings)
    new = "0.3*(1 - u)*S*I"
    states = {"S": (0.99, f"-{new}"), "I": (0.01, f"{new} - 0.12*I - 0.2*I/(1 + I/0.002)")}
    solution = ocp.solve(problem(365, states, {"u": (0, 0.9)}, "4*I + u^2"))
    assert solution.objective == pytest.approx(11.719587, rel=1e-5)
