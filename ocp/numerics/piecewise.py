"""Vector-valued piecewise polynomials: the one form of every control, state and costate."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, legendre

from ocp.numerics.compiled import Array

Nodes = tuple[float, ...]
# With this many coefficients, copying a piece for each instant costs more than a loop over pieces.
_LARGE_PIECE = 500


class Rule(NamedTuple):
    """Quadrature on [0, 1]."""

    nodes: Nodes
    weights: Array


@dataclass(frozen=True, eq=False)
class Piecewise:
    """Chebyshev `coefficients[piece, degree, component]` between `edges`. It may jump at an
    edge."""

    edges: Array
    coefficients: Array

    @classmethod
    def through(cls, edges: Array, nodes: Nodes, values: Array) -> Piecewise:
        """Interpolate `values[piece, node, component]` given at `nodes` in [0, 1]."""
        return cls(edges, interpolation_matrix(nodes) @ values)

    @classmethod
    def steps(cls, edges: Array, values: Array) -> Piecewise:
        """Hold `values[piece, component]` constant on each piece."""
        return cls(np.asarray(edges, dtype=float), np.asarray(values, dtype=float)[:, None, :])

    @classmethod
    def spliced(cls, parts: Sequence[Piecewise], cuts: Sequence[float]) -> Piecewise:
        """Each part from its start to its cut, where the next starts."""
        nodes = lobatto_nodes(max(2, *(part.coefficients.shape[1] for part in parts)))
        edges = [parts[0].edges[:1]]
        values = []
        for part, cut in zip(parts, cuts, strict=True):
            kept = np.append(part.edges[part.edges < cut - 1e-9 * (cut - part.edges[0])], cut)
            times = kept[:-1, None] + np.diff(kept)[:, None] * np.array(nodes)
            edges.append(kept[1:])
            values.append(part(times, times.mean(axis=1, keepdims=True) + 0 * times))
        return cls.through(np.concatenate(edges), nodes, np.concatenate(values))

    @classmethod
    def stacked(cls, parts: Sequence[Piecewise]) -> Piecewise:
        """The components of all the parts, on all their edges."""
        edges = np.unique(np.concatenate([part.edges for part in parts]))
        edges = edges[np.diff(edges, prepend=-np.inf) > 1e-11 * np.ptp(edges)]
        nodes = lobatto_nodes(max(2, *(part.coefficients.shape[1] for part in parts)))
        times = edges[:-1, None] + np.diff(edges)[:, None] * np.array(nodes)
        middles = times.mean(axis=1, keepdims=True) + 0 * times
        return cls.through(
            edges, nodes, np.concatenate([part(times, middles) for part in parts], axis=-1)
        )

    def __call__(self, times: Array, inside: Array | None = None) -> Array:
        """Evaluate, on the pieces that hold `inside`; beyond the ends, keep the end values."""
        piece = locate(self.edges, times if inside is None else inside)
        if self.coefficients.shape[1] == 1:
            return self.coefficients[piece, 0]
        left = self.edges[piece]
        right = self.edges[piece + 1]
        place = np.minimum(np.maximum((2 * times - left - right) / (right - left), -1), 1)
        basis = _chebyshev_at(place.ravel(), self.coefficients.shape[1])
        piece = np.ravel(piece)
        if self.coefficients[0].size < _LARGE_PIECE:
            values = basis[:, None] @ self.coefficients[piece]
        else:
            values = np.empty((len(piece), self.coefficients.shape[2]))
            starts = np.flatnonzero(np.diff(piece, prepend=-1)).tolist()
            for first, last in itertools.pairwise([*starts, len(piece)]):
                values[first:last] = basis[first:last] @ self.coefficients[piece[first]]
        return values.reshape(*place.shape, self.coefficients.shape[2])

    def at(self, nodes: Nodes) -> Array:
        """Values[piece, node, component] at the same `nodes` in [0, 1] of every piece."""
        return _basis(nodes, self.coefficients.shape[1]) @ self.coefficients

    @property
    def final(self) -> Array:
        return self.coefficients[-1].sum(axis=0)

    @functools.cached_property
    def peak(self) -> Array:
        """The largest magnitude of each component, sampled."""
        return np.abs(self.at(lobatto_nodes(7))).max(axis=(0, 1))

    def derivative(self) -> Piecewise:
        slopes = chebyshev.chebder(self.coefficients, axis=1)
        return Piecewise(self.edges, slopes * 2 / np.diff(self.edges)[:, None, None])

    def select(self, components: slice | Sequence[int]) -> Piecewise:
        return Piecewise(self.edges, self.coefficients[:, :, components])

    def scaled(self, factor: float) -> Piecewise:
        return Piecewise(self.edges, self.coefficients * factor)

    def overwritten(self, component: int, start: float, end: float, value: float) -> Piecewise:
        """With one component constant between two of the edges."""
        middles = (self.edges[:-1] + self.edges[1:]) / 2
        coefficients = self.coefficients.copy()
        within = (middles > start) & (middles < end)
        coefficients[within, :, component] = 0
        coefficients[within, 0, component] = value
        return Piecewise(self.edges, coefficients)

    def moved(self, edges: Array) -> Piecewise:
        """With the edges at other times. A piece that has no time left is dropped."""
        kept = np.diff(edges) > 1e-9 * (edges[-1] - edges[0])
        return Piecewise(
            np.concatenate([edges[:1], edges[1:][kept][:-1], edges[-1:]]), self.coefficients[kept]
        )

    def mirrored(self) -> Piecewise:
        """The function t -> f(-t)."""
        signs = (-1.0) ** np.arange(self.coefficients.shape[1])
        return Piecewise(-self.edges[::-1], self.coefficients[::-1] * signs[:, None])


def locate(edges: Array, times: Array) -> np.ndarray:
    """The interval that holds each time; the first or last one for times outside."""
    return edges[1:-1].searchsorted(times, side="right")


def _chebyshev_at(places: Array, count: int) -> Array:
    """[place, degree]. For many places the recurrence is faster than the cosines."""
    if len(places) < 100:
        return np.cos(np.arccos(places)[:, None] * np.arange(count))
    basis = np.empty((count, len(places)))
    basis[0] = 1
    basis[1] = places
    twice = 2 * places
    for degree in range(2, count):
        np.subtract(twice * basis[degree - 1], basis[degree - 2], out=basis[degree])
    return np.ascontiguousarray(basis.T)


@functools.cache
def _basis(nodes: Nodes, size: int) -> Array:
    return chebyshev.chebvander(2 * np.array(nodes) - 1, size - 1)


@functools.cache
def interpolation_matrix(nodes: Nodes) -> Array:
    """Takes values at the nodes to Chebyshev coefficients."""
    return np.linalg.inv(_basis(nodes, len(nodes)))


def lagrange_basis(nodes: Nodes, positions: Array) -> Array:
    """Weights[position, node] that interpolate between the nodes."""
    return chebyshev.chebvander(2 * positions - 1, len(nodes) - 1) @ interpolation_matrix(nodes)


@functools.cache
def lobatto_nodes(count: int) -> Nodes:
    return tuple((1 - np.cos(np.linspace(0, np.pi, count))) / 2)


@functools.cache
def gauss_rule(count: int) -> Rule:
    nodes, weights = legendre.leggauss(count)
    return Rule(tuple((nodes + 1) / 2), weights / 2)


def bernstein_basis(degree: int, positions: Array) -> Array:
    """A polynomial lies between the least and the greatest of its coefficients in this basis."""
    k = np.arange(degree + 1)
    s = np.asarray(positions)[..., None]
    return np.array([math.comb(degree, j) for j in k]) * s**k * (1 - s) ** (degree - k)
