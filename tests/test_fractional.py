"""Caputo derivatives, against Mittag-Leffler closed forms and an Adams rule written here."""

import dataclasses
import math

import mpmath
import numpy as np
import pandas as pd
import pytest

import ocp
from ocp.epidemic.matignon import beyond_the_angle, no_root_on_the_right
from ocp.solving import memory_modes


def mittag_leffler(order, z, second=1):
    """By its series, which needs no more terms for the arguments here."""
    with mpmath.workdps(30):
        terms = (
            mpmath.mpf(z) ** k * mpmath.rgamma(mpmath.mpf(order) * k + second) for k in range(150)
        )
        return float(mpmath.fsum(terms))


def fractional(order, end, states, controls=None, running="0", **sections):
    return ocp.Problem(
        time={"end": end, "order": "alpha"},
        parameters={"alpha": order} | sections.pop("parameters", {}),
        states={
            name: {"initial": first, "rate": rate, **dict(*more)}
            for name, (first, rate, *more) in states.items()
        },
        controls=controls or {},
        objective={"running": running} | sections.pop("objective", {}),
        **sections,
    )


def decay(order):
    """The costate is 1 - E(-(2 - t)^order), and the control that, up to 0.5."""
    return fractional(order, 2, {"x": (1, "-x - u")}, {"u": {"min": 0, "max": 0.5}}, "x + u^2/2")


def sir(
    order=0.85, control=None, cap=(), rate="(1 - u)*0.5^alpha*S*I", running="I + u^2", **sections
):
    states = {
        "S": (0.98, f"-{rate}"),
        "I": (0.02, f"{rate} - 0.1^alpha*I", cap),
        "R": (0, "0.1^alpha*I"),
    }
    return fractional(
        order, 40, states, {"u": {"min": 0, "max": 0.9} | (control or {})}, running, **sections
    )


def by_adams(rates, initial, order, end, steps):
    """The implicit product trapezoidal rule, on an even grid."""
    k = np.arange(steps + 2.0)
    weights = np.diff(k ** (order + 1), 2)
    scale = (end / steps) ** order / math.gamma(order + 2)
    states = [np.array(initial, dtype=float)]
    past = np.zeros((steps + 1, len(initial)))
    past[0] = rates(0, states[0])
    for n in range(1, steps + 1):
        first = (n - 1) ** (order + 1) - (n - 1 - order) * n**order
        known = states[0] + scale * (first * past[0] + weights[: n - 1][::-1] @ past[1:n])
        x = states[-1]
        for _ in range(8):
            past[n] = rates(n * end / steps, x)
            x = known + scale * past[n]
        states.append(x)
    return np.array(states)


@pytest.mark.parametrize("order", [0.3, 0.5, 0.75, 0.95, 0.999])
def test_relaxation_is_a_mittag_leffler_function(order):
    run = ocp.simulate(fractional(order, 3, {"x": (1, "-x")}, running="x"))
    times = [0.01, 0.5, 3]
    assert list(run.to_frame(times).x) == pytest.approx(
        [mittag_leffler(order, -(t**order)) for t in times], rel=1e-7
    )
    assert run.objective == pytest.approx(3 * mittag_leffler(order, -(3**order), 2), rel=1e-8)


@pytest.mark.parametrize(("order", "method"), [(0.3, "direct"), (0.7, "sweep"), (0.999, "direct")])
def test_the_optimum_and_its_costate_have_closed_forms(order, method):
    solution = ocp.solve(decay(order), method=method)
    assert solution.status == "optimal"
    times = np.array([0.2, 1.0, 1.7])
    costates = np.array([1 - mittag_leffler(order, -((2 - t) ** order)) for t in times])
    frame = solution.to_frame(times)
    assert list(frame.columns) == ["t", "x", "u", "lambda_x"]
    assert list(frame.lambda_x) == pytest.approx(costates, abs=2e-3)
    assert list(frame.u) == pytest.approx(costates.clip(0, 0.5), abs=2e-3)
    nodes, weights = np.polynomial.legendre.leggauss(120)
    graded = ((nodes + 1) / 2) ** 3
    costates = np.array([1 - mittag_leffler(order, -((2 * s) ** order)) for s in graded])
    controls = costates.clip(0, 0.5)
    gained = 3 * ((nodes + 1) / 2) ** 2 * weights @ (controls**2 / 2 - costates * controls)
    assert solution.objective == pytest.approx(
        2 * mittag_leffler(order, -(2**order), 2) + gained, rel=2e-6
    )
    assert "__" not in str(solution.to_dict())


def test_too_few_terms_are_refused_by_the_true_kernel(monkeypatch):
    monkeypatch.setattr(
        memory_modes, "SETTINGS", dataclasses.replace(memory_modes.SETTINGS, terms=4, tries=1)
    )
    solution = ocp.solve(decay(0.6))
    assert solution.status == "inaccurate"
    assert [check.name for check in solution.checks if not check.passed] == ["true kernel"]


def test_order_one_is_the_ordinary_problem():
    document = decay(1).to_dict()
    del document["time"]["order"]
    del document["parameters"]
    solution = ocp.solve(decay(1))
    assert solution.objective == ocp.solve(ocp.Problem(**document)).objective
    assert "fractional order" not in [step.stage for step in solution.route]


FEATURES = {
    "hold": lambda: sir(control={"hold": 10}),
    "budget": lambda: sir(constraints={"integral": ["u <= 5"]}),
    "final": lambda: sir(constraints={"final": ["S >= 0.7"]}),
    "decision": lambda: sir(
        rate="(1 - u)*(1 - d)*0.5^alpha*S*I",
        decisions={"d": {"min": 0, "max": 0.5}},
        running="I + u^2 + 3*d^2",
    ),
    "series": lambda: sir(
        rate="(1 - u)*b*S*I", series={"b": {"times": [0, 15, 40], "values": [0.6, 0.3, 0.5]}}
    ),
    "max_change": lambda: sir(control={"max_change": 0.1}),
    "chosen time": lambda: sir(
        rate="(1 - u)*(0.5 - 0.2*step(t - s))*S*I",
        decisions={"s": {"min": 2, "max": 35}},
        objective={"terminal": "-0.05*s"},
    ),
    "cap": lambda: sir(cap={"max": 0.1}, running="0.1*I + u^2"),
    "peak": lambda: sir(objective={"terminal": "30*max(I)"}, control={"hold": 8}),
}


@pytest.mark.parametrize(
    "feature",
    [pytest.param(name, marks=[pytest.mark.slow] * (name != "hold")) for name in FEATURES],
)
def test_other_features_with_an_order(feature):
    solution = ocp.solve(FEATURES[feature]())
    assert solution.status == "optimal", solution.message
    steps = 2000
    times = np.linspace(0, 40, steps + 1)
    u = np.mean([solution.to_frame((times + side).clip(0, 40)).u for side in (-1e-6, 1e-6)], axis=0)
    contact = (1 - u) * (1 - solution.decisions.get("d", 0)) * 0.5**0.85
    if feature == "series":
        contact = (1 - u) * np.interp(times, [0, 15, 40], [0.6, 0.3, 0.5])
    if feature == "chosen time":
        contact = (1 - u) * (
            0.5 - 0.2 * ((times - solution.decisions["s"]) * steps / 40 + 0.5).clip(0, 1)
        )

    def rates(t, x):
        new = contact[round(t * steps / 40)] * x[0] * x[1]
        return [-new, new - 0.1**0.85 * x[1]]

    # The even grid cannot follow the last instants, in which a control may shoot up.
    final = solution.to_frame([38])
    assert [final.S.item(), final.I.item()] == pytest.approx(
        by_adams(rates, [0.98, 0.02], 0.85, 40, steps)[steps * 38 // 40], rel=3e-4
    )


@pytest.mark.slow
def test_groups_with_an_order_each():
    problem = ocp.Problem(
        time={"end": 2},
        groups={"g": 2},
        states={"x[g]": {"initial": 1, "rate": "-x[g] - u[g]", "order": [0.7, 0.9]}},
        controls={"u[g]": {"min": 0, "max": 0.5}},
        objective={"running": "sum(x[a] + u[a]^2/2 for a in g)"},
    )
    assert ocp.solve(problem).objective == pytest.approx(0.5932491548 + 0.5457896584, rel=2e-6)


def test_both_methods_agree_and_the_slope_in_the_order_is_right():
    comparison = ocp.compare(decay(0.7))
    assert (comparison.agree, comparison.independent) == (True, True)
    low, high = (
        point.objective for point in ocp.scan(decay(0.7), {"alpha": [0.69, 0.71]}, jobs=1).points
    )
    assert ocp.sensitivity(comparison.direct)["alpha"] == pytest.approx(
        (high - low) / 0.02, rel=2e-3
    )


def test_a_scan_over_the_order_draws_a_curve_for_each():
    study = ocp.scan(decay(0.7), {"alpha": [0.6, 0.8, 1]}, of="x")
    assert [point.value for point in study.points] == pytest.approx(
        [mittag_leffler(a, -(2**a)) for a in (0.6, 0.8, 1)]
    )
    assert len(study.plot().axes[-1].lines) == 3


@pytest.mark.slow
def test_strategies_and_a_robust_policy():
    _, row = ocp.strategies(sir()).strategies
    assert row.status == "optimal"
    assert row.averted > 0
    uncertain = ocp.Problem(
        **decay(0.7).to_dict() | {"uncertainty": {"alpha": {"values": [0.7, 0.9]}}}
    )
    found = ocp.robust(uncertain)
    assert found.status == "optimal"
    # One policy for both orders costs a little more than one for each.
    assert 0 < found.objective - (0.5932491548 + 0.5457896584) / 2 < 1e-3


def test_a_fit_recovers_the_order():
    def rates(_, x):
        return [-0.6 * x[0] * x[1], 0.6 * x[0] * x[1] - 0.2 * x[1]]

    truth = by_adams(rates, [0.98, 0.02], 0.8, 40, 2000)[50::50, 1]
    data = pd.DataFrame(
        {"t": np.arange(1.0, 41), "I": truth + np.random.default_rng(0).normal(0, 0.001, 40)}
    )
    problem = fractional(
        1,
        40,
        {"S": (0.98, "-b*S*I"), "I": (0.02, "b*S*I - 0.2*I")},
        parameters={"b": 0.4},
        fit={
            "estimate": {"alpha": {"min": 0.4}, "b": {"min": 0}},
            "observe": {"I": {"value": "I"}},
        },
    )
    found = ocp.fit(problem, data=data, starts=1)
    assert found.status == "optimal"
    assert found.intervals["alpha"][0] < 0.8 < found.intervals["alpha"][1] < 0.81


def test_stability_turns_at_matignons_order():
    def endemic(order):
        new = "1.5*S*I*(1 + 20*I)"
        analysis = ocp.analyze(
            fractional(order, 9, {"S": (0.6, f"0.02 - {new} - 0.02*S"), "I": (0.01, f"{new} - I")})
        )
        assert {proof.holds for proof in analysis.proofs.values()} == {None}
        return analysis.equilibria[1].stable

    assert (endemic(0.661), endemic(0.663)) == (True, False)


@pytest.mark.parametrize("seed", range(6))
def test_several_orders_against_the_roots_of_a_polynomial(seed):
    """With orders of k/10, s = w^10 turns the characteristic equation into a polynomial in w."""
    generator = np.random.default_rng(seed)
    (a, b), (c, d) = jacobian = generator.normal(size=(2, 2)) + np.array([[-0.3, 1], [-1, -0.3]])
    first, second = generator.integers(3, 11, 2)
    w = np.polynomial.Polynomial([0, 1])
    roots = ((w**first - a) * (w**second - d) - b * c).roots()
    assert no_root_on_the_right(jacobian, np.array([first, second]) / 10) == beyond_the_angle(
        roots, 0.1
    )


def test_the_adjoint_is_printed_right_sided():
    text = ocp.derive(decay(0.7)).to_text()
    assert "D[alpha](x) = -x - u" in text
    assert "D_right[alpha](lambda_x) = 1 - lambda_x" in text
    assert "I_right[1 - alpha](lambda_x(t_f)) = 0" in text


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: decay(1.2), "at most 1"),
        (lambda: decay(0), "above 0"),
        (lambda: sir(rate="(1 - u)*S*I(t - 1)"), "a delay of a state"),
        (lambda: sir(events=[{"at": 3, "set": {"S": "S/2"}}]), "by an event"),
        (lambda: ocp.Problem(time={"end": 1, "kernel": "ABC"}, states={}), "Other kernels"),
    ],
)
def test_what_is_refused(make, words):
    with pytest.raises(ocp.InputError, match=words):
        make()


def test_levels_are_refused_by_name():
    document = decay(0.7).to_dict() | {"controls": {"u": {"levels": [0, 0.5], "hold": 1}}}
    assert "a fractional order together with levels" in ocp.solve(ocp.Problem(**document)).message
