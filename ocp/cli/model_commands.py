"""Commands that look at a model: list, show, derive, analyze, audit."""

import dataclasses
from typing import Annotated

import typer

import ocp
from ocp.cli import options, printing
from ocp.cli.delivery import deliver, prepare
from ocp.cli.options import (
    AsJson,
    Controls,
    Folder,
    ProblemName,
    Scenario,
    Settings,
    TimeLimit,
)
from ocp.errors import InputError, suggest
from ocp.model.catalogue import GROUPS
from ocp.report.blocks import Table
from ocp.report.terminal import printable


def list_problems(as_json: AsJson = False) -> None:
    """List the problems of the catalogue."""
    entries = ocp.catalogue()
    if as_json:
        printing.print_json({"problems": [dataclasses.asdict(entry) for entry in entries]})
        return
    rows: list[list[str]] = []
    for group in GROUPS:
        rows += [["", ""]] * bool(rows) + [[group.capitalize(), ""]]
        for entry in (entry for entry in entries if entry.group == group):
            scenarios = f" (scenarios: {', '.join(entry.scenarios)})" * bool(entry.scenarios)
            rows.append([f"  {entry.name}", entry.title + scenarios])
    printing.print_blocks("", [Table([], rows)])


def show(
    problem: ProblemName,
    settings: Settings = None,
    scenario: Scenario = None,
    as_json: AsJson = False,
) -> None:
    """Print a problem's model file, to copy and edit."""
    model = options.load(problem, scenario, settings)
    text = model.to_toml() if settings or scenario else ocp.model_text(problem)
    if as_json:
        printing.print_json({"model": model.to_dict(), "text": text})
    else:
        printing.print_file(text)


def derive(
    problem: ProblemName,
    notation: Annotated[
        str, typer.Option("--format", metavar="text|latex", help="Plain text, or a LaTeX document.")
    ] = "text",
    settings: Settings = None,
    scenario: Scenario = None,
    as_json: AsJson = False,
) -> None:
    """Print the Hamiltonian, adjoints and control law."""
    if notation not in ("text", "latex"):
        raise InputError(
            f"--format: unknown format '{notation}'. {suggest(notation, ('text', 'latex'))}"
        )
    derivation = ocp.derive(options.load(problem, scenario, settings))
    if as_json:
        printing.print_json(derivation.to_dict())
    elif notation == "latex":
        printing.print_file(derivation.to_latex())
    else:
        print(printable(derivation.to_text()), end="")


def analyze(
    problem: ProblemName,
    controls: Controls = None,
    settings: Settings = None,
    scenario: Scenario = None,
    out: Folder = None,
    as_json: AsJson = False,
) -> None:
    """Find R0, the equilibria and their stability."""
    model = options.load(problem, scenario, settings)
    prepare(out)
    analysis = ocp.analyze(model, controls=options.assignments("--control", controls, "u=0.5"))
    deliver(analysis, as_json, out)


def audit(
    problem: ProblemName,
    settings: Settings = None,
    scenario: Scenario = None,
    time_limit: TimeLimit = None,
    as_json: AsJson = False,
) -> int:
    """Check what a paper printed, as given in [claims]."""
    model = options.load(problem, scenario, settings)
    result = ocp.audit(model, time_limit=time_limit)
    deliver(result, as_json)
    return int(not result.passed)
