"""Which points a scan visits, and the partial rank correlations of its results."""

import itertools
import math
from collections.abc import Mapping, Sequence

import numpy as np

from ocp import limits
from ocp.errors import InputError
from ocp.model.problem import Problem, parameter_name
from ocp.numerics.compiled import Array
from ocp.solving.admission import check_count

Vary = Mapping[str, Sequence[float] | Array]


def design(problem: Problem, vary: Vary, samples: int | None, seed: int) -> tuple[list[str], Array]:
    """Return the parameters' names and values[point, parameter]."""
    if not isinstance(vary, Mapping) or not vary:
        raise InputError("vary: name at least one parameter, with the values it is to take.")
    names = [parameter_name(problem, name) for name in vary]
    if len(set(names)) < len(names):
        raise InputError("vary: a parameter is named twice. Remove one.")
    axes = [_axis(name, values) for name, values in zip(names, vary.values(), strict=True)]
    if samples is None:
        check_size(math.prod(map(len, axes)))
        return names, np.array(list(itertools.product(*axes)))
    check_count("samples", samples, 2, limits.SCAN_POINTS)
    check_count("seed", seed, 0)
    for name, axis in zip(names, axes, strict=True):
        if len(axis) != 2 or axis[0] >= axis[1]:
            raise InputError(f"vary {name}: a Latin hypercube needs a low value and a higher one.")
    from scipy.stats import qmc

    shares = qmc.LatinHypercube(len(names), seed=seed).random(samples)
    return names, qmc.scale(shares, *np.transpose(axes))


def check_size(count: int) -> None:
    if count > limits.SCAN_POINTS:
        raise InputError(
            f"vary: {count} points, above the limit of "
            f"{limits.SCAN_POINTS}. Use fewer, or sample them."
        )


def _axis(name: str, values: Sequence[float] | Array) -> Array:
    try:
        axis = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        axis = np.empty(0)
    if axis.ndim != 1 or not axis.size or not np.isfinite(axis).all():
        raise InputError(f"vary {name}: expected a list of finite numbers, as [100, 200, 300].")
    return axis


def partial_rank_correlations(values: Array, outcome: Array) -> list[float | None]:
    """Each parameter's rank correlation with the outcome, once the others' is taken out."""
    from scipy.stats import rankdata

    count, size = values.shape
    if count < size + 3:
        return [None] * size
    ranks = rankdata(np.column_stack([values, outcome]), axis=0)
    correlations = list[float | None]()
    for index in range(size):
        others = np.column_stack([np.ones(count), np.delete(ranks[:, :-1], index, axis=1)])
        pair = ranks[:, [index, -1]]
        left = pair - others @ np.linalg.lstsq(others, pair, rcond=None)[0]
        varies = (left.std(axis=0) > 1e-9).all()
        correlations.append(float(np.corrcoef(left.T)[0, 1]) if varies else None)
    return correlations


def significance(correlation: float | None, count: int, size: int) -> float | None:
    """The two-sided p-value of a PRCC among `size` parameters at `count` points, by Student's t
    with count - size - 1 degrees of freedom (Marino et al., J. Theor. Biol. 254, 2008)."""
    from scipy.special import betainc

    if correlation is None:
        return None
    return float(betainc((count - size - 1) / 2, 0.5, max(0.0, 1 - correlation**2)))
