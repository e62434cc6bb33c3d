"""Reading text in whatever encoding it was saved, and writing files whole or not at all."""

import codecs
import os
import re
import tempfile
from pathlib import Path

from ocp.errors import InputError

StrPath = str | os.PathLike[str]

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Whole words of high bytes mean another code page, and UTF-8 letters among other bytes a damaged
# file. Either would decode as cp1252, to the wrong letters.
_NOT_WESTERN = re.compile(
    rb"[\xc0-\xff]{4}|[\xa1-\xff]{6}"
    rb"|[\xc3\xce\xcf][\x80-\x9f\xa1-\xbf]|\xe2[\x80-\x88][\x80-\xbf]"
)


def read_bytes(path: StrPath, limit: int) -> bytes:
    try:
        with Path(path).open("rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None
    if len(data) > limit:
        raise InputError(
            f"{path}: larger than the limit of {limit / 1e6:g} MB. Is it the right file?"
        )
    return data


def read_text(path: StrPath, limit: int) -> str:
    """Read UTF-8, UTF-16 or cp1252 text with any line ending."""
    return decode(read_bytes(path, limit), path)


def decode(data: bytes, path: StrPath) -> str:
    for encoding in _likely_encodings(data):
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    raise InputError(
        f"{path}: not a text file in UTF-8, UTF-16 or cp1252. Save it as plain UTF-8 text."
    )


def _likely_encodings(data: bytes) -> tuple[str, ...]:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return (encoding,)
    if b"\0" in data:
        return ("utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be",)
    return ("utf-8",) if _NOT_WESTERN.search(data) else ("utf-8", "cp1252")


def writable_folder(path: StrPath) -> Path:
    """Create the folder and prove that it takes files, so that no work is lost to it later."""
    folder = Path(path)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        reason = "it is a file" if folder.is_file() else error.strerror
        raise InputError(f"{path}: cannot write here ({reason}). Choose another folder.") from None
    return folder


def writable_file(path: StrPath) -> Path:
    """Check, before any work, that a file can be written at this path."""
    target = Path(path)
    if target.is_dir():
        raise InputError(f"{path}: is a folder. Give a file name.")
    writable_folder(target.parent)
    return target


def write_atomically(path: StrPath, content: str | bytes) -> Path:
    """Write beside the target and rename, so that an interruption leaves the old file intact."""
    target = writable_file(path)
    draft = target.with_name(f".{target.name}.{os.getpid()}.tmp")
    try:
        with draft.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        raise InputError(
            f"{path}: cannot be written ({error.strerror}). "
            "Close any program that has it open, or choose another place."
        ) from None
    finally:
        draft.unlink(missing_ok=True)
    return target
