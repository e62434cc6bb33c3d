"""A model's equations as CasADi SX, with the parameters left as symbols."""

import copy
import dataclasses
import functools
import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, Literal, TypeVar

import casadi as ca
import numpy as np

from ocp.errors import InputError
from ocp.language.expression import split_relation
from ocp.language.schema import Document
from ocp.model.offsets import split_offset
from ocp.model.point import PointLayout
from ocp.model.translation import Translator

Kind = Literal["path", "integral", "final"]
Built = TypeVar("Built")


@dataclass(frozen=True, eq=False)
class Constraint:
    """`left relation right`; an integral constraint integrates `left` first."""

    text: str
    left: ca.SX
    relation: str
    right: ca.SX
    bounded_state: int | None = None

    @property
    def equality(self) -> bool:
        return self.relation == "=="

    @property
    def orientation(self) -> float:
        return -1.0 if self.relation == ">=" else 1.0

    @property
    def excess(self) -> ca.SX:
        """Positive where an inequality is broken."""
        return self.orientation * (self.left - self.right)


def column(items: list[ca.SX]) -> ca.SX:
    return ca.densify(ca.vertcat(ca.SX(0, 1), *items))


class Equations:
    """Rates, costs and constraints at one `point`, which `layout` describes.

    `running` and `terminal` are as written. Solvers minimise the *cost*, `cost_rate` and
    `cost_at_end`: J without its `fixed_` terms, which no policy changes, and negated if maximised.
    `vanishing` names the delays that are zero, which are then no delays at all.
    """

    def __init__(self, document: Document, vanishing: frozenset[str] = frozenset()) -> None:
        states, controls = document["states"], document.get("controls", {})
        self.state_names, self.control_names = list(states), list(controls)
        self.parameter_names = list(document.get("parameters", {}))
        parameters = {name: ca.SX.sym(name) for name in self.parameter_names}
        variables = {name: ca.SX.sym(name) for name in [*states, *controls]}
        self.translator = Translator(
            parameters, variables, document.get("definitions", {}), vanishing=vanishing
        )
        self.t, self.inside = self.translator.t, self.translator.inside
        self.p = column(list(parameters.values()))
        self.x = column([variables[name] for name in states])
        self.u = column([variables[name] for name in controls])
        self.compiled: dict[Hashable, Any] = {}

        translate = self.translator.translate
        self.rates = column([translate(s["rate"], f"states.{n}.rate") for n, s in states.items()])
        objective = document.get("objective", {})
        self.has_objective = "running" in objective or "terminal" in objective
        self.sign = -1.0 if objective.get("sense") == "maximize" else 1.0
        self.running = translate(objective.get("running", 0), "objective.running")
        self.terminal = self._final(objective.get("terminal", 0), "objective.terminal")
        self.constraints: dict[Kind, list[Constraint]] = {"path": [], "integral": [], "final": []}
        self._read_state_limits(states)
        self._read_constraints(document.get("constraints", {}))
        self._read_settings(document)

        self.lags = list(self.translator.lags.values())
        self.lag_sources = [list(variables).index(lag.name) for lag in self.lags]
        self.z = column([lag.symbol for lag in self.lags])
        self.settings["delays"] = column([lag.delay for lag in self.lags])
        self.events = column(self.translator.events)
        self.state_switches = list(self.translator.state_switches)
        self.kinked = self.translator.kinked
        self.used = set(self.translator.used)
        self.layout = PointLayout(len(states), len(controls), self.lag_sources)
        self.point = self.layout.symbols(self.t, self.inside, self.x, self.u, self.z)
        self.inputs = self.point[self.layout.inputs.tolist()]
        self.clocks = self.point[self.layout.clocks]
        # With a free final time, a term of time alone is a price on that time.
        chosen = self.point if self.free_end else self.point[self.layout.moving]
        running, self.fixed_running = split_offset(self.running, chosen)
        terminal, self.fixed_terminal = split_offset(self.terminal, chosen)
        if self.free_end:
            running, self.fixed_running = self.running, ca.SX(0)
        self.cost_rate, self.cost_at_end = self.sign * running, self.sign * terminal

    @property
    def along(self) -> ca.SX:
        """All that is evaluated along a trajectory."""
        return ca.vertcat(self.cost_rate, self.rates, self.excess("path"), self.integrands)

    def rewritten(
        self, change: Callable[[list[ca.SX]], list[ca.SX]], *, at_end: bool
    ) -> "Equations":
        """A copy, with `change` made to what is evaluated along the path, or at the end."""
        other, kinds = copy.copy(self), ("final",) if at_end else ("path", "integral")
        names = ["cost_at_end"] if at_end else ["cost_rate", "rates"]
        constraints = [
            c for kind, items in self.constraints.items() if kind in kinds for c in items
        ]
        sides = [side for c in constraints for side in (c.left, c.right)]
        changed = iter(change([*(getattr(self, name) for name in names), *sides]))
        for name in names:
            setattr(other, name, next(changed))
        other.constraints, other.compiled = (
            {
                kind: [
                    dataclasses.replace(c, left=next(changed), right=next(changed))
                    if kind in kinds
                    else c
                    for c in items
                ]
                for kind, items in self.constraints.items()
            },
            {},
        )
        return other

    def excess(self, kind: Kind) -> ca.SX:
        return column([constraint.excess for constraint in self.constraints[kind]])

    @property
    def integrands(self) -> ca.SX:
        return column([c.orientation * c.left for c in self.constraints["integral"]])

    @property
    def allowances(self) -> ca.SX:
        """What each of the `integrands` may add up to."""
        return column([c.orientation * c.right for c in self.constraints["integral"]])

    def expression(self, source: str | float, place: str) -> ca.SX:
        allowed = "the model's variables, with the delays that its equations already have"
        return self._restricted(source, place, allowed, self.point)

    def constant(self, source: str | float, place: str) -> ca.SX:
        return self._restricted(source, place, "numbers and parameters")

    def _of_time(self, source: str | float, place: str) -> ca.SX:
        return self._restricted(source, place, "t, numbers and parameters", self.t, self.inside)

    def _final(self, source: str | float, place: str) -> ca.SX:
        allowed = "final states, t and parameters, but no controls or delays"
        value = self._restricted(source, place, allowed, self.t, self.inside, self.x)
        return ca.substitute(value, self.inside, self.t)

    def _restricted(self, source: str | float, place: str, words: str, *allowed: ca.SX) -> ca.SX:
        if not isinstance(source, str):
            return ca.SX(float(source))
        value = self.translator.translate(source, place)
        if others := self.translator.varying(value, *allowed):
            hint = " A limit that varies belongs in [constraints] path."
            raise InputError(
                f"{place}: depends on '{others[0]}', and may use only {words}."
                + (hint if place.endswith((".min", ".max")) else "")
            )
        return value

    def _read_state_limits(self, states: Document) -> None:
        kinds: dict[str, tuple[Kind, str]]
        kinds = {"min": ("path", ">="), "max": ("path", "<="), "final": ("final", "==")}
        for index, (name, state) in enumerate(states.items()):
            for key, (kind, relation) in kinds.items():
                if key in state:
                    limit = self.constant(state[key], f"states.{name}.{key}")
                    text = f"{name} {relation} {state[key]}"
                    bounded = index if kind == "path" else None
                    self.constraints[kind].append(
                        Constraint(text, self.x[index], relation, limit, bounded)
                    )

    def _read_constraints(self, section: Document) -> None:
        translate = self.translator.translate
        sides = {
            "path": (translate, translate),
            "integral": (translate, self.constant),
            "final": (self._final, self._final),
        }
        for kind, constraints in self.constraints.items():
            read_left, read_right = sides[kind]
            for number, text in enumerate(section.get(kind, []), 1):
                place = f"constraints.{kind}[{number}]"
                left, relation, right = split_relation(text, place)
                constraint = Constraint(
                    text,
                    read_left(left, place),
                    relation,
                    read_right(right, f"{place}, right side"),
                )
                if not self.translator.varying(constraint.excess):
                    raise InputError(f"{place}: '{text}' has no variable to constrain. Remove it.")
                constraints.append(constraint)

    def _read_settings(self, document: Document) -> None:
        def each(section: str, key: str, default: float, read: Any = self.constant) -> ca.SX:
            entries = document.get(section, {}).items()
            return column([read(e.get(key, default), f"{section}.{n}.{key}") for n, e in entries])

        time = document["time"]
        self.free_end = isinstance(time["end"], dict)
        if self.free_end:
            keys = ("min", "max", "guess")
            ends = [self.constant(time["end"].get(k, math.nan), f"time.end.{k}") for k in keys]
        else:
            ends = [self.constant(time["end"], "time.end")] * 3
        self.start = self.constant(time.get("start", 0), "time.start")
        self.settings = {
            "times": column([self.start, *ends]),
            "initial": each("states", "initial", 0),
            "state_min": each("states", "min", -math.inf),
            "state_max": each("states", "max", math.inf),
            "state_final": each("states", "final", math.nan),
            "lower": each("controls", "min", -math.inf),
            "upper": each("controls", "max", math.inf),
            "baseline": each("controls", "baseline", 0),
            "hold": each("controls", "hold", math.nan),
        }
        state_history = [
            self._of_time(state.get("history", state["initial"]), f"states.{name}.history")
            for name, state in document["states"].items()
        ]
        self.history = column([*state_history, each("controls", "history", 0, self._of_time)])
        self.guess = column(
            [each(section, "guess", math.nan, self._of_time) for section in ("states", "controls")]
        )


def per_model(build: Callable[..., Built]) -> Callable[..., Built]:
    """Build something from the equations once, and reuse it for every parameter value."""

    @functools.wraps(build, updated=())
    def cached(equations: Equations, *variant: Hashable) -> Built:
        if (build, variant) not in equations.compiled:
            equations.compiled[build, variant] = build(equations, *variant)
        return equations.compiled[build, variant]

    return cached


@per_model
def mixed_paths(equations: Equations) -> np.ndarray:
    """Which path constraints can jump, with a control or a step."""
    jumping = ca.vertcat(equations.u, equations.z, equations.inside)
    return np.array(
        [ca.depends_on(c.excess, jumping) for c in equations.constraints["path"]], dtype=bool
    )
