"""A model's equations as CasADi SX, with the parameters left as symbols."""

import copy
import dataclasses
import functools
import math
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import casadi as ca
import numpy as np

from ocp.errors import InputError
from ocp.language.moments import hidden_names
from ocp.language.schema import Document
from ocp.model.constraint import Constraint, Kind
from ocp.model.couplings import Couplings
from ocp.model.offsets import split_offset
from ocp.model.point import PointLayout
from ocp.model.reading import Reader
from ocp.model.series import Series
from ocp.model.warp import Warp
from ocp.numerics.compiled import column

Built = TypeVar("Built")


class Equations:
    """Rates, costs and constraints at one `point`, which `layout` describes.

    `running` and `terminal` are as written. Solvers minimise the *cost*, `cost_rate` and
    `cost_at_end`: J without its `fixed_` terms, which no policy changes, and negated if maximised.
    `vanishing` names the delays that are zero, which are then no delays at all. Decisions and
    extremes are parameters; while `choosing` they are also the last controls, held throughout.

    In a compact model `y` are the sums of its `couplings`. They are symbols here, so every
    derivative by the states still lacks the part that passes through them.
    """

    def __init__(
        self, document: Document, vanishing: frozenset[str] = frozenset(), choosing: bool = False
    ) -> None:
        self._read = read = Reader(document, vanishing, choosing)
        self.translator = translator = read.translator
        self.state_names = list(read.states)
        self.control_names = read.controls
        self.parameter_names = list(read.parameters)
        self.decision_count = len(read.chosen)
        self.t = translator.t
        self.inside = translator.inside
        self.x = read.x
        self.y = read.y
        self.p = column(list(read.parameters.values()))
        self.u = column([read.variables[name] for name in read.controls])
        self.settled = [] if choosing else [read.parameters[name] for name in read.constants]
        self.hidden = hidden_names(document)
        self.compiled: dict[Hashable, Any] = {}

        self.rates = column(
            [translator.translate(s["rate"], f"states.{n}.rate") for n, s in read.states.items()]
        )
        objective = document.get("objective", {})
        costly_events = any(event["cost"] for event in document.get("events", []))
        self.has_objective = "running" in objective or "terminal" in objective or costly_events
        self.sign = -1.0 if objective.get("sense") == "maximize" else 1.0
        self.running = translator.translate(objective.get("running", 0), "objective.running")
        self.terminal = read.of_states(objective.get("terminal", 0), "objective.terminal")
        self._read_settings(document)
        self.constraints = read.constraints(self.latest - self.start)
        self.extremes = read.extremes()
        self.jumps = read.jumps(self.start, self.initial)
        couplings = read.couplings()
        self._lay_out(document)
        self.couplings = Couplings(couplings, self.point, self.p, self.layout)
        self._split_cost()
        self._check_hindsight(document)
        self.warp = Warp(translator) if translator.timings else None
        if choosing:
            self.constraints["path"] += self.extremes
        if self.warp:
            self._stretch_time(self.warp)

    def _lay_out(self, document: Document) -> None:
        """Once everything is translated, the delays and the series that it reads are known."""
        translator = self.translator
        tables = {
            name: Series(entry, f"series.{name}")
            for name, entry in document.get("series", {}).items()
        }
        self.series = [tables[known.name] for known in translator.known.values()]
        self.lags = list(translator.lags.values())
        self.lag_sources = [list(translator.variables).index(lag.name) for lag in self.lags]
        self.z = column([lag.symbol for lag in self.lags])
        self.settings |= {
            "delays": column([lag.delay for lag in self.lags]),
            "series_delays": column([known.delay for known in translator.known.values()]),
            "jump_times": column([jump.times for jump in self.jumps]),
        }
        self.crossings = column(translator.crossings)
        self.state_switches = list(translator.state_switches)
        self.kinked = translator.kinked
        self.used = set(translator.used)
        self.clocks = translator.clocks
        self.layout = PointLayout(
            self.x.numel(), self.u.numel(), self.lag_sources, 2 * len(self.series), self.y.numel()
        )
        self.point = ca.vertcat(self.layout.symbols(self.clocks, self.x, self.u, self.z), self.y)
        self.inputs = self.point[self.layout.inputs.tolist()]

    def _split_cost(self) -> None:
        # With a free final time or a chosen one, a term of time alone is a price on that time.
        chosen = self.point if self.free_end else self.point[self.layout.moving]
        running, self.fixed_running = split_offset(self.running, chosen)
        terminal, self.fixed_terminal = split_offset(
            self.terminal, ca.vertcat(chosen, self.extreme_symbols)
        )
        if self.free_end or self.translator.timings:
            running = self.running
            self.fixed_running = ca.SX(0)
        self.cost_rate = self.sign * running
        self.cost_at_end = self.sign * terminal

    @property
    def extreme_symbols(self) -> ca.SX:
        return column([extreme.right for extreme in self.extremes])

    def _check_hindsight(self, document: Document) -> None:
        """I(30) and max(I) are known only at the end, whatever definition brings them in."""
        samples = [
            x
            for name, x in zip(self.state_names, self.x.elements(), strict=True)
            if name in self.hidden
        ]
        early = [self.along, self.fixed_running, *(extreme.left for extreme in self.extremes)]
        early += [
            part for jump in self.jumps for part in (jump.cost, jump.after[list(jump.changed)])
        ]
        if (samples or self.extremes) and ca.depends_on(
            column(early), ca.vertcat(column(samples), self.extreme_symbols)
        ):
            raise InputError(
                "definitions: one that holds a value at one time, or a max or min over time, "
                "is used along "
                "the way. Use it only in the terminal cost and in final constraints."
            )

    def _stretch_time(self, warp: Warp) -> None:
        def in_real_time(expressions: list[ca.SX]) -> list[ca.SX]:
            return ca.substitute(expressions, [self.t], [warp.real_time])

        real = self.rewritten(in_real_time, at_end=False)
        self.rates = warp.stretch * real.rates
        self.cost_rate = warp.stretch * real.cost_rate
        forward = [
            Constraint("time runs forward", 1 - room, "<=", ca.SX(1), hidden=True)
            for room in warp.room
        ]
        self.constraints = real.constraints | {
            "final": [*real.constraints["final"], *forward],
            "integral": [
                dataclasses.replace(c, left=warp.stretch * c.left)
                for c in real.constraints["integral"]
            ],
        }
        for index, jump in enumerate(self.jumps):
            after, cost = in_real_time([jump.after, jump.cost])
            self.jumps[index] = dataclasses.replace(jump, after=after, cost=cost)
        self.p = ca.vertcat(self.p, warp.anchors)

    @property
    def along(self) -> ca.SX:
        """All that is evaluated along a trajectory."""
        return ca.vertcat(self.cost_rate, self.rates, self.excess("path"), self.integrands)

    def rewritten(
        self, change: Callable[[list[ca.SX]], list[ca.SX]], *, at_end: bool
    ) -> "Equations":
        """A copy, with `change` made to what is evaluated along the path, or at the end."""
        other = copy.copy(self)
        kinds = ("final",) if at_end else ("path", "integral")
        names = ["cost_at_end"] if at_end else ["cost_rate", "rates"]
        constraints = [
            c for kind, items in self.constraints.items() if kind in kinds for c in items
        ]
        sides = [side for c in constraints for side in (c.left, c.right)]
        changed = iter(change([*(getattr(self, name) for name in names), *sides]))
        for name in names:
            setattr(other, name, next(changed))
        other.constraints = {
            kind: [
                dataclasses.replace(c, left=next(changed), right=next(changed))
                if kind in kinds
                else c
                for c in items
            ]
            for kind, items in self.constraints.items()
        }
        other.compiled = {}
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
        allowed = (
            "the model's variables, with the delays and series that its equations already have"
        )
        return self._read.restricted(source, place, allowed, self.point)

    def constant(self, source: str | float, place: str) -> ca.SX:
        return self._read.constant(source, place)

    def _read_settings(self, document: Document) -> None:
        read = self._read
        time = document["time"]
        nominal = self.translator.at_nominal
        self.free_end = isinstance(time["end"], dict)
        if self.free_end:
            keys = ("min", "max", "guess")
            ends = [self.constant(time["end"].get(k, math.nan), f"time.end.{k}") for k in keys]
        else:
            ends = [self.constant(time["end"], "time.end")] * 3
        self.start = self.constant(time.get("start", 0), "time.start")
        _, self.latest, _ = ends
        self.initial = read.each("states", "initial", 0, read.decided)
        chosen = self.translator.nominal
        lasting = 2 * (self.latest - self.start)

        def limits(key: str, none: float) -> ca.SX:
            """Those that a decision moves are constraints like any other."""
            given = read.each("states", key, none, read.decided).elements()
            return column(
                [ca.SX(none) if self.translator.varying(limit) else limit for limit in given]
            )

        self.settings = {
            "times": column([self.start, *ends]),
            "initial": nominal(self.initial),
            "orders": nominal(read.each("states", "order", 1, read.decided)),
            "state_min": limits("min", -math.inf),
            "state_max": limits("max", math.inf),
            "state_final": limits("final", math.nan),
            "lower": read.of_controls("min", -math.inf),
            "upper": read.of_controls("max", math.inf),
            "baseline": column([read.each("controls", "baseline", 0), chosen]),
            "hold": column(
                [read.each("controls", "hold", math.nan), ca.repmat(lasting, chosen.numel())]
            ),
            "max_change": read.of_controls("max_change", math.inf),
        }
        state_history = [
            read.of_time(state["history"], f"states.{name}.history")
            if "history" in state
            else nominal(initial)
            for (name, state), initial in zip(
                document["states"].items(), self.initial.elements(), strict=True
            )
        ]
        self.history = column([*state_history, read.of_controls("history", 0, read.of_time)])
        self.guess = column(
            [
                read.each("states", "guess", math.nan, read.of_time),
                read.of_controls("guess", math.nan, read.of_time),
            ]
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
    """Which path constraints can jump, with a control, a step, a series or an event."""
    controls = equations.u[: equations.u.numel() - equations.decision_count, 0]
    changed = sorted({state for jump in equations.jumps for state in jump.changed})
    jumping = column(
        [controls, equations.z, equations.clocks[1:], *(equations.x[state] for state in changed)]
    )
    return np.array(
        [ca.depends_on(c.excess, jumping) for c in equations.constraints["path"]], dtype=bool
    )


@per_model
def controlled_paths(equations: Equations) -> np.ndarray:
    """Which path constraints read a control."""
    excess = equations.excess("path")
    reads = np.zeros(excess.numel(), bool)
    reads[ca.jacobian_sparsity(excess, equations.u).row()] = True
    return reads
