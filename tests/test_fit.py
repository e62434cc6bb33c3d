"""Fits, against published values, closed forms and finite differences."""

import shutil

import numpy as np
import pandas as pd
import pytest
from helpers import DATA
from scipy import optimize, stats

import ocp
from ocp.fitting.data import read_data
from ocp.fitting.likelihood import Likelihood
from ocp.fitting.noise import score
from ocp.numerics.box_qp import minimise_in_box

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
    "smooth": ("b*exp(-t/s)*S*I/1e3", {}),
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
    late = "b*I" if feature == "smooth" else "b*I(t - 0.45)"
    model = epidemic(feature, {"y": {"total": "new"}, "w": {"total": "I"}, "z": {"value": late}})
    likelihood = Likelihood(model, read_data(model, noisy(TIMES).assign(z=TIMES**1.5, w=TIMES)))
    theta = likelihood.scaling.theta(likelihood.scaling.guess)

    def value(theta):
        return likelihood.simulated(likelihood.scaling.values(theta), 1e-12)[0]

    differences = [(value(theta + step) - value(theta - step)) / 2e-5 for step in 1e-5 * np.eye(3)]
    assert likelihood.objective(1e-11)(theta, None).gradient == pytest.approx(differences, rel=2e-5)


@pytest.mark.parametrize(("feature", "time"), [("step time", 8), ("delay", 7.4)])
@pytest.mark.slow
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


SHARES = np.exp(-0.2 * TIMES)


def test_binomial_noise_against_scipy():
    tested = np.random.default_rng(0).integers(50, 400, 20)
    positive = np.random.default_rng(1).binomial(tested, 0.8 * SHARES)
    model = decay({"value": "x", "noise": "binomial", "of": "n"}, ["x0"], k=0.2, x0=0.1)
    found = ocp.fit(model, data=pd.DataFrame({"t": TIMES, "y": positive, "n": tested}), starts=1)
    best = optimize.minimize_scalar(
        lambda x0: -stats.binom.logpmf(positive, tested, x0 * SHARES).sum(), bounds=(0.1, 1)
    )
    assert (found.objective, found.estimates["x0"]) == pytest.approx((best.fun, best.x), rel=1e-4)
    assert (found.aic, found.bic) == pytest.approx((2 * best.fun + 2, 2 * best.fun + np.log(20)))


def test_known_deviations_and_a_normal_prior_have_a_closed_form():
    data = noisy(500 * SHARES).assign(se=TIMES)
    sections = decay({"value": "x", "sd": "se"}, ["x0"], k=0.2).to_dict()
    sections["fit"]["estimate"]["x0"]["prior"] = {"normal": [450, 2]}
    found = ocp.fit(ocp.Problem(**sections), data=data, starts=1)
    precision = (SHARES / TIMES) @ (SHARES / TIMES) + 1 / 4
    mode = (SHARES @ (data.y / TIMES**2) + 450 / 4) / precision
    assert found.estimates["x0"] == pytest.approx(mode)
    assert np.ptp(found.intervals["x0"]) == pytest.approx(2 * 1.96 / precision**0.5, rel=1e-3)
    assert found.objective == pytest.approx(-stats.norm.logpdf(data.y, mode * SHARES, TIMES).sum())


def test_a_forecast_and_a_holdout_have_the_bands_of_a_regression():
    data = noisy(500 * SHARES)
    data.loc[19, "y"] *= 2
    model = decay({"value": "x", "noise": "log-normal"})
    found = ocp.fit(model, data=data, starts=1, holdout=4, forecast=5)
    assert (found.rows, found.holdout.rows, found.holdout.covered) == (16, 4, 0.75)
    line = stats.linregress(TIMES[:16], np.log(data.y[:16]))
    misses = np.log(data.y[:16]) - line.intercept - line.slope * TIMES[:16]
    variance = misses @ misses / 14 * (1 + 1 / 16 + (25 - 8.5) ** 2 / 340)
    forecast = found.forecast["y"]
    assert forecast.t == (21, 22, 23, 24, 25)
    assert np.log(forecast.mean[-1]) == pytest.approx(line.intercept + 25 * line.slope, abs=1e-4)
    width = np.log(forecast.high[-1] / forecast.low[-1])
    assert width == pytest.approx(2 * stats.t.ppf(0.975, 14) * variance**0.5, rel=0.1)
    assert list(found.to_frame().part.unique()) == ["fitted", "held out", "forecast"]
    assert "held out" in [line.get_label() for line in found.plot().axes[0].lines]


def test_bands_of_a_simulation_over_draws():
    draws = pd.DataFrame({"k": np.linspace(0.1, 0.3, 41)})
    band = ocp.simulate(decay({"value": "x"}), draws=draws).bands["x"]
    ends = (band.low[-1], band.median[-1], band.high[-1])
    assert ends == pytest.approx(10 * np.exp(-20 * np.array([0.295, 0.2, 0.105])), rel=1e-5)


@pytest.mark.parametrize(
    "name", ["no-deaths-yet", pytest.param("ten-parameters", marks=pytest.mark.slow)]
)
def test_estimates_on_a_bound_and_on_a_ridge(name):
    found = ocp.fit(ocp.load(DATA / "ridges" / f"{name}.toml"))
    assert found.status == "optimal"
    if name == "no-deaths-yet":
        assert found.bounds_only == {"mu": ("low",)}
        assert "alike" not in " ".join(found.notes)
    else:
        assert found.objective <= 854.829
        assert found.R0 is None
        assert {"p", "I0"} <= set(found.unidentifiable)


def test_a_negative_compartment_at_the_estimates_is_warned_of():
    sections = decay({"value": "x"}).to_dict()
    sections["states"]["rest"] = {"initial": "100 - x0", "rate": "k*x"}
    found = ocp.fit(ocp.Problem(**sections), data=noisy(500 * SHARES), starts=1)
    assert "rest goes negative" in " ".join(found.notes)


@pytest.mark.parametrize("seed", range(5))
def test_a_step_within_bounds_is_the_least_even_along_a_flat_direction(seed):
    generator = np.random.default_rng(seed)
    root = generator.normal(size=(4, 7))
    curvature = root.T @ root + 1e-10 * np.eye(7)
    slope = generator.normal(size=7)
    step = minimise_in_box(curvature, slope, -np.ones(7), np.ones(7))
    gradient = slope + curvature @ step
    assert step == pytest.approx(np.clip(step - gradient, -1, 1), abs=1e-5)
