"""Models that invite a confident wrong answer."""

import itertools
from math import exp, lgamma, pi, sqrt

import casadi as ca
import numpy as np
import pytest
from helpers import assert_as_expected, edited, expected, problem, sir, solved
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import ocp
from ocp.numerics.intervals import Enclosure, Interval
from ocp.results.simulation import trajectory_of

METHODS = ["direct", "sweep"]
PULSE = "exp(-(({})/{w})^2)/({w}*sqrt(pi))"


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", expected("traps"))
def test_traps(name, method):
    assert_as_expected("traps", name, method)


@pytest.mark.parametrize(
    ("inflow", "others", "total"),
    [
        (PULSE.format("t - 6.13", w=1e-5), {}, 1),
        ("1e-6/pi/(1e-12 + (t - 6.13)^2)", {}, 1 - 1e-6 / pi * (1 / 6.13 + 1 / 3.87)),
        ("500*(tanh((t - 7)/1e-5) - tanh((t - 7.001)/1e-5))", {}, 1),
        ("1e4*step(5e-5 - abs(t - 3.33))", {}, 1),
        ("1e4*max(0, 0, 1 - abs(t - 3.33)*1e4)", {}, 1),
        ("sin(pi*t/7.3)^20000", {}, 7.3 * exp(lgamma(10000.5) - lgamma(10001)) / sqrt(pi)),
        (PULSE.format("s - 6.13", w=1e-4), {"s": (0, "1")}, 1),
        ("0.1*s*" + PULSE.format("s - 2", w=1e-4), {"s": (1, "0.1*s")}, 1),
        ("y(t - 8)", {"y": (0, "0", {"history": PULSE.format("t + 3.3", w=1e-3)})}, 1),
    ],
    ids=["Gauss", "Lorentz", "tanh", "step", "max", "power", "timer", "state", "history"],
)
def test_no_pulse_is_too_narrow(inflow, others, total):
    model = problem(10, {"x": (0, f"{inflow} - u"), **others}, {"u": {}}, "u^2", "x^2")
    assert ocp.simulate(model).objective == pytest.approx(total**2, rel=1e-6)
    solution = ocp.solve(model)
    assert (solution.status, solution.objective) == (
        "optimal",
        pytest.approx(total**2 / 11, rel=1e-6),
    )


def test_a_constraints_worst_point_is_found_between_samples():
    model = problem(1, {"x": (0, "cos(t/0.3)/0.3")}, {}, constraints={"path": ["x <= 0.9999"]})
    assert ocp.simulate(model).violations[0].startswith("x <= 0.9999 fails by 0.0001 at t = 0.471")


@pytest.mark.parametrize("cap", ["I - 0.06 - 1e9*step(10 - t) <= 0", "I + 1e5 <= 100000.06"])
def test_a_cap_holds_however_it_is_written(cap):
    solution = ocp.solve(sir(running="I + 10*u^2", constraints={"path": [cap]}))
    assert solution.status == "optimal"
    assert solution.to_frame(np.linspace(0, 100, 20001)).I.max() == pytest.approx(0.06, rel=2e-6)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("added", ["1e7", "1e12*exp(-t/50)", "1e3*(S + I + R)"])
def test_what_no_policy_changes_changes_no_policy(added, method):
    running = ocp.load("ebola-linear-cost").to_dict()["objective"]["running"]
    solution = ocp.solve(
        edited("ebola-linear-cost", objective__running=f"{added} + {running}"), method=method
    )
    assert solution.status == "optimal"
    assert [arc.kind for arc in solution.arcs] == ["maximum", "minimum"]
    assert solution.arcs[0].end == pytest.approx(solved("ebola-linear-cost").arcs[0].end, abs=0.01)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("end", "controls", "running", "terminal", "optimum"),
    [
        (1, {"u": {"min": -1, "max": 1, "guess": 0}}, "1 - x^2", None, 2 / 3),
        (1, {"u": {"guess": 0}}, "u^2", "(x^2 - 1)^2", 0.75),
        (1, {"u": (0, 1)}, "3*u*(1 - u) + 1 + (0.3 - t)*u", None, 1 - 0.7**2 / 2),
    ],
    ids=["singular maximum", "saddle", "concave"],
)
def test_a_refuted_answer_leads_on_to_the_optimum(
    end, controls, running, terminal, optimum, method
):
    solution = ocp.solve(problem(end, {"x": (0, "u")}, controls, running, terminal), method=method)
    assert (solution.status, solution.objective) == ("optimal", pytest.approx(optimum, rel=1e-6))


def test_the_textbook_sweep_does_not_certify_a_singular_maximum():
    model = problem(1, {"x": (0, "u")}, {"u": (-1, 1)}, "1 - x^2")
    solution = ocp.solve(model, method="textbook", steps=50)
    assert solution.status == "inaccurate"
    assert "not a minimum" in solution.message


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.slow
def test_a_control_that_chatters_is_named_with_the_infimum(method):
    solution = ocp.solve(
        problem(1, {"x": (0, "u")}, {"u": (-1, 1)}, "2 + x^2 - u^2"), method=method
    )
    assert solution.status == "inaccurate"
    assert "u alternates ever faster between -1 and 1. The infimum of J is 1." in solution.message
    assert 1 < solution.objective < 1.0001


@pytest.mark.parametrize("seed", range(4))
def test_no_needle_or_smooth_change_improves_an_optimal_control(seed):
    """By SciPy alone. The effect of distancing is S-shaped, so H is not convex."""
    random = np.random.default_rng(seed)
    half, price, square = random.uniform([0.1, 0.02, 0], [0.4, 0.06, 0.03])
    contact = f"0.5*(1 - 0.8*u^2/({half} + u^2))"
    solution = ocp.solve(sir(contact, f"I + {price}*u + {square}*u^2", (0, 1)))
    assert solution.status == "optimal"
    policy = trajectory_of(solution).policy

    def objective(change, marks=()):
        y, edges = [0.99, 0.01, 0], np.union1d(policy.edges, marks)
        for span in itertools.pairwise(edges):
            middle = np.mean(span)

            def rates(t, y, middle=middle):
                u = np.clip(change(t, middle, policy(np.array(t), middle).item()), 0, 1)
                new = 0.5 * (1 - 0.8 * u**2 / (half + u**2)) * y[0] * y[1]
                return [-new, new - 0.25 * y[1], y[1] + price * u + square * u**2]

            y = solve_ivp(rates, span, y, method="DOP853", rtol=1e-9, atol=1e-13).y[:, -1]
        return y[-1]

    least = objective(lambda t, middle, u: u) * (1 - 1e-6)
    for _ in range(8):
        start, width, value, size, wave = random.uniform(
            [0, 0.01, 0, -0.02, 0], [60, 2, 1, 0.02, 0.3]
        )

        def needle(t, middle, u, start=start, width=width, value=value):
            return value if start < middle < start + width else u

        assert objective(needle, [start, start + width]) >= least
        assert (
            objective(lambda t, middle, u, size=size, wave=wave: u + size * np.cos(wave * t))
            >= least
        )


@given(st.floats(-4, 4), st.floats(0, 3), st.floats(0.1, 2))
def test_interval_bounds_hold_every_value(low, width, p):
    x, q = ca.SX.sym("x"), ca.SX.sym("q")
    functions = [
        ca.sin,
        ca.cos,
        ca.tan,
        ca.exp,
        ca.log,
        ca.sqrt,
        ca.cosh,
        ca.sinh,
        ca.tanh,
        ca.fabs,
    ]
    terms = [f(q * x) for f in [*functions, ca.asin, ca.acos, ca.atan]]
    terms += [x**-3, x**q, q**x, x**201, x**-201, ca.fmin(x, q) / (x - q), x * (q - x) * (x >= q)]
    terms = ca.vertcat(*terms, ca.jacobian(ca.vertcat(*terms), x))
    bounds = Enclosure([x, q], terms)(
        Interval(np.array([low]), np.array([low + width])), np.array([p])
    )
    values = ca.Function("f", [x, q], [terms])(np.linspace(low, low + width, 50)[None], p).full().T
    slack = 1e-9 * (1 + np.fmin(np.abs(values), 1e12))
    inside = (values >= bounds.low - slack) & (values <= bounds.high + slack)
    assert (inside | ~(np.abs(values) < 1e12)).all()
