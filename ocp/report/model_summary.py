"""A problem as tables and equations."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ocp.formulas.derivation import Derivation, statement, written_sections
from ocp.formulas.notation import Text
from ocp.language.expression import NUMBER
from ocp.model.problem import Problem, by_family, decision_ranges, section_of, system_of
from ocp.numerics.compiled import Array
from ocp.report.blocks import Block, Equation, Subheading, Symbol, Table, number

_MOST_ROWS = 60
# A problem that shows itself writes out no more equations than this.
_MOST_EQUATIONS = 40


def of_problem(problem: Problem) -> list[Block]:
    blocks = of_derivation(statement(problem))[1:]
    left = len(blocks) - 1 - _MOST_EQUATIONS
    return [
        *blocks[: 1 + _MOST_EQUATIONS],
        *[f"And {left} more, which `derive` gives."] * (left > 0),
        *of_values(problem),
    ]


def of_derivation(derivation: Derivation) -> list[Block]:
    written = dict[str, Any]()
    blocks = list[Block]()

    def write(section: int, relation: int, notation: Text) -> tuple[str, str]:
        if (kind := type(notation).__name__) not in written:
            written[kind] = [relations for *_, relations in written_sections(derivation, notation)]
        return written[kind][section][relation]

    for index, (heading, note, relations) in enumerate(written_sections(derivation, Text())):
        blocks += [Subheading(heading), *[note] * bool(note)]
        blocks += [Equation(functools.partial(write, index, k)) for k in range(len(relations))]
    return blocks


def of_values(problem: Problem) -> list[Block]:
    """The parameters, the initial state, and what may be chosen. A group is one row."""
    system = system_of(problem)
    sources = section_of(problem, "parameters")
    entries = {
        **section_of(problem, "states"),
        **section_of(problem, "controls"),
        **section_of(problem, "decisions"),
    }
    labels = {name: own.get("label", "") for name, own in entries.items()}
    defined = {
        name: source
        for name, source in sources.items()
        if isinstance(source, str) and not NUMBER.fullmatch(source)
    }
    ranges = np.reshape(list(decision_ranges(problem).values()), (-1, 2)).T
    tables = [
        (
            ["parameter", "value", "defined as"],
            list(sources),
            [np.array(list(problem.parameters.values()))],
            defined,
        ),
        (["state", "initial value", "meaning"], problem.states, [system.initial], labels),
        (
            ["control", "from", "to", "without control", "meaning"],
            problem.controls,
            [system.lower, system.upper, system.baseline],
            labels,
        ),
        (["decision", "from", "to", "meaning"], problem.decisions, list(ranges), labels),
    ]
    return [
        block
        for header, names, columns, words in tables
        if names
        for block in _table(problem, header, names, columns, words)
    ]


def _table(
    problem: Problem,
    header: list[str],
    names: Sequence[str],
    columns: list[Array],
    words: Mapping[str, str],
) -> list[Block]:
    def shown(values: Array) -> str:
        if len(values) <= 4 and values.min() < values.max():
            return ", ".join(number(value, 10) for value in values)
        return " to ".join(
            dict.fromkeys(number(value, 10) for value in (values.min(), values.max()))
        )

    rows = [
        [
            Symbol(stem),
            *(shown(column[own]) for column in columns),
            f"for {len(own)} members" if len(own) > 1 else words.get(names[own[0]], ""),
        ]
        for stem, own in by_family(problem, names).items()
    ]
    width = len(header) - (not any(row[-1] for row in rows))
    left = len(rows) - _MOST_ROWS
    return [
        Table(header[:width], [row[:width] for row in rows[:_MOST_ROWS]]),
        *[f"And {left} more, which the model file gives."] * (left > 0),
    ]
