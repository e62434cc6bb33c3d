"""The model that a fit integrates: the dynamics, with a running total or a reading for each
series."""

import functools
import itertools

import casadi as ca
import numpy as np

from ocp.dynamics.trajectory import constant_policy, points, simulate_policy
from ocp.errors import InputError
from ocp.fitting.data import Data
from ocp.language.names import fresh_name
from ocp.language.schema import declared_names
from ocp.model.flows import probe_points, probe_states, read_flows
from ocp.model.parameter_map import ParameterMap
from ocp.model.point import Instants
from ocp.model.problem import (
    Problem,
    core_sections,
    dynamics_alone,
    from_core,
    section_of,
    system_of,
)
from ocp.numerics.compiled import Array, Pointwise, column


class Observation:
    """`readings` holds, for each series, its value or its running total at a point."""

    def __init__(self, problem: Problem, data: Data) -> None:
        self.data = data
        self.names = list(section_of(problem, "fit")["estimate"])
        self.problem = _observed_problem(problem, float(data.times[-1]))
        self.map = ParameterMap(self.problem, self.names)
        self.system = system_of(self.problem)
        self.equations = equations = self.system.equations
        self.readings = column([c.left - c.right for c in equations.constraints["path"]])
        self.policy = constant_policy(self.system, self.system.baseline)
        settings = equations.settings
        if equations.state_switches:
            raise InputError(
                f"{equations.state_switches[0][0]}: a fit does not take step() of a state. "
                f"Smooth it: (1 + tanh(x/width))/2"
            )
        fixed = self.enter(ca.vertcat(equations.start, settings["baseline"]))
        for name in itertools.compress(self.names, fixed):
            raise InputError(
                f"fit.estimate.{name}: sets the start or a control's baseline, which stay as "
                f"they are in a fit. Give its role in the rates a parameter of its own."
            )
        acting = [
            equations.rates,
            equations.initial,
            equations.history,
            settings["orders"],
            self.readings,
            *(jump.after for jump in equations.jumps),
        ]
        timing = ca.vertcat(settings["delays"], settings["series_delays"], settings["jump_times"])
        for name in itertools.compress(self.names, ~self.enter(column([*acting, timing]))):
            raise InputError(
                f"fit.estimate.{name}: is not in the equations that are fitted. Take it out; "
                f"if it is a delay, give it a guess above 0."
            )
        timing = ca.vertcat(
            timing, *(c for c in equations.crossings.elements() if ca.is_linear(c, equations.t))
        )
        self.timed = self.enter(timing)

    def in_estimates(self, expression: ca.SX) -> ca.SX:
        return ca.substitute(expression, self.equations.p, self.map.expressions)

    def enter(self, expression: ca.SX) -> np.ndarray:
        """Which of the estimated parameters it depends on."""
        own = self.in_estimates(expression)
        return np.array([ca.depends_on(own, symbol) for symbol in self.map.symbols.elements()])

    @functools.cached_property
    def instants(self) -> Instants:
        """All at which a reading is needed. At the time of an event, it is the one before it."""
        start = self.system.start
        nudge = 1e-10 * (self.system.end - self.system.start)
        ends = [times for series in self.data.series for times in (series.times, series.since)]
        times = np.unique(np.concatenate(ends))
        return Instants(times, np.maximum(times - nudge, start + nudge))

    def means(self, readings: Array) -> list[Array]:
        """The mean of each value of each series, from readings[instant, series, ...]."""
        place = self.instants.times.searchsorted
        return [
            readings[place(series.times), k] - readings[place(series.since), k]
            if series.total
            else readings[place(series.times), k]
            for k, series in enumerate(self.data.series)
        ]

    @functools.cached_property
    def _read(self) -> Pointwise:
        return Pointwise([self.equations.point, self.equations.p], values=self.readings)

    def simulate(self, values: Array, tolerance: float, *, multistep: bool = False) -> list[Array]:
        """The means, by the integrator that runs any policy. Raises SimulationError."""
        system = self.map.system_at(values)
        path = simulate_policy(system, self.policy, tolerance, multistep=multistep)
        point = points(system, self.policy, path.states, self.instants)
        return self.means(self._read(point, system.p).values)

    def cumulative(self) -> list[str]:
        """The series that can only rise, being made of states that only gain or only lose."""
        gains, losses, _ = read_flows(self.system, controlled=False)
        point = probe_points(self.system, probe_states(self.system))[0]
        slopes = ca.Function(
            "slopes",
            [self.equations.point, self.equations.p],
            [ca.jacobian(self.readings, self.equations.x)],
        )
        return [
            series.name
            for series, own in zip(
                self.data.series, slopes(point, self.system.p).full(), strict=True
            )
            if not series.total
            and own.any()
            and not any(own[loss.state] > 0 for loss in losses)
            and not any(own[gain.state] < 0 for gain in gains)
        ]


def _observed_problem(problem: Problem, last: float) -> Problem:
    """Each reading stands in it as a constraint, which brings in the delays and series it reads."""
    core = core_sections(dynamics_alone(problem, events=True))
    core["states"] = {
        name: {key: own[key] for key in ("initial", "rate", "history", "order") if key in own}
        for name, own in core["states"].items()
    }
    readings = []
    start = system_of(problem).start
    for own in section_of(problem, "fit")["observe"].values():
        total = fresh_name("total", declared_names(core))
        if "total" in own:
            core["states"][total] = {"initial": 0, "rate": own["total"]}
        readings.append(f"{own.get('value', total)} <= 0")
    for control in core.get("controls", {}).values():
        control.pop("hold", None)
    core["time"]["end"] = last + 1e-6 * (last - start) * bool(core.get("events"))
    try:
        return from_core(core | {"objective": {}, "constraints": {"path": readings}}, problem)
    except InputError as error:
        if "no variable" in str(error):
            raise InputError(
                "fit.observe: a value reads no state. Write it in terms of one."
            ) from None
        raise
