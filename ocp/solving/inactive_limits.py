"""Limits that never bind, such as min = 0 on a compartment, must change nothing.

An interior-point method feels every limit, and most where a compartment dwindles toward one. So
those that no constant policy breaks are left out at first. The answer is then verified against
the whole problem, which is solved as it stands if that fails.
"""

import copy
import dataclasses
import itertools

import casadi as ca
import numpy as np

from ocp.dynamics.scales import measure_scales
from ocp.model.equations import Equations, per_model
from ocp.model.system import System
from ocp.numerics.deadline import limited_to
from ocp.numerics.piecewise import Piecewise
from ocp.search.attempt import Attempt, Reason, judge
from ocp.search.starts import Starts
from ocp.solving.descents import Descents
from ocp.verification.feasibility import probe_paths

# A constant policy that comes within this share of a limit's scale may only be resting on it.
_ROUNDING = 1e-7


def may_have_some(system: System) -> bool:
    constraints = system.equations.constraints
    return bool(constraints["path"]) and not constraints["final"]


def leave_out(search: Descents) -> str:
    fewer, kept = _without(search.system, search.starts)
    if kept.all():
        return "none is inactive"
    search.starts = search.starts.for_system(fewer)
    search.kept_limits = kept
    return f"{np.count_nonzero(~kept)} of {len(kept)} left out"


def put_back(search: Descents) -> str:
    kept = search.kept_limits
    assert kept is not None
    search.kept_limits = None
    search.starts = search.starts.for_system(search.whole)
    if whole := _restored(search.whole, kept, search.attempt, search.run.tol):
        others = [verdict for verdict in search.optima if verdict is not search.attempt.best]
        search.optima = [whole.best] if whole.best and len(others) < len(search.optima) else []
        for verdict in others:
            other = _restored(search.whole, kept, Attempt(verdict), search.run.tol)
            search.optima += [other.best] if other and other.best and other.verified else []
        search.attempt = whole
        return whole.summary
    if search.attempt.best is None and search.stiff:
        return "there is no answer that they could have spoiled"
    search.begin(search.starts)
    search.done.add("inactive limits")
    return "they are needed after all"


def _without(system: System, starts: Starts) -> tuple[System, np.ndarray]:
    """The system without them, and which of its path constraints are kept."""
    constraints = system.equations.constraints["path"]
    kept = np.ones(len(constraints), dtype=bool)
    paths = starts.constants
    if len(paths) < 3:
        return system, kept
    shares = [probe_paths(system, path, measure_scales(system, path)).shares for path in paths]
    kept = np.max([probed.max(axis=(0, 1)) for probed in shares], axis=0) > _ROUNDING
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
    fewer = extremal.multipliers
    density = Piecewise(fewer.path.edges, fewer.path.coefficients @ widen)
    masses = fewer.masses and fewer.masses._replace(paths=np.flatnonzero(kept)[fewer.masses.paths])
    multipliers = dataclasses.replace(
        fewer, path=density, path_end=fewer.path_end @ widen, masses=masses
    )
    with limited_to(np.inf):
        whole = judge(system, dataclasses.replace(extremal, multipliers=multipliers), tol).best
    if whole is None or whole.shortfall("constraints") > max(
        1, 2 * attempt.best.shortfall("constraints")
    ):
        return None
    return Attempt(whole, attempt.obstacle, whole if whole.refuted else None)
