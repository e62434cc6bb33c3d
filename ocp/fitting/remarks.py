"""What a user must be told of a fit, beyond its numbers."""

from collections.abc import Iterator, Mapping

import numpy as np

from ocp.dynamics.trajectory import SimulationError, simulate_policy
from ocp.fitting.likelihood import Likelihood
from ocp.fitting.noise import MOST_K, least_mean, residuals
from ocp.fitting.profiles import End
from ocp.numerics.compiled import Array
from ocp.results.cautions import negative_states

# Poisson residuals whose mean square is above this have more noise than Poisson's.
_OVERDISPERSED = 2.0
# Residuals this alike from one row to the next are not independent noise.
_CORRELATED = 0.5


def on_the_noise(likelihood: Likelihood, means: list[Array]) -> Iterator[str]:
    data = likelihood.data
    cumulative = likelihood.observation.cumulative()
    if cumulative:
        yield (
            f"{', '.join(cumulative)}: cumulative counts carry each error on to all later "
            f"rows, so these intervals are overconfident. Fit the counts of each period, as a "
            f"total."
        )
    for series, mean, own in zip(data.series, means, likelihood.scores(means), strict=True):
        misses = residuals(series, mean, own.spread)
        if series.known is not None and (ratio := np.mean(misses**2)) > _OVERDISPERSED:
            yield (
                f"{series.name}: varies {ratio:.3g} times as much as its given noise would, so the "
                f"intervals "
                "are too narrow."
            )
        if series.noise == "poisson" and (ratio := np.mean(misses**2)) > _OVERDISPERSED:
            yield (
                f"{series.name}: varies {ratio:.3g} times as much as Poisson noise would, "
                f"so the intervals are too narrow. Use negative-binomial noise."
            )
        if own.spread == MOST_K:
            yield f"{series.name}: varies no more than Poisson noise, so k has no estimate."
        exact = series.noise.endswith("normal") and series.has_spread and np.mean(misses**2) < 0.99
        if exact:
            yield f"{series.name}: is met exactly, so sigma is held at a millionth of its size."
        alike = misses[1:] @ misses[:-1] / (misses @ misses + 1e-300)
        if (
            alike > max(_CORRELATED, 3 / len(misses) ** 0.5)
            and not exact
            and series.values.any()
            and series.name not in cumulative
        ):
            yield (
                f"{series.name}: neighbouring residuals are alike (correlation "
                f"{alike:.2f}). The model misses part of its course, and the intervals are "
                f"too narrow."
            )


def impossible_row(likelihood: Likelihood, means: list[Array]) -> str:
    """A row that the model cannot give, whatever the likelihood says."""
    for series, mean in zip(likelihood.data.series, means, strict=True):
        empty = (mean <= least_mean(series.values)) & (series.values > 0)
        if series.noise != "normal" and empty.any():
            row = empty.argmax()
            return (
                f"the model gives {mean[row]:.3g} for {series.name} in "
                f"{series.places[row]}, where the data have "
                f"{series.values[empty][0]:g}. Let it start earlier or with more infected, or "
                f"empty the cell"
            )
    return ""


def on_the_intervals(ends: Mapping[str, tuple[End, End]]) -> Iterator[str]:
    words = {
        "bound": "is only its bound: the data would allow more",
        "other": "comes from another parameter's bound, and not from the data",
        "unknown": "is only as far as the profile could be followed",
    }
    for name, own in ends.items():
        for side, end in zip(("lower", "upper"), own, strict=True):
            if np.isinf(end.value):
                yield f"The data set no {side} limit to {name}."
            elif np.isnan(end.value) and end.limit != "open":
                yield f"The {side} end of {name}'s interval could not be found."
            elif end.limit in words:
                yield f"The {side} end of {name}'s interval {words[end.limit]}."


def unusable_guess(likelihood: Likelihood, error: SimulationError) -> str:
    """Name the parameters of which another value alone would do."""
    scaling = likelihood.scaling
    names = likelihood.observation.names
    blamed = [
        index
        for index, own in enumerate(np.eye(len(names)))
        if any(
            np.isfinite(
                likelihood.simulated(
                    np.clip(scaling.guess + own * change, scaling.lower, scaling.upper), 1e-6
                )[0]
            )
            for change in (-0.9 * scaling.guess, -0.999 * scaling.guess, 10 * scaling.sizes)
        )
    ]
    guesses = ", ".join(f"{names[k]} = {scaling.guess[k]:g}" for k in blamed or range(len(names)))
    return f"parameters: the model cannot be integrated at the guess: {error}. Change {guesses}."


def on_negative_states(likelihood: Likelihood, values: Array) -> Iterator[str]:
    """Of a compartment whose guess starts at zero or above, in a model of a population."""
    observation = likelihood.observation
    path = simulate_policy(observation.map.system_at(values), observation.policy)
    totals = sum(series.total for series in likelihood.data.series)
    names = observation.problem.states[: observation.system.n - totals]
    for fault in negative_states(observation.problem, path, "at the estimates"):
        if fault.split()[0] in names:
            yield f"Warning: {fault}. Bound the parameters so that it cannot."
