"""What is uncertain, and a few scenarios that stand for it."""

from __future__ import annotations

import itertools
import math
import warnings
from typing import Any

import numpy as np

from ocp import limits
from ocp.errors import InputError, ModelWarning
from ocp.language.schema import Document
from ocp.model.distributions import Distribution, Sample, distribution, read_draws
from ocp.model.problem import Problem, section_of
from ocp.numerics.compiled import Array

# Scenarios that are taken unasked; a file of no more draws than the second is used whole.
_USUAL = 30
_FEW_DRAWS = 50
# Gauss's rule needs few nodes. More would put a normal's outermost, which must keep the
# constraints too, beyond three standard deviations.
_MOST_NODES = {"uniform": 9, "normal": 5, "lognormal": 5}
DRAWS = 200


def _distribution(problem: Problem, name: str, entry: Document) -> Distribution:
    place = f"uncertainty.{name}"
    found = distribution(problem, place, entry)
    if found.kind == "normal" and 0 < found.numbers[0] < 2.86 * found.numbers[1]:
        warnings.warn(
            f"{place}.normal: some scenarios and draws will be negative. For a rate, use "
            f"lognormal.",
            ModelWarning,
            stacklevel=2,
        )
    return found


class Uncertainty:
    """`scenarios` stand for the whole in the mean. The worst offenders are looked for in the
    `pool`,
    and the policy is tested on the `fresh` draws; if the scenarios are `complete`, there are no
    others."""

    def __init__(self, problem: Problem, draws: Any, count: int | None, seed: int) -> None:
        names, rows = ([], np.empty((0, 0))) if draws is None else read_draws(problem, draws)
        given = {
            name: _distribution(problem, name, own)
            for name, own in section_of(problem, "uncertainty").items()
            if name not in names
        }
        self.names = [*names, *given]
        parts = list(given.values())
        generator = np.random.default_rng(seed)
        if not self.names:
            raise InputError(
                "uncertainty: is missing. Add it, as beta = { uniform = [0.2, 0.6] }, or "
                "give --draws."
            )
        sizes = [len(part.numbers) for part in parts if part.kind == "values"] + [len(rows)] * bool(
            names
        )
        most = count or (_FEW_DRAWS if names else limits.SCENARIOS)
        self.complete = all(part.kind == "values" for part in parts) and math.prod(sizes) <= most
        each = int(
            ((count or _USUAL) / math.prod(sizes))
            ** (1 / max(len(parts) + bool(names) - len(sizes), 1))
            + 1e-9
        )
        if gridded := self.complete or (not names and len(sizes) < len(parts) and each >= 3):
            axes = [Sample(rows, np.full(len(rows), 1 / len(rows)))] if names else []
            axes += [
                part.nodes(each if count else min(each, _MOST_NODES.get(part.kind, 0)))
                for part in parts
            ]
            self.scenarios = _product(axes)
            self.method = "all there are" if self.complete else "Gauss's nodes"
        if self.complete:
            self.pool = self.fresh = self.scenarios
            return
        self.pool, self.fresh = (
            _even([*half.T, *(part.draw(generator, len(half) or DRAWS) for part in parts)])
            for half in np.array_split(generator.permutation(rows)[: 2 * DRAWS], 2)
        )
        if not gridded:
            self.scenarios = _matching(self.pool, count or _USUAL)
            self.method = f"weighted to have the moments of {len(self.pool.weights)} draws"


def _even(columns: list[Array]) -> Sample:
    return Sample(np.transpose(columns), np.full(len(columns[0]), 1 / len(columns[0])))


def _product(axes: list[Sample]) -> Sample:
    choices = list(itertools.product(*(range(len(axis.weights)) for axis in axes)))
    values = [
        np.hstack([axis.values[k] for axis, k in zip(axes, own, strict=True)]) for own in choices
    ]
    weights = [
        math.prod(axis.weights[k] for axis, k in zip(axes, own, strict=True)) for own in choices
    ]
    return Sample(np.array(values), np.array(weights))


def _matching(pool: Sample, count: int) -> Sample:
    """At most `count` of the draws, weighted to have as many of all the draws' moments."""
    from scipy.optimize import nnls

    centred = pool.values - pool.values.mean(axis=0)
    axes, sizes, _ = np.linalg.svd(centred / (centred.std(axis=0) + 1e-300), full_matrices=False)
    axes = axes[:, sizes > 1e-9 * sizes[0]]
    # Higher moments are those of the ranks along each principal axis, which no long tail can rule.
    ranks = 2 * axes.argsort(axis=0).argsort(axis=0) / max(len(axes) - 1, 1) - 1
    powers = (
        own
        for degree in range(count)
        for own in itertools.combinations_with_replacement(range(axes.shape[1]), degree)
    )
    features = np.array(
        [
            np.cos(np.bincount(own, minlength=axes.shape[1]) * np.arccos(ranks)).prod(axis=1)
            if len(own) > 1
            else axes[:, own].prod(axis=1) * len(axes) ** (len(own) / 2)
            for own in map(list, itertools.islice(powers, count))
        ]
    )
    weights, _ = nnls(features, features @ pool.weights, maxiter=100 * count)
    kept = np.flatnonzero(weights > 1e-9)
    return Sample(pool.values[kept], weights[kept] / weights[kept].sum())
