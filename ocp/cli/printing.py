"""Writing to the terminal: results on standard output, progress on standard error."""

import codecs
import contextlib
import io
import json
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

from ocp.language.names import spelled_out
from ocp.report.terminal import printable

_QUIET_SECONDS = 3.0


def _spell(error: UnicodeError) -> tuple[str, int]:
    """On a console that lacks a letter, write beta for β rather than fail."""
    assert isinstance(error, UnicodeEncodeError)
    text = spelled_out(error.object[error.start : error.end]).replace("±", "+-").replace("−", "-")
    return text.encode("ascii", "backslashreplace").decode(), error.end


codecs.register_error("ocp-spell", _spell)


def print_json(data: dict[str, Any]) -> None:
    print(json.dumps(data, allow_nan=False))


def print_file(text: str) -> None:
    """Text that is meant to be redirected into a file, which must then be UTF-8."""
    if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.isatty():
        sys.stdout.reconfigure(encoding="utf-8")
    print(printable(text), end="")


def _occasionally() -> Callable[[str], None]:
    """For a log file or a pipe: a line every few seconds, and none on a short run."""
    last = time.monotonic()

    def report(text: str) -> None:
        nonlocal last
        if time.monotonic() - last > _QUIET_SECONDS:
            last = time.monotonic()
            print(printable(text), file=sys.stderr, flush=True)

    return report


@contextlib.contextmanager
def status() -> Iterator[Callable[[str], None]]:
    """Show progress. Meanwhile IPOPT's log goes to standard error too, leaving output to
    results."""
    with contextlib.redirect_stdout(sys.stderr):
        if not sys.stderr.isatty():
            yield _occasionally()
            return
        from rich.console import Console
        from rich.text import Text

        with Console(stderr=True).status("", spinner="line") as line:
            yield lambda text: line.update(Text(printable(text)))


@contextlib.contextmanager
def progress_bar() -> Iterator[Callable[[int, int], None]]:
    if not sys.stderr.isatty():
        report = _occasionally()
        yield lambda done, total: report(f"{done} of {total} points")
        return
    from rich import progress
    from rich.console import Console

    columns = (progress.BarColumn(), progress.MofNCompleteColumn(), progress.TimeRemainingColumn())
    with progress.Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("scan")
        yield lambda done, total: bar.update(task, completed=done, total=total)
