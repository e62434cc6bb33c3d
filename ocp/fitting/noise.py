"""The noise models. Each has its own spread set to its maximum-likelihood value."""

from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.optimize import brentq

from ocp.numerics.compiled import Array

# Data that the model meets exactly would have sigma = 0, and no finite likelihood.
LEAST_SIGMA = 1e-6
# Beyond this k the noise is Poisson's, and the likelihood loses its digits.
_LEAST_K = 1e-4
MOST_K = 1e7
# A mean below this share of the data's size is the integration's rounding.
_LEAST_MEAN = 1e-14


class Score(NamedTuple):
    """The negative log-likelihood; by each mean, its `slopes` and expected curvature."""

    value: float
    slopes: Array
    weights: Array
    spread: float = np.nan


def least_mean(values: Array) -> float:
    return _LEAST_MEAN * max(float(np.abs(values).max()), 1e-100)


def _gaussian(misses: Array, slopes: Array | float, size: float) -> Score:
    variance = max(float(np.mean(misses**2)), (LEAST_SIGMA * size) ** 2)
    value = len(misses) / 2 * np.log(2 * np.pi * variance) + misses @ misses / (2 * variance)
    return Score(
        value, misses * slopes / variance, slopes**2 / variance + 0 * misses, variance**0.5
    )


def _normal(values: Array, means: Array) -> Score:
    return _gaussian(means - values, 1.0, np.abs(values).max() or 1.0)


def _log_normal(values: Array, means: Array) -> Score:
    score = _gaussian(np.log(means / values), 1 / means, 1.0)
    return score._replace(value=score.value + np.log(values).sum())


def _poisson(values: Array, means: Array) -> Score:
    value = (means - values * np.log(means) + special.gammaln(values + 1)).sum()
    # Far below a count, the expected curvature is much less than the true one.
    return Score(value, 1 - values / means, np.maximum(1, values / means / 4) / means)


def _negative_binomial(values: Array, means: Array) -> Score:
    def slope(log_k: float) -> float:
        k = np.exp(log_k)
        terms = special.digamma(values + k) - special.digamma(k) - np.log1p(means / k)
        return float((terms + (means - values) / (means + k)).sum())

    low, high = np.log([_LEAST_K, MOST_K / 100])
    k = (
        MOST_K
        if slope(high) >= 0
        else _LEAST_K
        if slope(low) <= 0
        else np.exp(brentq(slope, low, high, xtol=1e-7))
    )
    value = special.betaln(k, values + 1) + np.log(k + values) + (k + values) * np.log1p(means / k)
    value = (value - values * np.log(means / k)).sum()
    variances = means + means**2 / k
    return Score(
        value, (means - values) / variances, np.maximum(1, values / means / 4) / variances, float(k)
    )


def _rough(values: Array, means: Array) -> Score:
    """No noise, but squared misses on a scale that is logarithmic above a small value. An
    epidemic at the wrong time or of the wrong size still has a slope in it."""
    small = np.abs(values).max() / 300 or 1.0
    misses = np.arcsinh(means / small) - np.arcsinh(values / small)
    return _gaussian(misses, 1 / np.hypot(means, small), 1.0)


def score(noise: str, values: Array, means: Array) -> Score:
    if noise in ("normal", "rough"):
        return (_normal if noise == "normal" else _rough)(values, means)
    found = _POSITIVE[noise](values, np.maximum(means, least := least_mean(values)))
    return found._replace(
        slopes=found.slopes * (means > least), weights=found.weights * (means > least)
    )


_POSITIVE = {
    "log-normal": _log_normal,
    "poisson": _poisson,
    "negative-binomial": _negative_binomial,
}


def residuals(noise: str, values: Array, means: Array, spread: float) -> Array:
    """In standard deviations of the noise."""
    if noise == "log-normal":
        return np.log(values / means) / spread
    if noise == "normal":
        return (values - means) / spread
    variances = means if noise == "poisson" else means + means**2 / spread
    return (values - means) / np.sqrt(np.maximum(variances, 1e-300))


def with_noise(noise: str, means: Array, spread: float, generator: np.random.Generator) -> Array:
    """Data as this noise would give them."""
    if noise == "normal":
        return generator.normal(means, spread)
    means = np.maximum(means, 0)
    if noise == "log-normal":
        return means * generator.lognormal(0, spread, means.shape)
    return generator.poisson(
        means if noise == "poisson" else generator.gamma(spread, means / spread)
    ).astype(float)
