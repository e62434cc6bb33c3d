"""No output replaces an input or harms a file, and no fault of the system gives a traceback."""

import os
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import matplotlib as mpl
import pytest
from helpers import edited, solved

import ocp
from ocp.files import write_atomically

posix = pytest.mark.skipif(os.name != "posix", reason="needs links and modes")


@pytest.mark.parametrize(
    ("words", "said"),
    [
        ("report m.toml --out m.toml", "is an input"),
        ("show m.toml --set A=1 --out m.toml", "is an input"),
        ("simulate m.toml --control-file trajectory.csv --out .", "is an input"),
        ("report m.toml --out r.pdf", ".html page or a .docx"),
    ],
)
def test_an_output_that_would_do_harm_is_refused(cli, words, said, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    files = {"m.toml": ocp.model_text("ebola"), "trajectory.csv": "t,u\n0,0\n100,0\n"}
    for name, text in files.items():
        Path(name).write_text(text)
    run = cli(*words.split())
    assert (run.code, said in run.err) == (2, True)
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == files


def test_ipopt_reads_no_file_of_options(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("ipopt.opt").write_text("output_file notes.txt\nmax_itre 3\n")
    Path("notes.txt").write_text("mine")
    assert ocp.solve(ocp.load("ebola")).status == "optimal"
    assert Path("notes.txt").read_text() == "mine"


@posix
def test_a_write_follows_a_link_and_keeps_the_mode(tmp_path):
    real, link = tmp_path / "real", tmp_path / "link"
    real.touch(0o600)
    link.symlink_to(real)
    write_atomically(link, "new")
    assert (link.is_symlink(), real.read_text(), real.stat().st_mode & 0o777) == (
        True,
        "new",
        0o600,
    )


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
def test_a_full_standard_output():
    with Path("/dev/full").open("w") as full:
        run = subprocess.run(
            [sys.executable, "-m", "ocp", "list"], stdout=full, stderr=subprocess.PIPE, text=True
        )
    assert (run.returncode, run.stderr.count("\n")) == (2, 1)
    assert "No space left" in run.stderr


def test_a_file_that_another_program_holds(tmp_path, monkeypatch):
    def held(*_):
        raise PermissionError(13, "Permission denied")

    (tmp_path / "trajectory.csv").write_text("open in Excel")
    failed = ocp.solve(ocp.load("goddard"), method="textbook")
    replace = Path.replace
    monkeypatch.setattr(
        Path, "replace", lambda old, new: (held if "trajectory" in new.name else replace)(old, new)
    )
    for result in (solved("ebola"), failed):
        with pytest.raises(ocp.InputError, match="Close any program"):
            ocp.write_results(result, tmp_path)


def test_figures_need_no_latex_and_take_any_title(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", "")
    with mpl.rc_context({"text.usetex": True}):
        ocp.write_results(ocp.simulate(edited("ebola", title="$\beta$ & <b>")), tmp_path)
    assert ElementTree.parse(tmp_path / "figure.svg").getroot().tag.endswith("svg")


def test_wildcards_that_the_shell_left(cli, tmp_path):
    for name in "ab":
        (tmp_path / f"{name}.toml").write_text("not a model")
    assert "a.toml: line 1" in cli("report", tmp_path / "*.toml", "--out", tmp_path / "r.html").err
