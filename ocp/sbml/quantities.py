"""What each quantity of an SBML model is: its value at the start, and its rule or its rate."""

from __future__ import annotations

import collections
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from ocp.errors import InputError
from ocp.language.expression import Call, Name, Node
from ocp.language.names import fresh_name
from ocp.sbml.mathml import TIME, UNKNOWN, MathReader, chain, names_in, number, signed_sum
from ocp.sbml.reading import unit_name

# A declared name would hide these from the expressions.
_RESERVED = "t step exp ln log10 sqrt abs min max sum sin cos tan sinh cosh tanh asin acos atan"


@dataclass
class Quantity:
    """One with a `rate` is a state, one with a `rule` a definition, and any other a parameter.
    The amount of a species is its value times its `size`."""

    initial: Node
    about: str = ""
    unit: str = ""
    rule: Node | None = None
    rate: Node | None = None
    species: bool = False
    stepped: bool = False
    size: Node = 1.0

    @property
    def at_start(self) -> Node:
        """Before any event, even one at time 0, whose step is then part of the rule."""
        return self.initial if self.rule is None or self.stepped else self.rule


class Quantities(dict[str, Quantity]):
    def __init__(self, model: Any) -> None:
        self.model = model
        self.ids = {own.getId() for own in model.getListOfAllElements()}
        self.math = MathReader(model, self.name)
        for own in (*model.getListOfCompartments(), *model.getListOfParameters()):
            compartment = own.getElementName() == "compartment"
            known = own.isSetSize() if compartment else own.isSetValue()
            value = own.getSize() if compartment else own.getValue()
            self._add(own, number(value) if known else 1.0 if compartment else _unset(own))
        for species in model.getListOfSpecies():
            self._add(species, self._initial(species)).species = True
        flows = collections.defaultdict[str, list[tuple[str, Node]]](list)
        for reaction in model.getListOfReactions():
            self._add_reaction(reaction, flows)
        for assignment in model.getListOfInitialAssignments():
            self.of(assignment.getSymbol()).initial = self.math.read(assignment.getMath())
        for rule in model.getListOfRules():
            if rule.isAlgebraic():
                raise InputError(
                    f"has an algebraic rule (line {rule.getLine()}), which is not translated. "
                    f"Solve it for one variable, as an assignment rule."
                )
            setattr(
                self.of(rule.getVariable()),
                "rate" if rule.isRate() else "rule",
                self.math.read(rule.getMath()),
            )
        for species in model.getListOfSpecies():
            self._add_balance(species, flows[species.getId()])

    def name(self, identifier: str) -> str:
        return (
            fresh_name(f"{identifier}_", self.ids)
            if identifier in _RESERVED.split()
            else identifier
        )

    def of(self, identifier: str) -> Quantity:
        if (name := self.name(identifier)) not in self:
            raise InputError(f"'{identifier}' is used, and declared nowhere. Mend the file.")
        return self[name]

    def fresh(self, stem: str, quantity: Quantity) -> Name:
        self[name := fresh_name(stem, {*self.ids, *self})] = quantity
        return Name(name)

    def _add(self, element: Any, initial: Node) -> Quantity:
        self[name := self.name(element.getId())] = Quantity(
            initial, element.getName(), unit_name(self.model, element)
        )
        return self[name]

    def _size(self, species: Any) -> Node:
        """What its symbol is multiplied by to give an amount."""
        compartment = self.model.getCompartment(species.getCompartment())
        flat = compartment is None or compartment.getSpatialDimensionsAsDouble() == 0
        return (
            1.0
            if flat or species.getHasOnlySubstanceUnits()
            else Name(self.name(compartment.getId()))
        )

    def _initial(self, species: Any) -> Node:
        if species.isSetInitialAmount():
            return chain("/", [number(species.getInitialAmount()), self._size(species)])
        if species.isSetInitialConcentration():
            size = (
                Name(self.name(species.getCompartment()))
                if species.getHasOnlySubstanceUnits()
                else 1.0
            )
            return chain("*", [number(species.getInitialConcentration()), size])
        return _unset(species)

    def _add_reaction(self, reaction: Any, flows: dict[str, list[tuple[str, Node]]]) -> None:
        identifier = reaction.getId()
        law = reaction.getKineticLaw()
        if reaction.isSetFast() and reaction.getFast():
            raise InputError(
                f"reaction {identifier}: is marked fast, which is not translated. Give it a "
                f"large rate instead."
            )
        local = {
            own.getId(): self.fresh(
                f"{identifier}_{own.getId()}",
                Quantity(number(own.getValue()), own.getName(), unit_name(self.model, own)),
            )
            for own in (
                law.getListOfLocalParameters()
                if law and law.getLevel() > 2
                else law.getListOfParameters()
                if law
                else ()
            )
        }
        rate = (
            self.math.read(law.getMath(), local)
            if law
            else Call(f"{UNKNOWN}a reaction without a kinetic law", ())
        )
        self[self.name(identifier)] = Quantity(0.0, reaction.getName(), rule=rate)
        for sign, references in (
            ("-", reaction.getListOfReactants()),
            ("+", reaction.getListOfProducts()),
        ):
            for own in references:
                count = (
                    number(own.getStoichiometry())
                    if own.isSetStoichiometry() or own.getLevel() < 3
                    else 1.0
                )
                if own.isSetStoichiometryMath():
                    count = self.math.read(own.getStoichiometryMath().getMath())
                elif own.isSetId():
                    self[self.name(own.getId())], count = (
                        Quantity(count),
                        Name(self.name(own.getId())),
                    )
                self.of(own.getSpecies())
                flows[own.getSpecies()].append(
                    (sign, chain("*", [count, Name(self.name(identifier))]))
                )

    def _add_balance(self, species: Any, flows: list[tuple[str, Node]]) -> None:
        own = self.of(species.getId())
        size = self._size(species)
        if own.rule is None:
            own.size = size
        if own.rule is not None or own.rate is not None:
            return
        if species.getConstant() and not self.moves(size):
            return
        if flows and not (species.getBoundaryCondition() or species.getConstant()):
            factor = species.getConversionFactor() or self.model.getConversionFactor()
            own.rate = chain(
                "/",
                [chain("*", [Name(self.name(factor)) if factor else 1.0, signed_sum(flows)]), size],
            )
        if isinstance(size, Name) and (
            self[size.name].rule is not None or self[size.name].rate is not None
        ):
            diluted = chain(
                "/", [chain("*", [Name(self.name(species.getId())), Call("@rate", (size,))]), size]
            )
            own.rate = chain("-", [own.rate or 0.0, diluted])

    def moves(self, node: Node) -> bool:
        """Whether it can change in time."""
        return any(
            name == TIME.name or (name in self and self[name].rate is not None)
            for name in self.needs(names_in(node), rates=False)
        )

    def needs(self, names: Iterable[str], *, rates: bool = True) -> set[str]:
        """These names, and all that their rules read; with `rates`, their rates and initial
        values too."""
        found = set[str]()
        pending = list(names)
        while pending:
            if (name := pending.pop()) in found:
                continue
            found.add(name)
            if own := self.get(name):
                parts = [own.rule] if own.rule is not None or not rates else [own.rate, own.initial]
                pending += [other for part in parts if part is not None for other in names_in(part)]
        return found


def _unset(element: Any) -> Node:
    return Call(f"{UNKNOWN}no value for {element.getId()}", ())
