"""Fits: their time beside lmfit's, and how often their intervals hold the truth."""

import itertools
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import ocp
from benchmarks.table import log, markdown
from ocp.numerics.compiled import Array

_ROOT = Path(__file__).parent.parent
_SCHOOL = _ROOT / "tests" / "data" / "school" / "school.toml"
_DATA_SETS = 200
_DAYS = np.arange(61.0)
_TRUTH = {"beta": 0.4, "gamma": 0.15}
_SPREADS = {"normal": 15.0, "log-normal": 0.2, "poisson": np.nan, "negative-binomial": 10.0}


def _by_lmfit() -> None:
    """From the guess alone, with profile intervals."""
    import lmfit
    from scipy.integrate import odeint

    data = pd.read_csv(_SCHOOL.with_suffix(".csv")).in_bed.to_numpy()

    def misses(values: Any) -> Array:
        beta = values["beta"].value
        gamma = values["gamma"].value

        def rates(x: Array, _: float) -> list[float]:
            return [-beta * x[0] * x[1] / 763, beta * x[0] * x[1] / 763 - gamma * x[1]]

        return odeint(rates, [762, 1], np.arange(15.0))[1:, 1] - data

    guess = lmfit.create_params(
        beta={"value": 1, "min": 0, "max": 5}, gamma={"value": 0.3, "min": 0, "max": 5}
    )
    minimiser = lmfit.Minimizer(misses, guess)
    lmfit.conf_interval(minimiser, minimiser.minimize(), sigmas=[0.95])


def times(repeats: int) -> str:
    runs: dict[str, Callable[[], object]] = {
        "school, by lmfit from one start": _by_lmfit,
        "school, from one start": lambda: ocp.fit(ocp.load(_SCHOOL), starts=1),
        "school": lambda: ocp.fit(ocp.load(_SCHOOL)),
        "Indonesia": lambda: ocp.fit(ocp.load(_ROOT / "docs" / "indonesia" / "model.toml")),
    }
    seconds = {name: list[float]() for name in runs}
    for _, (name, run) in itertools.product(range(repeats + 1), runs.items()):
        started = time.perf_counter()
        run()
        seconds[name].append(time.perf_counter() - started)
    return markdown(
        ["fit, with intervals", "seconds"],
        [[name, f"{statistics.median(own[1:]):.2f}"] for name, own in seconds.items()],
    )


def _sir(noise: str) -> ocp.Problem:
    return ocp.Problem(
        time={"end": 60},
        parameters=_TRUTH,
        states={
            "S": {"initial": 9990, "rate": "-beta*S*I/1e4"},
            "I": {"initial": 10, "rate": "beta*S*I/1e4 - gamma*I"},
        },
        fit={
            "estimate": {name: {"min": 0} for name in _TRUTH},
            "observe": {"cases": {"total": "beta*S*I/1e4", "noise": noise}},
        },
    )


def _noisy(noise: str, means: Array, spread: float, seed: int) -> Array:
    generator = np.random.default_rng(seed)
    if noise == "normal":
        return generator.normal(means, spread)
    if noise == "log-normal":
        return means * generator.lognormal(0, spread, means.shape)
    return generator.poisson(
        means if noise == "poisson" else generator.gamma(spread, means / spread)
    )


def prediction(_repeats: int) -> str:
    """Each outbreak has its own rates, and the last ten of its 45 days are held out."""
    held = {noise: list[float]() for noise in _SPREADS}
    for seed, (noise, spread) in zip(range(_DATA_SETS), itertools.cycle(_SPREADS.items())):
        log(f"prediction: outbreak {seed + 1}")
        beta, gamma = np.random.default_rng([1, seed]).uniform([0.33, 0.12], [0.45, 0.18])
        truth = _sir(noise).with_parameters(beta=beta, gamma=gamma)
        means = -np.diff(ocp.simulate(truth).to_frame(_DAYS[:46]).S)
        data = pd.DataFrame({"t": _DAYS[1:46], "cases": _noisy(noise, means, spread, seed)})
        found = ocp.fit(_sir(noise), data=data, starts=1, holdout=10, seed=seed)
        held[noise].append(found.holdout.covered if found.holdout else 0)
    held["all"] = list(itertools.chain(*held.values()))
    rows = [[noise, str(len(shares)), f"{np.mean(shares):.1%}"] for noise, shares in held.items()]
    return markdown(["noise", "outbreaks", "held-out rows within the band"], rows)


def long_table(_repeats: int) -> str:
    """500 places over 1,000 days, in 30 columns, of which one place's first 60 days are fitted."""
    means = -np.diff(ocp.simulate(_sir("poisson")).to_frame(_DAYS).S)
    counts = np.resize(_noisy("poisson", means, 0, 0), 1000)
    days = pd.date_range("2021-01-02", periods=1000).strftime("%Y-%m-%d")
    others = ",".join(f"{1000.5 * k:g}" for k in range(1, 28))
    sections = _sir("poisson").to_dict()
    sections["time"] |= {"start_date": "2021-01-01"}
    sections["fit"] |= {"data": "long.csv", "where": {"place": "Place 250"}, "to": 60}
    with tempfile.TemporaryDirectory() as folder:
        table = Path(folder, "long.csv")
        with table.open("w") as file:
            print("place,date,cases", *(f"other{k}" for k in range(27)), sep=",", file=file)
            for place, (day, count) in itertools.product(
                range(500), zip(days, counts, strict=True)
            ):
                file.write(f"Place {place},{day},{count},{others}\n")
        model = Path(folder, "model.toml")
        model.write_text(ocp.Problem(**sections).to_toml())
        started = time.perf_counter()
        subprocess.run([sys.executable, "-m", "ocp", "fit", model], check=True, capture_output=True)
        seconds = time.perf_counter() - started
        size = table.stat().st_size
    memory = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1e3
    row = ["500,000", f"{size / 1e6:.0f}", f"{seconds:.1f}", f"{memory:.0f}"]
    return markdown(["rows", "MB on disk", "seconds, as a process", "MB of memory"], [row])


def coverage(_repeats: int) -> str:
    rows = []
    truth = _TRUTH | {"R0": 0.999 * _TRUTH["beta"] / _TRUTH["gamma"]}
    for noise, spread in _SPREADS.items():
        log(f"coverage: {noise}")
        problem = _sir(noise)
        held = np.zeros(len(truth))
        verified = 0
        means = -np.diff(ocp.simulate(problem).to_frame(_DAYS).S)
        for seed in range(_DATA_SETS):
            data = pd.DataFrame(
                {
                    "t": _DAYS[1:],
                    "cases": _noisy(noise, means, spread, seed),
                }
            )
            found = ocp.fit(problem.with_parameters(beta=0.6, gamma=0.3), data=data, starts=1)
            intervals = [*found.intervals.values(), found.R0_interval or (0, 0)]
            held += [
                low <= value <= high
                for value, (low, high) in zip(truth.values(), intervals, strict=True)
            ]
            verified += found.status == "optimal"
        rows.append(
            [noise, f"{verified} of {_DATA_SETS}", *(f"{count / _DATA_SETS:.1%}" for count in held)]
        )
    return markdown(["noise", "verified", *truth], rows)
