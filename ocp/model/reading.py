"""Reading each part of a core document into expressions, with what it may depend on."""

from collections.abc import Callable
from dataclasses import dataclass

import casadi as ca

from ocp.errors import InputError, suggest
from ocp.language.expression import renamed, split_relation
from ocp.language.moments import hidden_names
from ocp.language.names import resolve
from ocp.language.schema import Document
from ocp.model.constraint import Constraint, Kind
from ocp.model.couplings import Coupling
from ocp.model.translation import Translator
from ocp.numerics.compiled import column

# The keys of a state that are constraints on it.
STATE_LIMITS: dict[str, tuple[Kind, str]] = {
    "min": ("path", ">="),
    "max": ("path", "<="),
    "final": ("final", "=="),
}


@dataclass(frozen=True, eq=False)
class Jump:
    """At each of the `times` the states become `after`, at a `cost`. Both see the point just
    before. `changed` are the states that it sets."""

    times: ca.SX
    after: ca.SX
    cost: ca.SX
    changed: tuple[int, ...]
    place: str


class Reader:
    """While `choosing`, the decisions and extremes are variables, after the controls."""

    def __init__(self, document: Document, vanishing: frozenset[str], choosing: bool) -> None:
        self.document = document
        self.states = document["states"]
        self.constants = [*document.get("decisions", {}), *document.get("extremes", {})]
        self.chosen = self.constants if choosing else []
        self.parameters = {
            name: ca.SX.sym(name) for name in [*document.get("parameters", {}), *self.constants]
        }
        self.controls = [*document.get("controls", {}), *self.chosen]
        self.variables = {name: ca.SX.sym(name) for name in [*self.states, *self.controls]}
        couplings = document.get("couplings", [])
        self.sums = {name: ca.SX.sym(name) for each in couplings for name in each["sums"]}
        self.translator = Translator(
            self.parameters,
            self.variables | self.sums,
            document.get("definitions", {}),
            series=document.get("series", {}),
            decisions=self.chosen,
            vanishing=vanishing,
        )
        self.x = column([self.variables[name] for name in self.states])
        self.y = column(list(self.sums.values()))

    def restricted(
        self, source: str | float, place: str, words: str, *allowed: ca.SX, clocks: bool = False
    ) -> ca.SX:
        if isinstance(source, int | float):
            return ca.SX(float(source))
        value = self.translator.translate(source, place)
        if others := self.translator.varying(value, *allowed, *[self.translator.clocks] * clocks):
            hint = " A limit that varies belongs in [constraints] path."
            raise InputError(
                f"{place}: depends on '{others[0]}', and may use only {words}."
                + (hint if place.endswith((".min", ".max")) else "")
            )
        return value

    def constant(self, source: str | float, place: str) -> ca.SX:
        return self.restricted(source, place, "numbers and parameters")

    def decided(self, source: str | float, place: str) -> ca.SX:
        return self.restricted(source, place, "numbers and parameters", self.translator.chosen)

    def of_time(self, source: str | float, place: str) -> ca.SX:
        return self.restricted(
            source, place, "t, numbers and parameters", self.translator.t, self.translator.inside
        )

    def of_states(self, source: str | float, place: str) -> ca.SX:
        """An expression of one instant: at the end, or at an event."""
        allowed = "states, t and parameters, but no controls or delays"
        allowed = f"final {allowed}" if place.startswith(("objective", "constraints")) else allowed
        symbols = self.x, self.y, self.translator.chosen
        value = self.restricted(source, place, allowed, *symbols, clocks=True)
        return ca.substitute(value, self.translator.inside, self.translator.t)

    def constraints(self, horizon: ca.SX) -> dict[Kind, list[Constraint]]:
        found: dict[Kind, list[Constraint]] = {"path": [], "integral": [], "final": []}
        self._state_limits(found)
        translate = self.translator.translate
        sides = {
            "path": (translate, translate),
            "integral": (translate, self.decided),
            "final": (self.of_states, self.of_states),
        }
        fixed = [self.parameters[name] for name in self.constants]
        for kind, constraints in found.items():
            read_left, read_right = sides[kind]
            for number, text in enumerate(self.document.get("constraints", {}).get(kind, []), 1):
                place = f"constraints.{kind}[{number}]"
                written, relation, limit = split_relation(text, place)
                left = read_left(written, place)
                right = read_right(limit, f"{place}, right side")
                if kind == "integral" and self.translator.varying(right):
                    left = left - right / horizon
                    right = ca.SX(0)
                if not (
                    self.translator.varying(left - right)
                    or ca.depends_on(left - right, column(fixed))
                ):
                    raise InputError(f"{place}: '{text}' has no variable to constrain. Remove it.")
                constraints.append(
                    Constraint(self._as_written(text), left, relation, right, source=text)
                )
        return found

    def _as_written(self, text: str) -> str:
        """With I(30) and max(I) in the place of their hidden names."""
        shown = hidden_names(self.document)
        return renamed(text, shown, shown) if shown else text

    def _state_limits(self, found: dict[Kind, list[Constraint]]) -> None:
        jumping = {name for event in self.document.get("events", []) for name in event["set"]}
        for index, (name, state) in enumerate(self.states.items()):
            for key, (kind, relation) in STATE_LIMITS.items():
                if key in state:
                    limit = self.decided(state[key], f"states.{name}.{key}")
                    plain = (
                        kind == "path"
                        and not self.translator.varying(limit)
                        and name not in jumping
                    )
                    text = f"{name} {relation} {state[key]}"
                    found[kind].append(
                        Constraint(
                            self._as_written(text),
                            self.x[index],
                            relation,
                            limit,
                            index if plain else None,
                            source=text,
                        )
                    )

    def couplings(self) -> list[Coupling]:
        return [
            Coupling(
                each["matrix"],
                column([self.translator.translate(term, each["place"]) for term in each["terms"]]),
                column([self.sums[name] for name in each["sums"]]),
            )
            for each in self.document.get("couplings", [])
        ]

    def extremes(self) -> list[Constraint]:
        """Each extreme bounds its expression at all times."""
        return [
            Constraint(
                f"{entry['kind']}({entry['of']})",
                self.translator.translate(entry["of"], entry["place"]),
                "<=" if entry["kind"] == "max" else ">=",
                self.translator.translate(name, entry["place"]),
                hidden=True,
            )
            for name, entry in self.document.get("extremes", {}).items()
        ]

    def jumps(self, start: ca.SX, initial: ca.SX) -> list[Jump]:
        """The events, after one that sets the initial values which hang on a decision."""
        found = []
        names = list(self.states)
        if decided := tuple(
            k for k, value in enumerate(initial.elements()) if self.translator.varying(value)
        ):
            after = column([initial[k] if k in decided else self.x[k] for k in range(len(names))])
            found.append(
                Jump(start, after, ca.SX(0), decided, f"states.{names[decided[0]]}.initial")
            )
        for event in self.document.get("events", []):
            place = event["place"]
            values = {}
            for written, source in event["set"].items():
                if (name := resolve(written, names)) is None:
                    raise InputError(
                        f"{place}.set.{written}: only a state can be set. {suggest(written, names)}"
                    )
                values[names.index(name)] = self.of_states(source, f"{place}.set.{written}")
            times = [self.decided(time, f"{place}.at") for time in event["at"]]
            self.translator.timings += [time for time in times if self.translator.varying(time)]
            after = column([values.get(k, self.x[k]) for k in range(len(names))])
            cost = self.of_states(event["cost"], f"{place}.cost")
            found.append(
                Jump(self.translator.at_nominal(column(times)), after, cost, tuple(values), place)
            )
        return found

    def each(
        self, section: str, key: str, default: float, read: Callable[..., ca.SX] | None = None
    ) -> ca.SX:
        entries = self.document.get(section, {}).items()
        return column(
            [
                (read or self.constant)(e.get(key, default), f"{section}.{n}.{key}")
                for n, e in entries
            ]
        )

    def of_controls(
        self, key: str, default: float, read: Callable[..., ca.SX] | None = None
    ) -> ca.SX:
        """A setting of each control, and of each decision and extreme that is being chosen."""
        values = [self.each("controls", key, default, read)]
        if self.chosen:
            values += [
                self.each(section, key, default, read) for section in ("decisions", "extremes")
            ]
        return column(values)
