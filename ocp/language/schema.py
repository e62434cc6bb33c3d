"""The shape of a model: which keys exist and what each may hold."""

import datetime
import math
import numbers
import os
import re
from collections.abc import Callable, Collection, Mapping
from typing import Any

from ocp import limits
from ocp.errors import InputError, excerpt, suggest
from ocp.language.annotations import ANNOTATIONS
from ocp.language.expression import NUMBER
from ocp.language.names import KEY

FORMAT_VERSION = 1

DERIVATIVE = re.compile(r"\w+\s*['’′](\(t\))?|d\w+\s*/\s*dt")
RATE_AS_KEY = 'a derivative goes into its state\'s entry: S = { initial = 900, rate = "..." }'

Document = dict[str, Any]
Reader = Callable[[Any, str], Any]


# What other tools call a key.
_SYNONYMS = {
    "min": "lb lower low lo lower_bound minimum umin",
    "max": "ub upper high hi upper_bound maximum umax",
    "initial": "x0 y0 ic init start value",
    "rate": "rhs ode derivative equation dynamics dot",
    "end": "tf t_f t final t_final tmax horizon",
    "start": "t0 t_0",
    "running": "l lagrange integrand cost",
    "terminal": "mayer phi final",
    "states": "compartments variables equations",
    "parameters": "params constants",
}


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


def _instead(key: str, fields: Collection[str]) -> str:
    if "order" in fields and key.lower() in ("kernel", "operator", "caputo", "fractional", "alpha"):
        return (
            "The one fractional derivative is Caputo's, given by 'order'. Other kernels, such as "
            "Caputo-Fabrizio and Atangana-Baleanu, are not supported."
        )
    meant = (
        own for own, others in _SYNONYMS.items() if own in fields and key.lower() in others.split()
    )
    return next((f"Here it is called '{own}'." for own in meant), None) or suggest(key, fields)


def _table(fields: Mapping[str, Reader], required: tuple[str, ...] = ()) -> Reader:
    def read(value: Any, place: str) -> Document:
        if not isinstance(value, Mapping):
            example = ", ".join(f"{key} = ..." for key in required or list(fields)[:2])
            raise _wrong(place or "the model", f"a table such as {{ {example} }}", value)
        prefix = f"{place}." if place else ""
        given = {}
        spelled = {key.lower(): key for key in fields}
        for written, item in value.items():
            if (key := spelled.get(str(written).lower())) is None:
                raise InputError(
                    f"{prefix}{excerpt(written)}: unknown key. {_instead(str(written), fields)}"
                )
            if key in given:
                raise InputError(
                    f"{prefix}{written}: is given twice, in different capitals. Remove one."
                )
            if item is not None:
                given[key] = item
        for key in required:
            if key not in given:
                raise InputError(f"{prefix}{key}: is missing. Add it.")
        read_items = {key: fields[key](item, prefix + key) for key, item in given.items()}
        return {key: item for key, item in read_items.items() if item is not None}

    return read


def _several(item: Reader) -> Reader:
    """One item, or a list of them, or a list of lists."""

    def read(value: Any, place: str, depth: int = 0) -> Any:
        value = value.tolist() if hasattr(value, "tolist") else value
        if not isinstance(value, list | tuple) or depth == 2:
            return item(value, place)
        return [read(part, f"{place}[{number}]", depth + 1) for number, part in enumerate(value, 1)]

    return read


def _number(value: Any, place: str) -> float:
    if isinstance(value, str) and re.fullmatch(rf"-?{NUMBER.pattern} ?%", value):
        return float(value[:-1]) / 100
    if isinstance(value, str):
        raise _wrong(place, "a plain number", value)
    return float(expression(value, place))


def _list_of(item: Reader, example: str) -> Reader:
    def read(value: Any, place: str) -> list[Any]:
        value = value.tolist() if hasattr(value, "tolist") else value
        if not isinstance(value, list | tuple) or not value:
            raise _wrong(place, f"a list such as {example}", value)
        return [item(part, f"{place}[{number}]") for number, part in enumerate(value, 1)]

    return read


def _date(value: Any, place: str) -> str:
    try:
        return datetime.date.fromisoformat(str(value).removesuffix(" 00:00:00")).isoformat()
    except ValueError:
        raise _wrong(place, "a date such as 2020-03-15", value) from None


def _flag(value: Any, place: str) -> bool:
    if not isinstance(value, bool):
        raise _wrong(place, "true or false", value)
    return value


def _date_or_time(value: Any, place: str) -> str | float:
    """A date, which may have its hour, is kept as text."""
    if isinstance(value, numbers.Real):
        return _number(value, place)
    try:
        instant = datetime.datetime.fromisoformat(str(value)).replace(tzinfo=None)
    except ValueError:
        raise _wrong(place, "a date such as 2020-03-15, or a time such as 30", value) from None
    return instant.isoformat().removesuffix("T00:00:00")


def _cell(value: Any, place: str) -> str | float:
    if isinstance(value, datetime.date | bool):
        return str(value)
    return value if isinstance(value, str) else expression(value, place)


def _wanted_cells(value: Any, place: str) -> Any:
    is_list = isinstance(value, list | tuple)
    return (_list_of(_cell, '["Bali", "Banten"]') if is_list else _cell)(value, place)


def _column_or_number(value: Any, place: str) -> str | float:
    return value if isinstance(value, str) else _number(value, place)


def _path(value: Any, place: str) -> str:
    return _text(os.fspath(value) if isinstance(value, os.PathLike) else value, place)


def _one_of(*words: str) -> Reader:
    def read(value: Any, place: str) -> str:
        word = re.sub(r"[ _-]", "", _text(value, place).lower())
        if word not in (bare := [own.replace("-", "") for own in words]):
            raise InputError(f"{place}: unknown choice '{excerpt(value)}'. {suggest(word, words)}")
        return words[bare.index(word)]

    return read


def _group(value: Any, place: str) -> int | list[str]:
    if isinstance(value, int) and not isinstance(value, bool):
        members: int | list[str] = value
    else:
        members = _list_of(
            lambda item, own: str(item) if type(item) is int else _text(item, own),
            '["child", "adult"], or a number',
        )(value, place)
    if not 1 <= (members if isinstance(members, int) else len(members)) <= limits.MEMBERS:
        raise InputError(
            f"{place}: a group has from 1 to {limits.MEMBERS} members. Change its size."
        )
    return members


def _initial(value: Any, place: str) -> Any:
    return (_FROM_FILE if isinstance(value, Mapping) else _EACH)(value, place)


def _parameter(value: Any, place: str) -> Any:
    if not isinstance(value, Mapping):
        return _EACH(value, place)
    entry = _DESCRIBED(value, place)
    if ("value" in entry) == ("file" in entry) or (
        "value" in entry and entry.keys() & {"column", "sheet"}
    ):
        raise InputError(f"{place}: needs either a value, or a file with its column. Give one.")
    return entry


def _named(entry: Reader, most: float = math.inf, any_name: bool = False) -> Reader:
    def read(value: Any, place: str) -> Document:
        if not isinstance(value, Mapping):
            raise _wrong(place, "a table of name = value", value)
        if len(value) > most:
            raise InputError(
                f"{place}: {len(value)} entries, above the limit of {most}. Use fewer."
            )
        for name in value:
            if not isinstance(name, str) or not (any_name or KEY.fullmatch(name)):
                remedy = (
                    RATE_AS_KEY
                    if DERIVATIVE.fullmatch(str(name))
                    else "Use letters, digits and _, starting with a letter"
                )
                raise InputError(
                    f"{place}: '{excerpt(name)}' is not a name. {remedy[0].upper()}{remedy[1:]}."
                )
        return {name: entry(item, f"{place}.{name}") for name, item in value.items()}

    return read


def _end(value: Any, place: str) -> Any:
    return (_FREE_END if isinstance(value, Mapping) else expression)(value, place)


def _expressions(*keys: str) -> dict[str, Reader]:
    return dict.fromkeys(keys, expression)


_SENSES = ("minimize", "maximize")
_FREE_END = _table(_expressions("min", "max", "guess"), required=("min", "max"))
# An entry for a group may give a value for each member.
_EACH = _several(expression)
_SELECTION: dict[str, Reader] = {
    "time": _list,
    "sheet": lambda value, place: str(_cell(value, place)),
    "where": _named(_wanted_cells, any_name=True),
    "dates": _one_of("day-first", "month-first", "year-first"),
}
_FILE: dict[str, Reader] = {"file": _path, "column": _text, "sheet": _SELECTION["sheet"]}
_FROM_FILE = _table(_FILE, ("file",))
_DESCRIBED = _table({"value": _EACH} | dict.fromkeys(ANNOTATIONS, _text) | _FILE)
_VALUES = _named(_EACH)
_RANGE = {
    "min": _several(_bound(-math.inf)),
    "max": _several(_bound(math.inf)),
    "label": _text,
    "guess": _EACH,
}
_VARIABLE = _RANGE | {"history": _EACH}
_STATE = _table(
    {"initial": _initial, "rate": _EACH, "final": _EACH, "order": _EACH} | _VARIABLE,
    ("initial", "rate"),
)
_CONTROL = _table(
    _VARIABLE
    | dict.fromkeys(("baseline", "hold", "max_change"), _EACH)
    | {"levels": _list_of(expression, "[0, 0.5]")}
)
_DECISION = _table(_RANGE | {"baseline": _EACH})
_SERIES = _table(
    {
        "file": _path,
        "column": _several(_text),
        "start_date": _date,
        "times": _list_of(_number, "[0, 35]"),
        "values": _several(_number),
        "between": _one_of("linear", "hold"),
        "repeat": _number,
        "until": _number,
    }
    | _SELECTION
)
_EVENT = _table({"at": _EACH, "set": _VALUES, "cost": expression}, ("at",))
NOISES = ("normal", "log-normal", "poisson", "negative-binomial", "binomial")
_NUMBERS = _list_of(expression, "[0.2, 0.6]")
_UNCERTAIN = _table(
    dict.fromkeys(("uniform", "normal", "lognormal", "values", "weights"), _NUMBERS)
)
_OBSERVED = _table(
    _expressions("value", "total")
    | {"noise": _one_of(*NOISES), "column": _several(_text), "cumulative": _flag}
    | {"of": _several(_column_or_number), "sd": _several(_column_or_number)}
)
_ESTIMATED = _table({"min": _RANGE["min"], "max": _RANGE["max"], "prior": _UNCERTAIN})
_FIT = _table(
    {
        "data": _path,
        "start_date": _date,
        "estimate": _named(_ESTIMATED, limits.ESTIMATES),
        "observe": _named(_OBSERVED, any_name=True),
        "from": _date_or_time,
        "to": _date_or_time,
        "replicates": _flag,
        "every": expression,
    }
    | _SELECTION,
    ("estimate", "observe"),
)
# The keys of a fit that hold a table's words, and no expression.
TABLE_KEYS = ("column", "cumulative", "of", "sd", "from", "to", *_SELECTION)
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
        "time": _table(
            {
                "start": expression,
                "end": _end,
                "unit": _text,
                "start_date": _date,
                "order": expression,
            },
            ("end",),
        ),
        "groups": _named(_group),
        "parameters": _named(_parameter),
        "decisions": _named(_DECISION, limits.DECISIONS),
        "series": _named(_SERIES),
        "definitions": _VALUES,
        "states": _named(_STATE, limits.STATES),
        "controls": _named(_CONTROL, limits.CONTROLS),
        "events": _list_of(_EVENT, "[[events]], with two brackets"),
        "objective": _table({"sense": _sense} | _expressions("running", "terminal")),
        "constraints": _table({"path": _list, "final": _list, "integral": _list}),
        "scenarios": _named(_VALUES, any_name=True),
        "epidemic": _table(
            {
                "infected": _list,
                "counted": _list,
                "new_infections": _VALUES,
                "disease_free": _VALUES,
            }
        ),
        "strategies": _table(_expressions("cost", "effect")),
        "claims": _table(_CLAIMS),
        "fit": _FIT,
        "uncertainty": _named(_UNCERTAIN),
    },
    required=("time", "states"),
)
# What a solver reads.
CORE_SECTIONS = (
    "time",
    "parameters",
    "decisions",
    "series",
    "definitions",
    "states",
    "controls",
    "couplings",
    "events",
    "extremes",
    "objective",
    "constraints",
)
DECLARING_SECTIONS = ("parameters", "decisions", "series", "definitions", "states", "controls")


def read_document(raw: Mapping[str, Any]) -> Document:
    """Return a checked copy of the model as plain dictionaries, lists, numbers and text."""
    document: Document = _MODEL(raw, "")
    if not document["states"]:
        raise InputError('states: is empty. Add one, as S = { initial = 900, rate = "-beta*S*I" }.')
    return document


def check_declarations(document: Document) -> None:
    """Of a document whose groups are expanded."""
    for section, most in (
        ("states", limits.STATES),
        ("controls", limits.CONTROLS),
        ("decisions", limits.DECISIONS),
    ):
        if (count := len(document.get(section, ()))) > most:
            raise InputError(f"{section}: {count} entries, above the limit of {most}. Use fewer.")
    declared: dict[str, str] = {}
    for section in DECLARING_SECTIONS:
        for name in document.get(section, {}):
            if name in declared:
                raise InputError(
                    f"{section}.{name}: '{name}' is declared twice, here and in "
                    f"[{declared[name]}]. Rename or remove one."
                )
            declared[name] = section


def declared_names(document: Document) -> list[str]:
    return [name for section in DECLARING_SECTIONS for name in document.get(section, {})]
