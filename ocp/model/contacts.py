"""What each gain in the rates is: a contact, a transfer of individuals, or neither."""

import collections
import functools
import itertools
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ocp.model.flows import Stream, read_flows
from ocp.model.system import System

Edges = list[tuple[int, int]]
# Of more like terms than this, only each alone and all together are tried as a sum.
_MOST_COMBINED = 6


class Contact(NamedTuple):
    """A `gain` that rises with two states, and that the `victim` loses. If it is `conserved`, the
    victim loses just what is gained, as in an infection; a predator gains less than its prey
    loses."""

    gain: Stream
    victim: int
    conserved: bool

    @property
    def recipient(self) -> int:
        return self.gain.state


class Contacts:
    """`transfers` are the other gains that move individuals, each with its source."""

    def __init__(self, system: System, controlled: bool = True) -> None:
        self.system = system
        self.streams = read_flows(system, controlled)
        self._gained = _by_drivers(self.streams.gains)
        self._lost = _by_drivers(self.streams.losses)
        self.contacts = list[Contact]()
        self.transfers = list[tuple[int, Stream]]()
        for gain in self.streams.gains:
            losers = collections.defaultdict[int, list[Stream]](list)
            for loss in self._lost[gain.drivers]:
                if loss.state != gain.state:
                    losers[loss.state].append(loss)
            if len(gain.drivers) > 1:
                self.contacts += self._contacts(gain, losers)
            elif (source := min(gain.drivers, default=-1)) in losers and self._moves(
                gain, losers[source]
            ):
                self.transfers.append((source, gain))
        if not self.contacts:  # (N - x)*y moves nobody from y to x
            self.transfers = [
                (source, gain)
                for source, gain in self.transfers
                if not any(
                    loss.state == gain.state for loss in self._lost[gain.drivers | {gain.state}]
                )
            ]

    def _contacts(self, gain: Stream, losers: dict[int, list[Stream]]) -> list[Contact]:
        others = [other.size for other in self._gained[gain.drivers] if other is not gain]
        exact = [
            state
            for state, losses in losers.items()
            if any(
                math.isclose(gain.size + shared, lost, rel_tol=1e-9)
                for shared in itertools.chain([0], _sums(others))
                for lost in _sums([loss.size for loss in losses])
            )
        ]
        if exact:
            return [Contact(gain, state, conserved=True) for state in exact]
        sizes = {
            state: sum(loss.size for loss in losers[state])
            for state in losers.keys() & gain.drivers
        }
        return [Contact(gain, max(sizes, key=sizes.__getitem__), conserved=False)] if sizes else []

    def _moves(self, gain: Stream, losses: list[Stream]) -> bool:
        """Shedding has a rate of its own, which its source does not lose."""
        named = gain.symbols - set(self.system.equations.state_names)
        shared = not named or any(named & loss.symbols for loss in losses)
        return shared and gain.size <= sum(loss.size for loss in losses) * (1 + 1e-9)

    @functools.cached_property
    def populations(self) -> np.ndarray:
        """A number for each state, shared by those between which individuals move."""
        conserved = [contact for contact in self.contacts if contact.conserved]
        moves = [(contact.victim, contact.recipient) for contact in conserved or self.contacts]
        moves += [(source, gain.state) for source, gain in self.transfers]
        return components(self.system.n, moves, "weak")

    def from_nowhere(self) -> list[tuple[Stream, Stream]]:
        """Pairs of equal gains that no state loses, of which one stands in the very state that
        drives it. That is what a slip of sign leaves of a transfer."""
        return [
            (one, other)
            for drivers, gains in self._gained.items()
            for one, other in itertools.permutations(gains[:_MOST_COMBINED], 2)
            if one.state in drivers
            and one.state != other.state
            and one.symbols == other.symbols
            and math.isclose(one.size, other.size, rel_tol=1e-9)
            and (other.state not in drivers or one.state < other.state)
            and not any(
                one.symbols <= loss.symbols and loss.size > one.size * (1 - 1e-9)
                for loss in self._lost[drivers]
                if one.symbols - set(self.system.equations.state_names)
                or math.isclose(loss.size, one.size)
            )
        ]


def _by_drivers(streams: list[Stream]) -> dict[frozenset[int], list[Stream]]:
    found = collections.defaultdict[frozenset[int], list[Stream]](list)
    for stream in streams:
        found[stream.drivers].append(stream)
    return found


def _sums(sizes: list[float]) -> Iterable[float]:
    if len(sizes) > _MOST_COMBINED:
        return [*sizes, sum(sizes)]
    return (sum(part) for k in range(len(sizes)) for part in itertools.combinations(sizes, k + 1))


def components(size: int, edges: Edges, connection: str) -> np.ndarray:
    from scipy.sparse import coo_matrix, csgraph

    sources, targets = np.reshape(np.array(edges, dtype=int), (-1, 2)).T
    graph = coo_matrix((np.ones(len(edges)), (sources, targets)), (size, size))
    return csgraph.connected_components(graph, connection=connection)[1]
