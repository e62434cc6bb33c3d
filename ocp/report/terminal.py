"""Blocks as plain text, in aligned columns."""

import itertools
import re
import shutil
import textwrap
from collections.abc import Sequence

from ocp.formulas.notation import Text
from ocp.formulas.pagination import wrapped
from ocp.report.blocks import Block, Equation, Subheading, Table

_GAP = "  "


def printable(text: str) -> str:
    """Users' text without the control characters that would steer a terminal."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", text)


def as_text(title: str, blocks: Sequence[Block]) -> str:
    width = min(shutil.get_terminal_size((100, 24)).columns, 110)
    parts = (
        ("\n" if isinstance(before, Equation) and isinstance(block, Equation) else "\n\n") + text
        for before, block in itertools.pairwise(["", title, *blocks])
        if (text := _block(block, width))
    )
    return printable("".join(parts).strip("\n"))


def _block(block: Block, width: int) -> str:
    match block:
        case Table():
            return _table(block, width)
        case Equation(write):
            return "\n".join(wrapped("".join(write(Text())), width, "", "    "))
        case str(text) | Subheading(text):
            return "\n".join(line for part in text.split("\n") for line in _wrap(part, width))
    return ""


def _wrap(text: str, width: int) -> list[str]:
    return textwrap.wrap(text, width, break_long_words=False, break_on_hyphens=False) or [""]


def _table(table: Table, width: int) -> str:
    """Aligned columns. Only the last one wraps, so a number is never cut or split."""
    rows = [table.header, *table.rows] if table.header else table.rows
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)][:-1]
    indent = sum(widths) + len(_GAP) * len(widths)
    lines = []
    for *cells, last in rows:
        first, *rest = _wrap(last, max(width - indent, 30))
        lines.append(_GAP.join([*map(str.ljust, cells, widths), first]).rstrip())
        lines += [" " * indent + line for line in rest]
    return "\n".join(lines)
