"""How the numbers that the equations read at one instant are laid out in a vector."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np

from ocp.numerics.compiled import Array


class Instants(NamedTuple):
    """Times, each with a twin just `inside` its interval that settles the side of a jump."""

    times: Array
    inside: Array

    def shifted(self, offset: float) -> Instants:
        return Instants(self.times + offset, self.inside + offset)


class PointLayout:
    """A point is: the `clocks` (the time, its twin, and the known inputs), the states, the
    controls, the delayed values, and the `sums` of the couplings. Decisions that a solver chooses
    are its last controls. The sums follow from the rest: `join` leaves them at 0, and
    `System.with_sums` works them out.

    The `variables` are the states and then the controls; `lag_sources` says which of them each
    delayed value repeats. The `inputs` are all but the states: what an integrator is given.
    """

    TIME = 0
    INSIDE = 1

    def __init__(
        self, states: int, controls: int, lag_sources: Sequence[int], known: int, sums: int
    ) -> None:
        self.clocks = slice(0, 2 + known)
        self.both_times = slice(0, 2)
        self.states = slice(self.clocks.stop, self.clocks.stop + states)
        self.controls = slice(self.states.stop, self.states.stop + controls)
        self.delayed = slice(self.controls.stop, self.controls.stop + len(lag_sources))
        self.sums = slice(self.delayed.stop, self.delayed.stop + sums)
        self.size = self.sums.stop
        self.moving = slice(self.clocks.stop, self.size)
        self.lag_sources = np.array(lag_sources, dtype=int)
        slots = np.arange(self.size)
        self.inputs = np.delete(slots, self.states)
        # For each slot, its variable; negative for a clock or a sum.
        present = slots[: self.controls.stop] - self.states.start
        self.sources = np.concatenate([present, self.lag_sources, np.full(sums, -1)])

    @staticmethod
    def symbols(clocks: ca.SX, states: ca.SX, controls: ca.SX, delayed: ca.SX) -> ca.SX:
        return ca.vertcat(clocks, states, controls, delayed)

    def join(self, clocks: Array, states: Array, controls: Array, delayed: Array) -> Array:
        """Points[..., slot] from their parts."""
        sums = np.zeros((*states.shape[:-1], self.sums.stop - self.sums.start))
        return np.concatenate([clocks, states, controls, delayed, sums], axis=-1)

    def join_inputs(self, clocks: Array, controls: Array, delayed: Array) -> Array:
        return self.join(clocks, controls[..., :0], controls, delayed)

    def with_states(self, inputs: Array, states: Array) -> Array:
        first = self.states.start
        return np.concatenate([inputs[..., :first], states, inputs[..., first:]], axis=-1)

    def steady(self, states: Array, controls: Array, clocks: Array | None = None) -> Array:
        """The point at which nothing changes, so that delayed values equal present ones."""
        delayed = np.append(states, controls)[self.lag_sources]
        return self.join(
            np.zeros(self.clocks.stop) if clocks is None else clocks, states, controls, delayed
        )

    def delayed_inputs(self, lags: Sequence[int]) -> list[int]:
        """Where these delayed values stand among the `inputs`."""
        return self.inputs.searchsorted(self.delayed.start + np.array(lags, dtype=int)).tolist()
