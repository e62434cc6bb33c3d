"""Reading text in whatever encoding it was saved, and writing files whole or not at all."""

import codecs
import contextlib
import os
import re
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import BinaryIO

from ocp.errors import InputError

StrPath = str | os.PathLike[str]

_CHUNK = 1 << 20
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


_inputs: ContextVar[list[StrPath] | None] = ContextVar("inputs", default=None)


@contextlib.contextmanager
def protecting(paths: Iterable[StrPath] = ()) -> Iterator[None]:
    """Within the block, no output may replace these files, or any that is read."""
    token = _inputs.set([*(_inputs.get() or ()), *paths])
    try:
        yield
    finally:
        _inputs.reset(token)


def protect(paths: Iterable[StrPath]) -> None:
    if (inputs := _inputs.get()) is not None:
        inputs += paths


def paths_among(*sources: object) -> tuple[Path, ...]:
    return tuple(Path(own).absolute() for own in sources if isinstance(own, str | os.PathLike))


def check_not_input(path: StrPath) -> None:
    for own in _inputs.get() or ():
        with contextlib.suppress(OSError):
            if Path(path).samefile(own):
                raise InputError(
                    f"{path}: is an input of this run, and would be replaced. Choose another "
                    f"place for the output."
                )


def hidden_extension(path: StrPath) -> str:
    """A hint, if the file is there under a longer name, as Notepad saves it."""
    for extension in (".txt", Path(path).suffix):
        with contextlib.suppress(OSError, ValueError):
            if Path(f"{path}{extension}").is_file():
                return (
                    f"There is {Path(path).name}{extension}, whose last extension Windows "
                    f"may hide. Rename it."
                )
    return ""


@contextlib.contextmanager
def _reading(path: StrPath) -> Iterator[BinaryIO]:
    protect([path])
    try:
        file = Path(path).open("rb")  # noqa: SIM115
    except (OSError, ValueError) as error:
        remedy = (
            "Close any program that has it open."
            if isinstance(error, PermissionError)
            else hidden_extension(path) or "Check the path."
        )
        raise InputError(
            f"{path}: cannot be read ({getattr(error, 'strerror', error)}). {remedy}"
        ) from None
    with file:
        yield file


def _check_size(path: StrPath, size: int, limit: int) -> None:
    if size > limit:
        raise InputError(
            f"{path}: larger than the limit of {limit / 1e6:g} MB. Is it the right file?"
        )


def read_bytes(path: StrPath, limit: int) -> bytes:
    with _reading(path) as file:
        data = file.read(limit + 1)
    _check_size(path, len(data), limit)
    return data


def first_bytes(path: StrPath, limit: int) -> bytes:
    """Of a file that is to be read more than once, and is no larger than the limit."""
    with _reading(path) as file:
        if not Path(path).is_file():
            raise InputError(f"{path}: is a pipe or a device. Save the table as a file.")
        _check_size(path, Path(path).stat().st_size, limit)
        return file.read(_CHUNK)


def encoding_of(path: StrPath) -> str:
    """As `decode` would choose, without holding the whole file."""
    with _reading(path) as file:
        for encoding in _likely_encodings(file.read(_CHUNK)):
            file.seek(0)
            decoder = codecs.getincrementaldecoder(encoding)()
            chunks = iter(lambda: file.read(_CHUNK), b"")
            with contextlib.suppress(UnicodeError):
                if not any(
                    "\0" in decoder.decode(chunk)
                    or (encoding == "cp1252" and _NOT_WESTERN.search(chunk))
                    for chunk in chunks
                ):
                    decoder.decode(b"", final=True)
                    return encoding
    raise _not_text(path)


def _not_text(path: StrPath) -> InputError:
    return InputError(
        f"{path}: not a text file in UTF-8, UTF-16 or cp1252. Save it as plain UTF-8 text."
    )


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
    raise _not_text(path)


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
    check_not_input(target)
    if target.exists() and not os.access(target, os.W_OK):
        raise InputError(f"{path}: is read-only. Choose another name, or allow writing to it.")
    if target.is_file() or not target.exists():
        writable_folder(
            Path(os.path.realpath(target)).parent if target.is_symlink() else target.parent
        )
    return target


def write_atomically(path: StrPath, content: str | bytes) -> Path:
    """Write beside the file and rename, so that an interruption leaves the old one intact. A link
    is followed, and the file keeps its mode."""
    target = writable_file(path)
    data = content.encode(errors="replace") if isinstance(content, str) else content
    real = Path(os.path.realpath(target))
    draft = real.with_name(f".{real.name[:100]}.{os.getpid()}.tmp")
    with _writing(path):
        if target.exists() and not target.is_file():  # a device or a pipe
            target.write_bytes(data)
            return target
        try:
            with draft.open("wb") as file:
                if real.exists():
                    shutil.copymode(real, draft)
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(real)
        finally:
            draft.unlink(missing_ok=True)
    return target


def set_aside(path: Path) -> None:
    """An earlier file must neither pass for this run's nor be lost."""
    if path.is_file():
        earlier = path.with_name(f"previous-{path.name}")
        for own in (path, earlier):
            check_not_input(own)
        with _writing(path):
            path.replace(earlier)


@contextlib.contextmanager
def _writing(path: StrPath) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"{path}: cannot be written ({error.strerror}). Close any program that has it "
            f"open, or choose another place."
        ) from None
