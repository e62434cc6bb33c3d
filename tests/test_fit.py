"""Fits, against published values, closed forms and finite differences."""

import shutil

import numpy as np
import pandas as pd
import pytest
from helpers import DATA
from scipy import optimize, stats

import ocp
from ocp.fitting.fit import _likelihood
from ocp.fitting.noise import score

TIMES = np.arange(1.0, 21)


def decay(observe, estimate=("k", "x0"), **parameters):
    return ocp.Problem(
        time={"end": 20},
        parameters={"k": 1, "x0": 10} | parameters,
        states={"x": {"initial": "x0", "rate": "-k*x"}},
        fit={
            "estimate": {name: {"min": 0, "max": 1e5} for name in estimate},
            "observe": {"y": observe},
        },
    )


def noisy(means, seed=0):
    return pd.DataFrame(
        {"t": TIMES, "y": means * np.random.default_rng(seed).lognormal(0, 0.1, 20)}
    )


def test_the_boarding_school_from_the_command_line(cli, tmp_path):
    """The values are SciPy's, from 40 starts; Keeling and Rohani print 1.66 and 1/2.2."""
    shutil.copytree(DATA / "school", tmp_path / "in")
    model = tmp_path / "in" / "school.toml"
    model.write_text(model.read_text().replace("beta = 1\n", "beta = 1  # a guess\n"))
    found = cli("fit", model, "--out", tmp_path / "out", "--json").json
    assert (found["status"], found["objective"]) == ("optimal", pytest.approx(59.660295))
    assert found["estimates"] == pytest.approx({"beta": 1.669226, "gamma": 0.4434502}, rel=1e-5)
    assert found["intervals"]["beta"] == pytest.approx([1.621372, 1.718876], rel=1e-4)
    assert found["R0"] == pytest.approx(1.669226 / 0.4434502 * 762 / 763, rel=1e-5)
    assert found["R0_interval"][0] < found["R0"] < found["R0_interval"][1]
    fitted = tmp_path / "out" / "fitted.toml"
    assert "# a guess" in fitted.read_text()
    assert ocp.load(fitted).parameters["beta"] == found["estimates"]["beta"]
    assert ocp.fit(ocp.load(fitted), starts=1).objective == pytest.approx(found["objective"])
    draws = pd.read_csv(tmp_path / "out" / "draws.csv")
    assert list(draws.beta.quantile([0.025, 0.975])) == pytest.approx(
        found["intervals"]["beta"], abs=0.02
    )
    assert "is an input" in cli("fit", fitted, "--out", tmp_path / "out").err


def test_a_log_normal_decay_is_a_regression():
    data = noisy(500 * np.exp(-0.2 * TIMES))
    found = ocp.fit(decay({"value": "x", "noise": "log-normal"}, k=30, x0=0.5), data=data)
    line = stats.linregress(TIMES, np.log(data.y))
    reach = line.stderr * np.sqrt(18 * np.expm1(stats.chi2.ppf(0.95, 1) / 20))
    assert list(found.estimates.values()) == pytest.approx(
        [-line.slope, np.exp(line.intercept)], rel=1e-5
    )
    assert found.intervals["k"] == pytest.approx(
        (-line.slope - reach, -line.slope + reach), rel=1e-5
    )


def test_counts_in_periods_with_a_gap_and_the_newest_first():
    counts = (
        np.random.default_rng(1).poisson(-np.diff(900 * np.exp(-0.2 * np.arange(21)))).astype(float)
    )
    counts[4] = np.nan
    data = pd.DataFrame({"t": TIMES, "y": counts})[::-1]
    found = ocp.fit(decay({"total": "k*x", "noise": "poisson"}, ["x0"], k=0.2), data=data)
    shares = np.delete(-np.diff(np.exp(-0.2 * np.arange(21))), 4)
    assert found.estimates["x0"] == pytest.approx(np.nansum(counts) / shares.sum(), rel=1e-5)
    wanted = -stats.poisson.logpmf(np.delete(counts, 4), found.estimates["x0"] * shares).sum()
    assert found.objective == pytest.approx(wanted)


def test_the_negative_binomial_against_scipy():
    means = np.linspace(2, 300, 40)
    counts = stats.nbinom.rvs(4, 4 / (4 + means), random_state=0).astype(float)
    best = optimize.minimize_scalar(
        lambda k: -stats.nbinom.logpmf(counts, k, k / (k + means)).sum(), bounds=(0.1, 99)
    )
    found = score("negative-binomial", counts, means)
    assert (found.value, found.spread) == pytest.approx((best.fun, best.x), rel=1e-5)


SIR = {"S": {"initial": "990 - I0", "rate": "-new"}, "I": {"initial": "I0", "rate": "new - 0.2*I"}}
FEATURES = {
    "step time": ("b*(1 - 0.6*step(t - s))*S*I/1e3", {}),
    "kink": ("b*exp(-0.1*max(t - s, 0))*S*I/1e3", {}),
    "delay": ("b*S*I(t - s/3)/1e3", {}),
    "delayed series": (
        "b*c(t - s)*S*I/1e3",
        {"series": {"c": {"times": [0, 5.2], "values": [1, 0.4], "between": "hold"}}},
    ),
    "event": ("b*S*I/1e3", {"events": [{"at": "s", "set": {"I": "I/2 + b*t"}}]}),
    "event and delay": ("b*S*I(t - 1.3)/1e3", {"events": [{"at": "s", "set": {"I": "I + 30"}}]}),
}


def epidemic(feature, observe):
    new, sections = FEATURES[feature]
    estimate = {"b": {"min": 0, "max": 3}, "s": {"min": 0.5, "max": 18}, "I0": {"min": 0}}
    return ocp.Problem(
        time={"end": 20},
        parameters={"b": 0.6, "s": 7.4, "I0": 5},
        definitions={"new": new},
        states=SIR,
        fit={"estimate": estimate, "observe": observe},
        **sections,
    )


@pytest.mark.parametrize("feature", FEATURES)
def test_gradients_are_exact(feature):
    model = epidemic(feature, {"y": {"total": "new"}, "z": {"value": "b*I(t - 0.45)"}})
    likelihood = _likelihood(model, noisy(TIMES).assign(z=TIMES**1.5))
    theta = likelihood.scaling.theta(likelihood.scaling.guess)

    def value(theta):
        return likelihood.simulated(likelihood.scaling.values(theta), 1e-12)[0]

    differences = [(value(theta + step) - value(theta - step)) / 2e-5 for step in 1e-5 * np.eye(3)]
    assert likelihood.objective(1e-11)(theta, None).gradient == pytest.approx(differences, rel=2e-5)


@pytest.mark.parametrize(("feature", "time"), [("step time", 8), ("delay", 7.4)])
def test_a_time_is_found_from_a_rough_guess(feature, time):
    truth = epidemic(feature, {"y": {"value": "I", "noise": "log-normal"}}).with_parameters(s=time)
    data = noisy(ocp.simulate(truth).to_frame(TIMES).I.to_numpy(), 3)
    found = ocp.fit(truth.with_parameters(b=2, s=15, I0=100), data=data, starts=4)
    assert found.status == "optimal"
    assert found.intervals["s"][0] < time < found.intervals["s"][1]


def test_what_the_data_cannot_determine_is_said():
    model = decay({"value": "rho*x", "noise": "log-normal"}, ["k", "x0", "rho"], rho=0.5)
    found = ocp.fit(model, data=noisy(500 * np.exp(-0.2 * TIMES)), starts=2)
    assert (found.status, found.unidentifiable) == ("optimal", ("x0", "rho"))
    assert "only x0*rho = 5" in " ".join(found.notes)
    assert found.bounds_only["rho"] == ("low", "high")
    assert found.trade_offs[0].parameters == ("x0", "rho")


def test_an_estimate_on_its_bound_and_cumulative_counts():
    found = ocp.fit(decay({"value": "x"}), data=noisy(np.linspace(100, 120, 20)), starts=2)
    assert (found.status, found.estimates["k"], found.bounds_only) == (
        "optimal",
        0,
        {"k": ("low",)},
    )
    total = ocp.fit(decay({"value": "x0 - x"}), data=noisy(500 * -np.expm1(-0.2 * TIMES)), starts=2)
    assert "overconfident" in " ".join(total.notes)


def test_an_estimate_that_the_search_left_early_is_not_optimal(monkeypatch):
    monkeypatch.setattr("ocp.fitting.descent._LONGEST", 1e-4)
    monkeypatch.setattr("ocp.fitting.fit._MOST_RESTARTS", 1)
    found = ocp.fit(
        decay({"value": "x"}, ["x0"], k=0.2), data=noisy(500 * np.exp(-0.2 * TIMES)), starts=1
    )
    assert found.status == "inaccurate"


@pytest.mark.parametrize(
    ("rows", "said"),
    [
        (
            "2020-03-01,5\n2020-03-02,-1\n2020-03-03,2",
            r"line 3 \(2020-03-02\), column y: -1 is negative",
        ),
        ("2020-03-01,5\n2020-03-02,1.5\n2020-03-03,2", "line 3 .*1.5 is not a whole number"),
        ("2020-03-01,5\n2020-03-02,1\n2020-03-02,2", "line 4 .*repeats the time of line 3"),
        ("2020-02-01,5\n2020-03-02,1\n2020-03-03,2", "line 2 .*before the start"),
        ("2020-03-01,5\n2020-03-02,", "1 values, for 2 unknowns"),
    ],
)
def test_bad_data_are_named(rows, said, tmp_path):
    sections = decay({"value": "x", "noise": "Poisson"}).to_dict()
    sections["fit"]["start_date"] = "2020-02-29"
    (tmp_path / "d.csv").write_text(f"date,y\n{rows}\n")
    with pytest.raises(ocp.InputError, match=f"d.csv: .*{said}"):
        ocp.fit(ocp.Problem(**sections), data=tmp_path / "d.csv")


def test_a_guess_that_blows_up_is_named():
    sections = decay({"value": "x"}, k=0.002, x0=100).to_dict()
    sections["states"]["x"]["rate"] = "k*x^2"
    with pytest.raises(ocp.InputError, match=r"x blows up.*k = 0\.002"):
        ocp.fit(ocp.Problem(**sections), data=noisy(TIMES))
