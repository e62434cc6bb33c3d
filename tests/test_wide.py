"""Shooting for wide models, against closed forms, collocation, the sweep and a script by hand."""

import dataclasses

import numpy as np
import pytest

import ocp
from benchmarks.country import KINDS, country_problem, made_up_country
from benchmarks.plain_shooting import PlainShooting
from ocp.dynamics.explicit_steps import Steps, along_policy
from ocp.dynamics.trajectory import constant_policy
from ocp.model.problem import compact, system_of
from ocp.numerics.tableaus import dormand_prince
from ocp.verification.verdict import verify

COUNT = 24
GENERATOR = np.random.default_rng(1)
LINKS = GENERATOR.normal(size=(COUNT, COUNT)) / 12
LINKS = LINKS + LINKS.T
START = GENERATOR.uniform(0.5, 1.5, COUNT)


def linked(running, controls, initial=START, end=1, **sections):
    return ocp.Problem(
        time={"end": end},
        groups={"g": COUNT},
        parameters={"A[g, g]": LINKS, "gain": 1} | sections.pop("parameters", {}),
        states={"x[g]": {"initial": initial, "rate": "sum(A[g, j]*gain*x[j] for j in g) + u[g]"}},
        controls={"u[g]": controls},
        objective={"running": f"sum({running} for j in g)"},
        **sections,
    )


def regulator_cost(gain):
    """Each mode x' = a*x + u of the symmetric matrix has its own Riccati equation."""
    rates, modes = np.linalg.eigh(gain * LINKS)
    roots = np.hypot(rates, 1)
    return (START @ modes) ** 2 @ (np.tanh(roots) / (roots - rates * np.tanh(roots)))


def stages(solution):
    return [step.stage for step in solution.route]


@pytest.mark.parametrize("method", ["direct", "sweep"])
def test_linked_regulators(method):
    solution = ocp.solve(linked("x[j]^2 + u[j]^2", {}), method=method)
    assert (solution.status, solution.objective) == (
        "optimal",
        pytest.approx(regulator_cost(1), rel=1e-6),
    )
    assert ("wide shooting" in stages(solution)) == (method == "direct")
    assert {"principle", "minimum", "curvature"} <= {check.name for check in solution.checks}
    costates = solution.to_frame([0]).filter(like="lambda").to_numpy().ravel()
    assert costates @ START == pytest.approx(2 * regulator_cost(1), rel=1e-4)


@pytest.mark.parametrize("most_simulated", [0, 40])
def test_a_sensitivity_through_the_sums(most_simulated, monkeypatch):
    from ocp.studies import sensitivity

    settings = dataclasses.replace(sensitivity.SETTINGS, most_simulated=most_simulated)
    monkeypatch.setattr(sensitivity, "SETTINGS", settings)
    if not most_simulated:
        monkeypatch.delattr(sensitivity._Slopes, "alone")
    slopes = ocp.sensitivity(ocp.solve(linked("x[j]^2 + u[j]^2", {})))
    expected = (regulator_cost(1.001) - regulator_cost(0.999)) / 0.002
    assert slopes["gain"] == pytest.approx(expected, rel=1e-3)


def test_each_control_has_its_own_switching_time():
    """With x' = u and the cost price*u - x, the costate is t - 1, so u = 1 until 1 - price."""
    prices = np.linspace(0.03, 0.95, COUNT)
    problem = linked(
        "p[j]*u[j] - x[j]", {"min": 0, "max": 1}, 0, parameters={"p[g]": prices, "gain": 0}
    )
    solution = ocp.solve(problem)
    assert (solution.status, solution.objective) == (
        "optimal",
        pytest.approx(-((1 - prices) ** 2).sum() / 2, rel=1e-6),
    )
    assert "own switching times" in solution.scheme
    switches = [arc.end for arc in solution.arcs if arc.kind == "maximum"]
    assert switches == pytest.approx(1 - prices, abs=1e-4)


def test_caps_that_are_followed_touched_and_left_alone():
    """Copies of Bryson and Denham's problem, whose J is known for each height of the cap."""
    caps = np.linspace(0.11, 0.28, 12)
    problem = ocp.Problem(
        time={"end": 1},
        groups={"g": len(caps)},
        parameters={"cap[g]": caps},
        states={
            "x[g]": {"initial": 0, "rate": "v[g]", "final": 0, "max": "cap[g]"},
            "v[g]": {"initial": 1, "rate": "u[g]", "final": -1},
        },
        controls={"u[g]": {}},
        objective={"running": "sum(u[j]^2/2 for j in g)"},
    )
    costs = np.where(caps < 1 / 6, 4 / (9 * caps), 2 + 6 * np.maximum(1 - 4 * caps, 0) ** 2)
    prices = np.where(caps < 1 / 6, -4 / (9 * caps**2), -48 * np.maximum(1 - 4 * caps, 0))
    solution = ocp.solve(problem)
    assert (solution.status, solution.objective) == (
        "optimal",
        pytest.approx(costs.sum(), rel=1e-6),
    )
    assert "collocation" not in stages(solution)
    found = [report.shadow_price for report in solution.constraints if report.kind == "path"]
    assert found == pytest.approx(prices, rel=2e-3, abs=1e-3)


def test_a_saddle_of_a_wide_model_is_refused():
    """u = 0 meets the minimum principle, but past the conjugate point J curves down."""

    def curvature(end):
        system = system_of(
            compact(
                linked(
                    "u[j]^2 - x[j]^2 + 1 + x[j]^4", {"min": -0.1, "max": 0.1, "baseline": 0}, 0, end
                )
            )
        )
        steps = Steps(system, np.linspace(0, end, 20), dormand_prince())
        checks = verify(
            system, along_policy(steps, constant_policy(system, np.zeros(COUNT))), 1e-6
        ).checks
        assert all(check.passed for name, check in checks.items() if name != "curvature")
        return checks["curvature"]

    assert curvature(0.5).passed
    assert not curvature(2).passed


def test_caps_that_cannot_be_met_are_called_infeasible():
    constraints = {"final": ["x[g] >= 50"]}
    solution = ocp.solve(linked("u[j]^2", {"min": 0, "max": 1}, constraints=constraints))
    assert solution.status == "infeasible"
    assert "written out" not in stages(solution)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_a_country_against_a_script_by_hand(kind, tmp_path):
    country = made_up_country(30, seed=2)
    solution = ocp.solve(country_problem(country, kind))
    assert solution.status == "optimal"
    # The script's daily steps, and its caps, are good to a few parts in ten thousand.
    assert solution.objective == pytest.approx(PlainShooting(country, kind).solve(), rel=5e-4)
    saved = ocp.load_solution(ocp.save_solution(solution, tmp_path / "solution.json"))
    assert saved.to_frame().equals(solution.to_frame())
    assert "6 highest of 30" in str(saved)
    assert len(ocp.plot(saved).axes) == 5
    replayed = ocp.simulate(saved.problem, controls=saved.to_frame())
    assert replayed.objective == pytest.approx(solution.objective, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_shooting_and_collocation_agree_on_a_country(kind, monkeypatch):
    problem = country_problem(made_up_country(8, seed=1), kind)
    shot = ocp.solve(problem)
    monkeypatch.setattr("ocp.wide.admission.FEWEST_STATES", 99)
    collocated = ocp.solve(problem)
    assert ("collocation" in stages(shot), "collocation" in stages(collocated)) == (False, True)
    assert shot.objective == pytest.approx(collocated.objective, rel=1e-6)
    for one, other in zip(shot.constraints, collocated.constraints, strict=True):
        assert one.shadow_price == pytest.approx(other.shadow_price, rel=1e-2, abs=1e-2)


@pytest.mark.slow
def test_five_hundred_regions():
    country = made_up_country(514)
    solution = ocp.solve(country_problem(country, "weekly"))
    assert solution.status == "optimal"
    assert solution.objective == pytest.approx(PlainShooting(country, "weekly").solve(), rel=2e-5)


def test_a_scan_needs_no_model_written_out(monkeypatch):
    monkeypatch.setattr("ocp.limits.ENTRIES", 400)
    points = ocp.scan(linked("x[j]^2 + u[j]^2", {}), {"gain": [0.5, 2]}, jobs=1).points
    expected = [regulator_cost(0.5), regulator_cost(2)]
    assert [point.objective for point in points] == pytest.approx(expected, rel=1e-6)


def test_an_oversized_model_with_a_delay_is_refused_by_name(monkeypatch):
    monkeypatch.setattr("ocp.limits.COLLOCATED_CONTROLS", 20)
    solution = ocp.solve(linked("x[j](t - 0.1)^2 + u[j]^2", {}))
    assert solution.status == "failed"
    assert "20 controls cannot have a delay" in solution.message


def test_the_model_written_out_is_the_last_resort(monkeypatch):
    monkeypatch.setattr("ocp.wide.solver.first_edges", lambda *_: None)
    solution = ocp.solve(linked("x[j]^2 + u[j]^2", {}))
    assert "written out" in stages(solution)
    assert (solution.status, solution.objective) == (
        "optimal",
        pytest.approx(regulator_cost(1), rel=1e-6),
    )
