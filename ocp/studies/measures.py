"""What a policy costs and averts, and the peak that it leaves."""

from typing import NamedTuple

import casadi as ca
import numpy as np

from ocp.dynamics.jumps import jump_map, point_before
from ocp.dynamics.peaks import with_true_extremes
from ocp.dynamics.timeline import instants
from ocp.dynamics.trajectory import Trajectory, points
from ocp.model.infection import find_infection, listed
from ocp.model.problem import Problem, section_of, system_at, system_of
from ocp.numerics.compiled import Pointwise, column
from ocp.numerics.piecewise import gauss_rule, lobatto_nodes
from ocp.results.result import plain
from ocp.results.simulation import Simulation, trajectory_of
from ocp.results.solution import Solution


class Measured(NamedTuple):
    """`cost` and `averted` are differences from the run without control."""

    cost: float | None = None
    averted: float | None = None
    peak: float | None = None


def control_cost(problem: Problem) -> tuple[ca.SX, ca.SX]:
    """What the controls and decisions add, over their baseline, to the running and the terminal
    cost."""
    system = system_of(problem)
    equations = system.equations
    decided = [equations.parameter_names.index(name) for name in problem.decisions]
    decisions = column([equations.p[k] for k in decided])
    sources = zip(equations.lags, equations.lag_sources, strict=True)
    lags = [(lag.symbol, source - system.n) for lag, source in sources if source >= system.n]
    symbols = column([equations.u, *(symbol for symbol, _ in lags), decisions])
    controls = [*range(system.m), *(control for _, control in lags)]
    idle = ca.SX(np.append(system.baseline[controls], system.p[decided]))
    running = equations.running - ca.substitute(equations.running, symbols, idle)
    once = ca.SX(0)
    if ca.depends_on(equations.terminal, decisions):
        once = equations.terminal - ca.substitute(
            equations.terminal, decisions, ca.SX(system.p[decided])
        )
    return equations.sign * running, equations.sign * once


class Measure:
    """Integrates the cost, and the burden whose reduction is the effect."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.system = system = system_of(problem)
        equations = system.equations
        given = section_of(problem, "strategies")
        infection = find_infection(problem)
        self.counted = infection.counted
        notes = []
        if "cost" in given:
            cost = equations.expression(given["cost"], "strategies.cost")
            once = ca.SX(0)
            notes.append(f"Cost is the integral of {given['cost']}, less that without control.")
        else:
            cost, once = control_cost(problem)
            notes.append(
                "Cost is the part of the running cost that the controls add over their baseline."
            )
        if not once.is_zero():
            notes.append("What the decisions add to the terminal cost is added.")
        self._once = Pointwise([equations.point, equations.p], value=once)
        if any(not jump.cost.is_zero() for jump in equations.jumps):
            notes.append("The costs of events are added.")
        if "effect" in given:
            burden = equations.expression(given["effect"], "strategies.effect")
            notes.append(f"Effect is the fall in the integral of {given['effect']}.")
        elif infection.new.is_zero():
            burden = ca.SX(np.nan)
            notes += [
                *infection.notes,
                "So there is no effect to rank by; [strategies] effect can define one.",
            ]
        else:
            burden = infection.incidence
            names = listed(problem, infection.counted)
            notes += [
                f"Effect is the fall in new infections over the horizon; it and the peak "
                f"count {names}.",
                *infection.notes,
            ]
        self.notes = tuple(notes)
        self._integrands = Pointwise(
            [equations.point, equations.p], values=ca.vertcat(cost, burden)
        )

    def totals(self, result: Solution | Simulation) -> np.ndarray:
        """The cost and the burden."""
        path = trajectory_of(result)
        system = (
            system_at(self.problem, result.decisions)
            if isinstance(result, Solution)
            else self.system
        )
        edges = path.states.edges
        nodes, weights = gauss_rule(10)
        point = points(system, path.policy, path.states, instants(edges, nodes))
        totals = np.diff(edges) @ (weights @ self._integrands(point, system.p).values)
        for time, kinds in system.jumps:
            before = point_before(system, path.policy, path.states, time)
            totals[0] += jump_map(system.equations, kinds).forward(before, system.p).cost.item()
        system, _ = with_true_extremes(system, path)
        last = system.steady(path.end, path.states.final, path.policy.final)
        totals[0] += self._once(last, system.p).value.item()
        return totals

    def of(self, result: Solution | Simulation, baseline: Simulation) -> Measured:
        if isinstance(result, Solution) and self.system.equations.free_end:
            baseline = result.baseline
        if result._trajectory is None or baseline._trajectory is None:
            return Measured()
        cost, added = plain(self.totals(result) - self.totals(baseline))
        return Measured(
            cost, None if added is None else 0.0 - added, peak_of(result._trajectory, self.counted)
        )


def peak_of(path: Trajectory, counted: list[int]) -> float | None:
    return (
        float(path.states.at(lobatto_nodes(201))[..., counted].sum(axis=-1).max())
        if counted
        else None
    )
