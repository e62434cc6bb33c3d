"""Stiff models, which go through the trust region and its sliding mesh."""

import itertools
import math

import numpy as np
import pytest
from helpers import DATA, problem
from scipy.integrate import solve_ivp

import ocp
from ocp.collocation.coordinates import EXP, PLAIN, choose_coordinates, plain_coordinates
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
from ocp.search.run import Run


def stages(solution):
    return [step.stage for step in solution.route]


def replayed(solution, rates, initial):
    """The final states under the solution's control, by SciPy."""
    policy = extremal_of(solution).policy
    states = np.array(initial, dtype=float)
    for left, right in itertools.pairwise(policy.edges):
        inside = np.array([(left + right) / 2])

        def slope(t, x, inside=inside):
            return rates(x, *policy(np.array([t]), inside)[0])

        run = solve_ivp(slope, (left, right), states, "LSODA", rtol=1e-10, atol=1e-14)
        states = run.y[:, -1]
    return states


@pytest.mark.parametrize("rate", [300, 5000])
def test_a_switch_ahead_of_a_fast_state(rate):
    """y follows u with the lag 1/rate, so u is switched off that much before y stops paying."""
    model = problem(10, {"y": (0, f"{rate}*(u - y)")}, {"u": (0, 1)}, "(t - 3.7)*y")
    solution = ocp.solve(model)
    switch = 3.7 - 1 / rate
    assert solution.status == "optimal", solution.message
    assert "trust region" in stages(solution)
    assert solution.objective == pytest.approx(-(switch**2) / 2, rel=1e-6)
    assert solution.arcs[0].end == pytest.approx(switch, abs=1e-3)


def test_a_singular_arc_behind_a_fast_state():
    """x goes down at full speed and rests at 1. The fast y only follows it."""
    states = {"x": (2, "u"), "y": (2, "2000*(x - y)")}
    solution = ocp.solve(problem(3, states, {"u": (-1, 1)}, "(x - 1)^2"))
    assert solution.status == "optimal", solution.message
    assert "trust region" in stages(solution)
    assert solution.objective == pytest.approx(1 / 3, rel=1e-6)


def test_a_stiff_model_with_a_hold_keeps_its_edges():
    model = problem(
        10, {"y": (0, "300*(u - y)")}, {"u": {"min": 0, "max": 1, "hold": 1}}, "(t - 3.7)*y"
    )
    solution = ocp.solve(model)
    assert solution.status == "optimal", solution.message
    assert solution.objective == pytest.approx(4**2 / 2 - 4 * (3.7 - 1 / 300), rel=1e-6)


def test_a_stiff_model_with_a_delay():
    model = problem(10, {"y": (0, "300*(u(t - 1) - y)")}, {"u": (0, 1)}, "(t - 3.7)*y + 0.01*u")
    solution = ocp.solve(model)
    assert solution.status == "optimal", solution.message
    assert solution.objective == pytest.approx(-((2.7 - 1 / 300 - 0.01) ** 2) / 2, rel=1e-6)


def test_edges_under_tension_slide_together_further_than_they_are_apart():
    """A pulse from 6 to 6.5 pays, and the mesh has it from 4.5 to 5."""
    system = system_of(problem(10, {"x": (0, "u")}, {"u": (0, 1)}, "(t - 6)*(t - 6.5)*u"))
    edges = np.array([0, 4.5, 5, 10])
    pulse = simulate_policy(system, Piecewise.steps(edges, np.array([[0.0], [1.0], [0.0]])))
    mesh = Mesh(edges, np.empty(0), jumps=edges[1:3]).under_tension(system, 1e-7)
    scales = measure_scales(system, pulse)
    # With degree 2 the control is constant on each interval, so only the edges can place it.
    nlp = Transcription(system, mesh, radau(2), scales, plain_coordinates(system))
    start = cold_start(nlp, pulse.policy, pulse.states)
    solved = Discretisation(nlp, Run(), Closeness.NEAR).solve(system, Run(), start)
    assert solved.mesh().jumps == pytest.approx([6, 6.5], abs=1e-4)


def test_a_substrate_that_the_feed_refills_has_no_logarithm():
    states = {"substrate": (1, "u - 5*substrate"), "infected": (1, "(u - 2)*infected")}
    system = system_of(problem(10, states, {"u": (0, 1)}, "substrate + infected"))
    unfed = simulate_policy(system, Piecewise.steps(np.array([0.0, 10]), np.zeros((1, 1))))
    assert unfed.states.final[1] == pytest.approx(math.exp(-20))
    assert choose_coordinates(system, unfed, eager=True).kinds.tolist() == [PLAIN, EXP]


def test_a_stiff_model_that_cannot_meet_its_cap_is_infeasible():
    states = {"y": (0, "500*(2 - u - y)", {"max": 0.9})}
    assert ocp.solve(problem(10, states, {"u": (0, 1)}, "u^2")).status == "infeasible"


@pytest.mark.slow
def test_the_penicillin_feed_gives_its_yield_in_scipy():
    def rates(x, u):
        biomass, product, substrate, volume = x
        growth = 0.11 * substrate / (0.006 * biomass + substrate) * biomass
        made = 0.0055 * substrate / (1e-4 + substrate * (1 + 10 * substrate)) * biomass
        upkeep = 0.029 * substrate / (1e-4 + substrate) * biomass
        dilution = u / (500 * volume)
        return [
            growth - dilution * biomass,
            made - (0.01 + dilution) * product,
            dilution * (500 - substrate) - growth / 0.47 - made / 1.2 - upkeep,
            u / 500,
        ]

    solution = ocp.solve(ocp.load(DATA / "hard" / "penicillin.toml"))
    _, product, _, volume = replayed(solution, rates, [1.5, 0, 0, 7])
    assert solution.objective == pytest.approx(product * volume, rel=1e-6)
    assert volume == pytest.approx(10, rel=1e-6)
    # An independent transcription with 528 steps reaches 88.0414.
    assert solution.objective > 88.0414
    kinds = [arc.kind for arc in solution.arcs]
    assert kinds == ["singular", "maximum", "minimum", "singular"]


@pytest.mark.slow
def test_the_hiv_therapy_gives_its_cost_in_scipy():
    def rates(x, e1, e2):
        first, first_infected, second, second_infected, virus, immune, _ = x
        into_first = (1 - e1) * 8e-7 * virus * first
        into_second = (1 - 0.34 * e1) * 1e-4 * virus * second
        infected = first_infected + second_infected
        death = 0.7 + 1e-5 * immune
        stimulus = 0.3 * infected / (infected + 100) - 0.25 * infected / (infected + 500)
        return [
            1e4 - 0.01 * first - into_first,
            into_first - death * first_infected,
            31.98 - 0.01 * second - into_second,
            into_second - death * second_infected,
            (1 - e2) * 70 * infected - 13 * virus - into_first - into_second,
            1 + (stimulus - 0.1) * immune,
            0.1 * virus + 2e4 * (e1**2 + e2**2) - 1000 * immune,
        ]

    solution = ocp.solve(ocp.load(DATA / "hard" / "hiv-adams.toml"))
    cost = replayed(solution, rates, [1e6, 1e-4, 3198, 1e-4, 1, 10, 0])[-1]
    assert solution.objective == pytest.approx(cost, rel=1e-6)
    # Other local optima, with a second burst of virus, lie near -3.2e10.
    assert cost < -4.17e10


@pytest.mark.slow
def test_an_ethanol_fermentation_whose_substrate_runs_out():
    """The model is that of Chen and Hwang, Chem. Eng. Commun. 97 (1990), over 54 hours."""

    def rates(x, u):
        cells, sugar, ethanol, volume = x
        growth = 0.408 / (1 + ethanol / 16) * sugar / (0.22 + sugar) * cells
        made = 1 / (1 + ethanol / 71.5) * sugar / (0.44 + sugar) * cells
        dilution = u / volume
        return [
            growth - dilution * cells,
            dilution * (150 - sugar) - 10 * growth,
            made - dilution * ethanol,
            u,
        ]

    growth = "0.408/(1 + P/16)*S/(0.22 + S)*X"
    states = {
        "X": (1, f"{growth} - u*X/V"),
        "S": (150, f"u*(150 - S)/V - 10*{growth}"),
        "P": (0, "1/(1 + P/71.5)*S/(0.44 + S)*X - u*P/V"),
        "V": (10, "u", {"max": 200}),
    }
    solution = ocp.solve(problem(54, states, {"u": (0, 12)}, terminal="P*V", sense="max"))
    assert solution.status == "optimal", solution.message
    _, _, ethanol, volume = replayed(solution, rates, [1, 150, 0, 10])
    assert solution.objective == pytest.approx(ethanol * volume, rel=1e-6)
