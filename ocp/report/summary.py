"""Results in words and tables. The terminal, the pages and Markdown all show these same blocks."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

from ocp.model.problem import by_family
from ocp.report.blocks import Block, Table, facts, number, small

if TYPE_CHECKING:
    from ocp.epidemic.analyze import Analysis
    from ocp.epidemic.stability import Equilibrium
    from ocp.results.simulation import Simulation
    from ocp.results.solution import ConstraintReport, Solution
    from ocp.studies.audit import Audit
    from ocp.studies.benchmark import Benchmark
    from ocp.studies.comparison import Comparison
    from ocp.studies.scan import Scan
    from ocp.studies.strategies import Strategies


_MOST_ROWS = 30
_MOST_POLICIES = 8


def _answer(solution: Solution) -> list[tuple[str, str]]:
    baseline, free = solution.baseline, isinstance(solution.problem.to_dict()["time"]["end"], dict)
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


def warned(warnings: Iterable[str]) -> list[Block]:
    return [f"Warning: {warning}." for warning in warnings]


def _policy(solution: Solution) -> str:
    parts = solution.policy.split("; ")
    more = f"; and {len(parts) - _MOST_POLICIES} more (see --json)" * (len(parts) > _MOST_POLICIES)
    return "; ".join(parts[:_MOST_POLICIES]) + more


def of_groups(result: Solution | Simulation) -> list[Block]:
    """The compartments of a model with groups, each added up."""
    names = by_family(result.problem, result.problem.states)
    if result.objective is None or len(names) == len(result.problem.states):
        return []
    return [_compartments(result)]


def _compartments(result: Solution | Simulation) -> Table:
    frame, rows = result.to_frame().to_numpy(), []
    for name, members in by_family(result.problem, result.problem.states).items():
        x = frame[:, 1:][:, members].sum(axis=1)
        label = f"{name} (sum of {len(members)})" if len(members) > 1 else name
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


def constraints(solution: Solution) -> list[Block]:
    rows = [
        [c.constraint, c.kind, _where(c), number(c.shadow_price, 5)] for c in solution.constraints
    ]
    return [Table(["constraint", "kind", "active", "shadow price"], rows)] if rows else []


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


def of_comparison(comparison: Comparison) -> list[Block]:
    both = (comparison.direct, comparison.sweep)
    best = min(both, key=lambda s: (s.status != "optimal", s.objective is None))
    answer = _answer(best) if best.objective is not None else []
    verdict = comparison.message
    if comparison.objective_difference is not None:
        verdict += (
            f" (J differs by {small(comparison.objective_difference)}, the controls by "
            f"{small(comparison.control_difference)})"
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
        f"{s.method}: {s.message}" for s in ran if s.status != "optimal" or "implicit" in s.scheme
    ]
    table = Table(["method", "status", "J", "error estimate", "iterations", "seconds"], rows)
    return [
        facts(*answer, ("Comparison", verdict)),
        table,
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


def of_simulation(simulation: Simulation) -> list[Block]:
    if simulation.objective is None:
        return [f"The simulation failed: {simulation.message}"]
    broken = [f"Constraint broken: {violation}" for violation in simulation.violations]
    return [
        facts(("J", number(simulation.objective, 10))),
        _compartments(simulation),
        *broken,
        *warned(simulation.warnings),
    ]


def of_sensitivity(solution: Solution, derivatives: dict[str, float]) -> list[Block]:
    values, objective = solution.problem.parameters, solution.objective
    rows = [
        [
            name,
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


def _complex(value: complex) -> str:
    return number(value.real) + (f" ± {number(value.imag)}i" if value.imag else "")


def _listed(items: list[str]) -> str:
    return ", ".join(items[:_MOST_ROWS]) + (
        f", and {len(items) - _MOST_ROWS} more" if len(items) > _MOST_ROWS else ""
    )


def _equilibrium(equilibrium: Equilibrium) -> Table:
    negative = (
        f"; not meaningful, as {_listed(list(equilibrium.negative))} < 0"
        if equilibrium.negative
        else ""
    )
    routh = (
        f"{'holds' if equilibrium.routh_hurwitz else 'fails'}; first column "
        if equilibrium.routh
        else ""
    )
    return facts(
        (equilibrium.kind.capitalize(), equilibrium.verdict + negative),
        (
            "State",
            _listed([f"{name} = {number(value, 9)}" for name, value in equilibrium.state.items()]),
        ),
        (
            "Eigenvalues",
            _listed([_complex(value) for value in equilibrium.eigenvalues if value.imag >= 0]),
        ),
        ("Polynomial", _listed([number(value, 6) for value in equilibrium.polynomial])),
        ("Routh-Hurwitz", routh + _listed([number(value, 4) for value in equilibrium.routh])),
    )


def _bifurcation(analysis: Analysis) -> str:
    if (found := analysis.bifurcation) is None:
        return ""
    text = f"{found.direction} at R0 = 1, where {found.parameter} is {number(found.critical)}"
    return text + f"; endemic states exist down to R0 = {number(found.least_R0, 5)}" * (
        found.least_R0 < 1 - 1e-6
    )


def of_analysis(analysis: Analysis, *, formula: bool = True) -> list[Block]:
    split = [
        f"into {name}: {term}" for name, term in analysis.new_infections.items() if term != "0"
    ]
    table = facts(
        ("Controls", _listed([f"{name} = {value:g}" for name, value in analysis.controls.items()])),
        ("Infected", _listed(list(analysis.new_infections))),
        ("New infections", "; ".join(split[:8]) + ("; ..." if len(split) > 8 else "")),
        ("R0", "not defined" if analysis.R0 is None else number(analysis.R0)),
        ("R0 formula", (formula and analysis.R0_formula) or ""),
        ("R at the start", "" if analysis.R_initial is None else number(analysis.R_initial)),
        ("Bifurcation", _bifurcation(analysis)),
    )
    return [table, *analysis.notes, *map(_equilibrium, analysis.equilibria)]


def of_indices(analysis: Analysis) -> list[Block]:
    ranked = sorted(
        ((n, v) for n, v in analysis.sensitivity.items() if abs(v) > 0),
        key=lambda item: -abs(item[1]),
    )
    rows = [
        [name, f"{value:+.4g}", ("+" if value > 0 else "-") * round(20 * abs(value / ranked[0][1]))]
        for name, value in ranked[:_MOST_ROWS]
    ]
    return [Table(["parameter", "index of R0", ""], rows)] if rows else []


def of_audit(audit: Audit) -> list[Block]:
    words = {True: "holds", False: "FAILS", None: "unchecked"}
    rows = [[finding.claim, words[finding.holds], finding.detail] for finding in audit.findings]
    findings: Block = (
        Table(["claim", "result", "detail"], rows)
        if rows
        else "The model has no [claims] to check."
    )
    return [findings, *warned(audit.warnings)]


def of_strategies(study: Strategies) -> list[Block]:
    words = {None: "", "simple": "dominated", "extended": "ext. dominated"}
    rows = [
        [
            row.name,
            number(row.objective),
            *(number(value, 5) for value in (row.cost, row.averted, row.peak)),
            number(row.acer, 4),
            words[row.dominance]
            or (number(row.icer, 4) if row.status in ("optimal", "baseline") else row.status),
        ]
        for row in study.strategies
    ]
    remarks = [
        f"{row.name}: {row.message}"
        for row in study.strategies
        if row.status != "optimal" and row.message
    ]
    return [
        Table(["strategy", "J", "cost", "averted", "peak", "ACER", "ICER"], rows),
        " ".join(study.notes),
        *remarks,
    ]


def of_scan(scan: Scan) -> list[Block]:
    points = scan.points
    unverified = [point for point in points if point.status != "optimal"]
    shown = (
        points
        if len(points) <= _MOST_ROWS
        else [*points[:: -(-len(points) // 15)], *unverified[:15]]
    )
    shown = list({id(point): point for point in shown}.values())
    rows = [
        [*map(number, p.parameters.values()), p.status, number(p.objective, 9), p.message]
        for p in shown
    ]
    blocks: list[Block] = [
        Table([*points[0].parameters, "status", "J", "reason" * bool(unverified)], rows)
    ]
    partial = f" {len(shown)} are shown; --out or --json gives all." * (len(shown) < len(points))
    blocks.append(f"{len(points) - len(unverified)} of {len(points)} points are verified.{partial}")
    if scan.prcc:
        blocks.append(
            Table(
                ["parameter", "PRCC with J"],
                [[name, number(value, 3)] for name, value in scan.prcc.items()],
            )
        )
    return blocks


def of_benchmark(benchmark: Benchmark) -> list[Block]:
    runs = [run for run in benchmark.runs if run.main]
    rows = [
        [
            r.problem,
            r.method,
            r.status,
            number(r.objective, 9),
            small(r.error),
            small(r.control_difference),
            str(r.iterations),
            f"{r.seconds:.3f}",
        ]
        for r in runs
    ]
    method = (
        "Error and control difference are measured from collocation "
        "verified at a tolerance of 1e-9 "
        "(or the tightest that verifies, down to 1e-7). Seconds are the median of the repeats and "
        "include verification; a run of over 3 s is not repeated."
    )
    missing = [
        f"{name}: no reference verified, so errors are unknown."
        for name, r in benchmark.references.items()
        if not r
    ]
    failures = [
        f"{run.problem}, {run.method}: {run.message.partition('. Not verified')[0]}."
        for run in runs
        if run.message
    ]
    header = ["problem", "method", "status", "J", "error", "control", "iterations", "seconds"]
    return [Table(header, rows), method, *missing, *failures]


def describe(result: Any) -> tuple[str, list[Block]]:
    """A result's title and summary."""
    kind = type(result).__name__
    if kind == "Analysis":
        return result.problem.title, of_analysis(result) + of_indices(result)
    problem = result.direct.problem if kind == "Comparison" else getattr(result, "problem", None)
    return problem.title if problem else "", _BY_KIND[kind](result)


# By name, as importing the studies would slow every solve.
_BY_KIND: dict[str, Callable[[Any], list[Block]]] = {
    "Solution": of_solution,
    "Simulation": of_simulation,
    "Comparison": of_comparison,
    "Audit": of_audit,
    "Strategies": of_strategies,
    "Scan": of_scan,
    "Benchmark": of_benchmark,
}
