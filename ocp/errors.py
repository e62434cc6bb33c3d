"""The one error that bad input raises, and help with wording it."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """The input cannot be used. The message names the place and the remedy."""


class ModelWarning(UserWarning):
    """The model is valid, but probably not what its author meant."""


def suggest(name: str, known: Iterable[str]) -> str:
    """Return a sentence that offers the nearest known name, or else lists them."""
    names = list(known)
    by_lower = {candidate.lower(): candidate for candidate in names}
    nearest = difflib.get_close_matches(name.lower()[:100], by_lower, n=1, cutoff=0.55)
    if nearest:
        return f"Did you mean '{by_lower[nearest[0]]}'?"
    if not names:
        return "There are none to choose from."
    return f"Choose from: {', '.join(names[:20])}{', ...' if len(names) > 20 else ''}."


def excerpt(text: object, length: int = 70) -> str:
    """Shorten users' text for quoting in a message."""
    flat = " ".join(str(text).split())
    return flat if len(flat) <= length else flat[: length - 3] + "..."
