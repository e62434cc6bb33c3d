"""Who infects whom, read from the equations and from no name or initial value.

A contact is a gain that rises with two states and is lost by one of them, the victim; the other is
its agent. The infected are the states on a cycle through a contact: agent, recipient, and on by
ordinary flows to the agent again.
"""

from __future__ import annotations

import collections
import functools
from collections.abc import Iterable
from typing import NamedTuple

import casadi as ca
import numpy as np

from ocp.model.flows import Stream, probe_states, read_flows
from ocp.model.system import System
from ocp.numerics.compiled import Array

# Populations whose members die at rates within this factor are taken to be of one species.
_SAME_SPECIES = 5.0
Edges = list[tuple[int, int]]


class Contact(NamedTuple):
    victim: int
    agents: frozenset[int]
    recipient: int


class Transmission:
    """`feeds` are all other gains, from driver to state; `transfers` those that move
    individuals."""

    def __init__(self, system: System, controlled: bool = True) -> None:
        self.system = system
        self._gains, self._losses = read_flows(system, controlled)
        lost = collections.defaultdict[tuple[int, frozenset[int]], list[Stream]](list)
        for loss in self._losses:
            lost[loss.state, loss.drivers].append(loss)
        self.contacts = list[Contact]()
        self.feeds = Edges()
        self.transfers = list[tuple[int, Stream]]()
        for gain in self._gains:
            losses = {
                state: lost[state, gain.drivers] for state in sorted(gain.drivers - {gain.state})
            }
            sizes = {state: sum(loss.size for loss in own) for state, own in losses.items() if own}
            source = max(sizes, key=sizes.__getitem__, default=None)
            if source is not None and len(gain.drivers) > 1:
                self.contacts.append(Contact(source, gain.drivers - {source}, gain.state))
                continue
            self.feeds += [(driver, gain.state) for driver in gain.drivers]
            # Shedding has a rate of its own, which its source does not lose.
            if source is not None and gain.size <= sizes[source] * (1 + 1e-9):
                own = gain.symbols - set(system.equations.state_names)
                if not own or any(own & loss.symbols for loss in losses[source]):
                    self.transfers.append((source, gain))
        if not self.contacts:  # (N - x)*y moves nobody from y to x
            self.transfers = [
                (a, gain)
                for a, gain in self.transfers
                if not lost[gain.state, gain.drivers | {gain.state}]
            ]
        self.victims = {contact.victim for contact in self.contacts}

    def infected(self) -> list[int]:
        if not (cycles := self._cycles()):
            # With the susceptible written as N - I - R, or not at all, any cycle is transmission.
            component = _components(self.system.n, self.feeds, "strong")
            looped = {component[a] for a, b in self.feeds if component[a] == component[b]}
            born = {component[gain.state] for gain in self._gains if not gain.drivers}
            return [] if self.contacts else self._saturating(component, looped - born)
        infected = set().union(*cycles)
        return sorted(infected | self._spilled_over(infected))

    def _saturating(self, component: np.ndarray, looped: set[int]) -> list[int]:
        """The cycles on which a state loses by a product: no linear system is an epidemic."""
        equations = self.system.equations
        members = (np.flatnonzero(component == own).tolist() for own in looped)
        if min(self.system.initial) < 0:
            return []
        return sorted(
            state
            for own in members
            if not ca.is_linear(equations.rates[own], equations.x[own])
            and not any(loss.state in own and not loss.drivers for loss in self._losses)
            for state in own
        )

    def _cycles(self) -> list[set[int]]:
        spread = [(agent, c.recipient) for c in self.contacts for agent in c.agents]
        # Births and waning lead to the susceptible, and imported cases on from there.
        susceptible = self.victims - {state for edge in spread for state in edge}
        susceptible -= self._incubating(susceptible, spread)
        edges = spread + [edge for edge in self.feeds if not susceptible & set(edge)]
        component = _components(self.system.n, edges, "strong")
        closed = {component[a] for a, b in spread if component[a] == component[b]}
        cycles = [set(np.flatnonzero(component == own).tolist()) for own in closed]

        def infects(one: set[int], other: set[int]) -> bool:
            return any(c.agents & one and c.victim in other for c in self.contacts)

        def is_behaviour(own: set[int]) -> bool:
            """Awareness spreads by contact too; but the aware can fall ill, and cost nothing."""
            equations = self.system.equations
            priced = ca.depends_on(equations.running + equations.terminal, equations.x[list(own)])
            return not priced and any(
                infects(other, own) and not infects(own, other) for other in cycles
            )

        return [own for own in cycles if not is_behaviour(own)] or cycles

    def _incubating(self, victims: set[int], spread: Edges) -> set[int]:
        """Latent cases that can be infected again: they go on to be agents, and none is born so."""
        agents = {agent for agent, _ in spread}
        born = {gain.state for gain in self._gains if not gain.drivers}
        first = {c.recipient for c in self.contacts} - agents
        fed = {gain.state for source, gain in self.transfers if source in first}
        return (
            {source for source, gain in self.transfers if gain.state in agents}
            & victims
            & fed - born
        )

    def _spilled_over(self, infected: set[int]) -> set[int]:
        """Those of a population that catches the disease and does not pass it on."""
        population = self.populations
        onward = collections.defaultdict[int, set[int]](set)
        for source, gain in self.transfers:
            onward[source] |= {gain.state} - self.victims
        affected = {population[state] for state in infected}
        found = {
            c.recipient
            for c in self.contacts
            if c.agents & infected and population[c.recipient] not in affected
        }
        # The last of a chain are the recovered or the dead.
        while new := {later for state in found for later in onward[state] if onward[later]} - found:
            found |= new
        return found

    @functools.cached_property
    def populations(self) -> np.ndarray:
        """A number for each state, shared by those between which individuals move."""
        moves = [(c.victim, c.recipient) for c in self.contacts] + [
            (source, gain.state) for source, gain in self.transfers
        ]
        return _components(self.system.n, moves, "weak")

    def hosts(self, infected: list[int], families: Iterable[list[int]]) -> list[int]:
        """The infected of the longest-lived species. Populations are of one species if they die
        at like rates, are members of one group, or each infect both themselves and the other."""
        if len(set((population := self.populations)[infected])) < 2:
            return infected
        deaths = self._death_rates()
        alive = {population[state] for state in self.victims} & set(population[infected]) or set(
            population[infected]
        )
        rates = {
            own: deaths[
                (population == own) & np.isin(np.arange(len(deaths)), [*infected, *self.victims])
            ].min()
            for own in alive
        }
        hosts = {own for own, rate in rates.items() if rate <= _SAME_SPECIES * min(rates.values())}
        spread = {(population[a], population[c.victim]) for c in self.contacts for a in c.agents}
        alike = [(a, b) for a, b in spread if {(b, a), (a, a), (b, b)} <= spread]
        alike += [(population[own[0]], population[other]) for own in families for other in own]
        species = _components(self.system.n, alike, "weak")
        return [state for state in infected if species[population[state]] in species[list(hosts)]]

    def _death_rates(self) -> Array:
        """The rate at which each state loses by itself what no other gains, without control."""
        flows = Transmission(self.system, controlled=False)
        deaths = np.zeros(self.system.n)
        for loss in flows._losses:
            deaths[loss.state] += loss.size * (loss.drivers == {loss.state})
        for source, gain in flows.transfers:
            deaths[source] -= gain.size
        return np.where(deaths > 1e-12 * deaths.max(), deaths, 0) / probe_states(self.system)


def _components(size: int, edges: Edges, connection: str) -> np.ndarray:
    from scipy.sparse import coo_matrix, csgraph

    graph = coo_matrix(
        (np.ones(len(edges)), tuple(np.reshape(np.array(edges, dtype=int), (-1, 2)).T)),
        (size, size),
    )
    return csgraph.connected_components(graph, connection=connection)[1]
