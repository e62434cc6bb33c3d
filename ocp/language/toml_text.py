"""TOML as people type it: mend what has one meaning, and explain what has not."""

import re
from typing import Any

import tomli

from ocp import limits
from ocp.errors import InputError, excerpt
from ocp.language.expression import CURLY_QUOTES, DECIMAL_COMMA, GROUPED_DIGITS
from ocp.language.latex import COMMANDS
from ocp.language.schema import DERIVATIVE, RATE_AS_KEY, Document

_QUOTED = re.compile(
    r'("""(?s:.*?)"""|' r"'''(?s:.*?)'''|" r'"(?:\\.|[^"\\\n])*+"|' r"'[^'\n]*+'|#[^\n]*+)"
)
_CAUSES = (
    ("[“”‘’„]", CURLY_QUOTES),
    (r"=\s*[-+]?[0-9]+(?:[. '][0-9]{3}){2}|=\s*[-+]?[0-9]+[ '][0-9]{3}", GROUPED_DIGITS),
    (r"=\s*[-+]?[0-9.]+,[0-9]", DECIMAL_COMMA),
    (r";\s*$", "a semicolon ends the line. Remove it"),
    (r"^\s*%|\s%", "a comment starts with #, not %. Replace it"),
    (r"^\s*\\", "a name is written without LaTeX, as beta_h"),
    (r"=\s*[-+]?(?:\.[0-9]|[0-9]+\.(?![0-9]))", "a point needs a digit on each side. Write 0.5"),
    (
        r"=\s*(?:[^\W\d]|\(|[-0-9.eE]+\s*[-+*/^×·]\s*[\w(]|-[^\W\d])",
        'an expression needs quotes: "..."',
    ),
)


def parse_toml(text: str) -> Document:
    text = mended(text)
    try:
        document = tomli.loads(text)
    except tomli.TOMLDecodeError as error:
        raise InputError(_explain(str(error), text)) from None
    except RecursionError:
        raise InputError(f"nested deeper than {limits.NESTING} levels. Flatten it.") from None
    except ValueError:
        raise InputError("holds a number with thousands of digits. Shorten it.") from None
    for key in [
        key for key, own in document.items() if key.lower() == "claims" and isinstance(own, dict)
    ]:
        # A printed 2.50 promises more digits than 2.5, so claims keep their spelling.
        document[key] = tomli.loads(text, parse_float=_as_printed)[key]
    return document


def _as_printed(number: str) -> Any:
    return number.replace("_", "")


def mended(text: str) -> str:
    """Outside strings and comments: plain spaces and minus signs, and quotes round Greek keys
    and percentages. Within double quotes: the backslashes of LaTeX, which are no escapes."""
    parts = _QUOTED.split(text)
    for index in range(0, len(parts), 2):
        part = re.sub(r"[^\S\n\t]", " ", re.sub("[\u200b\ufeff]", "", parts[index]))
        part = re.sub(r"(?<=[=,[])(\s*)(-?[0-9.]+ ?%)(?=[ \t]*([,}\]\n]|$))", r'\1"\2"', part)
        parts[index] = re.sub(
            r"(?<![\w-])[\w-]++(?=[ \t]*+[=\].])",
            lambda key: key[0] if key[0].isascii() else f'"{key[0]}"',
            re.sub("[−–]", "-", part),
        )
    for index in range(1, len(parts), 2):
        if parts[index].startswith('"'):
            parts[index] = re.sub(r"(?s)\\([A-Za-z]+[0-9A-Fa-f]*|.)", _escape, parts[index])
    return "".join(parts)


def _escape(found: re.Match[str]) -> str:
    word = re.match("[A-Za-z]*", found[1])
    valid = re.match(r'["\\\nbtnfr]|u[0-9A-Fa-f]{4}|U[0-9A-Fa-f]{8}', found[1])
    ends_line = re.match(r"[ \t]+\n", found.string[found.start(1) :])
    return (
        found[0] if (valid or ends_line) and not (word and word[0] in COMMANDS) else f"\\{found[0]}"
    )


def _explain(message: str, text: str) -> str:
    lines = text.split("\n")
    found = re.search(r"at line (\d+)", message)
    number = int(found[1]) if found else len(text.rstrip().split("\n"))
    line = lines[number - 1]
    where = f"line {number} ({excerpt(line)})"
    if re.search("overwrite|twice|Duplicate", message):
        return f"{where}: this name is declared twice. Rename or remove one."
    if DERIVATIVE.fullmatch(line.partition("=")[0].strip()):
        return f"{where}: {RATE_AS_KEY}."
    bare = _QUOTED.sub('""', line[:2000])
    for pattern, cause in _CAUSES:
        if re.search(pattern, bare):
            return f"{where}: {cause}."
    reason = re.sub(r" \(at .*\)$", "", message)
    return f"{where}: not valid TOML ({reason}). Compare with the output of `ocp show ebola`."
