"""Self-contained HTML from blocks. The template escapes all text; figures are embedded."""

import base64
import platform
from importlib import metadata

import jinja2
from markupsafe import Markup

from ocp.formulas.notation import BREAK, MathML
from ocp.report.blocks import Block, Equation, Math, Picture, Reference, Rich, Strong
from ocp.report.style import laid_out, render
from ocp.report.terminal import printable
from ocp.report.wording import current_language, decimal_mark, tr

_PACKAGES = ("epiocp", "casadi", "numpy", "scipy", "sympy", "matplotlib")
_GOOD = ("optimal", "passed", "holds", "agree")
_BAD = ("inaccurate", "infeasible", "failed", "FAILED", "FAILS", "unchecked", "not confirmed")
# Inches. A wider figure scrolls on a phone, where its labels would be too small if it shrank.
_FITS_A_PHONE = 6


def versions() -> str:
    installed = ", ".join(f"{name} {metadata.version(name)}" for name in _PACKAGES)
    return (
        f"{installed}; Python {platform.python_version()}; {platform.system()} "
        f"{platform.machine()}."
    )


def _tone(cell: str) -> str:
    if cell in map(tr, _GOOD):
        return "good"
    return "bad" if cell in map(tr, _BAD) else "prose" if len(cell) > 30 else ""


def _inline(text: str) -> Markup:
    """The notation escapes every name that it writes."""
    match text:
        case Rich():
            return Markup().join(map(_inline, text.parts))
        case Math():
            pieces = text.write(MathML(decimal_mark())).split(BREAK)
            return Markup("<wbr>".join(f"<math>{piece}</math>" for piece in pieces))
        case Reference():
            return Markup('<a href="#{}">{}</a>').format(text.target, str(text))
        case Strong():
            return Markup("<strong>{}</strong>").format(str(text))
    return Markup.escape(printable(text))


def _pieces(equation: Equation) -> list[Markup]:
    """Between them, a narrow page may break the line."""
    return [Markup(piece) for piece in "".join(equation.write(MathML(decimal_mark()))).split(BREAK)]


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
    environment.filters |= {
        "tone": _tone,
        "inline": _inline,
        "pieces": _pieces,
        "source": _source,
        "tr": tr,
    }
    environment.tests["wide"] = lambda picture: picture.figure.get_figwidth() > _FITS_A_PHONE
    return environment.get_template(name)


def page(title: str, blocks: list[Block]) -> str:
    return _template("page.html").render(
        title=printable(title), blocks=blocks, language=current_language()
    )


def fragment(title: str, blocks: list[Block]) -> str:
    """For a notebook's cell."""
    return _template("cell.html").render(title=title, blocks=blocks)
