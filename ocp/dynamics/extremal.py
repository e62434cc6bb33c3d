"""A solver's answer: a policy with its states, costates and multipliers."""

from dataclasses import dataclass

from ocp.dynamics.piecewise import Piecewise
from ocp.model.compiled import Array
from ocp.model.point import Instants


@dataclass(frozen=True, eq=False)
class Multipliers:
    """`path` is a density in time; `path_end` is the part concentrated at the final time."""

    path: Piecewise
    path_end: Array
    integral: Array
    final: Array


@dataclass(frozen=True, eq=False)
class Extremal:
    """A solver's answer, as yet unverified. `cost` is the solver's own value of the cost."""

    policy: Piecewise
    states: Piecewise
    costates: Piecewise
    multipliers: Multipliers
    cost: float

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
