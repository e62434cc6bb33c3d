"""Which terms in the rates of the infected are new infections."""

import collections
from collections.abc import Collection

import casadi as ca

from ocp.model.contacts import Contacts
from ocp.model.flows import Stream, rate_terms

# A term's degree exceeds another's if it does so by this much. Saturation takes a little off each.
_HIGHER = 0.3


def new_infections(flows: Contacts, infected: list[int]) -> list[ca.SX]:
    """For each infected state: its gains that an uninfected state drives and no infected one loses,
    or whose susceptible have no name, as in (N - I)*I; with the terms that correct those gains."""
    terms = rate_terms(flows.system.equations)
    members = set(infected)
    victims = collections.defaultdict[int, set[int]](set)
    for contact in flows.contacts:
        if contact.conserved:
            victims[contact.gain.number].add(contact.victim)
    gains = _by_state(flows.streams.gains)
    losses = _by_state(flows.streams.losses)
    twice_corrected = _by_state(flows.streams.corrections)
    parameters = set(flows.system.equations.parameter_names)

    def corrects(other: Stream, gain: Stream) -> bool:
        if not gain.drivers <= other.drivers:
            return False
        if terms.origins[other.number] == terms.origins[gain.number]:
            return other.degree > gain.degree + _HIGHER
        return gain.symbols <= other.symbols and bool(gain.symbols & parameters)

    def is_new(gain: Stream) -> bool:
        if victims[gain.number] and victims[gain.number] <= members:
            return False
        if gain.drivers - members:
            return True
        return bool(gain.drivers) and any(
            loss.degree > gain.degree + _HIGHER
            and gain.state in loss.drivers
            and corrects(loss, gain)
            for loss in losses[gain.state]
        )

    found = []
    for state in infected:
        new = list(filter(is_new, gains[state]))
        others = (*losses[state], *twice_corrected[state])
        corrections = [other for other in others if any(corrects(other, gain) for gain in new)]
        found.append(terms.total(sorted(stream.number for stream in (*new, *corrections))))
    return found


def self_feeding(flows: Contacts, infected: list[int]) -> list[ca.SX]:
    """A second reading: every gain that no infected state loses, as births of infected young
    are."""
    terms = rate_terms(flows.system.equations)
    moved = {gain.number for source, gain in flows.transfers if source in infected}
    moved |= {contact.gain.number for contact in flows.contacts if contact.victim in infected}
    gains = _by_state([gain for gain in flows.streams.gains if gain.number not in moved])
    return [terms.total([gain.number for gain in gains[state]]) for state in infected]


def _by_state(streams: Collection[Stream]) -> dict[int, list[Stream]]:
    found = collections.defaultdict[int, list[Stream]](list)
    for stream in streams:
        found[stream.state].append(stream)
    return found
