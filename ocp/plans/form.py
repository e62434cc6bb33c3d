"""The one finite form to which every feature of a model is lowered.

A *plan* is a row of numbers: the decisions, a free final time, and each control's value in each of
its periods. A control without a hold is given even periods, which approximates it. The numbers are
*shares*: 0 is the lower bound and 1 the upper one.

A plan cuts the horizon into *phases* at its *breaks*: the instants at which a step switches, an
event happens, a period ends or a history runs out. Some breaks are fixed and some follow from the
decisions. Every plan has its own order of breaks, so no feature needs to know of another.
"""

from __future__ import annotations

from types import SimpleNamespace
from typing import NamedTuple

import casadi as ca
import numpy as np

from ocp import limits
from ocp.dynamics.breaks import model_edges
from ocp.dynamics.features import straight_in_time
from ocp.dynamics.timeline import merge
from ocp.errors import InputError
from ocp.model.equations import Equations, per_model
from ocp.model.system import System, evaluate_system
from ocp.numerics.compiled import Array, Pointwise, column
from ocp.numerics.piecewise import Piecewise
from ocp.numerics.quasirandom import quasirandom_points


class Controls(NamedTuple):
    """Those of many plans. Control j of plan b has `values[b, first[j] + k]` in its period k, of
    which there are `counts[j]`, each of the length `holds[b, j]`."""

    values: Array
    holds: Array
    first: np.ndarray
    counts: np.ndarray

    def at(self, elapsed: Array) -> Array:
        """Values[plan, instant, control], at the times `elapsed[plan, instant]` since the start."""
        period = np.clip(elapsed[..., None] // self.holds[:, None], 0, self.counts - 1)
        plans = np.arange(len(self.values))[:, None, None]
        return self.values[plans, self.first + period.astype(int)]


class Lowered(NamedTuple):
    """Many plans in the model's terms: their parameters `p[plan, :]`, the `settings` that follow
    from those, and their horizons, controls and `breaks[plan, break]`. The first breaks are the
    times of the events."""

    p: Array
    settings: SimpleNamespace
    start: Array
    end: Array
    controls: Controls
    breaks: Array


class PlanForm:
    """`system` has the `decisions` among its parameters, and `ranges` are their bounds. `sizes` are
    the controls' natural sizes, and `cells` the periods given to a control without a hold.

    `lower` and `upper` bound the shares, and are infinite on an open side. The first `scalars`
    shares are the decisions and the final time; `columns[j]` are those of control j.
    """

    def __init__(
        self, system: System, ranges: dict[str, tuple[float, float]], sizes: Array, cells: int
    ) -> None:
        self.system = system
        self.decisions = list(ranges)
        self.sizes = sizes
        equations = system.equations
        self._slots = [equations.parameter_names.index(name) for name in ranges]
        self._symbols = column([equations.p[slot] for slot in self._slots])
        bounds = [*ranges.values(), *[system.end_range] * equations.free_end]
        self.scalars = len(bounds)
        low, high = np.reshape(bounds, (-1, 2)).T
        baseline = np.append(system.p[self._slots], [system.end] * equations.free_end)
        self._scalar_bounds = (low, high)
        self.timed = self._find_times()
        self.of_unknown_size = ~np.isfinite(high - low) & ~self.timed & (baseline == 0)
        reach = np.where(self.timed, system.end - system.start, 2 * np.abs(baseline))
        reach = np.where(reach > 0, reach, 1.0)
        self._origin, self._unit = _origin_and_unit(low, high, baseline, reach)
        corners = np.clip(3 * quasirandom_points(32, self.scalars) - 1, 0, 1)
        self._count_periods(self._settings(self._parameters(corners)), cells)
        self.size = self.scalars + int(self.counts.sum())
        first = self.scalars + np.cumsum(self.counts) - self.counts
        self.columns = [np.arange(a, a + n) for a, n in zip(first, self.counts, strict=True)]
        low = np.append(low, np.repeat(system.lower, self.counts))
        high = np.append(high, np.repeat(system.upper, self.counts))
        self.lower = np.where(np.isfinite(low), 0.0, -np.inf)
        self.upper = np.where(np.isfinite(high), 1.0, np.inf)
        for control in np.flatnonzero(self.fixed):
            self.upper[self.columns[control]] = 0
        self._fixed_breaks = self._find_fixed_breaks()

    def _find_times(self) -> np.ndarray:
        """Which scalars move a break."""
        equations = self.system.equations
        times = ca.vertcat(equations.crossings, equations.settings["jump_times"])
        timed = [ca.depends_on(times, decision) for decision in self._symbols.elements()]
        return np.array(timed + [True] * equations.free_end, dtype=bool)

    def _count_periods(self, settings: SimpleNamespace, cells: int) -> None:
        """Enough for the longest horizon and the shortest hold that the decisions allow."""
        self.fixed = np.asarray((settings.lower == settings.upper).all(axis=0))
        self.held = np.isfinite(self.system.hold)
        horizon = settings.times[:, 2] - settings.times[:, 0]
        periods = np.ceil(horizon[:, None] / settings.hold.clip(1e-300) - 1e-9).max(axis=0)
        periods = np.minimum(np.where(self.held, periods, cells), limits.HOLD_PERIODS)
        self.counts = np.where(self.fixed, 1, periods).astype(int)
        periods = np.vstack([np.nan_to_num(settings.hold), self.counts])
        self._with_distinct_periods = np.unique(periods, axis=1, return_index=True)[1]

    @property
    def exact(self) -> bool:
        """Whether every admissible policy is a plan."""
        return bool((self.held | self.fixed).all())

    @property
    def weights(self) -> Array:
        """Of each share in a distance between plans: a whole control counts as one decision."""
        return np.append(np.ones(self.scalars), np.repeat(1 / self.counts, self.counts))

    def _parameters(self, plans: Array) -> Array:
        p = np.tile(self.system.p, (len(plans), 1))
        values = self._origin + plans[:, : self.scalars] * self._unit
        p[:, self._slots] = values[:, : len(self._slots)]
        return p

    def _settings(self, p: Array) -> SimpleNamespace:
        return _settings_function(self.system.equations)(p, np.empty(0))

    def lowered(self, plans: Array) -> Lowered:
        system = self.system
        p = self._parameters(plans)
        settings = self._settings(p)
        start = settings.times[:, 0]
        end = settings.times[:, 2]
        if system.equations.free_end:
            end = self._origin[-1] + plans[:, self.scalars - 1] * self._unit[-1]
        end = np.maximum(end, start + 1e-9 * (system.end - system.start))
        origin, unit = _origin_and_unit(settings.lower, settings.upper, system.baseline, self.sizes)
        owner = np.repeat(np.arange(system.m), self.counts)
        values = origin[:, owner] + plans[:, self.scalars :] * unit[:, owner]
        holds = np.where(self.held, settings.hold, (end - start)[:, None] / self.counts)
        controls = Controls(values, holds, np.cumsum(self.counts) - self.counts, self.counts)
        return Lowered(p, settings, start, end, controls, self._breaks(p, settings, start, holds))

    def _breaks(self, p: Array, settings: SimpleNamespace, start: Array, holds: Array) -> Array:
        system = self.system
        period_ends = [
            start[:, None] + holds[:, [control]] * np.arange(1, self.counts[control])
            for control in self._with_distinct_periods
        ]
        fixed = np.tile(self._fixed_breaks, (len(p), 1))
        breaks = np.hstack([settings.jump_times, self._switches(p), fixed, *period_ends])
        # A jump comes back in the rates one delay later.
        origins = np.column_stack([start, breaks])
        lags = [members[0] for _, members, _ in system.lag_groups]
        return np.hstack([breaks, *(origins + settings.delays[:, [lag]] for lag in lags)])

    def _switches(self, p: Array) -> Array:
        """The times of the steps and kinks that the decisions move."""
        function = _switch_function(self.system.equations, tuple(self._slots))
        if function is not None:
            return np.nan_to_num(function(p, np.empty(0)).times, nan=self.system.start)
        systems = (evaluate_system(self.system.equations, row) for row in p)
        found = [model_edges(system, max(system.end_range))[1:-1] for system in systems]
        width = max(map(len, found))
        return np.array(
            [np.pad(row, (0, width - len(row)), constant_values=np.inf) for row in found]
        )

    def _find_fixed_breaks(self) -> Array:
        """Those of the steps and series that are the same for two unrelated plans."""
        found = []
        for p in self._parameters(0.31 + 0.4 * quasirandom_points(2, self.scalars)):
            try:
                system = evaluate_system(self.system.equations, p)
            except InputError:
                system = self.system
            found.append(model_edges(system, max(system.end_range))[1:-1])
        return found[0][np.isclose(found[0][:, None], found[1], rtol=1e-12, atol=0).any(axis=1)]

    def decided(self, plan: Array) -> dict[str, float]:
        values = self._parameters(plan[None])[0, self._slots]
        return dict(zip(self.decisions, values.tolist(), strict=True))

    def policy(self, plan: Array) -> Piecewise:
        """The plan's controls, as steps in time."""
        lowered = self.lowered(plan[None])
        start = lowered.start.item()
        holds = lowered.controls.holds[0]
        ends = (start + hold * np.arange(n) for hold, n in zip(holds, self.counts, strict=True))
        edges = merge(np.array([start, lowered.end.item()]), *ends, spacing=1e-9)
        middles = (edges[:-1] + edges[1:]) / 2
        return Piecewise.steps(edges, lowered.controls.at(middles[None] - start)[0])

    def rescale(self, plan: Array) -> Array:
        """Measure each decision with an open side by its size in this plan. Return the plan
        anew."""
        values = self._origin + plan[: self.scalars] * self._unit
        low, high = self._scalar_bounds
        anchor = np.where(np.isfinite(low), low, np.where(np.isfinite(high), high, 0))
        reach = np.where(self.of_unknown_size, 2 * np.abs(values - anchor), 0)
        reach = np.where(reach > 0, reach, self._unit)
        self._origin, self._unit = _origin_and_unit(low, high, values, reach)
        return np.append((values - self._origin) / self._unit, plan[self.scalars :])

    def shares_of(self, values: Array, columns: np.ndarray | slice) -> Array:
        """The shares that stand for these values, in these columns of a plan."""
        system = self.system
        origin, unit = _origin_and_unit(system.lower, system.upper, system.baseline, self.sizes)
        origin = np.append(self._origin, np.repeat(origin, self.counts))
        unit = np.append(self._unit, np.repeat(unit, self.counts))
        return (values - origin[columns]) / np.where(unit > 0, unit, 1)[columns]


def _origin_and_unit(low: Array, high: Array, centre: Array, size: Array) -> tuple[Array, Array]:
    """A value is origin + share * unit. A range that is open gets the given size."""
    unit = np.where(np.isfinite(high - low), high - low, size)
    open_below = np.where(np.isfinite(high), high - unit, centre - unit / 2)
    return np.where(np.isfinite(low), low, open_below), unit


@per_model
def _settings_function(equations: Equations) -> Pointwise:
    return Pointwise([equations.p, ca.SX(0, 1)], **equations.settings)


@per_model
def _switch_function(equations: Equations, slots: tuple[int, ...]) -> Pointwise | None:
    """p -> the zeros of the crossings that read these parameters; None unless all are straight
    lines in time."""
    decisions = column([equations.p[slot] for slot in slots])
    moving = column([c for c in equations.crossings.elements() if ca.depends_on(c, decisions)])
    series = equations.clocks[equations.layout.both_times.stop :, 0]
    shifted_series = ca.depends_on(equations.settings["series_delays"], decisions)
    if shifted_series or ca.depends_on(moving, series) or not straight_in_time(equations, moving):
        return None
    zeros = -ca.substitute(moving, equations.t, ca.SX(0)) / ca.jacobian(moving, equations.t)
    inputs = [equations.p, ca.SX(0, 1)]
    # One of each, however often it is written: told by their values at arbitrary numbers.
    probe = 1 + quasirandom_points(2, equations.p.numel())[1]
    values = Pointwise(inputs, times=zeros)(probe, np.empty(0)).times
    _, first = np.unique(values.round(10), return_index=True)
    return Pointwise(inputs, times=column([zeros[index] for index in first.tolist()]))
