"""A model with groups as it is written, with indices and sums, and its adjoints in the same
form."""

import itertools
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import sympy as sp

from ocp.formulas.exact import FUNCTIONS, combined, fraction, in_decimals
from ocp.formulas.symbolic import TIME, multiplied_out, symbol
from ocp.formulas.typesetting import at_time, member, total
from ocp.language.expression import Call, Chain, Name, Node, Sum, parse
from ocp.language.groups import Groups
from ocp.language.names import resolve, spelled_out
from ocp.language.schema import DECLARING_SECTIONS
from ocp.model.problem import Problem

# A term of a derivative, and the indices that must equal those of the variable for it to count.
Term = tuple[tuple[sp.Expr, ...], sp.Expr]
_LETTERS = "ijklmnpqrs"


class IrregularError(Exception):
    """The members of a group do not all have one equation, so no indexed adjoint is given."""


class IndexedModel:
    """A sum is `total(term, index, group)`, and a member is `member(name, indices...)`."""

    def __init__(self, problem: Problem) -> None:
        self.document = problem.to_dict()
        self.groups = Groups(self.document)
        sections = (self.document.get(section, {}) for section in DECLARING_SECTIONS)
        self.declared = {key.partition("[")[0].strip() for key in itertools.chain(*sections)}
        free = [letter for letter in _LETTERS if letter not in self.declared]
        self.letters = [symbol(f"@{name}") for name in (*free, *(f"i_{k}" for k in range(1, 30)))]

    def entries(self, section: str) -> Iterator[tuple[sp.Expr, dict[str, sp.Expr], Any]]:
        """Each entry's name with its indices, what its groups' names then stand for, and its
        value."""
        for text, entry in self.document.get(section, {}).items():
            key = self.groups.key(text, section)
            letters = iter(self.letters)
            indices = [
                next(letters) if place is None else symbol(self.groups.members[group][place])
                for group, place in zip(key.groups, key.places, strict=True)
            ]
            name = member(symbol(key.name), *indices) if indices else symbol(key.name)
            yield name, dict(zip(key.groups, indices, strict=True)), entry

    def formula(self, source: object, bindings: Mapping[str, sp.Expr]) -> sp.Expr:
        if not isinstance(source, str | int | float):
            raise IrregularError
        tree = parse(source, "formula") if isinstance(source, str) else float(source)
        return in_decimals(self._converted(tree, bindings), 14)

    def _unused_letter(self, used: Iterable[sp.Expr]) -> sp.Symbol:
        return next(letter for letter in self.letters if not sp.Tuple(*used).has(letter))

    def _converted(self, node: Node, bindings: Mapping[str, sp.Expr]) -> sp.Expr:
        match node:
            case Sum(term, ((word, group), *loops)):
                index = self._unused_letter(bindings.values())
                inner = Sum(term, tuple(loops)) if loops else term
                return total(
                    self._converted(inner, {**bindings, word: index}), index, symbol(group)
                )
            case Call("sum", (Name(stem, ()),)) if stem in self.groups.shapes:
                words = tuple((f"@{k}", group) for k, group in enumerate(self.groups.shapes[stem]))
                return self._converted(
                    Sum(Name(stem, tuple(Name(word) for word, _ in words)), words), bindings
                )
            case Name(word, ()) if word in bindings:
                return bindings[word]
            case Name(word, indices):
                return self._named(word, indices, bindings)
            case Call(word, arguments, indices):
                parts = [self._converted(argument, bindings) for argument in arguments]
                if not resolve(word, self.declared):
                    over_time = len(parts) == 1 and word in ("max", "min")
                    return (sp.Function(f"@{word}") if over_time else FUNCTIONS[spelled_out(word)])(
                        *parts
                    )
                name = self._named(word, indices, bindings)
                return name if parts[0] == TIME else at_time(name, parts[0])
            case Chain(first, rest):
                value = self._converted(first, bindings)
                for sign, operand in rest:
                    value = combined(value, sign, self._converted(operand, bindings))
                return value
        assert isinstance(node, float)
        return fraction(node)

    def _named(
        self, word: str, indices: tuple[Node, ...], bindings: Mapping[str, sp.Expr]
    ) -> sp.Expr:
        name = resolve(word, self.declared)
        if name is None:
            return {"t": TIME, "pi": sp.pi}.get(spelled_out(word), symbol(word))
        places = [self._converted(index, bindings) for index in indices]
        return member(symbol(name), *places) if places else symbol(name)

    def summed(self, term: sp.Expr, bindings: Mapping[str, sp.Expr]) -> sp.Expr:
        for group, index in reversed(list(bindings.items())):
            term = total(term, index, symbol(group))
        return term

    def slope(self, formula: sp.Expr, variable: sp.Expr) -> sp.Expr:
        """The derivative by a state or a control, through the definitions. The formula has no free
        index, and the result has those of the variable."""
        stem, *indices = variable.args if variable.func == member else (variable,)
        targets = tuple(sp.Dummy() for _ in indices)
        terms = self._terms(formula, stem, targets)
        if any(needed != targets for needed, _ in terms):
            raise IrregularError
        found = sp.Add(*(part for _, term in terms for part in multiplied_out(term)))
        # The sums get their letters first, so that none captures an index of the variable.
        return self._lettered(found, indices).xreplace(dict(zip(targets, indices, strict=True)))

    def _terms(self, formula: sp.Expr, stem: sp.Symbol, targets: tuple[sp.Expr, ...]) -> list[Term]:
        parts = dict.fromkeys(_outermost(formula))
        stand_ins = {part: sp.Dummy(real=True) for part in parts}
        back = {stand_in: part for part, stand_in in stand_ins.items()}
        outer = formula.xreplace(stand_ins)
        return [
            (needed, outer.diff(stand_ins[part]).xreplace(back) * term)
            for part in parts
            for needed, term in self._terms_of_part(part, stem, targets)
        ]

    def _terms_of_part(
        self, part: sp.Expr, stem: sp.Symbol, targets: tuple[sp.Expr, ...]
    ) -> list[Term]:
        if part.func == total:
            term, letter, group = part.args
            index = sp.Dummy()
            found = []
            for needed, slope in self._terms(_renamed(term, letter, index), stem, targets):
                if index in needed:
                    chosen = {index: targets[needed.index(index)]}
                    found.append(
                        (tuple(each.xreplace(chosen) for each in needed), slope.xreplace(chosen))
                    )
                else:
                    constant, moving = slope.as_independent(index, as_Add=False)
                    found.append((needed, constant * total(moving, index, group)))
            return found
        name, *indices = part.args if part.func == member else (part,)
        if name == stem:
            return [(tuple(indices), sp.Integer(1))]
        for defined, bindings, source in self.entries("definitions"):
            if (defined.args[0] if bindings else defined) == name:
                if len(bindings) != len(indices):
                    raise IrregularError
                return self._terms(
                    self.formula(source, dict(zip(bindings, indices, strict=True))), stem, targets
                )
        return []

    def _lettered(self, formula: sp.Expr, used: list[sp.Expr]) -> sp.Expr:
        """With the next free letter for the index of each sum."""
        if formula.func == total:
            term, index, group = formula.args
            letter = self._unused_letter(used)
            held = sp.Dummy()
            inner = self._lettered(_renamed(term, index, held), [*used, letter])
            return total(inner.xreplace({held: letter}), letter, group)
        return (
            formula.func(*(self._lettered(part, used) for part in formula.args))
            if formula.args
            else formula
        )

    def check_regular(self) -> None:
        for section in ("states", "controls", "definitions"):
            keys = [self.groups.key(text, section) for text in self.document.get(section, {})]
            if any(place is not None for key in keys for place in key.places):
                raise IrregularError


def _outermost(formula: sp.Expr) -> Iterator[sp.Expr]:
    """The names, members and sums that stand in no other."""
    if formula.is_Symbol or formula.func in (member, total):
        yield formula
    else:
        for part in formula.args:
            yield from _outermost(part)


def _renamed(formula: sp.Expr, index: sp.Expr, new: sp.Expr) -> sp.Expr:
    """An inner sum over the same letter keeps it."""
    inner = {part: part for part in formula.atoms(total) if part.args[1] == index}
    return formula.xreplace(inner | {index: new})
