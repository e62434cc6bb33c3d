"""Input that must give the clean file's result, or a message that names the cause."""

import contextlib
import datetime

import openpyxl
import pandas as pd
import pytest
from helpers import problem
from hypothesis import given, settings
from hypothesis import strategies as st

import ocp
from ocp.cli.ranges import ranges
from ocp.language.toml_text import parse_toml

CLEAN = """title = "SIR"
[time]
end = 50
[parameters]
beta_h = 0.4
nu = 0.05
rho = 0.1
tau = 2
N = 1000
[states]
S = { initial = 990, rate = "-beta_h*S*I/N - nu*S" }
I = { initial = 10, rate = "beta_h*S*I/N - rho*exp(-t/99)*I(t - tau)" }
[controls]
u = { min = 0, max = 1 }
[objective]
running = "I + u^2/2"
"""


@pytest.fixture
def run(tmp_path):
    def with_text(text):
        (tmp_path / "m.toml").write_text(text, encoding="utf-8")
        return ocp.simulate(ocp.load(tmp_path / "m.toml"), controls={"u": 0.5}).objective

    return with_text


@pytest.mark.parametrize(
    ("clean", "typed"),
    [
        ("- nu*S", r"- \nu*S"),
        ('"-beta_h*S*I/N - nu*S"', r'"-\frac{\beta_{h} S I}{N} - \nu S"'),
        ('"-beta_h*S*I/N - nu*S"', r"'$-\left(\dfrac{\beta_hI}{N} + \nu\right) \cdot S(t)$'"),
        (
            "beta_h*S*I/N - rho*exp(-t/99)*I(t - tau)",
            r"\beta_\mathrm{h}\,\frac{SI}{N} - \rho e^{-t/99} I(t-\tau)",
        ),
        ("I + u^2/2", r"I + \frac12 u^{2}"),
        ("{ min = 0, max = 1 }", "{\n  min = 0,  # none\n  max = 1,\n}"),
        ("nu = 0.05", "nu = 5%"),
        ("nu = 0.05", 'nu = "5 %"'),
        ("max = 1 }", "max = 100% }"),
        ("[time]\nend", "[Time]\nEnd"),
        ("title", "Title"),
        ("initial = 10, rate", "Initial = 10, RATE"),
    ],
)
def test_ordinary_files_are_read(run, clean, typed):
    assert clean in CLEAN
    assert run(CLEAN.replace(clean, typed)) == pytest.approx(run(CLEAN), rel=1e-12)


@pytest.mark.parametrize(
    ("clean", "typed", "said"),
    [
        ("0.05", '"1.5 × 10−3"', "power of ten"),
        ("0.05", '"1.5×10 - 3"', "power of ten"),
        ("1000", '"1 × 103"', "power of ten"),
        ("[controls]", 'R\' = "I"\n[controls]', "a derivative goes into its state's entry"),
        ("[controls]", '"dR/dt" = "I"\n[controls]', "A derivative goes into"),
        ("-beta_h*S*I/N", "-ρSI", r"write rho\*S\*I"),
        ("min = 0", "lb = 0", "it is called 'min'"),
        ("- nu*S", r"- \nu/2S", "above or below the line"),
        ("- nu*S", r"- \int S", r"has \\int"),
        ("end = 50", "end = 50\nEnd = 60", "given twice"),
    ],
)
def test_the_real_cause_is_named(run, clean, typed, said):
    with pytest.raises(ocp.InputError, match=said):
        run(CLEAN.replace(clean, typed, 1))


def test_latex_in_a_python_string_without_r():
    sections = {"parameters": {"beta": 2, "nu": 1}}
    assert ocp.simulate(
        problem(1, {"x": (0, "\frac{\beta}{4\\nu}")}, {}, terminal="x", **sections)
    ).objective == pytest.approx(0.5)
    with pytest.raises(ocp.InputError, match="lost its backslash"):
        problem(1, {"x": (0, "beta - \nu*x")}, {"u": (0, 1)}, **sections)


def test_a_file_that_notepad_renamed(cli, tmp_path):
    (tmp_path / "model.toml.txt").write_text(CLEAN)
    assert "There is model.toml.txt" in cli("solve", tmp_path / "model.toml").err


LATEX = [
    *"SIN{}()^_ 2-/$|",
    r"\frac",
    r"\beta",
    r"\nu",
    r"\left",
    r"\sqrt",
    "e^",
    "\\",
    "%",
    '"',
    "\n",
]


@settings(max_examples=300)
@given(st.lists(st.sampled_from(LATEX), max_size=12).map("".join))
def test_any_latex_gives_a_model_or_our_own_error(text):
    with contextlib.suppress(ocp.InputError):
        model = ocp.Problem(**parse_toml(CLEAN.replace("- nu*S", f"- nu*S + {text}")))
        assert "\\" not in model.to_dict()["states"]["S"]["rate"]


def area(control=(0, 1)):
    """x at the end is the area under u, over four weeks."""
    sections = problem(28, {"x": (0, "u")}, {"u": control}, terminal="x").to_dict()
    sections["time"] |= {"unit": "days", "start_date": "2021-03-01"}
    sections["controls"]["u"]["label"] = "Vaccination rate"
    return ocp.Problem(**sections)


def replay(text, model, folder):
    (folder / "p.csv").write_text(text)
    return ocp.simulate(model, control_file=folder / "p.csv").objective


@pytest.mark.parametrize(
    "text",
    [
        "t,u (%)\n0,50\n28,50",
        "week,u\n0,0.5\n4,0.5",
        "t (weeks),u\n0,0\n4,1",
        "Date,Vaccination rate\n2021-03-01,0.5\n2021-03-29,0.5",
        "date,u\n20210301,0\n20210329,1",
    ],
)
def test_units_dates_and_labels_in_a_policy(text, tmp_path):
    assert replay(text, area(), tmp_path) == pytest.approx(14)


@pytest.mark.parametrize("header", ["date", "t"])
def test_a_spreadsheets_serial_number_is_a_date_and_no_time(header, tmp_path):
    assert replay(f"{header},u\n44256,0\n44284,1", area(), tmp_path) == pytest.approx(14)


def test_a_fraction_under_per_cent_is_per_cent_and_said(tmp_path):
    with pytest.warns(ocp.ModelWarning, match="in per cent"):
        assert replay("t,u (%)\n0,0.5\n28,0.5", area(), tmp_path) == pytest.approx(0.14)


def test_a_held_control_has_a_row_a_period_and_does_not_change_within_one(tmp_path):
    held = area({"min": 0, "max": 1, "hold": 14})
    for text in ("t,u\n0,1\n14,0.5", "week,u\n2,1\n4,0.5"):
        assert replay(text, held, tmp_path) == pytest.approx(21)
    with pytest.raises(ocp.InputError, match="changes at t = 10, in the middle of a period"):
        replay("t,u\n0,1\n10,0.5\n28,0.5", held, tmp_path)


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    for row in (
        ["My plan"],
        ["date", "u"],
        [datetime.date(2021, 3, 1), 0.125],
        [datetime.date(2021, 3, 29), 0.125],
    ):
        book.active.append(row)
    book.save(tmp_path / "p.xlsx")
    assert ocp.simulate(area(), control_file=tmp_path / "p.xlsx").objective == pytest.approx(3.5)


@pytest.mark.parametrize(
    "controls",
    [
        {"u": lambda t: t / 28},
        {"u": lambda t: float(3.3 <= t < 17.3)},
        lambda t: 0.5,
        lambda t: {"u": 0.5},
        pd.DataFrame({"t": [0, 28], "u": [1, 0]}),
        pd.DataFrame({"u": [1, 0]}, index=[0, 28]),
    ],
)
def test_a_policy_from_python(controls):
    assert ocp.simulate(area(), controls=controls).objective == pytest.approx(14, rel=1e-7)


@pytest.mark.parametrize("text", ["0.2:0.1:1", "1:1:10", "100:50:300", "0.1:0.1:0.5"])
def test_a_range_of_matlabs_is_refused(text):
    with pytest.raises(ocp.InputError, match="MATLAB"):
        ranges([f"beta={text}"], sampled=False)


def test_a_list_of_values():
    assert ranges(["a=1,10,100", "b=[0, 5]", "c=3:1:3"], False) == {
        "a": [1, 10, 100],
        "b": [0, 5],
        "c": [3, 2, 1],
    }
    with pytest.raises(ocp.InputError, match="decimal mark"):
        ranges(["a=0,5"], sampled=False)
