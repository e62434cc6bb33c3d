"""Local stability of an equilibrium: eigenvalues, and the Routh-Hurwitz test beside them."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ocp.epidemic.equilibria import Field
from ocp.epidemic.matignon import beyond_the_angle, no_root_on_the_right
from ocp.numerics.compiled import Array
from ocp.numerics.routh import routh_column

_LARGEST_FOR_ROUTH = 16


@dataclass(frozen=True)
class Equilibrium:
    """`stable` is None where the linearisation cannot decide; `verdict` says why.

    `polynomial` is the characteristic polynomial, highest power first, and `routh` the first
    column of its Routh array: all roots have negative real parts exactly if it is all positive.
    `formulas` give states in terms of the parameters, where that is short.
    """

    kind: str
    state: dict[str, float]
    negative: tuple[str, ...]
    stable: bool | None
    verdict: str
    eigenvalues: tuple[complex, ...] = ()
    polynomial: tuple[float, ...] = ()
    routh: tuple[float, ...] = ()
    routh_hurwitz: bool | None = None
    formulas: dict[str, str] = field(default_factory=dict)
    _formulas: dict[str, Any] = field(default_factory=dict, repr=False)


def classify(field: Field, states: Array, kind: str) -> Equilibrium:
    names = field.system.equations.state_names
    state = dict(zip(names, states.tolist(), strict=True))
    negative = tuple(name for name, value in state.items() if value < 0)
    if field.delay_matters(states):
        verdict = "no verdict: a delay enters the linearisation, so the eigenvalue test is invalid"
        return Equilibrium(kind, state, negative, None, verdict)
    values = np.linalg.eigvals(field(states).jacobian).astype(complex)
    zero = 1e-11 * np.abs(values).max()
    values = np.sort_complex(np.where(np.abs(values) <= zero, 0, values))[::-1]
    # A conserved total, or a mere counter, adds a zero eigenvalue that says nothing.
    idle = int(field.counters.sum()) + len(field.conserved(~field.counters))
    deciding = np.delete(values, np.flatnonzero(values == 0)[:idle])
    if field.system.fractional:
        stable, verdict = _with_memory(field, states, deciding)
        return Equilibrium(kind, state, negative, stable, verdict, tuple(values.tolist()))
    if (deciding.real > zero).any():
        stable = False
        verdict = "unstable"
    elif (deciding.real < -zero).all():
        stable = True
        verdict = "locally asymptotically stable"
        verdict += ", leaving aside the zero eigenvalues of conserved totals and counters" * bool(
            idle
        )
    else:
        stable = None
        verdict = "no verdict: an eigenvalue has real part zero"
    if len(values) > _LARGEST_FOR_ROUTH:
        return Equilibrium(kind, state, negative, stable, verdict, tuple(values.tolist()))
    polynomial = tuple(np.poly(values).real.tolist())
    routh = tuple(map(float, routh_column(polynomial)))
    return Equilibrium(
        kind,
        state,
        negative,
        stable,
        verdict,
        tuple(values.tolist()),
        polynomial,
        routh,
        min(routh) > 0,
    )


def _with_memory(field: Field, states: Array, deciding: Array) -> tuple[bool | None, str]:
    active = ~field.counters
    orders = field.system.orders[active]
    if len(set(orders.tolist())) < 2:
        stable = beyond_the_angle(deciding, orders.max(initial=0))
        test = "Matignon's criterion"
    else:
        stable = no_root_on_the_right(field(states).jacobian[np.ix_(active, active)], orders)
        test = "Matignon's criterion, extended to several orders"
    words = {True: "locally asymptotically stable", False: "unstable", None: "no verdict"}
    return stable, f"{words[stable]}, by {test}"
