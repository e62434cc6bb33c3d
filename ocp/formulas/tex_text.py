"""Users' text as LaTeX text, which pdfLaTeX sets with its basic fonts."""

import unicodedata

from ocp.language.names import GREEK

_CAPITALS = "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
# The Greek letters that TeX writes with Latin ones.
_LOOKALIKES = dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True))
_MATHEMATICS = {
    **{"±": r"\pm", "∓": r"\mp", "×": r"\times", "÷": r"\div", "·": r"\cdot", "•": r"\bullet"},
    **{"≤": r"\le", "≥": r"\ge", "≠": r"\ne", "≈": r"\approx", "∼": r"\sim", "≡": r"\equiv"},
    **{"→": r"\to", "←": r"\gets", "↔": r"\leftrightarrow", "⇒": r"\Rightarrow", "∞": r"\infty"},
    **{"∂": r"\partial", "∑": r"\sum", "∫": r"\int", "√": r"\surd", "∈": r"\in", "∆": r"\Delta"},
    **{"°": r"^\circ", "′": "'", "″": "''", "‰": r"^0\!/\!_{00}", "«": r"\ll", "»": r"\gg"},
    **{"£": r"\mathsterling", "§": r"\mathsection", "†": r"\dagger", "∗": "*"},
    **{raised: f"^{{{sign}}}" for raised, sign in zip("⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻", "0123456789+-", strict=True)},
    **{lowered: f"_{{{sign}}}" for lowered, sign in zip("₀₁₂₃₄₅₆₇₈₉", "0123456789", strict=True)},
}
_SIGNS = {
    **{sign: f"\\{sign}" for sign in "&%$#_{}"},
    **{sign: rf"\ensuremath{{{command}}}" for sign, command in _MATHEMATICS.items()},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", '"': "''"},
    **{
        "–": "--",
        "—": "---",
        "−": r"\ensuremath{-}",
        "‐": "-",
        "⁄": "/",
        "‘": "`",
        "’": "'",
        "“": "``",
        "”": "''",
    },
    **{"ß": r"\ss{}", "æ": r"\ae{}", "Æ": r"\AE{}", "œ": r"\oe{}", "Œ": r"\OE{}", "ı": r"\i{}"},
    **{"ø": r"\o{}", "Ø": r"\O{}", "ł": r"\l{}", "Ł": r"\L{}", "€": "EUR", "©": "(c)", "®": "(R)"},
    **_LOOKALIKES,
}
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0323\u0327",
        "`'^~=u.\"rHvdc",
        strict=True,
    )
)


def greek_command(name: str) -> str | None:
    """TeX's command for the letter of this name, if it has one."""
    if (
        name in GREEK.values()
        and name != "omicron"
        and (name.islower() or name in _CAPITALS.split())
    ):
        return r"\varepsilon " if name == "epsilon" else f"\\{name} "
    return None


def tex_text(text: str) -> str:
    """What cannot be set appears as its code point."""
    return "".join(map(_letter, " ".join(unicodedata.normalize("NFC", text).split())))


def _letter(letter: str) -> str:
    if letter in _SIGNS:
        return _SIGNS[letter]
    if " " <= letter <= "~":
        return letter
    if command := greek_command(GREEK.get(letter, "")):
        return rf"\ensuremath{{{command}}}"
    base, *marks = list(unicodedata.normalize("NFD", letter))
    if marks and base.isascii() and base.isalpha() and set(marks) <= _ACCENTS.keys():
        for mark in marks:
            base = f"\\{_ACCENTS[mark]}{{{base}}}"
        return base
    if (plain := unicodedata.normalize("NFKC", letter)) != letter:
        return "".join(map(_letter, plain))
    return f"[U+{ord(letter):04X}]"
