"""`scan --of` and `tradeoff`, against closed forms."""

import math

import numpy as np
import pytest
from scipy import stats

import ocp

SIR = ocp.Problem(
    time={"end": 300},
    parameters={"beta": 0.3, "gamma": 0.1},
    states={
        "S": {"initial": 0.99, "rate": "-beta*S*I"},
        "I": {"initial": 0.01, "rate": "beta*S*I - gamma*I"},
    },
)


def test_a_grid_of_r0_and_of_the_peak():
    vary = {"beta": [0.0, 0.2, 0.6], "gamma": [0.1, 0.15]}
    for point in ocp.scan(SIR, vary, of="R0").points:
        assert point.value == pytest.approx(
            0.99 * point.parameters["beta"] / point.parameters["gamma"]
        )
    study = ocp.scan(SIR, vary | {"beta": [0.2, 0.6]}, of="max(I)")
    for point in study.points:
        ratio = point.parameters["beta"] / point.parameters["gamma"]
        assert point.value == pytest.approx(1 - (1 + math.log(0.99 * ratio)) / ratio, rel=1e-7)
    assert list(study.to_frame().columns) == ["beta", "gamma", "status", "value", "message"]
    assert study.plot().axes


def test_with_one_parameter_the_prcc_is_spearmans():
    study = ocp.scan(SIR, {"beta": (0.15, 0.9)}, of="I(30)", samples=25)
    frame = study.to_frame()
    expected = stats.spearmanr(frame["beta"], frame["value"])
    assert study.prcc["beta"] == pytest.approx(expected.statistic)
    assert study.p_values["beta"] == pytest.approx(expected.pvalue)


def test_a_point_without_a_value_says_why():
    (point,) = ocp.scan(SIR, {"gamma": [0.0]}, of="R0").points
    assert (point.status, point.value) == ("failed", None)
    assert "would not die out" in point.message


def test_an_outcome_that_cannot_be_read_names_its_option():
    with pytest.raises(ocp.InputError, match=r"^of: unknown name 'J'"):
        ocp.scan(SIR, {"beta": [0.2]}, of="max(J)")


def test_the_front_of_a_linear_model():
    """The least integral of x = 2 - U(t) for a budget B on u^2 is 2 - sqrt(B/3), with u = c (1 -
    t)."""
    problem = ocp.Problem(
        time={"end": 1},
        states={"x": {"initial": 2, "rate": "-u"}},
        controls={"u": {"min": 0, "max": 10}},
        objective={"running": "x + u^2"},
    )
    budgets = np.array([3.0, 0.12, 0.75])
    study = ocp.tradeoff(problem, burden="x", at=budgets)
    assert [point.status for point in study.points] == ["optimal"] * 3
    assert [point.cost for point in study.points] == pytest.approx(budgets, rel=1e-5)
    assert [point.burden for point in study.points] == pytest.approx(
        2 - np.sqrt(budgets / 3), rel=1e-6
    )
    assert [point.price for point in study.points] == pytest.approx(
        1 / np.sqrt(12 * budgets), rel=1e-4
    )
    assert len(study.plot().axes) > 1


def test_a_front_that_is_not_convex():
    """The values are from multiple shooting on two grids, extrapolated."""
    problem = ocp.Problem(
        time={"end": 60},
        states={"I": {"initial": 0.3, "rate": "(1 - u)*0.5*(1 - I)*I - 0.15*I - 0.5*I/(1 + 20*I)"}},
        controls={"u": {"min": 0, "max": 0.9}},
    )
    study = ocp.tradeoff(problem, burden="I", cost="u^2", at=[1, 4, 7])
    assert [point.burden for point in study.points] == pytest.approx(
        [31.661022, 24.435338, 1.4122401], rel=1e-5
    )
