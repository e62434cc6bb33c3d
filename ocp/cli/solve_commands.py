"""Commands that run a model: solve, compare, simulate, sensitivity."""

from pathlib import Path
from typing import Annotated

import typer

import ocp
from ocp.cli import options, printing
from ocp.cli.delivery import Delivery
from ocp.cli.options import (
    AsJson,
    Controls,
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


def solve(
    problem: ProblemName,
    method: Annotated[
        str,
        typer.Option(
            metavar="direct|sweep|textbook",
            help="Collocation, the sweep, or the sweep as papers print it.",
        ),
    ] = "direct",
    tol: Tolerance = 1e-6,
    settings: Settings = None,
    scenario: Scenario = None,
    starts: Annotated[
        int, typer.Option(metavar="N", help="Try N starts, and list the local optima.")
    ] = 1,
    seed: Seed = 0,
    steps: Annotated[
        int | None, typer.Option(metavar="N", help="The textbook sweep's grid (default 1000).")
    ] = None,
    time_limit: TimeLimit = None,
    verbose: Annotated[
        bool, typer.Option("--verbose", help="Show IPOPT's log and every check.")
    ] = False,
    out: Folder = None,
    plot: Plotted = None,
    notation: Notation = "text",
    as_json: AsJson = False,
) -> int:
    """Solve a problem and verify the answer."""
    model = options.load(problem, scenario, settings)
    deliver = Delivery("solution", as_json, out, notation, plot)
    with printing.status() as progress:
        solution = ocp.solve(
            model,
            method=method,
            tol=tol,
            starts=starts,
            seed=seed,
            steps=steps,
            time_limit=time_limit,
            verbose=verbose,
            progress=progress,
        )
    from ocp.report import summary

    checks = summary.of_checks([solution]) if verbose else []
    baseline = solution.baseline.objective if solution.objective is not None else None
    deliver(solution, checks, baseline_objective=baseline)
    return int(solution.status != "optimal")


def compare(
    problem: ProblemName,
    tol: Tolerance = 1e-6,
    settings: Settings = None,
    scenario: Scenario = None,
    time_limit: TimeLimit = None,
    out: Folder = None,
    plot: Plotted = None,
    notation: Notation = "text",
    as_json: AsJson = False,
) -> int:
    """Solve by both methods, side by side."""
    model = options.load(problem, scenario, settings)
    deliver = Delivery("comparison", as_json, out, notation, plot)
    with printing.status() as progress:
        comparison = ocp.compare(model, tol=tol, time_limit=time_limit, progress=progress)
    deliver(comparison)
    return int(comparison.agree is False or comparison.direct.status != "optimal")


def simulate(
    problem: ProblemName,
    controls: Controls = None,
    control_file: Annotated[
        Path | None,
        typer.Option(metavar="F.csv", help="A policy: a column t, and one for each control."),
    ] = None,
    draws: Draws = None,
    settings: Settings = None,
    scenario: Scenario = None,
    out: Folder = None,
    plot: Plotted = None,
    notation: Notation = "text",
    as_json: AsJson = False,
) -> int:
    """Run a given policy; by default, no control."""
    model = options.load(problem, scenario, settings)
    deliver = Delivery("simulation", as_json, out, notation, plot, [control_file, draws])
    simulation = ocp.simulate(
        model,
        controls=options.assignments("--control", controls, "u=0.5"),
        control_file=control_file,
        draws=draws,
    )
    deliver(simulation)
    return int(simulation.objective is None)


def sensitivity(
    problem: ProblemName,
    tol: Tolerance = 1e-6,
    settings: Settings = None,
    scenario: Scenario = None,
    time_limit: TimeLimit = None,
    out: Folder = None,
    plot: Plotted = None,
    notation: Notation = "text",
    as_json: AsJson = False,
) -> int:
    """Give dJ/dp at the optimum for each parameter."""
    model = options.load(problem, scenario, settings)
    deliver = Delivery("solution", as_json, out, notation, plot)
    with printing.status() as progress:
        solution = ocp.solve(model, tol=tol, time_limit=time_limit, progress=progress)
    from ocp.report import summary

    slopes = ocp.sensitivity(solution) if solution.status == "optimal" else None
    table = [] if slopes is None else summary.of_sensitivity(solution, slopes)
    deliver(solution, table, sensitivity=slopes)
    if deliver.folder and slopes is not None:
        from ocp.report.output import write_sensitivity

        write_sensitivity(solution, slopes, deliver.folder)
    return int(slopes is None)
