"""Values that parameters might have: by a distribution, or as draws in a table."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ocp.errors import InputError
from ocp.language.names import resolve
from ocp.language.schema import Document
from ocp.model.problem import Problem, constant_value, declared_name
from ocp.numerics.compiled import Array
from ocp.tables.cells import name_of
from ocp.tables.reading import read_table
from ocp.tables.table import in_file
from ocp.tables.words import bare_label

_FORMS = {"uniform": "[low, high]", "normal": "[mean, sd]", "lognormal": "[median, sd of log]"}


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


def distribution(problem: Problem, place: str, entry: Document) -> Distribution:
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
    return Distribution(kind, numbers, weights / weights.sum())


def read_draws(problem: Problem, source: Any) -> tuple[list[str], Array]:
    def names_parameters(cells: list[str], _: str) -> bool:
        return any(resolve(bare_label(cell), problem.parameters) for cell in cells)

    with in_file(name_of(source)):
        table = read_table(source, [names_parameters], "one for each uncertain parameter")
        table.check_headers()
        columns = [index for index, cell in enumerate(table.header) if cell]
        names = [
            declared_name(bare_label(table.header[k]), problem.parameters, "parameter")
            for k in columns
        ]
        if len(set(names)) < len(names):
            raise InputError(f"line {table.line}: a parameter has two columns. Remove one.")
        return names, np.transpose(table.numbers(columns))
