"""The noise models. Each has its own spread set to its maximum-likelihood value."""

from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.optimize import brentq

from ocp.fitting.data import Observed
from ocp.numerics.compiled import Array

# Data that the model meets exactly would have sigma = 0, and no finite likelihood.
LEAST_SIGMA = 1e-6
# Beyond this k the noise is Poisson's, and the likelihood loses its digits.
_LEAST_K = 1e-4
MOST_K = 1e7
# A mean below this share of the data's size is the integration's rounding.
_LEAST_MEAN = 1e-14
_SPREAD_GRID = 300


class Score(NamedTuple):
    """The negative log-likelihood; by each mean, its `slopes` and expected curvature."""

    value: float
    slopes: Array
    weights: Array
    spread: float = np.nan


def least_mean(values: Array) -> float:
    return _LEAST_MEAN * max(float(np.abs(values).max()), 1e-100)


def _gaussian(
    misses: Array, slopes: Array | float, size: float, known: Array | None = None
) -> Score:
    """With `known` standard deviations, none is estimated."""
    sigma = max(float(np.sqrt(np.mean(misses**2))), LEAST_SIGMA * size)
    variances = np.full(len(misses), sigma**2) if known is None else known**2
    value = float((np.log(2 * np.pi * variances) + misses**2 / variances).sum() / 2)
    spread = sigma if known is None else np.nan
    return Score(value, misses * slopes / variances, slopes**2 / variances, spread)


def _log_normal(values: Array, means: Array, known: Array | None) -> Score:
    score = _gaussian(np.log(means / values), 1 / means, 1.0, known)
    return score._replace(value=score.value + np.log(values).sum())


def _binomial(values: Array, shares: Array, sizes: Array) -> Score:
    inside = (shares > _LEAST_MEAN) & (shares < 1 - _LEAST_MEAN)
    shares = shares.clip(_LEAST_MEAN, 1 - _LEAST_MEAN)
    others = sizes - values
    ways = special.gammaln(sizes + 1) - special.gammaln(values + 1) - special.gammaln(others + 1)
    value = -(ways + values * np.log(shares) + others * np.log1p(-shares)).sum()
    observed = values / shares**2 + others / (1 - shares) ** 2
    weights = np.maximum(sizes / (shares * (1 - shares)), observed / 4)
    return Score(value, inside * (others / (1 - shares) - values / shares), inside * weights)


def _poisson(values: Array, means: Array) -> Score:
    value = (means - values * np.log(means) + special.gammaln(values + 1)).sum()
    # Far below a count, the expected curvature is much less than the true one.
    return Score(value, 1 - values / means, np.maximum(1, values / means / 4) / means)


def _negative_binomial_terms(values: Array, means: Array, k: Array | float) -> Array:
    terms = special.betaln(k, values + 1) + np.log(k + values) + (k + values) * np.log1p(means / k)
    return terms - values * np.log(means / k)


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
    value = _negative_binomial_terms(values, means, k).sum()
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


def score(noise: str, values: Array, means: Array, known: Array | None = None) -> Score:
    """`known` are the sample sizes of binomial noise, or standard deviations."""
    if noise == "rough":
        return _rough(values, means)
    if noise == "normal":
        return _gaussian(means - values, 1.0, np.abs(values).max() or 1.0, known)
    if noise == "binomial":
        assert known is not None
        return _binomial(values, means, known)
    least = least_mean(values)
    floored = np.maximum(means, least)
    if noise == "log-normal":
        found = _log_normal(values, floored, known)
    else:
        found = (_poisson if noise == "poisson" else _negative_binomial)(values, floored)
    above = means > least
    return found._replace(slopes=found.slopes * above, weights=found.weights * above)


def score_of(series: Observed, means: Array, *, rough: bool = False) -> Score:
    if rough:
        units = expected(series, np.ones(len(means))).clip(1)
        return score("rough", series.values / units, means)
    return score(series.noise, series.values, means, series.known)


def expected(series: Observed, means: Array) -> Array:
    """In the units of the data: a binomial share times its sample size."""
    return means * series.known if series.noise == "binomial" else means


def residuals(series: Observed, means: Array, spread: float) -> Array:
    """In standard deviations of the noise."""
    deviations = spread if series.known is None else series.known
    if series.noise == "log-normal":
        return np.log(series.values / means) / deviations
    if series.noise == "normal":
        return (series.values - means) / deviations
    counts = expected(series, means)
    factors = {"poisson": 1.0, "binomial": 1 - means, "negative-binomial": 1 + means / spread}
    return (series.values - counts) / np.sqrt(np.maximum(counts * factors[series.noise], 1e-300))


def plausible_spreads(
    series: Observed, means: Array, draws: np.ndarray, generator: np.random.Generator
) -> Array:
    """A sigma or k for each of the `draws`, from its posterior given `means[draw]`. The prior is
    flat in log(sigma), and in 1/sqrt(k)."""
    if not series.has_spread:
        return np.full(len(draws), np.nan)
    count = len(series.values)
    if series.noise != "negative-binomial":
        sigmas = np.array([score_of(series, each).spread for each in means])
        return sigmas[draws] * np.sqrt(count / generator.chisquare(count, len(draws)))
    centre = score_of(series, np.median(means, axis=0)).spread
    widest = 4 * max(centre**-0.5, 1 / np.sqrt(max(series.values.mean(), 0.1)))
    grid = (widest * (np.arange(_SPREAD_GRID) + 0.5) / _SPREAD_GRID) ** -2
    spreads = np.empty(len(draws))
    # A few dozen draws show well enough how k varies with the means.
    for group in range(groups := min(len(means), 40)):
        floored = np.maximum(means[group], least_mean(series.values))
        costs = _negative_binomial_terms(series.values, floored, grid[:, None]).sum(axis=1)
        weights = special.softmax(-costs)
        members = draws % groups == group
        spreads[members] = generator.choice(grid, members.sum(), p=weights)
    return spreads


def with_noise(
    series: Observed, means: Array, spread: Array, generator: np.random.Generator
) -> Array:
    """Data as this noise would give them."""
    deviations = spread if series.known is None else series.known
    if series.noise == "normal":
        return generator.normal(means, deviations)
    means = np.clip(means, 0, 1 if series.noise == "binomial" else 1e15)
    if series.noise == "log-normal":
        return means * generator.lognormal(0 * means, deviations)
    if series.noise == "binomial":
        return generator.binomial(deviations.astype(int), means).astype(float)
    rates = means if series.noise == "poisson" else generator.gamma(spread, means / spread)
    return generator.poisson(rates).astype(float)
