"""Studies of several solves in words and tables."""

from ocp.report.blocks import Block, Symbol, Table, facts, number, small, warned
from ocp.studies.audit import Audit
from ocp.studies.benchmark import Benchmark
from ocp.studies.robust import Robust
from ocp.studies.scan import Scan
from ocp.studies.strategies import Strategies
from ocp.studies.tradeoff import Tradeoff

_MOST_ROWS = 30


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
    peaks = any(point.peak is not None for point in points)
    failed = [point for point in points if not point.answered]
    shown = (
        points if len(points) <= _MOST_ROWS else [*points[:: -(-len(points) // 15)], *failed[:15]]
    )
    shown = list({id(point): point for point in shown}.values())
    outcome = scan.of or "J"
    header = [
        *map(Symbol, points[0].parameters),
        "status",
        outcome,
        *["peak"] * peaks,
        "reason" * bool(failed),
    ]
    rows = [
        [
            *map(number, p.parameters.values()),
            p.status,
            number(p.value if scan.of else p.objective, 9),
            *[number(p.peak, 6)] * peaks,
            p.message,
        ]
        for p in shown
    ]
    partial = f" {len(shown)} are shown; --out or --json gives all." * (len(shown) < len(points))
    done = "evaluated, at the baseline of the controls" if scan.of else "verified"
    blocks: list[Block] = [
        Table(header, rows),
        f"{len(points) - len(failed)} of {len(points)} points are {done}.{partial}",
    ]
    if scan.prcc and scan.p_values:
        rows = [
            [Symbol(name), number(value, 3), _chance(scan.p_values[name])]
            for name, value in scan.prcc.items()
        ]
        blocks.append(Table(["parameter", f"PRCC with {outcome}", "p-value"], rows))
    return blocks


def _chance(p_value: float | None) -> str:
    return "< 1e-10" if p_value is not None and p_value < 1e-10 else number(p_value, 2)


def of_tradeoff(study: Tradeoff) -> list[Block]:
    rows = [
        [
            number(p.budget),
            number(p.cost),
            number(p.burden),
            number(p.price, 4),
            f"{p.status}: {p.message}" if p.message else p.status,
        ]
        for p in study.points
    ]
    idle = f"Without control the burden is {number(study.baseline)}."
    price = "The price is the burden that one more unit of budget would save."
    return [
        Table(["budget", "cost", "burden", "price", "status"], rows),
        " ".join([*study.notes, idle, price]),
    ]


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
    sizes = [
        [
            str(r.regions),
            str(r.states),
            r.method,
            r.status,
            number(r.objective, 9),
            f"{r.seconds:.3f}",
        ]
        for r in benchmark.sizes
    ]
    grown = [Table(["regions", "states", "method", "status", "J", "seconds"], sizes)] * bool(sizes)
    return [Table(header, rows), method, *missing, *failures, *grown]


def of_robust(result: Robust) -> list[Block]:
    rows = [("Status", f"{result.status}: {result.message}")]
    if result.objective is not None:
        rows += [
            (
                f"{result.risk.capitalize()} J",
                f"{number(result.objective, 10)}, over the scenarios",
            ),
            ("Policy", result.policy),
        ]
    blocks: list[Block] = [facts(*rows, ("Time", f"{result.seconds:.2f} s"))]
    tested = {
        name: own
        for name, own in (("robust policy", result.checked), ("ordinary optimum", result.nominal))
        if own
    }
    if result.checked:
        measures = [
            ["mean J", *(number(own.objective) for own in tested.values())],
            ["worst J", *(number(own.worst) for own in tested.values())],
        ]
        texts = list(dict.fromkeys(text for own in tested.values() for text in own.by_constraint))
        measures += [
            [
                f"broken: {text}",
                *(f"{own.by_constraint.get(text, 0):.1%}" for own in tested.values()),
            ]
            for text in texts[:_MOST_ROWS]
        ]
        measures += [["any broken", *(f"{own.violated:.1%}" for own in tested.values())]] * (
            len(texts) > 1
        )
        blocks.append(Table([f"on {result.checked.draws} draws", *tested], measures))
    return [*blocks, *result.notes]
