"""From a document to its system: in the compact form if it has one, and else written out."""

from typing import NamedTuple

import numpy as np

from ocp.errors import InputError
from ocp.language.core import as_written, to_core
from ocp.language.expansion import Expanded
from ocp.language.schema import Document
from ocp.model.compactness import beyond_compact, has_large_group, is_too_large_to_write_out
from ocp.model.equations import Equations
from ocp.model.references import check_references
from ocp.model.system import System, evaluate_system
from ocp.model.translation import constant_value_of, identity, parameter_values
from ocp.threads import one_at_a_time

Forms = dict[tuple[frozenset[str], bool], Equations]
_TOO_LARGE = (
    "groups: this needs the model written out term by term, and its groups are too large for "
    "that. It can be solved, compared, simulated and scanned. For the rest, join members into "
    "fewer groups."
)


class Compiled(NamedTuple):
    """A core, its equations in each form that has been asked for, and its system."""

    expanded: Expanded
    forms: Forms
    system: System


def equations_in(
    expanded: Expanded, forms: Forms, vanishing: frozenset[str], choosing: bool
) -> Equations:
    if (vanishing, choosing) not in forms:
        forms[vanishing, choosing] = Equations(expanded.document, vanishing, choosing)
    return forms[vanishing, choosing]


def compile_core(expanded: Expanded, forms: Forms) -> Compiled:
    with as_written(expanded.origins):
        p = np.array(list(_constants(expanded.document).values()))
        system = evaluate_system(equations_in(expanded, forms, frozenset(), False), p)
        lags = zip(system.equations.lags, system.delays, strict=True)
        if vanishing := frozenset(identity(lag.delay) for lag, delay in lags if delay == 0):
            system = evaluate_system(equations_in(expanded, forms, vanishing, False), p)
    return Compiled(expanded, forms, system)


def _constants(core: Document) -> dict[str, float]:
    """The parameters; each decision at its baseline; and the extremes, as yet unknown, at 0."""
    decisions = {
        name: (
            f"min(max({entry.get('baseline', entry.get('guess', 0))}, {entry.get('min', -1e300)}), "
            f"{entry.get('max', 1e300)})"
        )
        for name, entry in core.get("decisions", {}).items()
    }
    parameters = core.get("parameters", {})
    values = parameter_values(parameters)
    values |= {
        name: constant_value_of(parameters, source, f"decisions.{name}")
        for name, source in decisions.items()
    }
    return values | dict.fromkeys(core.get("extremes", {}), 0.0)


def compile_document(document: Document) -> Compiled:
    return _compact_form(document) or _checked(document, compact=False)


@one_at_a_time
def written_out(document: Document) -> Compiled:
    """Of a model that has a compact form, and so has no other fault than its size."""
    if is_too_large_to_write_out(document):
        raise InputError(_TOO_LARGE)
    try:
        return _checked(document, compact=False)
    except InputError:
        raise InputError(_TOO_LARGE) from None


def _compact_form(document: Document) -> Compiled | None:
    """None if the model has no coupling, or has something that the form cannot hold."""
    if not has_large_group(document):
        return None
    try:
        compiled = _checked(document, compact=True)
    except InputError:
        # It may name what only the written-out form has. If not, that form has the better words.
        if is_too_large_to_write_out(document):
            raise
        return None
    feature = beyond_compact(document, compiled.system)
    if feature and is_too_large_to_write_out(document):
        raise InputError(
            f"groups: a model with a matrix this large cannot have {feature}. Remove that, or "
            "join members into fewer groups."
        )
    return compiled if compiled.system.equations.couplings and not feature else None


def _checked(document: Document, *, compact: bool) -> Compiled:
    """With the names checked in the parts that the equations do not read."""
    compiled = compile_core(to_core(document, constant_value_of, compact=compact), {})
    with as_written(compiled.expanded.origins):
        check_references(compiled.expanded.document)
    return compiled
