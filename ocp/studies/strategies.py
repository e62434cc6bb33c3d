"""`strategies`: the optimum with each subset of the controls, ranked by cost-effectiveness."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import casadi as ca
import numpy as np

from ocp import limits
from ocp.dynamics.jumps import leap, point_before
from ocp.dynamics.piecewise import gauss_rule, lobatto_nodes
from ocp.dynamics.timeline import instants
from ocp.dynamics.trajectory import points
from ocp.epidemic.infection import find_infection
from ocp.errors import InputError
from ocp.model.compiled import Pointwise, column
from ocp.model.problem import (
    Problem,
    by_family,
    core_of,
    declared_name,
    from_core,
    section_of,
    system_at,
    system_of,
)
from ocp.results.result import Result, plain
from ocp.results.simulation import Simulation, trajectory_of
from ocp.results.solution import Solution
from ocp.solving.admission import solvable_system
from ocp.solving.simulate import simulate
from ocp.solving.solve import solve
from ocp.studies.cost_effectiveness import rank

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclass(frozen=True, eq=False)
class Strategy:
    """`cost` and `averted` are measured from the baseline, whose `status` is "baseline".
    `dominance` is "simple" or "extended". A strategy that is not verified is not ranked."""

    controls: tuple[str, ...]
    status: str
    message: str
    objective: float | None
    cost: float | None = None
    averted: float | None = None
    peak: float | None = None
    acer: float | None = None
    icer: float | None = None
    dominated: bool | None = None
    dominance: str | None = None
    _result: Solution | Simulation | None = field(default=None, repr=False)

    @property
    def name(self) -> str:
        return " + ".join(self.controls) or "no control"


@dataclass(frozen=True, eq=False)
class Strategies(Result):
    """The strategies in order of effect, with how cost and effect were measured in `notes`."""

    problem: Problem
    strategies: tuple[Strategy, ...]
    notes: tuple[str, ...]

    def to_frame(self) -> DataFrame:
        import pandas as pd

        return pd.DataFrame([plain(row) | {"controls": row.name} for row in self.strategies])

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        return plain(self)


def strategies(
    problem: Problem,
    *,
    subsets: Sequence[Sequence[str]] | None = None,
    tol: float = 1e-6,
    time_limit: float | None = None,
    progress: Callable[[str], None] | None = None,
) -> Strategies:
    """Solve with every subset of the controls, or with those given; the rest stay at baseline."""
    solvable_system(problem)
    chosen, measure = _subsets(problem, subsets), _Measure(problem)
    baseline = simulate(problem)
    broken = "; ".join(baseline.violations) or baseline.message
    rows = [Strategy((), "baseline", broken, baseline.objective, _result=baseline)]
    for subset in chosen:
        if progress:
            progress(f"strategy {len(rows)} of {len(chosen)}: {' + '.join(subset)}")
        solution = solve(_restricted(problem, subset), tol=tol, time_limit=time_limit)
        rows.append(
            Strategy(
                subset, solution.status, solution.message, solution.objective, _result=solution
            )
        )
    rows = _ranked([measure.fill(row, baseline) for row in rows])
    rows.sort(key=lambda row: (row.averted is None, row.averted or 0, row.cost or 0))
    return Strategies(problem, tuple(rows), measure.notes)


def levers(problem: Problem) -> dict[str, tuple[str, ...]]:
    """What a strategy uses or leaves: each control and decision, a group's members together."""
    names = (*problem.controls, *problem.decisions)
    return {
        stem: tuple(names[index] for index in own)
        for stem, own in by_family(problem, names).items()
    }


def _subsets(problem: Problem, subsets: Sequence[Sequence[str]] | None) -> list[tuple[str, ...]]:
    whole, members = list(levers(problem)), (*problem.controls, *problem.decisions)
    count = 2 ** len(whole) if subsets is None else len(subsets)
    if count > limits.STRATEGIES:
        raise InputError(
            f"strategies: {count} subsets, above the limit of "
            f"{limits.STRATEGIES}. Name the ones to compare."
        )
    if subsets is None:
        return [c for size in range(1, len(whole) + 1) for c in itertools.combinations(whole, size)]
    names = list(dict.fromkeys([*whole, *members]))
    sets = [
        {declared_name(n, names, "control") for n in ([s] if isinstance(s, str) else s)}
        for s in subsets
    ]
    return list(dict.fromkeys(tuple(n for n in names if n in subset) for subset in sets if subset))


def _restricted(problem: Problem, subset: tuple[str, ...]) -> Problem:
    core, system = core_of(problem), system_of(problem)
    subset = tuple(member for name in subset for member in levers(problem).get(name, [name]))
    for name, baseline in zip(problem.controls, system.baseline.tolist(), strict=True):
        if name not in subset:
            kept = {
                key: own
                for key, own in core["controls"][name].items()
                if key in ("history", "label")
            }
            core["controls"][name] = kept | {"min": baseline, "max": baseline}
    values = dict(zip(system.equations.parameter_names, system.p.tolist(), strict=True))
    for name in set(problem.decisions) - set(subset):
        core["decisions"][name] = {"min": values[name], "max": values[name]}
    return from_core(core, problem)


class _Measure:
    """Integrates the cost, and the burden whose reduction is the effect."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.system = system = system_of(problem)
        equations, given = system.equations, section_of(problem, "strategies")
        infection = find_infection(problem)
        self.infected = infection.infected
        notes = []
        if "cost" in given:
            cost = equations.expression(given["cost"], "strategies.cost")
            notes.append(f"Cost is the integral of {given['cost']}, less that without control.")
        else:
            lags = [
                (lag.symbol, s - system.n)
                for lag, s in zip(equations.lags, equations.lag_sources, strict=True)
                if s >= system.n
            ]
            decided = [equations.parameter_names.index(name) for name in problem.decisions]
            symbols = column(
                [equations.u, *(symbol for symbol, _ in lags), *(equations.p[k] for k in decided)]
            )
            idle = np.append(
                system.baseline[[*range(system.m), *(control for _, control in lags)]],
                system.p[decided],
            )
            cost = equations.sign * (
                equations.running - ca.substitute(equations.running, symbols, ca.SX(idle))
            )
            notes.append(
                "Cost is the part of the running cost that the controls add over their baseline."
            )
        if any(not jump.cost.is_zero() for jump in equations.jumps):
            notes.append("The costs of events are added.")
        if "effect" in given:
            burden = equations.expression(given["effect"], "strategies.effect")
            notes.append(f"Effect is the fall in the integral of {given['effect']}.")
        elif infection.new.is_zero():
            burden = ca.SX(np.nan)
            notes += [
                *infection.notes,
                "So there is no effect to rank by; [strategies] effect can define one.",
            ]
        else:
            burden = ca.sum1(infection.new)
            notes += ["Effect is the fall in new infections over the horizon.", *infection.notes]
        self.notes = tuple(notes)
        self._integrands = Pointwise(
            [equations.point, equations.p], values=ca.vertcat(cost, burden)
        )

    def _totals(self, result: Solution | Simulation) -> np.ndarray:
        path = trajectory_of(result)
        system = (
            system_at(self.problem, result.decisions)
            if isinstance(result, Solution)
            else self.system
        )
        edges, (nodes, weights) = path.states.edges, gauss_rule(10)
        point = points(system, path.policy, path.states, instants(edges, nodes))
        totals = np.diff(edges) @ (weights @ self._integrands(point, system.p).values)
        for time, kinds in system.jumps:
            before = point_before(system, path.policy, path.states, time)
            totals[0] += leap(system.equations, kinds).forward(before, system.p).cost.item()
        return totals

    def fill(self, row: Strategy, baseline: Simulation) -> Strategy:
        trajectory = row._result._trajectory if row._result else None
        if isinstance(row._result, Solution) and self.system.equations.free_end:
            baseline = row._result.baseline
        if row._result is None or trajectory is None or baseline._trajectory is None:
            return row
        cost, added = plain(self._totals(row._result) - self._totals(baseline))
        averted = None if added is None else 0.0 - added
        infected = trajectory.states.at(lobatto_nodes(201))[..., self.infected].sum(axis=-1)
        return dataclasses.replace(
            row,
            cost=cost,
            averted=averted,
            peak=float(infected.max()) if self.infected else None,
            acer=cost / averted if cost is not None and averted else None,
        )


def _ranked(rows: list[Strategy]) -> list[Strategy]:
    usable = {
        index: (row.cost, row.averted)
        for index, row in enumerate(rows)
        if row.status in ("optimal", "baseline")
        and row.cost is not None
        and row.averted is not None
    }
    ranks = dict(zip(usable, rank(list(usable.values())), strict=True))
    return [
        dataclasses.replace(
            row, **ranks[index]._asdict(), dominated=ranks[index].dominance is not None
        )
        if index in ranks
        else row
        for index, row in enumerate(rows)
    ]
