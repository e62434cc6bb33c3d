"""A result's figure at the width of a printed page, where its labels keep their size."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

from matplotlib.figure import Figure

from ocp.errors import ModelWarning
from ocp.model.problem import families_of
from ocp.report.display import plot
from ocp.report.kinds import problem_of

MOST_PANELS = 12
_WIDTH = 6.4
_ROW = 2.05


def on_a_page(
    result: Any, panels: int, variables: Sequence[str] | None = None, row: float = _ROW
) -> Figure:
    columns = panels if panels < 3 else 2 if panels == 4 else 3
    # The members of a group need room in the legend.
    grouped = bool(families_of(problem_of(result)))
    width = _WIDTH if panels > 1 or grouped else 0.75 * _WIDTH
    size = (width, row * math.ceil(panels / columns) + 0.6 + grouped)
    with warnings.catch_warnings(action="ignore", category=ModelWarning):
        return plot(result, variables=variables, size=size)
