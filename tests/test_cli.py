"""The command line: exit codes, JSON, files, and behaviour as a process."""

import os
import signal
import subprocess
import sys

import pandas as pd
import pytest
from helpers import edited

import ocp

OCP = [sys.executable, "-m", "ocp"]
RESULT = {"status", "objective", "error_estimate", "seconds", "message"}


@pytest.mark.parametrize(
    ("words", "keys", "code"),
    [
        ("list", {"problems"}, 0),
        ("show ebola", {"model"}, 0),
        ("solve ebola --verbose", RESULT, 0),
        ("solve goddard --method textbook", RESULT, 1),
        (
            "compare ebola",
            {"direct", "sweep", "objective_difference", "control_difference", "agree"},
            0,
        ),
        ("compare minimum-time", {"direct", "agree", "message"}, 0),
        ("simulate ebola --control u=0.5", {"objective"}, 0),
        ("derive ebola", {"sections", "latex"}, 0),
        ("analyze tuberculosis", {"R0", "R_initial", "sensitivity", "equilibria"}, 0),
        ("audit ebola", {"findings"}, 0),
        ("audit seir-delay", {"findings"}, 1),
        ("sensitivity ebola", {"sensitivity"}, 0),
        ("strategies diphtheria --subset u1,u2", {"strategies"}, 0),
        ("scan ebola --vary A=100:200:3", {"points"}, 0),
    ],
)
def test_every_command_in_json_and_in_words(cli, words, keys, code):
    as_json, in_words = cli(*words.split(), "--json"), cli(*words.split())
    assert (as_json.code, in_words.code) == (code, code)
    assert keys <= set(as_json.json)
    assert in_words.out.strip()


def test_the_summary_puts_j_without_control_beside_j_with_it(cli):
    run = cli(
        "solve",
        "diphtheria",
        "--scenario",
        "costly-treatment",
        "--set",
        "c1=0.7",
        "--set",
        "c2=0.3",
    )
    assert "J with control     1456.551" in run.out
    assert "J without control  397179630" in run.out
    assert "Ipopt" not in run.out + run.err


def test_a_comparison_that_is_not_established_exits_with_1(cli, tmp_path):
    (tmp_path / "a.toml").write_text(
        edited("ebola", constraints={"final": ["I <= 1e-4"]}).to_toml()
    )
    run = cli("compare", tmp_path / "a.toml", "--json")
    assert (run.code, run.json["agree"], run.json["direct"]["status"]) == (1, False, "infeasible")


def test_the_files_of_a_solve(cli, tmp_path):
    assert cli("solve", "ebola", "--out", tmp_path / "new").code == 0
    assert {path.name for path in (tmp_path / "new").iterdir()} == {
        "solution.json",
        "trajectory.csv",
        "figure.png",
        "figure.pdf",
        "figure.svg",
    }
    assert list(pd.read_csv(tmp_path / "new/trajectory.csv")) == [
        "t",
        "S",
        "I",
        "R",
        "u",
        "lambda_S",
        "lambda_I",
        "lambda_R",
    ]


def test_what_show_prints_is_the_same_problem(cli, tmp_path):
    (tmp_path / "a.toml").write_text(cli("show", "diphtheria", "--set", "c1=0.5").out)
    assert ocp.load(tmp_path / "a.toml").parameters == ocp.load("diphtheria").parameters | {
        "c1": 0.5
    }


@pytest.mark.parametrize(
    ("words", "said"),
    [
        ("solve eboal", "Did you mean 'ebola'"),
        ("solve ebola --set bta=1", "--set: unknown parameter 'bta'. Did you mean 'beta'"),
        ("solve ebola --set beta", "expected a name, = and a value"),
        ("solve ebola --set beta=0,4", "decimals with a point"),
        ("solve ebola --tol 0", "from 1e-10 to 1e-2"),
        ("solve ebola --tol x", "--tol"),
        ("solve ebola --time-limit -1", "positive"),
        ("solve", "PROBLEM"),
        ("slove ebola", "No such command"),
        ("simulate ebola --control u=2", "outside its bounds"),
        ("simulate ebola --control-file missing.csv", "missing.csv: cannot be read"),
        ("scan ebola --vary A=1:2", "LO:HI:COUNT"),
        ("scan ebola --vary A=1:2:999999999", "COUNT from 1 to"),
        ("derive ebola --format tex", "Did you mean"),
    ],
)
def test_bad_input_goes_to_standard_error_with_code_2(cli, words, said):
    run = cli(*words.split())
    assert (run.code, run.out) == (2, "")
    assert said in run.err
    assert said in cli(*words.split(), "--json").json["message"]


@pytest.mark.parametrize("command", ["solve", "compare", "strategies", "benchmark", "report"])
def test_an_unwritable_out_is_found_before_solving(cli, command, tmp_path, monkeypatch):
    monkeypatch.setattr(
        "ocp.search.starts.Starts.__init__", lambda *_: pytest.fail("began to solve")
    )
    (tmp_path / "file").touch()
    run = cli(command, "ebola", "--out", tmp_path / "file" / "inside")
    assert run.code == 2
    assert "cannot write" in run.err


def test_warnings_go_to_standard_error(cli, tmp_path):
    (tmp_path / "a.toml").write_text(
        ocp.model_text("ebola").replace("A = 200", "A = 200\nspare = 1")
    )
    run = cli("simulate", tmp_path / "a.toml", "--json")
    assert (
        run.err == "warning: parameters.spare: nothing uses it. Is a term missing from the model?\n"
    )
    assert run.json["objective"] == pytest.approx(ocp.simulate(ocp.load("ebola")).objective)


def test_output_survives_a_console_that_is_not_utf_8(tmp_path):
    (tmp_path / "a.toml").write_text(
        edited("tuberculosis", title="β 疫").to_toml(), encoding="utf-8"
    )
    run = subprocess.run(
        [*OCP, "analyze", tmp_path / "a.toml"],
        capture_output=True,
        env=os.environ | {"PYTHONIOENCODING": "ascii"},
    )
    assert (run.returncode, run.stderr) == (0, b"")
    assert run.stdout.startswith(rb"beta \u75ab")


def test_listing_loads_no_numerical_library():
    code = (
        "import sys, ocp.cli; ocp.cli.main(['list']); print({'numpy', 'casadi'} & set(sys.modules))"
    )
    assert subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True
    ).stdout.endswith("set()\n")


@pytest.mark.skipif(os.name == "nt", reason="sends a POSIX signal")
def test_ctrl_c_inside_ipopt_stops_the_run():
    command = [*OCP, "solve", "seir-delay-cap", "--starts", "500", "--verbose"]
    with subprocess.Popen(
        command,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    ) as process:
        next(line for line in process.stderr if line.startswith("   3 "))
        process.send_signal(signal.SIGINT)
        rest = process.stderr.read()
    assert process.returncode == 130
    assert "Traceback" not in rest


def test_a_small_solve_imports_only_what_it_needs():
    script = (
        "import sys, ocp.cli; code = ocp.cli.main(['solve', 'ebola']); print(code, *sys.modules)"
    )
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    code, *modules = run.stdout.splitlines()[-1].split()
    slow = {"scipy.optimize", "scipy.linalg", "pandas", "sympy", "matplotlib", "ocp.wide.solver"}
    assert (code, slow & set(modules)) == ("0", set())
