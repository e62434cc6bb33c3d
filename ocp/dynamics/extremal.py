"""A solver's answer: a policy with its states, costates and multipliers."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ocp.model.point import Instants
from ocp.model.system import System
from ocp.numerics.compiled import Array
from ocp.numerics.piecewise import Piecewise


class Masses(NamedTuple):
    """Multipliers that stand at single instants: their `amounts`, for these path constraints."""

    times: Array
    paths: np.ndarray
    amounts: Array


@dataclass(frozen=True, eq=False)
class Multipliers:
    """`path` is a density in time; `path_end` is the part concentrated at the final time.

    `kinks` holds the slope theta taken at each kink, constant for those at the end. Without it,
    theta is that of the side on which the trajectory lies. Where a solver gives `masses` for the
    constraints that read no control, `path` is those spread out, with the same moments.
    """

    path: Piecewise
    path_end: Array
    integral: Array
    final: Array
    kinks: Piecewise | None = None
    masses: Masses | None = None


@dataclass(frozen=True, eq=False)
class Extremal:
    """A solver's answer, as yet unverified. `cost` is the solver's value of the cost, and `scheme`
    names the discretisation and the optimiser that produced it."""

    policy: Piecewise
    states: Piecewise
    costates: Piecewise
    multipliers: Multipliers
    cost: float
    scheme: str = ""

    @property
    def end(self) -> float:
        return float(self.policy.edges[-1])

    @property
    def grid(self) -> Array:
        """The solver's own intervals; the states may be stored on shorter pieces."""
        return self.multipliers.path.edges


def final_instant(extremal: Extremal) -> Instants:
    edges = extremal.policy.edges
    nudge = min(1e-10 * (edges[-1] - edges[0]), (edges[-1] - edges[-2]) / 4)
    return Instants(edges[-1:], edges[-1:] - nudge)


def unpriced(system: System, policy: Piecewise, states: Piecewise, cost: float) -> Extremal:
    """A policy and its states as an extremal, with every multiplier at zero."""
    none = {kind: np.zeros(len(items)) for kind, items in system.equations.constraints.items()}
    density = Piecewise.steps(policy.edges, np.tile(none["path"], (len(policy.edges) - 1, 1)))
    multipliers = Multipliers(density, none["path"], none["integral"], none["final"])
    return Extremal(policy, states, states.scaled(0), multipliers, cost, "a starting policy")
