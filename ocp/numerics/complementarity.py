"""Square systems of equations with complementarity, by a smoothing Newton method.

Find z within `lower` and `upper` such that each residual r_i(z) is zero where z_i is between its
bounds, at least zero where z_i is on the lower one, and at most zero where it is on the upper one.
So r = p - q, for pressures p and q that vanish off their bounds. The distance a from a bound and
its pressure b are tied by the smoothed Fischer-Burmeister equation

    a + b - sqrt(a^2 + b^2 + 2*eps) = 0,    which says that a > 0, b > 0 and a*b = eps.

Damped Newton steps solve these equations, and eps falls toward zero (Kanzow, SIAM J. Matrix Anal.
Appl. 17, 1996). Nothing is minimised, and the iterates need not keep the bounds.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ocp.numerics.compiled import Array
from ocp.numerics.deadline import check_clock
from ocp.numerics.triplets import with_rows_scaled


class SquareSystem(Protocol):
    """Unknowns and residuals are scaled to about 1. `weights` give a step its root-mean-square
    length. `relaxed` says how firmly each unknown is held back where Newton's method fails: 1 for
    one whose residual is a slope that it should descend, and less for any other."""

    lower: Array
    upper: Array
    weights: Array
    relaxed: Array

    def residual(self, unknowns: Array) -> Array: ...

    def jacobian(self, unknowns: Array) -> sparse.csr_matrix: ...


@dataclass(frozen=True)
class Settings:
    # Steps in all, and for one value of the smoothing.
    most_steps: int = 120
    patience: int = 40
    # The smoothing falls by the first factor, and by up to the second while one step is enough.
    fall: float = 0.1
    fastest_fall: float = 1e-3
    # A step may raise the misfit up to this many times the root of the smoothing.
    neighbourhood: float = 2.0
    # Where a shorter share of Newton's step would be needed, the relaxation is raised instead.
    shortest_step: float = 0.02
    first_relaxation: float = 1e-4
    most_relaxation: float = 1e3
    easing: float = 0.2
    # This much keeps the matrix regular, where conditions repeat or an unknown is idle.
    least_relaxation: float = 1e-11
    # The search for a negative eigenvalue, and the share of the largest that may be rounding.
    inverse_iterations: int = 5
    rounding_share: float = 1e-4
    dense_row: int = 150


SETTINGS = Settings()


class Root(NamedTuple):
    """The `unknowns` at the least `smoothing` for which the equations were solved; None if they
    never were."""

    unknowns: Array | None
    smoothing: float
    iterations: int


class _Point(NamedTuple):
    unknowns: Array
    pressures: Array

    def moved(self, step: "_Point", share: float) -> "_Point":
        unknowns = self.unknowns + share * step.unknowns
        return _Point(unknowns, self.pressures + share * step.pressures)


class _Step(NamedTuple):
    """The `share` of Newton's step that led to the `point`, and the length of the step `left`."""

    point: _Point
    share: float
    misfit: float
    left: float


class _Bounds:
    """The finite bounds: the unknown of each, and +1 for a lower one or -1 for an upper one."""

    def __init__(self, system: SquareSystem) -> None:
        below = np.flatnonzero(np.isfinite(system.lower))
        above = np.flatnonzero(np.isfinite(system.upper))
        self.size = len(system.lower)
        self.owner = np.append(below, above)
        self.side = np.append(np.ones(len(below)), -np.ones(len(above)))
        self.value = np.append(system.lower[below], system.upper[above])

    def distances(self, unknowns: Array) -> Array:
        return self.side * (unknowns[self.owner] - self.value)

    def total(self, values: Array) -> Array:
        return np.bincount(self.owner, values, self.size)


def fischer_burmeister(a: Array, b: Array, eps: float) -> tuple[Array, Array, Array]:
    """The smoothed function, and its slopes in a and in b, in forms that do not cancel."""
    root = np.sqrt(a**2 + b**2 + 2 * eps)
    value = np.where(a + b > 0, 2 * (a * b - eps) / (np.abs(a + b) + root), a + b - root)

    def slope(one: Array, other: Array) -> Array:
        return np.where(one > 0, (other**2 + 2 * eps) / (root + np.abs(one)), root - one) / root

    return value, slope(a, b), slope(b, a)


_Solver = Callable[[Array, Array], _Point]


class _Newton:
    """Holds the present `point` and smoothing `eps`. Each step solves the equations with
    `relaxation` times the step added, which is pseudo-transient continuation (Kelley and Keyes,
    SIAM J. Numer. Anal. 35, 1998)."""

    def __init__(self, system: SquareSystem, start: Array, eps: float) -> None:
        self.system = system
        self.bounds = bounds = _Bounds(system)
        self.eps = eps
        self.relaxation = 0.0
        pressing = np.maximum(bounds.side * system.residual(start)[bounds.owner], np.sqrt(eps))
        distances = bounds.distances(start)
        self.point = _Point(start, np.where(distances < np.sqrt(eps), pressing, eps / distances))

    def _missed(self, point: _Point, eps: float) -> tuple[Array, Array]:
        """What the system misses, and what the Fischer-Burmeister equations do."""
        bounds = self.bounds
        balance = self.system.residual(point.unknowns) - bounds.total(bounds.side * point.pressures)
        balance += self.relaxation * self.system.relaxed * (point.unknowns - self.point.unknowns)
        ties, _, _ = fischer_burmeister(bounds.distances(point.unknowns), point.pressures, eps)
        return balance, ties

    def _length(self, step: _Point) -> float:
        return float(np.sqrt(self.system.weights @ step.unknowns**2))

    def _misfit(self, balance: Array, ties: Array) -> float:
        weights = self.system.weights
        return float(np.sqrt(weights @ balance**2 + weights[self.bounds.owner] @ ties**2))

    def _factorised(self, jacobian: sparse.csr_matrix) -> _Solver | None:
        """The map from what the equations miss to Newton's step. The pressures are eliminated."""
        bounds = self.bounds
        distances = bounds.distances(self.point.unknowns)
        _, by_a, by_b = fischer_burmeister(distances, self.point.pressures, self.eps)
        stiffness = bounds.total(by_a / by_b)
        diagonal = stiffness + (SETTINGS.least_relaxation + self.relaxation) * self.system.relaxed
        # A dense row, if taken as a pivot, would fill the factors. So it is made small.
        dense = np.diff(jacobian.indptr) > SETTINGS.dense_row
        rows = np.where(dense, 1e-8, 1) / (1 + stiffness)
        try:
            factors = splu(
                with_rows_scaled((jacobian + sparse.diags(diagonal)).tocsr(), rows).tocsc()
            )
        except RuntimeError:  # the matrix is singular
            return None

        def solver(balance: Array, ties: Array) -> _Point:
            moves = factors.solve(-rows * (balance + bounds.total(bounds.side * ties / by_b)))
            return _Point(moves, -(ties + by_a * bounds.side * moves[bounds.owner]) / by_b)

        return solver

    def _instability(self, solver: _Solver, step: _Point) -> float:
        """The size of a negative eigenvalue of the relaxed unknowns' equations, with all the other
        unknowns eliminated; 0 if a few inverse iterations from the step find none."""
        free = self.system.relaxed == 1
        root = np.sqrt(self.system.weights[free])
        basis = np.empty((0, len(root)))
        images = []
        vector = root * step.unknowns[free]
        for _ in range(SETTINGS.inverse_iterations):
            size = np.linalg.norm(vector)
            vector = vector - basis @ vector @ basis
            if not np.linalg.norm(vector) > 1e-6 * size:
                break
            basis = np.vstack([basis, vector / np.linalg.norm(vector)])
            push = np.zeros(len(free))
            push[free] = -basis[-1] / root
            vector = root * solver(push, np.zeros(len(self.bounds.owner))).unknowns[free]
            images.append(vector)
        if not images or not np.isfinite(images).all():
            return 0.0
        projected = basis @ np.transpose(images)
        values = np.linalg.eigvalsh(projected + projected.T) / 2
        noise = max(SETTINGS.rounding_share * values[-1], 1 / SETTINGS.most_relaxation)
        return -1 / values[0] if values[0] < -noise else 0.0

    def advance(self) -> _Step | None:
        """Take one damped step, with relaxation enough that no saddle attracts it."""
        jacobian = self.system.jacobian(self.point.unknowns)
        missed = self._missed(self.point, self.eps)
        while self.relaxation <= SETTINGS.most_relaxation:
            check_clock()
            least = max(10 * self.relaxation, SETTINGS.first_relaxation)
            if solver := self._factorised(jacobian):
                whole = solver(*missed)
                if instability := self._instability(solver, whole):
                    least = 2 * (self.relaxation + instability)
                elif step := self._damped(solver, missed, whole):
                    self.point = step.point
                    self.relaxation *= SETTINGS.easing if step.share == 1 else 1
                    return step
            self.relaxation = least
        return None

    def _damped(self, solver: _Solver, missed: tuple[Array, Array], whole: _Point) -> _Step | None:
        """A share of Newton's step is accepted if it lessens either the misfit or the length of the
        step that is left (Deuflhard, Newton Methods for Nonlinear Problems, 2004, section 3.3)."""
        misfit = self._misfit(*missed)
        length = self._length(whole)
        share = 1.0
        while share > SETTINGS.shortest_step:
            trial = self.point.moved(whole, share)
            there = self._missed(trial, self.eps)
            step = _Step(trial, share, self._misfit(*there), self._length(solver(*there)))
            enough = 1 - share / 10
            near = SETTINGS.neighbourhood * np.sqrt(self.eps)
            if step.misfit <= max(enough * misfit, near) or step.left <= enough * length:
                return step
            share /= 2
        return None

    def misfit(self) -> float:
        return self._misfit(*self._missed(self.point, self.eps))


@np.errstate(all="ignore")
def find_root(system: SquareSystem, start: Array, first: float, last: float) -> Root:
    """Follow the solutions as the smoothing falls from `first` to `last`, or as far as they go."""
    newton = _Newton(system, start, first)
    root = Root(None, np.inf, 0)
    fall = SETTINGS.fall
    for iteration in range(1, SETTINGS.most_steps + 1):
        step = newton.advance()
        steps = iteration - root.iterations
        if step is None or steps > SETTINGS.patience:
            break
        eps = newton.eps
        wanted = np.sqrt(eps) / (10 if eps == last else 1)
        misfit = newton.misfit()
        if step.share == 1 and (max(step.left, misfit) <= wanted or misfit <= eps):
            fall = max(fall / 3, SETTINGS.fastest_fall) if steps == 1 else SETTINGS.fall
            root = Root(newton.point.unknowns, eps, iteration)
            if eps == last:
                break
            newton.eps = max(eps * fall, last)
    return root._replace(iterations=iteration)
