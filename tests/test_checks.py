"""Each check of verification, on an answer that it alone rejects."""

import dataclasses

import numpy as np
import pytest
from helpers import case, edited, problem, sir, solved

import ocp
from ocp.dynamics.extremal import unpriced
from ocp.dynamics.trajectory import constant_policy, simulate_policy
from ocp.model.problem import system_of
from ocp.numerics.piecewise import Piecewise
from ocp.results.solution import extremal_of
from ocp.verification.verdict import verify

S_SHAPED = "0.5*(1 - 0.8*u^2/(0.25 + u^2))"


def failed(model, extremal):
    checks = verify(system_of(model), extremal, 1e-6).checks
    return {name for name, check in checks.items() if not check.passed}


def answer(model, policy, **prices):
    """What a solver would hand over for this policy."""
    path = simulate_policy(system_of(model), policy)
    extremal = unpriced(system_of(model), policy, path.states, path.cost)
    return dataclasses.replace(
        extremal, multipliers=dataclasses.replace(extremal.multipliers, **prices)
    )


def constant(model, *values):
    return answer(model, constant_policy(system_of(model), np.array(values, dtype=float)))


def test_objective():
    extremal = extremal_of(solved("ebola"))
    off = dataclasses.replace(extremal, cost=extremal.cost * (1 + 7e-7))
    assert failed(case("ebola"), off) == {"objective"}


def test_states():
    extremal = extremal_of(solved("ebola"))
    recovered_off = extremal.states.scaled(np.array([1, 1, 1.001]))
    assert failed(case("ebola"), dataclasses.replace(extremal, states=recovered_off)) == {"states"}


def test_bounds():
    model = problem(1, {"x": (0, "u")}, {"u": (0, 1)}, "(u - 2)^2")
    assert failed(model, constant(model, 1 + 1e-5)) == {"bounds"}


def test_constraints():
    capped = edited("ebola", states__I__max=0.3)
    assert failed(capped, answer(capped, extremal_of(solved("ebola")).policy)) == {"constraints"}


def test_optimality_sees_a_switch_that_is_off_by_less_than_the_first_node():
    model = problem(1, {"x": (0, "u")}, {"u": (0, 1)}, "1.26 + 10*(0.5 - t)*u")
    late = Piecewise.steps(np.array([0, 0.5001, 1]), np.array([[0], [1]]))
    assert failed(model, answer(model, late)) == {"optimality"}


@pytest.mark.parametrize("running", ["x + u^2 - u", "1 + x - u"])
def test_an_unbounded_control_is_not_excused_by_being_tiny(running):
    model = problem(1, {"x": (1, "0")}, {"u": {}}, running)
    assert "optimality" in failed(model, constant(model, 1e-80))


def test_principle():
    model = problem(
        1, {"x": (0, "u")}, {"u": (0, 1), "v": (0, 1)}, "x + u^2 - 2*u + 1e-4*(v - t)^2"
    )
    policy = Piecewise.through(np.array([0.0, 1]), (0.0, 1.0), np.array([[[0.5, 0.005], [1, 1]]]))
    assert failed(model, answer(model, policy)) == {"principle"}


def test_final_time():
    fixed, free = (
        problem(end, {"x": (0, "u", {"final": 3})}, {"u": {}}, "1 + u^2")
        for end in (4, {"min": 1, "max": 9})
    )
    extremal = extremal_of(ocp.solve(fixed))
    assert failed(free, dataclasses.replace(extremal, cost=extremal.cost + 4)) == {"final time"}


@pytest.mark.parametrize(
    ("controls", "running", "values"),
    [
        ({"u": (0, 1)}, "1 + (u - 0.2)^2 - exp(-((u - 0.83)/1e-4)^2)", [0.2]),
        ({"u": (-1, 1), "v": (-1, 1)}, "2 + u^2 + v^2 + 3*u*v", [0, 0]),
        ({"u": {}}, "1 + u^2*(u - 30)^2 - u^3/1e3", [0]),
        (dict.fromkeys("uvw", (-1, 1)), "2 + u^2 + v^2 + w^2 + 4*u*v*w", [0, 0, 0]),
    ],
    ids=["narrow well", "two controls", "no bounds", "three controls"],
)
def test_minimum(controls, running, values):
    model = problem(1, {"x": (1, "0")}, controls, f"x + {running}")
    assert failed(model, constant(model, *values)) == {"minimum"}


@pytest.mark.parametrize("contact", [S_SHAPED, S_SHAPED.replace("u", "u(t - 3)")])
def test_minimum_of_an_s_shaped_effect(contact):
    model = sir(contact, "I + 0.05*u", (0, 1))
    assert failed(model, constant(model, 0)) == {"minimum"}


def test_periods():
    model = sir(S_SHAPED, "I + 0.05*u", {"min": 0, "max": 1, "hold": 5})
    assert failed(
        model, answer(model, Piecewise.steps(np.linspace(0, 100, 21), np.zeros((20, 1))))
    ) == {"periods"}


@pytest.mark.parametrize(
    ("end", "rate", "bounds", "running", "terminal"),
    [
        (2, "u", (-1, 1), "5 + u^2 - x^2", None),
        (2, "u", (0, 1), "5 + u^2 - x^2", None),
        (1, "u", (-1, 1), "1 - x^2", None),
        (1, "u", (-9, 9), "u^2", "(x^2 - 1)^2"),
        (3, "u(t - 0.5) + 0.1*x(t - 0.7)", (-1, 1), "5 + u^2 - x^2", None),
        ({"min": 1, "max": 3}, "u", (-1, 1), "u^2", "5 - (t - 2)^2"),
    ],
    ids=[
        "past a conjugate point",
        "on a bound",
        "singular maximum",
        "at the end",
        "delays",
        "in T",
    ],
)
def test_curvature(end, rate, bounds, running, terminal):
    model = problem(end, {"x": (0, rate)}, {"u": bounds}, running, terminal)
    assert failed(model, constant(model, 0)) == {"curvature"}


def test_curvature_passes_just_before_the_conjugate_point_at_half_pi():
    before, after = (
        problem(end, {"x": (0, "u")}, {"u": (-1, 1)}, "5 + u^2 - x^2") for end in (1.56, 1.58)
    )
    assert (failed(before, constant(before, 0)), failed(after, constant(after, 0))) == (
        set(),
        {"curvature"},
    )


def towns(count, cost):
    states = {}
    for k in range(count):
        states[f"S{k}"] = (0.999, f"-0.3*S{k}*I{k} - u{k}*S{k}")
        states[f"I{k}"] = (0.001, f"0.3*S{k}*I{k} - 0.1*I{k}")
    running, doses = (
        " + ".join(term.replace("#", str(k)) for k in range(count))
        for term in (f"I# + {cost}", "u#*S#")
    )
    controls = {f"u{k}": (0, 0.1) for k in range(count)}
    return problem(
        150, states, controls, running, constraints={"integral": [f"{doses} <= {0.3 * count}"]}
    )


@pytest.mark.parametrize("cost", ["10*u#^2", "0.1*u#"], ids=["smooth", "bang-bang"])
def test_curvature_of_the_equal_split_between_like_towns(cost):
    one = extremal_of(ocp.solve(towns(1, cost)))
    equal = Piecewise(one.policy.edges, np.tile(one.policy.coefficients, 2))
    both = towns(2, cost)
    assert failed(both, answer(both, equal, integral=one.multipliers.integral)) == {"curvature"}
