"""The checks that stand between an estimate and the word "optimal"."""

from typing import NamedTuple

import numpy as np

from ocp.fitting.descent import Descended
from ocp.fitting.likelihood import Evaluation, Likelihood
from ocp.fitting.profiles import covariance
from ocp.numerics.compiled import Array
from ocp.verification.check import Check

# In units of log-likelihood: an estimate this far off is a two-hundredth of a standard error away.
LIMIT = 1e-5
FINEST = 1e-11
# Neighbours are tried this many standard errors away.
_PROBE = 0.05


class Examined(NamedTuple):
    """`better` is a neighbour with a higher likelihood, if one was found."""

    checks: tuple[Check, ...]
    means: list[Array]
    better: Array | None


def examine(likelihood: Likelihood, found: Descended) -> Examined:
    point = found.point
    scaling = likelihood.scaling
    value, means = likelihood.simulated(scaling.values(point.theta), FINEST / 10, multistep=True)
    # The likelihood of precise data cannot be had more exactly than the means can.
    slack = (
        100
        * FINEST
        * sum(
            np.abs(own.slopes) @ np.abs(np.cumsum(mean) if series.total else mean)
            for own, series, mean in zip(
                likelihood.scores(means), likelihood.data.series, means, strict=True
            )
        )
        if means
        else 0
    )
    limit = float(min(max(LIMIT, slack), 100 * LIMIT))
    neighbours = np.clip(point.theta + _directions(likelihood, point), *scaling.box)
    here, *others = (
        likelihood.simulated(scaling.values(theta), FINEST)[0]
        for theta in [point.theta, *neighbours]
    )
    gain = max(here - min(others), 0.0)
    checks = (
        Check(
            "likelihood",
            abs(value - point.value),
            limit,
            "the search's likelihood against that of an independent integration",
        ),
        Check(
            "stationary", found.gain, limit, "what Newton's step would add to the log-likelihood"
        ),
        Check(
            "neighbours",
            gain,
            limit,
            "what a move along a parameter, or an axis of the curvature, adds to it",
        ),
    )
    return Examined(checks, means, neighbours[np.argmin(others)] if gain > limit else None)


def _directions(likelihood: Likelihood, point: Evaluation) -> Array:
    """Both ways along each parameter, and along each axis of the true Hessian, which a saddle has
    and the information has not."""
    objective = likelihood.objective(FINEST)
    size = len(point.theta)
    root = np.linalg.cholesky(covariance(point) + 1e-14 * np.diag(np.diag(covariance(point))))
    probes = (
        objective(np.clip(point.theta + 1e-3 * axis, *likelihood.scaling.box), point)
        for axis in root.T
    )
    hessian = np.nan_to_num([(own.gradient - point.gradient) @ root for own in probes])
    axes = root @ np.linalg.eigh(hessian + hessian.T)[1]
    along = np.eye(size) / np.sqrt(np.diag(point.information) + 1)
    return _PROBE * np.vstack([axes.T, -axes.T, along, -along])
