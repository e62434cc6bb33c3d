"""Strategies, their ranking, and the sensitivity of the optimum."""

import pytest
from helpers import case, edited, problem
from hypothesis import given
from hypothesis import strategies as st

import ocp
from ocp.studies.cost_effectiveness import rank


def test_published_icers():
    ranks = rank([(0, 0), (140117791, 3551), (248112291, 6023), (304301903, 6720)])
    assert [entry.icer for entry in ranks[1:]] == pytest.approx([39459, 43687, 80616], abs=1)
    assert not any(entry.dominance for entry in ranks)


def test_both_kinds_of_dominance():
    ranks = rank([(0, 0), (100, 10), (300, 8), (400, 12), (500, 30), (450, 20)])
    assert [entry.dominance for entry in ranks] == [
        None,
        None,
        "simple",
        "extended",
        None,
        "extended",
    ]
    assert [entry.icer for entry in ranks] == [None, 10, None, None, 20, None]


@given(
    st.lists(st.tuples(st.integers(-20, 50), st.integers(-20, 50)), min_size=1, max_size=8),
    st.floats(0.01, 60),
)
def test_the_frontier_holds_the_best_choice_at_any_willingness_to_pay(pairs, willingness):
    benefits = [willingness * effect - cost for cost, effect in pairs]
    kept = [
        benefit for benefit, entry in zip(benefits, rank(pairs), strict=True) if not entry.dominance
    ]
    assert max(kept) == pytest.approx(max(benefits))


def test_the_strategies_of_diphtheria():
    rows = {row.controls: row for row in ocp.strategies(case("diphtheria")).strategies}
    expected = {(): 397179630.6, ("u1",): 52518231, ("u2",): 1472.921407, ("u1", "u2"): 1455.676925}
    assert {controls: row.objective for controls, row in rows.items()} == pytest.approx(
        expected, rel=1e-6
    )
    assert [row.dominated for row in rows.values()] == [False, True, False, False]
    assert rows["u1",].cost == pytest.approx(
        0.3 / 2 * 60, rel=1e-3
    )  # u1 stays at 1 almost to the end
    assert rows["u2",].peak == pytest.approx(1386)


def test_infections_averted_and_the_files_own_measures():
    baseline, vaccinated = ocp.strategies(case("ebola")).strategies
    # All who were ever infected have either recovered, at the rate mu*I, or are still infected.
    ends = [row._result.to_frame([100]).I[0] for row in (baseline, vaccinated)]
    days_averted = baseline.objective - (vaccinated.objective - vaccinated.cost)
    assert vaccinated.averted == pytest.approx(0.032 * days_averted + ends[0] - ends[1])
    _, own = ocp.strategies(edited("ebola", strategies={"cost": "A*u^2", "effect": "I"})).strategies
    assert (own.cost, own.averted) == pytest.approx((2 * vaccinated.cost, days_averted))


def test_named_subsets_and_an_infeasible_one():
    study = ocp.strategies(edited("diphtheria", states__I__max=2000), subsets=[["u1"]])
    assert [(row.controls, row.status, row.dominated) for row in study.strategies] == [
        ((), "baseline", False),
        (("u1",), "infeasible", None),
    ]


def everywhere():
    """A parameter in each place where one can act."""
    return problem(
        "T",
        {
            "x": (
                "x0",
                "-k*x(t - tau) + u*(1 + step(t - on))",
                {"history": "x0 + h*t", "min": "floor"},
            )
        },
        {"u": {"min": "-cap", "max": 1}},
        "x^2 + w2*u^2",
        "g*x",
        parameters={
            "T": 3,
            "tau": 0.5,
            "x0": 2,
            "k": 0.3,
            "h": 0.4,
            "on": 0.8,
            "floor": 0.3,
            "cap": 0.6,
            "w": 0.7,
            "w2": "w^2",
            "g": 0.5,
        },
    )


@pytest.mark.parametrize(
    ("model", "skipped", "every"),
    [
        (everywhere(), {"T", "tau"}, 1),
        (case("ebola-linear-cost"), set(), 1),
        (case("goddard"), set(), 1),
        (case("covid-sivr-supply"), set(), 5),
    ],
    ids=["everywhere", "bang-bang", "free time", "constraints"],
)
@pytest.mark.slow
def test_sensitivities_match_finite_differences(model, skipped, every):
    solution = ocp.solve(model)
    slopes = ocp.sensitivity(solution)
    assert set(slopes) == set(model.parameters) - skipped
    for name, slope in list(slopes.items())[::-every]:
        value = model.parameters[name]
        up, down = (
            ocp.solve(model.with_parameters(**{name: value * f})).objective for f in (1.005, 0.995)
        )
        # As elasticities; the difference is itself uncertain by the tolerance over the step.
        assert slope * value / solution.objective == pytest.approx(
            (up - down) / 0.01 / solution.objective, abs=2e-4, rel=2e-3
        ), name


def test_a_delay_that_is_zero_is_still_a_delay():
    assert "tau_u" not in ocp.sensitivity(ocp.solve(case("seir-delay-zero")))


@pytest.mark.slow
def test_a_benchmark_shows_failures_as_failures(tmp_path):
    result = ocp.benchmark(["covid-seir", "moving-target"], repeats=1)
    main = {(run.problem, run.method): run for run in result.runs if run.main}
    assert main["covid-seir", "sweep"].error < 1e-6
    assert (main["moving-target", "textbook"].status, main["moving-target", "textbook"].error) == (
        "failed",
        None,
    )
    names = {path.name for path in ocp.write_results(result, tmp_path)}
    assert {
        "benchmark.html",
        "benchmark.md",
        "benchmark.csv",
        "work-precision.png",
        "convergence.png",
    } <= names
    assert "| moving-target | textbook | failed |" in (tmp_path / "benchmark.md").read_text()
