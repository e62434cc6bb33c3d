"""Orders of convergence, costates and integration, against exact solutions."""

from math import cosh, e, factorial, tanh

import casadi as ca
import numpy as np
import pytest
from helpers import case, problem, regulator, solved
from scipy.integrate import solve_bvp, solve_ivp

import ocp
from ocp.collocation.coordinates import plain_coordinates
from ocp.collocation.transcription import Transcription
from ocp.collocation.transfer import cold_start
from ocp.direct.discretisation import Discretisation
from ocp.dynamics.deferred_correction import NODES, Flow
from ocp.dynamics.mesh import Mesh
from ocp.dynamics.scales import measure_scales
from ocp.dynamics.trajectory import Trajectory, constant_policy
from ocp.indirect.passes import Passes
from ocp.model.problem import system_of
from ocp.nlp.program import Closeness
from ocp.numerics.piecewise import Piecewise
from ocp.numerics.radau import radau
from ocp.search.run import Run


def collocation_objective(model, degree, intervals):
    system = system_of(model)
    policy = constant_policy(system, system.baseline)
    states = Piecewise.steps(policy.edges, system.initial[None])
    mesh = Mesh(np.linspace(system.start, system.end, intervals + 1), np.empty(0))
    scales = measure_scales(system, Trajectory(policy, states, 1.0, np.empty(0), 1.0), np.ones(1))
    nlp = Transcription(system, mesh, radau(degree), scales, plain_coordinates(system))
    run = Run(1e-9)
    found = Discretisation(nlp, run, Closeness.COLD).solve(
        system, run, cold_start(nlp, policy, states)
    )
    return found.extremal().cost


def order(errors):
    return np.log2(abs(errors[0] / errors[1]))


@pytest.mark.parametrize(("degree", "intervals"), [(1, 64), (2, 16), (3, 8), (5, 3)])
def test_collocation_of_the_dynamics_has_order_2d_minus_1(degree, intervals):
    growth = problem(2, {"x": (1, "x + u")}, {"u": (0, 0)}, terminal="x")
    errors = [collocation_objective(growth, degree, n) - e**2 for n in (intervals, 2 * intervals)]
    assert order(errors) == pytest.approx(2 * degree - 1, abs=0.25)


@pytest.mark.parametrize(("degree", "intervals"), [(2, 16), (3, 8), (4, 2)])
def test_the_optimum_has_twice_the_order_of_the_control(degree, intervals):
    errors = [
        collocation_objective(regulator(), degree, n) - tanh(1) for n in (intervals, 2 * intervals)
    ]
    assert order(errors) == pytest.approx(2 * (degree - 1), abs=0.25)


@pytest.mark.parametrize("implicit", [False, True], ids=["RK4", "Lobatto IIIC"])
def test_the_sweeps_steps_have_order_4(implicit):
    system = system_of(problem(2, {"x": (0.1, "u*x*(1 - x)")}, {"u": {}}, terminal="x"))

    def error(steps):
        passes = Passes(system, np.linspace(0, 2, steps + 1), np.ones(2), implicit=implicit)
        return passes.forward(passes.at.times[..., None]).cost - 1 / (1 + 9 * e**-2)  # u = t

    assert order([error(64), error(128)]) == pytest.approx(4, abs=0.15)


@pytest.mark.parametrize("method", ["direct", "sweep", "textbook"])
@pytest.mark.parametrize("sign", [1, -1], ids=["minimise", "maximise"])
def test_costates_are_the_gradient_of_j_for_either_sense(method, sign):
    model = problem(
        1, {"x": (1, "u")}, {"u": {}}, f"{sign}*(x^2 + u^2)", sense="min" if sign > 0 else "max"
    )
    frame = ocp.solve(model, method=method).to_frame()
    exact = sign * 2 * np.sinh(1 - frame.t) / cosh(1)
    assert frame.lambda_x.to_numpy() == pytest.approx(exact.to_numpy(), abs=1e-4)


def test_the_costates_of_ebola():
    first = solved("ebola").to_frame().iloc[0]
    costates = list(first[["lambda_S", "lambda_I", "lambda_R"]])
    assert costates == pytest.approx([20.85538, 72.96320, 0], rel=1e-6, abs=1e-9)


@pytest.mark.parametrize("method", ["direct", "sweep"])
def test_costates_against_the_boundary_value_problem(method):
    def optimality_system(_, y):
        s, i, lambda_s, lambda_i = y
        u, spread = np.clip(lambda_s * s / 200, 0, 1), 0.437 * (lambda_s - lambda_i)
        return np.array(
            [
                -0.437 * s * i - u * s,
                (0.437 * s - 0.032) * i,
                spread * i + lambda_s * u,
                spread * s + 0.032 * lambda_i - 1,
            ]
        )

    frame = ocp.solve(case("ebola"), method=method, tol=1e-9).to_frame(np.linspace(0, 100, 401))
    ours = frame[["S", "I", "lambda_S", "lambda_I"]].to_numpy().T
    exact = solve_bvp(
        optimality_system,
        lambda a, b: [a[0] - 0.95, a[1] - 0.05, b[2], b[3]],
        frame.t.to_numpy(),
        ours.round(2),
        tol=1e-7,
        max_nodes=100_000,
    )
    assert exact.success
    assert ours[2:] == pytest.approx(exact.sol(frame.t.to_numpy())[2:], abs=1e-3)


def test_the_returned_control_gives_its_j_under_scipy():
    solution = solved("tuberculosis")
    frame = solution.to_frame(np.linspace(0, 100, 40_001))
    times, control = frame.t.to_numpy(), frame.u.to_numpy()

    def rates(t, y):
        u, (s, i, _) = np.interp(t, times, control), y
        return [
            0.182 - 0.64 * s * i - 0.032 * s - u * s,
            0.64 * s * i - 0.312 * i,
            200 * i + 75 * u**2,
        ]

    path = solve_ivp(rates, (0, 100), [0.95, 0.05, 0], method="DOP853", rtol=1e-10, atol=1e-14)
    assert path.y[2, -1] == pytest.approx(solution.objective, rel=1e-6)


@pytest.mark.parametrize("delay", [1, 0.37, 0.03])
def test_a_delay_equation_against_its_series(delay):
    terms = [
        (-1) ** k * (3 - (k - 1) * delay) ** k / factorial(k) for k in range(int(3 / delay) + 2)
    ]
    model = problem(3, {"x": (1, f"-x(t - {delay})")}, {}, terminal="x")
    assert ocp.simulate(model).objective == pytest.approx(sum(terms), abs=1e-8)


def test_a_stiff_equation():
    model = problem(2, {"x": (0, "-1e6*(x - cos(t))")}, {}, terminal="x")
    assert ocp.simulate(model).objective == pytest.approx(np.cos(2) + 1e-6 * np.sin(2), abs=1e-8)


def test_a_compartment_that_all_but_vanishes_and_returns():
    model = problem(80, {"S": (3e8, "0"), "I": (1000, "(2*step(t - 40) - 1)*I")}, {}, terminal="I")
    assert ocp.simulate(model).objective == pytest.approx(1000, rel=1e-7)


@pytest.mark.parametrize(
    ("controls", "settings", "objective"),
    [
        ({}, {}, 397179630.6),
        ({"u1": 1, "u2": 1}, {}, 1470.185978),
        ({"u1": 1, "u2": 1}, {"c1": 0.7}, 1482.185978),
    ],
)
def test_diphtheria_under_constant_controls(controls, settings, objective):
    simulation = ocp.simulate(case("diphtheria").with_parameters(**settings), controls=controls)
    assert simulation.objective == pytest.approx(objective, rel=2e-9)


@pytest.mark.parametrize(("empty", "crossed"), [(-1e-13, True), (-1e-6, False)])
def test_noise_below_an_empty_compartment_is_no_undefined_power(empty, crossed):
    y, clocks = ca.SX.sym("y", 2), ca.SX.sym("clocks", 2)
    flow = Flow(y, clocks, ca.SX.sym("p", 0), ca.vertcat(1, y[0] ** 1.5))
    values = flow.cvodes(
        np.array([empty, 0]),
        1,
        np.zeros((len(NODES), 2)),
        np.empty(0),
        scale=np.ones(2),
        stiff=True,
        tolerance=1e-10,
    )
    assert (values is not None) == crossed
    if crossed:
        assert values[-1] == pytest.approx([1, 1 / 2.5], rel=1e-7)


@pytest.mark.parametrize("seed", range(5))
def test_projected_lbfgs_against_bounded_least_squares(seed):
    from scipy.optimize import lsq_linear

    from ocp.numerics.quasi_newton import descend_in_box

    generator = np.random.default_rng(seed)
    matrix = generator.normal(size=(40, 25)) * np.geomspace(1, 30, 25)
    target = 20 * generator.normal(size=40)

    def squares(x):
        miss = matrix @ x - target
        return miss @ miss / 2, miss @ matrix

    limits = {"evaluations": 500, "least_gain": 1e-9, "is_known": lambda x: False}
    found = descend_in_box(squares, np.full(25, 0.5), np.zeros(25), np.ones(25), **limits)
    assert found.converged
    assert found.value == pytest.approx(lsq_linear(matrix, target, (0, 1), "bvls").cost, rel=1e-8)
