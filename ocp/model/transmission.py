"""Who is infected, read from the equations and from no name or initial value.

An infection is a set of compartments that stays empty once it is empty, while the population lives
on. So fill the victims of contacts, and all that they can fill by themselves: that is the
population without disease. Among the compartments that are still empty, a *strain* is a cycle in
which each fills the next, at least once by a contact.
"""

from __future__ import annotations

import collections
import dataclasses
import functools
import weakref
from collections.abc import Iterable
from typing import NamedTuple

import casadi as ca
import numpy as np

from ocp.model.contacts import Contact, Contacts, components
from ocp.model.equations import Equations, per_model
from ocp.model.flows import Stream, probe_points, probe_states, rate_terms
from ocp.model.system import System
from ocp.numerics.compiled import Array, Pointwise, any_along, column

# Populations whose members die at rates within this factor are taken to be of one species.
_SAME_SPECIES = 5.0
_known: weakref.WeakKeyDictionary[System, Transmission] = weakref.WeakKeyDictionary()


class Reading(NamedTuple):
    """`background` marks the states that the population fills without disease. The `others`
    could be read as infections too, and are not."""

    strains: list[list[int]]
    background: np.ndarray
    others: list[list[int]]


@per_model
def _rates_without(equations: Equations, left_out: tuple[int, ...]) -> Pointwise:
    terms = rate_terms(equations)
    rates = equations.rates.elements()
    for state in set(terms.owners[list(left_out)].tolist()):
        kept = set(np.flatnonzero(terms.owners == state).tolist()) - set(left_out)
        rates[state] = terms.total(sorted(kept))
    return Pointwise([equations.point, equations.p], rates=column(rates))


class Filling:
    """Which states fill which, with the terms of the `imports` left out. Arrays of flags are
    [..., state]."""

    def __init__(self, system: System, imports: Iterable[Stream]) -> None:
        self.system = system
        self._rates = _rates_without(system.equations, tuple(stream.number for stream in imports))
        probes = probe_points(system, probe_states(system))
        timed = ca.depends_on(system.equations.rates, system.equations.clocks)
        self._probes = probes if timed else probes[:1]

    def at_once(self, filled: np.ndarray) -> np.ndarray:
        """The empty states whose rate is positive while these alone are filled."""
        sources = self.system.layout.sources
        slots = np.flatnonzero((sources >= 0) & (sources < self.system.n))
        rising = np.zeros(filled.shape, dtype=bool)
        for probe in self._probes:
            points = np.tile(probe, (*filled.shape[:-1], 1))
            points[..., slots] *= filled[..., sources[slots]]
            rising |= self._rates(points, self.system.p).rates > 0
        return rising & ~filled

    def in_the_end(self, filled: np.ndarray) -> np.ndarray:
        filled = filled.copy()
        rows = filled.reshape(-1, self.system.n)
        growing = np.arange(len(rows))
        while len(growing):
            new = self.at_once(rows[growing])
            rows[growing] |= new
            growing = growing[new.any(axis=1)]
        return filled


class Transmission:
    def __init__(self, system: System) -> None:
        self.system = system
        self.flows = Contacts(system)
        self._single = np.eye(system.n, dtype=bool)
        self._constants = [gain for gain in self.flows.streams.gains if not gain.drivers]
        self.filling = Filling(system, self._constants)
        self.victims = {contact.victim for contact in self.flows.contacts}

    @functools.cached_property
    def reading(self) -> Reading:
        """Contacts that conserve individuals come first. Failing those, any will do; and failing
        all, the flows that run beside a contact are taken for imported cases."""
        contacts = self.flows.contacts
        conserved = [contact for contact in contacts if contact.conserved]
        paths = {(contact.victim, contact.recipient) for contact in contacts}
        beside = [gain for source, gain in self.flows.transfers if (source, gain.state) in paths]
        tries = [(conserved, []), (contacts, []), (conserved, beside)]
        for chosen, imports in tries:
            filling = (
                Filling(self.system, [*self._constants, *imports]) if imports else self.filling
            )
            strains, background = self._strains(chosen, filling)
            if strains:
                return self._without_behaviour(Reading(strains, background, []))
        return Reading(self._saturating(), np.zeros(self.system.n, dtype=bool), [])

    def _strains(
        self, contacts: list[Contact], filling: Filling
    ) -> tuple[list[list[int]], np.ndarray]:
        victims = sorted({contact.victim for contact in contacts})
        if not victims:
            return [], np.zeros(self.system.n, dtype=bool)
        reach = dict(zip(victims, filling.in_the_end(self._single[victims]), strict=True))
        # A victim that can fill the recipient by itself is only moved on, as a traced case is.
        catching = [c for c in contacts if not reach[c.victim][c.recipient]]
        caught = list({c.recipient for c in catching})
        # Whoever passes the disease on is no healthy victim, though tracing may take him away.
        agents = {agent for c in catching for agent in c.gain.drivers - {c.victim}}
        later = filling.in_the_end(np.isin(np.arange(self.system.n), caught))
        sick = [*caught, *(agent for agent in agents if later[agent])]
        healthy = [reach[c.victim] for c in catching if not reach[c.victim][sick].any()]
        population = filling.in_the_end(
            np.any([np.zeros(self.system.n, dtype=bool), *healthy], axis=0)
        )
        empty = np.flatnonzero(~population)
        each = filling.in_the_end(population | self._single[empty])
        harmless = each[~any_along(each[:, caught])]
        background = population | harmless.any(axis=0)
        return self.cycles(background, contacts, filling), background

    def cycles(
        self, background: np.ndarray, contacts: list[Contact], filling: Filling
    ) -> list[list[int]]:
        """Among the states that are empty beside this background, in the order of their first."""
        empty = np.flatnonzero(~background)
        if not len(empty):
            return []
        rows, targets = np.nonzero(filling.at_once(background | self._single[empty]))
        component = components(
            self.system.n, list(zip(empty[rows], targets, strict=True)), "strong"
        )
        closed = {
            component[contact.recipient]
            for contact in contacts
            if background[contact.victim]
            and not background[contact.recipient]
            and len(agents := [state for state in contact.gain.drivers if not background[state]])
            == 1
            and component[agents[0]] == component[contact.recipient]
        }
        return sorted(np.flatnonzero(component == each).tolist() for each in closed)

    def _without_behaviour(self, reading: Reading) -> Reading:
        """Awareness spreads by contact too, and the aware can fall ill. So can the hosts of a
        strain that another takes over. Only an objective that counts the one and not the other
        tells which."""
        equations = self.system.equations

        def priced(strain: list[int]) -> bool:
            later = self.filling.in_the_end(reading.background | self._single[strain].any(axis=0))
            states = np.flatnonzero(later & ~reading.background).tolist()
            others = {state for other in reading.strains if other is not strain for state in other}
            counted = [state for state in states if state not in others]
            return ca.depends_on(equations.running + equations.terminal, equations.x[counted])

        def takes(one: list[int], other: list[int]) -> bool:
            return any(c.recipient in one and c.victim in other for c in self.flows.contacts)

        def is_behaviour(strain: list[int]) -> bool:
            takers = (
                o
                for o in reading.strains
                if o is not strain and takes(o, strain) and not takes(strain, o)
            )
            return any(map(priced, takers)) and not priced(strain)

        behaviours = (
            list(filter(is_behaviour, reading.strains)) if len(reading.strains) < 10 else []
        )
        kept = [strain for strain in reading.strains if strain not in behaviours]
        return Reading(kept, reading.background, behaviours)

    def _saturating(self) -> list[list[int]]:
        """With the susceptible written as N - I - R, or not at all: the cycles that nothing is born
        into, and on which a state loses by a product. No linear system is an epidemic."""
        equations = self.system.equations
        gains, losses, _ = self.flows.streams
        if min(self.system.initial) < 0:
            return []
        feeds = [(driver, gain.state) for gain in gains for driver in gain.drivers]
        component = components(self.system.n, feeds, "strong")
        looped = {component[a] for a, b in feeds if component[a] == component[b]}
        looped -= {component[stream.state] for stream in (*gains, *losses) if not stream.drivers}
        members = (np.flatnonzero(component == each).tolist() for each in looped)
        return sorted(m for m in members if not ca.is_linear(equations.rates[m], equations.x[m]))

    @property
    def susceptible(self) -> list[int]:
        return [state for state in sorted(self.victims) if self.reading.background[state]]

    def infected(self) -> list[int]:
        infected = {state for strain in self.reading.strains for state in strain}
        return sorted(infected | self._spilled_over(infected))

    def _spilled_over(self, infected: set[int]) -> set[int]:
        """Those of a population that catches the disease and does not pass it on."""
        population = self.flows.populations
        onward = collections.defaultdict[int, set[int]](set)
        for source, gain in self.flows.transfers:
            onward[source] |= {gain.state} - self.victims
        affected = {population[state] for state in infected}
        found = {
            contact.recipient
            for contact in self.flows.contacts
            if contact.conserved
            and contact.gain.drivers & infected
            and population[contact.recipient] not in affected
        }
        # The last of a chain are the recovered or the dead.
        while new := {later for state in found for later in onward[state] if onward[later]} - found:
            found |= new
        return found

    def hosts(self, infected: list[int], families: Iterable[list[int]]) -> list[int]:
        """The infected of the longest-lived species. Populations are of one species if they die
        at like rates, are members of one group, or each infect both themselves and the other."""
        population = self.flows.populations
        affected = set(population[infected])
        if len(affected) < 2:
            return infected
        deaths = self._death_rates()
        involved = np.isin(np.arange(len(deaths)), [*infected, *self.victims])
        alive = {population[state] for state in self.victims} & affected or affected
        rates = {each: deaths[(population == each) & involved].min() for each in alive}
        hosts = {
            each for each, rate in rates.items() if rate <= _SAME_SPECIES * min(rates.values())
        }
        spread = {
            (population[agent], population[contact.victim])
            for contact in self.flows.contacts
            for agent in contact.gain.drivers & set(infected)
        }
        alike = [(a, b) for a, b in spread if {(b, a), (a, a), (b, b)} <= spread]
        alike += [
            (population[family[0]], population[other]) for family in families for other in family
        ]
        species = components(self.system.n, alike, "weak")
        return [state for state in infected if species[population[state]] in species[list(hosts)]]

    def _death_rates(self) -> Array:
        """The rate at which each state loses by itself what no other gains, without control."""
        flows = Contacts(self.system, controlled=False)
        deaths = np.zeros(self.system.n)
        for loss in flows.streams.losses:
            deaths[loss.state] += loss.size * (loss.drivers == {loss.state})
        for source, gain in flows.transfers:
            deaths[source] -= gain.size
        return np.where(deaths > 1e-12 * deaths.max(), deaths, 0) / probe_states(self.system)


def transmission_of(system: System) -> Transmission:
    if system not in _known:
        _known[system] = Transmission(
            dataclasses.replace(system)
        )  # a copy, or the key would never die
    return _known[system]
