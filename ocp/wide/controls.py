"""The unknowns of shooting, and the controls that they stand for.

On each step, each control is a parabola, held as `coefficients[step, degree, control]` of Legendre
polynomials. The unknowns behind them are of four kinds.

- The values at three Gauss points. They are independent in the cost, which L-BFGS-B needs.
- Near a bound, the three Bernstein coefficients, whose bounds hold between the points too.
- For a held control, one value for each period.
- For a bang-bang control, its own switching times. The step that holds one sees the parabola
nearest
  to the jump, which has the same effect on the states to a high order. So no mesh is shared.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy import sparse
from scipy.sparse.linalg import spsolve

from ocp.dynamics.breaks import hold_edges
from ocp.dynamics.timeline import instants, merge
from ocp.model.system import System
from ocp.numerics.compiled import Array
from ocp.numerics.piecewise import Nodes, Piecewise, bernstein_basis, gauss_rule, locate
from ocp.numerics.triplets import Triplets

TERMS = 3
GAUSS = gauss_rule(TERMS)
# The mean square of each Legendre polynomial over a step.
MEAN_SQUARES = 1 / (2 * np.arange(TERMS) + 1)


def legendre_at(positions: Nodes | Array, terms: int = TERMS) -> Array:
    return legendre.legvander(2 * np.asarray(positions) - 1, terms - 1)


_FROM_VALUES = np.linalg.inv(legendre_at(GAUSS.nodes))
_FROM_BERNSTEIN = _FROM_VALUES @ bernstein_basis(TERMS - 1, np.array(GAUSS.nodes))
_TO_BERNSTEIN = np.linalg.inv(_FROM_BERNSTEIN)


class Switching(NamedTuple):
    """The bang-bang `controls`, with the value at which each starts. Each switch has its `owner`,
    its time and the size of its jump; those of one control are in order of time."""

    controls: np.ndarray
    first_values: Array
    owners: np.ndarray
    times: Array
    jumps: Array


NO_SWITCHING = Switching(*(np.empty(0, kind) for kind in (int, float, int, float, float)))


@dataclass(frozen=True, eq=False)
class Shape:
    """How the controls are described. `guarded[step, control]` marks Bernstein coefficients. A
    control among the `stepwise` is constant on each step, as are those with a hold."""

    edges: Array
    guarded: np.ndarray
    stepwise: np.ndarray
    switching: Switching = NO_SWITCHING


def nearest_parabolas(policy: Piecewise, edges: Array) -> Array:
    """Coefficients[step, degree, control]."""
    return _FROM_VALUES @ policy(*instants(edges, GAUSS.nodes))


def beyond_bounds(system: System, coefficients: Array) -> Array:
    """[step, control]: how far the parabola may leave its bounds; negative if it keeps clear."""
    hull = _TO_BERNSTEIN @ coefficients
    return np.maximum(system.lower - hull, hull - system.upper).max(axis=1)


class Controls:
    """The unknowns lie within `lower` and `upper`, and each belongs to one of the `owners`. The
    switching times come last, at `times`."""

    def __init__(self, system: System, shape: Shape) -> None:
        self.system = system
        self.shape = shape
        self.edges = shape.edges
        self.widths = np.diff(shape.edges)
        self._index = np.arange(len(self.widths) * TERMS * system.m).reshape(-1, TERMS, system.m)
        entries = Triplets()
        owners = np.empty(0, int)
        for add in (self._add_parabolas, self._add_constants):
            owners = np.append(owners, add(entries, len(owners)))
        switching = shape.switching
        self.times = slice(len(owners), len(owners) + len(switching.times))
        self.owners = np.append(owners, switching.owners)
        self._linear = entries.matrix(self._index.size, len(self.owners)).tocsr()
        earliest, latest = self._room_of_switches()
        self.lower = np.append(system.lower[owners], earliest)
        self.upper = np.append(system.upper[owners], latest)

    def _add_parabolas(self, entries: Triplets, first: int) -> np.ndarray:
        parabola = np.isnan(self.system.hold) & ~self.shape.stepwise
        parabola[self.shape.switching.controls] = False
        step, control = np.nonzero(np.broadcast_to(parabola, self.shape.guarded.shape))
        guarded = self.shape.guarded[step, control, None, None]
        columns = first + np.arange(len(step) * TERMS).reshape(-1, 1, TERMS)
        rows = self._index[step, :, control][..., None]
        entries.add(rows, columns, np.where(guarded, _FROM_BERNSTEIN, _FROM_VALUES))
        return np.repeat(control, TERMS)

    def _add_constants(self, entries: Triplets, first: int) -> np.ndarray:
        system = self.system
        constant = np.isfinite(system.hold) | self.shape.stepwise
        constant[self.shape.switching.controls] = False
        middles = self.edges[:-1] + self.widths / 2
        owners: list[int] = []
        for control in np.flatnonzero(constant).tolist():
            held = np.isfinite(system.hold[control])
            periods = hold_edges(system, control, system.end) if held else self.edges
            entries.add(
                self._index[:, 0, control], first + len(owners) + locate(periods, middles), 1.0
            )
            owners += [control] * (len(periods) - 1)
        return np.array(owners, int)

    def _room_of_switches(self) -> tuple[Array, Array]:
        """Each may go halfway to the next of its control, so that they stay in order."""
        _, _, owners, times, _ = self.shape.switching
        earliest = np.full(len(times), self.edges[0])
        latest = np.full(len(times), self.edges[-1])
        followed = np.flatnonzero(owners[:-1] == owners[1:])
        latest[followed] = earliest[followed + 1] = (times[followed] + times[followed + 1]) / 2
        return earliest, latest

    def nearest(self, policy: Piecewise) -> Array:
        """The unknowns that come closest to a policy."""
        weights = np.broadcast_to(
            self.widths[:, None, None] * MEAN_SQUARES[:, None], self._index.shape
        )
        weighted = self._linear[:, : self.times.start].T.multiply(weights.ravel()).tocsr()
        values = np.empty(0)
        if self.times.start:
            normal = (weighted @ self._linear[:, : self.times.start]).tocsc()
            values = spsolve(
                normal, weighted @ nearest_parabolas(policy, self.edges).ravel(), "NATURAL"
            )
        return np.clip(np.append(values, self.shape.switching.times), self.lower, self.upper)

    def coefficients(self, unknowns: Array) -> Array:
        coefficients = (self._linear @ unknowns).reshape(self._index.shape)
        controls, first_values, owners, _, jumps = self.shape.switching
        if len(controls):
            step, share = self._places(unknowns)
            later = np.zeros((len(self.widths) + 1, self.system.m))
            later[0, controls] = first_values
            np.add.at(later, (step + 1, owners), jumps)
            coefficients[:, 0] += np.cumsum(later, axis=0)[:-1]
            # The integral of each Legendre polynomial from the switch to the end of the step.
            integrals = legendre.legval(
                2 * share - 1, legendre.legint(np.eye(TERMS), lbnd=1, scl=-0.5)
            )
            parts = jumps[:, None] * integrals.T / MEAN_SQUARES
            np.add.at(coefficients.reshape(-1), self._index[step, :, owners], parts)
        return coefficients

    def jacobian(self, unknowns: Array) -> sparse.csr_matrix:
        """Of the flattened coefficients."""
        _, _, owners, _, jumps = self.shape.switching
        if not len(owners):
            return self._linear
        step, share = self._places(unknowns)
        slopes = -(jumps / self.widths[step])[:, None] * legendre_at(share) / MEAN_SQUARES
        entries = Triplets()
        entries.add(
            self._index[step, :, owners], np.arange(len(unknowns))[self.times, None], slopes
        )
        return self._linear + entries.matrix(*self._linear.shape)

    def _places(self, unknowns: Array) -> tuple[np.ndarray, Array]:
        """The step that holds each switch, and the share of it that lies before."""
        times = unknowns[self.times]
        step = locate(self.edges, times)
        return step, (times - self.edges[step]) / self.widths[step]

    def policy(self, unknowns: Array) -> Piecewise:
        """With true jumps at the switching times."""
        values = legendre_at(GAUSS.nodes) @ self.coefficients(unknowns)
        parabolas = Piecewise.through(self.edges, GAUSS.nodes, values)
        controls, first_values, owners, _, jumps = self.shape.switching
        if not len(controls):
            return parabolas
        edges = merge(self.edges, unknowns[self.times], spacing=1e-9)
        at = instants(edges, GAUSS.nodes)
        passed = np.zeros((len(edges), self.system.m))
        passed[0, controls] = first_values
        np.add.at(passed, (at.times.mean(axis=1).searchsorted(unknowns[self.times]), owners), jumps)
        values = parabolas(*at)
        values[..., controls] = np.cumsum(passed, axis=0)[:-1, None, controls]
        return Piecewise.through(edges, GAUSS.nodes, values)
