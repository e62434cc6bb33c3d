"""A column's cells as numbers, whichever marks its writer uses for decimals and thousands."""

import itertools
import math
import re
from collections.abc import Iterable, Sequence

from ocp.errors import InputError
from ocp.language.expression import NUMBER, plain_signs

Cell = tuple[int, str]
# Stands for a workbook's formula whose value was never saved.
UNSAVED = "\0formula"
MISSING = (
    "",
    "na",
    "n/a",
    "n.a.",
    "nan",
    "nat",
    "null",
    "-",
    "--",
    "–",
    "—",
    ".",
    "..",
    "...",
    "…",
)
_NUMERAL = re.compile(rf"[-+]?{NUMBER.pattern}")
_SMALL_DECIMAL = re.compile(r"0|0\.[0-9]+|[0-9](\.[0-9]+)?[eE]-[0-9]{1,3}")
_SPACED = re.compile(r"[-+]?[1-9]\d{0,2}([\s'’]\d{3})+([.,]\d+)?")
_OTHER = {".": ",", ",": "."}
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+(\{other}\d+)?")
    for mark, other in _OTHER.items()
}
# Neighbouring rows are taken to differ by less than this factor.
_LEAP = 30


def _plain(cell: str) -> str:
    text = (cell if cell.isascii() else plain_signs(cell)).removesuffix("%").strip()
    return re.sub(r"[\s'’]", "", text) if _SPACED.fullmatch(text) else text


def parse(cell: str, decimal: str) -> float | None:
    """Without regard to a per cent sign. None if the cell is no number with this decimal mark."""
    if decimal == "." and _SMALL_DECIMAL.fullmatch(cell):
        return float(cell)
    text = _plain(cell)
    thousands = _OTHER[decimal]
    if thousands in text:
        if not _GROUPED[thousands].fullmatch(text):
            return None
        text = text.replace(thousands, "")
    text = text.replace(decimal, ".")
    return float(text) if _NUMERAL.fullmatch(text) and math.isfinite(float(text)) else None


def is_number(cell: str) -> bool:
    return parse(cell, ".") is not None or parse(cell, ",") is not None


def evident_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks of the cells that can be read in one way alone."""
    marked = (cell for cell in set(cells) if ("." in cell or "," in cell) and "e" not in cell)
    readings = ([mark for mark in _OTHER if parse(cell, mark) is not None] for cell in marked)
    return {marks[0] for marks in readings if len(marks) == 1}


def decimal_mark(cells: Sequence[Cell], delimiter: str, *, counts: bool, beside: set[str]) -> str:
    """The mark of a column. `counts` are whole, and `beside` are the marks evident elsewhere.

    1.234 could be either. It is settled by the other cells: by one that can be read in one way
    alone, or by a neighbour without a mark, as 987 is followed by 1234 and not by 1.234.
    """
    texts = [cell for _, cell in cells]
    if all(map(_SMALL_DECIMAL.fullmatch, texts)) and any(text[:2] == "0." for text in texts):
        return "."  # as in a matrix of shares, which may have a million cells
    numbers = [(line, _plain(cell)) for line, cell in cells if is_number(cell)]
    marked = [(line, text) for line, text in numbers if re.fullmatch(r"[^eE]*[.,][^eE]*", text)]
    if not marked:
        return "," if any("," in text for _, text in numbers) else "."
    evident = evident_marks(text for _, text in marked)
    seen = {mark for mark in _OTHER for _, text in marked if mark in text}
    if len(evident) > 1 or (len(seen) > 1 and not evident):
        raise _unclear(marked[0])
    votes = _votes_for_grouping([text for _, text in numbers])
    if evident:
        if votes == {True} and seen == evident:  # a spreadsheet has cut 1.230 to 1.23
            raise _unclear(marked[0])
        return evident.pop()
    (mark,) = seen
    # Among numbers with three decimals, hardly any would be whole.
    several_whole = len({text for _, text in numbers if text.isdecimal()} - {"0"}) > 2
    if counts or votes == {True} or (True in votes and several_whole):
        return _OTHER[mark]
    if True in votes or (votes and several_whole):
        raise _unclear(marked[0])
    if votes:
        return mark
    if len(beside) == 1:
        return next(iter(beside))
    if mark == "." and delimiter != ";":
        return mark
    raise _unclear(marked[0])


def could_be_thousands(cells: Sequence[Cell]) -> bool:
    """Whether every number is written as 12.345 is."""
    texts = [_plain(cell) for _, cell in cells if is_number(cell)]
    return len(texts) > 2 and all(_GROUPED["."].fullmatch(text) for text in texts)


def _votes_for_grouping(texts: list[str]) -> set[bool]:
    """For the marked cells that stand beside whole ones: whether the mark must group thousands."""
    if any(re.fullmatch(r"[-+]?(\d{4,}|0[.,]\d+|\d+[.,]\d{4,})", text) for text in texts):
        return set()
    votes = set()
    for pair in itertools.pairwise(texts):
        for whole, marked in (pair, pair[::-1]):
            if re.fullmatch(r"[1-9]\d*", whole) and re.fullmatch(r"[1-9]\d*[.,]\d{1,3}", marked):
                votes.add(float(whole) / float(marked.replace(",", ".")) > _LEAP)
    return votes


def _unclear(cell: Cell) -> InputError:
    line, text = cell
    return InputError(
        f"line {line}: '{text}' could hold a decimal mark or a thousands separator. "
        "Use one decimal mark throughout, and no separators."
    )
