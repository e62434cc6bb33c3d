"""Commands that look at a model: list, show, derive, analyze, audit."""

import dataclasses

import ocp
from ocp.cli import options, printing
from ocp.cli.delivery import Delivery, deliver_file
from ocp.cli.options import (
    AsJson,
    Controls,
    File,
    Folder,
    Notation,
    Plotted,
    ProblemName,
    Scenario,
    Settings,
    TimeLimit,
    WholeTimeLimit,
)
from ocp.model.catalogue import GROUPS
from ocp.report.blocks import Table
from ocp.report.terminal import as_text


def list_problems(out: File = None, as_json: AsJson = False) -> None:
    """List the problems of the catalogue."""
    entries = ocp.catalogue()
    rows: list[list[str]] = []
    for group in GROUPS:
        rows += [["", ""]] * bool(rows) + [[group.capitalize(), ""]]
        for entry in (entry for entry in entries if entry.group == group):
            scenarios = f" (scenarios: {', '.join(entry.scenarios)})" * bool(entry.scenarios)
            rows.append([f"  {entry.name}", entry.title + scenarios])
    if as_json:
        printing.print_json({"problems": [dataclasses.asdict(entry) for entry in entries]})
    if out or not as_json:
        deliver_file(as_text("", [Table([], rows)]) + "\n", out, "catalogue.txt")


def show(
    problem: ProblemName,
    settings: Settings = None,
    scenario: Scenario = None,
    out: File = None,
    as_json: AsJson = False,
) -> None:
    """Print a problem's model file, to copy and edit."""
    model = options.load(problem, scenario, settings)
    text = model.to_toml() if settings or scenario else ocp.model_text(problem)
    if as_json:
        printing.print_json({"model": model.to_dict(), "text": text})
    if out or not as_json:
        deliver_file(text, out, "model.toml")


def derive(
    problem: ProblemName,
    notation: Notation = "text",
    settings: Settings = None,
    scenario: Scenario = None,
    out: Folder = None,
    as_json: AsJson = False,
) -> None:
    """Print the Hamiltonian, adjoints and control law."""
    model = options.load(problem, scenario, settings)
    deliver = Delivery("derivation", as_json, out, notation)
    deliver(ocp.derive(model))


def analyze(
    problem: ProblemName,
    controls: Controls = None,
    settings: Settings = None,
    scenario: Scenario = None,
    time_limit: WholeTimeLimit = None,
    out: Folder = None,
    plot: Plotted = None,
    notation: Notation = "text",
    as_json: AsJson = False,
) -> None:
    """Find R0, the equilibria and their stability."""
    model = options.load(problem, scenario, settings)
    deliver = Delivery("analysis", as_json, out, notation, plot)
    analysis = ocp.analyze(
        model, controls=options.assignments("--control", controls, "u=0.5"), time_limit=time_limit
    )
    deliver(analysis)


def audit(
    problem: ProblemName,
    settings: Settings = None,
    scenario: Scenario = None,
    time_limit: TimeLimit = None,
    out: Folder = None,
    notation: Notation = "text",
    as_json: AsJson = False,
) -> int:
    """Check what a paper printed, as given in [claims]."""
    model = options.load(problem, scenario, settings)
    deliver = Delivery("audit", as_json, out, notation)
    result = ocp.audit(model, time_limit=time_limit)
    deliver(result)
    return int(not result.passed)
