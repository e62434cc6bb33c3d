"""Solutions and simulations in words and tables, the same for the terminal and for every
document."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from ocp.model.problem import by_family, member_label
from ocp.report.blocks import Block, Symbol, Table, facts, number, small, warned
from ocp.report.wording import tr
from ocp.results.members import leading_members, sampled_states
from ocp.results.simulation import trajectory_of

if TYPE_CHECKING:
    from ocp.results.simulation import Simulation
    from ocp.results.solution import ConstraintReport, Solution
    from ocp.studies.comparison import Comparison


_MOST_POLICIES = 8

_MOST_JUNCTIONS = 12
_MOST_BANDS = 30
_MOST_CONSTRAINTS = 20
_DEAREST_CONSTRAINTS = 8
_LONGEST_CONSTRAINT = 200


def _answer(solution: Solution) -> list[tuple[str, str]]:
    baseline = solution.baseline
    free = isinstance(solution.problem.to_dict()["time"]["end"], dict)
    without = (
        number(baseline.objective, 10)
        if baseline.objective is not None
        else f"none: {baseline.message}"
    )
    relaxed = solution.relaxed_bound
    return [
        ("J with control", number(solution.objective, 10)),
        ("J at the baseline" if solution.decisions else "J without control", without),
        (
            "Relaxed bound",
            "" if relaxed is None else f"{number(relaxed, 10)}, with any value between the levels",
        ),
        ("Policy", _policy(solution)),
        ("Final time", number(solution.final_time) if free else ""),
    ]


def _policy(solution: Solution) -> str:
    parts = solution.policy.split("; ")
    problem = solution.problem
    if leading := leading_members(solution):
        ranks = {label: rank for rank, label in enumerate(leading.labels)}
        parts.sort(key=lambda part: ranks.get(member_label(problem, part.split()[0]), len(ranks)))
    more = f"; and {len(parts) - _MOST_POLICIES} more (see --json)" * (len(parts) > _MOST_POLICIES)
    return "; ".join(parts[:_MOST_POLICIES]) + more


def of_groups(result: Solution | Simulation) -> list[Block]:
    """The compartments of a model with groups, each added up."""
    names = by_family(result.problem, result.problem.states)
    if result.objective is None or len(names) == len(result.problem.states):
        return []
    return [_compartments(result), *_leading_members(result)]


def _leading_members(result: Solution | Simulation) -> list[Block]:
    if not (leading := leading_members(result)):
        return []
    problem = result.problem
    runs = [result]
    if (baseline := getattr(result, "baseline", None)) and baseline.objective is not None:
        runs.append(baseline)
    times, states = sampled_states(result)
    others = [sampled_states(run)[1] for run in runs[1:]]
    controls = trajectory_of(result).policy(times)
    means = {
        stem: {member_label(problem, problem.controls[k]): controls[:, k].mean() for k in members}
        for stem, members in by_family(problem, problem.controls).items()
    }
    means = {stem: own for stem, own in means.items() if set(leading.labels) <= set(own)}
    counted = " + ".join(leading.stems)
    rows = []
    for label, own in zip(leading.labels, leading.states, strict=True):
        curve = states[:, own].sum(axis=1)
        peaks = [number(values[:, own].sum(axis=1).max(), 4) for values in others]
        used = [number(mean[label], 3) for mean in means.values()]
        rows.append(
            [label, number(curve.max(), 4), number(times[curve.argmax()], 3), *peaks, *used]
        )
    header = [f"{len(rows)} highest of {leading.total}", f"peak of {counted}", "at t"]
    header += ["without control"] * len(others) + [f"mean {stem}" for stem in means]
    return [Table(header, rows)]


def _compartments(result: Solution | Simulation) -> Table:
    frame = result.to_frame().to_numpy()
    rows = []
    for name, members in by_family(result.problem, result.problem.states).items():
        x = frame[:, 1:][:, members].sum(axis=1)
        label = f"{name} (sum of {len(members)})" if len(members) > 1 else Symbol(name)
        rows.append([label, *(number(v) for v in (x[0], x[-1], x.min(), x.max()))])
    return Table(["state", "initial", "final", "least", "peak"], rows)


def _where(report: ConstraintReport) -> str:
    if not report.active:
        return "never"
    if report.kind != "path":
        return "in total" if report.kind == "integral" else "at the end"
    spans = [
        f"{a:.5g}" if f"{a:.4g}" == f"{b:.4g}" else f"{a:.5g} to {b:.5g}" for a, b in report.active
    ]
    return "t = " + ", ".join(spans[:6]) + (", ..." if len(spans) > 6 else "")


def _short(constraint: str) -> str:
    """A sum over hundreds of members keeps its first terms and its limit."""
    if len(constraint) <= _LONGEST_CONSTRAINT:
        return constraint
    return f"{constraint[:40].rpartition(' ')[0]} ... {constraint[-30:].partition(' ')[2]}"


def constraints(solution: Solution) -> list[Block]:
    shown = solution.constraints
    if len(shown) > _MOST_CONSTRAINTS:
        dearest = sorted(shown, key=lambda c: (not c.active, -np.nan_to_num(abs(c.shadow_price))))
        shown = tuple(dearest[:_DEAREST_CONSTRAINTS])
    rows = [[_short(c.constraint), c.kind, _where(c), number(c.shadow_price, 5)] for c in shown]
    tables: list[Block] = (
        [Table(["constraint", "kind", "active", "shadow price"], rows)] if rows else []
    )
    if len(shown) < len(solution.constraints):
        active = sum(bool(c.active) for c in solution.constraints)
        counts = {"active": active, "count": len(solution.constraints)}
        tables.append(
            tr(
                "Of {count} constraints, {active} are active. These have the highest prices; "
                "--json lists all."
            ).format(**counts)
        )
    return [*tables, *(f"{note}." for note in solution.notes if note != solution.message)]


def of_solution(solution: Solution) -> list[Block]:
    rows = [("Status", f"{solution.status}: {solution.message}")]
    if solution.objective is not None:
        rows += [*_answer(solution), ("Error estimate", small(solution.error_estimate))]
    blocks = [
        facts(*rows, ("Time", f"{solution.seconds:.2f} s")),
        *constraints(solution),
        *of_groups(solution),
        *warned(solution.warnings),
    ]
    if solution.local_optima:
        optima = [[number(o.objective, 10), str(o.starts), o.policy] for o in solution.local_optima]
        blocks.append(Table(["local optimum", "starts", "policy"], optima))
    return blocks


def _junction_times(comparison: Comparison) -> list[Block]:
    if comparison.junction_difference is None and comparison.agree:
        return ["The controls have different arcs, so their junction times are not compared."]
    furthest = sorted(comparison.junctions, key=lambda each: -abs(each.direct - each.sweep))
    rows = [
        [
            each.control,
            f"{each.before} to {each.after}",
            number(each.direct, 5),
            number(each.sweep, 5),
        ]
        for each in comparison.junctions
        if each in furthest[:_MOST_JUNCTIONS]
    ]
    return [Table(["control", "junction", "t, direct", "t, sweep"], rows)] if rows else []


def of_comparison(comparison: Comparison, effects: Sequence[tuple[str, str]] = ()) -> list[Block]:
    both = (comparison.direct, comparison.sweep)
    best = min(both, key=lambda s: (s.status != "optimal", s.objective is None))
    answer = _answer(best) if best.objective is not None else []
    verdict = comparison.message
    if comparison.objective_difference is not None:
        verdict += (
            f" (J differs by {small(comparison.objective_difference)}, the controls by "
            f"{small(comparison.control_difference)}, the costates by "
            f"{small(comparison.costate_difference)})"
        )
    ran = both[: 1 if comparison.agree is None else 2]
    rows = [
        [
            s.method,
            s.status,
            number(s.objective, 10),
            small(s.error_estimate),
            str(s.iterations),
            f"{s.seconds:.2f}",
        ]
        for s in ran
    ]
    remarks = [
        f"{s.method}: {s.message}"
        for s in ran
        if s.status != "optimal" or ";" in s.scheme or ":" in s.scheme
    ]
    table = Table(["method", "status", "J", "error estimate", "iterations", "seconds"], rows)
    return [
        facts(*answer, *effects, ("Comparison", verdict)),
        table,
        *_junction_times(comparison),
        *constraints(best),
        *of_groups(best),
        *remarks,
        *warned(best.warnings),
    ]


def of_checks(solutions: Iterable[Solution]) -> list[Block]:
    rows = [
        [
            s.method,
            check.name,
            small(check.value),
            small(check.limit),
            "passed" if check.passed else "FAILED",
            check.detail,
        ]
        for s in solutions
        for check in s.checks
    ]
    return (
        [Table(["method", "check", "value", "allowed", "result", "what is measured"], rows)]
        if rows
        else ["There is no control to verify."]
    )


def _bands(simulation: Simulation) -> list[Block]:
    rows = [
        [Symbol(name), *(number(curve[-1], 5) for curve in (band.low, band.median, band.high))]
        for name, band in list((simulation.bands or {}).items())[:_MOST_BANDS]
    ]
    table = [Table(["at the end, over the draws", "2.5%", "median", "97.5%"], rows)] if rows else []
    return [*table, *warned(filter(None, [simulation.message]))]


def of_simulation(simulation: Simulation) -> list[Block]:
    if simulation.objective is None:
        return [f"The simulation failed: {simulation.message}"]
    worst = simulation.violations[:_MOST_CONSTRAINTS]
    broken = [f"Constraint broken: {_short(violation)}" for violation in worst]
    if more := len(simulation.violations) - len(worst):
        broken.append(f"And {more} more (see --json).")
    return [
        facts(("J", number(simulation.objective, 10))),
        _compartments(simulation),
        *_leading_members(simulation),
        *_bands(simulation),
        *broken,
        *warned(simulation.warnings),
    ]


def of_sensitivity(solution: Solution, derivatives: dict[str, float]) -> list[Block]:
    values = solution.problem.parameters
    objective = solution.objective
    rows = [
        [
            Symbol(name),
            number(values[name]),
            number(slope, 5),
            number(slope * values[name] / objective if objective else None, 4),
        ]
        for name, slope in derivatives.items()
    ]
    return (
        [Table(["parameter", "value", "dJ/dp", "% in J for 1% in p"], rows)]
        if rows
        else ["The model has no such parameters."]
    )
