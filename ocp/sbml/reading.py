"""Opening an SBML file, and what it says of itself: its units and its citation."""

from __future__ import annotations

import html
import itertools
import math
import re
from typing import Any

from ocp import limits
from ocp.errors import InputError, excerpt
from ocp.files import StrPath, read_text

_SECONDS = {
    "seconds": 1,
    "minutes": 60,
    "hours": 3600,
    "days": 86400,
    "weeks": 604800,
    "months": 2.63e6,
    "years": 3.156e7,
}
# These only draw a model.
_HARMLESS_PACKAGES = ("layout", "render", "groups", "l3v2extendedmath")
_DEEPEST = 400


def read_sbml(path: StrPath) -> Any:
    """The document, which owns its model and must outlive it."""
    try:
        import libsbml
    except ImportError:
        raise InputError(
            "reading SBML needs libSBML. Install this package with its extra: pip install "
            '".[sbml]".'
        ) from None
    text = read_text(path, limits.SBML_BYTES).lstrip()
    if "<!DOCTYPE" in text or "<!ENTITY" in text:
        raise InputError(
            "declares a DOCTYPE or entities, which could read other files. SBML needs none; "
            "remove them."
        )
    if re.search(r"<COPASI[\s>]", text[:3000]) and "<sbml" not in text[:3000]:
        raise InputError("is in COPASI's own format. Save it with File, Export SBML.")
    tags = re.findall(r"<(/?)[^<>?!][^<>]*?(/?)>", text)
    if (
        max(
            itertools.accumulate(-1 if end else 0 if empty else 1 for end, empty in tags), default=0
        )
        > _DEEPEST
    ):
        raise InputError(f"is nested deeper than {_DEEPEST} levels. Is it the right file?")
    document = libsbml.readSBMLFromString(
        '<?xml version="1.0" encoding="UTF-8"?>' + re.sub(r"^<\?xml[^>]*\?>", "", text)
    )
    errors = [document.getError(k) for k in range(document.getNumErrors())]
    # Faults in notes and annotations are common, and change no equation.
    grave = [
        own
        for own in errors
        if own.isFatal() or (own.isError() and (own.isXML() or 10200 < own.getErrorId() < 10300))
    ]
    if grave or document.getModel() is None:
        reason = (
            f"line {grave[0].getLine()}: {excerpt(grave[0].getShortMessage())}"
            if grave
            else "it holds no model"
        )
        raise InputError(f"is not readable SBML ({reason}). Download or export it again.")
    used = [document.getPlugin(k).getPackageName() for k in range(document.getNumPlugins())]
    used += [document.getUnknownPackagePrefix(k) for k in range(document.getNumUnknownPackages())]
    for package in used:
        if package not in _HARMLESS_PACKAGES and (
            package == "fbc" or document.getPackageRequired(package)
        ):
            raise InputError(
                f"uses the SBML package '{package}', which is not translated. Export it "
                f"flattened, as core SBML."
            )
    return document


def unit_of_time(model: Any) -> str | None:
    import libsbml

    name = model.getTimeUnits() or "time"
    if (definition := model.getUnitDefinition(name)) is None:
        return "seconds" if name == "second" else None
    units = list(definition.getListOfUnits())
    if len(units) != 1 or units[0].getKind() != libsbml.UNIT_KIND_SECOND:
        return None
    seconds = units[0].getMultiplier() * 10.0 ** units[0].getScale()
    return next(
        (word for word, own in _SECONDS.items() if math.isclose(seconds, own, rel_tol=0.02)),
        f"{seconds:g} s",
    )


def unit_name(model: Any, element: Any) -> str:
    name = (
        element.getSubstanceUnits() if element.getElementName() == "species" else element.getUnits()
    )
    definition = model.getUnitDefinition(name) if name else None
    return (definition and definition.getName()) or name


def citation(model: Any) -> str:
    import libsbml

    links = [
        term.getResourceURI(k)
        for term in model.getCVTerms() or ()
        for k in range(term.getNumResources())
        if term.getQualifierType() == libsbml.MODEL_QUALIFIER
        or term.getBiologicalQualifierType() == libsbml.BQB_IS_DESCRIBED_BY
    ]
    return "; ".join(dict.fromkeys(filter(None, [model.getName(), *links])))


def notes_of(model: Any) -> str:
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", model.getNotesString())).split())
