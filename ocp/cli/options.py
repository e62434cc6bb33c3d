"""The options that commands share, and reading their text."""

from __future__ import annotations

import contextlib
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import ocp
from ocp.errors import InputError
from ocp.files import protect

if TYPE_CHECKING:
    from ocp.model.problem import Problem

ProblemName = Annotated[
    str, typer.Argument(metavar="PROBLEM", help="A model file, or a name from `ocp list`.")
]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="NAME=VALUE", help="Change a parameter; repeatable."),
]
Scenario = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="Apply one of the model's scenarios, before --set."),
]
Controls = Annotated[
    list[str] | None,
    typer.Option("--control", metavar="NAME=VALUE", help="Hold a control constant; repeatable."),
]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object instead of a summary.")]
Tolerance = Annotated[float, typer.Option(help="Relative error allowed in J.")]
TimeLimit = Annotated[
    float | None, typer.Option(metavar="SECONDS", help="Stop each solve after this long.")
]
Folder = Annotated[
    Path | None,
    typer.Option(
        metavar="DIR",
        help=(
            "Write data and figures into this folder; or the summary as FILE.tex or FILE.txt; or "
            "the schedule of a solve as FILE.xlsx."
        ),
    ),
]
File = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Write to this file, or into this folder.")
]
Notation = Annotated[
    str, typer.Option("--format", metavar="text|latex", help="Plain text, or a LaTeX document.")
]
Plotted = Annotated[
    str | None, typer.Option("--plot", metavar="A,B", help="Draw only these, in this order.")
]
Draws = Annotated[
    Path | None,
    typer.Option(metavar="F.csv", help="Draws of the parameters, as `fit --out` writes them."),
]
WholeTimeLimit = Annotated[
    float | None, typer.Option("--time-limit", metavar="SECONDS", help="Stop after this long.")
]
Seed = Annotated[int, typer.Option(help="Seed of the random choices.")]


def assignments(option: str, items: list[str] | None, example: str = "beta=0.5") -> dict[str, str]:
    pairs: dict[str, str] = {}
    for item in items or []:
        name, _, value = (part.strip() for part in item.partition("="))
        if not name or not value:
            raise InputError(
                f"{option} {item}: expected a name, = and a value, as in {option} {example}."
            )
        if name in pairs:
            raise InputError(f"{option} {name}: is given twice. Remove one.")
        pairs[name] = value
    return pairs


def load(name: str, scenario: str | None, settings: list[str] | None) -> Problem:
    values = assignments("--set", settings)
    from ocp.model.problem import files_of

    protect(files_of(problem := ocp.load(name)))
    if scenario is not None:
        problem = problem.with_scenario(scenario)
    try:
        return problem.with_parameters(**values) if values else problem
    except InputError as error:
        raise InputError(f"--set: {error}") from None


def load_many(
    names: list[str], scenario: str | None, settings: list[str] | None
) -> list[Problem | str]:
    """Unchanged problems stay names, by which a report or benchmark then calls them."""
    # Windows leaves wildcards to the program.
    names = [own for name in names for own in _matches(name) or [name]]
    return [load(name, scenario, settings) if scenario or settings else name for name in names]


def _matches(pattern: str) -> list[str]:
    path = Path(pattern)
    with contextlib.suppress(OSError, ValueError):
        if set(pattern) & set("*?") and not path.exists():
            return sorted(map(str, Path(path.anchor).glob(str(path.relative_to(path.anchor)))))
    return []
