"""Saved solutions, figures, pages and tables."""

import json
import pickle
import shutil
import subprocess
from pathlib import Path

import pandas as pd
import pytest
from helpers import DATA, case, edited, problem, solved
from matplotlib.figure import Figure

import ocp
from ocp.files import write_atomically
from ocp.report.output import write_table


@pytest.mark.parametrize(
    ("name", "method"),
    [("covid-sivr-supply", "direct"), ("minimum-time", "direct"), ("seir-delay", "sweep")],
)
def test_a_saved_solution_reloads_whole(name, method, tmp_path):
    solution = solved(name, method)
    loaded = ocp.load_solution(ocp.save_solution(solution, tmp_path / "s.json"))
    assert (loaded.problem, loaded.to_dict()) == (solution.problem, solution.to_dict())
    assert pickle.loads(pickle.dumps(solution)).to_dict() == solution.to_dict()
    assert loaded.constraints == solution.constraints
    pd.testing.assert_frame_equal(loaded.to_frame(), solution.to_frame())
    assert ocp.sensitivity(loaded) == pytest.approx(ocp.sensitivity(solution))


def test_a_version_1_solution_still_opens():
    solution = ocp.load_solution(DATA / "solution-version-1.json")
    assert (solution.status, solution.problem.parameters["A"]) == ("optimal", 200)
    assert solution.objective == pytest.approx(24.443474, rel=1e-6)
    assert solution.to_frame().I.max() == pytest.approx(0.3, rel=1e-4)
    assert solution.constraints[0].shadow_price == pytest.approx(-37.78, abs=0.01)


@pytest.mark.parametrize(
    ("change", "said"),
    [
        (lambda text: text[:500], "not a complete"),
        (lambda text: text.replace('"format_version": 1', '"format_version": 9'), "Upgrade"),
    ],
)
def test_a_damaged_or_later_solution_is_refused(change, said, tmp_path):
    (tmp_path / "solution.json").write_text(change((DATA / "solution-version-1.json").read_text()))
    with pytest.raises(ocp.InputError, match=said):
        ocp.load_solution(tmp_path)


def test_an_interrupted_write_leaves_the_old_file(tmp_path, monkeypatch):
    target = write_atomically(tmp_path / "a.txt", "old")

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(Path, "replace", interrupt)
    with pytest.raises(KeyboardInterrupt):
        write_atomically(target, "new")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("a.txt", "old")]


def test_an_earlier_trajectory_does_not_pass_for_a_failed_runs(tmp_path):
    (tmp_path / "trajectory.csv").write_text("earlier")
    ocp.write_results(ocp.solve(case("goddard"), method="textbook"), tmp_path)
    assert json.loads((tmp_path / "solution.json").read_text())["status"] == "failed"
    assert not (tmp_path / "trajectory.csv").exists()
    assert (tmp_path / "previous-trajectory.csv").read_text() == "earlier"


def test_text_cannot_become_a_spreadsheet_formula(tmp_path):
    path = write_table(
        pd.DataFrame({"name": ["=1+1", "@x", "plain"], "value": [-1.5, 2, 3]}), tmp_path / "a.csv"
    )
    assert path.read_text().splitlines()[1:] == ["'=1+1,-1.5", "'@x,2.0", "plain,3.0"]


def test_the_figure_overlays_both_methods_with_one_scale_for_the_compartments():
    *states, _, treatment = ocp.compare(case("diphtheria")).plot().axes
    assert {panel.get_yscale() for panel in states} == {"log"}
    assert (treatment.get_yscale(), treatment.get_ylabel()) == ("linear", "$u_{2}$")
    assert states[0].get_title() == "(a) Susceptible"
    labels = [line.get_label() for line in treatment.lines]
    assert labels == ["without control", "with control, direct", "with control, sweep"]


@pytest.mark.parametrize(
    "vary",
    [{"A": [100, 200, -1]}, {"A": [100, 200], "mu": [0.02, 0.03]}],
    ids=["curve", "heat map"],
)
def test_the_files_of_a_scan(vary, tmp_path):
    scan = ocp.scan(case("ebola"), vary, jobs=1)
    ocp.write_results(scan, tmp_path)
    assert list(pd.read_csv(tmp_path / "scan.csv").objective) == pytest.approx(
        [p.objective for p in scan.points]
    )
    assert (tmp_path / "figure.png").read_bytes().startswith(b"\x89PNG")


def test_print_gives_the_terminals_text(cli):
    analysis = ocp.analyze(case("tuberculosis"))
    assert f"{analysis}\n" == cli("analyze", "tuberculosis").out
    assert "I' = beta*S*I - mu*I" in str(case("ebola"))
    assert repr(solved("ebola")).startswith("<Solution status='optimal' objective=22.69")


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
@pytest.mark.parametrize("command", ["analyze", "strategies", "sensitivity", "audit"])
def test_tables_compile_as_latex(cli, command, tmp_path):
    (tmp_path / "m.toml").write_text(edited("tuberculosis", title=r"100% & \input{x}").to_toml())
    cli(command, tmp_path / "m.toml", "--out", tmp_path / "t.tex")
    run = subprocess.run(
        ["pdflatex", "-halt-on-error", "t.tex"], cwd=tmp_path, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stdout
    assert r"\begin{longtable}" in (tmp_path / "t.tex").read_text()


def test_a_figure_takes_the_users_choices():
    own = Figure().subplots(2)
    figure = solved("ebola").plot(variables=["I", "u"], axes=own, scale="log")
    assert (figure, own[0].get_yscale(), own[0].get_ylabel()) == (own[0].figure, "log", "$I$")
    assert tuple(solved("ebola").plot(size=(4, 6)).get_size_inches()) == (4, 6)
    many = problem(1, {f"x{k}": (1, f"-x{k}") for k in range(40)}, {})
    with pytest.warns(ocp.ModelWarning, match="36 of 40 variables"):
        ocp.simulate(many).plot()
