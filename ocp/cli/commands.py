"""The commands. Each calls one public function, prints its result, and returns an exit code."""

import dataclasses
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

import ocp
from ocp.cli import options, printing
from ocp.cli.options import AsJson, Controls, Folder, ProblemName, Scenario, Seed, Settings, TimeLimit, Tolerance
from ocp.errors import InputError, suggest
from ocp.files import writable_folder
from ocp.model.catalogue import GROUPS
from ocp.report import summary

app = typer.Typer(add_completion=False, rich_markup_mode=None, context_settings={"help_option_names": ["-h", "--help"]})


def _print_version(wanted: bool) -> None:
    if wanted:
        print(ocp.__version__)
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")] = False,
) -> None:
    """Verified optimal control for epidemic models. Try: ocp compare diphtheria"""


def _prepare(out: Path | None) -> None:
    if out is not None:
        writable_folder(out)


def _deliver(
    result: Any, title: str, describe: Callable[[Any], Sequence[summary.Block]], as_json: bool, out: Path | None = None, **extra: Any
) -> None:
    """Print first, so that a folder that has become unwritable cannot cost the result."""
    if not as_json:
        printing.print_blocks(title, describe(result))
    written = ocp.write_results(result, out) if out is not None else []
    if as_json:
        printing.print_json(result.to_dict() | extra)
    elif out is not None:
        print()
        printing.print_blocks("", [f"Wrote to {out}: {', '.join(str(path.relative_to(out)) for path in written)}"])


@app.command("list")
def list_problems(as_json: AsJson = False) -> None:
    """List the problems of the catalogue."""
    entries = ocp.catalogue()
    if as_json:
        printing.print_json({"problems": [dataclasses.asdict(entry) for entry in entries]})
        return
    rows = []
    for group in GROUPS:
        rows += [["", ""]] * bool(rows) + [[group.capitalize(), ""]]
        for entry in (entry for entry in entries if entry.group == group):
            scenarios = f" (scenarios: {', '.join(entry.scenarios)})" * bool(entry.scenarios)
            rows.append([f"  {entry.name}", entry.title + scenarios])
    printing.print_blocks("", [summary.Table([], rows)])


@app.command()
def show(problem: ProblemName, settings: Settings = None, scenario: Scenario = None, as_json: AsJson = False) -> None:
    """Print a problem's model file, to copy and edit."""
    model = options.load(problem, scenario, settings)
    text = model.to_toml() if settings or scenario else ocp.model_text(problem)
    if as_json:
        printing.print_json({"model": model.to_dict(), "text": text})
    else:
        printing.print_file(text)


@app.command()
def solve(
    problem: ProblemName,
    method: Annotated[str, typer.Option(metavar="direct|sweep|textbook", help="Collocation, the sweep, or the sweep as papers print it.")] = "direct",
    tol: Tolerance = 1e-6,
    settings: Settings = None,
    scenario: Scenario = None,
    starts: Annotated[int, typer.Option(metavar="N", help="Try N starts, and list the local optima.")] = 1,
    seed: Seed = 0,
    steps: Annotated[int | None, typer.Option(metavar="N", help="The textbook sweep's grid (default 1000).")] = None,
    time_limit: TimeLimit = None,
    verbose: Annotated[bool, typer.Option("--verbose", help="Show IPOPT's log and every check.")] = False,
    out: Folder = None,
    as_json: AsJson = False,
) -> int:
    """Solve a problem and verify the answer."""
    model = options.load(problem, scenario, settings)
    _prepare(out)
    with printing.status() as progress:
        solution = ocp.solve(
            model, method=method, tol=tol, starts=starts, seed=seed, steps=steps, time_limit=time_limit, verbose=verbose, progress=progress
        )
    checks = summary.of_checks([solution]) if verbose else []
    baseline = solution.baseline.objective if solution.objective is not None else None
    _deliver(solution, model.title, lambda s: summary.of_solution(s) + checks, as_json, out, baseline_objective=baseline)
    return int(solution.status != "optimal")


@app.command()
def compare(
    problem: ProblemName, tol: Tolerance = 1e-6, settings: Settings = None, scenario: Scenario = None, time_limit: TimeLimit = None, out: Folder = None, as_json: AsJson = False
) -> int:
    """Solve by both methods, side by side."""
    model = options.load(problem, scenario, settings)
    _prepare(out)
    with printing.status() as progress:
        comparison = ocp.compare(model, tol=tol, time_limit=time_limit, progress=progress)
    _deliver(comparison, model.title, summary.of_comparison, as_json, out)
    return int(comparison.agree is False or comparison.direct.status != "optimal")


@app.command()
def simulate(
    problem: ProblemName,
    controls: Controls = None,
    control_file: Annotated[Path | None, typer.Option(metavar="F.csv", help="A policy: a column t, and one for each control.")] = None,
    settings: Settings = None,
    scenario: Scenario = None,
    out: Folder = None,
    as_json: AsJson = False,
) -> int:
    """Run a given policy; by default, no control."""
    model = options.load(problem, scenario, settings)
    _prepare(out)
    simulation = ocp.simulate(model, controls=options.assignments("--control", controls, "u=0.5"), control_file=control_file)
    _deliver(simulation, model.title, summary.of_simulation, as_json, out)
    return int(simulation.objective is None)


@app.command()
def derive(
    problem: ProblemName,
    notation: Annotated[str, typer.Option("--format", metavar="text|latex", help="Plain text, or a LaTeX document.")] = "text",
    settings: Settings = None,
    scenario: Scenario = None,
    as_json: AsJson = False,
) -> None:
    """Print the Hamiltonian, adjoints and control law."""
    if notation not in ("text", "latex"):
        raise InputError(f"--format: unknown format '{notation}'. {suggest(notation, ('text', 'latex'))}")
    derivation = ocp.derive(options.load(problem, scenario, settings))
    if as_json:
        printing.print_json(derivation.to_dict())
    elif notation == "latex":
        printing.print_file(derivation.to_latex())
    else:
        print(printing.printable(derivation.to_text()), end="")


@app.command()
def analyze(
    problem: ProblemName, controls: Controls = None, settings: Settings = None, scenario: Scenario = None, out: Folder = None, as_json: AsJson = False
) -> None:
    """Find R0, the equilibria and their stability."""
    model = options.load(problem, scenario, settings)
    _prepare(out)
    analysis = ocp.analyze(model, controls=options.assignments("--control", controls, "u=0.5"))
    _deliver(analysis, model.title, lambda a: summary.of_analysis(a) + summary.of_indices(a), as_json, out)


@app.command()
def audit(problem: ProblemName, settings: Settings = None, scenario: Scenario = None, time_limit: TimeLimit = None, as_json: AsJson = False) -> int:
    """Check what a paper printed, as given in [claims]."""
    model = options.load(problem, scenario, settings)
    result = ocp.audit(model, time_limit=time_limit)
    _deliver(result, model.title, summary.of_audit, as_json)
    return int(not result.passed)


@app.command()
def sensitivity(
    problem: ProblemName, tol: Tolerance = 1e-6, settings: Settings = None, scenario: Scenario = None, time_limit: TimeLimit = None, as_json: AsJson = False
) -> int:
    """Give dJ/dp at the optimum for each parameter."""
    model = options.load(problem, scenario, settings)
    with printing.status() as progress:
        solution = ocp.solve(model, tol=tol, time_limit=time_limit, progress=progress)
    slopes = ocp.sensitivity(solution) if solution.status == "optimal" else None
    table = [] if slopes is None else summary.of_sensitivity(solution, slopes)
    _deliver(solution, model.title, lambda s: summary.of_solution(s) + table, as_json, sensitivity=slopes)
    return int(slopes is None)


@app.command()
def strategies(
    problem: ProblemName,
    subsets: Annotated[list[str] | None, typer.Option("--subset", metavar="U1,U2", help="Only this subset; repeatable.")] = None,
    tol: Tolerance = 1e-6,
    settings: Settings = None,
    scenario: Scenario = None,
    time_limit: TimeLimit = None,
    out: Folder = None,
    as_json: AsJson = False,
) -> int:
    """Rank every subset of the controls."""
    model = options.load(problem, scenario, settings)
    _prepare(out)
    named = [subset.replace("+", " ").replace(",", " ").split() for subset in subsets] if subsets else None
    with printing.status() as progress:
        study = ocp.strategies(model, subsets=named, tol=tol, time_limit=time_limit, progress=progress)
    _deliver(study, model.title, summary.of_strategies, as_json, out)
    return int(any(row.status not in ("optimal", "baseline") for row in study.strategies))


@app.command()
def scan(
    problem: ProblemName,
    vary: Annotated[list[str], typer.Option(metavar="NAME=LO:HI:COUNT", help="A parameter's range; repeatable.")],
    samples: Annotated[int | None, typer.Option(metavar="N", help="Draw a Latin hypercube from ranges NAME=LO:HI.")] = None,
    seed: Seed = 0,
    jobs: Annotated[int | None, typer.Option(metavar="N", help="Local processes (default: one a core).")] = None,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster.")] = None,
    tol: Tolerance = 1e-6,
    settings: Settings = None,
    scenario: Scenario = None,
    time_limit: TimeLimit = None,
    out: Folder = None,
    as_json: AsJson = False,
) -> int:
    """Solve over ranges of parameters; resumes from --out."""
    model, axes = options.load(problem, scenario, settings), options.ranges(vary, samples is not None)
    with printing.progress_bar() as progress:
        study = ocp.scan(
            model, axes, samples=samples, seed=seed, jobs=jobs, scheduler=scheduler, out=out, tol=tol, time_limit=time_limit, progress=progress
        )
    _deliver(study, model.title, summary.of_scan, as_json, out)
    return int(any(point.status != "optimal" for point in study.points))


@app.command()
def report(
    problems: Annotated[list[str], typer.Argument(metavar="PROBLEM...", help="Model files, or names from `ocp list`.")],
    out: Annotated[Path, typer.Option(metavar="FILE.html", help="The page to write.")] = Path("report.html"),
    tol: Tolerance = 1e-6,
    settings: Settings = None,
    scenario: Scenario = None,
    time_limit: TimeLimit = None,
    as_json: AsJson = False,
) -> int:
    """Write one self-contained HTML page."""
    with printing.status() as progress:
        verified = ocp.write_report(options.load_many(problems, scenario, settings), out, tol=tol, time_limit=time_limit, progress=progress)
    if as_json:
        printing.print_json({"report": str(out), "verified": verified})
    else:
        print(f"Wrote {out}" + ("" if verified else "; not every problem has a verified optimum"))
    return int(not verified)


@app.command()
def benchmark(
    problems: Annotated[list[str] | None, typer.Argument(metavar="[PROBLEM...]", help="Default: the eight paper problems.")] = None,
    repeats: Annotated[int, typer.Option(metavar="N", help="Time each method this often.")] = 3,
    tol: Tolerance = 1e-6,
    settings: Settings = None,
    scenario: Scenario = None,
    time_limit: TimeLimit = 30,
    out: Folder = None,
    as_json: AsJson = False,
) -> int:
    """Measure direct against indirect: error and time."""
    names = problems or [entry.name for entry in ocp.catalogue() if entry.group == "papers"]
    models = options.load_many(names, scenario, settings)
    _prepare(out)
    with printing.status() as progress:
        result = ocp.benchmark(models, tol=tol, repeats=repeats, time_limit=time_limit, progress=progress)
    _deliver(result, "", summary.of_benchmark, as_json, out)
    return int(any(run.main and run.method == "direct" and run.status != "optimal" for run in result.runs))
