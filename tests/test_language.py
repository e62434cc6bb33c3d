"""Groups, series, decisions, events and limits on change: what they mean, and how they are
refused."""

import datetime

import numpy as np
import openpyxl
import pytest
from helpers import OPTIMA, case, edited, problem, sir, solved
from hypothesis import given, settings
from hypothesis import strategies as st

import ocp

GROUPED = """
time = { end = 10 }
groups = { age = ["child", "adult"] }
[parameters]
"N[age]" = [2, 3]
"C[age, age]" = [[1, 2], [3, 4]]
[states]
"x[age]" = { initial = "N[age]", rate = "-0.01*sum(C[age, j]*x[j] for j in age)" }
"""


def loaded(tmp_path, text, **files):
    for name, content in files.items():
        (tmp_path / f"{name}.csv").write_text(content)
    (tmp_path / "m.toml").write_text(text)
    return ocp.load(tmp_path / "m.toml")


def optimum(model):
    solution = ocp.solve(model)
    assert solution.status == "optimal", solution.message
    return solution.objective


@settings(max_examples=4)
@given(st.integers(0, 10**6), st.integers(2, 3))
def test_groups_and_series_have_the_optimum_of_the_model_written_out(seed, count):
    generator, members = np.random.default_rng(seed), range(1, count + 1)
    contacts, (first, second, third) = (
        generator.uniform(0.1, 0.4, (count, count)),
        generator.uniform(0.5, 1.5, 3),
    )
    short = ocp.Problem(
        time={"end": 20},
        groups={"g": count},
        parameters={"C[g, g]": contacts},
        series={"b": {"times": [0, 8, 20], "values": [first, second, third]}},
        states={
            "I[g]": {
                "initial": "0.01*g",
                "rate": "b*(1 - I[g])*sum(C[g, j]*I[j] for j in g) - (0.2 + u[g])*I[g]",
            }
        },
        controls={"u[g]": {"min": 0, "max": 1}},
        objective={"running": "sum(I) + sum(u[k]^2 for k in g)"},
    )
    b = f"({first} + {second - first}*min(t, 8)/8 + {third - second}*max(t - 8, 0)/12)"
    forces = {i: " + ".join(f"{contacts[i - 1, j - 1]}*I{j}" for j in members) for i in members}
    states = {
        f"I{i}": (0.01 * i, f"{b}*(1 - I{i})*({forces[i]}) - (0.2 + u{i})*I{i}") for i in members
    }
    by_hand = problem(
        20,
        states,
        {f"u{i}": (0, 1) for i in members},
        " + ".join(f"I{i} + u{i}^2" for i in members),
    )
    assert optimum(short) == pytest.approx(optimum(by_hand), rel=2e-6)


@settings(max_examples=3)
@given(st.floats(0.1, 0.4), st.floats(0, 0.3))
def test_max_change_has_the_optimum_of_the_model_written_out(change, history):
    control, x, cost = {"min": 0, "max": 1, "history": history}, (0, "u - x"), "(x - 1)^2 + 0.1*u^2"
    held = problem(6, {"x": x}, {"u": control | {"hold": 1, "max_change": change}}, cost)
    paths = {"path": [f"u - u(t - 1) <= {change}", f"u(t - 1) - u <= {change}"]}
    assert optimum(held) == pytest.approx(
        optimum(problem(6, {"x": x}, {"u": control | {"hold": 1}}, cost, constraints=paths)),
        rel=2e-6,
    )


def test_a_limit_on_the_rate_of_change():
    # u = min(t/2, 1), so J = 2/3.
    control = {"min": 0, "max": 1, "max_change": 0.5}
    model = problem(4, {"x": (0, "u")}, {"u": control}, "(u - 1)^2")
    solution = ocp.solve(model)
    assert solution.objective == pytest.approx(2 / 3, rel=1e-6)
    assert list(solution.to_frame([1, 3]).u) == pytest.approx([0.5, 1], abs=1e-3)
    assert solution.policy.startswith("u rising from 0 to")
    assert "faster than its max_change" in ocp.simulate(model, controls={"u": 1}).violations[0]


def test_a_members_entry_replaces_the_general_one():
    stages = {
        "X[stage]": {"initial": 0, "rate": "X[stage - 1] - X[stage]"},
        "X[1]": {"initial": 1, "rate": "-X[1]"},
    }
    frame = ocp.simulate(ocp.Problem(time={"end": 2}, groups={"stage": 4}, states=stages)).to_frame(
        [2]
    )
    assert frame.X_4[0] == pytest.approx(np.exp(-2) * 8 / 6)


def test_a_matrix_is_put_in_order_by_its_labels(tmp_path):
    text = GROUPED.replace("[[1, 2], [3, 4]]", '{ file = "c.csv" }')
    assert (
        loaded(tmp_path, text, c=",adult,child\nadult,4,3\nchild,2,1\n").parameters
        == loaded(tmp_path, GROUPED).parameters
    )


def test_a_member_or_a_whole_group_is_set(tmp_path):
    model = loaded(tmp_path, GROUPED)
    assert model.with_parameters(N_adult=7).parameters["N_adult"] == 7
    assert ocp.simulate(model.with_parameters(N=0)).to_frame([10]).x_child[0] == 0
    assert ocp.Problem(**model.with_parameters(N_adult=7).to_dict()).parameters["N_child"] == 2


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("[3, 4]]", "[3]]", r"parameters.C\[age, age\].*row 2 has 1 values"),
        ("x[j] for", "x[j + 1] for", r"states.x\[age\].rate.*outside age"),
        ("x[j] for", "x[elder] for", "'elder' is no member of age"),
        ('"N[age]",', '"N",', r"Write N\[age\], or sum"),
        ("[states]", "N_child = 1\n[states]", "'N_child' is declared twice"),
        ('"-0.01*', '"-rho*', r"states.x\[age\].rate \(child\): unknown name 'rho'"),
        (
            "[states]",
            "[series]\nb = { times = [0, 5], values = [1, 2] }\n[states]\ny = { initial = 0, "
            "rate = 'b' }",
            "series.b: covers t = 0 to 5",
        ),
        (
            "[states]",
            "[decisions]\nd = { min = 2, max = 1 }\n[states]",
            "decisions.d: min 2 is above",
        ),
        ("[states]", "[controls]\nu = { levels = [0, 1] }\n[states]", "needs a hold"),
        (
            "[states]",
            "[controls]\nu = { min = 1, max_change = 1 }\n[states]",
            "counts from the history",
        ),
        ("[states]", "[[events]]\nat = 1\nset = { y = 1 }\n[states]", "only a state can be set"),
        ("[states]", "[objective]\nrunning = 'x_child(3)'\n[states]", "only in the terminal cost"),
        ("[states]", "[objective]\nterminal = 'x_child(30)'\n[states]", "after the end"),
    ],
)
def test_bad_input_names_the_place(tmp_path, old, new, words):
    with pytest.raises(ocp.InputError, match=words):
        loaded(tmp_path, GROUPED.replace(old, new))


SERIES = """
time = { end = 4, unit = "days", start_date = 2020-03-01 }
series = { b = { file = "b.csv" } }
states = { x = { initial = 0, rate = "b" } }
controls = { u = {} }
objective = { running = "(u - b)^2", terminal = "x" }
"""


def test_a_series_by_dates_from_csv_or_a_workbook_is_saved_with_its_solution(tmp_path):
    book = openpyxl.Workbook()
    for row in [("date", "b"), (datetime.date(2020, 2, 29), 0), (datetime.date(2020, 3, 6), 6)]:
        book.active.append(row)
    book.save(tmp_path / "b.xlsx")
    solution = ocp.solve(loaded(tmp_path, SERIES, b="date;b\n29.02.2020;0\n06.03.2020;6\n"))
    assert solution.objective == pytest.approx(12)
    assert optimum(loaded(tmp_path, SERIES.replace("csv", "xlsx"))) == pytest.approx(12)
    (tmp_path / "b.csv").unlink()
    saved = ocp.load_solution(ocp.save_solution(solution, tmp_path / "s.json"))
    assert ocp.simulate(saved.problem).to_frame([4]).x[0] == pytest.approx(12)


def test_a_series_that_is_held_and_repeats():
    term = {"times": [0, 3], "values": [1, 0], "between": "hold", "repeat": 5}
    assert ocp.simulate(
        problem(12, {"x": (0, "b")}, {}, terminal="x", series={"b": term})
    ).objective == pytest.approx(8)


def test_a_decision_is_fixed_by_set_and_saved(cli, tmp_path):
    free = cli("solve", "lockdown-start", "--json", "--out", tmp_path).json
    fixed = cli("solve", "lockdown-start", "--set", "start=10", "--json").json
    assert free["decisions"]["start"] == pytest.approx(14.18021, abs=1e-3)
    assert (fixed["status"], fixed["decisions"]) == ("optimal", {"start": 10})
    assert fixed["objective"] == pytest.approx(
        cli("simulate", "lockdown-start", "--set", "start=10", "--json").json["objective"]
    )
    assert ocp.load_solution(tmp_path).decisions == free["decisions"]


def test_sensitivities_through_a_chosen_time_an_event_and_a_peak():
    model = edited(
        "lockdown-start",
        parameters={"length": 20, "kept": 0.9, "weight": 2},
        definitions__u="0.5*(step(t - start) - step(t - start - length))",
        objective__terminal="S(0) - S + weight*max(I)",
        events=[{"at": 5, "set": {"S": "kept*S"}}],
    )
    for name, slope in ocp.sensitivity(ocp.solve(model)).items():
        up, down = (
            optimum(model.with_parameters(**{name: model.parameters[name] * f}))
            for f in (1.002, 0.998)
        )
        assert slope == pytest.approx((up - down) / (0.004 * model.parameters[name]), rel=5e-3)


@pytest.mark.parametrize(
    ("name", "method", "words"),
    [
        ("pulse-vaccination", "sweep", "an event"),
        ("waypoint", "sweep", "a value at one time"),
        ("free-initial", "sweep", "initial value"),
        ("on-off", "textbook", "levels"),
        ("lockdown-start", "textbook", "decisions"),
    ],
)
def test_a_method_refuses_by_name(name, method, words):
    solution = ocp.solve(case(name), method=method)
    assert (solution.status, words in solution.message) == ("failed", True)


@pytest.mark.parametrize("name", ["lockdown-start", "measured-contacts", "on-off"])
def test_the_sweep_follows(name):
    assert solved(name, "sweep").objective == pytest.approx(OPTIMA[name]["objective"], rel=2e-6)


def test_a_peak_cannot_be_pushed_up():
    assert "can only be kept low" in ocp.solve(sir(running="u^2", terminal="-max(I)")).message


def test_levels_that_cannot_meet_a_constraint():
    model = problem(3, {"x": (0, "w", {"final": 1.5})}, {"w": {"levels": [0, 1], "hold": 1}}, "w")
    solution = ocp.solve(model)
    assert (solution.status, "none of the 8 schedules" in solution.message) == ("infeasible", True)


def test_levels_report_the_relaxed_bound():
    solution = ocp.solve(
        problem(1, {"x": (0, "w")}, {"w": {"levels": [0, 1], "hold": 1}}, "1 + (w - 0.4)^2")
    )
    assert (solution.objective, solution.relaxed_bound) == pytest.approx((1.16, 1))


def test_an_infeasible_decision():
    model = edited("pulse-vaccination", constraints={"final": ["max(I) <= 0.005"]})
    assert ocp.solve(model).status == "infeasible"


def test_derive_shows_the_added_conditions():
    text = ocp.derive(case("pulse-vaccination")).to_text()
    assert "lambda_S(5-) = (1 - p1)*lambda_S(5+)" in text
    assert "G_p1 = 20*p1 - S(5-)*lambda_S(5+)" in text
    assert "H(start-) - H(start+)" in ocp.derive(case("lockdown-start")).to_text()


def test_groups_share_a_panel_and_are_added_up(cli):
    assert len(solved("three-ages").plot().axes) == 3
    assert "I (sum of 3)  1000 " in cli("simulate", "three-ages").out
