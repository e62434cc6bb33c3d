"""From a model as it is written to the core that the equations are built from."""

import contextlib
import dataclasses
import re
from collections.abc import Callable, Iterator, Mapping

from ocp.errors import InputError
from ocp.language.annotations import plain_values
from ocp.language.expansion import Expanded, expand_groups
from ocp.language.moments import rewrite_moments
from ocp.language.names import NAME
from ocp.language.schema import Document, check_declarations


def to_core(
    document: Document,
    evaluate: Callable[[Document, str | float, str], float],
    *,
    compact: bool = False,
) -> Expanded:
    """`evaluate(parameters, source, place)` gives the value of a constant. A `compact` core keeps
    its large matrices whole."""
    if "parameters" in document:
        document = document | {"parameters": plain_values(document["parameters"])}
    expanded = expand_groups(document, compact=compact)
    core = expanded.document
    with as_written(expanded.origins):
        check_declarations(core)

        def is_start(text: str, place: str) -> bool:
            start = core["time"].get("start", 0)
            parameters = core.get("parameters", {})
            if set(NAME.findall(text)) & set(core.get("decisions", ())):
                return False
            return evaluate(parameters, text, place) == evaluate(parameters, start, "time.start")

        core = rewrite_moments(_with_steps_limited(_with_orders(core)), is_start)
    return dataclasses.replace(expanded, document=core)


@contextlib.contextmanager
def as_written(origins: Mapping[str, str]) -> Iterator[None]:
    """Let a complaint about a member name the entry that the user wrote."""
    try:
        yield
    except InputError as error:
        found = re.match(r"\w+\.\w+(\[\d+\])?", str(error))
        if found is None or found[0] not in origins:
            raise
        entry, _, member = origins[found[0]].partition(" (")
        rest = str(error)[found.end() :]
        key = re.match(r"(\.\w+)*", rest)
        cut = key.end() if key else 0
        raise InputError(f"{entry}{rest[:cut]}{f' ({member}' * bool(member)}{rest[cut:]}") from None


def _with_orders(core: Document) -> Document:
    """The general order goes to each state, so that one which is added later is ordinary."""
    time = dict(core["time"])
    if (order := time.pop("order", None)) is None:
        return core
    return core | {
        "time": time,
        "states": {name: {"order": order} | state for name, state in core["states"].items()},
    }


def _with_steps_limited(core: Document) -> Document:
    """Levels become bounds, and the `max_change` of a held control two constraints."""
    controls = {name: dict(entry) for name, entry in core.get("controls", {}).items()}
    paths = []
    for name, entry in controls.items():
        if levels := entry.get("levels"):
            if "hold" not in entry:
                raise InputError(
                    f"controls.{name}.levels: needs a hold, the least time that a level "
                    "lasts. Add one, as hold = 7."
                )
            if "min" in entry or "max" in entry:
                raise InputError(
                    f"controls.{name}: has both levels and bounds. Remove min and max."
                )
            listed = ", ".join(map(str, [*levels, levels[0]]))
            entry |= {"min": f"min({listed})", "max": f"max({listed})"}
        if "hold" in entry and "max_change" in entry:
            hold = entry["hold"]
            change = entry["max_change"]
            plain = not isinstance(hold, str) or NAME.fullmatch(hold)
            before = f"{name}(t - {hold})" if plain else f"{name}(t - ({hold}))"
            paths += [f"{name} - {before} <= {change}", f"{before} - {name} <= {change}"]
    result = core | {"controls": controls} if controls else core
    if paths:
        constraints = core.get("constraints", {})
        result["constraints"] = constraints | {"path": [*constraints.get("path", []), *paths]}
    return result
