"""The language that a document and its figures are written in.

English text is its own key. Each other language has a gettext catalogue in `locale/`.
"""

import contextlib
import decimal
import functools
from collections.abc import Iterator
from contextvars import ContextVar
from importlib import resources

from ocp.errors import InputError, suggest

LANGUAGES = ("en", "id")
_language = ContextVar("language", default="en")


@contextlib.contextmanager
def speaking(language: str) -> Iterator[None]:
    if language not in LANGUAGES:
        raise InputError(
            f"language: unknown language '{language}'. {suggest(str(language), LANGUAGES)}"
        )
    token = _language.set(language)
    try:
        yield
    finally:
        _language.reset(token)


def current_language() -> str:
    return _language.get()


@functools.cache
def catalogue(language: str) -> dict[str, str]:
    if language == "en":
        return {}
    from babel.messages.pofile import read_po

    with (resources.files("ocp.report") / "locale" / f"{language}.po").open("rb") as file:
        return {str(message.id): str(message.string) for message in read_po(file) if message.id}


def tr(text: str) -> str:
    return catalogue(current_language()).get(text) or text


def decimal_mark() -> str:
    if current_language() == "en":
        return "."
    from babel.numbers import get_decimal_symbol

    return get_decimal_symbol(current_language())


def in_digits(value: float, digits: int) -> str:
    """Rounded to so many digits, but never left of the point, and with no exponent."""
    from babel.numbers import format_decimal

    rounded = f"{value:.0f}" if abs(value) >= 10**digits else f"{value + 0.0:.{digits}g}"
    # Four digits read best with no separator, as a year does.
    grouped = abs(value) >= 10_000
    written = format_decimal(
        decimal.Decimal(rounded),
        locale=current_language(),
        decimal_quantization=False,
        group_separator=grouped,
    )
    return written.replace("-", "−")
