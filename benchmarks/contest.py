"""What every contestant is given, what it hands back, and how that is judged."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

import ocp
from ocp.dynamics.timeline import instants, subdivide
from ocp.dynamics.trajectory import SimulationError, constant_policy, simulate_policy
from ocp.language.expression import OPERATORS, Call, Chain, Name, Node, Sum, parse
from ocp.model.problem import system_of
from ocp.numerics.compiled import Array
from ocp.numerics.piecewise import Piecewise, lobatto_nodes


@dataclass(frozen=True)
class Setup:
    """Untuned: raw units and a constant guess. Tuned: scaled, from a simulation at `level` of the
    controls' range, on a mesh that may be `graded` like that simulation's steps."""

    intervals: int
    degree: int
    tuned: bool = False
    positive: bool = False
    level: float = 0.5
    graded: bool = False

    def __str__(self) -> str:
        extras = (
            [f"start {self.level:g}"] * self.tuned
            + ["x >= 0"] * self.positive
            + ["graded"] * self.graded
        )
        return ", ".join([f"{self.intervals} x {self.degree}", *extras])


@dataclass(frozen=True)
class Answer:
    """`controls[interval, node, control]` at `nodes` in [0, 1] of the intervals between `edges`."""

    success: bool
    objective: float
    edges: Array
    nodes: tuple[float, ...]
    controls: Array


class Task:
    """A catalogue problem as a peer's user would code it, with guess and scales made beforehand."""

    def __init__(self, name: str, setup: Setup) -> None:
        problem = ocp.load(name)
        self.setup = setup
        self.document = problem.to_dict()
        self.system = system_of(problem)
        self.states = problem.states
        self.controls = problem.controls
        self.parameters = problem.parameters
        system = self.system
        self.sign = self.system.equations.sign
        self.edges = np.linspace(system.start, system.end, setup.intervals + 1)
        self.control_guess = system.lower + setup.level * (system.upper - system.lower)
        self.state_guess = Piecewise.steps(self.edges[[0, -1]], system.initial[None])
        self.scale = np.ones(system.n)
        self.cost_scale = 1.0
        if setup.tuned:
            path = simulate_policy(system, constant_policy(system, self.control_guess), 1e-7)
            self.state_guess = path.states
            self.scale = path.states.peak
            self.cost_scale = abs(path.objective)
            if setup.graded:
                steps = path.states.edges
                progress = np.linspace(0, 1, len(steps)) + (steps - steps[0]) / np.ptp(steps)
                self.edges = np.interp(np.linspace(0, 2, setup.intervals + 1), progress, steps)

    def right_sides(
        self, x: Sequence[Any], u: Sequence[Any], past: Callable[[str, float], Any] | None = None
    ) -> tuple[list[Any], Any]:
        """The rates and the running cost, in whatever kind of number the peer computes with."""
        values = self.parameters | dict(zip([*self.states, *self.controls], [*x, *u], strict=True))

        def value(node: Node) -> Any:
            match node:
                case Name(name):
                    return (
                        values[name]
                        if name in values
                        else value(_parsed(self.document["definitions"][name]))
                    )
                case Call(name, (Chain(_, ((_, delay),)),)) if past:
                    return past(name, value(delay))
                case Call() | Sum():
                    raise NotImplementedError("has no delays")
                case Chain(first, rest):
                    return functools.reduce(
                        lambda total, step: OPERATORS[step[0]](total, value(step[1])),
                        rest,
                        value(first),
                    )
            return int(node) if node.is_integer() else node

        rates = [value(_parsed(state["rate"])) for state in self.document["states"].values()]
        return rates, value(_parsed(self.document["objective"]["running"]))


@functools.cache
def _parsed(text: str) -> Node:
    return parse(text, "model")


def error_of(name: str, answer: Answer, optimum: float) -> float:
    """The worse of the errors in the J reported and in the J that the control, clipped to its
    bounds, really gives."""
    system = system_of(ocp.load(name))
    if not (np.isfinite(answer.controls).all() and np.isfinite(answer.objective)):
        return np.inf
    policy = Piecewise.through(answer.edges, answer.nodes, answer.controls)
    if len(answer.nodes) > 2:
        edges = subdivide(answer.edges, np.full(len(answer.edges) - 1, 6))
        nodes = lobatto_nodes(4)
        policy = Piecewise.through(
            edges, nodes, np.clip(policy(*instants(edges, nodes)), system.lower, system.upper)
        )
    try:
        real = simulate_policy(system, policy).objective
    except SimulationError:
        return np.inf
    return max(abs(real - optimum), abs(answer.objective - optimum)) / abs(optimum)
