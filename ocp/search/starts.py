"""Starting policies, each with the simulation from which a solver takes its scales and mesh."""

import contextlib
import copy
import dataclasses
import functools
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Literal

import casadi as ca
import numpy as np

from ocp.dynamics.peaks import run_policy
from ocp.dynamics.scales import Scales
from ocp.dynamics.timeline import instants, merge
from ocp.dynamics.trajectory import (
    SimulationError,
    Trajectory,
    constant_policy,
    points,
    simulate_policy,
)
from ocp.model.equations import Equations, per_model
from ocp.model.system import System
from ocp.numerics.compiled import Array, Pointwise
from ocp.numerics.piecewise import Piecewise, lobatto_nodes
from ocp.verification.feasibility import violations

# A start only sets scales and a mesh, so it is integrated loosely.
START_TOLERANCE = 1e-7
# Shares of the range. None is a half, which on a symmetric problem can be a stationary point.
_MIDDLE = 0.45
_ENDS = (0.03, 0.98)
_LATER_LEVELS = (0.2, 1e-4, 0.7, 0.9999)
# Controls start up to this share apart, spread by the golden ratio so that no two are alike.
_APART = 0.3
_GOLDEN = 0.6180339887
# What a broken constraint costs a start, in shares of J for the squared share of its scale.
_PENALTY = 10.0


@dataclass(frozen=True, eq=False)
class Start:
    """A simulated policy from which a method descends, with the instants at which it `jumps`.

    One that is `near` an optimum is not pushed far off its bounds. `density` multiplies the number
    of intervals of the first mesh, and `most_rounds` limits its refinements. `logarithms` says
    which states are collocated as logarithms.
    """

    trajectory: Trajectory
    near: bool = False
    jumps: Array = field(default_factory=lambda: np.empty(0))
    density: int = 1
    most_rounds: int | None = None
    logarithms: Literal["none", "falling", "all"] = "falling"


class Starts:
    """Yields simulated policies, the most promising first. `failure` is the last one's error.

    `met` holds every start so far, and what shooting made of them.
    """

    def __init__(self, system: System) -> None:
        self.system = system
        self.failure: SimulationError | None = None
        self.met: list[Trajectory] = []
        self.sizes = self._control_sizes()
        # A chosen time starts where it is anchored, as elsewhere time might run backward.
        warp = system.equations.warp
        self._anchored = [
            bool(warp and ca.depends_on(warp.times, u)) for u in system.equations.u.elements()
        ]
        self._extremes = slice(
            system.m - len(system.equations.extremes) * bool(system.equations.decision_count), None
        )
        self._given = np.isfinite(system.guess(np.array([system.start]))[0])
        self._given[system.n :] &= np.logical_not(self._anchored)
        self.guessed = bool(self._given.any())

    def for_system(self, system: System) -> "Starts":
        """The same starts, for a system that differs only in its path constraints."""
        other = copy.copy(self)
        other.system = system
        return other

    def __iter__(self) -> Iterator[Trajectory]:
        if self._given[self.system.n :].any():
            yield from self.simulated([self._guessed()])
        yield from sorted(self.constants, key=lambda start: start.cost)
        yield from self.simulated([self.level(share) for share in _LATER_LEVELS])

    @functools.cached_property
    def middle(self) -> Trajectory | None:
        """The controls near the middle of their ranges, if that can be integrated."""
        return next(self.simulated([self.level(_MIDDLE)]), None)

    @functools.cached_property
    def constants(self) -> list[Trajectory]:
        """The middle policy and its rivals, as far as they can be integrated."""
        return [*filter(None, [self.middle]), *self.simulated(self.rivals)]

    @property
    def guide(self) -> Trajectory | None:
        """The first of the `constants`, without simulating the others if that can be spared."""
        return self.middle or next(iter(self.constants), None)

    @property
    def rivals(self) -> list[Piecewise]:
        """The controls near either end of their ranges."""
        return [self.level(share) for share in _ENDS]

    def flat(self) -> Trajectory:
        """States that stay put or head straight for their final values, for when none
        integrates."""
        system = self.system
        policy = self.level(_MIDDLE)
        final = np.where(np.isfinite(system.state_final), system.state_final, system.initial)
        states = Piecewise.through(policy.edges, (0.0, 1.0), np.array([[system.initial, final]]))
        return Trajectory(policy, states, 0.0, np.empty(0), 0.0)

    def with_guess(self, start: Trajectory) -> Trajectory:
        """Put the user's guess of the states, if any, in place of the simulated ones."""
        if not self._given[: self.system.n].any():
            return start
        nodes = lobatto_nodes(9)
        edges = start.states.edges
        edges = merge(edges, np.linspace(edges[0], edges[-1], 11))
        at = instants(edges, nodes)
        values = self.system.guess(at.inside)[..., : self.system.n]
        values = np.where(np.isfinite(values), values, start.states(*at))
        return dataclasses.replace(start, states=Piecewise.through(edges, nodes, values))

    def level(self, share: float) -> Piecewise:
        """Each control a little apart from the others, as equal ones can stay equal to a saddle."""
        apart = 1 + _APART * ((np.arange(self.system.m) * _GOLDEN + 0.5) % 1 - 0.5) * (1 - share)
        return constant_policy(self.system, self._values(share * apart))

    def random(self, generator: np.random.Generator) -> Iterator[Trajectory]:
        """Random step policies, from a few tries; those that cannot be integrated are left out."""
        system = self.system
        for _ in range(4):
            end = system.end
            count = int(generator.integers(1, 7))
            if system.equations.free_end:
                earliest, latest = system.end_range
                end = earliest + (latest - earliest) * generator.uniform(0.05, 0.95)
            shares = generator.beta(0.6, 0.6, (count, system.m))
            shares[:, system.decisions] = shares[0, system.decisions]
            edges = np.linspace(system.start, end, count + 1)
            yield from self.simulated([Piecewise.steps(edges, self._values(shares))])

    def _values(self, shares: Array) -> Array:
        values = place_in_ranges(self.system, self.sizes, shares)
        return np.where(self._anchored, self.system.baseline, values)

    def _guessed(self) -> Piecewise:
        system = self.system
        nodes = lobatto_nodes(2)
        edges = np.linspace(system.start, system.end, 21)
        values = system.guess(instants(edges, nodes).inside)[..., system.n :]
        values = np.where(
            np.isfinite(values) & np.logical_not(self._anchored), values, self.level(_MIDDLE).final
        )
        return Piecewise.through(edges, nodes, np.clip(values, system.lower, system.upper))

    def simulated(self, policies: list[Piecewise]) -> Iterator[Trajectory]:
        for policy in policies:
            try:
                _, path = run_policy(self.system, policy, START_TOLERANCE)
                self.met.append(path)
                self.sizes[self._extremes] = (
                    np.abs(self.met[0].policy.final[self._extremes]) + 1e-300
                )
                yield path
            except SimulationError as error:
                self.failure = error

    def _control_sizes(self) -> Array:
        """The range, or else the value at which a control moves some state as fast as it drifts."""
        system = self.system
        sizes = system.upper - system.lower
        if np.isfinite(sizes).all():
            return np.where(sizes > 0, sizes, 1.0)
        policy = constant_policy(system, system.baseline)
        states = Piecewise.steps(policy.edges, system.initial[None])
        # A state that starts empty shows its drift only once the others have moved.
        if not system.initial.all():
            with contextlib.suppress(SimulationError):
                states = simulate_policy(system, policy, START_TOLERANCE).states
        point = points(system, policy, states, instants(policy.edges, (0.1, 0.5, 1.0)))
        local = _control_effects(system.equations)(point, system.p)
        rates, effects = (
            np.nan_to_num(np.abs(values), posinf=0).max(axis=(0, 1))
            for values in (local.rates, local.effects)
        )
        extent = np.fmax(np.abs(system.initial), np.abs(system.state_final))
        drift = np.maximum(rates, extent / (system.end - system.start))
        with np.errstate(all="ignore"):
            needed = np.where(drift > 0, drift / effects.reshape(system.m, system.n), np.inf)
        natural = np.where(np.isfinite(needed.min(axis=1)), needed.min(axis=1), 1.0)
        return np.where(np.isfinite(sizes) & (sizes > 0), sizes, natural)


@per_model
def _control_effects(equations: Equations) -> Pointwise:
    effects = ca.jacobian(equations.rates, equations.u)
    n = equations.x.numel()
    for lag, source in zip(equations.lags, equations.lag_sources, strict=True):
        if source >= n:
            effects[:, source - n] += ca.jacobian(equations.rates, lag.symbol)
    return Pointwise([equations.point, equations.p], rates=equations.rates, effects=effects)


def merit(system: System, path: Trajectory, scales: Scales) -> float:
    """The cost as a share of J, with a penalty for what the constraints are broken by."""
    broken = [max(violation.share, 0) for violation in violations(system, path, scales)]
    return path.cost / scales.objective + _PENALTY * float(np.sum(np.square(broken)))


def place_in_ranges(system: System, sizes: Array, shares: Array) -> Array:
    """Controls[..., control] at these shares of their ranges. An open side gets a range of the
    control's natural size."""
    lower = system.lower
    upper = system.upper
    with np.errstate(invalid="ignore"):
        bounded = lower + shares * (upper - lower)
    one_sided = np.where(np.isfinite(lower), lower + shares * sizes, upper - shares * sizes)
    open_ended = np.where(np.isfinite(one_sided), one_sided, 2 * sizes * (shares - 0.5))
    return np.where(np.isfinite(upper - lower), bounded, open_ended)
