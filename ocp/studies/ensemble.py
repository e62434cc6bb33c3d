"""Several scenarios as one problem: a copy of the states for each, under the same controls."""

import functools
import re
from collections.abc import Mapping, Sequence
from typing import Any

from ocp import limits
from ocp.errors import InputError
from ocp.language.expression import renamed
from ocp.language.names import NAME, fresh_name, resolve
from ocp.language.schema import Document, declared_names
from ocp.model.distributions import Sample
from ocp.model.parameter_map import defined_from
from ocp.model.problem import Problem, core_of, core_sections, from_core, section_of

_COPY = re.compile(r"(?<=\w)__(\d+)\b")


def ensemble(
    problem: Problem, names: Sequence[str], sample: Sample, worst: float | None
) -> Problem:
    """Its J is the weighted mean. Given the size of J in `worst`, it is the worst: a decision that
    bounds a further state of each copy, which adds up that copy's J."""
    core = core_sections(problem)
    declared = [*declared_names(core_of(problem)), *section_of(problem, "extremes")]
    followers = defined_from(problem)
    own = [*names, *(other for name in names for other in followers.get(name, ()))]
    _check_shared(problem, own)
    own += [
        name for section in ("definitions", "states", "extremes") for name in core.get(section, {})
    ]
    objective = core.get("objective", {})
    constraints = core.pop("constraints", {})
    events = core.pop("events", [])
    sections = {
        key: core.get(key, {}) for key in ("parameters", "definitions", "states", "extremes")
    }
    whole: Document = (
        core
        | {key: {} for key in sections}
        | {"parameters": dict(sections["parameters"]), "constraints": {}}
    )
    total = fresh_name("J", declared)
    bound = fresh_name("worst", declared)
    terms = {"running": list[str](), "terminal": list[str]()}
    merged = dict[tuple[Any, ...], Document]()
    for number, (values, weight) in enumerate(zip(*sample, strict=True), 1):
        new = {name: f"{name}__{number}" for name in own}
        copy = functools.partial(_copy, new, declared)
        share = f"{1 / worst if worst else weight:.17g}"
        for key, entries in sections.items():
            whole[key] |= {new[name]: copy(entry) for name, entry in entries.items() if name in new}
        whole["parameters"] |= {
            new[name]: value for name, value in zip(names, values.tolist(), strict=True)
        }
        for kind, texts in constraints.items():
            whole["constraints"][kind] = list(
                dict.fromkeys([*whole["constraints"].get(kind, ()), *map(copy, texts)])
            )
        running, terminal = (f"{share}*({copy(objective.get(key, 0))})" for key in terms)
        terms["running"].append(running)
        terms["terminal"].append(terminal)
        if worst:
            whole["states"][f"{total}__{number}"] = {"initial": 0, "rate": running}
            relation = ">=" if objective.get("sense") == "maximize" else "<="
            whole["constraints"].setdefault("final", []).append(
                f"{total}__{number} + {terminal} {relation} {bound}"
            )
        for index, event in enumerate(events):
            times = list(map(copy, event["at"]))
            cost = f"{share}*({copy(event['cost'])})"
            joint = merged.setdefault(
                (index, *times), {"at": times, "set": {}, "cost": 0, "place": event["place"]}
            )
            joint["set"] |= {copy(name): copy(source) for name, source in event["set"].items()}
            if event["cost"] and worst:
                joint["set"][f"{total}__{number}"] = f"{total}__{number} + {cost}"
            elif event["cost"]:
                joint["cost"] = f"{joint['cost']} + {cost}"
    whole["events"] = [merged[key] for key in sorted(merged, key=lambda key: key[0])]
    whole["objective"] = objective | {key: " + ".join(parts) for key, parts in terms.items()}
    if worst:
        whole["decisions"] = whole.get("decisions", {}) | {bound: {}}
        whole["objective"] |= {"running": 0, "terminal": f"{worst!r}*{bound}"}
    if len(whole["states"]) > limits.STATES:
        raise InputError(
            f"scenarios: {len(sample.weights)} of them have {len(whole['states'])} states, "
            f"above the limit of {limits.STATES}. Ask for fewer."
        )
    try:
        return from_core(whole, problem)
    except InputError as error:
        raise InputError(in_scenarios(str(error), names, sample)) from None


def _copy(new: Mapping[str, str], declared: Sequence[str], entry: Any) -> Any:
    if isinstance(entry, dict):
        return {
            key: item if key in ("label", "kind", "place") else _copy(new, declared, item)
            for key, item in entry.items()
        }
    return renamed(entry, new, declared) if isinstance(entry, str) else entry


def _check_shared(problem: Problem, uncertain: Sequence[str]) -> None:
    for section in ("time", "controls", "decisions"):
        entries = section_of(problem, section)
        sources = (
            [own for key, own in entries.items() if key in ("start", "end")]
            if section == "time"
            else [own | {"label": "", "guess": ""} for own in entries.values()]
        )
        values = " ".join(
            str(list(own.values()) if isinstance(own, dict) else own) for own in sources
        )
        if found := [word for word in NAME.findall(values) if resolve(word, uncertain)]:
            raise InputError(
                f"{section}: uses {found[0]}, which is uncertain, and one policy has one "
                f"horizon and one set of limits. Write a number there, or the limit as a "
                f"constraint."
            )


def in_scenarios(text: str, names: Sequence[str], sample: Sample) -> str:
    """A message about the copies, in the user's names."""
    numbers = dict.fromkeys(int(number) for number in _COPY.findall(text))
    rows = (sample.values[number - 1] for number in numbers if number <= len(sample.weights))
    where = "; ".join(
        ", ".join(f"{name} = {value:.6g}" for name, value in zip(names, row, strict=True))
        for row in rows
    )
    return _COPY.sub("", text) + f" (where {where})" * bool(where)
