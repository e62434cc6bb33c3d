"""The unknowns of the boundary-value problem, and how any instant's values are read from them."""

from typing import NamedTuple

import numpy as np

from ocp.dynamics.breaks import hold_edges, model_edges
from ocp.dynamics.mesh import Mesh
from ocp.dynamics.timeline import instants
from ocp.model.equations import mixed_paths
from ocp.model.point import Instants
from ocp.model.system import System, equalities
from ocp.numerics.compiled import Array
from ocp.numerics.piecewise import bernstein_basis, gauss_rule, lagrange_basis, locate
from ocp.numerics.triplets import Triplets

# The differential equations hold at four Gauss nodes of each interval, which has order 8. A state
# is the polynomial through its values at the interval's start and the nodes. A costate, which runs
# backward, is that through the nodes and the interval's end.
NODES, WEIGHTS = gauss_rule(4)
STATE_SUPPORT = (0.0, *NODES)
COSTATE_SUPPORT = (*NODES, 1.0)
# Controls are parabolas. With a degree more they oscillate on singular arcs.
CONTROL_DEGREE = 2


class Control(NamedTuple):
    """Its Bernstein `coefficients[piece, k]`, by number, between the `edges`."""

    edges: Array
    coefficients: np.ndarray


class PathMultiplier(NamedTuple):
    """The constraint is imposed on `tests @ values`, for its values at an interval's nodes. Each
    test has one of the `multipliers[interval, test]`. A constraint on the states alone is imposed
    at each interval's end too, where its multiplier is one of the `atoms` and makes the costates
    jump.
    """

    tests: Array
    multipliers: np.ndarray
    atoms: np.ndarray


class Reading:
    """Values[instant, slot] that are linear in the unknowns: `offset` plus the `entries` times
    them."""

    def __init__(self, at: Instants, slots: int) -> None:
        self.at = at
        self.offset = np.zeros((*at.times.shape, slots))
        self.rows = np.arange(self.offset.size).reshape(self.offset.shape)
        self.entries = Triplets()

    def add(self, slots: int | slice, unknowns: np.ndarray, weights: Array) -> None:
        """The last axis of `unknowns` and `weights` is summed over."""
        self.entries.add(
            self.rows[..., slots, None], unknowns, np.where(np.abs(weights) > 1e-13, weights, 0)
        )


class Unknowns:
    """Numbers them. `states` and `costates` are [interval, support point, state]. `stretch` is the
    share by which the time since the model's last break is lengthened, if the final time is
    free."""

    def __init__(self, system: System, mesh: Mesh) -> None:
        self.system = system
        self.mesh = mesh
        self.edges = mesh.states(system)
        self.widths = np.diff(self.edges)
        self.at = instants(self.edges, NODES)
        self.at_ends = instants(self.edges, (1.0,))
        self.spans = self.widths[:, None] * WEIGHTS
        self.horizon = self.edges[-1] - self.edges[0]
        self.last_break = model_edges(system, self.edges[-1])[-2]
        self.size = 0
        constraints = system.equations.constraints
        self.states = self._take(len(self.widths), len(STATE_SUPPORT), system.n)
        self.costates = self._take(len(self.widths), len(COSTATE_SUPPORT), system.n)
        self.controls = [self._control(mesh, control) for control in range(system.m)]
        kinds = zip(mixed_paths(system.equations), equalities(system, "path"), strict=True)
        self.paths = [self._path(mixed, equality) for mixed, equality in kinds]
        self.integral = self._take(len(constraints["integral"]))
        self.final = self._take(len(constraints["final"]))
        self.stretch = self._take(int(system.equations.free_end))

    def _take(self, *shape: int) -> np.ndarray:
        index = self.size + np.arange(np.prod(shape, dtype=int)).reshape(shape)
        self.size += index.size
        return index

    def _control(self, mesh: Mesh, control: int) -> Control:
        held = control in self.system.held
        edges = hold_edges(self.system, control, self.edges[-1]) if held else mesh.controls
        return Control(edges, self._take(len(edges) - 1, 1 if held else CONTROL_DEGREE + 1))

    def _path(self, mixed: bool, equality: bool) -> PathMultiplier:
        nodes = np.array(NODES)
        if equality:  # a parabola can meet three conditions
            tests = (CONTROL_DEGREE + 1) * WEIGHTS * bernstein_basis(CONTROL_DEGREE, nodes).T
        elif mixed:  # on Bernstein coefficients, or a control would cut corners between the nodes
            tests = np.linalg.inv(bernstein_basis(len(nodes) - 1, nodes))
        else:
            tests = np.eye(len(nodes))
        count = len(self.widths)
        return PathMultiplier(
            tests, self._take(count, len(tests)), self._take(count, int(not (mixed or equality)))
        )

    def elapsed(self, times: Array) -> Array:
        """The time that a free final time stretches."""
        return np.maximum(times - self.last_break, 0)

    def control_weights(self, control: int, at: Instants) -> tuple[np.ndarray, Array]:
        """The coefficients that make up a control at these instants, and their weights."""
        edges, index = self.controls[control]
        piece, position = _place(edges, at)
        started = at.inside[..., None] > self.system.start
        return index[piece], bernstein_basis(index.shape[1] - 1, position) * started

    def read_point(self, reading: Reading) -> None:
        """Fill the first slots with the equations' point."""
        system = self.system
        layout = system.layout
        at = reading.at
        reading.offset[..., layout.clocks] = system.clocks(at)
        reading.add(layout.TIME, self.stretch, self.elapsed(at.times)[..., None])
        delays = np.append(np.zeros(system.n + system.m), system.delays)
        for slot, delay in enumerate(delays, layout.moving.start):
            source = layout.sources[slot]
            then = at.shifted(-delay)
            started = then.inside > system.start
            if source < system.n:
                piece, position = _place(self.edges, then)
                weights = lagrange_basis(STATE_SUPPORT, position) * started[..., None]
                reading.add(slot, self.states[piece, :, source], weights)
            else:
                reading.add(slot, *self.control_weights(source - system.n, then))
            if not started.all():
                reading.offset[..., slot] = np.where(started, 0, system.history(*then)[..., source])

    def read_arguments(self, at: Instants) -> Reading:
        """The point, the costates, mu and nu; then how fast time runs, and the `elapsed` time."""
        system = self.system
        first = system.layout.size
        last = first + system.n + len(self.paths) + len(self.integral)
        reading = Reading(at, last + 2)
        self.read_point(reading)
        piece, position = _place(self.edges, at)
        weights = lagrange_basis(COSTATE_SUPPORT, position)[..., None, :]
        reading.add(slice(first, first + system.n), self.costates[piece].swapaxes(-1, -2), weights)
        for slot, path in enumerate(self.paths, first + system.n):
            reading.add(
                slot, path.multipliers[piece], lagrange_basis(NODES, position) @ densities(path)
            )
        reading.add(slice(last - len(self.integral), last), self.integral[:, None], np.ones(1))
        elapsed = self.elapsed(at.times)
        reading.offset[..., last] = 1
        reading.add(last, self.stretch, 1.0 * (elapsed[..., None] > 0))
        reading.offset[..., last + 1] = elapsed
        return reading

    def read_ends(self, at: Instants, intervals: slice) -> Reading:
        """At the ends of these intervals: the point, then kappa, the atoms and the `elapsed`
        time."""
        first = self.system.layout.size + len(self.final)
        reading = Reading(at, first + len(self.paths) + 1)
        self.read_point(reading)
        reading.add(slice(self.system.layout.size, first), self.final[:, None], np.ones(1))
        for slot, path in enumerate(self.paths, first):
            reading.add(slot, path.atoms[intervals, None], np.ones(1))
        reading.offset[..., -1] = self.elapsed(at.times)
        return reading


def densities(path: PathMultiplier) -> Array:
    """Takes an interval's multipliers to the density mu at its nodes."""
    return path.tests.T / (len(path.tests) * WEIGHTS[:, None])


def _place(edges: Array, at: Instants) -> tuple[np.ndarray, Array]:
    piece = locate(edges, at.inside)
    return piece, np.clip((at.times - edges[piece]) / np.diff(edges)[piece], 0, 1)
