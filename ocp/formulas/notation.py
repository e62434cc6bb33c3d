"""Three ways to write the parts of a formula: the model file's own syntax, LaTeX and MathML."""

import html
import re
import unicodedata

from ocp.language.names import GREEK, spelled_out

# Marks a place between two terms where a long line may be broken.
BREAK = "\0"

_LETTERS = {name: letter for letter, name in GREEK.items()}
_TEX_CAPITALS = [
    "Gamma",
    "Delta",
    "Theta",
    "Lambda",
    "Xi",
    "Pi",
    "Sigma",
    "Upsilon",
    "Phi",
    "Psi",
    "Omega",
]
_TEX_TEXT = {sign: f"\\{sign}" for sign in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "–": "--",
    "—": "---",
    "−": "-",
    "’": "'",
}


def split_name(name: str) -> tuple[str, str]:
    """A name's stem and subscript: beta_E, beta1 and betaE all have the stem beta."""
    name = spelled_out(name)
    stem, _, subscript = name.partition("_")
    if re.fullmatch(r"\d+(_\d+)+", name):  # indices, or an age band: side by side, not nested
        return name.replace("_", ","), ""
    two_words = min(len(stem), len(subscript)) > 3 and not subscript[0].isdigit()
    if not stem or (two_words and stem not in _LETTERS):
        return name, ""
    greek = "|".join(sorted(_LETTERS, key=len, reverse=True))
    if found := re.fullmatch(rf"({greek})(.{{1,2}})|(\D+)(\d+)", stem):
        stem = found[1] or found[3]
        tail = found[2] or found[4]
        subscript = f"{tail}_{subscript}" if subscript else tail
    return stem, subscript


def tex_text(text: str) -> str:
    """Users' text as LaTeX text. What pdfLaTeX cannot set appears as its code point."""

    def escape(letter: str) -> str:
        if letter in _TEX_TEXT:
            return _TEX_TEXT[letter]
        if letter in GREEK:
            return f"${Latex().stem(GREEK[letter])}$"
        accented = "À" <= letter <= "ÿ" and unicodedata.decomposition(letter)
        return letter if " " <= letter <= "~" or accented else f"[U+{ord(letter):04X}]"

    return "".join(map(escape, " ".join(text.split())))


class Text:
    """Formulas in this notation can be pasted into a model file."""

    times = "*"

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
        return self.name(name) + self.bracket(argument)

    def indicator(self, start: str, end: str) -> str:
        return self.function("step", [f"{end} - t"])

    def derivative(self, name: str) -> str:
        return f"{name}'"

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
        if stem in _LETTERS and (stem.islower() or stem in _TEX_CAPITALS):
            return "\\varepsilon " if stem == "epsilon" else f"\\{stem} "
        if stem.isascii() and (len(stem) == 1 or stem.replace(",", "").isdigit()) and stem != "_":
            return stem
        return rf"\textit{{{tex_text(stem)}}}"

    def name(self, name: str) -> str:
        stem, subscript = split_name(name)
        return self.stem(stem) + (f"_{{{self.name(subscript)}}}" if subscript else "")

    def number(self, text: str) -> str:
        return re.sub(r"e\+?(-?)0*(\d+)", r" \\times 10^{\1\2}", text).removeprefix(r"1 \times ")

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
        return rf"\operatorname{{{name}}}" + self.bracket(r",\, ".join(arguments))

    def applied(self, name: str, argument: str) -> str:
        return f"{self.name(name)}({argument.replace(BREAK, '')})"

    def indicator(self, start: str, end: str) -> str:
        return rf"\chi_{{[{start},\, {end}]}}(t)".replace(BREAK, "")

    def derivative(self, name: str) -> str:
        return rf"\frac{{d {self.name(name)}}}{{dt}}"

    def sided(self, time: str, sign: str) -> str:
        return f"{{{time}}}^{{{sign}}}"

    def optimal(self, name: str) -> str:
        return f"{self.name(name)}^{{*}}"

    def integral(self, start: str, end: str, integrand: str) -> str:
        return rf"\int_{{{start}}}^{{{end}}} ".replace(BREAK, "") + rf"{integrand} \, dt"


def _tag(name: str, *parts: str) -> str:
    rows = "".join(f"<mrow>{part}</mrow>" for part in parts)
    return f"<{name}>{rows}</{name}>".replace(BREAK, "")


class MathML(Text):
    times = '<mspace width="0.12em"/>'

    def name(self, name: str) -> str:
        stem, subscript = split_name(name)
        tag = "mn" if stem.replace(",", "").isdigit() else "mi"
        written = f"<{tag}>{html.escape(_LETTERS.get(stem, stem))}</{tag}>"
        return _tag("msub", written, self.name(subscript)) if subscript else written

    def number(self, text: str) -> str:
        digits, _, exponent = text.partition("e")
        if not exponent:
            return f"<mn>{digits}</mn>"
        power = _tag("msup", "<mn>10</mn>", f"<mn>{int(exponent)}</mn>".replace("-", "−"))
        return f"<mn>{digits}</mn><mo>×</mo>{power}"

    def operator(self, sign: str) -> str:
        return f'<mo form="infix">{ {"-": "−", "<=": "≤", ">=": "≥"}.get(sign, sign) }</mo>'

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
        return f"<mi>{name}</mi>" + self.bracket(f"<mo>,</mo>{BREAK}".join(arguments))

    def applied(self, name: str, argument: str) -> str:
        return super().applied(name, argument.replace(BREAK, ""))

    def indicator(self, start: str, end: str) -> str:
        interval = f"<mtext>[</mtext>{start}<mo>,</mo>{end}<mtext>]</mtext>"
        return _tag("msub", "<mi>χ</mi>", interval) + self.bracket("<mi>t</mi>")

    def derivative(self, name: str) -> str:
        return _tag("mfrac", f"<mi>d</mi>{self.name(name)}", "<mi>d</mi><mi>t</mi>")

    def sided(self, time: str, sign: str) -> str:
        return _tag("msup", time, self.operator(sign))

    def optimal(self, name: str) -> str:
        return _tag("msup", self.name(name), "<mo>∗</mo>")

    def integral(self, start: str, end: str, integrand: str) -> str:
        sign = f"<msubsup><mo>∫</mo><mrow>{start}</mrow><mrow>{end}</mrow></msubsup>".replace(
            BREAK, ""
        )
        return f"{sign}{integrand}{self.times}<mi>d</mi><mi>t</mi>"
