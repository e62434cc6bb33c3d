"""Self-contained HTML from blocks. The template escapes all text; figures are embedded."""

import base64
import platform
from importlib import metadata

import jinja2
from markupsafe import Markup

from ocp.formulas.notation import BREAK, MathML
from ocp.report.blocks import Block, Chapter, Equation, Picture, Symbol
from ocp.report.style import laid_out, render

_PACKAGES = ("epiocp", "casadi", "numpy", "scipy", "sympy", "matplotlib")
_GOOD = ("optimal", "passed", "holds", "agree")
_BAD = ("inaccurate", "infeasible", "failed", "FAILED", "FAILS", "unchecked", "not confirmed")
# Inches. A wider figure scrolls on a phone, where its labels would be too small if it shrank.
_FITS_A_PHONE = 6


def versions() -> str:
    installed = ", ".join(f"{name} {metadata.version(name)}" for name in _PACKAGES)
    return (
        f"{installed}; Python {platform.python_version()} on {platform.system()} "
        f"{platform.machine()}."
    )


def _tone(cell: str) -> str:
    return "good" if cell in _GOOD else "bad" if cell in _BAD else "prose" if len(cell) > 30 else ""


def _cell(cell: str) -> str:
    """The notation escapes every name that it writes."""
    return Markup(f"<math>{MathML().name(cell)}</math>") if isinstance(cell, Symbol) else cell


def _pieces(equation: Equation) -> list[Markup]:
    """Between them, a narrow page may break the line."""
    return [Markup(piece) for piece in "".join(equation.write(MathML())).split(BREAK)]


def _source(picture: Picture, kind: str) -> str:
    image = base64.b64encode(render(laid_out(picture.figure), kind, dpi=100)).decode()
    return f"data:image/{kind}{'+xml' * (kind == 'svg')};base64,{image}"


def _template(name: str) -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("ocp.report"),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"tone": _tone, "cell": _cell, "pieces": _pieces, "source": _source}
    environment.tests["wide"] = lambda picture: picture.figure.get_figwidth() > _FITS_A_PHONE
    return environment.get_template(name)


def page(title: str, opening: list[Block], chapters: list[Chapter]) -> str:
    return _template("page.html").render(
        title=title, opening=opening, chapters=chapters, versions=versions()
    )


def fragment(title: str, blocks: list[Block]) -> str:
    """For a notebook's cell."""
    return _template("cell.html").render(title=title, blocks=blocks)
