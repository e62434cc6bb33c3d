"""Self-contained HTML from blocks. The template escapes all text; figures are embedded."""

import base64
import platform
from dataclasses import dataclass
from importlib import metadata

import jinja2
from markupsafe import Markup
from matplotlib.figure import Figure

from ocp.formulas.notation import BREAK
from ocp.report.blocks import Block
from ocp.report.style import render

_PACKAGES = ("epiocp", "casadi", "numpy", "scipy", "sympy", "matplotlib")
_GOOD = ("optimal", "passed", "holds", "agree")
_BAD = ("inaccurate", "infeasible", "failed", "FAILED", "FAILS", "unchecked", "not confirmed")


@dataclass(frozen=True)
class Picture:
    image: str
    caption: str


@dataclass(frozen=True)
class Formula:
    """MathML in pieces, between which a narrow page may break the line."""

    pieces: list[Markup]


@dataclass(frozen=True)
class Subheading:
    heading: str


Part = list[Block | Picture | Formula | Subheading]


@dataclass(frozen=True)
class Chapter:
    title: str
    parts: dict[str, Part]


def picture(figure: Figure, caption: str) -> Picture:
    return Picture(base64.b64encode(render(figure, "svg")).decode(), caption)


def formula(mathml: str) -> Formula:
    """`mathml` comes from the typesetter, which has escaped every name in it."""
    return Formula([Markup(piece) for piece in mathml.split(BREAK)])


def versions() -> str:
    installed = ", ".join(f"{name} {metadata.version(name)}" for name in _PACKAGES)
    return (
        f"{installed}; Python {platform.python_version()} on "
        f"{platform.system()} {platform.machine()}."
    )


def _tone(cell: str) -> str:
    return "good" if cell in _GOOD else "bad" if cell in _BAD else "prose" if len(cell) > 30 else ""


def page(title: str, opening: Part, chapters: list[Chapter]) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("ocp.report"),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["tone"] = _tone
    template = environment.get_template("page.html")
    return template.render(title=title, opening=opening, chapters=chapters, versions=versions())
