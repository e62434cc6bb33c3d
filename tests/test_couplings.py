"""Sums over a large group, kept as products, against NumPy and against the model written out."""

import pickle

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import ocp
from ocp.dynamics.explicit_steps import Steps
from ocp.model.problem import compact, system_of
from ocp.numerics.tableaus import dormand_prince

COUNT = 22
GENERATOR = np.random.default_rng(3)
M, D = GENERATOR.uniform(0.1, 1, (2, COUNT, COUNT)) / COUNT
W, START = GENERATOR.uniform(0.5, 1.5, (2, COUNT))
# Each sum as a user writes it, with what it means. `kept` says whether it can be a product.
SUMS = {
    "sum(M[g, j]*x[j] for j in g)": (lambda x, u: M @ x, True),
    "sum(x[j]*M[j, g]/w[j] for j in g)": (lambda x, u: M.T @ (x / W), True),
    "sum(M[j, g]*x[j] - M[g, j]*x[g] for j in g)": (lambda x, u: M.T @ x - M.sum(1) * x, True),
    "sum(M[g, j]*(x[j] - x[g])/w[g] for j in g)": (lambda x, u: (M @ x - M.sum(1) * x) / W, True),
    "sum(-M[g, j]*D[j, g]*sin(x[j]) for j in g)": (lambda x, u: -(M * D.T) @ np.sin(x), True),
    "sum(M[g, j]/D[g, j]*x[j]^2 for j in g)/99": (lambda x, u: (M / D) @ x**2 / 99, True),
    "sum(x)/sum(w)": (lambda x, u: x.sum() / W.sum(), True),
    "sum(M[g, j]*sum(D[k, j]*x[k] for k in g)/sum(D[k, j]*w[k] for k in g) for j in g)": (
        lambda x, u: M @ (D.T @ x / (D.T @ W)),
        True,
    ),
    "sum(M[g, j]*met[j]^2 for j in g)": (lambda x, u: M @ (D @ x) ** 2, True),
    "sum(M[g, j]*D[j, k]*x[k] for j in g for k in g)": (lambda x, u: M @ D @ x, True),
    "sum(M[g, j]*x[j] for j in g) + M[1, 2]*x[3]": (lambda x, u: M @ x + M[0, 1] * x[2], True),
    "sum(M[g, j]*x[j] for j in g) + M_1_2": (lambda x, u: M @ x + M[0, 1], False),
    "sum(M[g, j]*u[j]*x[j] for j in g)": (lambda x, u: M @ (u * x), False),
    "sum(M[g, j]*u[g]*x[j] for j in g)": (lambda x, u: u * (M @ x), True),
    "sum(M[g, j]*sin(u_2*x[j]) for j in g)": (lambda x, u: M @ np.sin(u[1] * x), False),
    "sum(M[g, j]*sin(x[j] - x[g]) for j in g)": (
        lambda x, u: (M * np.sin(x - x[:, None])).sum(1),
        False,
    ),
    "sum(M[g, j]/(x[j] + x[g]) for j in g)": (lambda x, u: (M / (x + x[:, None])).sum(1), False),
}


def model(total, **changes):
    sections = {
        "time": {"end": 1},
        "groups": {"g": COUNT},
        "parameters": {"M[g, g]": M, "D[g, g]": D, "w[g]": W, "k": 0.5},
        "definitions": {"pull[g]": total},
        "states": {"x[g]": {"initial": START, "rate": "pull[g] - k*x[g] + u[g]"}},
        "controls": {"u[g]": {"min": -1, "max": 1, "baseline": 0.1 * W}},
        "objective": {"running": "sum(x[j]^2 + u[j]^2 for j in g)", "terminal": "sum(x)"},
    }
    if "met" in total:
        sections["definitions"]["met[g]"] = "sum(D[g, j]*x[j] for j in g)"
    return ocp.Problem(**sections | changes)


pytestmark = pytest.mark.filterwarnings("ignore::ocp.ModelWarning")


@pytest.mark.parametrize("total", SUMS)
def test_a_sum_means_what_numpy_makes_of_it(total):
    meaning, kept = SUMS[total]
    u = 0.1 * W

    def rates(_, y):
        return np.append(meaning(y[:-1], u) - 0.5 * y[:-1] + u, y[:-1] @ y[:-1] + u @ u)

    end = solve_ivp(rates, (0, 1), np.append(START, 0), rtol=1e-11, atol=1e-12).y[:, -1]
    problem = model(total)
    assert (compact(problem) is not problem) == kept
    assert ocp.simulate(problem).objective == pytest.approx(end.sum(), rel=1e-8)


@pytest.mark.parametrize("total", [total for total, (_, kept) in SUMS.items() if kept])
def test_the_gradient_passes_through_the_sums(total):
    objective = {"running": "sum(pull[j]^2 for j in g)", "terminal": "sum(pull[j]^3 for j in g)"}
    if "u[g]" in total:
        del objective["terminal"]
    problem = model(total, objective=objective, constraints={"path": ["pull[g] + x[g] <= 9"]})
    system = system_of(compact(problem))
    steps = Steps(system, np.linspace(0, 1, 4), dormand_prince(), (0.3, 1.0))
    generator = np.random.default_rng(0)
    controls, change = generator.normal(size=(2, 3, len(steps.nodes), COUNT)) / 9
    weights = generator.normal(size=(3, 2, COUNT))

    def value(amount):
        shot = steps.forward(controls + amount * change)
        return shot.cost + (weights * shot.path).sum()

    gradient = steps.backward(steps.forward(controls), weights, np.empty(0)).controls
    assert system.equations.couplings
    assert (gradient * change).sum() == pytest.approx((value(1e-4) - value(-1e-4)) / 2e-4, rel=1e-6)


def test_ages_within_regions():
    contacts = np.array([[3.0, 1.0], [0.5, 2.0]])
    start = np.array([START, W])
    problem = ocp.Problem(
        time={"end": 1},
        groups={"age": ["young", "old"], "g": COUNT},
        parameters={"M[g, g]": M, "C[age, age]": contacts},
        states={
            "x[age, g]": {
                "initial": start,
                "rate": "-sum(M[g, j]*C[age, b]*x[b, j] for j in g for b in age)",
            }
        },
        objective={"terminal": "sum(x[old, j] for j in g)"},
    )
    end = solve_ivp(lambda _, x: -np.kron(contacts, M) @ x, (0, 1), start.ravel(), rtol=1e-11)
    assert len(system_of(compact(problem)).equations.couplings.products) == 2
    assert ocp.simulate(problem).objective == pytest.approx(end.y[COUNT:, -1].sum(), rel=1e-5)


def test_changed_parameters_reach_both_forms():
    problem = model("k*sum(M[g, j]*x[j]/w[j] for j in g)", scenarios={"low": {"k": 0.2}})
    changed = M.copy()
    changed[0, 1] = 2
    for made, parameters in (
        (problem.with_parameters(k=0.2), {"k": 0.2}),
        (pickle.loads(pickle.dumps(problem.with_scenario("low"))), {"k": 0.2}),
        (problem.with_parameters(w_1="exp(1)"), {"w[g]": np.append(np.e, W[1:])}),
        (problem.with_parameters(M_1_2=2), {"M[g, g]": changed}),
    ):
        sections = problem.to_dict()
        sections["parameters"] |= parameters
        expected = ocp.simulate(ocp.Problem(**sections)).objective
        assert ocp.simulate(made).objective == pytest.approx(expected, rel=1e-8)
        assert expected != pytest.approx(ocp.simulate(problem).objective, rel=1e-4)


def test_a_model_too_large_to_write_out_refuses_by_name(monkeypatch):
    monkeypatch.setattr("ocp.limits.ENTRIES", 400)
    with pytest.raises(ocp.InputError, match="written out term by term"):
        ocp.analyze(model("sum(M[g, j]*x[j] for j in g)"))
    with pytest.raises(ocp.InputError, match="cannot have a delay"):
        model("sum(M[g, j]*x[j] for j in g) + x[g](t - 0.1)")
    with pytest.raises(ocp.InputError, match="reads the controls of other members"):
        model("sum(M[g, j]*u[j]*x[j] for j in g)")
    with pytest.raises(ocp.InputError, match="unknown name 'y'"):
        model("sum(M[g, j]*x[j] for j in g) + y")


COST = "sum(I[j] + 0.4*N[j]*u[j]^2 for j in g)"
FEATURES = {
    "a series in the sum": {
        "series": {"b": {"times": [0, 20, 40, 60], "values": [1, 0.7, 1.2, 1]}},
        "definitions": {"f[g]": "0.4*sum(M[g, j]*b*I[j]/N[j] for j in g)"},
    },
    "a step and a season": {
        "time": {"start": 5},
        "definitions": {
            "f[g]": "0.08*sum(M[g, j]*(1 - 0.3*step(t - 30))*(5 + sin(t/5))*I[j]/N[j] for j in g)"
        },
    },
    "a sum at the end": {
        "objective": {"sense": "maximize", "running": f"-{COST}", "terminal": "sum(S) - 1e5*sum(f)"}
    },
    "a fixed control, and a national one": {
        "controls": {"u[1]": {"min": 0.2, "max": 0.2}, "v": {"min": 0, "max": 0.01, "hold": 10}},
        "states": {"S[g]": {"initial": "N[g] - 50", "rate": "-new[g] - v*S[g]", "min": 0}},
        "objective": {"running": f"{COST} + 2e9*v^2"},
    },
    "a power": {"objective": {"running": "sum(I[j] + 0.3*N[j]*u[j]^1.5 for j in g)"}},
    "beds that grow": {
        "series": {"beds": {"times": [0, 60], "values": [0.05, 0.09]}},
        "constraints": {"path": ["I[g] <= beds*N[g]"]},
    },
    "budgets": {"constraints": {"final": ["sum(S) >= 0.6*sum(N)"], "integral": ["u[g] <= 24"]}},
    "a cap on a sum": {"constraints": {"path": ["f[1] <= 0.025"]}},
}


@pytest.mark.slow
@pytest.mark.parametrize("feature", FEATURES)
def test_the_compact_form_solves_as_collocation_of_the_written_one_does(feature, monkeypatch):
    generator = np.random.default_rng(0)
    travel = 0.8 * np.eye(21) + 0.2 * generator.dirichlet(np.ones(21), 21)
    sections = {
        "time": {"end": 60},
        "groups": {"g": 21},
        "parameters": {"M[g, g]": travel, "N[g]": generator.uniform(1e4, 1e5, 21).round()},
        "definitions": {
            "f[g]": "0.4*sum(M[g, j]*I[j]/N[j] for j in g)",
            "new[g]": "(1 - u[g])*f[g]*S[g]",
        },
        "states": {
            "S[g]": {"initial": "N[g] - 50", "rate": "-new[g]"},
            "I[g]": {"initial": 50, "rate": "new[g] - 0.15*I[g]"},
        },
        "controls": {"u[g]": {"min": 0, "max": 0.7}},
        "objective": {"running": COST},
    }
    for name, changes in FEATURES[feature].items():
        sections[name] = sections.get(name, {}) | changes
    shot = ocp.solve(ocp.Problem(**sections))
    monkeypatch.setattr("ocp.model.compiling.has_large_group", lambda _: False)
    monkeypatch.setattr("ocp.wide.admission.FEWEST_STATES", 99)
    collocated = ocp.solve(ocp.Problem(**sections))
    assert compact(shot.problem) is not shot.problem
    assert (shot.status, collocated.status) == ("optimal", "optimal")
    assert ("shooting" in shot.scheme, "collocation" in collocated.scheme) == (True, True)
    assert shot.objective == pytest.approx(collocated.objective, rel=1e-6)
