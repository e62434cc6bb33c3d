"""Commands that take many solves: strategies, scan, tradeoff, report, benchmark."""

from pathlib import Path
from typing import Annotated

import typer

import ocp
from ocp.cli import options, printing
from ocp.cli.delivery import Delivery
from ocp.cli.options import (
    AsJson,
    Draws,
    Folder,
    Notation,
    Plotted,
    ProblemName,
    Scenario,
    Seed,
    Settings,
    TimeLimit,
    Tolerance,
)
from ocp.cli.ranges import ranges


def strategies(
    problem: ProblemName,
    subsets: Annotated[
        list[str] | None,
        typer.Option("--subset", metavar="U1,U2", help="Only this subset; repeatable."),
    ] = None,
    tol: Tolerance = 1e-6,
    settings: Settings = None,
    scenario: Scenario = None,
    time_limit: TimeLimit = None,
    out: Folder = None,
    plot: Plotted = None,
    notation: Notation = "text",
    as_json: AsJson = False,
) -> int:
    """Rank every subset of the controls."""
    model = options.load(problem, scenario, settings)
    named = (
        [subset.replace("+", " ").replace(",", " ").split() for subset in subsets]
        if subsets
        else None
    )
    deliver = Delivery("strategies", as_json, out, notation, plot)
    with printing.status() as progress:
        study = ocp.strategies(
            model, subsets=named, tol=tol, time_limit=time_limit, progress=progress
        )
    deliver(study)
    return int(any(row.status not in ("optimal", "baseline") for row in study.strategies))


def scan(
    problem: ProblemName,
    vary: Annotated[
        list[str],
        typer.Option(
            metavar="NAME=LO:HI:COUNT",
            help="A parameter's range, or its values as NAME=A,B,C; repeatable.",
        ),
    ],
    of: Annotated[
        str | None,
        typer.Option(
            metavar="R0|EXPR", help='Do not optimise: evaluate R0, or an outcome such as "max(I)".'
        ),
    ] = None,
    samples: Annotated[
        int | None, typer.Option(metavar="N", help="Draw a Latin hypercube from ranges NAME=LO:HI.")
    ] = None,
    seed: Seed = 0,
    jobs: Annotated[
        int | None, typer.Option(metavar="N", help="Local processes (default: one a core).")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster.")
    ] = None,
    tol: Tolerance = 1e-6,
    settings: Settings = None,
    scenario: Scenario = None,
    time_limit: TimeLimit = None,
    out: Folder = None,
    plot: Plotted = None,
    notation: Notation = "text",
    as_json: AsJson = False,
) -> int:
    """Solve over ranges of parameters; resumes from --out."""
    model = options.load(problem, scenario, settings)
    axes = ranges(vary, samples is not None)
    deliver = Delivery("scan", as_json, out, notation, plot)
    with printing.progress_bar() as progress:
        study = ocp.scan(
            model,
            axes,
            of=of,
            samples=samples,
            seed=seed,
            jobs=jobs,
            scheduler=scheduler,
            out=deliver.folder,
            tol=tol,
            time_limit=time_limit,
            progress=progress,
        )
    deliver(study)
    return int(not all(point.answered for point in study.points))


def tradeoff(
    problem: ProblemName,
    burden: Annotated[
        str | None, typer.Option(metavar="EXPR", help="What to keep low (default: new infections).")
    ] = None,
    cost: Annotated[
        str | None,
        typer.Option(metavar="EXPR", help="What the budget pays for (default: as in strategies)."),
    ] = None,
    points: Annotated[
        int | None, typer.Option(metavar="N", help="This many even budgets (default: 9).")
    ] = None,
    at: Annotated[str | None, typer.Option(metavar="B1,B2", help="These budgets.")] = None,
    tol: Tolerance = 1e-6,
    settings: Settings = None,
    scenario: Scenario = None,
    time_limit: TimeLimit = None,
    out: Folder = None,
    plot: Plotted = None,
    notation: Notation = "text",
    as_json: AsJson = False,
) -> int:
    """The least burden for each budget."""
    model = options.load(problem, scenario, settings)
    try:
        budgets = None if at is None else [float(word) for word in at.split(",")]
    except ValueError:
        raise ocp.InputError(
            f"--at {at}: expected numbers with commas between, as 10,20,50."
        ) from None
    deliver = Delivery("tradeoff", as_json, out, notation, plot)
    with printing.status() as progress:
        study = ocp.tradeoff(
            model,
            burden=burden,
            cost=cost,
            points=points,
            at=budgets,
            tol=tol,
            time_limit=time_limit,
            progress=progress,
        )
    deliver(study)
    return int(any(point.status != "optimal" for point in study.points))


def report(
    problems: Annotated[
        list[str],
        typer.Argument(metavar="PROBLEM...", help="Model files, or names from `ocp list`."),
    ],
    out: Annotated[
        Path,
        typer.Option(
            metavar="FILE.html|.docx|.tex", help="The page, Word file or LaTeX file to write."
        ),
    ] = Path("report.html"),
    language: Annotated[str, typer.Option(metavar="en|id", help="English or Indonesian.")] = "en",
    draws: Draws = None,
    tol: Tolerance = 1e-6,
    settings: Settings = None,
    scenario: Scenario = None,
    time_limit: TimeLimit = None,
    as_json: AsJson = False,
) -> int:
    """Write a results chapter, as HTML, Word or LaTeX."""
    with printing.status() as progress:
        verified = ocp.write_report(
            options.load_many(problems, scenario, settings),
            out,
            language=language,
            draws=draws,
            tol=tol,
            time_limit=time_limit,
            progress=progress,
        )
    if as_json:
        printing.print_json({"report": str(out), "verified": verified})
    else:
        print(f"Wrote {out}" + ("" if verified else "; not every problem has a verified optimum"))
    return int(not verified)


def benchmark(
    problems: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[PROBLEM...]", help="Default: the paper problems and their variants."
        ),
    ] = None,
    repeats: Annotated[int, typer.Option(metavar="N", help="Time each method this often.")] = 3,
    sizes: Annotated[
        list[int] | None,
        typer.Option("--size", metavar="N", help="Also time N linked regions; repeatable."),
    ] = None,
    tol: Tolerance = 1e-6,
    settings: Settings = None,
    scenario: Scenario = None,
    time_limit: TimeLimit = 30,
    out: Folder = None,
    notation: Notation = "text",
    as_json: AsJson = False,
) -> int:
    """Measure direct against indirect: error and time."""
    from ocp.studies.benchmark import default_names

    chosen = problems or (default_names() if scenario or settings else [])
    models = options.load_many(chosen, scenario, settings)
    deliver = Delivery("benchmark", as_json, out, notation)
    with printing.status() as progress:
        result = ocp.benchmark(
            models, tol=tol, repeats=repeats, sizes=sizes, time_limit=time_limit, progress=progress
        )
    deliver(result)
    return int(
        any(run.main and run.method == "direct" and run.status != "optimal" for run in result.runs)
    )
