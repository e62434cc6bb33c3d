"""Problems with a feature rewritten into what the methods know."""

from collections.abc import Mapping

import numpy as np

from ocp.language.names import NAME, fresh_name
from ocp.language.schema import declared_names
from ocp.model.problem import (
    Problem,
    core_sections,
    fixed_decisions,
    from_core,
    system_of,
)
from ocp.model.system import System
from ocp.numerics.piecewise import Piecewise


def rewritten(problem: Problem) -> Problem | None:
    """Without fixed decisions or rate limits, and with something to choose; None if it is so
    already."""
    system = system_of(problem)
    if fixed := fixed_decisions(problem):
        return with_decisions_given(problem, fixed)
    if rate_limited(system):
        return with_rates_as_controls(problem)
    if not (system.m or problem.decisions):
        # A policy with no choice left is verified like any other.
        core = core_sections(problem)
        idle = {fresh_name("idle", declared_names(core)): {"min": 0, "max": 0}}
        return from_core(core | {"controls": idle}, problem)
    return None


def with_decisions_given(problem: Problem, values: Mapping[str, float]) -> Problem:
    """These decisions become parameters."""
    core = core_sections(problem)
    core["decisions"] = {name: own for name, own in core["decisions"].items() if name not in values}
    return from_core(core | {"parameters": core.get("parameters", {}) | dict(values)}, problem)


def rate_limited(system: System) -> list[int]:
    """The controls with a `max_change` and no hold."""
    return np.flatnonzero(np.isfinite(system.max_change) & np.isnan(system.hold)).tolist()


def with_rates_as_controls(problem: Problem) -> Problem:
    """A control that may change only so fast is a state, and its rate is the control."""
    core = core_sections(problem)
    system = system_of(problem)
    taken = declared_names(core)
    for index in rate_limited(system):
        name = problem.controls[index]
        own = core["controls"].pop(name)
        rate = fresh_name(f"{name}_rate", taken)
        initial = own.get("history", 0)
        if "t" in NAME.findall(str(initial)):
            initial = system.control_before(index)
        kept = {key: own[key] for key in ("min", "max", "history") if key in own}
        core["states"][name] = kept | {"initial": initial, "rate": rate}
        core["controls"][rate] = {"min": f"-({own['max_change']})", "max": own["max_change"]}
    return from_core(core, problem)


def with_controls_given(problem: Problem, given: Mapping[str, Piecewise]) -> Problem:
    """These step controls become series."""
    core = core_sections(problem)
    system = system_of(problem)
    # A delay looks back on the history, in steps as long as the control's own.
    for name, steps in given.items():
        index = problem.controls.index(name)
        count = int(system.delays.max(initial=0) / system.hold[index]) + 1
        early = system.start - system.hold[index] * np.arange(count, 0, -1)
        history = system.history(*[early + system.hold[index] / 2] * 2)[:, system.n + index]
        del core["controls"][name]
        core.setdefault("series", {})[name] = {
            "times": [*early.tolist(), *steps.edges[:-1].tolist()],
            "values": [*history.tolist(), *steps.coefficients.ravel().tolist()],
            "between": "hold",
        }
    return from_core(core, problem)
