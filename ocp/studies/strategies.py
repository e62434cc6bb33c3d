"""`strategies`: the optimum with each subset of the controls, ranked by cost-effectiveness."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from ocp import limits
from ocp.errors import InputError
from ocp.model.problem import (
    Problem,
    by_family,
    core_of,
    declared_name,
    from_core,
    system_of,
)
from ocp.results.result import Result, plain
from ocp.results.simulation import Simulation
from ocp.results.solution import Solution
from ocp.solving.admission import solvable_system
from ocp.solving.simulate import simulate
from ocp.solving.solve import solve
from ocp.studies.cost_effectiveness import rank
from ocp.studies.measures import Measure, Measured
from ocp.threads import one_at_a_time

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


@dataclass(frozen=True, eq=False, repr=False)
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


@one_at_a_time
def strategies(
    problem: Problem,
    *,
    subsets: Sequence[Sequence[str]] | None = None,
    tol: float = 1e-6,
    time_limit: float | None = None,
    progress: Callable[[str], None] | None = None,
) -> Strategies:
    """Solve with every subset of the controls, or with those given; the rest stay at baseline."""
    return rank_strategies(
        problem, subsets, lambda own: solve(own, tol=tol, time_limit=time_limit), progress
    )


def rank_strategies(
    problem: Problem,
    subsets: Sequence[Sequence[str]] | None,
    solver: Callable[[Problem], Solution],
    progress: Callable[[str], None] | None = None,
    whole: Solution | None = None,
) -> Strategies:
    """`whole` is the solution with every control, if it is known."""
    solvable_system(problem)
    chosen = _subsets(problem, subsets)
    measure = Measure(problem)
    baseline = simulate(problem)
    broken = "; ".join(baseline.violations) or baseline.message
    rows = [Strategy((), "baseline", broken, baseline.objective, _result=baseline)]
    for subset in chosen:
        if progress:
            progress(f"strategy {len(rows)} of {len(chosen)}: {' + '.join(subset)}")
        solution = (
            whole
            if whole and set(subset) == set(levers(problem))
            else solver(_restricted(problem, subset))
        )
        rows.append(
            Strategy(
                subset, solution.status, solution.message, solution.objective, _result=solution
            )
        )
    rows = _ranked([_measured(row, measure, baseline) for row in rows])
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
    whole = list(levers(problem))
    members = (*problem.controls, *problem.decisions)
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
    core = core_of(problem)
    system = system_of(problem)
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


def _measured(row: Strategy, measure: Measure, baseline: Simulation) -> Strategy:
    cost, averted, peak = measure.of(row._result, baseline) if row._result else Measured()
    acer = cost / averted if cost is not None and averted else None
    return dataclasses.replace(row, cost=cost, averted=averted, peak=peak, acer=acer)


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
