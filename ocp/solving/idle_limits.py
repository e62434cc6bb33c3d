"""Limits that never bind, such as min = 0 on a compartment, must change nothing.

An interior-point method feels every limit, and most where a compartment dwindles toward one. So
those that no constant policy breaks are left out at first. The answer is then verified against
the whole problem, which is solved as it stands if that fails.
"""

import copy
import dataclasses
import itertools
from collections.abc import Callable

import casadi as ca
import numpy as np

from ocp.dynamics.deadline import OutOfTimeError, limited_to
from ocp.dynamics.piecewise import Piecewise
from ocp.dynamics.scales import measure_scales
from ocp.model.equations import Equations, per_model
from ocp.model.system import System
from ocp.results.solution import LocalOptimum
from ocp.search.attempt import Attempt, Reason, judge, stopped
from ocp.search.run import Run
from ocp.search.starts import Starts
from ocp.verification.constraints import probe_paths

# A constant policy that comes within this share of a limit's scale may only be resting on it.
_ROUNDING = 1e-7


Found = tuple[Attempt, tuple[LocalOptimum, ...]]


def idle_limits_aside(run: Run, starts: Starts, search: Callable[[Starts], Found]) -> Found:
    try:
        fewer, kept = _without(starts.system, starts)
    except OutOfTimeError:
        return stopped(Reason.TIME_LIMIT), ()
    if not kept.all():
        attempt, optima = search(starts.for_system(fewer))
        if whole := _restored(starts.system, kept, attempt, run.tol):
            return whole, optima
    return search(starts)


def _without(system: System, starts: Starts) -> tuple[System, np.ndarray]:
    """The system without them, and which of its path constraints are kept."""
    constraints = system.equations.constraints["path"]
    kept = np.ones(len(constraints), dtype=bool)
    if (
        not constraints
        or system.equations.constraints["final"]
        or len(paths := starts.constants) < 3
    ):
        return system, kept
    shares = [probe_paths(system, path, measure_scales(system, path)).shares for path in paths]
    kept = np.max([own.max(axis=(0, 1)) for own in shares], axis=0) > _ROUNDING
    controls = system.equations.point[np.flatnonzero(system.layout.sources >= system.n).tolist()]
    kept |= [c.equality or c.hidden or ca.depends_on(c.excess, controls) for c in constraints]
    if kept.all():
        return system, kept
    lower = system.state_min.copy()
    upper = system.state_max.copy()
    for constraint in itertools.compress(constraints, ~kept):
        if constraint.bounded_state is not None:
            (upper if constraint.orientation > 0 else lower)[constraint.bounded_state] = (
                constraint.orientation * np.inf
            )
    equations = _keeping(system.equations, tuple(kept.tolist()))
    return dataclasses.replace(system, equations=equations, state_min=lower, state_max=upper), kept


@per_model
def _keeping(equations: Equations, kept: tuple[bool, ...]) -> Equations:
    fewer = copy.copy(equations)
    paths = list(itertools.compress(equations.constraints["path"], kept))
    fewer.constraints = equations.constraints | {"path": paths}
    fewer.compiled = {}
    return fewer


def _restored(system: System, kept: np.ndarray, attempt: Attempt, tol: float) -> Attempt | None:
    """The attempt as an answer to the whole problem; None if the limits were needed after all."""
    if attempt.best is None:
        return attempt if attempt.reason is Reason.TIME_LIMIT else None
    extremal = attempt.best.extremal
    widen = np.eye(len(kept))[kept]
    own = extremal.multipliers
    density = Piecewise(own.path.edges, own.path.coefficients @ widen)
    multipliers = dataclasses.replace(own, path=density, path_end=own.path_end @ widen)
    with limited_to(np.inf):
        whole = judge(system, dataclasses.replace(extremal, multipliers=multipliers), tol).best
    if whole is None or whole.shortfall("constraints") > max(
        1, 2 * attempt.best.shortfall("constraints")
    ):
        return None
    return Attempt(whole, attempt.obstacle, attempt.scheme, whole if whole.refuted else None)
