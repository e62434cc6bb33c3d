"""The workbook of a solve, against SciPy's integration of the values in its cells."""

import datetime

import numpy as np
import openpyxl
import pytest
from scipy.integrate import solve_ivp

import ocp


def planned(tmp_path, **control):
    problem = ocp.Problem(
        title="=HYPERLINK(1)",
        time={"end": 70, "unit": "days", "start_date": "2027-03-01"},
        states={
            "S": {"initial": 9900, "rate": "-0.4*(1 - u)*S*I/1e4"},
            "I": {"initial": 100, "rate": "0.4*(1 - u)*S*I/1e4 - 0.15*I", "max": 1200},
        },
        controls={"u": {"min": 0, "max": 0.9, "label": "=1+1", **control}},
        objective={"running": "u^2"},
    )
    ocp.write_results(ocp.solve(problem), tmp_path / "plan.xlsx")
    return openpyxl.load_workbook(tmp_path / "plan.xlsx")


@pytest.mark.parametrize(("control", "days"), [({}, 1), ({"hold": 7}, 7)])
def test_the_cases_are_those_of_the_rounded_values(tmp_path, control, days):
    book = planned(tmp_path, **control)
    header, *rows = book["Schedule"].values
    assert header[4:] == ("=1+1 (u)", "New infections", "S at the end", "I at the end")
    assert len(rows) == 70 // days
    states = [9900, 100]
    peak = 0
    for number, (first, last, _, _, u, cases, *after) in enumerate(rows):
        assert first == datetime.datetime(2027, 3, 1) + datetime.timedelta(days=number * days)
        assert (last - first).days == days - 1
        assert u == round(u, 3)

        def rates(_, x, u=u):
            new = 0.4 * (1 - u) * x[0] * x[1] / 1e4
            return [-new, new - 0.15 * x[1]]

        run = solve_ivp(rates, (0, days), states, t_eval=np.linspace(0, days, 400), rtol=1e-11).y
        assert [cases, *after] == pytest.approx([states[0] - run[0, -1], *run[:, -1]], rel=1e-6)
        states = run[:, -1]
        peak = max(peak, run[1].max())
    summary = dict(book["Summary"].values)
    if peak > 1200.02:
        assert float(summary["Constraint missed"].split()[6].rstrip(",")) == pytest.approx(
            peak - 1200, rel=0.02
        )
    else:
        assert "Constraints" in summary
    assert not any(
        cell.data_type == "f" for sheet in book for row in sheet.iter_rows() for cell in row
    )


def test_only_a_solve_has_a_workbook(cli, tmp_path):
    assert "only the result of a solve" in cli("compare", "ebola", "--out", tmp_path / "p.xlsx").err
    assert "Wrote" in cli("solve", "lockdown-start", "--out", tmp_path / "p.xlsx").out
    assert any(
        label.startswith("Choose")
        for label, _ in openpyxl.load_workbook(tmp_path / "p.xlsx")["Summary"].values
    )
