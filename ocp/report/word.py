"""Blocks as a Word file, by pandoc. They go to it as its own syntax tree, so that users' text is
never read as markup; equations become Word's own."""

import base64
import io
import json
import re
import tempfile
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ocp.errors import InputError
from ocp.formulas.notation import Latex
from ocp.formulas.pagination import latex_lines
from ocp.report.blocks import Block, Chapter, Equation, Picture, Subheading, Symbol, Table
from ocp.report.html import versions
from ocp.report.style import laid_out, render
from ocp.report.terminal import printable

Tree = dict[str, Any]
_PLAIN: list[Any] = ["", [], []]
# Inches between the margins, and the characters from which a cell is prose and wraps.
_WIDTH = 6.4
_HEIGHT = 8.2
_PROSE = 40


def pandoc() -> Any:
    try:
        import pypandoc

        pypandoc.get_pandoc_version()
    except (ImportError, OSError):
        raise InputError(
            'a Word file needs pandoc. Install this package with its extra: pip install ".[word]".'
        ) from None
    return pypandoc


def as_word(title: str, opening: list[Block], chapters: list[Chapter]) -> bytes:
    converter = pandoc()
    several = len(chapters) > 1
    body = _blocks(opening, 1)
    for chapter in chapters:
        body += [_heading(1, chapter.title)] * several
        for heading, blocks in chapter.parts.items():
            body += [_heading(1 + several, heading), *_blocks(blocks, 2 + several)]
    body += [_heading(1, "Versions"), _node("Para", _text(versions()))]
    empty = json.loads(converter.convert_text("", "json", format="commonmark"))
    tree = empty | {"meta": {"title": _node("MetaInlines", _text(title))}, "blocks": body}
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "report.docx"
        converter.convert_text(json.dumps(tree), "docx", format="json", outputfile=str(file))
        return _with_small_tables(file.read_bytes())


def _with_small_tables(document: bytes) -> bytes:
    """Pandoc sets tables in the size of the text, in which a row of figures would wrap."""
    result = io.BytesIO()
    with (
        zipfile.ZipFile(io.BytesIO(document)) as old,
        zipfile.ZipFile(result, "w", zipfile.ZIP_DEFLATED) as new,
    ):
        for name in old.namelist():
            content = old.read(name)
            if name == "word/styles.xml":
                content = re.sub(
                    rb'(?s)(w:styleId="Compact".*?)(</w:style>)',
                    rb'\1<w:rPr><w:sz w:val="17"/></w:rPr>\2',
                    content,
                    count=1,
                )
            new.writestr(name, content)
    return result.getvalue()


def _for_libreoffice(line: str) -> str:
    """It takes a star for a product, and drops a line with an open bracket, unless they are
    text."""
    return re.sub(r"\\Big[lr]([()])", r"\\text{\1}", line).replace("*", r"\text{*}")


def _node(kind: str, content: Any) -> Tree:
    return {"t": kind, "c": content}


def _text(text: str) -> list[Tree]:
    if isinstance(text, Symbol):
        return [_node("Math", [{"t": "InlineMath"}, Latex().name(text)])]
    return [_node("Str", " ".join(re.sub("[\ufffe\uffff]", "?", printable(text)).split()))]


def _heading(level: int, text: str) -> Tree:
    return _node("Header", [level, _PLAIN, _text(text)])


def _blocks(blocks: Sequence[Block], level: int) -> list[Tree]:
    found = []
    for block in blocks:
        match block:
            case str():
                found.append(_node("Para", _text(block)))
            case Subheading(heading):
                found.append(_heading(level, heading))
            case Equation(write):
                lines = latex_lines("".join(write(Latex())), "", r"\qquad {}")
                found += [
                    _node("Para", [_node("Math", [{"t": "DisplayMath"}, _for_libreoffice(line)])])
                    for line in lines
                ]
            case Picture(figure, caption):
                width, height = figure.get_size_inches()
                size = [["width", f"{width * min(1, _WIDTH / width, _HEIGHT / height):.2f}in"]]
                source = (
                    "data:image/png;base64,"
                    + base64.b64encode(render(laid_out(figure), "png")).decode()
                )
                image = _node(
                    "Plain", [_node("Image", [["", [], size], _text(caption), [source, ""]])]
                )
                found.append(
                    _node("Figure", [_PLAIN, [None, [_node("Plain", _text(caption))]], [image]])
                )
            case Table():
                found.append(_table(block))
    return found


def _table(table: Table) -> Tree:
    def row(cells: list[str]) -> list[Any]:
        return [
            _PLAIN,
            [
                [_PLAIN, {"t": "AlignDefault"}, 1, 1, [_node("Plain", _text(cell))]]
                for cell in cells
            ],
        ]

    head = [table.header] * bool(table.header)
    widths = [
        min(max(map(len, own)), _PROSE if head else 2 * _PROSE) + 4
        for own in zip(*head, *table.rows, strict=True)
    ]
    columns = [
        [{"t": "AlignLeft"}, _node("ColWidth", width / max(sum(widths), 80))] for width in widths
    ]
    return _node(
        "Table",
        [
            _PLAIN,
            [None, []],
            columns,
            [_PLAIN, list(map(row, head))],
            [[_PLAIN, 0, [], list(map(row, table.rows))]],
            [_PLAIN, []],
        ],
    )
