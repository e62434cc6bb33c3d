"""Problems of every supported kind whose optimum is known in closed form."""

from math import e, exp, log, sqrt, tanh

import pytest
from helpers import problem

import ocp

FREE = {"min": 0.2, "max": 20}
# name: (the problem, its optimum)
KNOWN = {
    # Riccati's equation, from a start other than 0.
    "terminal cost": (
        lambda: problem(3.5, {"x": (3, "u")}, {"u": {}}, "x^2 + u^2", "4*x^2", start=2),
        9 * (4 + tanh(1.5)) / (1 + 4 * tanh(1.5)),
    ),
    # The least energy to move a distance d in time T is 12*d^2/T^3.
    "fixed final state": (
        lambda: problem(
            4, {"x": (0, "v", {"final": 500}), "v": (0, "u", {"final": 0})}, {"u": {}}, "u^2"
        ),
        12 * 500**2 / 4**3,
    ),
    "free time, fixed state": (
        lambda: problem(FREE, {"x": (0, "u", {"final": 3})}, {"u": {}}, "1 + u^2"),
        6,
    ),
    # With u constant, J = T*(1 + u^2) + 4*(3 - u*T)^2; so u = 1 and 3 - T = 1/4.
    "free time, free state": (
        lambda: problem(FREE, {"x": (0, "u")}, {"u": {}}, "1 + u^2", "4*(x - 3)^2"),
        5.75,
    ),
    # J = (1 + T^2)^2/T is least at T^2 = 1/3.
    "final state on a curve": (
        lambda: problem(
            FREE, {"x": (0, "u")}, {"u": {}}, "u^2", constraints={"final": ["x == 1 + t^2"]}
        ),
        16 * sqrt(3) / 9,
    ),
    # Two time units to speed up, three at the limit, two to stop.
    "least time under a speed limit": (
        lambda: problem(
            FREE,
            {"x": (0, "v", {"final": 10}), "v": (0, "u", {"final": 0, "max": 2})},
            {"u": (-1, 1)},
            terminal="t",
        ),
        7,
    ),
    # Invest until one time unit is left, then consume.
    "bang-bang": (
        lambda: problem(3, {"x": (1, "u*x")}, {"u": (0, 1)}, "(1 - u)*x", sense="max"),
        e**2,
    ),
    # The gap closes at the rate 3/2, and then u = 1/2 is singular.
    "singular arc": (lambda: problem(3, {"x": (1, "u")}, {"u": (-1, 1)}, "(x - t/2)^2"), 2 / 9),
    # x = 3*t*(1 - t).
    "budget": (
        lambda: problem(
            1,
            {"x": (0, "u", {"final": 0})},
            {"u": {}},
            "x",
            sense="max",
            constraints={"integral": ["u^2 <= 3"]},
        ),
        0.5,
    ),
    "mixed constraint": (
        lambda: problem(
            1,
            {"x": (2, "u")},
            {"u": {"min": 0}},
            terminal="x",
            sense="max",
            constraints={"path": ["u <= x"]},
        ),
        2 * e,
    ),
    # u = sqrt(2) - t until the bound is met, then 0.
    "state bound": (
        lambda: problem(3, {"x": (0, "u", {"max": 1})}, {"u": {}}, "u^2 - 2*x"),
        -(sqrt(2) ** 3) / 3 - 2 * (3 - sqrt(2)),
    ),
    "final inequality over five decades": (
        lambda: problem(
            20,
            {"I": (1e6, "-(0.1 + u)*I")},
            {"u": (0, 1)},
            "u^2",
            constraints={"final": ["I <= 10"]},
        ),
        20 * (log(1e5) / 20 - 0.1) ** 2,
    ),
    "path equality": (
        lambda: problem(
            1,
            {"x": (0, "u + v", {"final": 3})},
            {"u": {}, "v": {}},
            "u^2 + v^2",
            constraints={"path": ["u == 2*v"]},
        ),
        5,
    ),
    # Each period of length h misses a straight line by h^3/12.
    "hold": (
        lambda: problem(3.5, {"x": (0, "u")}, {"u": {"hold": 1}}, "(u - t)^2"),
        (3 + 0.5**3) / 12,
    ),
    # J is one over the integral of the squared gain.
    "step": (
        lambda: problem(1, {"x": (0, "(1 + step(t - 0.4))*u", {"final": 1})}, {"u": {}}, "u^2"),
        1 / (0.4 + 4 * 0.6),
    ),
    # The squared gain adds up to G = 1 + 4*(T - 1), and J = T + 36/G is least at G = 12.
    "step before a free final time": (
        lambda: problem(
            {"min": 2, "max": 9},
            {"x": (0, "(1 + step(t - 1))*u", {"final": 6})},
            {"u": {}},
            "1 + u^2",
        ),
        3.75 + 3,
    ),
    "control delay off any grid": (
        lambda: problem(2, {"x": (1, "u(t - 0.737)")}, {"u": {}}, "u^2", "x^2"),
        1 / (1 + 2 - 0.737),
    ),
    # Only the history acts: x(1) = 1 - 1/2 + the integral of u.
    "delay longer than the horizon": (
        lambda: problem(
            1, {"x": (1, "u - x(t - 3)", {"history": "3 + t"})}, {"u": {}}, "u^2", "x^2"
        ),
        0.125,
    ),
    # u = lambda, which is 2 - t and then 1.
    "state delay": (
        lambda: problem(2, {"x": (0, "x(t - 1) + u")}, {"u": {}}, "-u^2/2", "x", sense="max"),
        5 / 3,
    ),
    # A unit of u at time t earns 1.4 - t.
    "delayed bang-bang": (
        lambda: problem(3, {"x": (0, "u(t - 0.6)")}, {"u": (0, 1)}, "x - u", sense="max"),
        0.98,
    ),
    "delayed bang-bang on a budget": (
        lambda: problem(
            3,
            {"x": (0, "u(t - 0.6)")},
            {"u": (0, 1)},
            "x - u",
            sense="max",
            constraints={"integral": ["u <= 1"]},
        ),
        0.9,
    ),
    # x falls at the full rate until it is 0, and rests on the kink.
    "on a kink of the cost": (lambda: problem(3, {"x": (1, "u")}, {"u": (-1, 1)}, "abs(x)"), 0.5),
    # Beyond 1, the terminal cost rises too steeply to be worth it.
    "on a kink at the end": (
        lambda: problem(1, {"x": (0, "u")}, {"u": {}}, "u^2 - 4*u", "9*max(0, x - 1)"),
        -3,
    ),
    # u = 1, as more has no effect.
    "on a kink of the rate": (
        lambda: problem(2, {"x": (0, "min(u, 1)")}, {"u": (0, 5)}, "u^2", "-6*x"),
        -10,
    ),
    # u = t - 1/2 away from the ridge: J is the integral of -(|t - 1/2| + 1/2)^2.
    "across a ridge": (
        lambda: problem(1, {"x": (0, "u")}, {"u": (-2, 2)}, "u^2 - 2*(t - 0.5)*u - abs(u)"),
        -7 / 12,
    ),
    # The costate is 2*u = exp(t - 1), against a decay of rate 1.
    "discounting in tiny units": (
        lambda: problem(1, {"x": (0, "-x + u")}, {"u": {}}, "1e-12*u^2", "-1e-12*x"),
        -1e-12 * (1 - exp(-2)) / 8,
    ),
}


@pytest.mark.parametrize("name", KNOWN)
def test_direct_method_reaches_the_closed_form(name):
    build, optimum = KNOWN[name]
    solution = ocp.solve(build())
    assert solution.status == "optimal", solution.message
    assert solution.objective == pytest.approx(optimum, rel=1e-6, abs=0)


@pytest.mark.parametrize("name", KNOWN)
def test_sweep_reaches_the_closed_form(name):
    build, optimum = KNOWN[name]
    solution = ocp.solve(build(), method="sweep")
    assert solution.status == "optimal", solution.message
    assert solution.objective == pytest.approx(optimum, rel=1e-6, abs=0)


@pytest.mark.parametrize(
    ("name", "text", "price"),
    [
        ("budget", "u^2 <= 3", 1 / 12),  # J = sqrt(3*b)/6
        ("state bound", "x <= 1", -2 * (3 - sqrt(2))),
        ("delayed bang-bang on a budget", "u <= 1", 0.4),
        ("mixed constraint", "u <= x", e - 1),
        ("fixed final state", "x == 500", 24 * 500 / 4**3),
    ],
)
def test_shadow_prices(name, text, price):
    reports = {report.constraint: report for report in ocp.solve(KNOWN[name][0]()).constraints}
    assert reports[text].shadow_price == pytest.approx(price, rel=1e-3)


@pytest.mark.parametrize(
    ("name", "kinds", "switch"),
    [
        ("bang-bang", ["maximum", "minimum"], 2),
        ("singular arc", ["minimum", "singular"], 2 / 3),
        ("delayed bang-bang", ["maximum", "minimum"], 1.4),
    ],
)
def test_switching_times(name, kinds, switch):
    arcs = ocp.solve(KNOWN[name][0]()).arcs
    assert [arc.kind for arc in arcs] == kinds
    assert arcs[0].end == pytest.approx(switch, abs=1e-4)


def test_a_held_control_changes_only_between_periods():
    frame = ocp.solve(KNOWN["hold"][0]()).to_frame([0, 0.5, 0.99, 1, 1.5, 3.2, 3.5])
    assert list(frame.u) == pytest.approx([0.5, 0.5, 0.5, 1.5, 1.5, 3.25, 3.25])


def test_an_optimum_of_zero_is_verified():
    solution = ocp.solve(problem(1, {"x": (0, "u")}, {"u": (-2, 2)}, "(x - t)^2 + (u - 1)^2"))
    assert solution.status == "optimal"
    assert solution.objective == pytest.approx(0, abs=1e-12)
