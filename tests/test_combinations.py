"""Features of the model file in pairs, against closed forms and against SciPy's DOP853."""

import itertools
from math import e, exp, log, tanh

import numpy as np
import pytest
from helpers import problem
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, minimize, minimize_scalar

import ocp

SIR = {"S": (0.99, "-0.5*(1 - u)*S*I"), "I": (0.01, "0.5*(1 - u)*S*I - 0.25*I")}
LOCKDOWN = {"u": "0.5*(step(t - start) - step(t - start - 20))"}


def epidemic(phases):
    """Each phase is (end, contact rate or function of time, share of S removed at its start).
    Returns S and the integral of I at the end, and the peak."""
    y, start, peak = np.array([0.99, 0.01, 0]), 0, 0.01
    for end, contact, removed in phases:
        beta = contact if callable(contact) else lambda t, rate=contact: rate
        y[0] *= 1 - removed
        if end > start:
            run = solve_ivp(
                lambda t, y, beta=beta: [
                    -beta(t) * y[0] * y[1],
                    (beta(t) * y[0] - 0.25) * y[1],
                    y[1],
                ],
                (start, end),
                y,
                "DOP853",
                rtol=1e-11,
                atol=1e-14,
                events=lambda t, y, beta=beta: beta(t) * y[0] - 0.25,
            )
            y, start = run.y[:, -1].copy(), end
            peak = max(peak, y[1], *(turn[1] for turn in run.y_events[0]))
    return y[0], y[2], peak


def least(function, low, high):
    return minimize_scalar(function, bounds=(low, high), options={"xatol": 1e-9}).fun


def lockdown(start):
    return epidemic([(start, 0.5, 0), (start + 20, 0.25, 0), (100, 0.5, 0)])


def schedules(levels, count):
    return (np.array(own) for own in itertools.product(levels, repeat=count))


def fortnightly(own, removed=0):
    return epidemic([(14 * (k + 1), 0.5 * (1 - u), removed * (k == 2)) for k, u in enumerate(own)])


def timed_peak():
    model = problem(
        100,
        SIR,
        {},
        terminal="max(I)",
        decisions={"start": {"min": 0, "max": 80}},
        definitions=LOCKDOWN,
    )
    return model, least(lambda start: lockdown(start)[2], 5, 20)


def timed_pulse():
    states = {"S": (0.99, "-0.5*S*I"), "I": (0.01, "0.5*S*I - 0.25*I")}
    model = problem(
        100,
        states,
        {},
        "I",
        decisions={"day": {"min": 1, "max": 60}, "p": {"min": 0, "max": 0.6}},
        events=[{"at": "day", "set": {"S": "(1 - p)*S"}, "cost": "20*p^2*exp(-day/10)"}],
    )

    def cost(x):
        return epidemic([(x[0], 0.5, 0), (100, 0.5, x[1])])[1] + 20 * x[1] ** 2 * exp(-x[0] / 10)

    return model, minimize(
        cost, [10, 0.3], bounds=[(1, 60), (0, 0.6)], method="Nelder-Mead", tol=1e-8
    ).fun


def timed_series():
    times = np.arange(0, 101, 2.0)
    values = 0.5 + 0.1 * np.sin(times / 5)
    states = {"S": (0.99, "-b*(1 - u)*S*I"), "I": (0.01, "b*(1 - u)*S*I - 0.25*I")}
    model = problem(
        100,
        states,
        {},
        terminal="S(0) - S",
        definitions=LOCKDOWN,
        decisions={"start": {"min": 0, "max": 80}},
        series={"b": {"times": times, "values": values}},
    )

    def cost(start):
        ends = np.union1d(times, [start, start + 20])
        shares = 1 - 0.5 * ((ends > start) & (ends <= start + 20))
        return (
            0.99
            - epidemic(
                [
                    (end, lambda t, k=k: k * np.interp(t, times, values), 0)
                    for end, k in zip(ends, shares, strict=True)
                ]
            )[0]
        )

    return model, least(cost, 8, 20)


def start_and_length_within_a_budget():
    model = problem(
        100,
        SIR,
        {},
        terminal="S(0) - S",
        decisions={"start": {"min": 0, "max": 60}, "length": {"min": 1, "max": 40}},
        definitions={"u": "0.5*(step(t - start) - step(t - start - length))"},
        constraints={"integral": ["u <= 10"]},
    )
    return model, least(lambda start: 0.99 - lockdown(start)[0], 5, 25)


def constant_rate_under_a_cap():
    model = problem(
        100,
        SIR,
        {},
        "u",
        decisions={"u": {"min": 0, "max": 0.5}},
        constraints={"final": ["max(I) <= 0.08"]},
    )
    return model, 100 * brentq(
        lambda u: epidemic([(100, 0.5 * (1 - u), 0)])[2] - 0.08, 0, 0.5, xtol=1e-13
    )


def levels_under_a_cap():
    capped = SIR | {"I": (*SIR["I"], {"max": 0.09})}
    model = problem(70, capped, {"u": {"levels": [0, 0.2, 0.4], "hold": 14}}, "u + I")
    runs = ((own, fortnightly(own)) for own in schedules([0, 0.2, 0.4], 5))
    return model, min(14 * own.sum() + run[1] for own, run in runs if run[2] <= 0.09)


def levels_with_a_peak_and_an_event():
    model = problem(
        70,
        SIR,
        {"u": {"levels": [0, 0.4], "hold": 14}},
        "0.002*u",
        "max(I)",
        events=[{"at": 28, "set": {"S": "0.9*S"}}],
    )
    return model, min(
        0.028 * own.sum() + fortnightly(own, 0.1)[2] for own in schedules([0, 0.4], 5)
    )


def levels_one_step_at_a_time():
    model = problem(
        70,
        SIR,
        {"u": {"levels": [0, 0.25, 0.5], "hold": 14, "max_change": 0.25}},
        "0.01*u",
        "0.99 - S",
    )
    allowed = (
        own for own in schedules([0, 0.25, 0.5], 5) if np.abs(np.diff(own, prepend=0)).max() <= 0.25
    )
    return model, min(0.14 * own.sum() + 0.99 - fortnightly(own)[0] for own in allowed)


def levels_with_a_delay():
    """w acts one period late, so the last period is useless, and three make x(4) = 3."""
    model = problem(
        4, {"x": (0, "w(t - 1)")}, {"w": {"levels": [0, 1, 2], "hold": 1}}, "0.1*w^2", "(x - 3.2)^2"
    )
    return model, 0.3 + 0.04


def levels_beside_a_free_control():
    """With a total of k from w, u makes up the rest: J = 0.1*k + (2.6 - k)^2/4."""
    controls = {"w": {"levels": [0, 1], "hold": 1}, "u": {}}
    return problem(4, {"x": (0, "w + u", {"final": 2.6})}, controls, "0.1*w + u^2"), 0.2 + 0.09


def many_periods_of_levels():
    """Each period takes the level nearest to the mean of the target."""
    model = problem(
        40, {"x": (0, "(w - t/20)^2")}, {"w": {"levels": [0, 1, 2], "hold": 1}}, terminal="x"
    )
    means = (np.arange(40) + 0.5) / 20
    return model, ((means.round() - means) ** 2).sum() + 40 / 400 / 12


def rate_limit_with_a_delay():
    """u = min(t/2, 1), and x(4) is its integral up to t = 3."""
    control = {"min": 0, "max": 1, "max_change": 0.5}
    return problem(4, {"x": (0, "u(t - 1)")}, {"u": control}, terminal="x", sense="max"), 2


def rate_limit_with_a_value_at_one_time():
    """u rises until s and then falls, so J = 4*s^2 - 6*s + 3/2, which is least at s = 3/4."""
    control = {"min": 0, "max": 2, "max_change": 1}
    return problem(3, {"x": (0, "u")}, {"u": control}, "u", "-3*x(1)"), -0.75


def waypoint_at_a_chosen_time():
    """J = 1/s + 1/(2 - s) + s."""
    model = problem(
        2,
        {"x": (0, "u", {"final": 0})},
        {"u": {}},
        "u^2",
        "s",
        decisions={"s": {"min": 0.1, "max": 1.9}},
        constraints={"final": ["x(s) == 1"]},
    )
    return model, least(lambda s: 1 / s + 1 / (2 - s) + s, 0.1, 1.9)


def periodic_start():
    """In a cycle the mean of x is that of u, so constants are best: (x - 1)^2 + x^2."""
    model = problem(
        3,
        {"x": ("x0", "u - x")},
        {"u": {}},
        "(x - 1)^2 + u^2",
        decisions={"x0": {}},
        constraints={"final": ["x == x(0)"]},
    )
    return model, 1.5


def event_in_a_regulator():
    """The Riccati solution after the doubling is tanh(1); before, it starts from 4*tanh(1)."""
    model = problem(
        2, {"x": (1, "u")}, {"u": {}}, "x^2 + u^2", events=[{"at": 1, "set": {"x": "2*x"}}]
    )
    return model, 5 * tanh(1) / (1 + 4 * tanh(1) ** 2)


def event_with_a_delay():
    """x = 1 - t until the jump at 1, so x(2) = a - 1/2, and J = (a - 1.5)^2 + a^2."""
    model = problem(
        2,
        {"x": (1, "-x(t - 1)")},
        {},
        terminal="(x - 1)^2",
        decisions={"a": {}},
        events=[{"at": 1, "set": {"x": "x + a"}, "cost": "a^2"}],
    )
    return model, 1.125


def chosen_time_with_a_delay():
    """x = t - s after s, and y(3) = (2 - s)^2/2."""
    states = {"x": (0, "step(t - s)"), "y": (0, "x(t - 1)")}
    return problem(3, states, {}, terminal="y + s", decisions={"s": {"min": 0, "max": 2}}), 1.5


def chosen_delay():
    """y(2) = (2 - tau)^2/2."""
    states = {"x": (0, "1"), "y": (0, "x(t - tau)")}
    return problem(
        2, states, {}, terminal="y + tau/2", decisions={"tau": {"min": 0.1, "max": 2}}
    ), 0.875


def groups_with_events_and_decisions():
    """Each town pays k*exp(1)*(1 - p) + 10*p^2."""
    model = ocp.Problem(
        time={"end": 1},
        groups={"town": 3},
        decisions={"p[town]": {"min": 0, "max": 1}},
        states={"x[town]": {"initial": "town", "rate": "x[town]"}},
        events=[
            {
                "at": 0.5,
                "set": {"x[town]": "(1 - p[town])*x[town]"},
                "cost": "10*sum(p[k]^2 for k in town)",
            }
        ],
        objective={"terminal": "sum(x)"},
    )
    return model, sum(k * e - (k * e) ** 2 / 40 for k in (1, 2, 3))


def groups_with_a_peak():
    """The total rises at 2 - u1 - u2, and is highest at the end."""
    model = ocp.Problem(
        time={"end": 1},
        groups={"g": ["a", "b"]},
        states={"x[g]": {"initial": 0, "rate": "1 - u[g]"}},
        controls={"u[g]": {"min": 0, "max": 1}},
        objective={"running": "sum(u[k]^2 for k in g)", "terminal": "max(sum(x))"},
    )
    return model, 1.5


def delayed_series():
    """u follows the series, one unit of time late, by half."""
    series = {"b": {"times": [0, 2], "values": [0, 2]}}
    return problem(3, {"x": (0, "u")}, {"u": {}}, "(u - b(t - 1))^2 + u^2", series=series), 4 / 3


def decision_with_a_free_final_time():
    """T = log(2)/k, at the cost T + k."""
    model = problem(
        {"min": 0.1, "max": 10},
        {"x": (1, "k*x", {"final": 2})},
        {},
        "1",
        "k",
        decisions={"k": {"min": 0.1, "max": 5}},
    )
    return model, 2 * log(2) ** 0.5


def highest_trough():
    """x falls at the rate 1 - u, and u costs its square."""
    return problem(2, {"x": (3, "u - 1")}, {"u": (0, 1)}, "-u^2", "min(x)", sense="max"), 1.5


PAIRS = [
    timed_peak,
    timed_pulse,
    timed_series,
    start_and_length_within_a_budget,
    constant_rate_under_a_cap,
    levels_under_a_cap,
    levels_with_a_peak_and_an_event,
    levels_one_step_at_a_time,
    levels_with_a_delay,
    levels_beside_a_free_control,
    many_periods_of_levels,
    rate_limit_with_a_delay,
    rate_limit_with_a_value_at_one_time,
    waypoint_at_a_chosen_time,
    periodic_start,
    event_in_a_regulator,
    event_with_a_delay,
    chosen_time_with_a_delay,
    chosen_delay,
    groups_with_events_and_decisions,
    groups_with_a_peak,
    delayed_series,
    decision_with_a_free_final_time,
    highest_trough,
]


@pytest.mark.parametrize("make", PAIRS)
@pytest.mark.slow
def test_two_features_together(make):
    model, optimum = make()
    solution = ocp.solve(model)
    assert solution.status == "optimal", solution.message
    assert solution.objective == pytest.approx(optimum, rel=2e-6)
