"""Good schedules of many periods, by forward dynamic programming on cells of the state space.

Schedules grow period by period. One that breaks a path constraint is dropped at once, and of those
that reach nearly the same state only the cheapest goes on. This finds schedules that rounding and
branching miss, where a cap leaves a narrow way through. It proves nothing.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from ocp.numerics.compiled import Array
from ocp.numerics.quasirandom import quasirandom_points
from ocp.plans.program import PlanProgram
from ocp.plans.schedules import Schedules
from ocp.plans.survey import DOUBT


@dataclass(frozen=True)
class Settings:
    # Operations that it may take, and the most and the fewest partial schedules worth keeping.
    work: float = 1e8
    most_kept: int = 1000
    fewest_kept: int = 30


SETTINGS = Settings()


def grow_schedules(program: PlanProgram, schedules: Schedules, plan: Array) -> Array:
    """Plans with the other shares of this one; none if a delayed state would need the past."""
    simulator = program.simulator
    system = program.form.system
    affordable = SETTINGS.work / (simulator.work_per_plan * schedules.sizes.max())
    width = int(min(affordable, SETTINGS.most_kept))
    if len(system.state_delays) or width < SETTINGS.fewest_kept:
        return np.empty((0, len(plan)))
    lowered = program.form.lowered(plan[None])
    (edges,), _ = simulator.edges(lowered)
    holds = np.repeat(lowered.controls.holds[0], program.form.counts)
    periods = np.concatenate([np.arange(count) for count in program.form.counts])
    begins = (edges[0] + holds * periods)[schedules.columns - program.form.scalars]
    first_steps = edges.searchsorted(begins + 1e-9 * (edges[-1] - edges[0])) - 1
    first_steps[first_steps == first_steps.min()] = 0
    plans = plan[None]
    y = None
    peaks = np.full((1, program.extremes), -np.inf)
    for first, last in itertools.pairwise([*np.unique(first_steps).tolist(), simulator.steps]):
        choosing = np.flatnonzero(first_steps == first)
        choices = np.array(
            list(itertools.product(*(schedules.levels(k) for k in choosing.tolist())))
        )
        parents = np.repeat(np.arange(len(plans)), len(choices))
        plans = plans[parents]
        plans[:, schedules.columns[choosing]] = np.tile(choices, (len(plans) // len(choices), 1))
        runs = simulator.advance(plans, None if y is None else y[parents], slice(first, last))
        highest = runs.highest.max(axis=1) / program.units.watched
        peaks = np.maximum(peaks[parents], highest[:, program.paths :])
        feasible = highest[:, : program.paths].max(axis=1, initial=0) <= DOUBT
        rows = np.flatnonzero(feasible & np.isfinite(runs.final).all(axis=1))
        if not len(rows):
            return np.empty((0, len(plan)))
        # A delayed control makes the last choice a part of the state.
        remembered = plans[:, schedules.columns[choosing]] * bool(len(system.control_delays))
        state = np.hstack([np.delete(runs.final, system.n, axis=1), peaks, remembered])
        rows = rows[_cheapest_in_each_cell(state[rows], runs.final[rows, system.n], width)]
        plans = plans[rows]
        y = runs.final[rows]
        peaks = peaks[rows]
    return plans


def _cheapest_in_each_cell(states: Array, costs: Array, most: int) -> np.ndarray:
    """The rows to keep, on the finest cells that leave no more than `most`. A positive state is cut
    by its logarithm, as its small values decide when an epidemic returns."""
    order = np.argsort(costs, kind="stable")
    if len(order) <= most:
        return order
    positive = (states > 0).all(axis=0)
    scaled = np.where(positive, np.log(np.where(positive, states, 1)), states)[order]
    scaled = (scaled - scaled.min(axis=0)) / (np.ptp(scaled, axis=0) + 1e-300)
    # Cells are told apart by a weighted sum of their whole-number coordinates.
    weights = 1 + quasirandom_points(2, scaled.shape[1])[1]
    cells = float(most)
    while len(kept := np.unique(np.floor(cells * scaled) @ weights, return_index=True)[1]) > most:
        cells /= 1.2
    return order[kept]
