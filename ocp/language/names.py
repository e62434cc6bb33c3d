"""Names, and the spellings that mean the same name: β₁ pasted from a PDF is beta1."""

import itertools
import re
import unicodedata
from collections.abc import Collection

NAME = re.compile(r"[^\W\d]\w*")

# A name, or an entry for members of groups: C[age, child].
KEY = re.compile(rf"({NAME.pattern})(?:\s*\[([^][]+)\])?")

_LOWER = [
    "alpha",
    "beta",
    "gamma",
    "delta",
    "epsilon",
    "zeta",
    "eta",
    "theta",
    "iota",
    "kappa",
    "lambda",
    "mu",
    "nu",
    "xi",
    "omicron",
    "pi",
    "rho",
    "sigma",
    "tau",
    "upsilon",
    "phi",
    "chi",
    "psi",
    "omega",
]
GREEK = dict(zip("αβγδεζηθικλμνξοπρστυφχψω", _LOWER, strict=True))
GREEK |= {letter.upper(): name.capitalize() for letter, name in GREEK.items()}


def spelled_out(name: str) -> str:
    """Write Greek letters as words, and styled letters and subscripts as plain ones."""
    return "".join(GREEK.get(letter, letter) for letter in unicodedata.normalize("NFKC", name))


def resolve(name: str, declared: Collection[str]) -> str | None:
    """Return the declared name that `name` means, or None if there is not exactly one."""
    if name in declared:
        return name
    plain = spelled_out(name).replace("_", "")
    matches = [
        other
        for other in declared
        if not (name.isascii() and other.isascii()) and spelled_out(other).replace("_", "") == plain
    ]
    return matches[0] if len(matches) == 1 else None


def fresh_name(stem: str, taken: Collection[str]) -> str:
    """The stem, with a number after it if it is taken."""
    numbered = (f"{stem}_{number}" for number in itertools.count(2))
    return next(name for name in itertools.chain([stem], numbered) if resolve(name, taken) is None)
