"""A parameter may be written with what a paper's table says of it:
{ value = 0.4, label = "Contact rate", unit = "1/day", source = "Assumed" }."""

from collections.abc import Mapping
from typing import Any

ANNOTATIONS = ("label", "unit", "source")


def plain_values(parameters: Mapping[str, Any]) -> dict[str, Any]:
    return {
        key: entry.get("value", entry) if isinstance(entry, Mapping) else entry
        for key, entry in parameters.items()
    }


def annotations_of(entry: Any) -> dict[str, str]:
    return (
        {key: entry[key] for key in ANNOTATIONS if key in entry}
        if isinstance(entry, Mapping)
        else {}
    )


def annotated(value: Any, annotations: Mapping[str, str]) -> Any:
    return {"value": value, **annotations} if annotations else value


def with_value(entry: Any, value: Any) -> Any:
    """The meaning and the unit stay. The source was that of the old value."""
    kept = annotations_of(entry)
    if kept and entry.get("value") != value:
        kept.pop("source", None)
    return annotated(value, kept)
