"""Blocks as a LaTeX document. Each table and formula can be pasted into a thesis as it stands."""

import itertools
import re
from collections.abc import Sequence

from ocp.formulas.notation import Latex, tex_text
from ocp.formulas.pagination import aligned, latex_document
from ocp.report.blocks import Block, Equation, Subheading, Symbol, Table

# Characters that a line of small type holds, and those from which a cell is prose and wraps.
_LINE = 100
_PROSE = 28
_NUMBER = re.compile(r"[-+]?\d[\d.]*(e[-+]?\d+)?")


def as_latex(title: str, blocks: Sequence[Block]) -> str:
    body = []
    for together, run in itertools.groupby(blocks, lambda block: isinstance(block, Equation)):
        if together:
            body += aligned(block.write(Latex()) for block in run if isinstance(block, Equation))
        else:
            body += [line for block in run for line in ("", _block(block))]
    return latex_document(title, body, "amsmath,longtable")


def _block(block: Block) -> str:
    match block:
        case Table():
            return _table(block)
        case Subheading(heading):
            return rf"\subsection*{{{tex_text(heading)}}}"
    return tex_text(block) + r"\medskip" if isinstance(block, str) else ""


def _cell(cell: str) -> str:
    if isinstance(cell, Symbol):
        return f"${Latex().name(cell)}$"
    if _NUMBER.fullmatch(cell):
        return f"${Latex().number(cell)}$"
    # After the end of a row, a bracket or a star would be read as its option.
    return "{}" * cell.startswith(("[", "*")) + tex_text(cell)


def _table(table: Table) -> str:
    columns = list(zip(*table.rows, *[table.header] * bool(table.header), strict=True))
    widths = [max(map(len, own)) + 3 for own in columns]
    prose = sum(width for width in widths if width > _PROSE)
    left = max(_LINE - sum(widths) + prose, _PROSE) / _LINE
    kinds = (
        f"p{{{min(0.92 * left * width / prose, width / _LINE):.2f}\\linewidth}}"
        if width > _PROSE
        else "r"
        if all(_NUMBER.fullmatch(cell) or cell in ("", "-") for cell in own[: len(table.rows)])
        else "l"
        for own, width in zip(columns, widths, strict=True)
    )
    rows = [" & ".join(map(_cell, row)) + r" \\" for row in table.rows]
    head = [" & ".join(map(_cell, table.header)) + r" \\", r"\hline", r"\endhead"] * bool(
        table.header
    )
    size = r"\small" if sum(widths) - prose < _LINE else r"\scriptsize"
    return "\n".join(
        [
            f"{{{size}",
            rf"\begin{{longtable}}{{{''.join(kinds)}}}",
            r"\hline",
            *head,
            *rows,
            r"\hline",
            r"\end{longtable}}",
        ]
    )
