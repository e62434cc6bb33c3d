"""One policy for many scenarios, against closed forms."""

import numpy as np
import pandas as pd
import pytest
from helpers import DATA, problem

import ocp
from ocp.studies.uncertainty import Uncertainty


def tracking(uncertainty, **sections):
    """x' = u from 0; J = u^2 + (x - a)^2 for a constant u. The mean is least at u = E(a)/2."""
    return problem(
        1,
        {"x": (0, "u")},
        {"u": (-9, 9)},
        "u^2",
        "(x - b)^2",
        parameters={"a": 1, "b": "a"},
        uncertainty=uncertainty,
        **sections,
    )


@pytest.mark.parametrize(
    ("form", "mean", "square"),
    [
        ({"values": [1, 3], "weights": [3, 1]}, 1.5, 3),
        ({"uniform": [1, 3]}, 2, 13 / 3),
        ({"normal": [2, 0.5]}, 2, 4.25),
        ({"lognormal": [2, 0.2]}, 2 * np.exp(0.02), 4 * np.exp(0.08)),
    ],
)
def test_the_mean_against_the_closed_form(form, mean, square):
    found = ocp.robust(tracking({"a": form}))
    assert (found.status, found.objective) == (
        "optimal",
        pytest.approx(square - mean**2 / 2, rel=1e-6),
    )
    assert found.checked.objective == pytest.approx(found.objective, rel=0.1)
    assert found.nominal.objective > found.checked.objective


def test_the_worst_against_the_closed_form():
    """At u = 1.5 the scenarios -1 and 4 cost alike, and a larger u is worse for the first."""
    found = ocp.robust(tracking({"a": {"values": [-1, 0, 2, 4]}}), risk="worst")
    assert (found.status, found.objective) == ("optimal", pytest.approx(8.5, rel=1e-6))
    assert found.to_frame([0.5]).u[0] == pytest.approx(1.5, rel=1e-3)


def test_a_cap_holds_in_every_scenario_and_the_ordinary_optimum_breaks_it(cli, tmp_path):
    """J is that of RK4 multiple shooting on two grids, extrapolated."""
    found = cli("robust", DATA / "uncertain-ebola.toml", "--out", tmp_path, "--json").json
    assert (found["status"], found["objective"]) == ("optimal", pytest.approx(22.9461853, rel=2e-6))
    assert (found["checked"]["violated"], found["nominal"]["violated"]) == pytest.approx((0, 1 / 3))
    worst = ocp.load(DATA / "uncertain-ebola.toml").with_parameters(beta=0.6)
    replayed = ocp.simulate(worst, control_file=tmp_path / "trajectory.csv")
    assert replayed.to_frame().I.max() == pytest.approx(0.45, rel=1e-4)


def test_draws_bring_in_the_worst_offender():
    draws = pd.DataFrame({"a": np.random.default_rng(0).uniform(1, 3, 120)})
    model = tracking({}, constraints={"final": ["x >= 0.9*a"]})
    found = ocp.robust(model, draws=draws, scenarios=3)
    seen = Uncertainty(model, draws, 3, 0)
    assert found.to_frame([1]).x[0] == pytest.approx(0.9 * seen.pool.values.max(), rel=1e-5)
    assert found.checked.violated == pytest.approx(
        np.mean(seen.fresh.values > seen.pool.values.max())
    )
    assert seen.scenarios.weights @ seen.scenarios.values == pytest.approx(seen.pool.values.mean())
    assert not set(seen.pool.values.ravel()) & set(seen.fresh.values.ravel())


@pytest.mark.parametrize("risk", ["mean", "worst"])
def test_events_peaks_and_decisions_are_copied(risk):
    """x jumps to a*d, at a cost a, and then stays. J = a + (a*d - 3)^2 + max(x)."""
    model = problem(
        1,
        {"x": (0, 0)},
        {},
        terminal="(x(0.9) - 3)^2 + max(x)",
        parameters={"a": 1},
        decisions={"d": {"min": 0, "max": 5}},
        events=[{"at": 0.5, "set": {"x": "a*d"}, "cost": "a"}],
        uncertainty={"a": {"values": [1, 2]}},
    )
    a, d = np.array([[1], [2]]), np.linspace(0, 5, 2_000_001)
    costs = a + (a * d - 3) ** 2 + a * d
    wanted = (costs.mean(axis=0) if risk == "mean" else costs.max(axis=0)).min()
    assert ocp.robust(model, risk=risk).objective == pytest.approx(wanted, rel=3e-6)


def test_an_infeasible_scenario_is_named():
    found = ocp.robust(tracking({"a": {"values": [1, 20]}}, constraints={"final": ["x >= a"]}))
    assert found.status == "infeasible"
    assert "x >= a" in found.message
    assert "where a = 20" in found.message


@pytest.mark.parametrize(
    ("uncertainty", "said"),
    [
        ({}, "uncertainty: is missing"),
        ({"aa": {"values": [1]}}, "Did you mean 'a'"),
        ({"a": {"uniform": [3, 1]}}, "low below high"),
        ({"a": {"values": [1, 2], "weights": [1]}}, "for each of the 2 values"),
        ({"a": {"values": [1], "normal": [1, 2]}}, "needs one of"),
    ],
)
def test_bad_uncertainty_is_named(uncertainty, said):
    with pytest.raises(ocp.InputError, match=said):
        ocp.robust(tracking(uncertainty))
