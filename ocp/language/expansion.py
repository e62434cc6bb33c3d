"""Writing out a model with groups, member by member."""

import collections
import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from ocp import limits
from ocp.errors import InputError
from ocp.language.couplings import MOST_PARAMETERS, Couplings
from ocp.language.expression import (
    Call,
    Chain,
    Name,
    Node,
    Sum,
    mapped,
    parse,
    split_relation,
    unparse,
)
from ocp.language.groups import Bindings, Groups, Key
from ocp.language.names import KEY, resolve
from ocp.language.schema import DECLARING_SECTIONS, Document, declared_names

_FIELDS_WITHOUT_EXPRESSIONS = (
    "label",
    "levels",
    "between",
    "times",
    "values",
    "repeat",
    "until",
    "noise",
)


@dataclass(frozen=True)
class Expanded:
    """`origins` gives each member's entry as it was written, `families` each name's members, and
    `keys` the key of an entry for that member alone."""

    document: Document
    origins: dict[str, str]
    families: dict[str, list[str]]
    keys: dict[str, str]


def expand_groups(document: Document, *, compact: bool = False) -> Expanded:
    """With `compact`, large matrices stay whole, and are listed under `couplings`."""
    expander = _Expander(document, compact)
    whole = expander.whole()
    stems = [stem for stem in expander.groups.shapes if stem not in expander.tables]
    families = {stem: expander.groups.names(stem) for stem in stems}
    return Expanded(whole, expander.origins, families, expander.keys)


class _Expander:
    def __init__(self, document: Document, compact: bool) -> None:
        self.document = document
        self.groups = Groups(document)
        self.couplings = Couplings(document, self.groups, self._node) if compact else None
        self.tables = self.couplings.tables if self.couplings else {}
        self.origins: dict[str, str] = {}
        self.keys: dict[str, str] = {}
        self.inlined: dict[str, float] = {}
        self._parsed = functools.cache(lambda text: parse(text, self._place))
        self._place = ""
        self._terms = 0
        self._plain = {key for section in DECLARING_SECTIONS for key in document.get(section, {})}

    def whole(self) -> Document:
        source = self.document
        result = {key: item for key, item in self.document.items() if key != "groups"}
        for section in DECLARING_SECTIONS:
            if section in source:
                entries = {
                    key: entry
                    for key, entry in source[section].items()
                    if key.partition("[")[0].strip() not in self.tables
                }
                result[section] = self.entries(entries, section)
        self._check_members(result)
        for section in ("time", "objective", "strategies"):
            if section in source:
                result[section] = {
                    key: item
                    if key in ("unit", "sense", "start_date")
                    else self.value(item, {}, f"{section}.{key}")
                    for key, item in source[section].items()
                }
        if "constraints" in source:
            result["constraints"] = {
                kind: self._constraints(texts, kind)
                for kind, texts in source["constraints"].items()
            }
        if "events" in source:
            result["events"] = [
                self._event(event, f"events[{number}]")
                for number, event in enumerate(source["events"], 1)
            ]
        if "scenarios" in source:
            result["scenarios"] = {
                name: self.entries(own, f"scenarios.{name}")
                for name, own in source["scenarios"].items()
            }
        for section in ("epidemic", "claims"):
            if section in source:
                result[section] = {
                    key: self._optional(key, item, f"{section}.{key}")
                    for key, item in source[section].items()
                }
        if "fit" in source:
            result["fit"] = self._fit(source["fit"])
        if "uncertainty" in source:
            result["uncertainty"] = {
                name: own
                for text, own in source["uncertainty"].items()
                for name in self._members_of(text, f"uncertainty.{text}")
            }
        if self.couplings and self.couplings.found:
            result["couplings"] = self.couplings.found
        return result

    def _fit(self, fit: Document) -> Document:
        """A series' name is a column's, and so may be any text."""
        estimate = {
            f"{text}[{', '.join(self.groups.shapes[text])}]"
            if text in self.groups.shapes
            else text: own
            for text, own in fit["estimate"].items()
        }
        observe: Document = {}
        for text, own in fit["observe"].items():
            if KEY.fullmatch(text) and self.groups.labels:
                observe |= self.entries({text: own}, "fit.observe")
            else:
                place = f"fit.observe.{text}"
                observe[text] = {
                    key: self.value(self._picked(item, [], f"{place}.{key}"), {}, f"{place}.{key}")
                    if key in ("value", "total")
                    else self._picked(item, [], f"{place}.{key}")
                    for key, item in own.items()
                }
        return fit | {"estimate": self.entries(estimate, "fit.estimate"), "observe": observe}

    def _optional(self, key: str, item: Any, place: str) -> Any:
        if key in ("infected", "counted"):
            return [name for text in item for name in self._members_of(text, place)]
        return (
            self.entries(item, place)
            if key in ("new_infections", "disease_free", "adjoints", "controls", "R0_at")
            else item
        )

    def _members_of(self, text: str, place: str) -> list[str]:
        if text in self.groups.shapes:
            return self.groups.names(text)
        key = self.groups.key(text, place)
        return [
            self.groups.name(key.name, key.groups, positions)
            for positions in self.groups.choices(key)
        ]

    def entries(self, section: Document, place: str) -> Document:
        """A table of entries. One for fewer members replaces one for more."""
        keys = {text: self.groups.key(text, f"{place}.{text}") for text in section}
        chosen: dict[str, tuple[str, tuple[int, ...]]] = {}
        for text, key in keys.items():
            for positions in self.groups.choices(key):
                name = self.groups.name(key.name, key.groups, positions)
                if name in chosen and self._check_rival(
                    keys[chosen[name][0]], key, name, f"{place}.{text}"
                ):
                    continue
                chosen[name] = text, positions
                if len(chosen) > limits.ENTRIES:
                    raise InputError(
                        f"{place}.{text}: more than {limits.ENTRIES} members in all. Use "
                        "smaller groups."
                    )
        stems = list(dict.fromkeys(key.name for key in keys.values()))
        counts = collections.Counter(text for text, _ in chosen.values())
        result = {}
        for name, (text, positions) in sorted(
            chosen.items(), key=lambda item: (stems.index(keys[item[1][0]].name), item[1][1])
        ):
            key = keys[text]
            own = f"{place}.{text}"
            labels = ", ".join(
                self.groups.labels[g][p] for g, p in zip(key.groups, positions, strict=True)
            )
            value = self._member(
                section[text], key, positions, own, labels if None in key.places else ""
            )
            if key.groups:
                self.keys[name] = f"{key.name}[{labels}]"
            if (
                place == "parameters"
                and counts[text] > MOST_PARAMETERS
                and not isinstance(value, str)
            ):
                self.inlined[name] = float(value)
                continue
            result[name] = value
            if key.groups:
                self.origins[f"{place}.{name}"] = own + f" ({labels})" * (None in key.places)
        return result

    def _check_rival(self, held: Key, new: Key, name: str, place: str) -> bool:
        """Whether the entry that a member already has stays."""
        if held.name != new.name or held.places.count(None) == new.places.count(None):
            raise InputError(
                f"{place}: '{name}' is declared twice, once as a member of a group. Rename or "
                "remove one."
            )
        return held.places.count(None) < new.places.count(None)

    def _member(
        self, entry: Any, key: Key, positions: tuple[int, ...], place: str, labels: str
    ) -> Any:
        free = [
            (g, p)
            for g, p, fixed in zip(key.groups, positions, key.places, strict=True)
            if fixed is None
        ]
        pairs = list(zip(key.groups, positions, strict=True))
        bindings = {g: (g, p) for g, p in pairs if key.groups.count(g) == 1}
        bindings |= {g: (g, p) for g, p in free if len([1 for other, _ in free if other == g]) == 1}

        def own(item: Any, where: str) -> Any:
            return self.value(
                self._picked(item, free, where), bindings, where + f" ({labels})" * bool(labels)
            )

        if not isinstance(entry, dict):
            return own(entry, place)
        result = {}
        for name, item in entry.items():
            if name == "label":
                result[name] = f"{item}, {labels}" if labels else item
            elif name in ("column", "of", "sd"):
                result[name] = self._picked(item, free, f"{place}.{name}")
            elif name == "values" and np.ndim(item[0]):
                result[name] = self._picked(item, free, f"{place}.values", rest=True)
            elif (
                value := item
                if name in _FIELDS_WITHOUT_EXPRESSIONS
                else own(item, f"{place}.{name}")
            ) is not None:
                result[name] = value
        return result

    def _picked(
        self, item: Any, free: list[tuple[str, int]], place: str, rest: bool = False
    ) -> Any:
        """One member's value, from a list of them, or from the one that is given for all."""
        if not isinstance(item, list):
            return item
        for depth, (group, position) in enumerate(free):
            size = len(self.groups.labels[group])
            if not isinstance(item, list) or len(item) != size:
                what = f"row {free[0][1] + 1}" if depth else "the list"
                count = len(item) if isinstance(item, list) else 1
                raise InputError(
                    f"{place}: {what} has {count} values, and {group} has {size} members. "
                    "Give one for each."
                )
            item = item[position]
        if isinstance(item, list) and not rest:
            raise InputError(
                f"{place}: expected a number or an expression, got a list. A list needs a "
                'group in the key, as "N[age]".'
            )
        return item

    def value(self, source: Any, bindings: Bindings, place: str) -> Any:
        if isinstance(source, dict):
            return {
                key: self.value(item, bindings, f"{place}.{key}") for key, item in source.items()
            }
        if not isinstance(source, str) or not (
            self.groups.labels or "[" in source or "sum" in source
        ):
            return source
        self._place = place
        tree = self._parsed(source)
        return source if (new := self._node(tree, bindings)) == tree else unparse(new)

    def _node(self, node: Node, bindings: Bindings) -> Node:
        self._terms += 1
        if self._terms > limits.EXPANDED_TERMS:
            raise InputError(
                f"{self._place}: the model expands to more than {limits.EXPANDED_TERMS} "
                "terms. Use smaller groups."
            )
        match node:
            case Sum():
                return self._sum(node, bindings)
            case Call("sum", (Name(stem, ()),)) if stem in self.groups.shapes:
                # No index that a user writes can be called so.
                loops = tuple((f"#{k}", group) for k, group in enumerate(self.groups.shapes[stem]))
                member = Name(stem, tuple(Name(word) for word, _ in loops))
                return self._sum(Sum(member, loops), bindings)
            case Call("sum") if "sum" not in self._plain:
                raise InputError(
                    f"{self._place}: sum adds the members of a group. Write sum(I), or "
                    "sum(I[a] for a in age)."
                )
            case Name(word, ()) if word in bindings:
                return self._number_of(word, *bindings[word])
            case Name(stem, indices) if stem in self.tables and len(indices) == 2:
                positions = (
                    self.groups.position(index, group, bindings, self._place)
                    for index, group in zip(indices, self.groups.shapes[stem], strict=True)
                )
                return self.tables[stem].item(*positions)
            case Name(stem, indices):
                name = self._scalar(stem, indices, bindings)
                return self.inlined.get(name, Name(name))
            case Call(stem, arguments, indices):
                node = Call(self._scalar(stem, indices, bindings), arguments)
        return mapped(node, lambda part: self._node(part, bindings))

    def _sum(self, node: Sum, bindings: Bindings) -> Node:
        if (
            self.couplings
            and (coupled := self.couplings.replace(node, bindings, self._place)) is not None
        ):
            return coupled
        runs = self.groups.runs(node.loops, self._place)
        return _added([self._node(node.term, {**bindings, **own}) for own in runs])

    def _number_of(self, word: str, group: str, position: int) -> float:
        if not (label := self.groups.labels[group][position]).isdecimal():
            raise InputError(
                f"{self._place}: '{word}' names a member, which is no number. Use it as an "
                f"index: N[{word}]."
            )
        return float(label)

    def _scalar(self, written: str, indices: tuple[Node, ...], bindings: Bindings) -> str:
        stem = resolve(written, self.groups.shapes) if written not in self._plain else None
        place = self._place
        if stem is None and indices:
            raise InputError(
                f"{place}: '{written}' has no members. For a product write {written}*[...]."
            )
        if stem is None:
            return written
        shape = self.groups.shapes[stem]
        if len(indices) != len(shape):
            raise InputError(
                f"{place}: {stem} has a value for each member. Write "
                f"{stem}[{', '.join(shape)}], or sum({stem}) for the total."
            )
        positions = [
            self.groups.position(index, group, bindings, place)
            for index, group in zip(indices, shape, strict=True)
        ]
        return self.groups.name(stem, shape, positions)

    def _check_members(self, result: Document) -> None:
        declared = {*declared_names(result), *self.inlined}
        for stem in self.groups.shapes:
            if stem in self._plain:
                raise InputError(f"{stem}: is declared both alone and for a group. Rename one.")
            if stem in self.tables:
                continue
            if missing := [name for name in self.groups.names(stem) if name not in declared]:
                raise InputError(
                    f"{stem}: the member {missing[0]} has no entry. Add one for all, as "
                    f'"{stem}[{", ".join(self.groups.shapes[stem])}]".'
                )

    def _constraints(self, texts: list[str], kind: str) -> list[str]:
        """One with a free index holds for each member."""
        result = []
        for number, text in enumerate(texts, 1):
            if not (self.groups.labels or "[" in text):
                result.append(text)
                continue
            self._place = place = f"constraints.{kind}[{number}]"
            left, relation, right = split_relation(text, place)
            free = _free_indices(
                Chain(parse(left, place), (("-", parse(right, place)),)), set(self.groups.labels)
            )
            for bindings in self.groups.runs([(group, group) for group in sorted(free)], place):
                written = (
                    f"{self.value(left, bindings, place)} {relation} "
                    f"{self.value(right, bindings, place)}"
                )
                result.append(written)
                self.origins[f"constraints.{kind}[{len(result)}]"] = place
        return result

    def _event(self, event: Document, place: str) -> Document:
        times = np.ravel(np.array(event["at"], dtype=object)).tolist()
        result = {
            "at": [self.value(time, {}, f"{place}.at") for time in times],
            "set": self.entries(event.get("set", {}), f"{place}.set"),
        }
        return result | {"cost": self.value(event.get("cost", 0), {}, f"{place}.cost")}


def _added(terms: list[Node]) -> Node:
    return Chain(terms[0], tuple(("+", term) for term in terms[1:])) if len(terms) > 1 else terms[0]


def _free_indices(node: Node, groups: set[str], in_index: bool = False) -> set[str]:
    match node:
        case Sum(term, loops):
            return _free_indices(term, groups - {word for word, _ in loops})
        case Name(word, ()):
            return {word} & groups if in_index else set()
        case Name(_, indices) | Call(_, _, indices):
            inner = [_free_indices(part, groups) for part in getattr(node, "arguments", ())]
            return set().union(*inner, *(_free_indices(index, groups, True) for index in indices))
        case Chain(first, rest):
            return set().union(
                *(
                    _free_indices(part, groups, in_index)
                    for part in (first, *(part for _, part in rest))
                )
            )
    return set()
