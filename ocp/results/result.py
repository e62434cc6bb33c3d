"""What every result shares: its one door to `report`, and its plain form."""

from __future__ import annotations

import dataclasses
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _display() -> ModuleType:
    """The only import that reaches up a layer. It waits until something is to be shown."""
    from ocp.report import display

    return display


class Result:
    """Something that a user holds, and that can show itself."""

    def plot(self, **choices: Any) -> Figure:
        """Draw the result, as `ocp.plot` does."""
        return _display().plot(self, **choices)


def plain(value: Any) -> Any:
    """Turn results into what JSON can hold; a number that is not finite becomes None."""
    if dataclasses.is_dataclass(value):
        fields = [item.name for item in dataclasses.fields(value) if item.name[0] != "_"]
        return {name: plain(getattr(value, name)) for name in fields if name != "problem"}
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, complex):
        return [plain(value.real), plain(value.imag)]
    return None if isinstance(value, float) and not np.isfinite(value) else value
