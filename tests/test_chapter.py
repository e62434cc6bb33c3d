"""The chapter: its numbers, its numbering, its languages, and users' text in each format."""

import functools
import html
import re
import shutil
import string
import subprocess
import zipfile
from xml.etree import ElementTree

import numpy as np
import pytest
import sympy as sp
from helpers import edited
from templates import templates

import ocp
from ocp.chapter.findings import Findings
from ocp.chapter.report import document
from ocp.formulas.indexed_derivation import IndexedSystem
from ocp.formulas.typesetting import member, total
from ocp.report.blocks import Picture, Reference, Rich, Subheading, Table
from ocp.report.graph_layout import cells_between, grid_places
from ocp.report.wording import catalogue, speaking

HOSTILE = r"<script>alert(1)</script> $\bad{$ & {{ 7*7 }} {gap} \input{x} %#_^~ *not* ± Δ ≤ 2"


def written(problem, language="en"):
    found = Findings(problem, None, 1e-6, None)
    with speaking(language):
        return document({"": found}, lambda _: None)[1]


@functools.cache
def diphtheria():
    return written(ocp.load("diphtheria"))


def prose(blocks):
    return " ".join(block for block in blocks if isinstance(block, str))


def table(blocks, caption):
    (found,) = (block for block in blocks if isinstance(block, Table) and block.caption == caption)
    return found.rows


def value(cell):
    return float(cell.replace(",", "").replace("−", "-"))


def test_the_numbers_are_those_of_the_json(cli):
    blocks = diphtheria()
    comparison = cli("compare", "diphtheria", "--json").json
    methods = table(blocks, "The objective by each method.")
    assert [value(row[2]) for row in methods] == pytest.approx(
        [comparison[method]["objective"] for method in ("direct", "sweep")], rel=1e-8
    )
    analysis = cli("analyze", "diphtheria", "--json").json
    (r0,) = re.findall(r"Its value is R0 = ([\d.]+)\.", prose(blocks))
    assert float(r0) == pytest.approx(analysis["R0"], rel=5e-4)
    rests = [each["state"] for each in analysis["equilibria"] if not each["negative"]]
    for name, *cells in table(blocks, "The equilibria."):
        assert list(map(value, cells)) == pytest.approx([rest[name] for rest in rests], rel=5e-6)
    for name, _, index in table(blocks, "Sensitivity indices of R0."):
        assert value(index) == pytest.approx(analysis["sensitivity"][name], rel=5e-4)
    strategies = cli("strategies", "diphtheria", "--json").json["strategies"]
    for row, expected in zip(table(blocks, "The strategies."), strategies, strict=True):
        figures = [expected[key] for key in ("objective", "cost", "averted", "peak")]
        assert list(map(value, row[2:])) == pytest.approx(figures, rel=5e-4)
    proved = sum(proof["holds"] is True for proof in analysis["proofs"].values())
    assert len(re.findall(r"Theorem \d", prose(blocks))) == proved + 1  # and existence


def test_every_figure_and_table_is_numbered_captioned_and_discussed():
    blocks = diphtheria()

    def references(text):
        parts = text.parts if isinstance(text, Rich) else ()
        return (
            [text.target]
            if isinstance(text, Reference)
            else [target for part in parts for target in references(part)]
        )

    discussed = {target for block in blocks for target in references(block)}
    for kind, name in ((Table, "table"), (Picture, "figure")):
        found = [block for block in blocks if isinstance(block, kind)]
        assert [block.number for block in found] == list(range(1, len(found) + 1))
        assert all(block.caption and f"{name}-{block.number}" in discussed for block in found)
    sections = [
        block.heading for block in blocks if isinstance(block, Subheading) and block.level == 1
    ]
    assert sections == [
        "Summary",
        "The model",
        "Analysis of the model",
        "The optimal control problem",
        "Results",
        "References",
        "Appendix",
    ]
    assert not re.search(r"could not be made|\[epidemic\]|--\w", prose(blocks))


def test_every_text_has_its_indonesian_with_the_same_gaps():
    def gaps(text):
        return {gap for _, gap, _, _ in string.Formatter().parse(text) if gap}

    translations = catalogue("id")
    assert set(translations) == set(templates())
    for english, indonesian in translations.items():
        assert gaps(english) == gaps(indonesian), english


def hostile_model():
    return ocp.Problem(
        title=HOSTILE,
        source=HOSTILE,
        notes=HOSTILE,
        time={"end": 30, "unit": HOSTILE},
        groups={"age": [HOSTILE, "old"]},
        parameters={
            "beta": {"value": 0.45, "label": HOSTILE, "unit": HOSTILE, "source": HOSTILE},
            "w[age]": [1, 2],
        },
        states={
            "S[age]": {"initial": 0.45, "rate": "-beta*S[age]*sum(I) - u*S[age]", "label": HOSTILE},
            "I[age]": {"initial": 0.05, "rate": "beta*S[age]*sum(I) - 0.2*I[age]"},
        },
        controls={"u": {"min": 0, "max": 0.5, "label": HOSTILE}},
        objective={"running": "sum(w[a]*I[a] for a in age) + 9*u^2"},
    )


def test_users_text_stays_text_in_html(tmp_path):
    assert ocp.write_report(hostile_model(), tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text()
    assert "<script" not in page
    assert html.unescape(page).count(HOSTILE) > 8
    assert "could not be made" not in page
    assert all(
        link.startswith(("data:", "#")) for link in re.findall(r'(?:src|href)="([^"]*)', page)
    )
    assert (tmp_path / "r-flows.pdf").read_bytes().startswith(b"%PDF")
    assert ElementTree.parse(tmp_path / "r-flows.svg").getroot().tag.endswith("svg")


def test_users_text_stays_text_in_word(tmp_path):
    assert ocp.write_report(hostile_model(), tmp_path / "r.docx")
    with zipfile.ZipFile(tmp_path / "r.docx") as file:
        xml = file.read("word/document.xml").decode()
    assert "".join(ElementTree.fromstring(xml).itertext()).count(HOSTILE) > 8
    assert xml.count("<m:oMathPara>") >= 10
    assert "\\frac" not in xml
    assert 'w:vertAlign w:val="superscript"' in xml
    assert all(
        mark in xml
        for mark in ('"Heading1"', '"TableCaption"', '"ImageCaption"', "SEQ Figure", "<w:tbl>")
    )


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles_in_indonesian_whatever_the_text(tmp_path):
    assert ocp.write_report(hostile_model(), tmp_path / "bab 4.tex", language="id")
    source = (tmp_path / "bab 4.tex").read_text()
    assert "\\input{x}" not in source
    assert "[U+" not in source
    assert "0,45" in source
    assert "Teorema 1." in source
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "bab 4.tex"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)


def test_what_fails_is_said_and_the_rest_is_written(tmp_path):
    refused = edited("ebola", states__R__rate="mu*I*step(I - 0.1)")
    assert not ocp.write_report([refused, "minimum-time"], tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text()
    assert "No control was found" in page
    assert "No theorem is claimed on positivity" in page
    assert "3.44949" in page


@pytest.mark.slow
@pytest.mark.parametrize("entry", ocp.catalogue(), ids=lambda entry: entry.name)
def test_every_part_is_made_for_the_catalogue(entry):
    assert "could not be made" not in prose(written(ocp.load(entry.name)))


def test_indexed_adjoints_are_the_derivatives_of_the_hamiltonian():
    """Against central differences of a Hamiltonian written in NumPy."""
    problem = ocp.Problem(
        time={"end": 1},
        groups={"g": 3},
        parameters={"C[g, g]": [[1, 2, 3], [0.5, 1, 4], [2, 0.1, 1]]},
        definitions={"N[g]": "S[g] + I[g]", "f[g]": "sum(C[g, j]*I[j]/N[j] for j in g)"},
        states={
            "S[g]": {"initial": 1, "rate": "-(f[g] + v[g])*S[g]"},
            "I[g]": {"initial": 1, "rate": "f[g]*S[g] - I[g]*sum(I)"},
        },
        controls={"v[g]": {"min": 0, "max": 1}},
        objective={"running": "sum(I)^2 + sum(v[a]^2 for a in g)"},
    )
    contacts = np.array(problem.to_dict()["parameters"]["C[g, g]"])
    point = dict(
        zip(
            ("S", "I", "v", "lambda_S", "lambda_I"),
            np.random.default_rng(0).uniform(1, 2, (5, 3)),
            strict=True,
        )
    )

    def hamiltonian(values):
        s, i, v, costate_s, costate_i = values.values()
        force = contacts @ (i / (s + i))
        return (
            i.sum() ** 2
            + v @ v
            - costate_s @ ((force + v) * s)
            + costate_i @ (force * s - i * i.sum())
        )

    known = point | {"C": contacts, "N": point["S"] + point["I"]}
    known["f"] = contacts @ (point["I"] / known["N"])

    def evaluated(formula, indices):
        if formula.func == member:
            return known[formula.args[0].name][tuple(indices[index] for index in formula.args[1:])]
        if formula.func == total:
            return sum(evaluated(formula.args[0], indices | {formula.args[1]: k}) for k in range(3))
        return (
            formula.func(*(sp.Float(evaluated(part, indices)) for part in formula.args))
            if formula.args
            else formula
        )

    _, adjoints, _, laws = IndexedSystem(problem).conditions()
    for name, relation in zip("SI", adjoints.relations, strict=True):
        for k, step in enumerate(1e-6 * np.eye(3)):
            slope = (
                hamiltonian(point | {name: point[name] + step})
                - hamiltonian(point | {name: point[name] - step})
            ) / 2e-6
            assert float(
                evaluated(relation.right, {relation.left.args[0].args[1]: k})
            ) == pytest.approx(-slope, rel=1e-6)
    (law,) = laws.relations
    unclipped = law.right.args[1].args[1]
    assert float(evaluated(unclipped, {law.left.args[0].args[1]: 1})) == pytest.approx(
        point["S"][1] * point["lambda_S"][1] / 2
    )


@pytest.mark.parametrize("seed", range(4))
def test_no_arrow_of_a_tree_runs_through_a_box(seed):
    generator = np.random.default_rng(seed)
    edges = [(int(generator.integers(max(0, node - 3), node)), node) for node in range(1, 8)]
    places = grid_places(8, edges)
    assert len(set(places)) == 8
    assert not any(set(cells_between(places[a], places[b])) & set(places) for a, b in edges)
