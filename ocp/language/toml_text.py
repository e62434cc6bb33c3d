"""TOML as people type it: mend what has one meaning, and explain what has not."""

import re
import tomllib
from typing import Any

from ocp import limits
from ocp.errors import InputError, excerpt
from ocp.language.expression import CURLY_QUOTES, DECIMAL_COMMA, GROUPED_DIGITS
from ocp.language.schema import Document

_QUOTED = re.compile(
    r'("""(?s:.*?)"""|' r"'''(?s:.*?)'''|" r'"(?:\\.|[^"\\\n])*+"|' r"'[^'\n]*+'|#[^\n]*+)"
)
_CAUSES = (
    ("[“”‘’„]", CURLY_QUOTES),
    (r"=\s*[-+]?[0-9]+(?:[. '][0-9]{3}){2}|=\s*[-+]?[0-9]+[ '][0-9]{3}", GROUPED_DIGITS),
    (r"=\s*[-+]?[0-9.]+,[0-9]", DECIMAL_COMMA),
    (r";\s*$", "a semicolon ends the line. Remove it"),
    (r"^\s*%|\s%", "a comment starts with #, not %. Replace it"),
    (r"[0-9]%", "a percent sign. Write a percentage as a fraction: 0.05"),
    (r"=\s*[-+]?(?:\.[0-9]|[0-9]+\.(?![0-9]))", "a point needs a digit on each side. Write 0.5"),
    (r"\{[^}]*$", "a { ... } table must stay on one line. Join its lines"),
    (
        r"=\s*(?:[^\W\d]|\(|[-0-9.eE]+\s*[-+*/^×·]\s*[\w(]|-[^\W\d])",
        'an expression needs quotes: "..."',
    ),
)


def parse_toml(text: str) -> Document:
    text = _mend(text)
    try:
        document = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(_explain(str(error), text)) from None
    except RecursionError:
        raise InputError(f"nested deeper than {limits.NESTING} levels. Flatten it.") from None
    except ValueError:
        raise InputError("holds a number with thousands of digits. Shorten it.") from None
    if isinstance(document.get("claims"), dict):
        # A printed 2.50 promises more digits than 2.5, so claims keep their spelling.
        document["claims"] = tomllib.loads(text, parse_float=_as_printed)["claims"]
    return document


def _as_printed(number: str) -> Any:
    return number.replace("_", "")


def _mend(text: str) -> str:
    """Outside strings and comments: plain spaces and minus signs, and quotes round Greek keys."""
    parts = _QUOTED.split(text)
    for index in range(0, len(parts), 2):
        part = re.sub(r"[^\S\n\t]", " ", re.sub("[\u200b\ufeff]", "", parts[index]))
        parts[index] = re.sub(
            r"(?<![\w-])[\w-]++(?=[ \t]*+[=\].])",
            lambda key: key[0] if key[0].isascii() else f'"{key[0]}"',
            re.sub("[−–]", "-", part),
        )
    return "".join(parts)


def _explain(message: str, text: str) -> str:
    lines = text.split("\n")
    found = re.search(r"at line (\d+)", message)
    number = int(found[1]) if found else len(text.rstrip().split("\n"))
    line = lines[number - 1]
    where = f"line {number} ({excerpt(line)})"
    if re.search("overwrite|twice|Duplicate", message):
        return f"{where}: this name is declared twice. Rename or remove one."
    bare = _QUOTED.sub('""', line[:2000])
    for pattern, cause in _CAUSES:
        if re.search(pattern, bare):
            return f"{where}: {cause}."
    reason = re.sub(r" \(at .*\)$", "", message)
    return f"{where}: not valid TOML ({reason}). Compare with the output of `ocp show ebola`."
