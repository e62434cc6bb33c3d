"""What pasting does to an expression: LaTeX is read, and a power that has fallen is caught."""

import itertools
import re
import warnings
from typing import Any

from ocp.errors import InputError, ModelWarning, excerpt
from ocp.language.latex import from_latex, with_backslashes
from ocp.language.schema import DECLARING_SECTIONS, TABLE_KEYS, Document

_TEXT_KEYS = (
    "label",
    "file",
    "column",
    "noise",
    "unit",
    "source",
    "sense",
    "start_date",
    "between",
    "data",
    "sheet",
)
_NOT_EXPRESSIONS = ("format", "title", "source", "notes", "groups", "series")
_FALLEN = re.compile(r"[\d.]\s*[×·⋅]\s*10(\s*[−–-]\s*\d+|[1-9]|1\d)(?![\d.])|(?<![\w.])10[−–]\d")
_PERHAPS_FALLEN = re.compile(r"\s*[\d.]+\s*\*\s*10-\d+\s*")


def as_pasted(document: Document) -> Document:
    """The document with its expressions in the model file's own syntax."""
    stems = {
        section: [key.partition("[")[0].strip() for key in document.get(section, {})]
        for section in DECLARING_SECTIONS
    }
    timed = [
        *itertools.chain(
            *(own for section, own in stems.items() if section not in ("parameters", "decisions"))
        ),
        *(f"lambda_{name}" for name in stems["states"]),
    ]
    declared = dict.fromkeys([*timed, *stems["parameters"], *stems["decisions"]])
    in_model = [name for name in declared if name not in timed[len(timed) - len(stems["states"]) :]]

    def read(item: Any, place: str, keyed: bool) -> Any:
        if isinstance(item, dict):
            return {
                key: own
                if keyed and _is_text(key, own, place)
                else read(own, f"{place}.{key}", keyed=True)
                for key, own in item.items()
            }
        if isinstance(item, list):
            return [read(own, f"{place}[{k}]", keyed) for k, own in enumerate(item, 1)]
        if not isinstance(item, str):
            return item
        check_powers(item, place)
        names = declared if place.startswith("claims") else in_model
        return from_latex(with_backslashes(item, place, names), place, names, timed)

    return {
        key: own if key in _NOT_EXPRESSIONS else read(own, key, key not in DECLARING_SECTIONS)
        for key, own in document.items()
    }


def _is_text(key: str, item: Any, place: str) -> bool:
    if key in TABLE_KEYS and (place == "fit" or place.startswith("fit.observe.")):
        return True
    return key in _TEXT_KEYS and isinstance(item, str | list)


def check_powers(text: str, place: str) -> None:
    if found := _FALLEN.search(text):
        raise InputError(
            f"{place}: '{excerpt(text)}' looks like a power of ten whose exponent has fallen "
            f"to the line, at '{found[0]}'. Write it as 1.5e-3, or as 1.5*10^-3; for a "
            f"difference, use * and put spaces round the minus."
        )
    if _PERHAPS_FALLEN.fullmatch(text):
        warnings.warn(
            f"{place}: '{text}' is read as a difference. For a power of ten write 1.5e-3.",
            ModelWarning,
            stacklevel=2,
        )
