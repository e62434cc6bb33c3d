"""A model file with other parameter values, and otherwise as its author wrote it."""

import contextlib
import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import tomli_w
import tomlkit

from ocp.errors import InputError
from ocp.language.schema import CORE_SECTIONS
from ocp.language.toml_text import mended
from ocp.model.loading import load, model_text
from ocp.model.problem import Problem, data_file_of, model_file_of


def edited_text(problem: Problem, folder: Path) -> str:
    """The text for a file in this folder. It keeps its comments, and finds its tables from
    there."""
    source = model_file_of(problem)
    document = problem.to_dict()
    if (data := data_file_of(problem)) is not None:
        document["fit"]["data"] = _from(folder, data)
    # The file may be gone or changed; then the problem itself is written.
    with (
        contextlib.suppress(InputError, tomlkit.exceptions.TOMLKitError, KeyError),
        warnings.catch_warnings(action="ignore"),
    ):
        if source is not None:
            text = tomlkit.parse(mended(model_text(source)))
            before = load(source).to_dict()
            for section in ("parameters", "decisions"):
                table: Any = next((text[key] for key in text if key.lower() == section), {})
                for key, value in document.get(section, {}).items():
                    if value != before[section].get(key):
                        before[section][key] = value
                        table[key] = _inline(value)
            _relocate(text, source.parent, folder)
            if all(before.get(key) == document.get(key) for key in CORE_SECTIONS):
                return tomlkit.dumps(text)
    return tomli_w.dumps(document, multiline_strings=True)


def _inline(value: Any) -> Any:
    """A table stays on the line of its key."""
    if not isinstance(value, Mapping):
        return value
    table = tomlkit.inline_table()
    table.update(value)
    return table


def _relocate(table: Any, old: Path, new: Path, path: tuple[str, ...] = ()) -> None:
    for key, value in list(table.items()):
        place_key = (*path, key.lower())
        if isinstance(value, Mapping):
            _relocate(value, old, new, place_key)
        elif isinstance(value, str) and (
            place_key == ("fit", "data")
            or (
                place_key[-1] == "file"
                and len(place_key) > 2
                and place_key[0] in ("parameters", "series", "states")
            )
        ):
            table[key] = _from(new, old / value)


def _from(folder: Path, file: Path) -> str:
    try:
        return Path(os.path.relpath(file.resolve(), folder.resolve())).as_posix()
    except ValueError:  # on another drive
        return file.resolve().as_posix()
