"""What every result shares: its figure, and its plain form."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np

from ocp.showing import Shown, display

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Result(Shown):
    """Something that a user holds, and that can show itself."""

    def __repr__(self) -> str:
        facts = (
            f" {key}={getattr(self, key)!r}"
            for key in ("status", "objective", "agree", "R0")
            if getattr(self, key, None) is not None
        )
        return f"<{type(self).__name__}{''.join(facts)}>"

    def plot(self, **choices: Any) -> Figure:
        """Draw the result, as `ocp.plot` does."""
        return display().plot(self, **choices)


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
