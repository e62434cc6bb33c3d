"""The shape of a model: which keys exist and what each may hold."""

import math
import numbers
from collections.abc import Callable, Mapping
from typing import Any

from ocp import limits
from ocp.errors import InputError, excerpt, suggest
from ocp.language.names import NAME

FORMAT_VERSION = 1

Document = dict[str, Any]
Reader = Callable[[Any, str], Any]


def _wrong(place: str, wanted: str, value: Any) -> InputError:
    return InputError(f"{place}: expected {wanted}, got {excerpt(repr(value))}.")


def _text(value: Any, place: str) -> str:
    if not isinstance(value, str):
        raise _wrong(place, "text in quotes", value)
    return value


def expression(value: Any, place: str) -> str | float:
    """Accept a finite number, or text to be parsed later."""
    if isinstance(value, str):
        return value
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise _wrong(place, 'a number, or an expression in quotes such as "beta*S*I"', value)
    if not abs(float(value) if not isinstance(value, int) else value) < 1e308:
        raise _wrong(place, "a finite number", value)
    return value if isinstance(value, int) else float(value)


def _bound(infinite: float) -> Reader:
    """An infinite bound is the same as none."""

    def read(value: Any, place: str) -> str | float | None:
        if str(value).strip().lower().lstrip("+") == str(infinite):
            return None
        return expression(value, place)

    return read


def _sense(value: Any, place: str) -> str:
    word = _text(value, place).strip().lower()
    for sense in ("minimize", "maximize"):
        if word in (sense, sense.replace("ize", "ise"), sense[:3], sense[:3] + "imum"):
            return sense
    raise InputError(f"{place}: unknown sense '{excerpt(value)}'. {suggest(word, _SENSES)}")


def _version(value: Any, place: str) -> int:
    if value != FORMAT_VERSION:
        raise InputError(
            f"{place}: this release reads model format {FORMAT_VERSION}, not {excerpt(value)}. "
            "Upgrade ocp."
        )
    return FORMAT_VERSION


def _list(value: Any, place: str) -> list[str]:
    items = [value] if isinstance(value, str) else value
    if not isinstance(items, list | tuple):
        raise _wrong(place, 'a list such as ["...", "..."]', value)
    return [_text(item, f"{place}[{number}]") for number, item in enumerate(items, 1)]


def _table(fields: Mapping[str, Reader], required: tuple[str, ...] = ()) -> Reader:
    def read(value: Any, place: str) -> Document:
        if not isinstance(value, Mapping):
            example = ", ".join(f"{key} = ..." for key in required or list(fields)[:2])
            raise _wrong(place or "the model", f"a table such as {{ {example} }}", value)
        prefix = f"{place}." if place else ""
        for key in value:
            if key not in fields:
                raise InputError(
                    f"{prefix}{excerpt(key)}: unknown key. {suggest(str(key), fields)}"
                )
        given = {key: item for key, item in value.items() if item is not None}
        for key in required:
            if key not in given:
                raise InputError(f"{prefix}{key}: is missing. Add it.")
        read_items = {key: fields[key](item, prefix + key) for key, item in given.items()}
        return {key: item for key, item in read_items.items() if item is not None}

    return read


def _named(entry: Reader, most: float = math.inf, any_name: bool = False) -> Reader:
    def read(value: Any, place: str) -> Document:
        if not isinstance(value, Mapping):
            raise _wrong(place, "a table of name = value", value)
        if len(value) > most:
            raise InputError(
                f"{place}: {len(value)} entries, above the limit of {most}. Use fewer."
            )
        for name in value:
            if not isinstance(name, str) or not (any_name or NAME.fullmatch(name)):
                raise InputError(
                    f"{place}: '{excerpt(name)}' is not a name. "
                    "Use letters, digits and _, starting with a letter."
                )
        return {name: entry(item, f"{place}.{name}") for name, item in value.items()}

    return read


def _end(value: Any, place: str) -> Any:
    return (_FREE_END if isinstance(value, Mapping) else expression)(value, place)


def _expressions(*keys: str) -> dict[str, Reader]:
    return dict.fromkeys(keys, expression)


_SENSES = ("minimize", "maximize")
_FREE_END = _table(_expressions("min", "max", "guess"), required=("min", "max"))
_VALUES = _named(expression)
_VARIABLE = {"min": _bound(-math.inf), "max": _bound(math.inf), "label": _text}
_VARIABLE |= _expressions("history", "guess")
_STATE = _table(_expressions("initial", "rate", "final") | _VARIABLE, ("initial", "rate"))
_CONTROL = _table(_VARIABLE | _expressions("baseline", "hold"))
_FIGURES = _expressions("objective", "R0") | {"R0_at": _VALUES}
_CLAIMS = _FIGURES | {
    "adjoints": _VALUES,
    "controls": _VALUES,
    "scenarios": _named(_table(_FIGURES), any_name=True),
}
_MODEL = _table(
    {
        "format": _version,
        "title": _text,
        "source": _text,
        "notes": _text,
        "time": _table({"start": expression, "end": _end, "unit": _text}, ("end",)),
        "parameters": _VALUES,
        "definitions": _VALUES,
        "states": _named(_STATE, limits.STATES),
        "controls": _named(_CONTROL, limits.CONTROLS),
        "objective": _table({"sense": _sense} | _expressions("running", "terminal")),
        "constraints": _table({"path": _list, "final": _list, "integral": _list}),
        "scenarios": _named(_VALUES, any_name=True),
        "epidemic": _table({"infected": _list, "new_infections": _VALUES, "disease_free": _VALUES}),
        "strategies": _table(_expressions("cost", "effect")),
        "claims": _table(_CLAIMS),
    },
    required=("time", "states"),
)
# What a solver reads.
CORE_SECTIONS = (
    "time",
    "parameters",
    "definitions",
    "states",
    "controls",
    "objective",
    "constraints",
)
DECLARING_SECTIONS = ("parameters", "definitions", "states", "controls")


def read_document(raw: Mapping[str, Any]) -> Document:
    """Return a checked copy of the model as plain dictionaries, lists, numbers and text."""
    document: Document = _MODEL(raw, "")
    if not document["states"]:
        raise InputError('states: is empty. Add one, as S = { initial = 900, rate = "-beta*S*I" }.')
    declared: dict[str, str] = {}
    for section in DECLARING_SECTIONS:
        for name in document.get(section, {}):
            if name in declared:
                raise InputError(
                    f"{section}.{name}: '{name}' is declared twice, here and in "
                    f"[{declared[name]}]. Rename or remove one."
                )
            declared[name] = section
    return document


def declared_names(document: Document) -> list[str]:
    return [name for section in DECLARING_SECTIONS for name in document.get(section, {})]
