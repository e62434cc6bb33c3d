"""Commands that begin with outside material: import, fit, robust."""

from pathlib import Path
from typing import Annotated

import typer

import ocp
from ocp.cli import options, printing
from ocp.cli.delivery import Delivery, deliver_file
from ocp.cli.options import (
    AsJson,
    Draws,
    File,
    Folder,
    Notation,
    Plotted,
    ProblemName,
    Scenario,
    Seed,
    Settings,
    Tolerance,
    WholeTimeLimit,
)


def import_sbml(
    file: Annotated[Path, typer.Argument(metavar="FILE.xml", help="An SBML file.")],
    end: Annotated[
        float | None, typer.Option(metavar="T", help="The final time (default 100).")
    ] = None,
    out: File = None,
    as_json: AsJson = False,
) -> None:
    """Turn an SBML file into a model file."""
    from ocp.language.toml_text import parse_toml
    from ocp.sbml.translation import sbml_text

    text = sbml_text(file, end)
    if out or not as_json:
        deliver_file(text, out, "model.toml")
    if as_json:
        printing.print_json({"model": parse_toml(text), "text": text})


def fit(
    problem: ProblemName,
    data: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The data, in place of the model's.")
    ] = None,
    starts: Annotated[
        int | None, typer.Option(metavar="N", help="Default: more for more parameters.")
    ] = None,
    seed: Seed = 0,
    holdout: Annotated[
        int, typer.Option(metavar="N", help="Do not fit the last N rows, but predict them.")
    ] = 0,
    forecast: Annotated[
        float, typer.Option(metavar="T", help="Predict this far past the last row.")
    ] = 0,
    settings: Settings = None,
    scenario: Scenario = None,
    time_limit: WholeTimeLimit = None,
    out: Folder = None,
    plot: Plotted = None,
    notation: Notation = "text",
    as_json: AsJson = False,
) -> int:
    """Estimate parameters from case data, with intervals."""
    model = options.load(problem, scenario, settings)
    deliver = Delivery("fit", as_json, out, notation, plot, [data])
    with printing.status() as progress:
        result = ocp.fit(
            model,
            data=data,
            starts=starts,
            seed=seed,
            holdout=holdout,
            forecast=forecast,
            time_limit=time_limit,
            progress=progress,
        )
    deliver(result)
    return int(result.status != "optimal")


def robust(
    problem: ProblemName,
    risk: Annotated[str, typer.Option(metavar="mean|worst", help="Which J is optimised.")] = "mean",
    draws: Draws = None,
    scenarios: Annotated[
        int | None, typer.Option(metavar="N", help="How many scenarios to start with.")
    ] = None,
    seed: Seed = 0,
    tol: Tolerance = 1e-6,
    settings: Settings = None,
    scenario: Scenario = None,
    time_limit: WholeTimeLimit = None,
    out: Folder = None,
    plot: Plotted = None,
    notation: Notation = "text",
    as_json: AsJson = False,
) -> int:
    """Find one policy for all scenarios, and test it."""
    model = options.load(problem, scenario, settings)
    deliver = Delivery("robust", as_json, out, notation, plot, [draws])
    with printing.status() as progress:
        result = ocp.robust(
            model,
            risk=risk,
            draws=draws,
            scenarios=scenarios,
            seed=seed,
            tol=tol,
            time_limit=time_limit,
            progress=progress,
        )
    deliver(result)
    return int(result.status != "optimal")
