"""Newton's step in the free unknowns, by conjugate gradients.

The preconditioner is the part of the Hessian that does not pass through the dependent unknowns,
with the limits that press as exact constraints (Gould, Hribar and Nocedal, SIAM f. Sci. Comput. 23,
2001).
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from ocp.nlp.elimination import Linearised
from ocp.numerics.compiled import Array
from ocp.numerics.deadline import check_clock

# The step is found to this share of itself: the next one mends the rest.
_ROUGHLY = 0.02
_MOST_PRODUCTS = 120
# A limit presses if its barrier curves f this much, in scaled units. Each costs a backward pass.
_PRESSING = 0.05
_MOST_PRESSING = 2500
_MOST_ENTRIES = 2e7
# The least curvature assumed of an unknown, as a share of f spread over all of them.
_FLATTEST = 1e-2
_MOST_DAMPINGS = 12


class NewtonStep:
    """Minimises slope.d + d'(hessian + barrier + damping)d/2 + sum of weights*(misses +
    limits@d)^2/2.

    `whole` is the change of all unknowns, and `multipliers` the limits' multipliers after it. The
    `damping` is raised until f is seen to curve upward.
    """

    def __init__(
        self,
        here: Linearised,
        hessian: sparse.csr_matrix,
        slope: Array,
        barrier: Array,
        weights: Array,
        misses: Array,
        multipliers: Array,
        damping: float,
    ) -> None:
        free = here.reduction.free
        limits = here.limits
        force = weights * np.asarray(abs(limits).sum(axis=1)).ravel() ** 2
        pressing = np.argsort(-force)[: min(_MOST_PRESSING, int(_MOST_ENTRIES / len(free)))]
        self._pressing = pressing = pressing[force[pressing] > _PRESSING]
        self._here = here
        self._hessian = hessian
        self._light = weights.copy()
        self.damping = damping
        self._light[pressing] = 0
        self._exact = here.reduced_limits(pressing) if len(pressing) else np.empty((len(free), 0))
        if len(weights):
            # At the present multipliers the slope is exact, though the kept gradients are not.
            pull = np.where(self._light == weights, weights * misses, multipliers)
            slope = slope + here.reduced(pull @ limits) - self._exact @ multipliers[pressing]
        for _ in range(_MOST_DAMPINGS):
            self._diagonal = barrier + self.damping
            self._solve = _preconditioner(
                hessian[free][:, free], self._diagonal, self._exact, weights[pressing]
            )
            change, multipliers, bend = self._conjugate_gradients(slope, misses[pressing])
            if bend >= 0:
                break
            self.damping = max(4 * self.damping, self.damping - 2 * bend)
        self.whole = here.spread(change)
        self.multipliers = self._light * (misses + limits @ self.whole)
        self.multipliers[pressing] = multipliers

    def correction(self, misses: Array) -> Array:
        """The least change that takes these misses out of the limits that press."""
        return self._solve(np.zeros(len(self._exact)), -misses[self._pressing])[0]

    def _product(self, change: Array) -> Array:
        here = self._here
        whole = here.spread(change)
        pushed = self._hessian @ whole + (self._light * (here.limits @ whole)) @ here.limits
        return here.reduced(pushed) + self._diagonal * change

    def _conjugate_gradients(self, slope: Array, misses: Array) -> tuple[Array, Array, float]:
        """The change, the pressing limits' multipliers, and the curvature if a negative one was
        met."""
        exact = self._exact
        residual = -slope
        step = 0 * slope
        multipliers = 0 * misses
        if len(misses):
            step, multipliers = self._solve(residual, -misses)
            residual = residual - self._product(step) - exact @ multipliers
        direction, pull = self._solve(residual, 0 * misses)
        along = pull
        size = first = residual @ direction
        for _ in range(_MOST_PRODUCTS):
            check_clock()
            if not size > _ROUGHLY**2 * min(
                first, abs(step @ (slope + exact @ multipliers)) or first
            ):
                break
            pushed = self._product(direction) + exact @ along
            if (curvature := direction @ pushed) <= 0:
                return step, multipliers, curvature / (direction @ direction) - 1e-300
            length = size / curvature
            step = step + length * direction
            multipliers = multipliers + length * along
            residual = residual - length * pushed
            towards, pull = self._solve(residual, 0 * misses)
            last = size
            size = residual @ towards
            direction = towards + size / last * direction
            along = pull + size / last * along
        return step, multipliers + pull, 0.0


def _preconditioner(
    direct: sparse.csr_matrix, barrier: Array, exact: Array, weights: Array
) -> Callable[[Array, Array], tuple[Array, Array]]:
    """Solves P d + exact@q = first and exact'd - q/weights = second."""
    magnitudes = np.abs(direct.diagonal())
    diagonal = (
        barrier + np.where(magnitudes > 0, 1e-3 * magnitudes, _FLATTEST / len(barrier)) + 1e-14
    )
    options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0, "relax": 1, "panel_size": 1}
    factors = splu(sparse.csc_matrix(direct + sparse.diags(diagonal)), **options)
    if (factors.U.diagonal() <= 0).any():
        factors = splu(sparse.diags(diagonal + magnitudes, format="csc"))
    if not len(weights):
        return lambda first, second: (factors.solve(first), second)
    through = factors.solve(exact)
    coupling = exact.T @ through
    coupling[np.diag_indices(len(weights))] += 1 / weights + 1e-15 * coupling.diagonal()
    root = linalg.lu_factor(coupling, check_finite=False)

    def solve(first: Array, second: Array) -> tuple[Array, Array]:
        multipliers = linalg.lu_solve(root, first @ through - second, check_finite=False)
        return factors.solve(first - exact @ multipliers), multipliers

    return solve
