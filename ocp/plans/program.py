"""The choice of a plan as a small nonlinear program, with its cost and constraints scaled."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca
import numpy as np

from ocp.dynamics.peaks import run_policy
from ocp.dynamics.scales import measure_scales
from ocp.dynamics.trajectory import objective_of
from ocp.model.equations import Equations, per_model
from ocp.model.system import System, equalities, evaluate_system
from ocp.numerics.compiled import Array, Pointwise
from ocp.plans.batch import Runs, Simulator
from ocp.plans.form import PlanForm
from ocp.plans.runge_kutta import offset_varies

# What a broken constraint costs in a ranking, in shares of J for each share of its scale.
PENALTY = 30.0
# A plan that overflows is given these values, so that every search turns back from it.
HOPELESS = 1e6


@dataclass(frozen=True, eq=False)
class Units:
    """The sizes by which J, the watched quantities and the totals are divided."""

    cost: float
    watched: Array
    totals: Array


def units_at(form: PlanForm, plan: Array) -> Units:
    """As verification would scale them, by a simulation of this plan. Raises SimulationError."""
    system = system_at_plan(form, plan)
    system, path = run_policy(system, form.policy(plan), 1e-6)
    scales = measure_scales(system, path)
    paths = scales.constraints["path"]
    extremes = np.abs(system.p[len(system.p) - len(system.equations.extremes) :])
    watched = [paths, paths[equalities(system, "path")], np.where(extremes > 0, extremes, 1.0)]
    totals = np.append(scales.constraints["integral"], scales.constraints["final"])
    cost = scales.objective
    if offset_varies(system.equations):
        cost = max(cost, abs(path.objective))
    return Units(cost, np.concatenate(watched), totals)


def system_at_plan(form: PlanForm, plan: Array) -> System:
    return evaluate_system(form.system.equations, form.lowered(plan[None]).p[0])


class Values(NamedTuple):
    """For each plan, scaled: the `cost`, the excess `along[plan, step, watched]`, and that of the
    `totals`, which are the integral constraints and then the final ones. `extremes` are the true
    ones, negated for a min."""

    cost: Array
    along: Array
    totals: Array
    extremes: Array
    runs: Runs


class PlanProgram:
    """min cost subject to along <= 0, and totals <= 0 or, where they are `equal`, totals = 0.

    A max over time is not smooth. So an optimiser chooses a bound for it, which the cost reads and
    the trajectory must keep below: its *epigraph*. Without such bounds, the true maxima are used.
    """

    def __init__(self, simulator: Simulator, units: Units) -> None:
        self.simulator = simulator
        self.form = simulator.form
        self.units = units
        system = self.form.system
        self.equal = np.append(equalities(system, "integral"), equalities(system, "final"))
        self.extremes = len(system.equations.extremes)
        self.paths = len(units.watched) - self.extremes

    def finer(self, parts: int = 2) -> PlanProgram:
        return PlanProgram(self.simulator.finer(parts), self.units)

    def values(self, plans: Array, bounds: Array | None = None) -> Values:
        """`bounds[plan, extreme]` are in the units of the watched quantities."""
        system = self.form.system
        runs = self.simulator.run(plans)
        along = runs.highest / self.units.watched
        extremes = along[..., self.paths :].max(axis=1)
        bounds = extremes if bounds is None else bounds
        along[..., self.paths :] -= bounds[:, None]
        p = runs.p.copy()
        orientation = [extreme.orientation for extreme in system.equations.extremes]
        p[:, p.shape[1] - self.extremes :] = bounds * self.units.watched[self.paths :] * orientation
        end = _at_end(system.equations)(runs.final_clocks, runs.final, p, np.empty(0))
        cost = end.cost[:, 0] / self.units.cost
        totals = end.totals / self.units.totals
        lost = ~np.isfinite(cost + along.sum(axis=(1, 2)) + totals.sum(axis=1))
        cost[lost] = along[lost] = totals[lost] = HOPELESS
        return Values(cost, along, totals, extremes, runs)

    def objective(self, candidate: Candidate) -> float:
        """J in the user's units, as these steps compute it."""
        cost = candidate.cost * self.units.cost
        equations = self.form.system.equations
        if offset_varies(equations):
            return equations.sign * cost
        end = self.form.lowered(candidate.plan[None]).end.item()
        return objective_of(system_at_plan(self.form, candidate.plan), cost, end)

    def violation(self, values: Values) -> Array:
        """The largest excess of any constraint, for each plan."""
        totals = np.where(self.equal, np.abs(values.totals), values.totals)
        along = values.along[..., : self.paths].max(axis=(1, 2), initial=0)
        return np.maximum(along, totals.max(axis=1, initial=0))

    def judged(self, plans: Array) -> list[Candidate]:
        values = self.values(plans)
        return list(map(Candidate, plans, values.cost.tolist(), self.violation(values).tolist()))


class Candidate(NamedTuple):
    """A plan with its scaled cost, the largest excess of its constraints, and the iterations of SQP
    that led to it."""

    plan: Array
    cost: float
    violation: float
    iterations: int = 0

    @property
    def merit(self) -> float:
        return self.cost + PENALTY * self.violation

    def rank(self, allowed: float) -> tuple[bool, float]:
        """Feasible plans first, by cost; then the others, by how far they miss."""
        broken = self.violation > allowed
        return broken, self.violation if broken else self.merit


@per_model
def _at_end(equations: Equations) -> Pointwise:
    whole = offset_varies(equations)
    totals = ca.SX.sym("total", 1 + equations.integrands.numel())
    inputs = [equations.clocks, ca.vertcat(equations.x, totals), equations.p, ca.SX(0, 1)]
    return Pointwise(
        inputs,
        cost=totals[0] + (equations.sign * equations.terminal if whole else equations.cost_at_end),
        totals=ca.vertcat(totals[1:, 0] - equations.allowances, equations.excess("final")),
    )
