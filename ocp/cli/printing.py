"""Writing to the terminal: results on standard output, progress on standard error."""

import codecs
import contextlib
import io
import json
import re
import shutil
import sys
import textwrap
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from ocp.language.names import spelled_out
from ocp.report.summary import Block, Table

_QUIET_SECONDS = 3.0
_GAP = "  "


def _spell(error: UnicodeError) -> tuple[str, int]:
    """On a console that lacks a letter, write beta for β rather than fail."""
    assert isinstance(error, UnicodeEncodeError)
    text = spelled_out(error.object[error.start : error.end]).replace("±", "+-").replace("−", "-")
    return text.encode("ascii", "backslashreplace").decode(), error.end


codecs.register_error("ocp-spell", _spell)


def printable(text: str) -> str:
    """Users' text without the control characters that would steer a terminal."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", text)


def print_json(data: dict[str, Any]) -> None:
    print(json.dumps(data, allow_nan=False))


def print_file(text: str) -> None:
    """Text that is meant to be redirected into a file, which must then be UTF-8."""
    if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.isatty():
        sys.stdout.reconfigure(encoding="utf-8")
    print(printable(text), end="")


def print_blocks(title: str, blocks: Sequence[Block]) -> None:
    width = min(shutil.get_terminal_size((100, 24)).columns, 110)
    parts = [
        _table(block, width) if isinstance(block, Table) else "\n".join(_wrap(block, width))
        for block in filter(None, [title, *blocks])
    ]
    print(printable("\n\n".join(parts)))


def _wrap(text: str, width: int) -> list[str]:
    return textwrap.wrap(text, width, break_long_words=False, break_on_hyphens=False) or [""]


def _table(table: Table, width: int) -> str:
    """Aligned columns. Only the last one wraps, so a number is never cut or split."""
    rows = [table.header, *table.rows] if table.header else table.rows
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)][:-1]
    indent = sum(widths) + len(_GAP) * len(widths)
    lines = []
    for *cells, last in rows:
        first, *rest = _wrap(last, max(width - indent, 30))
        lines.append(_GAP.join([*map(str.ljust, cells, widths), first]).rstrip())
        lines += [" " * indent + line for line in rest]
    return "\n".join(lines)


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
