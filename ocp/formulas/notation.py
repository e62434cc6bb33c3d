"""Three ways to write the parts of a formula: the model file's own syntax, LaTeX and MathML."""

import copy
import html
import re
from collections.abc import Mapping
from typing import Self

from ocp.formulas.tex_text import greek_command, tex_text
from ocp.language.names import GREEK, spelled_out

# Marks a place between two terms where a long line may be broken.
BREAK = "\0"

_LETTERS = {name: letter for letter, name in GREEK.items()}
# Shorter names of letters also begin ordinary words: "child" is not chi with the subscript "ld".
_LONG_NAME = 4


def split_name(name: str) -> tuple[str, str]:
    """A name's stem and subscript: beta_E, beta1, betaE and betah all have the stem beta."""
    name = spelled_out(name)
    stem, _, subscript = name.partition("_")
    if re.fullmatch(r"\d+(_\d+)+", name):  # indices, or an age band: side by side, not nested
        return name.replace("_", ","), ""
    two_words = min(len(stem), len(subscript)) > 3 and not subscript[0].isdigit()
    if not stem or (two_words and stem not in _LETTERS):
        return name, ""
    greek = "|".join(sorted(_LETTERS, key=len, reverse=True))
    long_greek = "|".join(letter for letter in _LETTERS if len(letter) >= _LONG_NAME)
    patterns = (rf"({greek})([A-Z\d].?|[a-z]\d)", rf"({long_greek})([a-z])", r"(\D+)(\d+)")
    for found in filter(None, (re.fullmatch(pattern, stem) for pattern in patterns)):
        return found[1], f"{found[2]}_{subscript}" if subscript else found[2]
    return stem, subscript


class Text:
    """Formulas in this notation can be pasted into a model file."""

    times = "*"

    def __init__(self, decimal: str = ".") -> None:
        """Where the `decimal` mark is a comma, arguments are parted by semicolons."""
        self.decimal = decimal
        self.comma = ";" if decimal == "," else ","
        self.members: Mapping[str, tuple[str, list[str]]] = {}

    def knowing(self, members: Mapping[str, tuple[str, list[str]]]) -> Self:
        """A copy that writes these names as a stem, with the labels of a group's members."""
        other = copy.copy(self)
        other.members = members
        return other

    def name(self, name: str) -> str:
        return name

    def number(self, text: str) -> str:
        return text

    def operator(self, sign: str) -> str:
        return f" {sign} "

    def negative(self, text: str) -> str:
        return f"-{text}"

    def bracket(self, text: str) -> str:
        return f"({text.replace(BREAK, '') if len(text) < 70 else text})"

    def fraction(self, top: str, bottom: str, compound: tuple[bool, bool]) -> str:
        parts = (
            self.bracket(p) if wrap else p for p, wrap in zip((top, bottom), compound, strict=True)
        )
        return "/".join(parts)

    def power(self, base: str, exponent: str, compound: bool) -> str:
        return f"{base}^{self.bracket(exponent) if compound else exponent}"

    def function(self, name: str, arguments: list[str]) -> str:
        return name + self.bracket(", ".join(arguments))

    def applied(self, name: str, argument: str) -> str:
        return name + self.bracket(argument)

    def indicator(self, start: str, end: str) -> str:
        return self.function("step", [f"{end} - t"])

    def derivative(self, name: str) -> str:
        """This and the next few take a name that is already written."""
        return f"{name}'"

    def member(self, name: str, indices: list[str]) -> str:
        return f"{name}[{', '.join(indices)}]"

    def total(self, term: str, index: str, group: str) -> str:
        return f"sum({term} for {index} in {group})"

    def fractional(self, letter: str, order: str, end: str, operand: str) -> str:
        """Caputo's derivative; or, with an `end`, the right-sided derivative or integral up to
        it."""
        return f"{letter}{'_right' * bool(end)}[{order}]({operand})"

    def bold(self, name: str) -> str:
        return name

    def matrix(self, rows: list[list[str]]) -> str:
        return "[" + "; ".join(", ".join(row) for row in rows) + "]"

    def sided(self, time: str, sign: str) -> str:
        return time + sign

    def optimal(self, name: str) -> str:
        return f"{name}*"

    def at_rest(self, name: str) -> str:
        """A star would read as a product here."""
        return f"{name}_star" if type(self) is Text else self.optimal(name)

    def integral(self, start: str, end: str, integrand: str) -> str:
        return f"integral from {start} to {end} of {integrand} dt"


class Latex(Text):
    times = " "

    def stem(self, stem: str) -> str:
        if command := greek_command(stem):
            return command
        if stem.isascii() and (len(stem) == 1 or stem.replace(",", "").isdigit()) and stem != "_":
            return stem
        return rf"\textit{{{tex_text(stem)}}}"

    def name(self, name: str) -> str:
        if name in self.members:
            stem, labels = self.members[name]
            return self.member(stem, [rf"\text{{{tex_text(label)}}}" for label in labels])
        stem, subscript = split_name(name)
        return self.stem(stem) + (f"_{{{self.name(subscript)}}}" if subscript else "")

    def number(self, text: str) -> str:
        text = re.sub(r"e\+?(-?)0*(\d+)", r" \\times 10^{\1\2}", text).removeprefix(r"1 \times ")
        return text.replace(".", "{,}") if self.decimal == "," else text

    def operator(self, sign: str) -> str:
        return {"<=": r" \le ", ">=": r" \ge "}.get(sign, f" {sign} ")

    def bracket(self, text: str) -> str:
        if len(text) > 150:  # \left cannot span a line break
            return rf"\Bigl({text}\Bigr)"
        return rf"\left({text.replace(BREAK, '')}\right)"

    def fraction(self, top: str, bottom: str, compound: tuple[bool, bool]) -> str:
        if len(top) + len(bottom) > 300:
            return f"{self.bracket(top)} / {self.bracket(bottom)}"
        return rf"\frac{{{top}}}{{{bottom}}}".replace(BREAK, "")

    def power(self, base: str, exponent: str, compound: bool) -> str:
        return f"{base}^{{{exponent.replace(BREAK, '')}}}"

    def function(self, name: str, arguments: list[str]) -> str:
        if name == "sqrt":
            return rf"\sqrt{{{arguments[0].replace(BREAK, '')}}}"
        return rf"\operatorname{{{name}}}" + self.bracket(rf"{self.comma}\, ".join(arguments))

    def applied(self, name: str, argument: str) -> str:
        return f"{name}({argument.replace(BREAK, '')})"

    def indicator(self, start: str, end: str) -> str:
        return rf"\chi_{{[{start}{self.comma}\, {end}]}}(t)".replace(BREAK, "")

    def derivative(self, name: str) -> str:
        return rf"\frac{{d {name}}}{{dt}}"

    def member(self, name: str, indices: list[str]) -> str:
        stem, subscript = split_name(name)
        lowered = [*[self.name(subscript)] * bool(subscript), *indices]
        return f"{self.stem(stem)}_{{{','.join(lowered)}}}".replace(BREAK, "")

    def total(self, term: str, index: str, group: str) -> str:
        return rf"\sum_{{{index}}} {term}"

    def fractional(self, letter: str, order: str, end: str, operand: str) -> str:
        sign = f"{{}}_{{t}}{letter}_{{{end}}}" if end else f"{{}}^{{C}}{letter}_{{t}}"
        return f"{sign}^{{{order}}} {operand}".replace(BREAK, "")

    def bold(self, name: str) -> str:
        return rf"\mathbf{{{name}}}"

    def matrix(self, rows: list[list[str]]) -> str:
        body = r" \\ ".join(" & ".join(row) for row in rows).replace(BREAK, "")
        return rf"\begin{{pmatrix}} {body} \end{{pmatrix}}"

    def sided(self, time: str, sign: str) -> str:
        return f"{{{time}}}^{{{sign}}}"

    def optimal(self, name: str) -> str:
        return f"{name}^{{*}}"

    def integral(self, start: str, end: str, integrand: str) -> str:
        return rf"\int_{{{start}}}^{{{end}}} ".replace(BREAK, "") + rf"{integrand} \, dt"


def _tag(name: str, *parts: str) -> str:
    rows = "".join(f"<mrow>{part}</mrow>" for part in parts)
    return f"<{name}>{rows}</{name}>".replace(BREAK, "")


class MathML(Text):
    times = '<mspace width="0.12em"/>'

    def name(self, name: str) -> str:
        if name in self.members:
            stem, labels = self.members[name]
            return self.member(stem, [f"<mtext>{html.escape(label)}</mtext>" for label in labels])
        stem, subscript = split_name(name)
        tag = "mn" if stem.replace(",", "").isdigit() else "mi"
        written = f"<{tag}>{html.escape(_LETTERS.get(stem, stem))}</{tag}>"
        return _tag("msub", written, self.name(subscript)) if subscript else written

    def number(self, text: str) -> str:
        digits, _, exponent = text.replace(".", self.decimal).partition("e")
        if not exponent:
            return f"<mn>{digits}</mn>"
        power = _tag("msup", "<mn>10</mn>", f"<mn>{int(exponent)}</mn>".replace("-", "−"))
        return f"<mn>{digits}</mn><mo>×</mo>{power}"

    def operator(self, sign: str) -> str:
        shown = {"-": "−", "<=": "≤", ">=": "≥"}.get(sign, sign)
        return f'<mo form="infix">{html.escape(shown)}</mo>'

    def negative(self, text: str) -> str:
        return f'<mo form="prefix">−</mo>{text}'

    def bracket(self, text: str) -> str:
        if text.count("<mi>") <= 8:
            tall = "true" if "<mfrac>" in text else "false"
            opening, closing = (f'<mo stretchy="{tall}">{sign}</mo>' for sign in "()")
            return f"<mrow>{opening}{text}{closing}</mrow>".replace(BREAK, "")
        return f'<mo stretchy="false">(</mo>{text}<mo stretchy="false">)</mo>'

    def fraction(self, top: str, bottom: str, compound: tuple[bool, bool]) -> str:
        return _tag("mfrac", top, bottom)

    def power(self, base: str, exponent: str, compound: bool) -> str:
        return _tag("msup", base, exponent)

    def function(self, name: str, arguments: list[str]) -> str:
        if name == "sqrt":
            return _tag("msqrt", *arguments)
        return f"<mi>{name}</mi>" + self.bracket(f"<mo>{self.comma}</mo>{BREAK}".join(arguments))

    def applied(self, name: str, argument: str) -> str:
        return super().applied(name, argument.replace(BREAK, ""))

    def indicator(self, start: str, end: str) -> str:
        interval = f"<mtext>[</mtext>{start}<mo>{self.comma}</mo>{end}<mtext>]</mtext>"
        return _tag("msub", "<mi>χ</mi>", interval) + self.bracket("<mi>t</mi>")

    def derivative(self, name: str) -> str:
        return _tag("mfrac", f"<mi>d</mi>{name}", "<mi>d</mi><mi>t</mi>")

    def member(self, name: str, indices: list[str]) -> str:
        stem, subscript = split_name(name)
        lowered = [*[self.name(subscript)] * bool(subscript), *indices]
        return _tag("msub", self.name(stem), "<mo>,</mo>".join(lowered))

    def total(self, term: str, index: str, group: str) -> str:
        return _tag("munder", "<mo>∑</mo>", index) + term

    def fractional(self, letter: str, order: str, end: str, operand: str) -> str:
        side = _tag("msub", "", "<mi>t</mi>") if end else _tag("msup", "", "<mi>C</mi>")
        return side + _tag("msubsup", f"<mi>{letter}</mi>", end or "<mi>t</mi>", order) + operand

    def bold(self, name: str) -> str:
        return f'<mtext style="font-weight: bold">{html.escape(name)}</mtext>'

    def matrix(self, rows: list[list[str]]) -> str:
        body = "".join(
            "<mtr>" + "".join(f"<mtd>{cell}</mtd>" for cell in row) + "</mtr>" for row in rows
        )
        return f"<mrow><mo>(</mo><mtable>{body}</mtable><mo>)</mo></mrow>".replace(BREAK, "")

    def sided(self, time: str, sign: str) -> str:
        return _tag("msup", time, self.operator(sign))

    def optimal(self, name: str) -> str:
        return _tag("msup", name, "<mo>∗</mo>")

    def integral(self, start: str, end: str, integrand: str) -> str:
        sign = f"<msubsup><mo>∫</mo><mrow>{start}</mrow><mrow>{end}</mrow></msubsup>".replace(
            BREAK, ""
        )
        return f"{sign}{integrand}{self.times}<mi>d</mi><mi>t</mi>"
