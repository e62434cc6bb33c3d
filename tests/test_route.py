"""The stages of a solve: the manual lists them, the result records them, a fault is borne."""

import re
from pathlib import Path

import pytest
from helpers import case, regulator, sir, solved

import ocp
from ocp.solving.strategy import PROBLEM_STAGES
from ocp.solving.system_stages import SYSTEM_STAGES

MANUAL = (Path(__file__).parent.parent / "docs" / "stages.md").read_text(encoding="utf-8")


def stages(solution):
    return [step.stage for step in solution.route]


def test_the_manual_lists_the_stages_of_the_code_in_order():
    rows = re.findall(r"(?m)^\| `([a-zA-Z -]+)` \| (.*?) \|", MANUAL)
    listed = [(stage.name, stage.when) for stage in (*PROBLEM_STAGES, *SYSTEM_STAGES)]
    assert rows[0][0] == "admission"
    assert rows[1:] == listed


@pytest.mark.parametrize(
    ("method", "stage"),
    [("direct", "collocation"), ("sweep", "sweep"), ("textbook", "textbook sweep")],
)
def test_the_json_has_the_route(cli, method, stage):
    route = cli("solve", "ebola", "--method", method, "--json").json["route"]
    assert {tuple(step) for step in route} == {("stage", "outcome", "seconds")}
    assert stage in [step["stage"] for step in route]
    assert route[-1]["stage"] == "audit"


def test_a_refusal_has_a_route_too():
    solution = ocp.solve(sir(contact="0.5*(1 - u*step(I - 0.1))"))
    assert (solution.status, stages(solution)) == ("failed", ["admission"])


def test_the_route_is_saved(tmp_path):
    ocp.save_solution(solved("ebola"), tmp_path / "saved.json")
    assert ocp.load_solution(tmp_path / "saved.json").route == solved("ebola").route


def test_the_optimiser_that_is_named_is_the_one_that_answered(monkeypatch):
    assert "IPOPT" in ocp.solve(regulator()).scheme
    monkeypatch.setattr("ocp.nlp.optimiser.WIDE", 1)
    assert "IPOPT" not in ocp.solve(regulator()).scheme


def fail(*arguments, **options):
    raise ZeroDivisionError("on purpose")


def test_a_fault_in_one_stage_leaves_the_others_to_answer(monkeypatch):
    optimum = solved("ebola").objective
    monkeypatch.delenv("OCP_DEBUG")
    monkeypatch.setattr("ocp.solving.starting.shoot_from", fail)
    solution = ocp.solve(case("ebola"))
    assert (solution.status, solution.objective) == ("optimal", pytest.approx(optimum, rel=2e-6))
    assert "our fault" in solution.notes[0]


def test_a_fault_that_stops_every_descent_keeps_the_best_policy_met(monkeypatch, cli):
    monkeypatch.delenv("OCP_DEBUG")
    monkeypatch.setattr("ocp.solving.descents.collocate_from", fail)
    monkeypatch.setattr("ocp.solving.system_stages.solve_in_trust_regions", fail)
    run = cli("solve", "ebola", "--json")
    assert run.json["status"] == "inaccurate"
    assert run.json["objective"] < run.json["baseline_objective"]
    assert "report it" in run.json["message"]
    assert "Traceback" not in run.err


def test_a_fault_outside_the_solver_is_no_traceback(monkeypatch, cli):
    monkeypatch.delenv("OCP_DEBUG")
    monkeypatch.setattr("ocp.solving.solve.solvable_system", fail)
    run = cli("solve", "ebola")
    assert run.code == 3
    assert "our fault" in " ".join(run.err.split())
    assert "Traceback" not in run.err
