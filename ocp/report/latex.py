"""Blocks as a LaTeX document. Each table and formula can be pasted into a thesis as it stands."""

import itertools
import re
from collections.abc import Sequence

from ocp.formulas.notation import BREAK, Latex
from ocp.formulas.pagination import aligned, latex_document
from ocp.formulas.tex_text import tex_text
from ocp.report.blocks import (
    Block,
    Equation,
    Math,
    Picture,
    Reference,
    Rich,
    Strong,
    Subheading,
    Table,
)
from ocp.report.wording import current_language, decimal_mark, tr

# Characters that a line of small type holds, and those from which a cell is prose and wraps.
_LINE = 92
_PROSE = 24
_ONE_PAGE = 32
_NUMBER = re.compile(r"[-+]?\d[\d.]*(e[-+]?\d+)?")
_FIGURES = re.compile(r"[-+−]?\d[\d.,]*(e[-+]?\d+)?%?|[-–]?")
_SECTIONS = ("section*", "section", "subsection", "subsubsection")
# Inches between the margins.
_WIDTH = 6.3
_HEIGHT = 8.0


def as_latex(title: str, blocks: Sequence[Block]) -> str:
    return latex_document(title, _body(blocks, ""), "amsmath,longtable")


def as_latex_chapter(title: str, blocks: Sequence[Block], figures: str) -> str:
    """Figure n is read from the file `{figures}{n}.pdf`."""
    opening = [
        r"\documentclass[11pt,a4paper]{article}",
        r"\usepackage{amsmath,graphicx,longtable}",
        r"\usepackage[margin=2.5cm]{geometry}",
        rf"\renewcommand{{\figurename}}{{{tr('Figure')}}}",
        rf"\renewcommand{{\tablename}}{{{tr('Table')}}}",
        r"\renewcommand{\topfraction}{0.85}\renewcommand{\floatpagefraction}{0.8}",
        r"\renewcommand{\textfraction}{0.1}\setcounter{totalnumber}{5}\setcounter{topnumber}{3}",
        r"\allowdisplaybreaks\frenchspacing",
        r"\setlength{\parindent}{0pt}",
        r"\setlength{\parskip}{0.6em}",
        r"\setlength{\emergencystretch}{3em}",
        r"\setlength{\LTcapwidth}{\linewidth}",
        # The basic installation has no patterns for other languages.
        *[r"\hyphenpenalty=10000"] * (current_language() != "en"),
        r"\begin{document}",
        rf"\begin{{center}}\LARGE {tex_text(title)}\end{{center}}",
    ]
    return "\n".join([*opening, *_body(blocks, figures), "", r"\end{document}", ""])


def _body(blocks: Sequence[Block], figures: str) -> list[str]:
    body = []
    notation = Latex(decimal_mark())
    for together, run in itertools.groupby(blocks, lambda block: isinstance(block, Equation)):
        if together:
            equations = [block for block in run if isinstance(block, Equation)]
            labels = [f"equation-{each.number}" * bool(each.number) for each in equations]
            body += aligned([each.write(notation) for each in equations], labels)
        else:
            body += [line for block in run for line in ("", _block(block, figures))]
    return body


def _block(block: Block, figures: str) -> str:
    match block:
        case Table():
            return _table(block)
        case Subheading(heading, 0):
            return (
                rf"\clearpage\setcounter{{section}}{{0}}\begin{{center}}\Large "
                rf"{_inline(heading)}\end{{center}}"
            )
        case Subheading(heading, level, number):
            # The appendix follows every table and figure.
            flush = r"\clearpage" * (heading == tr("Appendix"))
            return flush + rf"\{_SECTIONS[level]}{'*' * (not number)}{{{_inline(heading)}}}"
        case Picture(figure, caption, number) if number:
            width, height = figure.get_size_inches()
            share = min(1, width / _WIDTH, _HEIGHT / height * width / _WIDTH)
            lines = [
                r"\begin{figure}[!htbp]\centering",
                rf"\includegraphics[width={share:.2f}\linewidth]{{{figures}{number}.pdf}}",
                rf"\caption[]{{{_inline(caption)}}}\label{{figure-{number}}}",
                r"\end{figure}",
            ]
            return "\n".join(lines)
        case str():
            return _inline(block) + r"\medskip" * (not figures)
    return ""


def _inline(text: str) -> str:
    match text:
        case Rich():
            return "".join(map(_inline, text.parts))
        case Math():
            return f"${text.write(Latex(decimal_mark())).replace(BREAK, '')}$" if text else ""
        case Reference():
            return rf"\ref{{{text.target}}}"
        case Strong():
            return rf"\textbf{{{tex_text(text)}}}"
    return (
        " " * text[:1].isspace()
        + _breakable(text)
        + " " * (text[-1:].isspace() and not text.isspace())
    )


def _breakable(text: str) -> str:
    """A long address may be broken after its slashes."""
    words = (
        tex_text(word).replace("/", r"/\allowbreak{}" if len(word) > _PROSE else "/")
        for word in text.split()
    )
    return " ".join(words)


def _cell(cell: str) -> str:
    if type(cell) is str and _NUMBER.fullmatch(cell) and "e" in cell:
        return f"${Latex().number(cell)}$"
    # After the end of a row, a bracket or a star would be read as its option.
    return "{}" * cell.startswith(("[", "*")) + _inline(cell)


def _table(table: Table) -> str:
    columns = list(zip(*table.rows, strict=True))
    widths = table.widths()
    prose = sum(width for width in widths if width > _PROSE)
    left = max(_LINE - sum(widths) + prose, _PROSE) / _LINE
    kinds = (
        f"p{{{min(0.88 * left * width / prose, width / _LINE):.2f}\\linewidth}}"
        if width > _PROSE
        else "r"
        if all(map(_FIGURES.fullmatch, cells))
        else "l"
        for cells, width in zip(columns, widths, strict=True)
    )
    # Columns that wrap are set ragged, which takes over the usual end of a row.
    ragged = [r"\raggedright " * (width > _PROSE) for width in widths]

    def line(cells: list[str]) -> str:
        return " & ".join(map(str.__add__, ragged, map(_cell, cells))) + r" \tabularnewline"

    head = [r"\hline", line(table.header), r"\hline"] if table.header else [r"\hline"]
    rows = [*map(line, table.rows), r"\hline"]
    size = r"\small" if sum(widths) - prose < _LINE else r"\scriptsize"
    size += r"\renewcommand{\arraystretch}{1.15}"
    caption = rf"\caption[]{{{_inline(table.caption)}}}\label{{table-{table.number}}}"
    if table.number and len(rows) <= _ONE_PAGE:
        opening = [
            r"\begin{table}[!htbp]\centering",
            caption,
            rf"\vspace{{4pt}}{size}",
            rf"\begin{{tabular}}{{{''.join(kinds)}}}",
        ]
        return "\n".join([*opening, *head, *rows, r"\end{tabular}", r"\end{table}"])
    if table.number:
        head = [caption + r"\\", *head, r"\endfirsthead", *head]
    # A table over several pages runs off a page that it shares with a float.
    opening = [
        r"\clearpage" * bool(table.number) + rf"{{{size}\begin{{longtable}}{{{''.join(kinds)}}}"
    ]
    return "\n".join([*opening, *head, r"\endhead", *rows, r"\end{longtable}}"])
