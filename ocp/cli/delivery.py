"""Handing a result over: a summary or JSON on standard output, and files in --out."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import ocp
from ocp.cli import printing
from ocp.files import writable_folder
from ocp.report.blocks import Block


def prepare(out: Path | None) -> None:
    if out is not None:
        writable_folder(out)


def deliver(
    result: Any, as_json: bool, out: Path | None = None, more: Sequence[Block] = (), **extra: Any
) -> None:
    """Print first, so that a folder that has become unwritable cannot cost the result."""
    from ocp.report.summary import describe
    from ocp.results.result import plain

    if not as_json:
        title, blocks = describe(result)
        printing.print_blocks(title, [*blocks, *more])
    written = ocp.write_results(result, out) if out is not None else []
    if as_json:
        printing.print_json(plain(result.to_dict() | extra))
    elif out is not None:
        print()
        printing.print_blocks(
            "", [f"Wrote to {out}: {', '.join(str(path.relative_to(out)) for path in written)}"]
        )
