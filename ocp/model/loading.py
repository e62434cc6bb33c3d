"""Reading a model file."""

import os
from collections.abc import Sequence

from ocp import limits
from ocp.errors import InputError
from ocp.files import StrPath, read_text
from ocp.language.toml_text import parse_toml
from ocp.model.catalogue import model_path
from ocp.model.problem import Problem, from_file


def model_text(problem: StrPath) -> str:
    """Return the text of a model file, given by path or by catalogue name."""
    if not isinstance(problem, str | os.PathLike):
        raise InputError(f"expected a path or a catalogue name, got {type(problem).__name__}.")
    return read_text(model_path(problem), limits.FILE_BYTES)


def load(problem: StrPath) -> Problem:
    """Read a problem from a model file, or from the catalogue by name."""
    text = model_text(problem)
    try:
        sections = parse_toml(text)
        path = model_path(problem)
        return from_file(
            sections if "title" in map(str.lower, sections) else {"title": path.stem} | sections,
            path,
        )
    except InputError as error:
        raise InputError(f"{problem}: {error}") from None


def load_all(problems: Sequence[Problem | StrPath] | Problem | StrPath) -> dict[str, Problem]:
    """Problems by distinct names: a file's stem, or a built problem's title."""
    named: dict[str, Problem] = {}
    for item in [problems] if isinstance(problems, Problem | str | os.PathLike) else problems:
        problem = item if isinstance(item, Problem) else load(item)
        stem = problem.title if isinstance(item, Problem) else model_path(item).stem
        named[f"{stem} ({len(named) + 1})" if stem in named else stem] = problem
    if not named:
        raise InputError("problems: none was given. Name at least one.")
    return named
