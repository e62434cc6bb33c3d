"""Expressions pasted from LaTeX, turned into the model file's own syntax."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from typing import NoReturn

from ocp.errors import InputError, excerpt
from ocp.language.expression import NUMBER, plain_signs
from ocp.language.names import GREEK, NAME, resolve

_LETTERS = {name: letter for letter, name in GREEK.items()}
_LETTERS |= {
    f"var{name}": _LETTERS[name]
    for name in ("epsilon", "phi", "theta", "rho", "sigma", "pi", "kappa")
}
_FUNCTIONS = "exp log ln sin cos tan sinh cosh tanh min max arcsin arccos arctan"
_SIGNS = {
    "cdot": "*",
    "times": "*",
    "ast": "*",
    "div": "/",
    "le": "<=",
    "leq": "<=",
    "leqslant": "<=",
    "ge": ">=",
    "geq": ">=",
    "geqslant": ">=",
}
_FRACTIONS = "frac dfrac tfrac"
_STYLES = "mathrm text textit textrm mathit mathbf operatorname boldsymbol bm"
_LAYOUT = "left right big Big bigl bigr Bigl Bigr bigg Bigg biggl biggr quad qquad displaystyle"
# Also those that are refused, so that TOML does not take their first letter for an escape.
COMMANDS = {
    *_LETTERS,
    *_SIGNS,
    *f"{_FUNCTIONS} {_FRACTIONS} {_STYLES} {_LAYOUT} sqrt bar tilde begin end".split(),
}
_OWN_FUNCTIONS = (*_FUNCTIONS.split(), "log10", "sqrt", "abs", "step", "asin", "acos", "atan")
_ESCAPES = dict(zip("\a\b\t\v\f\r", "abtvfr", strict=True))
_PIECE = re.compile(rf"\\[A-Za-z]+|{NUMBER.pattern}%?|[^\W\d_][^\W_]*|[<>=]=|\*\*|\S")
_CLOSING = {"(": ")", "[": "]", "{": "}", "|": "|"}


def product_of(word: str, declared: Collection[str]) -> list[str] | None:
    """The declared names that a word runs together, if there is just one way to read it so."""
    readings: list[list[list[str]]] = [[[]]]
    for end in range(1, min(len(word), 30) + 1):
        names = ((start, _declared(word[start:end], declared)) for start in range(end))
        readings.append(
            [[*before, name] for start, name in names if name for before in readings[start]][:2]
        )
    return readings[-1][0] if len(word) <= 30 and len(readings[-1]) == 1 else None


def _declared(word: str, declared: Collection[str]) -> str | None:
    if found := resolve(word, declared):
        return found
    same = (
        [name for name in declared if name.replace("_", "") == word.replace("_", "")]
        if word.strip("_") == word
        else []
    )
    return same[0] if len(same) == 1 else None


def with_backslashes(text: str, place: str, declared: Collection[str]) -> str:
    """Give back what a Python string without r has made of \\beta or \\frac."""

    def restore(found: re.Match[str]) -> str:
        word = _ESCAPES[found[1]] + found[2]
        return f"\\{word}" if word in COMMANDS else found[0]

    if re.search(r"\nu(?![^\W_])", text) and resolve("ν", declared):
        raise InputError(
            rf"{place}: a line starts with u, as if \nu had lost its backslash. Write nu; or, "
            rf"if u is meant, put a space before it."
        )
    return re.sub("([\a\b\t\v\f\r])([A-Za-z]+)", restore, text)


def from_latex(text: str, place: str, declared: Collection[str], timed: Collection[str]) -> str:
    """Other text is returned as it is. Only `timed` names take a time in brackets."""
    if not re.search(r"\\|\$|_\{", text):
        return text
    bare = re.sub(
        rf"\\({_LAYOUT.replace(' ', '|')})(?![A-Za-z])|\\[,;:! \\]|[$&~]", " ", plain_signs(text)
    )
    bare = re.sub(rf"\\(?:{_STYLES.replace(' ', '|')})\s*\{{([^{{}}]*)\}}", r" \1", bare)
    bare = re.sub(r"\\([{}%])", lambda found: {"{": "(", "}": ")"}.get(found[1], "%"), bare)
    reader = _Reader(_PIECE.findall(bare)[::-1], text, place, declared, timed)
    try:
        return reader.until("")
    except RecursionError:
        reader.fail("is nested too deeply. Move parts to [definitions]")


@dataclass
class _Reader:
    """`pieces` are those still to be read, the next one last."""

    pieces: list[str]
    text: str
    place: str
    declared: Collection[str]
    timed: Collection[str]

    @property
    def next(self) -> str:
        return self.pieces[-1] if self.pieces else ""

    def fail(self, reason: str) -> NoReturn:
        raise InputError(f"{self.place}: the LaTeX '{excerpt(self.text)}' {reason}.")

    def until(self, closing: str) -> str:
        """Factors side by side are a product."""
        result = ""
        after_value = False
        dividing = False
        while self.next != closing:
            if not self.pieces:
                self.fail(f"lacks a '{closing}'. Add it")
            piece = _SIGNS.get(self.next[1:], self.next) if self.next[0] == "\\" else self.next
            if piece in ("^", "**"):
                self.pieces.pop()
                result += f"^{self._argument()}"
            elif not (piece[0] in "\\." or piece[0].isalnum() or piece in _CLOSING):
                self.pieces.pop()
                result = result + (piece if piece in "*/" else f" {piece} ")
                after_value = False
                dividing = piece == "/"
            else:
                factors = self._factors()
                if dividing and (after_value or len(factors) > 1):
                    self.fail(
                        r"has a product after a /, which could be above or below the line. "
                        r"Use \frac"
                    )
                if after_value and factors[0][0].isdigit() and result[-1].isdigit():
                    self.fail("has two numbers side by side. Put a sign between them")
                result = result + "*" * after_value + "*".join(factors)
                after_value = True
        del self.pieces[len(self.pieces) - bool(closing) :]
        return " ".join(result.split())

    def _argument(self, *, one_digit: bool = False) -> str:
        if not self.pieces:
            self.fail("ends too soon. Complete it")
        if self.next in ("-", "+"):
            return f"({self.pieces.pop()}{self._argument()})"
        if one_digit and self.next.isdecimal() and len(self.next) > 1:
            self.pieces[-1:] = [self.next[1:], self.next[0]]
        if len(factors := self._factors()) > 1:
            self.fail("needs braces round a product in a power or a fraction. Add them")
        return factors[0]

    def _factors(self) -> list[str]:
        piece = self.pieces.pop()
        word = piece.removeprefix("\\")
        if piece in _CLOSING:
            inner = self.until(_CLOSING[piece])
            return [
                f"abs({inner})"
                if piece == "|"
                else inner
                if NAME.fullmatch(inner) or NUMBER.fullmatch(inner)
                else f"({inner})"
            ]
        if NUMBER.match(piece):
            return [piece]
        if piece[0] == "\\" and word in _FRACTIONS.split():
            return [f"({self._argument(one_digit=True)}/{self._argument(one_digit=True)})"]
        if word == "e" and self.next == "^" and "e" not in self.declared:
            self.pieces.pop()
            return [f"exp({self._argument()})"]
        if word in _OWN_FUNCTIONS and word not in self.declared:
            if self.next not in ("(", "{"):
                self.fail(f"needs brackets after {word}. Add them")
            return [f"{word.replace('arc', 'a')}({self.until(_CLOSING[self.pieces.pop()])})"]
        if (piece[0] == "\\" and word not in _LETTERS) or not word[:1].isalpha():
            self.fail(f"has {piece}, which is not read here. Write that part as in the manual")
        return self._names(_LETTERS[word] if piece[0] == "\\" else word)

    def _names(self, word: str) -> list[str]:
        while self.next == "_" and len(self.pieces) > 1:
            self.pieces.pop()
            parts = [self.pieces.pop()]
            while parts[0] == "{" and parts[-1] != "}" and self.pieces:
                parts.append(self.pieces.pop())
            subscript = "".join(
                "_"
                if part == ","
                else _LETTERS.get(part[1:], part)
                if part[0] == "\\"
                else part.strip("{}")
                for part in parts
            )
            # Without braces a subscript is one letter, unless the whole is a name.
            if (
                parts[0] != "{"
                and len(subscript) > 1
                and not _declared(f"{word}_{subscript}", self.declared)
                and self._ends_a_name(f"{word}_{subscript[0]}")
            ):
                self.pieces += _PIECE.findall(subscript[1:])[::-1]
                subscript = subscript[0]
            word += f"_{subscript}"
        whole = _declared(word, self.declared)
        names = [whole] if whole else product_of(word, [*self.declared, "t"]) or [word]
        timed = (
            self.next == "("
            and self.pieces[-2:-1] == ["t"]
            and self.pieces[-3:-2] in ([")"], ["-"], ["+"])
        )
        if names[-1] in self.timed and (timed or self.pieces[-3:] == [")", "0", "("]):
            self.pieces.pop()
            names[-1] += f"({self.until(')')})"
        return names

    def _ends_a_name(self, word: str) -> bool:
        return product_of(word, self.declared) is not None
