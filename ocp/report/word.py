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
from ocp.formulas.notation import BREAK, Latex
from ocp.formulas.pagination import latex_lines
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
from ocp.report.style import laid_out, render
from ocp.report.terminal import printable
from ocp.report.wording import current_language, decimal_mark, tr

Tree = dict[str, Any]
_PLAIN: list[Any] = ["", [], []]
# Inches between the margins, and the characters from which a cell is prose and wraps.
_WIDTH = 6.4
_HEIGHT = 8.2
_PROSE = 40
# Before the number of an equation. LibreOffice drops spaces unless text comes before them.
_GAP = "\u2060" + "\u2003" * 3
_POWER_OF_TEN = re.compile(r"(\u2212?(?:[\d.{,}]+ \\times )?10)\^\{(\u2212?\d+)\}")


def pandoc() -> Any:
    try:
        import pypandoc

        pypandoc.get_pandoc_version()
    except (ImportError, OSError):
        raise InputError(
            'a Word file needs pandoc. Install this package with its extra: pip install ".[word]".'
        ) from None
    return pypandoc


def as_word(title: str, blocks: list[Block]) -> bytes:
    converter = pandoc()
    several = any(isinstance(block, Subheading) and block.level == 0 for block in blocks)
    body = _blocks(blocks, several)
    empty = json.loads(converter.convert_text("", "json", format="commonmark"))
    meta = {
        "title": _node("MetaInlines", _text(title)),
        "lang": _node("MetaString", current_language()),
    }
    tree = empty | {"meta": meta, "blocks": body}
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
    match text:
        case Rich():
            return [node for part in text.parts for node in _text(part)]
        case Math():
            return _formula(text.write(Latex(decimal_mark())).replace(BREAK, "")) * bool(text)
        case Reference() if not text.target.startswith("equation"):
            return [_raw(_field(f"REF {text.target.replace('-', '_')} \\h", text))]
        case Strong():
            return [_node("Strong", _text(str(text)))]
    return [_node("Str", re.sub(r"\s+", " ", re.sub("[\ufffe\uffff]", "?", printable(text))))]


def _formula(latex: str) -> list[Tree]:
    """A lone number is set as text: as a formula it would not take a table's smaller size."""
    number = _POWER_OF_TEN.fullmatch(latex.replace("-", "\N{MINUS SIGN}"))
    if not number:
        return [_node("Math", [{"t": "InlineMath"}, _for_libreoffice(latex)])]
    factor = number[1].replace(r" \times ", "\N{MULTIPLICATION SIGN}").replace("{,}", ",")
    return [_node("Str", factor), _node("Superscript", [_node("Str", number[2])])]


def _raw(xml: str) -> Tree:
    return _node("RawInline", ["openxml", xml])


def _field(instruction: str, shown: str) -> str:
    return f'<w:fldSimple w:instr="{instruction}"><w:r><w:t>{shown}</w:t></w:r></w:fldSimple>'


def _caption(kind: str, number: int, text: str) -> list[Tree]:
    """Numbered by Word's own field, so that it appears in a list of figures or tables."""
    if not number:
        return _text(text)
    word = tr(kind.capitalize())
    mark = 10_000 + 2 * number + (kind == "table")
    counter = (
        f'<w:bookmarkStart w:id="{mark}" w:name="{kind}_{number}"/>'
        + _field(f"SEQ {word} \\* ARABIC", str(number))
        + f'<w:bookmarkEnd w:id="{mark}"/>'
    )
    return [*_text(f"{word} "), _raw(counter), *_text(". "), *_text(text)]


def _blocks(blocks: Sequence[Block], several: bool) -> list[Tree]:
    found = []
    for block in blocks:
        match block:
            case str():
                found.append(_node("Para", _text(block)))
            case Subheading(heading, level, number):
                words = _text(f"{number} " * bool(number)) + _text(heading)
                found.append(_node("Header", [level + several, _PLAIN, words]))
            case Equation(write, number):
                lines = latex_lines("".join(write(Latex(decimal_mark()))), "", r"\qquad {}")
                lines[-1] += rf" \text{{{_GAP}({number})}}" * bool(number)
                found += [
                    _node("Para", [_node("Math", [{"t": "DisplayMath"}, _for_libreoffice(line)])])
                    for line in lines
                ]
            case Picture(figure, caption, number):
                width, height = figure.get_size_inches()
                size = [["width", f"{width * min(1, _WIDTH / width, _HEIGHT / height):.2f}in"]]
                source = (
                    "data:image/png;base64,"
                    + base64.b64encode(render(laid_out(figure), "png")).decode()
                )
                image = _node(
                    "Plain", [_node("Image", [["", [], size], _text(str(caption)), [source, ""]])]
                )
                found.append(
                    _node(
                        "Figure",
                        [
                            _PLAIN,
                            [None, [_node("Plain", _caption("figure", number, caption))]],
                            [image],
                        ],
                    )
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
    widths = [min(width, _PROSE if head else 2 * _PROSE) + 2 for width in table.widths()]
    caption = [_node("Plain", _caption("table", table.number, table.caption))] * bool(table.caption)
    columns = [
        [{"t": "AlignLeft"}, _node("ColWidth", width / max(sum(widths), 80))] for width in widths
    ]
    return _node(
        "Table",
        [
            _PLAIN,
            [None, caption],
            columns,
            [_PLAIN, list(map(row, head))],
            [[_PLAIN, 0, [], list(map(row, table.rows))]],
            [_PLAIN, []],
        ],
    )
