"""The problem as its user sees it: immutable, and the same from a file or from Python."""

from __future__ import annotations

import copy
import functools
import warnings
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import tomli_w

from ocp.errors import InputError, ModelWarning, suggest
from ocp.language import schema
from ocp.language.names import resolve
from ocp.language.schema import CORE_SECTIONS, Document
from ocp.model.equations import Equations
from ocp.model.references import check_references, unused_names
from ocp.model.system import System, evaluate_system
from ocp.model.translation import identity, parameter_values


class Problem:
    """An optimal control problem. The keywords are the model file's sections, as dictionaries.

    >>> Problem(
    ...     time={"end": 1},
    ...     states={"x": {"initial": 1, "rate": "u"}},
    ...     controls={"u": {"min": -1, "max": 1}},
    ...     objective={"running": "x^2 + u^2"},
    ... ).states
    ('x',)
    """

    __slots__ = ("_document", "_forms", "_system")

    def __init__(self, /, **sections: Any) -> None:
        self._settle(schema.read_document(sections), {})
        check_references(self._document)
        for message in unused_names(self._document, self._forms[frozenset()]):
            warnings.warn(message, ModelWarning, stacklevel=2)

    def _settle(self, document: Document, forms: dict[frozenset[str], Equations]) -> None:
        def system_without(vanishing: frozenset[str]) -> System:
            if vanishing not in forms:
                forms[vanishing] = Equations(document, vanishing)
            return evaluate_system(forms[vanishing], p)

        p = np.array(list(parameter_values(document.get("parameters", {})).values()))
        system = system_without(frozenset())
        lags = zip(system.equations.lags, system.delays, strict=True)
        if vanishing := frozenset(identity(lag.delay) for lag, delay in lags if delay == 0):
            system = system_without(vanishing)
        self._document, self._forms, self._system = document, forms, system

    @property
    def title(self) -> str:
        return self._document.get("title", "Untitled problem")

    @property
    def states(self) -> tuple[str, ...]:
        return tuple(self._document["states"])

    @property
    def controls(self) -> tuple[str, ...]:
        return tuple(self._document.get("controls", ()))

    @property
    def scenarios(self) -> tuple[str, ...]:
        return tuple(self._document.get("scenarios", ()))

    @property
    def parameters(self) -> dict[str, float]:
        """A copy of the parameter values, with expressions evaluated."""
        names = self._system.equations.parameter_names
        return dict(zip(names, self._system.p.tolist(), strict=True))

    def with_parameters(self, /, **values: float | str) -> Problem:
        """Return the problem with some parameters changed; those defined from them follow."""
        parameters = dict(self._document.get("parameters", {}))
        for written, value in values.items():
            name = parameter_name(self, written)
            parameters[name] = schema.expression(value, f"parameters.{name}")
        return _assemble(self._document | {"parameters": parameters}, self._forms)

    def with_scenario(self, name: str) -> Problem:
        """Return the problem with a scenario's parameters, and the figures claimed for it."""
        if name not in self.scenarios:
            raise InputError(f"unknown scenario '{name}'. {suggest(str(name), self.scenarios)}")
        document = self.with_parameters(**self._document["scenarios"][name]).to_dict()
        document["title"] = f"{self.title} ({name})"
        if claims := document.get("claims"):
            claims.pop("objective", None)
            claims.pop("R0", None)
            claims |= claims.get("scenarios", {}).get(name, {})
        return _assemble(document, self._forms)

    def to_dict(self) -> dict[str, Any]:
        """Return a copy of the sections, to edit and pass to `Problem(**sections)`."""
        return copy.deepcopy(self._document)

    def to_toml(self) -> str:
        """Return the text of a model file for this problem."""
        return tomli_w.dumps(self._document)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Problem) and self._document == other._document

    def __hash__(self) -> int:
        return hash(self.title)

    def __repr__(self) -> str:
        return f"<Problem {self.title!r}: states {self.states}, controls {self.controls}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return functools.partial(from_document, self._document), ()  # SX does not pickle


def _assemble(document: Document, forms: dict[frozenset[str], Equations]) -> Problem:
    problem = object.__new__(Problem)
    problem._settle(document, forms)
    return problem


def from_document(document: Mapping[str, Any]) -> Problem:
    """Build a problem that derives from one whose warnings were already given."""
    return _assemble(schema.read_document(document), {})


def core_sections(problem: Problem) -> Document:
    """A copy of the sections that a solver reads."""
    return {key: section for key, section in problem.to_dict().items() if key in CORE_SECTIONS}


def system_of(problem: Problem) -> System:
    if not isinstance(problem, Problem):
        raise InputError(
            f"expected a Problem, got {type(problem).__name__}. Make one with ocp.load(...)."
        )
    return problem._system


def parameter_name(problem: Problem, written: str) -> str:
    """Return the parameter that a user's spelling means."""
    document = problem._document
    for section in ("definitions", "states", "controls"):
        if written in document.get(section, {}):
            raise InputError(
                f"'{written}' is declared in [{section}], and only parameters can be set. "
                "Write the value to change as a parameter in the model file."
            )
    return declared_name(written, document.get("parameters", {}), "parameter")


def declared_name(written: str, declared: Collection[str], noun: str) -> str:
    name = resolve(str(written), declared)
    if name is None:
        raise InputError(f"unknown {noun} '{written}'. {suggest(str(written), declared)}")
    return name
