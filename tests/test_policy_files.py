"""Policies in CSV files, as spreadsheets save them."""

import pytest
from helpers import problem, solved

import ocp

# x(10) is the area under u: 2.5*0.25 + 7.5*0.5 for the policy below.
AREA = problem(10, {"x": (0, "u")}, {"u": (0, 1)}, terminal="x")


@pytest.fixture
def run(tmp_path):
    def with_policy(text, encoding="utf-8", model=AREA):
        (tmp_path / "policy.csv").write_bytes(text.encode(encoding))
        return ocp.simulate(model, control_file=tmp_path / "policy.csv").objective

    return with_policy


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "t,u\n0,0\n2.5,0.5\n10,0.5\n",
        "t;u\r\n0;0\r\n2,5;0,5\r\n10;0,5\r\n",
        "Política;;\n;;\nT;U;\n0;0;\n\n2,5;0,5;\n10;5,0E-01;\n;;\n",
        'sep=,\n"Time (days)","u"\n"0","0"\n"2,5","0,5"\n"10","0,5"',
        "u\tt\n0%\t0\n50%\t2.5\n50 %\t12\n",
        ",t,x,u,lambda_x\n0,0,9,0,1\n1,2.5,9,0.5,1\n2,10,9,0.5,1\n",
    ],
    ids=[
        "plain",
        "semicolons",
        "title and empty rows",
        "quoted",
        "tabs and percent",
        "saved trajectory",
    ],
)
def test_spreadsheet_forms(run, text, encoding):
    assert run(text, encoding) == pytest.approx(4.375)


def test_a_column_of_remarks_is_passed_over_aloud(run):
    with pytest.warns(ocp.ModelWarning, match="Remarks"):
        assert run("t,u,Remarks\n0,1,all out\n10,1,\n") == pytest.approx(10)


def test_two_rows_at_one_time_make_a_jump(run):
    assert run("t,u\n0,1\n3,1\n3,0\n10,0\n") == pytest.approx(3)


def test_rows_of_a_held_control_are_held(run):
    held = problem(10, {"x": (0, "u")}, {"u": {"hold": 5}}, terminal="x")
    assert run("t,u\n0,1\n5,0.2\n10,0.2\n", model=held) == pytest.approx(6)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("t,u\n0,0\n8,1\n", "covers t = 0 to 8, but the horizon runs from 0 to 10"),
        ("t,uu\n0,0\n10,1\n", "line 1: unknown column 'uu'. Did you mean 'u'"),
        ("t,u\n0,0,5\n10,1\n", "line 2: .*decimal comma"),
        ("t;u\n0;0,5\n10;0.5\n", "decimal mark or a thousands separator"),
        ("t;u\n0;0\n1.000;1\n", "decimal mark or a thousands separator"),
        ("t,u\n0,\n10,1\n", "line 2, column u: the cell is empty"),
        ("t,u\n0,#N/A\n10,1\n", "'#N/A' is not a number"),
        ("t,u\n0,0\n#REF!,1\n10,1\n", "'#REF!' is not a number"),
        ("t,u\n0,0\n10,1\n5,1\n", "line 4: time goes backward"),
        ("t,u,u\n0,0,0\n10,1,1\n", "two columns for u"),
        ("t,u\n0,0\n10,3\n", "3 is outside its bounds"),
        ("0,0\n10,1\n", "no header row"),
        ("t,x\n0,0\n10,1\n", "one for a control"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_named(run, text, said):
    with pytest.raises(ocp.InputError, match=f"policy.csv: .*{said}"):
        run(text)


@pytest.mark.parametrize("name", ["diphtheria", "ebola-linear-cost", "minimum-time"])
def test_a_saved_trajectory_replays(run, name):
    solution = solved(name)
    replayed = run(solution.to_frame().to_csv(index=False), model=solution.problem)
    assert replayed == pytest.approx(solution.objective, rel=1e-6)
