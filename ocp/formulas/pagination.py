"""Breaking formulas into lines, and setting them in a LaTeX document."""

import itertools
import re
from collections.abc import Iterable, Sequence
from typing import Any

from ocp.formulas.notation import BREAK
from ocp.formulas.tex_text import tex_text

_LATEX_WIDTH = 58


def wrapped(text: str, width: int, first: str, rest: str, measure: Any = len) -> list[str]:
    lines: list[str] = []
    for piece in filter(None, text.split(BREAK)):
        if lines and measure(lines[-1] + piece) <= width:
            lines[-1] += piece
        else:
            lines.append((rest if lines else first) + piece)
    return lines


def _ink(latex: str) -> int:
    """Roughly how many letters wide the LaTeX is when set."""
    letters = re.sub(
        r"\\[a-zA-Z]+", "x", re.sub(r"\\(left|right|frac|textit|operatorname)", "", latex)
    )
    return len(re.sub(r"[{}_^ ]", "", letters)) + sum(map(latex.count, "+-="))


def latex_lines(formula: str, first: str, rest: str) -> list[str]:
    return wrapped(formula, _LATEX_WIDTH, first, rest, _ink)


def aligned(relations: Sequence[tuple[str, str]], labels: Sequence[str] = ()) -> list[str]:
    """A relation that has a label is numbered, on its last line."""
    rows = list[str]()
    for (left, right), label in itertools.zip_longest(relations, labels):
        lines = latex_lines(f"{left} &{right}", "  ", r"  &\quad {}")
        ends = [r" \notag" * any(labels)] * len(lines)
        if label:
            ends[-1] = rf" \label{{{label}}}"
        rows += map(str.__add__, lines, ends)
    kind = "align" if any(labels) else "align*"
    return [rf"\begin{{{kind}}}", " \\\\\n".join(rows), rf"\end{{{kind}}}"] * bool(rows)


def latex_document(title: str, body: Iterable[str], packages: str = "amsmath") -> str:
    opening = [
        r"\documentclass{article}",
        rf"\usepackage{{{packages}}}",
        r"\usepackage[margin=2.5cm]{geometry}",
        r"\allowdisplaybreaks",
        r"\setlength{\parindent}{0pt}",
        r"\begin{document}",
        rf"\section*{{{tex_text(title)}}}",
    ]
    return "\n".join([*opening, *body, "", r"\end{document}", ""])
