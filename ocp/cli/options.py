"""The options that commands share, and reading their text."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import ocp
from ocp import limits
from ocp.errors import InputError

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
    Path | None, typer.Option(metavar="DIR", help="Write data and figures into this folder.")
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
    problem = ocp.load(name)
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
    return [load(name, scenario, settings) if scenario or settings else name for name in names]


def ranges(items: list[str], sampled: bool) -> dict[str, list[float]]:
    """Read --vary NAME=LO:HI:COUNT, or NAME=LO:HI for a Latin hypercube."""
    import numpy as np

    from ocp.language.expression import plain_signs

    form = "LO:HI with --samples" if sampled else "LO:HI:COUNT"
    axes = {}
    for name, text in assignments("--vary", items, "beta=0.1:0.5:9").items():
        try:
            low, high, *rest = plain_signs(text).split(":")
            (count,) = map(int, ["2", *rest] if sampled else rest)
            ends = np.array([low, high], dtype=float)
        except ValueError:
            raise InputError(
                f"--vary {name}={text}: expected {name}={form}, in plain numbers."
            ) from None
        if not (1 <= count <= limits.SCAN_POINTS and np.isfinite(ends).all()):
            raise InputError(
                f"--vary {name}={text}: give finite ends, and a COUNT from "
                f"1 to {limits.SCAN_POINTS}."
            )
        axes[name] = [float(f"{value:.15g}") for value in np.linspace(ends[0], ends[1], count)]
    return axes
