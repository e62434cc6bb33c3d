"""`where`: the rows whose cells have the wanted values."""

import difflib
from collections.abc import Mapping
from typing import Any

from ocp.errors import InputError, excerpt
from ocp.tables.cells import visible
from ocp.tables.numbers import UNSAVED, parse
from ocp.tables.table import Table, not_a_number

# Beyond this many different cells, a column's are no longer remembered.
_MOST_REMEMBERED = 200_000


def _comparable(text: str) -> str:
    return " ".join(visible(text).casefold().split())


class _Condition:
    """Capitals and spaces do not count, and a number matches however it is written."""

    def __init__(self, name: str, column: int, wanted: Any) -> None:
        self.name = name
        self.column = column
        self.wanted = wanted if isinstance(wanted, list) else [wanted]
        self.met: set[int] = set()
        self.seen: dict[str, bool] = {}

    def judge(self, cell: str) -> bool:
        if cell == UNSAVED:
            raise not_a_number((0, cell), self.name)
        text = _comparable(cell)
        matching = {
            index
            for index, value in enumerate(self.wanted)
            if text == _comparable(str(value))
            or (type(value) in (int, float) and parse(text, ".") == value)
        }
        self.met |= matching
        if len(self.seen) < _MOST_REMEMBERED:
            self.seen[cell] = bool(matching)
        return bool(matching)

    def check(self) -> None:
        for index, value in enumerate(self.wanted):
            if index not in self.met:
                raise InputError(
                    f"where: no row has '{excerpt(value)}' under {self.name}. "
                    f"{self._nearest(str(value))}"
                )

    def _nearest(self, value: str) -> str:
        wanted = _comparable(value)
        known = {_comparable(cell): visible(cell) for cell in self.seen if cell.strip()}
        holding = sorted((text for text in known if wanted in text), key=len)
        nearest = dict.fromkeys([*holding[:3], *difflib.get_close_matches(wanted, known, 3, 0.5)])
        listed = ", ".join(f"'{excerpt(known[text])}'" for text in list(nearest or known)[:5])
        return f"The nearest: {listed}." if nearest else f"It has {listed or 'no values'}."


class RowFilter:
    def __init__(self, table: Table, where: Mapping[str, Any]) -> None:
        try:
            self._conditions = [_Condition(k, table.column(k), v) for k, v in where.items()]
        except InputError as error:
            raise InputError(f"where: {error}") from None

    def __call__(self, cells: list[str]) -> bool:
        """Every condition sees every row, so that each can say what its column holds."""
        kept = True
        for condition in self._conditions:
            cell = cells[condition.column] if condition.column < len(cells) else ""
            verdict = condition.seen.get(cell)
            kept &= condition.judge(cell) if verdict is None else verdict
        return kept

    def check(self, kept: int) -> None:
        for condition in self._conditions:
            condition.check()
        if self._conditions and not kept:
            names = " and ".join(condition.name for condition in self._conditions)
            raise InputError(f"where: no row has the wanted {names} together. Change one of them.")
