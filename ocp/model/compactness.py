"""Which models have a compact form, in which the sums over a large group are couplings."""

import math

import casadi as ca
import numpy as np

from ocp import limits
from ocp.language.couplings import LARGE_GROUP
from ocp.language.groups import Groups
from ocp.language.schema import Document
from ocp.model.system import System


def has_large_group(document: Document) -> bool:
    return any(len(labels) >= LARGE_GROUP for labels in Groups(document).labels.values())


def is_too_large_to_write_out(document: Document) -> bool:
    """Whether a matrix alone would pass the limits. Each entry brings five terms or more."""
    groups = Groups(document)
    sizes = (math.prod(len(groups.labels[g]) for g in shape) for shape in groups.shapes.values())
    return max(sizes, default=0) > min(limits.ENTRIES, limits.EXPANDED_TERMS / 5)


def is_oversized(system: System) -> bool:
    return system.n > limits.COLLOCATED_STATES or system.m > limits.COLLOCATED_CONTROLS


def only_by_products(system: System) -> bool:
    """Whether no method may form or factorise a matrix of all the states."""
    return bool(system.equations.couplings) or (
        is_oversized(system) and not beyond_explicit_steps(system)
    )


def beyond_compact(document: Document, system: System) -> str:
    """A feature of the model that the solvers of the compact form do not take; or nothing."""
    equations = system.equations
    features = {
        "decisions": document.get("decisions"),
        "levels": any("levels" in control for control in document.get("controls", {}).values()),
        "a sum that names a control": ca.depends_on(equations.couplings.terms, equations.u),
    }
    return next((name for name, used in features.items() if used), beyond_explicit_steps(system))


def beyond_explicit_steps(system: System) -> str:
    """A feature that needs more than plain Runge-Kutta steps over a fixed horizon; or nothing."""
    equations = system.equations
    features = {
        "decisions": equations.decision_count,
        "a max_change": np.isfinite(system.max_change).any(),
        "a delay": equations.lags,
        "an event, or a value at one time": equations.jumps,
        "a max or min over time": equations.extremes,
        "a free final time": equations.free_end,
        "a fractional order": system.fractional,
        "abs, min, max or step of a state or control": equations.kinked,
    }
    return next((name for name, used in features.items() if used), "")
