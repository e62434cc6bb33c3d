"""A sparse nonlinear program, a point of it, and how an optimiser's run on it ended.

    minimise f(x)   subject to   row_lower <= g(x) <= row_upper   and   lower <= x <= upper

Unknowns and cost are expected to be scaled, so that they start near 1.
"""

import enum
import functools
from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse

from ocp.nlp.assembly import Term, assemble
from ocp.numerics.compiled import Array, Buffered

# The scaled cost and unknowns begin near 1, so nothing bounded reaches this.
_UNBOUNDED = 1e7
# An iterate whose scaled equations hold this well is worth examining, converged or not.
_NEARLY_FEASIBLE = 1e-5


class Staircase(NamedTuple):
    """The equations that determine most unknowns from the others, block after block.

    `defining_row[j]` is the row that determines unknown j, or -1 if j is independent. The blocks
    begin at the unknowns `block_starts`. One point of a block has `dependent` unknowns that follow
    from equations, and `independent` ones that are chosen.
    """

    defining_row: np.ndarray
    block_starts: np.ndarray
    dependent: int
    independent: int


@dataclass(frozen=True, eq=False)
class Program:
    """The functions f and g: a `linear` part and `terms`, as `assembly` describes. `equal` marks
    the rows that are equations."""

    linear: sparse.spmatrix
    terms: list[Term]
    equal: np.ndarray
    staircase: Staircase

    @functools.cached_property
    def assembled(self) -> tuple[ca.Function, dict[str, ca.Function]]:
        """The functions and their derivatives, as CasADi's `nlpsol` takes them."""
        return assemble(self.linear, self.terms)

    @functools.cached_property
    def lagrangian_gradient(self) -> Buffered:
        """(x, data, row multipliers) -> grad f + (grad g) multipliers."""
        functions, derivatives = self.assembled
        inputs = functions.mx_in()
        multipliers = ca.MX.sym("multipliers", len(self.equal))
        _, gradient = derivatives["grad_f"](*inputs)
        _, jacobian = derivatives["jac_g"](*inputs)
        total = ca.densify(gradient + ca.mtimes(multipliers.T, jacobian).T)
        return Buffered(ca.Function("lagrangian_gradient", [*inputs, multipliers], [total]))


class Instance(NamedTuple):
    """The numbers that make one program of a family: the terms' `data`, and all bounds."""

    data: Array
    lower: Array
    upper: Array
    row_lower: Array
    row_upper: Array


@dataclass(frozen=True, eq=False)
class Iterate:
    """A point, with the multipliers of the rows and of the bounds if it is close to a solution.
    In a start, a bound's multiplier may be NaN, which asks the optimiser to estimate it."""

    x: Array
    lam_g: Array | None = None
    lam_x: Array | None = None
    f: float = np.nan


class Closeness(enum.Enum):
    """What is known of the start. The closer it is, the smaller the first barrier parameter."""

    COLD = "any point"
    NEAR = "a point near a solution, without multipliers"
    ROUGH = "as NEAR, but the program need be solved only roughly"
    WARM = "the solution of a like program, with its multipliers"
    FLAT = "as WARM, in a valley so flat that a run is best kept short"
    PERTURBED = "the solution of this program with slightly other data"


@dataclass(frozen=True)
class Options:
    """`tol` is the error allowed in the cost; the optimiser stays well within it. The last barrier
    parameter is multiplied by `barrier_factor`. A `gap` is a larger error that will do instead."""

    tol: float
    closeness: Closeness
    barrier_factor: float = 1.0
    seconds: float = np.inf
    verbose: bool = False
    gap: float = 0.0


class Ending(enum.Enum):
    CONVERGED = enum.auto()
    ITERATION_LIMIT = enum.auto()
    TIME_LIMIT = enum.auto()
    INFEASIBLE = enum.auto()
    UNDEFINED = enum.auto()
    DIVERGED = enum.auto()
    STALLED = enum.auto()


@dataclass(frozen=True, eq=False)
class Outcome:
    """`optimiser` names the one that produced the iterate, and `residual` is the largest error
    of its equations."""

    optimiser: str
    iterate: Iterate
    ending: Ending
    iterations: int = 0
    residual: float = np.inf

    @property
    def unbounded(self) -> bool:
        return self.iterate.f < -_UNBOUNDED and np.abs(self.iterate.x).max() > _UNBOUNDED

    @property
    def converged(self) -> bool:
        return self.ending is Ending.CONVERGED and not self.unbounded

    @property
    def usable(self) -> bool:
        """Whether it is worth examining. Along a flat valley, the last iterations gain nothing."""
        slow = self.ending is Ending.ITERATION_LIMIT and self.residual < _NEARLY_FEASIBLE
        return self.converged or (slow and not self.unbounded)
