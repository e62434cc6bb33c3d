"""From a rough local optimum to one that meets the tolerance: a finer grid, and finer SQP."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ocp.numerics.compiled import Array
from ocp.numerics.intervals import Interval
from ocp.plans.form import PlanForm
from ocp.plans.optimality import Conditions, examine
from ocp.plans.program import Candidate, PlanProgram
from ocp.plans.sqp import FINE, ROUGH, Subproblem, break_shares, optimise
from ocp.plans.survey import grid_error


@dataclass(frozen=True)
class Settings:
    most_rounds: int = 6
    most_steps: int = 20_000
    # The share of the tolerance that the grid may take.
    grid_share: float = 0.1
    # Breaks this close, as a share of the horizon, are tried in a tie.
    tie_distance: float = 5e-4
    # How far, in shares, a plan is moved off a corner or a saddle before SQP starts again.
    nudge: float = 5e-3
    # Each share alone is tried at so many values across its range.
    distant_values: int = 9


SETTINGS = Settings()


class Polished(NamedTuple):
    """`grid_error` is that of the cost and the constraints, by halving the steps."""

    candidate: Candidate
    subproblem: Subproblem
    conditions: Conditions
    grid_error: float

    def passes(self, tol: float) -> bool:
        return self.candidate.violation <= tol / 2 and self.conditions.gain + self.grid_error <= tol


def polish(coarse: PlanProgram, plan: Array, bounds: Interval, tol: float) -> Polished:
    """Optimise, and start again for as long as a test finds a better plan or a condition unmet."""
    program = coarse
    for _ in range(SETTINGS.most_rounds):
        program = _accurate(program, plan, tol)
        best, subproblem = _optimum(program, plan, bounds)
        conditions = examine(subproblem, tol)
        found = Polished(best, subproblem, conditions, grid_error(program, best.plan[None]))
        if better := _better_plan(coarse, found, bounds, tol):
            plan = better.plan
        elif found.passes(tol) or np.array_equal(best.plan, plan):
            return found
        else:
            plan = best.plan
    if better:
        gain = max(_merit(best) - _merit(better), conditions.gain)
        return found._replace(conditions=conditions._replace(gain=gain))
    return found


def _merit(candidate: Candidate) -> float:
    return candidate.cost + FINE.penalty * candidate.violation


def _accurate(program: PlanProgram, plan: Array, tol: float) -> PlanProgram:
    aim = SETTINGS.grid_share * tol
    while (error := grid_error(program, plan[None])) > aim:
        parts = int(np.clip(np.ceil((2 * error / aim) ** (1 / 4)), 2, 6))
        if parts * len(program.simulator.grid) > SETTINGS.most_steps:
            break
        program = program.finer(parts)
    return program


def _optimum(program: PlanProgram, plan: Array, bounds: Interval) -> tuple[Candidate, Subproblem]:
    """With the breaks that nearly coincide tied, if that is no worse."""
    best = optimise(Subproblem(program, plan, bounds), FINE)
    if ties := _near_ties(program.form, best.plan, bounds):
        tied = optimise(Subproblem(program, best.plan, bounds, ties), FINE)
        if _merit(tied) <= _merit(best) + 1e-8:
            return tied, Subproblem(program, tied.plan, bounds, ties)
    return best, Subproblem(program, best.plan, bounds)


def _near_ties(form: PlanForm, plan: Array, bounds: Interval) -> list[tuple[int, int]]:
    """Pairs of breaks that are close and that free shares move apart, none implied by others."""
    inside = (plan > bounds.low + 1e-9) & (plan < bounds.high - 1e-9)
    movable = np.flatnonzero(inside[: form.scalars])
    if not len(movable):
        return []
    here, *moved = break_shares(form, np.vstack([plan, plan + 1e-6 * np.eye(form.size)[movable]]))
    speeds = (np.transpose(moved) - here[:, None]) / 1e-6
    within = np.flatnonzero(np.abs(here - np.clip(here, *here[-2:])) < SETTINGS.tie_distance)
    gaps = np.abs(here[within, None] - here[within])
    close = np.argwhere(np.triu(gaps < SETTINGS.tie_distance, 1))
    ties: list[tuple[int, int]] = []
    normals = np.empty((0, len(movable)))
    for one, other in within[close[np.argsort(gaps[tuple(close.T)], kind="stable")]].tolist():
        more = np.vstack([normals, speeds[one] - speeds[other]])
        if np.linalg.matrix_rank(more, tol=1e-5) > len(normals):
            normals = more
            ties.append((one, other))
    return ties


def _better_plan(
    coarse: PlanProgram, found: Polished, bounds: Interval, tol: float
) -> Candidate | None:
    """One beyond a corner, down from a saddle, or with a distant value of one share."""
    program = found.subproblem.program
    level = coarse.judged(found.candidate.plan[None])[0].merit
    for start in _restarts(coarse, found, bounds):
        rough = optimise(Subproblem(coarse, start, bounds), ROUGH)
        moved = np.abs(rough.plan - found.candidate.plan).max() > SETTINGS.nudge / 10
        if moved and rough.merit < level - tol:
            better = optimise(Subproblem(program, rough.plan, bounds), FINE)
            if _merit(better) < _merit(found.candidate) - tol / 2:
                return better
    return None


def _restarts(coarse: PlanProgram, found: Polished, bounds: Interval) -> Iterator[Array]:
    subproblem = found.subproblem
    plan = found.candidate.plan
    directions = list(found.conditions.descents[:2])
    if len(subproblem.ties):
        slopes = subproblem.linearised(found.conditions.point, ROUGH).jacobian
        directions += list(np.linalg.pinv(slopes[-len(subproblem.ties) :]).T)
    for direction in directions:
        move = SETTINGS.nudge * direction / (np.abs(direction).max() + 1e-300)
        yield from subproblem.plans(found.conditions.point + np.array([move, -move]))
    if len(subproblem.free):
        values = np.linspace(0, 1, SETTINGS.distant_values)
        plans = np.tile(plan, (len(subproblem.free), len(values), 1))
        plans[np.arange(len(subproblem.free)), :, subproblem.free] = values
        here, *others = coarse.judged(np.vstack([plan, plans.reshape(-1, len(plan))]))
        best = min(others, key=lambda candidate: candidate.merit)
        if best.merit < here.merit - 1e-9:
            yield best.plan
