"""Wrong answers must be refused the word optimal, and failures must say what went wrong."""

import dataclasses
import re

import numpy as np
import pytest
from helpers import OPTIMA, case, edited, problem, solved

import ocp
from ocp.collocation.coordinates import plain_coordinates
from ocp.collocation.transcription import Transcription
from ocp.collocation.transfer import cold_start
from ocp.direct.discretisation import Discretisation
from ocp.dynamics.mesh import Mesh
from ocp.dynamics.scales import measure_scales
from ocp.dynamics.trajectory import simulate_policy
from ocp.model.problem import system_of
from ocp.nlp.program import Closeness
from ocp.numerics.piecewise import Piecewise
from ocp.numerics.radau import radau
from ocp.results.solution import extremal_of
from ocp.search.attempt import Attempt
from ocp.search.run import Run
from ocp.search.starts import Starts
from ocp.solving.conclusion import conclude
from ocp.verification.verdict import verify


def failed_checks(verdict):
    return {name for name, check in verdict.checks.items() if not check.passed}


def with_policy(name, change):
    """The known optimum with its control changed, and with the states and J that truly follow."""
    system, extremal = system_of(case(name)), extremal_of(solved(name))
    policy = Piecewise(extremal.policy.edges, change(extremal.policy.coefficients.copy()))
    path = simulate_policy(system, policy)
    changed = dataclasses.replace(extremal, policy=policy, states=path.states, cost=path.cost)
    return verify(system, changed, 1e-6)


@pytest.mark.parametrize(("name", "intervals"), [("hypersensitive", 60), ("ebola", 3)])
def test_a_converged_nlp_with_a_wrong_answer_is_not_optimal(name, intervals):
    model = case(name)
    system = system_of(model)
    starts = Starts(system)
    start = next(iter(starts))
    mesh = Mesh(np.linspace(system.start, system.end, intervals + 1), np.empty(0))
    scales = measure_scales(system, start, starts.sizes)
    nlp = Transcription(system, mesh, radau(3), scales, plain_coordinates(system))
    run = Run()
    found = Discretisation(nlp, run, Closeness.COLD).solve(
        system, run, cold_start(nlp, start.policy, start.states)
    )
    extremal = found.extremal()
    assert found.outcome.converged
    assert abs(extremal.cost / OPTIMA[name]["objective"] - 1) > 0.01

    solution = conclude(
        model, system, "direct", Run(), Attempt(best=verify(system, extremal, 1e-6))
    )
    assert solution.status == "inaccurate"
    assert "Not verified" in solution.message


def test_a_right_j_with_a_poorly_determined_control_is_refused():
    def late_campaign_changed(coefficients):
        coefficients[-len(coefficients) // 3 :, :, 0] *= 1.1
        return coefficients

    verdict = with_policy("diphtheria", late_campaign_changed)
    assert verdict.trajectory.objective == pytest.approx(
        OPTIMA["diphtheria"]["objective"], rel=1e-6
    )
    assert failed_checks(verdict) == {"principle"}


def test_the_error_estimate_is_the_size_of_the_error():
    verdict = with_policy("ebola", lambda coefficients: 1.02 * coefficients)
    error = verdict.trajectory.objective / OPTIMA["ebola"]["objective"] - 1
    assert error / 2 < verdict.error_estimate < 3 * error


def test_a_broken_state_bound_is_found():
    verdict = with_policy("ebola-hospital-cap", lambda coefficients: 0.9999 * coefficients)
    assert "constraints" in failed_checks(verdict)
    assert re.match(r"I <= 0.3 fails by .* at t = 16", verdict.checks["constraints"].detail)


def test_a_control_outside_its_bounds_is_found():
    assert "bounds" in failed_checks(
        with_policy("diphtheria", lambda coefficients: 1.001 * coefficients)
    )


def test_a_maximum_of_the_hamiltonian_is_not_taken_for_a_minimum():
    model = problem(1, {"x": (0, "u")}, {"u": (-1, 1)}, "1 - u^2")
    system, extremal = system_of(model), extremal_of(ocp.solve(model))
    still = {key: getattr(extremal, key).scaled(0) for key in ("policy", "states")}
    assert "optimality" in failed_checks(
        verify(system, dataclasses.replace(extremal, **still, cost=0), 1e-6)
    )


@pytest.mark.parametrize("method", ["direct", "sweep"])
def test_an_infeasible_cap_is_named_with_its_time(method):
    solution = ocp.solve(edited("ebola", states__I__max=0.2, controls__u__max=0.1), method=method)
    peak = ocp.simulate(case("ebola"), controls={"u": 0.1}).to_frame().set_index("t").I
    amount, time = re.search(
        r"'I <= 0.2' fails by (\S+) at t = ([\d.]+)\.", solution.message
    ).groups()
    assert (solution.status, solution.objective) == ("infeasible", None)
    assert float(amount) == pytest.approx(peak.max() - 0.2, rel=0.01)
    assert float(time) == pytest.approx(peak.idxmax(), abs=0.2)


@pytest.mark.parametrize(
    ("kind", "text"), [("final", "I <= 1e-4"), ("integral", "u >= 200"), ("path", "u*S >= 0.5")]
)
@pytest.mark.slow
def test_other_infeasible_constraints_are_named(kind, text):
    solution = ocp.solve(edited("ebola", constraints={kind: [text]}))
    assert solution.status == "infeasible"
    assert text in solution.message


@pytest.mark.parametrize("method", ["direct", "sweep"])
@pytest.mark.parametrize(
    ("states", "control", "running", "said"),
    [
        ({"x": (0, "u")}, {}, "x", r"unbounded.* u runs to .* at t = "),
        ({"x": (1, "x^2 + u")}, (0, 1), "x + u^2", r"x blows up at t = 0\.[789]"),
        (
            {"x": (1, "-1 - u"), "y": (0, "sqrt(x)")},
            (0, 1),
            "y + u^2",
            r"y becomes undefined \(NaN\) at t = 0\.[5-9]",
        ),
    ],
    ids=["unbounded", "blow-up", "NaN"],
)
@pytest.mark.slow
def test_a_failure_names_the_variable_and_the_time(method, states, control, running, said):
    solution = ocp.solve(problem(2, states, {"u": control}, running), method=method)
    assert solution.status == "failed"
    assert re.search(said, solution.message), solution.message


@pytest.mark.parametrize(
    ("changes", "method", "said"),
    [
        ({"time__end": {"min": 50, "max": 100}}, "textbook", "fixed final time"),
        ({"states__I__max": 0.3}, "textbook", "cannot enforce 'I <= 0.3'"),
        (
            {"time__end": {"min": 50, "max": 100}, "controls__u__hold": 7},
            "direct",
            "together with hold",
        ),
        (
            {"time__end": {"min": 50, "max": 100}, "states__R__rate": "mu*I(t - 1)"},
            "direct",
            "together with a delay",
        ),
        (
            {"time__end": {"min": 50, "max": 100}, "states__R__rate": "step(t - 70)"},
            "direct",
            "may or may not reach",
        ),
        ({"states__R__rate": "mu*I*step(I - 0.1)"}, "direct", "states.R.rate: step"),
    ],
)
def test_what_a_method_cannot_treat_is_refused_by_name(changes, method, said):
    solution = ocp.solve(edited("ebola", **changes), method=method)
    assert (solution.status, solution.objective) == ("failed", None)
    assert said in solution.message


def test_the_textbook_sweep_says_when_it_does_not_converge():
    solution = ocp.solve(case("avian-flu"), method="textbook", steps=200)
    assert solution.status == "inaccurate"
    assert "did not converge in 1500 iterations" in solution.message
    assert len(solution.history) == 1500


def test_the_textbook_sweep_says_when_its_steps_are_unstable():
    assert "unstable" in ocp.solve(case("covid-seihrv"), method="textbook").message


def test_a_mesh_above_the_cap_is_refused():
    states = {"x": (1, "u(t - 0.0123) + u(t - 0.0456)")}
    solution = ocp.solve(problem(190, states, {"u": {"hold": 0.1, "guess": 0}}, "x^2 + u^2"))
    assert solution.status == "inaccurate"  # the best start is still a usable policy
    assert "above the cap of 4000" in solution.message


def test_a_time_limit_stops_the_solve():
    solution = ocp.solve(case("seir-delay-cap"), time_limit=1e-9)
    assert solution.status == "failed"
    assert "time limit" in solution.message


def test_the_better_of_suppression_and_mitigation_is_found_without_hints():
    states = {"S": (0.99, "-0.5*(1 - u)*S*I"), "I": (0.01, "0.5*(1 - u)*S*I - 0.1*I")}
    model = problem(50, states, {"u": (0, 0.8)}, "I + 0.3*u^1.5")
    better, worse = ocp.solve(model, starts=6).local_optima
    assert better.objective < 0.99 * worse.objective
    assert ocp.solve(model).objective == pytest.approx(better.objective, rel=1e-6)


def test_multi_start_lists_both_optima_of_the_stirred_tank():
    # Luus's values for this reactor: 0.133094 and, locally, 0.2444.
    reaction = "(y + 0.5)*exp(25*x/(x + 2))"
    states = {
        "x": (0.09, f"-(2 + u)*(x + 0.25) + {reaction}"),
        "y": (0.09, f"0.5 - y - {reaction}"),
    }
    model = problem(0.78, states, {"u": (0, 5)}, "x^2 + y^2 + 0.1*u^2")
    first, again = (ocp.solve(model, starts=12, seed=1) for _ in range(2))
    assert [optimum.objective for optimum in first.local_optima] == pytest.approx(
        [0.133094, 0.2444], rel=3e-4
    )
    assert first.objective == first.local_optima[0].objective
    assert first.local_optima == again.local_optima
