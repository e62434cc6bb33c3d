"""Handing a result over: a summary, LaTeX or JSON on standard output, and files in --out."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import ocp
from ocp.cli import printing
from ocp.errors import InputError, suggest
from ocp.files import protect, set_aside, writable_file, write_atomically
from ocp.report.blocks import Block
from ocp.report.kinds import describe
from ocp.report.terminal import as_text, printable

_FORMATS = ("text", "latex")
# An --out with one of these endings is that one file, and any other a folder.
_SINGLE_FILES = (".tex", ".txt", ".xlsx")


@dataclass(frozen=True)
class Delivery:
    """Made before any work, so that none is lost to a bad option or an unwritable place. `kind`
    names the result, and `inputs` the files that are yet to be read."""

    kind: str
    as_json: bool
    out: Path | None
    notation: str = "text"
    variables: str | None = None
    inputs: Sequence[Path | None] = ()

    def __post_init__(self) -> None:
        if self.notation not in _FORMATS:
            raise InputError(
                f"--format: unknown format '{self.notation}'. {suggest(self.notation, _FORMATS)}"
            )
        protect(filter(None, self.inputs))
        if self.folder:
            from ocp.report.output import check_folder

            check_folder(self.folder, self.kind)
        elif self.out and self.out.suffix.lower() == ".xlsx":
            from ocp.report.output import check_workbook

            check_workbook(self.out, self.kind)
        elif self.out:
            writable_file(self.out)

    @property
    def folder(self) -> Path | None:
        single = self.out and self.out.suffix.lower() in _SINGLE_FILES and not self.out.is_dir()
        return None if single else self.out

    def __call__(self, result: Any, more: Sequence[Block] = (), **extra: Any) -> None:
        """A fault of standard output does not cost the files, nor the reverse."""
        from ocp.results.result import plain

        try:
            if not self.as_json and self.notation == "latex":
                printing.print_file(_written(result, more, "latex"))
            elif not self.as_json:
                print(_written(result, more, "text"), end="")
        finally:
            names = self._write(result, more)
        if self.as_json:
            printing.print_json(plain(result.to_dict() | extra))
        elif names:
            print(
                f"\n{as_text('', [names])}",
                file=sys.stderr if self.notation == "latex" else sys.stdout,
            )

    def _write(self, result: Any, more: Sequence[Block]) -> str:
        if self.folder:
            variables = self.variables.replace(",", " ").split() if self.variables else None
            written = ocp.write_results(result, self.folder, variables=variables)
            return (
                f"Wrote to {self.folder}: "
                f"{', '.join(str(path.relative_to(self.folder)) for path in written)}"
            )
        if self.out and self.out.suffix.lower() == ".xlsx":
            return f"Wrote {ocp.write_results(result, self.out)[0]}"
        if self.out:
            write_atomically(
                self.out,
                _written(
                    result, more, "latex" if self.out.suffix.lower() == ".tex" else self.notation
                ),
            )
            return f"Wrote {self.out}"
        return ""


def _written(result: Any, more: Sequence[Block], notation: str) -> str:
    if type(result).__name__ == "Derivation":
        return result.to_latex() if notation == "latex" else printable(result.to_text())
    title, blocks = describe(result, typeset=notation == "latex")
    if notation == "latex":
        from ocp.report.latex import as_latex

        return as_latex(title, [*blocks, *more])
    return as_text(title, [*blocks, *more]) + "\n"


def deliver_file(text: str, out: Path | None, name: str) -> None:
    """Print a file's text, or write it: under this name, if --out is a folder."""
    if out is None:
        printing.print_file(text)
        return
    target = writable_file(out / name if out.is_dir() or not out.suffix else out)
    if target.is_file() and target.read_bytes() != text.encode():
        set_aside(target)
    print(f"Wrote {write_atomically(target, text)}", file=sys.stderr)
