"""The coordinates in which collocation sees the states.

A compartment that falls by many decades can grow back and decide the cost. In raw coordinates
IPOPT then cannot tell it from zero, and crosses to negative values, where an epidemic earns a
reward. Such a state is written x = size*exp(y), or x = size*sinh(y) if it starts at zero.
That size then shrinks in time, to stay below the state once it has been filled.
This is a change of variables, not a bound, so the problem stays the same.
"""

import dataclasses
from dataclasses import dataclass

import numpy as np

from ocp.collocation.near_zero import when_empty
from ocp.dynamics.extremal import Extremal
from ocp.dynamics.timeline import instants, subdivide
from ocp.dynamics.trajectory import Trajectory, points
from ocp.model.system import System
from ocp.numerics.compiled import Array
from ocp.numerics.piecewise import Piecewise, lobatto_nodes

# A state that falls below this share of its peak has too few digits left in raw coordinates.
_SPAN = 1e-3
# One that ends below this share has died out for good.
_EXTINCT = 1e-15
# A logarithm would leave zero infinitely fast; sinh is plain below this share of the peak.
_PLAIN_BELOW = 1e-4
# The size shrinks this much faster than the start needs, as the optimum may fall further.
_AHEAD = 1.5
# Below this, exp(y) is held still, so that derivatives of rate/x do not overflow.
LOWEST_EXPONENT = -230.0
_DENSE = lobatto_nodes(10)
PLAIN, EXP, SINH = range(3)


@dataclass(frozen=True, eq=False)
class Coordinates:
    """Each size shrinks at its rate of `decays` from its time in `origins`."""

    kinds: np.ndarray
    sizes: Array
    decays: Array
    origins: Array

    @property
    def logarithmic(self) -> np.ndarray:
        return self.kinds != PLAIN

    @property
    def parameters(self) -> Array:
        return np.concatenate([self.sizes, self.decays, self.origins])

    def _sizes_at(self, times: Array | float) -> Array:
        return self.sizes * np.exp(
            -self.decays * np.maximum(np.asarray(times)[..., None] - self.origins, 0)
        )

    @np.errstate(all="ignore")
    def encode(self, x: Array, times: Array | float) -> Array:
        scaled = x / self._sizes_at(times)
        return np.choose(self.kinds, [x, np.log(np.maximum(scaled, 0)), np.arcsinh(scaled)])

    def decode(self, y: Array, times: Array) -> Array:
        tamed = np.clip(y, LOWEST_EXPONENT, -2 * LOWEST_EXPONENT)
        sizes = self._sizes_at(times)
        return np.choose(self.kinds, [y, sizes * np.exp(tamed), sizes * np.sinh(tamed)])

    def slope(self, y: Array, times: Array) -> Array:
        """dx/dy."""
        tamed = np.clip(y, LOWEST_EXPONENT, -2 * LOWEST_EXPONENT)
        sizes = self._sizes_at(times)
        return np.choose(self.kinds, [1.0, sizes * np.exp(tamed), sizes * np.cosh(tamed)])

    def encode_guess(self, x: Array, times: Array) -> Array:
        """As `encode`, for values whose tiniest are rounding noise of either sign."""
        y = self.encode(np.where(self.kinds == EXP, np.abs(x), x), times)
        return np.where(self.kinds == EXP, np.maximum(y, LOWEST_EXPONENT), y)

    def widened(self, other: "Coordinates") -> "Coordinates":
        """With the other's logarithms too, where those reach deeper."""
        deeper = (other.logarithmic & ~self.logarithmic) | (other.decays > self.decays)
        mine = dataclasses.astuple(self)
        theirs = dataclasses.astuple(other)
        return Coordinates(
            *(np.where(deeper, new, old) for old, new in zip(mine, theirs, strict=True))
        )

    def decode_functions(
        self, states: Piecewise, costates: Piecewise
    ) -> tuple[Piecewise, Piecewise]:
        """States and costates in the user's coordinates, on pieces short enough to hold them."""
        if not self.logarithmic.any():
            return states, costates
        y = states.at(_DENSE) + np.log(self._sizes_at(instants(states.edges, _DENSE).times))
        y = y[..., self.logarithmic]
        y = np.maximum(y, y.max(axis=(0, 1)) - 60)  # nothing that far down is resolved anyway
        parts = np.ceil(np.ptp(y, axis=1).max(axis=1) / 2.5).clip(1, 20).astype(int)
        edges = subdivide(states.edges, parts)
        at = instants(edges, _DENSE)
        y = states(*at)
        return (
            Piecewise.through(edges, _DENSE, self.decode(y, at.times)),
            Piecewise.through(edges, _DENSE, costates(*at) / self.slope(y, at.times)),
        )


def plain_coordinates(system: System) -> Coordinates:
    return Coordinates(np.full(system.n, PLAIN), np.ones(system.n), *np.zeros((2, system.n)))


def choose_coordinates(
    system: System, start: Trajectory | Extremal, *, eager: bool = False
) -> Coordinates:
    """Logarithms for the states that stay positive and fall by decades; if `eager`, for all
    that can."""
    equations = system.equations
    at = instants(start.states.edges, (0.0, 0.5, 1.0))
    point = points(system, start.policy, start.states, at)
    x = point[..., system.layout.states].reshape(-1, system.n)
    peak = x.max(axis=0)
    chosen = (x.min(axis=0) >= -1e-9 * peak) & (peak > 0) & ~(system.state_final <= 0)
    from_zero = system.initial < 1e-20 * peak
    for slot, source in enumerate(equations.lag_sources, system.layout.delayed.start):
        if source < system.n:
            from_zero[source] |= point[0, 0, slot] <= 0
    chosen[[state for jump in equations.jumps for state in jump.changed]] = False
    falls = (x < _SPAN * np.maximum.accumulate(x) - 1e-9 * peak).any(axis=0)
    chosen &= falls | (eager & ~from_zero)
    # Logarithms do not conserve the population exactly, a price not worth paying for a state
    # that dies out for good.
    chosen &= eager | (x[-1] > _EXTINCT * peak)
    point[..., system.layout.states] = np.maximum(point[..., system.layout.states], 0)
    if chosen.any():
        empty = when_empty(system, point, peak)
        chosen &= empty.stays_positive & ~empty.is_fed
    kinds = np.where(chosen, np.where(from_zero, SINH, EXP), PLAIN)
    sizes = np.choose(kinds, [1.0, peak, _PLAIN_BELOW * peak])
    times = at.times.reshape(-1, 1)
    origins = np.where(np.maximum.accumulate(x) <= _EXTINCT * peak, times, system.start).max(axis=0)
    with np.errstate(all="ignore"):
        needed = np.log(sizes / np.maximum(x, _EXTINCT * peak)) / (times - origins)
    needed = np.where((kinds == SINH) & (np.maximum.accumulate(x) > sizes), needed, 0).max(axis=0)
    decays = np.clip(_AHEAD * needed, 0, -LOWEST_EXPONENT / (times[-1] - origins + 1e-300))
    return Coordinates(kinds, sizes, decays * (not system.equations.free_end), origins)
