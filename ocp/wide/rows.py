"""The constraints that shooting imposes, with their multipliers.

A path constraint must hold at all times, and each region touches its cap at a time of its own. So
it is imposed at a changing set of *points* on a fine lattice, to which its present maxima are
added (an exchange method: Hettich and Kortanek, SIAM Review 35, 1993). The multipliers are then
masses at those points.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ocp.dynamics.explicit_steps import Shot
from ocp.dynamics.extremal import Masses, Multipliers
from ocp.dynamics.scales import Scales
from ocp.dynamics.timeline import instants
from ocp.model.equations import controlled_paths, mixed_paths
from ocp.model.system import System, equalities
from ocp.numerics.compiled import Array
from ocp.numerics.piecewise import Piecewise, gauss_rule, lagrange_basis, lobatto_nodes, locate
from ocp.numerics.triplets import Triplets
from ocp.wide.controls import TERMS, legendre_at

# A constraint is evaluated at these shares of a step, and is their polynomial in between.
PROBES = lobatto_nodes(6)
_LATTICE = np.linspace(0, 1, 97)
_ON_LATTICE = lagrange_basis(PROBES, _LATTICE)


@dataclass(frozen=True)
class Settings:
    # Within this share of its limit, a constraint is imposed at every so many points of the
    # lattice.
    near: float = 0.05
    every: int = 32
    # A maximum brings these neighbours along, as it will have moved by the next round.
    neighbours: tuple[int, ...] = (-3, 0, 3)


SETTINGS = Settings()


class Rows:
    """One row for each of the `points`, which are flat indices of [step, lattice point, path
    constraint]; then one for each integral and each final constraint. All are scaled."""

    def __init__(self, system: System, edges: Array, scales: Scales, points: np.ndarray) -> None:
        self.system = system
        self.edges = edges
        self.scales = scales
        self.points = points
        paths = len(system.equations.constraints["path"])
        self._lattice = (len(edges) - 1, len(_LATTICE), paths)
        self._probed = (len(edges) - 1, len(PROBES), paths)
        self._step, self._place, self._path = np.unravel_index(points, np.maximum(self._lattice, 1))
        end_sizes = np.append(scales.constraints["integral"], scales.constraints["final"])
        self.sizes = np.append(scales.constraints["path"][self._path], end_sizes)
        self.constraints = np.append(self._path, paths + np.arange(len(end_sizes)))
        equal = np.concatenate([equalities(system, kind) for kind in system.equations.constraints])
        self.equal = equal[self.constraints]
        self.multipliers = np.zeros(len(self.sizes))
        self.penalties = np.ones(len(self.sizes))
        entries = Triplets()
        probes = self._step[:, None] * len(PROBES) + np.arange(len(PROBES))
        entries.add(
            np.arange(len(points))[:, None],
            probes * paths + self._path[:, None],
            _ON_LATTICE[self._place],
        )
        self.interpolation = entries.matrix(len(points), int(np.prod(self._probed))).tocsr()

    def excess(self, shot: Shot) -> Array:
        return np.append(self.interpolation @ shot.path.ravel(), shot.ends) / self.sizes

    def pressed(self, excess: Array) -> Array:
        """The multipliers at which the Lagrangian has the slope of the augmented one."""
        multipliers = self.multipliers + self.penalties * excess
        return np.where(self.equal, multipliers, np.maximum(multipliers, 0))

    def merit(self, shot: Shot) -> float:
        """The augmented Lagrangian."""
        squares = self.pressed(self.excess(shot)) ** 2 - self.multipliers**2
        return shot.cost / self.scales.objective + float((squares / self.penalties).sum() / 2)

    def weights(self, multipliers: Array) -> tuple[Array, Array]:
        """What these multipliers put on a shot's `path` and on its `ends`."""
        on_points, on_ends = np.split(multipliers / self.sizes, [len(self.points)])
        return (on_points @ self.interpolation).reshape(self._probed), on_ends

    def exchanged(self, shot: Shot, multipliers: Array, least: float) -> "Rows":
        """The points that bear a multiplier, and regular ones, and the maxima near a limit that
        rise above the regular points by more than `least`."""
        bearing = multipliers[: len(self.points)] != 0
        points = np.union1d(self.points[bearing], self._wanted_points(shot, least))
        rows = Rows(self.system, self.edges, self.scales, points)
        rows.multipliers[points.searchsorted(self.points[bearing])] = multipliers[
            : len(self.points)
        ][bearing]
        rows.multipliers[len(points) :] = multipliers[len(self.points) :]
        return rows

    def _wanted_points(self, shot: Shot, least: float) -> np.ndarray:
        if not shot.path.size:
            return np.empty(0, int)
        shares = shot.path / self.scales.constraints["path"]
        equal = equalities(self.system, "path")
        step, path = np.nonzero((shares.max(axis=1) > -SETTINGS.near) | equal)
        values = shares[step, :, path] @ _ON_LATTICE.T
        values = np.where(equal[path, None], np.abs(values), values)
        chosen = np.zeros(values.shape, bool)
        rising = np.diff(values, prepend=-np.inf, append=-np.inf) > 0
        pair, peak = np.nonzero(rising[:, :-1] & ~rising[:, 1:])
        rise = values[pair, peak] - values[:, :: SETTINGS.every].max(axis=1)[pair]
        for offset in SETTINGS.neighbours:
            beside = np.clip(peak + offset, 1, len(_LATTICE) - 1)
            chosen[pair[rise > least], beside[rise > least]] = True
        pair, place = np.nonzero(chosen & (values > -SETTINGS.near))
        maxima = np.ravel_multi_index((step[pair], place, path[pair]), self._lattice)
        steps, places, paths = self._lattice
        # A step's first point is the last of the step before, unless a control enters and jumps.
        regular = np.ix_(range(steps), range(0, places, SETTINGS.every), range(paths))
        wanted = (regular[1] > 0) | mixed_paths(self.system.equations) | (regular[0] < 0)
        return np.append(np.ravel_multi_index(regular, self._lattice)[wanted], maxima)

    def in_users_units(self, multipliers: Array) -> Multipliers:
        """With each step's masses spread into the polynomial density that has their moments. It
        acts as they do on all that the steps can tell apart."""
        system = self.system
        amounts = multipliers * self.scales.objective / self.sizes
        masses, on_ends = np.split(amounts, [len(self.points)])
        widths = np.diff(self.edges)
        mixed = controlled_paths(system.equations)
        last = (
            (self._step == len(widths) - 1)
            & (self._place == len(_LATTICE) - 1)
            & ~mixed[self._path]
        )
        at_end = np.bincount(self._path[last], masses[last], len(mixed)).astype(float)
        masses = np.where(last, 0, masses)
        terms = len(PROBES)
        moments = np.zeros((len(widths), terms, self._lattice[2]))
        parts = (
            masses[:, None] * legendre_at(_LATTICE[self._place], terms) * (2 * np.arange(terms) + 1)
        )
        np.add.at(
            moments.swapaxes(1, 2), (self._step, self._path), parts / widths[self._step, None]
        )
        # Where a control enters the constraint, only the moments that a control has are determined.
        moments[:, TERMS:, mixed] = 0
        nodes = gauss_rule(terms).nodes
        density = Piecewise.through(self.edges, nodes, legendre_at(nodes, terms) @ moments)
        inward = np.clip(_LATTICE[self._place], 1e-7, 1 - 1e-7)
        times = self.edges[self._step] + widths[self._step] * inward
        bearing = (masses != 0) & ~mixed[self._path]
        integral, final = np.split(on_ends, [len(system.equations.constraints["integral"])])
        at_points = Masses(times[bearing], self._path[bearing], masses[bearing])
        return Multipliers(density, at_end, integral, final, masses=at_points)


def rows_from(system: System, edges: Array, scales: Scales, known: Multipliers) -> Rows:
    """Those that carry these multipliers over to other steps."""
    times, paths, amounts = map(np.concatenate, zip(*_as_masses(system, edges, known), strict=True))
    step = locate(edges, times)
    place = np.rint((times - edges[step]) / np.diff(edges)[step] * (len(_LATTICE) - 1)).astype(int)
    flat = (step * len(_LATTICE) + place) * len(known.path_end) + paths
    points, row = np.unique(flat, return_inverse=True)
    rows = Rows(system, edges, scales, points)
    amounts = np.concatenate([np.bincount(row, amounts, len(points)), known.integral, known.final])
    rows.multipliers = amounts * rows.sizes / scales.objective
    return rows


def _as_masses(system: System, edges: Array, known: Multipliers) -> Iterator[Masses]:
    at_end = np.flatnonzero(known.path_end)
    yield Masses(np.full(len(at_end), edges[-1]), at_end, known.path_end[at_end])
    if known.masses is None:
        return
    controlled = controlled_paths(system.equations)
    yield known.masses
    # Where a control enters, the density is what counts: it is shared out by Simpson's 3/8 rule.
    at = instants(edges, (1e-6, 1 / 3, 2 / 3, 1 - 1e-6))
    amounts = known.path(*at) * np.outer(np.diff(edges), [1, 3, 3, 1])[..., None] / 8
    kept = controlled & ((amounts > 0) | equalities(system, "path"))
    step, node, path = np.nonzero(kept)
    yield Masses(at.times[step, node], path, amounts[kept])
