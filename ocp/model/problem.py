"""The problem as its user sees it: immutable, and the same from a file or from Python."""

from __future__ import annotations

import copy
import dataclasses
import functools
import re
import warnings
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
import tomli_w

from ocp.errors import InputError, ModelWarning, suggest
from ocp.language import schema
from ocp.language.annotations import plain_values, with_value
from ocp.language.core import as_written
from ocp.language.expansion import Expanded
from ocp.language.moments import hidden_names
from ocp.language.names import resolve
from ocp.language.pasting import as_pasted, check_powers
from ocp.language.schema import CORE_SECTIONS, Document
from ocp.model.compiling import Compiled, compile_core, compile_document, equations_in, written_out
from ocp.model.equations import Equations
from ocp.model.references import unused_names
from ocp.model.system import System, check_range, evaluate_system
from ocp.model.translation import constant_value_of
from ocp.numerics.compiled import Array
from ocp.showing import Shown
from ocp.tables.linked_files import with_files
from ocp.threads import one_at_a_time


class Sources(NamedTuple):
    """The files that a problem was read from."""

    model: Path | None = None
    tables: tuple[Path, ...] = ()


class _Parameters(dict[str, float]):
    """A copy of the values, which says so when it is changed."""

    def __setitem__(self, name: str, value: float) -> None:
        warnings.warn(
            "this changes a copy, and not the problem. Use "
            f"problem.with_parameters({name}={value!r}).",
            ModelWarning,
            stacklevel=2,
        )
        super().__setitem__(name, value)

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)


class Problem(Shown):
    """An optimal control problem. The keywords are the model file's sections, as dictionaries.

    >>> Problem(
    ...     time={"end": 1},
    ...     states={"x": {"initial": 1, "rate": "u"}},
    ...     controls={"u": {"min": -1, "max": 1}},
    ...     objective={"running": "x^2 + u^2"},
    ... ).states
    ('x',)
    """

    __slots__ = ("_compact", "_compiled", "_document", "_files")
    _compact: Problem | None
    _compiled: Compiled | None
    _document: Document
    _files: Sources

    def __init__(self, /, **sections: Any) -> None:
        self._read(sections, None)

    @one_at_a_time
    def _read(self, sections: Mapping[str, Any], path: Path | None) -> None:
        written = as_pasted(schema.read_document(sections))
        start = functools.partial(
            constant_value_of,
            plain_values(written.get("parameters", {})),
            written["time"].get("start", 0),
            "time.start",
        )
        document, files = with_files(written, path.parent if path else Path(), start)
        sources = Sources(path and path.absolute(), tuple(file.absolute() for file in files))
        expanded, forms, _ = compiled = compile_document(document)
        self._hold(document, compiled, sources)
        with as_written(expanded.origins):
            decision_ranges(self)
        for message in unused_names(
            expanded.document, forms[frozenset(), False], expanded.families
        ):
            warnings.warn(message, ModelWarning, stacklevel=4)

    def _hold(self, document: Document, compiled: Compiled, files: Sources) -> None:
        """A compact form stands beside the problem that its user holds, as a problem of its own."""
        self._document = document
        self._files = files
        coupled = compiled.system.equations.couplings
        self._compact = _as_it_is(document, compiled, files) if coupled else None
        self._compiled = None if coupled else compiled

    @property
    def _core(self) -> Compiled:
        """Written out term by term: where there is a compact form, only once that is needed."""
        if self._compiled is None:
            self._compiled = written_out(self._document)
        return self._compiled

    @property
    def _expanded(self) -> Expanded:
        return self._core.expanded

    @property
    def _outline(self) -> Expanded:
        """For names and settings, which both forms share."""
        return compact(self)._expanded

    @property
    def title(self) -> str:
        return self._document.get("title", "Untitled problem")

    @property
    def states(self) -> tuple[str, ...]:
        core = self._outline.document
        hidden = hidden_names(core)
        return tuple(name for name in core["states"] if name not in hidden)

    @property
    def controls(self) -> tuple[str, ...]:
        return tuple(self._outline.document.get("controls", ()))

    @property
    def decisions(self) -> tuple[str, ...]:
        return tuple(self._outline.document.get("decisions", ()))

    @property
    def scenarios(self) -> tuple[str, ...]:
        return tuple(self._document.get("scenarios", ()))

    @property
    def parameters(self) -> dict[str, float]:
        """A copy of the parameter values, with expressions evaluated."""
        names = self._outline.document.get("parameters", {})
        return _Parameters(zip(names, system_of(compact(self)).p.tolist(), strict=False))

    @one_at_a_time
    def with_parameters(self, /, **values: float | str) -> Problem:
        """Return the problem with some parameters changed; those defined from them follow.

        A decision is fixed at its value. A group's name sets all its members.
        """
        document = dict(self._document)
        outline = self._outline
        known = {*outline.families, *outline.document.get("parameters", {}), *outline.keys.values()}
        # Only the written-out form has names for the entries of a matrix.
        form = (
            self if any(_in_a_matrix(self, name) for name in set(values) - known) else compact(self)
        )
        expanded = form._expanded
        parameters = dict(expanded.document.get("parameters", {}))
        simple = True
        for written, given in values.items():
            for name in expanded.families.get(written) or [parameter_name(form, written)]:
                section = (
                    "decisions" if parameter_name(form, name) in self.decisions else "parameters"
                )
                value = schema.expression(given, f"{section}.{name}")
                check_powers(str(value), f"{section}.{name}")
                key = expanded.keys.get(name, name)
                entry = with_value(document[section].get(key), value)
                if section == "decisions":
                    entry = {"min": value, "max": value}
                others = {
                    k: v
                    for k, v in document[section].items()
                    if k == key or "".join(k.split()) != "".join(key.split())
                }
                document[section] = others | {key: entry}
                simple &= name in parameters and not re.search(r"[(\[]", str(value))
                parameters[name] = value
        if not simple:
            return _assemble(document, compile_document(document), self._files)
        core = expanded.document | {"parameters": parameters}
        expanded = dataclasses.replace(expanded, document=core)
        return _assemble(document, compile_core(expanded, form._core.forms), self._files)

    @one_at_a_time
    def with_scenario(self, name: str) -> Problem:
        """Return the problem with a scenario's parameters, and the figures claimed for it."""
        if name not in self.scenarios:
            raise InputError(f"unknown scenario '{name}'. {suggest(str(name), self.scenarios)}")
        changed = compact(self.with_parameters(**self._outline.document["scenarios"][name]))
        document = changed.to_dict()
        core = core_of(changed)
        for form in (document, core):
            form["title"] = f"{self.title} ({name})"
            if claims := form.get("claims"):
                claims.pop("objective", None)
                claims.pop("R0", None)
                claims |= claims.get("scenarios", {}).get(name, {})
        expanded = dataclasses.replace(changed._expanded, document=core)
        return _assemble(document, compile_core(expanded, changed._core.forms), self._files)

    def to_dict(self) -> dict[str, Any]:
        """Return a copy of the sections, to edit and pass to `Problem(**sections)`."""
        return copy.deepcopy(self._document)

    def to_toml(self) -> str:
        """Return the text of a model file for this problem."""
        return tomli_w.dumps(self._document, multiline_strings=True)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Problem) and self._document == other._document

    def __hash__(self) -> int:
        return hash(self.title)

    def __repr__(self) -> str:
        return f"<Problem {self.title!r}: states {self.states}, controls {self.controls}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuilt, (self._document, self._outline, self._files)  # SX does not pickle


def _in_a_matrix(problem: Problem, name: str) -> bool:
    stems = (
        key.partition("[")[0].strip()
        for key in problem._document.get("parameters", {})
        if "," in key
    )
    return problem._compact is not None and any(
        re.match(rf"{stem}(_|\s*\[|$)", name) for stem in stems
    )


def _assemble(document: Document, compiled: Compiled, files: Sources) -> Problem:
    problem = object.__new__(Problem)
    problem._hold(document, compiled, files)
    return problem


def _as_it_is(document: Document, compiled: Compiled, files: Sources) -> Problem:
    """A problem whose system is this one, compact or not."""
    problem = object.__new__(Problem)
    problem._document = document
    problem._files = files
    problem._compact = None
    problem._compiled = compiled
    return problem


@one_at_a_time
def _rebuilt(document: Document, expanded: Expanded, files: Sources) -> Problem:
    return _assemble(document, compile_core(expanded, {}), files)


def can_be_written_out(problem: Problem) -> bool:
    try:
        system_of(problem)
    except InputError:
        return False
    return True


def compact(problem: Problem) -> Problem:
    """The same problem with its large sums as couplings; itself, if it has none. Only code that
    knows of couplings may take this form."""
    _check_type(problem)
    return problem._compact or problem


def recompiled(problem: Problem) -> Problem:
    """The same problem, with nothing compiled yet."""
    return _rebuilt(problem._document, problem._outline, problem._files)


def from_file(sections: Mapping[str, Any], path: Path) -> Problem:
    """Tables are found beside the model file."""
    problem = object.__new__(Problem)
    problem._read(sections, path)
    return problem


def from_document(document: Mapping[str, Any]) -> Problem:
    """Build a problem that derives from one whose warnings were already given."""
    with warnings.catch_warnings(action="ignore", category=ModelWarning):
        return Problem(**document)


@one_at_a_time
def from_core(core: Document, like: Problem) -> Problem:
    """Build a problem from an edited core, for use inside."""
    expanded = dataclasses.replace(like._expanded, document=core, keys={})
    return _as_it_is(core, compile_core(expanded, {}), Sources())


def core_of(problem: Problem) -> Document:
    """A copy of the model with its groups and other shorthand written out."""
    return copy.deepcopy(problem._expanded.document)


def core_sections(problem: Problem) -> Document:
    """A copy of the sections that a solver reads."""
    return {key: section for key, section in core_of(problem).items() if key in CORE_SECTIONS}


def section_of(problem: Problem, key: str) -> Mapping[str, Any]:
    """One section of the core, to be read only."""
    with_sums = key in ("definitions", "states", "objective", "constraints", "strategies", "fit")
    return (problem._expanded if with_sums else problem._outline).document.get(key, {})


def families_of(problem: Problem) -> dict[str, list[str]]:
    """The members of each name that has groups."""
    return problem._outline.families


def by_family(problem: Problem, names: Sequence[str]) -> dict[str, list[int]]:
    """The positions of these names, a group's members together under its name."""
    stems = {member: stem for stem, members in families_of(problem).items() for member in members}
    found: dict[str, list[int]] = {}
    for index, name in enumerate(names):
        found.setdefault(stems.get(name, name), []).append(index)
    return found


def member_label(problem: Problem, name: str) -> str:
    """Which member a name is, as the group spells it."""
    return problem._outline.keys.get(name, name).partition("[")[2][:-1] or name


def model_file_of(problem: Problem) -> Path | None:
    return problem._files.model


def data_file_of(problem: Problem) -> Path | None:
    name = problem._document.get("fit", {}).get("data")
    model = problem._files.model
    return None if name is None else (model.parent if model else Path()) / name


def files_of(problem: Problem) -> list[Path]:
    """The files that the problem was read from, or names."""
    return [*filter(None, [problem._files.model, data_file_of(problem)]), *problem._files.tables]


def equations_of(problem: Problem, *, choosing: bool) -> Equations:
    expanded, forms, system = problem._core
    return equations_in(expanded, forms, system.equations.translator.vanishing, choosing)


def system_at(problem: Problem, decisions: Mapping[str, float]) -> System:
    """The system with the decisions at these values."""
    system = system_of(problem)
    if not decisions:
        return system
    names = system.equations.parameter_names
    return evaluate_system(
        system.equations,
        np.array([decisions.get(n, v) for n, v in zip(names, system.p, strict=True)]),
    )


def system_of(problem: Problem) -> System:
    _check_type(problem)
    return problem._core.system


def _check_type(problem: object) -> None:
    if not isinstance(problem, Problem):
        raise InputError(
            f"expected a Problem, got {type(problem).__name__}. Make one with ocp.load(...)."
        )


def parameter_name(problem: Problem, written: str) -> str:
    """Return the parameter or decision that a user's spelling means."""
    expanded = problem._expanded if _in_a_matrix(problem, written) else problem._outline
    core = expanded.document
    keys = expanded.keys
    written = next(
        (
            name
            for name, key in keys.items()
            if "[" in written and key.replace(" ", "") == written.replace(" ", "")
        ),
        written,
    )
    for section in ("series", "definitions", "states", "controls"):
        if written in core.get(section, {}):
            raise InputError(
                f"'{written}' is declared in [{section}], and only parameters can be set. "
                "Write the value to change as a parameter in the model file."
            )
    if written in keys:
        return written
    return declared_name(written, [*core.get("parameters", {}), *problem.decisions], "parameter")


def declared_name(written: str, declared: Collection[str], noun: str) -> str:
    name = resolve(str(written), declared)
    if name is None:
        raise InputError(f"unknown {noun} '{written}'. {suggest(str(written), declared)}")
    return name


def constant_value(problem: Problem, source: float | str, place: str) -> float:
    """Evaluate a number, or an expression of the parameters."""
    system = system_of(compact(problem))
    value = system.equations.constant(schema.expression(source, place), place)
    number = float(ca.Function("value", [system.equations.p], [value])(system.p))
    if not np.isfinite(number):
        raise InputError(f"{place}: evaluates to {number}. Give a finite number.")
    return number


def levels_of(problem: Problem) -> dict[int, Array]:
    """The values that each control with `levels` may take, in order."""
    return {
        index: np.unique(
            [constant_value(problem, level, f"controls.{name}.levels") for level in entry["levels"]]
        )
        for index, (name, entry) in enumerate(section_of(problem, "controls").items())
        if "levels" in entry
    }


def decision_ranges(problem: Problem) -> dict[str, tuple[float, float]]:
    ranges = {}
    for name, entry in section_of(problem, "decisions").items():
        place = f"decisions.{name}"
        sources = section_of(problem, "parameters")
        low, high = (
            constant_value_of(sources, entry.get(key, none), f"{place}.{key}")
            for key, none in (("min", -np.inf), ("max", np.inf))
        )
        check_range(place, low, high)
        ranges[name] = low, high
    return ranges


def fixed_decisions(problem: Problem) -> dict[str, float]:
    return {name: low for name, (low, high) in decision_ranges(problem).items() if low == high}


def dynamics_alone(problem: Problem, *, events: bool = False) -> Problem:
    """Without the states that only keep a value for the cost; and without `events`, unless
    asked."""
    if not system_of(problem).equations.jumps:
        return problem
    core = core_of(problem)
    states = {name: core["states"][name] for name in problem.states}
    definitions = core.get("definitions", {}) | dict.fromkeys(set(core["states"]) - set(states), 0)
    kept = [
        event for event in core.get("events", []) if events and event["place"].startswith("events")
    ]
    return from_core(
        core | {"states": states, "definitions": definitions, "events": kept, "constraints": {}},
        problem,
    )
