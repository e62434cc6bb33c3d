"""Handing a result over: a summary or JSON on standard output, and files in --out."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import ocp
from ocp.cli import printing
from ocp.files import writable_folder
from ocp.report import summary


def prepare(out: Path | None) -> None:
    if out is not None:
        writable_folder(out)


def deliver(
    result: Any,
    title: str,
    describe: Callable[[Any], Sequence[summary.Block]],
    as_json: bool,
    out: Path | None = None,
    **extra: Any,
) -> None:
    """Print first, so that a folder that has become unwritable cannot cost the result."""
    if not as_json:
        printing.print_blocks(title, describe(result))
    written = ocp.write_results(result, out) if out is not None else []
    if as_json:
        from ocp.results.result import plain

        printing.print_json(plain(result.to_dict() | extra))
    elif out is not None:
        print()
        printing.print_blocks(
            "", [f"Wrote to {out}: {', '.join(str(path.relative_to(out)) for path in written)}"]
        )
