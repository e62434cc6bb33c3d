"""What is uncertain, and a few scenarios that stand for it."""

from __future__ import annotations

import itertools
import math
import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ocp import limits
from ocp.errors import InputError, ModelWarning
from ocp.language.names import resolve
from ocp.language.schema import Document
from ocp.language.tables import bare_label, in_file, name_of, table_of
from ocp.model.problem import Problem, constant_value, declared_name, section_of
from ocp.numerics.compiled import Array

_FORMS = {"uniform": "[low, high]", "normal": "[mean, sd]", "lognormal": "[median, sd of log]"}
# Scenarios that are taken unasked; a file of no more draws than the second is used whole.
_USUAL = 30
_FEW_DRAWS = 50
# Gauss's rule needs few nodes. More would put a normal's outermost, which must keep the
# constraints too, beyond three standard deviations.
_MOST_NODES = {"uniform": 9, "normal": 5, "lognormal": 5}
DRAWS = 200


class Sample(NamedTuple):
    """`values[scenario, parameter]`, with `weights` that add up to 1."""

    values: Array
    weights: Array


@dataclass(frozen=True, eq=False)
class Distribution:
    kind: str
    numbers: Array
    weights: Array

    def nodes(self, count: int) -> Sample:
        """Lobatto's for a uniform, which hold its ends; Hermite's otherwise."""
        if self.kind == "values":
            return Sample(self.numbers, self.weights)
        if self.kind == "uniform":
            legendre = np.polynomial.Legendre.basis(count - 1)
            places = np.concatenate([[-1], legendre.deriv().roots(), [1]])
            weights = 1 / legendre(places) ** 2
            places = (places + 1) / 2
        else:
            places, weights = np.polynomial.hermite_e.hermegauss(count)
        return Sample(self._at(places), weights / weights.sum())

    def draw(self, generator: np.random.Generator, count: int) -> Array:
        if self.kind == "values":
            return generator.choice(self.numbers, count, p=self.weights)
        return self._at(
            generator.random(count) if self.kind == "uniform" else generator.standard_normal(count)
        )

    def _at(self, places: Array) -> Array:
        first, second = self.numbers
        if self.kind == "lognormal":
            return first * np.exp(second * places)
        return first + (second - first * (self.kind == "uniform")) * places


def _distribution(problem: Problem, name: str, entry: Document) -> Distribution:
    place = f"uncertainty.{name}"
    kinds = [key for key in entry if key != "weights"]
    if len(kinds) != 1 or ("weights" in entry and kinds != ["values"]):
        raise InputError(
            f"{place}: needs one of uniform, normal, lognormal and values; weights go with "
            f"values. Keep one."
        )
    (kind,) = kinds
    numbers, weights = (
        np.array(
            [
                constant_value(problem, item, f"{place}.{key}")
                for item in entry.get(key, [1] * len(entry[kind]))
            ]
        )
        for key in (kind, "weights")
    )
    if len(weights) != len(numbers) or weights.min() < 0 or not weights.any():
        raise InputError(
            f"{place}.weights: needs one weight, not negative, for each of the {len(numbers)} "
            f"values. Correct them."
        )
    if kind != "values" and (
        len(numbers) != 2
        or numbers[1] <= numbers[0] * (kind == "uniform")
        or (kind == "lognormal" and numbers[0] <= 0)
    ):
        needs = {"uniform": "low below high", "normal": "a positive sd"}.get(kind, "both positive")
        raise InputError(f"{place}.{kind}: expected {_FORMS[kind]}, with {needs}. Correct it.")
    if kind == "normal" and 0 < numbers[0] < 2.86 * numbers[1]:
        warnings.warn(
            f"{place}.normal: some scenarios and draws will be negative. For a rate, use "
            f"lognormal.",
            ModelWarning,
            stacklevel=2,
        )
    return Distribution(kind, numbers, weights / weights.sum())


def _read_draws(problem: Problem, source: Any) -> tuple[list[str], Array]:
    def names_parameters(cells: list[str], _: str) -> bool:
        return any(resolve(bare_label(cell), problem.parameters) for cell in cells)

    with in_file(name_of(source)):
        table = table_of(source, "one for each uncertain parameter", names_parameters)
        table.check_headers()
        columns = [index for index, cell in enumerate(table.header) if cell]
        names = [
            declared_name(bare_label(table.header[k]), problem.parameters, "parameter")
            for k in columns
        ]
        if len(set(names)) < len(names):
            raise InputError(f"line {table.line}: a parameter has two columns. Remove one.")
        return names, np.transpose(table.numbers(columns))


class Uncertainty:
    """`scenarios` stand for the whole in the mean. The worst offenders are looked for in the
    `pool`,
    and the policy is tested on the `fresh` draws; if the scenarios are `complete`, there are no
    others."""

    def __init__(self, problem: Problem, draws: Any, count: int | None, seed: int) -> None:
        names, rows = ([], np.empty((0, 0))) if draws is None else _read_draws(problem, draws)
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
