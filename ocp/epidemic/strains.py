"""Strains that compete for one population: an R0 for each, and whether each can invade another."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ocp.epidemic.equilibria import Field, followed, settle
from ocp.epidemic.reproduction import NextGeneration
from ocp.model.contacts import components
from ocp.model.infection import Infection
from ocp.model.new_infections import new_infections
from ocp.model.problem import section_of, system_of
from ocp.model.transmission import transmission_of
from ocp.numerics.compiled import Array, column

_MOST_FOR_INVASION = 6
# The resident is brought in at this share of the largest state.
_SEED = 1e-3


@dataclass(frozen=True)
class Strain:
    infected: tuple[str, ...]
    R0: float


@dataclass(frozen=True)
class Invasion:
    """The reproduction number of one `strain` at the equilibrium of the `resident` alone. Each
    is named by its first infected state. Above 1, it can invade."""

    strain: str
    resident: str
    number: float


class Strains:
    """`members` are each strain's states: the blocks of F - V that hold a new infection."""

    def __init__(self, generation: NextGeneration, field: Field, free: Array) -> None:
        self.generation = generation
        self.field = field
        self.free = free
        self.names = generation.problem.states
        self.transmission = transmission_of(system_of(generation.problem))
        self.new, self.moves = generation.matrices(field, free)
        infected = np.array(generation.infection.infected)
        links = list(zip(*np.nonzero(np.abs(self.new) + np.abs(self.moves)), strict=True))
        block = components(len(infected), links, "strong")
        places = [np.flatnonzero(block == each) for each in np.unique(block)]
        places = [each for each in places if self.new[np.ix_(each, each)].any()]
        self._places = sorted(places, key=lambda each: infected[each].min())
        self.members = [sorted(infected[each].tolist()) for each in self._places]

    def listed(self) -> tuple[Strain, ...]:
        found = []
        for places, members in zip(self._places, self.members, strict=True):
            block = np.ix_(places, places)
            values = np.linalg.eigvals(np.linalg.solve(self.moves[block], self.new[block]))
            found.append(Strain(tuple(self.names[k] for k in members), float(np.abs(values).max())))
        return tuple(found)

    def invasions(self, notes: list[str]) -> tuple[Invasion, ...]:
        if len(self.members) > _MOST_FOR_INVASION:
            notes.append(
                f"Invasion numbers are found for up to {_MOST_FOR_INVASION} strains, and are "
                "left out."
            )
            return ()
        found = [
            invasion
            for resident, strain in zip(self.members, self.listed(), strict=True)
            if len(self.members) > 1
            for invasion in self._of_resident(resident, strain.R0, notes)
        ]
        return tuple(sorted(found, key=lambda each: self.names.index(each.strain)))

    def _of_resident(self, resident: list[int], r0: float, notes: list[str]) -> Iterator[Invasion]:
        name = self.names[resident[0]]
        present = (self.free > 0) | np.isin(np.arange(len(self.free)), resident)
        present = self.transmission.filling.in_the_end(present)
        invaders = [strain for strain in self.members if not present[strain].any()]
        for strain in (s for s in self.members if s is not resident and s not in invaders):
            notes.append(
                f"{name} gives rise to {self.names[strain[0]]}, which so has no invasion number "
                "there."
            )
        if not invaders:
            return
        if (states := self._equilibrium(resident, present, r0)) is None:
            notes.append(
                f"{name} alone has no stable endemic equilibrium that was found, so none is "
                "invaded."
            )
            return
        for strain in invaders:
            if (number := self._number(strain, present, states)) is None:
                notes.append(
                    f"{self.names[strain[0]]} has no invasion number at the equilibrium of {name}."
                )
            else:
                yield Invasion(self.names[strain[0]], name, number)

    def _equilibrium(self, resident: list[int], present: np.ndarray, r0: float) -> Array | None:
        """The stable one that the flow reaches, with the other strains absent."""
        moving = present & ~self.field.counters
        start = self.free.copy()
        start[resident] = _SEED * start.max() / len(resident)
        # Where the population is conserved, the resident's first hosts come out of it.
        for total in self.field.conserved(~self.field.counters):
            weights = np.zeros(len(start))
            weights[~self.field.counters] = total
            if (held := weights @ self.free) and weights[resident].any():
                start[weights != 0] *= held / (weights @ start)
        for guess in followed(self.field, start, moving) if r0 > 1 else ():
            if (settled := settle(self.field, guess, moving)) is None:
                continue
            states = settled[0]
            values = np.linalg.eigvals(self.field(states).jacobian[np.ix_(moving, moving)])
            stable = values.real.max() <= 1e-10 * np.abs(values).max()
            if stable and states.min() >= 0 and (states[resident] > 0).all():
                return states
        return None

    def _number(self, strain: list[int], present: np.ndarray, states: Array) -> float | None:
        """Hosts that carry both strains, or the invader after the resident, are the invader's
        too."""
        generation = self.generation
        transmission = self.transmission
        cycles = transmission.cycles(present, transmission.flows.contacts, transmission.filling)
        infected = sorted(
            {*strain, *(k for cycle in cycles if set(cycle) & set(strain) for k in cycle)}
        )
        new = new_infections(transmission.flows, infected)
        if "new_infections" in section_of(generation.problem, "epidemic"):
            given = dict(
                zip(generation.infection.infected, generation.infection.new.elements(), strict=True)
            )
            if infected == strain and not any(
                present[c.victim] and c.victim in given and c.recipient in strain
                for c in transmission.flows.contacts
            ):
                new = [given[state] for state in infected]
        invading = NextGeneration(
            generation.problem, Infection(infected, infected, column(new), ())
        )
        return invading.number(self.field, states)
