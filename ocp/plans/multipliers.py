"""A polished plan's multipliers in the user's units, and what they say of each constraint."""

from typing import NamedTuple

import numpy as np

from ocp.dynamics.extremal import Multipliers
from ocp.dynamics.timeline import merge
from ocp.model.system import equalities
from ocp.numerics.compiled import Array
from ocp.numerics.piecewise import Piecewise
from ocp.plans.optimality import is_unique
from ocp.plans.polish import Polished

# A path constraint binds a plan at single instants. Each is kept as a pulse of this share of the
# horizon, so that the multipliers have the form that collocation gives them.
_PULSE = 1e-7
# Within this share of its scale, a constraint is at its limit.
_TIGHT = 1e-5


class Binding(NamedTuple):
    """Where a constraint is at its limit; its whole multiplier; and whether that is determined."""

    spans: tuple[tuple[float, float], ...]
    multiplier: float
    unique: bool


def read_multipliers(polished: Polished) -> tuple[Multipliers, list[Binding]]:
    """The path multipliers are followed by those of the extremes. The bindings are those of the
    path, integral and final constraints."""
    subproblem = polished.subproblem
    conditions = polished.conditions
    program = subproblem.program
    system = program.form.system
    units = program.units
    _, values, steps = subproblem.evaluate(conditions.point[None])
    edges = values.runs.edges[0]
    watched = np.arange(steps.shape[1])
    masses = conditions.multipliers[: steps.size].reshape(steps.shape) * units.cost / units.watched
    # An equality is watched both ways, and has the difference of the two multipliers.
    paths = len(system.equations.constraints["path"])
    equal = np.flatnonzero(equalities(system, "path"))
    owner = np.concatenate([np.arange(paths), equal, paths + np.arange(program.extremes)])
    masses[:, paths : paths + len(equal)] *= -1
    binding = np.nonzero(masses)
    when = values.runs.when[0, steps, watched][binding]
    count = paths + program.extremes
    density = _pulses(
        edges, steps[binding], when, masses[binding][:, None] * np.eye(count)[owner[binding[1]]]
    )

    entries = np.arange(steps.size).reshape(steps.shape)
    bindings = []
    for path in range(paths):
        tight = values.along[0, :, path] > -_TIGHT
        total = masses[:, owner == path].sum()
        unique = path in equal or is_unique(conditions, entries[:, path])
        spans = _spans(tight, values.runs.when[0, :, path], edges) if total or not unique else ()
        bindings.append(Binding(spans, float(total), unique))
    integrals = len(system.equations.constraints["integral"])
    totals = conditions.multipliers[steps.size :][: len(units.totals)] * units.cost / units.totals
    for index, total in enumerate(totals.tolist()):
        span = (float(edges[0 if index < integrals else -1]), float(edges[-1]))
        spans = (span,) if values.totals[0, index] > -_TIGHT else ()
        bindings.append(
            Binding(spans, total, is_unique(conditions, np.array([steps.size + index])))
        )
    return Multipliers(density, np.zeros(count), totals[:integrals], totals[integrals:]), bindings


def _pulses(edges: Array, steps: np.ndarray, when: Array, masses: Array) -> Piecewise:
    """A density with `masses[pulse, constraint]` at the instants, each within its step."""
    width = _PULSE * (edges[-1] - edges[0])
    # In a step of no length it goes just before, which is the side that the step has read.
    latest = np.maximum(edges[steps + 1] - width, edges[0])
    begins = np.minimum(np.maximum(when - width / 2, edges[steps]), latest)
    cuts = merge(edges[[0, -1]], begins, begins + width, spacing=_PULSE / 100)
    middles = (cuts[:-1] + cuts[1:])[:, None] / 2
    covers = (middles > begins) & (middles < begins + width)
    return Piecewise.steps(cuts, covers / (np.diff(cuts) @ covers) @ masses)


def _spans(tight: np.ndarray, when: Array, edges: Array) -> tuple[tuple[float, float], ...]:
    """From the first peak to the last, in each run of steps that reach the limit."""
    flips = np.flatnonzero(np.diff(np.concatenate([[0], tight, [0]])))
    spans = []
    for first, last in zip(flips[::2], flips[1::2], strict=True):
        # What is constant over a step has its peak at the start.
        level = last - first > 2 and (when[first:last] == edges[first:last]).all()
        spans.append((float(when[first]), float(edges[last] if level else when[last - 1])))
    return tuple(spans)
