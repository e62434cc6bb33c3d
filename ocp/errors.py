"""The one error that bad input raises, and help with wording it."""

import difflib
import os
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


def is_debugging() -> bool:
    """Whether a fault of ours is to be raised, with its traceback, and not reported."""
    return bool(os.environ.get("OCP_DEBUG"))


def our_fault(error: Exception) -> str:
    """Words for an exception that no input should be able to cause."""
    return (
        f"ocp met an error of its own ({type(error).__name__}: {excerpt(error)}). That is our "
        "fault, and not your model's. Please report it to the project's issue tracker, with the "
        "model file and what the same command prints when OCP_DEBUG=1 is set in the environment"
    )
