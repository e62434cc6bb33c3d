"""The examples in the README and the manual run, and print what the pages show."""

import re
import shlex
import shutil
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

import ocp

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NUMBER = r"\d+\.?\d*(?:e[-+]?\d+)?"


def examples(page):
    return re.findall(
        r"(?ms)^```(toml|console|python)\n(.*?)^```", page.read_text(encoding="utf-8")
    )


def is_shown(line, printed):
    """The same words, and the same numbers but for the last digits."""
    pattern = f"({NUMBER})".join(map(re.escape, re.split(NUMBER, " ".join(line.split()))))
    numbers = [float(text) for text in re.findall(NUMBER, line)]
    return any(
        [float(text) for text in found.groups()]
        == pytest.approx(numbers, rel=1e-2 if "t =" in line else 1e-4)
        for found in re.finditer(pattern, " ".join(printed.split()))
    )


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=[pytest.mark.slow] * (page.name != "README.md"))
        for page in PAGES
        if examples(page)
    ],
    ids=lambda page: page.name,
)
def test_examples(page, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "docs" / "indonesia", "docs/indonesia")
    for language, text in examples(page):
        if language == "toml":
            Path(text.split()[1]).write_text(text, encoding="utf-8")
        elif language == "python":
            exec(text, {})
        else:
            for command, *shown in (part.splitlines() for part in text.split("$ ocp ")[1:]):
                run = cli(*shlex.split(command))
                assert run.code == int("FAILS" in "".join(shown)), run.out + run.err
                assert [
                    line for line in shown if line != "..." and not is_shown(line, run.out)
                ] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"(?s)```.*?```", "", page.read_text(encoding="utf-8"))
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", prose):
        file = page.parent / target if target else page
        assert file.exists()
        if anchor:
            assert f"# {anchor.replace('-', ' ')}\n" in file.read_text(encoding="utf-8").lower()


def test_every_public_name_loads():
    assert [getattr(ocp, name).__name__ for name in ocp.__all__] == ocp.__all__


@pytest.mark.slow
def test_the_age_structured_example():
    model = ocp.load(ROOT / "docs" / "sixteen-groups" / "model.toml")
    assert (len(model.states), len(model.controls)) == (64, 16)
    assert ocp.compare(model).agree


@pytest.mark.slow
def test_the_notebook_runs_and_shows_formulas_and_figures(tmp_path):
    notebook = nbformat.read(ROOT / "docs" / "notebook.ipynb", as_version=4)
    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    shown = [out.get("data", {}) for cell in notebook.cells for out in cell.get("outputs", ())]
    problem, solution, *_ = (data["text/html"] for data in shown if "text/html" in data)
    assert "<math" in problem
    assert "optimal" in solution
    assert "data:image/png" in solution
    assert any("image/png" in data for data in shown)
