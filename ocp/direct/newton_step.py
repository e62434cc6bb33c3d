"""Newton's step in the free unknowns, by conjugate gradients.

The preconditioner is the part of the Hessian that does not pass through the states, with the limits
that press as exact constraints (Gould, Hribar and Nocedal, SIAM J. Sci. Comput. 23, 2001).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from ocp.direct.reduction import Linearised
from ocp.dynamics.deadline import check_clock
from ocp.model.compiled import Array

# The step is found to this share of itself: the next one mends the rest.
_ROUGHLY, _MOST_PRODUCTS = 0.02, 120
# A limit presses if its barrier curves J this much, in scaled units. Each costs a backward pass.
_PRESSING, _MOST_ENTRIES = 0.05, 2e7
# The least curvature assumed of an unknown, as a share of J spread over all of them.
_FLATTEST = 1e-3


class Step(NamedTuple):
    """`whole` is the change of all unknowns, and `prices` the limits' multipliers after it."""

    whole: Array
    prices: Array


def newton_step(
    here: Linearised,
    hessian: sparse.csr_matrix,
    slope: Array,
    barrier: Array,
    weights: Array,
    misses: Array,
) -> Step:
    """Minimise slope.d + d'(hessian + barrier)d/2 + sum of weights*(misses + limits@d)^2/2."""
    free, limits = here.reduction.free, here.limits
    sizes = np.asarray(abs(limits).sum(axis=1)).ravel()
    pressing = np.argsort(-weights * sizes**2)[
        : int(min(_MOST_ENTRIES / len(free), 10 * _MOST_ENTRIES / len(here.gradient)))
    ]
    pressing = pressing[(weights * sizes**2)[pressing] > _PRESSING]
    light = weights.copy()
    light[pressing] = 0
    exact = (
        here.reduced(limits[pressing].T.toarray()) if len(pressing) else np.empty((len(free), 0))
    )
    solve = _preconditioner(hessian[free][:, free], barrier, exact, weights[pressing])

    def product(change: Array) -> Array:
        whole = here.spread(change)
        return (
            here.reduced(hessian @ whole + (light * (limits @ whole)) @ limits) + barrier * change
        )

    residual = -slope - (here.reduced((light * misses) @ limits) if light.any() else 0)
    step, prices = np.zeros(len(free)), np.zeros(len(pressing))
    if len(pressing):
        step, prices = solve(residual, -misses[pressing])
        residual = residual - product(step) - exact @ prices
    direction, along = solve(residual, 0 * prices)
    size = residual @ direction
    enough = _ROUGHLY**2 * (size + abs(step @ (slope + exact @ prices)))
    for count in range(_MOST_PRODUCTS):
        check_clock()
        if not size > enough:
            break
        pushed = product(direction) + exact @ along
        # Where J curves downward, the way so far is still a descent.
        if (curvature := direction @ pushed) <= 0:
            step, prices = step + direction * (count == 0), prices + along * (count == 0)
            break
        length = size / curvature
        step, prices, residual = (
            step + length * direction,
            prices + length * along,
            residual - length * pushed,
        )
        (towards, own), last = solve(residual, 0 * prices), size
        size = residual @ towards
        direction, along = towards + size / last * direction, own + size / last * along
    whole = here.spread(step)
    after = light * (misses + limits @ whole)
    after[pressing] = prices
    return Step(whole, after)


def _preconditioner(
    direct: sparse.csr_matrix, barrier: Array, exact: Array, weights: Array
) -> Callable[[Array, Array], tuple[Array, Array]]:
    """Solves P d + exact@q = first and exact'd - q/weights = second."""
    own = np.abs(direct.diagonal())
    diagonal = barrier + np.where(own > 0, 1e-3 * own, _FLATTEST / len(barrier)) + 1e-14
    options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0, "relax": 1, "panel_size": 1}
    factors = splu(sparse.csc_matrix(direct + sparse.diags(diagonal)), **options)
    if (factors.U.diagonal() <= 0).any():
        factors = splu(sparse.diags(diagonal + own, format="csc"))
    if not len(weights):
        return lambda first, second: (factors.solve(first), second)
    through = factors.solve(exact)
    coupling = exact.T @ through
    coupling[np.diag_indices(len(weights))] += 1 / weights + 1e-13 * coupling.diagonal()
    root = linalg.lu_factor(coupling, check_finite=False)

    def solve(first: Array, second: Array) -> tuple[Array, Array]:
        prices = linalg.lu_solve(root, first @ through - second, check_finite=False)
        return factors.solve(first - exact @ prices), prices

    return solve
