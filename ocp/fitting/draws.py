"""Joint draws of the estimates: proposed by the normal approximation, and kept by the
likelihood."""

import dataclasses
from typing import NamedTuple

import numpy as np

from ocp.fitting.likelihood import Evaluation, Likelihood
from ocp.numerics.compiled import Array

_PROPOSED = 500
# Proposals are this much wider than the approximation, so that its tails do not fall short.
_WIDER = 1.15
_TOLERANCE = 1e-7


class Draws(NamedTuple):
    """`values[draw, parameter]`, and for each series its `means[draw, row]`."""

    values: Array
    means: list[Array]


def draw(likelihood: Likelihood, best: Evaluation, intervals: Array, seed: int) -> Draws:
    """They are even in the logarithms, but in the value itself where its interval reaches zero."""
    own = likelihood.scaling
    generator = np.random.default_rng(seed)
    widest = np.abs(np.nan_to_num(intervals, posinf=0, neginf=0)).max(axis=1)
    scaling = dataclasses.replace(
        own,
        units=np.where(~(intervals.prod(axis=1) <= 0), own.units, np.maximum(widest, own.units)),
    )
    centre = scaling.theta(own.values(best.theta))
    chain = scaling.slopes(centre) / own.slopes(best.theta)
    curvature = best.information * np.outer(chain, chain) + np.eye(len(centre))
    normal = generator.standard_normal((50 * _PROPOSED, len(centre)))
    theta = centre + _WIDER * np.linalg.solve(np.linalg.cholesky(curvature).T, normal.T).T
    within = np.flatnonzero(((theta >= scaling.box.low) & (theta <= scaling.box.high)).all(axis=1))[
        :_PROPOSED
    ]
    values = scaling.values(theta[within])
    found = [likelihood.simulated(row, _TOLERANCE) for row in values]
    logs = (
        np.array([best.value - value for value, _ in found]) + (normal[within] ** 2).sum(axis=1) / 2
    )
    # The few largest weights are cut, or they would leave next to no draws.
    top = np.quantile(np.maximum(logs, -1e3), 0.9) if len(logs) else 0
    kept = np.flatnonzero((np.log(generator.random(len(logs))) < logs - top) & (logs > -30))
    means = [
        np.array([found[row][1][k] for row in kept]) for k in range(len(likelihood.data.series))
    ]
    return Draws(values[kept], means)
