"""Following a long, nearly flat valley to its floor.

A valley along which a product is constant is straight in the logarithms, and one along which a sum
is constant is straight in the values. So a descent that crawls goes on in the other coordinates.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np

from ocp.fitting.descent import Descended, descend
from ocp.fitting.likelihood import Evaluation, Objective
from ocp.fitting.scaling import Scaling
from ocp.numerics.compiled import Array
from ocp.numerics.intervals import Interval

# Small steps after which a descent counts as crawling: in the logarithms, and in the values.
_PATIENCE = (10, 40)


def follow_valley(
    objective: Objective,
    scaling: Scaling,
    here: Evaluation,
    box: Interval,
    tol: float,
    most: int,
    known: Sequence[Evaluation] = (),
) -> Descended:
    """As `descend`. The result is `crawling` if the descent ever was."""
    found = descend(objective, here, box, tol, most, known, _PATIENCE[0])
    crawled = found.crawling
    for _ in range(max(1, most // sum(_PATIENCE))):
        if not found.crawling:
            break
        point = _in_the_values(objective, scaling, found.point, box, tol)
        found = descend(objective, point, box, tol, most, known, _PATIENCE[0])
    return found._replace(crawling=crawled)


def _in_the_values(
    objective: Objective, scaling: Scaling, start: Evaluation, box: Interval, tol: float
) -> Evaluation:
    sizes = np.maximum(scaling.sizes, np.abs(scaling.values(start.theta)))
    met = {}

    def restated(point: Evaluation, shares: Array) -> Evaluation:
        met[shares.tobytes()] = point
        chain = sizes / scaling.slopes(point.theta)
        information = point.information * np.outer(chain, chain)
        return dataclasses.replace(
            point, theta=shares, gradient=point.gradient * chain, information=information
        )

    def of_shares(shares: Array, near: Evaluation | None) -> Evaluation:
        return restated(objective(np.clip(scaling.theta(shares * sizes), *box), near), shares)

    first = restated(start, scaling.values(start.theta) / sizes)
    within = Interval(*(scaling.values(side) / sizes for side in box))
    return met[descend(of_shares, first, within, tol, _PATIENCE[1]).point.theta.tobytes()]
