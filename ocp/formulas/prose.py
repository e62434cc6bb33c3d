"""Sentences with formulas in them, kept apart from any language and any notation."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import sympy as sp

from ocp.formulas.typesetting import Relation, Typesetter


class Sentence:
    """An English `template` with named gaps. The template is also the key of its translations.

    A gap takes a formula, a `Relation`, a number, text, another sentence, or a tuple of those.
    """

    def __init__(self, template: str, /, **values: Any) -> None:
        self.template = template
        self.values = values


# Relations are displayed on lines of their own.
Passage = list[Sentence | list[Relation]]


@dataclass(frozen=True)
class Section:
    heading: str
    relations: list[Relation]
    notes: list[Sentence] = field(default_factory=list)


def in_plain_text(passage: Iterable[Sentence | list[Relation]], typesetter: Typesetter) -> str:
    def written(value: Any) -> str:
        match value:
            case Sentence():
                filled = {gap: written(part) for gap, part in value.values.items()}
                return value.template.format(**filled)
            case Relation(left, right, sign):
                return f"{typesetter.line(left)} {sign} {typesetter.line(right)}"
            case tuple():
                return ", ".join(map(written, value))
            case list():
                return "\n" + "".join(f"    {written(relation)}\n" for relation in value)
            case sp.Basic():
                return typesetter.line(value)
            case float():
                return f"{value:.6g}"
        return str(value)

    text = ""
    for part in passage:
        text += " " * (isinstance(part, Sentence) and text[-1:] not in ("", "\n")) + written(part)
    return text.replace("\n\n", "\n").rstrip()
