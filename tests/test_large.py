"""The method for many states, made to solve small problems whose optima are known."""

import numpy as np
import pytest
from helpers import OPTIMA, case
from scipy import sparse

import ocp
from ocp.numerics.block_triangular import BlockTriangular
from ocp.studies.regions import linked_regions


@pytest.mark.parametrize(
    "name",
    [
        "diphtheria",
        "seir-delay",
        "ebola-hospital-cap",
        "ebola-linear-cost",
        "rayleigh-mixed",
        "hanging-chain",
        "pulse-vaccination",
        "three-ages",
    ],
)
def test_the_interior_point_method_alone(name, monkeypatch):
    monkeypatch.setattr("ocp.nlp.optimiser.WIDE", 0)
    monkeypatch.setattr("ocp.nlp.optimiser._IPOPT_DEPENDENT", 0)
    monkeypatch.setattr("ocp.nlp.optimiser._IPOPT_INDEPENDENT", 0)
    solution = ocp.solve(case(name))
    assert (solution.status, solution.objective) == (
        "optimal",
        pytest.approx(OPTIMA[name]["objective"], rel=2e-6),
    )


def test_marching_against_a_dense_solve(monkeypatch):
    monkeypatch.setattr("ocp.numerics.block_triangular._TOGETHER", 1)
    generator, block = np.random.default_rng(0), np.arange(30) // 5
    dense = generator.normal(size=(30, 30)) * (block[:, None] >= block) * (
        generator.random((30, 30)) < 0.3
    ) + 4 * np.eye(30)
    right, output = (sparse.random(30, k, 0.2, random_state=k) for k in (9, 4))
    marching = BlockTriangular(sparse.csr_matrix(dense), np.arange(0, 30, 5))
    assert marching.forward(right.toarray()) == pytest.approx(
        np.linalg.solve(dense, right.toarray())
    )
    backward = np.linalg.solve(dense.T, right.toarray())
    assert marching.backward(right.toarray()[:, 0]) == pytest.approx(backward[:, 0])
    assert marching.backward_through(right, output) == pytest.approx(output.T @ backward)


@pytest.mark.slow
def test_a_benchmark_against_size_has_both_methods_agree():
    result = ocp.benchmark(["covid-seir"], repeats=1, sizes=[2])
    direct, sweep = result.sizes
    assert (direct.states, direct.status, sweep.status) == (6, "optimal", "optimal")
    assert direct.objective == pytest.approx(sweep.objective, rel=2e-6)


def test_derive_says_that_a_model_is_too_large_to_print():
    assert "too large" in str(ocp.derive(linked_regions(41)))


def test_an_analysis_out_of_time_names_what_it_left_out():
    notes = ocp.analyze(linked_regions(2), time_limit=1e-9).notes
    assert any(note.startswith("Left out, as the time limit passed") for note in notes)
