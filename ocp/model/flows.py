"""The rates as sums of flows, each with the states that drive it."""

from __future__ import annotations

from typing import NamedTuple

import casadi as ca
import numpy as np

from ocp.model.equations import Equations, per_model
from ocp.model.system import System
from ocp.numerics.compiled import Array, BlockDiagonal, Pointwise, column

# A product that would have more terms than this is not multiplied out.
_MOST_TERMS = 2000
# A flow rises with a state if its elasticity in it is above this.
_RISING = 1e-6
_SUMS = (ca.OP_ADD, ca.OP_SUB, ca.OP_NEG, ca.OP_TWICE)


class Term(NamedTuple):
    """One under two `minuses` only corrects a loss, as the last of -(1 - I/K)*S*I does."""

    value: ca.SX
    minuses: int


class Stream(NamedTuple):
    """The term of this `number`, in the rate of `state`: its `size` at a probe, and the states
    that it rises with. `degree` is the sum of its elasticities in those."""

    number: int
    state: int
    size: float
    drivers: frozenset[int]
    symbols: frozenset[str]
    degree: float


class _Splitter:
    def __init__(self, equations: Equations) -> None:
        whole = ca.Function("rates", [equations.point, equations.p], [equations.rates])
        sources = equations.layout.sources
        states = equations.point[
            np.flatnonzero((sources >= 0) & (sources < equations.x.numel())).tolist()
        ]
        self._moving = {symbol.element_hash() for symbol in states.elements()}
        for node in whole.instructions_sx().nonzeros():
            if any(node.dep(k).element_hash() in self._moving for k in range(node.n_dep())):
                self._moving.add(node.element_hash())
        self._products: dict[int, list[Term]] = {}

    def terms(self, expression: ca.SX) -> list[Term]:
        return [term for _, terms in self.summands(expression) for term in terms]

    def summands(self, expression: ca.SX) -> list[tuple[ca.SX, list[Term]]]:
        """Each as it is written, with the terms that it is multiplied out to."""
        found = []
        pending = [(expression, 1.0, 0)]
        while pending:
            node, factor, minuses = pending.pop()
            if (code := node.op()) in _SUMS and self._moves(node) and not self._is_chance(node):
                last = {ca.OP_ADD: 1, ca.OP_TWICE: 2}.get(code, -1)
                pending.append((node.dep(node.n_dep() - 1), last * factor, minuses + (last < 0)))
                pending += [(node.dep(0), factor, minuses)] * (node.n_dep() - 1)
            else:
                terms = [Term(factor * t.value, minuses + t.minuses) for t in self._product(node)]
                found.append((factor * node, terms))
        return found

    def _moves(self, node: ca.SX) -> bool:
        return node.element_hash() in self._moving

    def _is_chance(self, node: ca.SX) -> bool:
        """1 - exp(-beta*I) rises with I only as a whole."""
        return (
            node.op() == ca.OP_SUB
            and not self._moves(node.dep(0))
            and node.dep(1).op() in (ca.OP_EXP, ca.OP_POW, ca.OP_INV)
        )

    def _product(self, node: ca.SX) -> list[Term]:
        key = node.element_hash()
        code = node.op()
        if key not in self._moving or code not in (ca.OP_MUL, ca.OP_DIV):
            return [Term(node, 0)]
        if key not in self._products:
            left = self.terms(node.dep(0))
            right = self.terms(node.dep(1)) if code == ca.OP_MUL else [Term(1 / node.dep(1), 0)]
            self._products[key] = (
                [Term(a.value * b.value, a.minuses + b.minuses) for a in left for b in right]
                if len(left) * len(right) <= _MOST_TERMS
                else [Term(node, 0)]
            )
        return self._products[key]


class RateTerms:
    """Every term of every rate. `owners` says of which state's, and `origins` from which of the
    `summands` each was multiplied out."""

    def __init__(self, equations: Equations) -> None:
        splitter = _Splitter(equations)
        split = [splitter.summands(rate) for rate in equations.rates.elements()]
        self.summands = [written for rate in split for written, _ in rate]
        counts = [len(terms) for rate in split for _, terms in rate]
        self.origins = np.repeat(np.arange(len(counts)), counts)
        self.owners = np.repeat(np.arange(len(split)), list(map(len, split)))[self.origins]
        self.terms = [term for rate in split for _, terms in rate for term in terms]
        self._counts = np.array(counts)
        values = column([term.value for term in self.terms])
        inputs = [equations.point, equations.p]
        self.values = Pointwise(inputs, values=values)
        self.slopes = BlockDiagonal(inputs, ca.jacobian(values, equations.point))

    def total(self, numbers: list[int]) -> ca.SX:
        """The sum of these terms. A summand whose terms are all among them stays as it is
        written."""
        origins, counts = np.unique(self.origins[numbers], return_counts=True)
        whole = set(origins[counts == self._counts[origins]].tolist())
        parts = [self.summands[origin] for origin in sorted(whole)]
        parts += [self.terms[k].value for k in numbers if self.origins[k] not in whole]
        return sum(parts, ca.SX(0))

    def gross(self, point: Array, p: Array) -> Array:
        """For each state, what flows in and out, added without sign."""
        return np.bincount(self.owners, np.abs(self.values(point, p).values))


rate_terms = per_model(RateTerms)


def probe_points(system: System, states: Array, controlled: bool = True) -> Array:
    """At a few times, with the controls a third of the way into their ranges."""
    ranges = np.nan_to_num(system.upper - system.lower, posinf=0) * controlled
    controls = np.where(ranges > 0, system.lower + ranges / 3, system.baseline)
    times = system.start + (system.end - system.start) * np.array([0.01, 0.23, 0.52, 0.77, 0.99])
    return np.array([system.steady(time, states, controls) for time in times])


def probe_states(system: System) -> Array:
    """Small and alike, so that no flow saturates or underflows."""
    level = system.initial[system.initial > 0].min(initial=1.0)
    return level * np.random.default_rng(0).uniform(0.05, 0.1, system.n)


class Streams(NamedTuple):
    """`corrections` are positive, but only take something off a loss."""

    gains: list[Stream]
    losses: list[Stream]
    corrections: list[Stream]


def read_flows(system: System, controlled: bool) -> Streams:
    terms = rate_terms(system.equations)
    sources = system.layout.sources
    states = probe_states(system)
    probes = probe_points(system, states, controlled)
    values = np.nan_to_num(terms.values(probes, system.p).values, posinf=0, neginf=0)
    when = np.abs(values).argmax(axis=0)
    sizes = values[when, np.arange(len(when))]
    slopes = terms.slopes(probes, system.p).tocoo()
    time, term = np.divmod(slopes.row, len(when))
    state = sources[slopes.col % len(sources)]
    relevant = (time == when[term]) & (state >= 0) & (state < system.n) & (sizes[term] != 0)
    term = term[relevant]
    state = state[relevant]
    elasticities = slopes.data[relevant] * states[state] / sizes[term]
    rising = elasticities > _RISING
    degrees = np.bincount(term[rising], elasticities[rising], len(when))
    drivers = [set[int]() for _ in terms.terms]
    for number, driver in zip(term[rising].tolist(), state[rising].tolist(), strict=True):
        drivers[number].add(driver)
    found = Streams([], [], [])
    for number in np.flatnonzero(sizes).tolist():
        value, minuses = terms.terms[number]
        size = float(sizes[number])
        names = frozenset(symbol.name() for symbol in ca.symvar(value))
        owner = int(terms.owners[number])
        stream = Stream(
            number, owner, abs(size), frozenset(drivers[number]), names, degrees[number]
        )
        (found.losses if size < 0 else found.gains if minuses < 2 else found.corrections).append(
            stream
        )
    return found
