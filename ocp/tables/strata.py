"""Adding the rows that share a time, where they are parts of one whole."""

import re
from collections.abc import Collection, Sequence

import numpy as np

from ocp.errors import InputError
from ocp.tables.calendar import Numbers
from ocp.tables.dates import looks_like_a_date
from ocp.tables.numbers import MISSING, is_number
from ocp.tables.table import Table
from ocp.tables.words import names_a_whole

# Headers and labels that tell quantities apart, and not places or people.
_QUANTITIES = re.compile(
    r"(?i)indicator|indikator|variable|measure|metric|series|source|status|type|unit|statistic|"
    r"confirmed|cases|deaths?\b|recover|hospitali|tests?\b|kasus|meninggal|sembuh|positif|dose"
)


class Strata:
    """Each row's `member`, numbered by its cells in the `columns` that tell apart the rows of one
    time. `moment` numbers each row's time."""

    def __init__(
        self, table: Table, moment: np.ndarray, used: Collection[int], listed: Collection[int]
    ) -> None:
        self.table = table
        self.moment = moment
        self.listed = listed
        others = (index for index in range(len(table.header)) if index not in used)
        labelling = [index for index in others if index in listed or self._holds_labels(index)]
        self.columns = self._fewest([*listed, *(k for k in labelling if k not in listed)])
        self.labels, self.member = self._members(self.columns)

    def _holds_labels(self, index: int) -> bool:
        cells = {cell for _, cell in self.table.cells(index) if cell.lower() not in MISSING}
        coded = re.search(
            r"(?i)(^|[^a-z])id|id$|code|kode|fips|age|umur|usia", self.table.header[index]
        )
        return (
            bool(coded)
            or not any(is_number(cell) or looks_like_a_date(cell) for cell in cells)
            or (not all(map(is_number, cells)) and not any(map(looks_like_a_date, cells)))
        )

    def _members(self, columns: Sequence[int]) -> tuple[list[tuple[str, ...]], np.ndarray]:
        keys = [
            tuple(row[k] if k < len(row) else "" for k in columns) for _, row in self.table.rows
        ]
        numbers = {key: number for number, key in enumerate(dict.fromkeys(keys))}
        return list(numbers), np.array([numbers[key] for key in keys])

    def _distinct(self, columns: Sequence[int]) -> int:
        return len(set(zip(self.moment.tolist(), self._members(columns)[1].tolist(), strict=True)))

    def _fewest(self, candidates: list[int]) -> list[int]:
        columns: list[int] = []
        told_apart = self._distinct(columns)
        for index in candidates:
            if (more := self._distinct([*columns, index])) > told_apart:
                columns.append(index)
                told_apart = more
        return columns

    @property
    def example(self) -> str:
        """A `where` that would choose among them."""
        place = next((k for k, index in enumerate(self.columns) if index not in self.listed), 0)
        return (
            f'where = {{ "{self.table.header[self.columns[place]]}" = "{self.labels[0][place]}" }}'
        )

    @property
    def unlisted(self) -> list[int]:
        return [index for index in self.columns if index not in self.listed]

    @property
    def tells_all_apart(self) -> bool:
        return self._distinct(self.columns) == len(self.moment)

    def check(self, values: Sequence[Numbers]) -> None:
        """Refuse to add what the user has not listed, if it would count something twice or mix
        quantities."""
        remedy = f"Choose among them, as {self.example}; a list is added."
        for place, index in enumerate(self.columns):
            title = self.table.header[index]
            labels = list(dict.fromkeys(label[place] for label in self.labels))
            if index in self.listed:
                continue
            if whole := next(filter(names_a_whole, labels), None):
                raise InputError(
                    f"column {title}: '{whole}' would be added to its own parts. {remedy}"
                )
            if _QUANTITIES.search(title) or sum(bool(_QUANTITIES.search(x)) for x in labels) > 1:
                raise InputError(
                    f"column {title}: rows of one time hold different things, as '{labels[0]}' and "
                    f"'{labels[1]}'. {remedy}"
                )
        for column in values if self.unlisted else ():
            if (np.nan_to_num(column) % 1).any():
                raise InputError(
                    f"rows share a time, and hold no counts that could be added. {remedy}"
                )
            if (member := self._sum_of_others(column)) is not None:
                raise InputError(
                    f"the rows of '{', '.join(self.labels[member])}' are the sum of others, which "
                    f"would be counted twice. {remedy}"
                )

    def _grid(self, column: Numbers) -> tuple[Numbers, np.ndarray]:
        """Values[time, member], and whether each has a row."""
        grid = np.zeros((self.moment.max() + 1, len(self.labels)))
        present = np.zeros(grid.shape, dtype=bool)
        np.add.at(grid, (self.moment, self.member), column)
        present[self.moment, self.member] = True
        return grid, present

    def _sum_of_others(self, column: Numbers) -> int | None:
        """A whole is its parts' sum, or a little more where some cases are in no part. It may stand
        beside several complete sets of parts."""
        grid = np.nan_to_num(self._grid(column)[0])
        largest = int(grid.sum(axis=0).argmax())
        whole = grid[:, largest]
        rest = grid.sum(axis=1) - whole
        sets = round(rest.sum() / whole.sum()) if whole.sum() > 0 else 0
        if not 1 <= sets <= (grid.shape[1] - 1) // 2 or np.count_nonzero(whole) < 3:
            return None
        unplaced = sets * whole - rest
        never_below = (unplaced >= 0).all() and unplaced.sum() <= 0.05 * rest.sum()
        exact = np.mean(unplaced[whole > 0] == 0) > 0.5
        unlabelled = "" in self.labels[largest]
        return largest if exact or never_below or unlabelled else None

    def added(self, column: Numbers, *, lasting: bool) -> Numbers:
        """The sum at each time; NaN if a part is unknown. A member with no row counts as 0, unless
        it has had one before and its values are `lasting`, as a running total's are."""
        grid, present = self._grid(column)
        begun = np.maximum.accumulate(present & np.isfinite(grid))
        # A member that has not yet reported has nothing to add.
        grid[~begun & begun.any(axis=1, keepdims=True)] = 0
        if lasting:
            grid[begun & ~present] = np.nan
        return grid.sum(axis=1)
