"""The section on the model: its compartments, diagram, equations and parameters."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ocp.chapter.findings import Findings
from ocp.chapter.writer import Digits, Writer
from ocp.formulas.derivation import statement
from ocp.formulas.exact import ExactModel, in_decimals
from ocp.formulas.indexed import IrregularError
from ocp.formulas.indexed_derivation import IndexedSystem
from ocp.formulas.orders import ON_STATES, RATES
from ocp.formulas.prose import Sentence
from ocp.formulas.symbolic import step, symbol
from ocp.formulas.typesetting import Relation
from ocp.language.annotations import annotations_of, plain_values
from ocp.language.names import NAME
from ocp.model.problem import Problem, by_family, dynamics_alone, families_of, section_of, system_of
from ocp.report.blocks import Symbol
from ocp.report.flow_diagram import MOST_BOXES, flow_diagram
from ocp.report.wording import tr

MOST_EQUATIONS = 40
_MOST_ROWS = 60


def write_model(w: Writer, found: Findings) -> None:
    problem = found.problem
    w.section(tr("The model"))
    with w.part(tr("Compartments and flows")):
        _compartments(w, problem)
    with w.part():
        _diagram(w, found)
    with w.part(tr("Equations")):
        _equations(w, problem)
    if problem.to_dict().get("parameters"):
        with w.part(tr("Parameters")):
            _parameters(w, problem)


def spread(values: Any) -> Any:
    """One number, or the range of a group's."""
    low = float(np.min(values))
    high = float(np.max(values))
    return Digits(low, 10) if low == high else Sentence("{low} to {high}", low=low, high=high)


def label_of(problem: Problem, section: str, stem: str) -> str:
    entries = problem.to_dict().get(section, {})
    labels = (
        entry.get("label")
        for key, entry in entries.items()
        if key.partition("[")[0].strip() == stem
    )
    return next(filter(None, labels), "")


def named(problem: Problem, section: str, stem: str) -> Any:
    """A symbol, with what it means if the model says so."""
    label = label_of(problem, section, stem)
    return (
        Sentence("{symbol} ({label})", symbol=Symbol(stem), label=label) if label else Symbol(stem)
    )


def _compartments(w: Writer, problem: Problem) -> None:
    document = problem.to_dict()
    system = system_of(problem)
    families = by_family(problem, problem.states)
    if source := document.get("source"):
        w.say(
            Sentence("The source of the model is given as: {source}.", source=source.rstrip(". "))
        )
    w.say(document.get("notes", "").strip())
    sentences = [
        Sentence(
            "The state of the model is made of {names}.",
            names=tuple(map(Symbol, list(families)[:_MOST_ROWS])),
        ),
        Sentence(
            "It is followed from time {start} to {end}.",
            start=system.start,
            end=w.time(system.end_range[1]),
        ),
    ]
    for group, members in document.get("groups", {}).items():
        count = members if isinstance(members, int) else len(members)
        sentences.append(
            Sentence(
                "An index runs over the {count} members of the group “{group}”.",
                count=count,
                group=group,
            )
        )
    starts = {stem: float(system.initial[members].sum()) for stem, members in families.items()}
    largest = max(starts, key=starts.__getitem__)
    finding = Sentence(
        "{table} gives the initial values, of which that of {name} is the largest, at {value}.",
        table=w.next_table,
        name=Symbol(largest),
        value=Digits(starts[largest], 10),
    )
    w.say(*sentences, finding)
    rows = [
        [Symbol(stem), label_of(problem, "states", stem), Digits(value, 10)]
        for stem, value in starts.items()
    ]
    caption = Sentence("The states and their initial values.")
    if len(families) < len(problem.states):
        caption = Sentence("The states and their initial values, each summed over its group.")
    _long_table(w, caption, [tr("State"), tr("Meaning"), tr("Initial value")], rows)


def _long_table(w: Writer, caption: Sentence, header: Sequence[str], rows: list[list[Any]]) -> None:
    w.table(caption, header, rows[:_MOST_ROWS])
    if len(rows) > _MOST_ROWS:
        w.say(Sentence("A further {count} rows are left out.", count=len(rows) - _MOST_ROWS))


def _diagram(w: Writer, found: Findings) -> None:
    flows = found.analysis._flows
    diagram = flow_diagram(found.problem, flows) if flows else None
    if diagram is None:
        w.say(
            Sentence(
                "The flow diagram is left out: it is drawn for up to {count} compartments, with "
                "rates that can be written out.",
                count=MOST_BOXES,
            )
        )
        return
    kinds = [(bool(flow.source), bool(flow.target)) for flow in flows]
    w.say(
        Sentence(
            "{figure} shows the flows: {between} between compartments, {entering} into the "
            "system and {leaving} out of it.",
            figure=w.next_figure,
            between=kinds.count((True, True)),
            entering=kinds.count((False, True)),
            leaving=kinds.count((True, False)),
        ),
        families_of(found.problem) and Sentence("One box stands for all members of a group."),
        diagram.hidden and Sentence("Flows between the members of one group are not drawn."),
        diagram.legend and Sentence("The longer rates in it are the following."),
    )
    w.equations(diagram.legend, numbered=False)
    w.figure(
        diagram.figure,
        Sentence("Flow diagram of the model. A compartment is shaded if it is infected."),
    )


def written_out(problem: Problem) -> tuple[list[Relation], list[Relation]]:
    """The equations of the states, and the definitions."""
    if families_of(problem):
        try:
            system = IndexedSystem(problem)
            return system.dynamics(), system.definitions()
        except IrregularError:
            pass
    (section,) = statement(dynamics_alone(problem))._sections
    defined = set(map(symbol, section_of(problem, "definitions")))
    rates = [each for each in section.relations if each.left.func in RATES]
    return rates, [each for each in section.relations if each.left in defined and each.sign == "="]


def _equations(w: Writer, problem: Problem) -> None:
    rates, definitions = written_out(problem)
    if not rates:
        w.say(Sentence("This model is too large to write out."))
        return
    w.say(Sentence("The states change according to the following equations."))
    w.equations(rates[:MOST_EQUATIONS])
    if definitions:
        w.say(Sentence("These use the following abbreviations."))
        w.equations(definitions[:MOST_EQUATIONS])
    left = sum(max(0, len(each) - MOST_EQUATIONS) for each in (rates, definitions))
    system = system_of(problem)
    series = tuple(map(Symbol, by_family(problem, list(section_of(problem, "series")))))
    w.say(
        system.fractional and ON_STATES,
        any(each.right.has(step) for each in (*rates, *definitions))
        and Sentence("The function step is 0 where its argument is negative, and 1 elsewhere."),
        left and Sentence("A further {count} equations are left out.", count=left),
        len(system.delays)
        and Sentence(
            "The delays are {delays}.", delays=tuple(map(w.time, np.unique(system.delays)))
        ),
        series
        and Sentence("The values of {names} over time are taken from a table.", names=series),
        problem.to_dict().get("events")
        and Sentence("At the times of events, some states also jump."),
    )


def _parameters(w: Writer, problem: Problem) -> None:
    entries = problem.to_dict()["parameters"]
    values = problem.parameters
    sources = plain_values(entries)
    stems = {key: key.partition("[")[0].strip() for key in entries}
    rows = []
    for stem in dict.fromkeys(stems.values()):
        keys = [key for key in entries if stems[key] == stem]
        about = {
            name: text
            for key in reversed(keys)
            for name, text in annotations_of(entries[key]).items()
        }
        members = families_of(problem).get(stem, [stem])
        numbers = [values[name] for name in members if name in values]
        if len(numbers) < len(members):  # a large table is no list of parameters
            numbers += [
                x
                for key in keys
                for x in np.ravel(np.array(sources[key], dtype=object))
                if not isinstance(x, str)
            ]
        written = sources[keys[0]]
        formula = ""
        if (
            len(members) == 1
            and isinstance(written, str)
            and set(NAME.findall(written)) & set(values)
        ):
            formula = in_decimals(
                ExactModel(problem, {}).formula(section_of(problem, "parameters")[members[0]]), 14
            )
        value = (
            Digits(numbers[0], 6)
            if len(members) == 1 and isinstance(written, str)
            else spread(numbers)
        )
        rows.append(
            [
                Symbol(stem),
                about.get("label", ""),
                value,
                formula,
                about.get("unit", ""),
                about.get("source", ""),
            ]
        )
    sourced = sum(bool(row[-1]) for row in rows)
    w.say(
        Sentence(
            "{table} lists the parameters, of which there are {count}.",
            table=w.next_table,
            count=len(rows),
        ),
        Sentence("A source is given for {count} of them.", count=sourced) if sourced else None,
        any(isinstance(row[2], Sentence) for row in rows)
        and Sentence("For a parameter that differs within a group, the range is given."),
    )
    header = [tr("Parameter"), tr("Meaning"), tr("Value"), tr("Formula"), tr("Unit"), tr("Source")]
    _long_table(w, Sentence("The parameters of the model."), header, rows)
