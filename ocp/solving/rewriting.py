"""Problems with a feature rewritten into what the methods know."""

from collections.abc import Collection, Mapping

import casadi as ca
import numpy as np

from ocp.language.names import NAME, fresh_name
from ocp.language.schema import Document, declared_names
from ocp.model.constraint import Kind
from ocp.model.problem import (
    Problem,
    core_sections,
    fixed_decisions,
    from_core,
    levels_of,
    system_of,
)
from ocp.model.system import System
from ocp.numerics.compiled import column
from ocp.numerics.piecewise import Piecewise


def needs_lowering(problem: Problem) -> bool:
    return bool(fixed_decisions(problem) or rate_limited(system_of(problem)))


def lowered(problem: Problem) -> Problem:
    """Without fixed decisions or limits on the rate of a control."""
    if fixed := fixed_decisions(problem):
        problem = with_decisions_given(problem, fixed)
    return with_rates_as_controls(problem) if rate_limited(system_of(problem)) else problem


def _with_a_choice(core: Document, like: Problem) -> Problem:
    """A policy with no choice left is verified like any other, by a control that does nothing."""
    if not (core.get("controls") or core.get("decisions")):
        core = core | {"controls": {fresh_name("idle", declared_names(core)): {"min": 0, "max": 0}}}
    return from_core(core, like)


def decided_totals(problem: Problem, names: Collection[str]) -> dict[Kind, list[int]]:
    """The integral and final constraints that read nothing to be chosen but these decisions."""
    equations = system_of(problem).equations
    symbols = equations.translator.parameters
    others = [symbols[name] for name in problem.decisions if name not in names]
    chosen = column([equations.point[equations.layout.moving], equations.extreme_symbols, *others])
    kinds: tuple[Kind, ...] = ("integral", "final")
    return {
        kind: [
            index
            for index, constraint in enumerate(equations.constraints[kind])
            if not (equations.free_end or ca.depends_on(constraint.excess, chosen))
        ]
        for kind in kinds
    }


def with_decisions_given(problem: Problem, values: Mapping[str, float]) -> Problem:
    """These decisions become parameters, and the constraints on them alone are left to the
    audit."""
    core = core_sections(problem)
    constraints = system_of(problem).equations.constraints
    for kind, indices in decided_totals(problem, values).items():
        for index in indices:
            core["constraints"][kind].remove(constraints[kind][index].source)
    core["decisions"] = {k: entry for k, entry in core["decisions"].items() if k not in values}
    core["parameters"] = core.get("parameters", {}) | dict(values)
    return _with_a_choice(core, problem)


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
        entry = core["controls"].pop(name)
        rate = fresh_name(f"{name}_rate", taken)
        initial = entry.get("history", 0)
        if "t" in NAME.findall(str(initial)):
            initial = system.control_before(index)
        kept = {key: entry[key] for key in ("min", "max", "history") if key in entry}
        core["states"][name] = kept | {"initial": initial, "rate": rate}
        core["controls"][rate] = {"min": f"-({entry['max_change']})", "max": entry["max_change"]}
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
    return _with_a_choice(core, problem)


def is_core(problem: Problem) -> bool:
    """Whether the methods take the problem as it stands."""
    system = system_of(problem)
    return not (
        problem.decisions
        or levels_of(problem)
        or system.equations.extremes
        or rate_limited(system)
        or system.fractional
    )
