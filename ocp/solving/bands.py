"""The states under one policy, over draws of the parameters."""

from typing import Any

import numpy as np

from ocp.model.distributions import Sample, read_draws
from ocp.model.problem import Problem
from ocp.numerics.piecewise import Piecewise
from ocp.results.simulation import Band
from ocp.solving.trials import run_trials

_QUANTILES = (0.025, 0.5, 0.975)


def bands_over(problem: Problem, policy: Piecewise, draws: Any) -> tuple[dict[str, Band], str]:
    """Each state's median and 95% band; and words on any draws that could not be integrated."""
    names, values = read_draws(problem, draws)
    sample = Sample(values, np.full(len(values), 1 / len(values)))
    trials = run_trials(problem, names, sample, policy, {})
    ran = np.isfinite(trials.objectives)
    message = f"{(~ran).sum()} of {len(ran)} draws cannot be integrated, and are left out"
    if not ran.any():
        return {}, message
    quantiles = np.quantile(trials.states[ran], _QUANTILES, axis=0).transpose(2, 0, 1)
    times = tuple(trials.times.tolist())
    bands = {
        name: Band(times, *map(tuple, curves.tolist()))
        for name, curves in zip(problem.states, quantiles, strict=True)
    }
    return bands, "" if ran.all() else message
