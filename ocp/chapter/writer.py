"""Turning sentences, formulas and numbers into numbered blocks, in the current language."""

import contextlib
import math
import re
import string
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import sympy as sp
from matplotlib.figure import Figure

from ocp.formulas.notation import BREAK, Text
from ocp.formulas.prose import Passage, Sentence
from ocp.formulas.symbolic import Formulas, symbol
from ocp.formulas.typesetting import Relation, Typesetter
from ocp.language.groups import member_name
from ocp.model.problem import Problem, families_of, member_label, system_of
from ocp.numerics.deadline import OutOfTimeError
from ocp.proofs.proof import Proof
from ocp.report.blocks import (
    Block,
    Equation,
    Math,
    Picture,
    Reference,
    Rich,
    Strong,
    Subheading,
    Symbol,
    Table,
)
from ocp.report.style import time_unit
from ocp.report.wording import decimal_mark, in_digits, tr

_DIGITS = 4
# Numbers outside this range get a power of ten.
_PLAIN = (1e-4, 1e12)
# Advice on files and options is for the terminal, and no part of a chapter.
_PLAIN_LABEL = re.compile(r"[A-Za-z0-9 +.-]{1,24}")
_HINT = re.compile(r"\[\w+\]|--\w|`")


class Digits(NamedTuple):
    """A number that needs other than four digits."""

    value: float | None
    digits: int


class Writer:
    """Tables, figures, equations and theorems are numbered through the whole document."""

    def __init__(self) -> None:
        self.blocks = list[Block]()
        self.theorems = 0
        self.sources = set[str]()
        self._section = 0
        self._subsection = 0
        self._formulas: Formulas | None = None
        self._members = dict[str, tuple[str, list[str]]]()
        self.unit = ""

    def turn_to(self, problem: Problem) -> None:
        self._formulas = Formulas(system_of(problem).equations, keep=True)
        self._members = {
            name: (stem, _as_indices(member_label(problem, name)))
            for stem, names in families_of(problem).items()
            for name in names
        }
        self._section = 0
        self.sources = set()
        self.unit = time_unit(problem)

    def _set(self, formula: Any) -> Callable[[Text], str]:
        """For this problem, though the next may be the current one by the time that it is
        called."""
        formulas = self._formulas
        members = self._members
        assert formulas is not None
        return lambda notation: Typesetter(formulas, notation.knowing(members)).write(formula)

    def _sides(self, relation: Relation) -> Callable[[Text], tuple[str, str]]:
        left = self._set(relation.left)
        right = self._set(relation.right)
        return lambda notation: (
            left(notation).replace(BREAK, ""),
            notation.operator(relation.sign) + right(notation),
        )

    def text(self, value: Any) -> str:
        """Anything that may fill the gap of a sentence, or a cell."""
        match value:
            case Sentence():
                pieces = string.Formatter().parse(tr(value.template))
                parts = [
                    (words, self.text(value.values[gap]) if gap else "")
                    for words, gap, _, _ in pieces
                ]
                return Rich(part for pair in parts for part in pair if part)
            case Relation():
                sides = self._sides(value)
                return Math(lambda notation: "".join(sides(notation)))
            case Symbol():
                return self.text(symbol(str(value)))
            case Digits():
                return _number(*value)
            case tuple():
                return self._listed(list(map(self.text, value)))
            case sp.Basic():
                return Math(self._set(value))
            case float() | None:
                return _number(value, _DIGITS)
        return value if isinstance(value, str) else str(value)

    def _listed(self, items: list[str]) -> str:
        comma = (
            "; "
            if decimal_mark() == "," and any(re.search(r"\d[.,]\d", item) for item in items)
            else ", "
        )
        gaps = [*[comma] * (len(items) - 2), tr(" and "), ""][-len(items) :]
        return Rich(part for pair in zip(items, gaps, strict=False) for part in pair)

    def time(self, value: float) -> str:
        """With its unit. A year such as 2021.35 needs more digits."""
        return Rich(
            [
                _number(float(value), _DIGITS + 2 * (abs(value) > 1500)),
                f" {self.unit}" * bool(self.unit),
            ]
        )

    def in_time(self, word: str) -> str:
        """A header, with the unit."""
        return word + f" ({self.unit})" * bool(self.unit)

    def section(self, heading: str, *, numbered: bool = True) -> None:
        self._section += numbered
        self._subsection = 0
        self.blocks.append(Subheading(heading, 1, str(self._section) * numbered))

    @contextlib.contextmanager
    def part(self, heading: str = "", *, numbered: bool = True) -> Iterator[None]:
        """A subsection. If it fails, it says so, and the rest of the chapter is still written."""
        if heading:
            self._subsection += numbered
            self.blocks.append(
                Subheading(heading, 2, f"{self._section}.{self._subsection}" * numbered)
            )
        length = len(self.blocks)
        theorems = self.theorems
        try:
            yield
            return
        except OutOfTimeError:
            reason = Sentence("This part is left out, as the time limit passed.")
        except Exception as error:
            reason = Sentence("This part could not be made: {reason}", reason=quoted(str(error)))
        del self.blocks[length:]
        self.theorems = theorems
        self.say(reason)

    def say(self, *sentences: Any) -> None:
        """A paragraph. What is None or empty is passed over."""
        texts = [self.text(sentence) for sentence in sentences if sentence]
        if texts:
            self.blocks.append(
                Rich(part for k, text in enumerate(texts) for part in (" " * bool(k), text))
            )

    def _next(self, kind: type[Table | Picture | Equation]) -> int:
        return 1 + sum(isinstance(block, kind) and bool(block.number) for block in self.blocks)

    @property
    def next_table(self) -> str:
        return Rich([tr("Table"), " ", Reference("table", self._next(Table))])

    @property
    def next_figure(self) -> str:
        return Rich([tr("Figure"), " ", Reference("figure", self._next(Picture))])

    def table(
        self, caption: Sentence, header: Sequence[Any], rows: Iterable[Sequence[Any]]
    ) -> None:
        """A column that is empty throughout is left out."""
        cells = [list(map(self.text, row)) for row in rows]
        kept = [k for k in range(len(header)) if any(row[k] not in ("", "–") for row in cells)]
        titles = [self.text(header[k]) for k in kept]
        body = [[row[k] for k in kept] for row in cells]
        self.blocks.append(Table(titles, body, self.text(caption), self._next(Table)))

    def figure(self, figure: Figure, caption: Sentence) -> None:
        if figure.get_suptitle():
            figure.suptitle("")
        self.blocks.append(Picture(figure, self.text(caption), self._next(Picture)))

    def equations(self, relations: Sequence[Relation], *, numbered: bool = True) -> str:
        """Returns their numbers, as "(1)–(4)"."""
        first = self._next(Equation)
        for number, relation in enumerate(relations, first):
            self.blocks.append(Equation(self._sides(relation), number * numbered))
        ends = dict.fromkeys([first, first + len(relations) - 1])
        return Rich(
            part
            for k, end in enumerate(ends)
            for part in ("–(" if k else "(", Reference("equation", end), ")")
        )

    def passage(self, passage: Passage, lead: str = "") -> None:
        pending: list[Any] = [Strong(lead)]
        for part in passage:
            if isinstance(part, Sentence):
                pending.append(part)
            else:
                self.say(*pending)
                pending = []
                self.equations(part, numbered=False)
        self.say(*pending)

    def theorem(self, proof: Proof, subject: Sentence) -> None:
        """Only what was proved is called a theorem."""
        if proof.holds:
            self.theorems += 1
            self.passage(proof._statement, f"{tr('Theorem')} {self.theorems}.")
            self.passage([*proof._steps, Sentence("This completes the proof.")], tr("Proof."))
        elif proof._statement:
            self.passage([*proof._statement, *proof._steps])
        else:
            self.passage(
                [Sentence("No theorem is claimed on {subject}.", subject=subject), *proof._steps]
            )


def _as_indices(labels: str) -> list[str]:
    """Only what every format can set within a formula is kept as it is."""
    return [
        label if _PLAIN_LABEL.fullmatch(label) else member_name(label)[:16].replace("_", " ")
        for label in labels.split(", ")
    ]


def _number(value: float | None, digits: int) -> str:
    if value is None or math.isnan(value):
        return "–"
    if math.isinf(value):
        return "∞" if value > 0 else "−∞"
    if value == 0 or _PLAIN[0] <= abs(value) < _PLAIN[1]:
        return in_digits(value, digits)
    mantissa, exponent = f"{abs(value):.{digits - 1}e}".split("e")
    size = f"{float(mantissa):.{digits}g}e{exponent}"
    return Math(
        lambda notation: (
            notation.negative(notation.number(size)) if value < 0 else notation.number(size)
        )
    )


def percent(share: float) -> str:
    """Never rounded up to the whole, or down to nothing."""
    digits = 3 if not 0.999 < share < 1 else min(3 - math.floor(math.log10(100 * (1 - share))), 12)
    return Rich([_number(100 * share, digits), "%"])


def quoted(message: str) -> str:
    """One of the program's own messages, which are in English, without its advice on options."""
    clauses = re.split(r"(?<=[.;])\s+", message.strip())
    kept = " ".join(clause for clause in clauses if not _HINT.search(clause)).rstrip(".;")
    return f"“{kept}.”" if kept else ""
