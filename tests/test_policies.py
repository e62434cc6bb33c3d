"""Planners' questions that mix features, and the audit that has the last word on them."""

import dataclasses

import pytest
import questions
from helpers import DATA, expected, sir

import ocp
from ocp.plans import runge_kutta
from ocp.plans.form import PlanForm
from ocp.solving import last_audit, plan_result, planning

POLICIES = expected("policies")
QUICK = {
    "lockdown-end-cost",
    "weekly-cap-linear",
    "tiers-and-campaign-day",
    "two-closures-cap",
    "two-steps-one-day",
    "delay-latest-start",
    "eliminate-or-mitigate",
    "strategies-stockpile",
    "robust-start",
}


def load(name):
    return ocp.load(DATA / "policies" / f"{name}.toml")


def values_at(data, path):
    """Every value at a dotted path, in which * is any item."""
    if not path:
        return [data]
    key, _, rest = path.partition(".")
    items = data.items() if isinstance(data, dict) else enumerate(data)
    return [v for name, item in items if key in ("*", str(name)) for v in values_at(item, rest)]


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=() if name in QUICK else pytest.mark.slow) for name in POLICIES],
)
def test_policy_cases(cli, name):
    entry = POLICIES[name]
    run = cli(*entry.get("run", ["solve"]), DATA / "policies" / f"{name}.toml", "--json")
    assert run.code == 0, run.out
    if "objective" in entry:
        assert run.json["objective"] == pytest.approx(entry["objective"], rel=entry["tolerance"])
    for path, value in entry.get("expect", {}).items():
        assert pytest.approx(value, rel=entry["expect_tolerance"]) in values_at(run.json, path)


@pytest.mark.parametrize(
    "seed", [pytest.param(seed, marks=pytest.mark.slow if seed > 3 else ()) for seed in range(12)]
)
def test_generated_questions(seed):
    verdict, detail = questions.judge(seed, time_limit=None)
    free_end = "free end" in questions.Question(seed).has
    assert verdict == "ok" or (verdict == "refused" and free_end), detail


def test_the_other_optimum_is_named_with_its_cost():
    optima = ocp.solve(load("eliminate-or-mitigate")).local_optima
    assert [each.objective for each in optima[:2]] == pytest.approx([11.7196, 26.96], rel=1e-3)


def two_peaks(reopening):
    """I peaks at the closure and again at the end, which the best reopening just reaches."""
    cuts = "(1 - 0.4567*(step(t - a) - step(t - a - 19.2666)))*(1 - 0.4567*step(b - t))"
    return ocp.Problem(
        time={"end": 120},
        decisions={"a": {"min": 0, "max": 80}, "b": reopening},
        definitions={"new": f"0.2945*{cuts}*S*I"},
        states={
            "S": {"initial": 0.9952, "rate": "0.0046*(1 - S - I) - new"},
            "I": {"initial": 0.0048, "rate": "new - 0.1106*I"},
        },
        objective={"running": "0.0011*step(b - t)", "terminal": "3*max(I)"},
    )


@pytest.mark.parametrize("earliest", [0, 10, 30])
def test_a_chosen_time_may_end_on_the_horizon_at_a_peak(earliest):
    solution = ocp.solve(two_peaks({"min": earliest, "max": 120}))
    assert solution.status == "optimal"
    # What an independent search over a grid of plans achieves.
    assert solution.objective <= 0.247431
    assert solution.decisions["b"] == pytest.approx(120)


def test_a_better_plan_that_is_not_verified_is_named(monkeypatch):
    polish = planning.polish

    def failing_at_the_horizon(*arguments):
        polished = polish(*arguments)
        return polished._replace(grid_error=1e-3) if polished.candidate.plan[1] > 0.99 else polished

    monkeypatch.setattr(planning, "polish", failing_at_the_horizon)
    solution = ocp.solve(two_peaks({"min": 0, "max": 120}))
    assert solution.objective > 0.3
    assert "could not be verified as an optimum: J = 0.246" in solution.notes[0]


def rising_cap():
    return sir(running="u^2", constraints={"path": ["I <= 0.04 + 0.03*step(t - 30.3)"]})


@pytest.mark.parametrize("model", [lambda: load("two-closures-cap"), rising_cap])
def test_a_saved_trajectory_costs_what_the_solution_did(model, tmp_path):
    problem = model()
    solution = ocp.solve(problem)
    ocp.write_results(solution, tmp_path)
    again = ocp.simulate(problem, control_file=tmp_path / "trajectory.csv")
    assert again.objective == pytest.approx(solution.objective, rel=1e-5)
    assert not again.violations


def failed_checks(solution):
    return [check.name for check in solution.checks if not check.passed]


def unaudited(monkeypatch, problem):
    with monkeypatch.context() as patch:
        patch.setattr("ocp.solving.final_answer.audit_solution", lambda solution: solution)
        return ocp.solve(problem)


def test_the_audit_alone_sees_a_term_dropped_from_a_plan(monkeypatch):
    monkeypatch.setattr(runge_kutta, "offset_varies", lambda equations: False)
    assert unaudited(monkeypatch, load("lockdown-end-cost")).status == "optimal"
    solution = ocp.solve(load("lockdown-end-cost"))
    assert solution.status == "inaccurate"
    assert set(failed_checks(solution)) <= {"as written", "decisions"}


def test_the_audit_alone_sees_a_shifted_time(monkeypatch):
    decided = PlanForm.decided
    monkeypatch.setattr(
        PlanForm, "decided", lambda form, plan: {k: v + 1 for k, v in decided(form, plan).items()}
    )
    assert unaudited(monkeypatch, load("lockdown-end-cost")).status == "optimal"
    solution = ocp.solve(load("lockdown-end-cost"))
    assert (solution.status, failed_checks(solution)) == ("inaccurate", ["as written"])


def test_the_audit_sees_a_decision_that_is_not_the_best():
    problem = load("lockdown-end-cost")
    fixed = ocp.solve(problem.with_parameters(stop=70))
    passed_off = dataclasses.replace(fixed, problem=problem)
    assert failed_checks(last_audit.audit_solution(passed_off)) == ["decisions"]


@pytest.mark.parametrize("factor", [-1, 1.2])
def test_the_audit_alone_sees_a_false_price(monkeypatch, factor):
    honest = ocp.solve(load("weekly-cap-linear")).constraints[0].shadow_price
    price = plan_result.shadow_price
    monkeypatch.setattr(plan_result, "shadow_price", lambda *given: factor * price(*given))
    false = unaudited(monkeypatch, load("weekly-cap-linear")).constraints[0].shadow_price
    assert false == pytest.approx(factor * honest)
    solution = ocp.solve(load("weekly-cap-linear"))
    assert solution.to_dict()["constraints"][0]["shadow_price"] is None
    assert "withheld" in solution.notes[0]
