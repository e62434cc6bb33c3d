"""Reading a model file."""

import os

from ocp import limits
from ocp.errors import InputError
from ocp.files import StrPath, read_text
from ocp.model.catalogue import locate
from ocp.model.problem import Problem
from ocp.model.toml_text import parse_toml


def model_text(problem: StrPath) -> str:
    """Return the text of a model file, given by path or by catalogue name."""
    if not isinstance(problem, str | os.PathLike):
        raise InputError(f"expected a path or a catalogue name, got {type(problem).__name__}.")
    return read_text(locate(problem), limits.FILE_BYTES)


def load(problem: StrPath) -> Problem:
    """Read a problem from a model file, or from the catalogue by name."""
    text = model_text(problem)
    try:
        return Problem(**{"title": locate(problem).stem} | parse_toml(text))
    except InputError as error:
        raise InputError(f"{problem}: {error}") from None
