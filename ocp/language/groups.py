"""Groups: their members, and what an entry or an index stands for."""

import itertools
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from ocp.errors import InputError, suggest
from ocp.language.expression import OPERATORS, Chain, Name, Node, unparse
from ocp.language.names import KEY, NAME
from ocp.language.schema import DECLARING_SECTIONS, Document

Members = tuple[str, ...]
Bindings = Mapping[str, tuple[str, int]]


def member_name(label: str) -> str:
    """A member as part of a name: "65+" is 65plus, and "0-4" is 0_4."""
    return re.sub(r"\W+", "_", label.replace("+", "plus").replace("<", "under")).strip("_")


@dataclass(frozen=True)
class Key:
    """An entry's key. Each of its `places` is a whole group, or the position of one member."""

    name: str
    groups: tuple[str, ...]
    places: tuple[int | None, ...]


class Groups:
    """`shapes` holds the groups of each indexed name."""

    def __init__(self, document: Document) -> None:
        self.labels: dict[str, Members] = {}
        self.numbered = set()
        for name, given in document.get("groups", {}).items():
            if not NAME.fullmatch(name):
                raise InputError(f"groups.{name}: a group's own name takes no index. Remove it.")
            if isinstance(given, int):
                self.numbered.add(name)
            self.labels[name] = tuple(
                map(str, range(1, given + 1) if isinstance(given, int) else given)
            )
        self.members = {
            name: tuple(map(member_name, labels)) for name, labels in self.labels.items()
        }
        for name, members in self.members.items():
            if len(set(members)) < len(members) or not all(members):
                raise InputError(
                    f"groups.{name}: two members have the same name, or one has none. Rename one."
                )
        self.shapes: dict[str, tuple[str, ...]] = {}
        keys = [
            (section, key)
            for section in DECLARING_SECTIONS
            for key in document.get(section, {})
            if "[" in key
        ]
        # An entry for whole groups says what they are, so those are read first.
        for section, key in sorted(
            keys, key=lambda item: not set(_split(item[1])[1]) <= set(self.labels)
        ):
            found = self.key(key, f"{section}.{key}")
            self.shapes.setdefault(found.name, found.groups)

    def key(self, text: str, place: str) -> Key:
        name, words = _split(text)
        shape = self.shapes.get(name)
        if shape and words and len(shape) != len(words):
            raise InputError(
                f"{place}: {name} has the indices [{', '.join(shape)}] elsewhere. Give the same."
            )
        groups = []
        places = list[int | None]()
        for position, word in enumerate(words):
            holders = [
                g
                for g in (shape[position : position + 1] if shape else self.labels)
                if g == word or member_name(word) in self.members[g]
            ]
            if word in holders:
                holders = [word]
            if len(holders) != 1:
                known = [shape[position], *self.labels[shape[position]]] if shape else self.labels
                problem = (
                    f"'{word}' is in several groups"
                    if holders
                    else f"'{word}' is no group or member that fits here"
                )
                raise InputError(f"{place}: {problem}. {suggest(word, known)}")
            groups.append(holders[0])
            places.append(
                None if word == holders[0] else self.members[holders[0]].index(member_name(word))
            )
        return Key(name, tuple(groups), tuple(places))

    def choices(self, key: Key) -> Iterator[tuple[int, ...]]:
        """The positions of each member that the key stands for."""
        ranges = (
            range(len(self.members[g])) if p is None else [p]
            for g, p in zip(key.groups, key.places, strict=True)
        )
        return itertools.product(*ranges)

    def runs(self, loops: Sequence[tuple[str, str]], place: str) -> Iterator[Bindings]:
        """Every way to give each running index a member of its group."""
        for _, group in loops:
            if group not in self.labels:
                raise InputError(f"{place}: unknown group '{group}'. {suggest(group, self.labels)}")
        ranges = (
            [(word, (group, p)) for p in range(len(self.labels[group]))] for word, group in loops
        )
        return map(dict, itertools.product(*ranges))

    def name(self, stem: str, groups: Sequence[str], positions: Sequence[int]) -> str:
        return "_".join(
            [stem, *(self.members[g][p] for g, p in zip(groups, positions, strict=True))]
        )

    def names(self, stem: str) -> list[str]:
        """All members of an indexed name."""
        key = Key(stem, self.shapes[stem], (None,) * len(self.shapes[stem]))
        return [self.name(stem, key.groups, positions) for positions in self.choices(key)]

    def position(self, index: Node, group: str, bindings: Bindings, place: str) -> int:
        """Where in the group an index points: a running index, a member, or either plus a
        number."""
        members = self.members[group]
        match index:
            case Name(word) if word in bindings:
                own, position = bindings[word]
                if own == group or self.members[own][position] in members:
                    return members.index(self.members[own][position])
                raise InputError(
                    f"{place}: '{word}' runs over {own}, where a member of {group} is needed. "
                    "Check the order of the indices."
                )
            case Name(word) if word in members:
                return members.index(word)
            case Name(word) if word in self.labels:
                raise InputError(
                    f"{place}: '{word}' has no value here, or stands twice in the key. Write "
                    f"sum(... for a in {word}), or name a member."
                )
            case Name(word):
                raise InputError(
                    f"{place}: '{word}' is no member of {group}. "
                    f"{suggest(word, [*members, *bindings])}"
                )
            case float() if f"{index:g}" in members:
                return members.index(f"{index:g}")
            case Chain(first, rest) if all(
                sign in "+-" and isinstance(part, float) and part % 1 == 0 for sign, part in rest
            ):
                steps = sum(int(OPERATORS[sign](0, part)) for sign, part in rest)
                if (
                    0
                    <= (position := self.position(first, group, bindings, place) + steps)
                    < len(members)
                ):
                    return position
        raise InputError(
            f"{place}: the index {unparse(index)} is outside {group}, which runs from "
            f"{members[0]} to "
            f"{members[-1]}. Give the member at the edge an entry of its own."
        )


def _split(key: str) -> tuple[str, list[str]]:
    found = KEY.fullmatch(key)
    if found is None or found[2] is None:
        return key, []
    return found[1], [word.strip().strip("\"'") for word in found[2].split(",")]
