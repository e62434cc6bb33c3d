"""Finding the sums over a large group that are products of a matrix and a vector.

Written out for each of n members, sum(M[region, j]*I[j]/N[j] for j in region) has n^2 terms. As a
*coupling* it is M times the vector of the n terms I_j/N_j, and each member's sum is one name.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from ocp import limits
from ocp.errors import InputError
from ocp.language.expression import OPERATORS, Call, Chain, Name, Node, Sum, unparse
from ocp.language.groups import Bindings, Groups
from ocp.language.names import NAME, spelled_out
from ocp.language.schema import Document, declared_names

# A table of more numbers than this holds plain numbers, and no parameters.
MOST_PARAMETERS = 400
# So a group is large if a matrix over its members is such a table.
LARGE_GROUP = math.isqrt(MOST_PARAMETERS) + 1
# Multiplying out brackets stops here: the sum is then written out.
_MOST_PRODUCTS = 16

# Each factor multiplies ("*") or divides ("/").
Factors = tuple[tuple[str, Node], ...]
Expand = Callable[[Node, Bindings], Node]


class _Product(NamedTuple):
    """One term of a sum over j: `outside` factors without j, `entries` of matrices in the `row` of
    another index, and the `inside` factors, which are the same for every row."""

    sign: str
    outside: Factors
    entries: Factors
    inside: Factors
    row: str | None


class Couplings:
    """`found` lists those of one model: each has its `matrix`, the `terms` that it multiplies, and
    the names of the resulting `sums`. `tables` are the matrices that the model gives as numbers."""

    def __init__(self, document: Document, groups: Groups, expand: Expand) -> None:
        self.groups = groups
        self.expand = expand
        self.tables = _tables(document, groups)
        self.found: list[Document] = []
        self._controlled = _dependents(document, ("controls",))
        self._varying = _dependents(document, ("states", "series"))
        self._sums: dict[object, list[Node]] = {}
        self._products: dict[object, list[_Product] | None] = {}
        self._stem = "sum_"
        while any(key.startswith(self._stem[:-1]) for key in declared_names(document)):
            self._stem += "_"

    def is_large(self, group: str) -> bool:
        return len(self.groups.labels.get(group, ())) >= LARGE_GROUP

    def replace(self, node: Sum, bindings: Bindings, place: str) -> Node | None:
        """The sum in terms of couplings; None if it must be written out."""
        *others, inner = sorted(node.loops, key=lambda loop: self.is_large(loop[1]))
        word, group = inner
        if not self.is_large(group):
            return None
        if others:
            parts = [
                ("+", self.expand(Sum(node.term, (inner,)), {**bindings, **own}))
                for own in self.groups.runs(others, place)
            ]
            return Chain(0.0, tuple(parts))
        rows = frozenset(w for w, (g, _) in bindings.items() if w != word and self.is_large(g))
        key = (node.term, word, rows)
        if key not in self._products:
            self._products[key] = self._separate(node.term, word, rows)
        products = self._products[key]
        if products is None and rows and self._size(group) ** 2 > limits.ENTRIES:
            raise InputError(
                f"{place}: a sum over a group this large must be a matrix times a vector, as "
                "sum(M[region, j]*I[j]/N[j] for j in region). This one reads the controls of other "
                "members, or mixes two members in one function. Rewrite it, or use fewer members."
            )
        if products is None or not self._is_worth_it(products, rows, place):
            return None
        parts = []
        for product in products:
            total = self._sum_of(product, inner, bindings, place)
            if total is None:
                return None
            outside = tuple((sign, self.expand(part, bindings)) for sign, part in product.outside)
            parts.append((product.sign, Chain(total, outside) if outside else total))
        return parts[0][1] if len(parts) == 1 and parts[0][0] == "+" else Chain(0.0, tuple(parts))

    def _is_worth_it(self, products: list[_Product], rows: frozenset[str], place: str) -> bool:
        """A plain total that stands once is short enough as it is, unless the rates may read it."""
        if rows:
            return True
        names = {name for product in products for name in _names(product.inside)}
        return place.startswith("definitions") and _reads(names, self._varying)

    def _separate(self, term: Node, word: str, rows: frozenset[str]) -> list[_Product] | None:
        products = []
        for sign, factors in _multiplied_out(term, lambda part: self._is_mixed(part, word, rows)):
            outside = tuple(factor for factor in factors if word not in _names((factor,)))
            running = [factor for factor in factors if factor not in outside]
            entries = tuple(factor for factor in running if self._row_of(factor[1], word) in rows)
            inside = tuple(factor for factor in running if factor not in entries)
            in_rows = {self._row_of(part, word) for _, part in entries}
            names = _names(inside)
            # A sum of controls would enter H's slope in them, which is taken with the sums fixed.
            if names & rows or len(in_rows) > 1 or _reads(names, self._controlled):
                return None
            products.append(_Product(sign, outside, entries, inside, next(iter(in_rows), None)))
            if len(products) > _MOST_PRODUCTS:
                return None
        return products

    def _is_mixed(self, node: Node, word: str, rows: frozenset[str]) -> bool:
        names = _names((("*", node),))
        return word in names and bool(names & rows)

    def _row_of(self, node: Node, word: str) -> str | None:
        """The other index, if the node is M[other, word] or M[word, other] of a table."""
        match node:
            case Name(stem, (Name(one, ()), Name(other, ()))) if stem in self.tables:
                return one if other == word else other if one == word else None
        return None

    def _sum_of(
        self, product: _Product, loop: tuple[str, str], bindings: Bindings, place: str
    ) -> Node | None:
        word, group = loop
        row_group, row = bindings[product.row] if product.row else ("", 0)
        fixed = {w: bindings[w] for w in sorted(_names(product.inside) & set(bindings) - {word})}
        transposed = [
            (sign, part, self._is_transposed(part, word)) for sign, part in product.entries
        ]
        key = (*transposed, product.inside, loop, row_group, *fixed.items(), _may_vary(place))
        if key not in self._sums:
            matrix = np.ones((len(self.groups.labels.get(row_group, [""])), self._size(group)))
            for sign, part, turned in transposed:
                assert isinstance(part, Name)
                shape = self.groups.shapes[part.name]
                if (shape[::-1] if turned else shape) != (row_group, group):
                    return None
                table = self.tables[part.name].T if turned else self.tables[part.name]
                if sign == "/" and not table.all():
                    return None
                matrix = OPERATORS[sign](matrix, table)
            vector = Chain(1.0, product.inside) if product.inside else 1.0
            terms = [
                self.expand(vector, {**fixed, word: (group, member)})
                for member in range(self._size(group))
            ]
            self._sums[key] = self._register(matrix, terms, place)
        sums = self._sums[key]
        return sums[row] if sums else None

    def _register(self, matrix: np.ndarray, terms: list[Node], place: str) -> list[Node]:
        """Each row's sum: a number, or a new name. None at all where no name may stand."""
        numbers = np.array([_number(term) for term in terms])
        if np.isfinite(numbers).all():
            return (matrix @ numbers).tolist()
        if not _may_vary(place):
            return []
        names = [f"{self._stem}{len(self.found)}_{row + 1}" for row in range(len(matrix))]
        self.found.append(
            {"matrix": matrix, "terms": list(map(unparse, terms)), "sums": names, "place": place}
        )
        return list(map(Name, names))

    def _size(self, group: str) -> int:
        return len(self.groups.labels[group])

    @staticmethod
    def _is_transposed(entry: Node, word: str) -> bool:
        return isinstance(entry, Name) and entry.indices[0] == Name(word)


def _may_vary(place: str) -> bool:
    """Bounds and initial values are constants, and a constraint is reported by its text."""
    return bool(re.match(r"definitions|objective|states\..*\.rate\b", place))


def _tables(document: Document, groups: Groups) -> dict[str, np.ndarray]:
    """The large matrices that are given whole, by one entry of numbers alone."""
    entries = document.get("parameters", {})
    keys = {text: groups.key(text, f"parameters.{text}") for text in entries}
    stems = [key.name for key in keys.values()]
    tables = {}
    for text, key in keys.items():
        if key.places != (None, None) or stems.count(key.name) > 1:
            continue
        shape = tuple(len(groups.labels[group]) for group in key.groups)
        try:
            values = np.array(entries[text])
        except ValueError:
            continue
        if values.dtype.kind in "if" and values.shape in (shape, ()):
            tables[key.name] = np.broadcast_to(values, shape).astype(float)
    return {stem: table for stem, table in tables.items() if table.size > MOST_PARAMETERS}


def _dependents(document: Document, sections: tuple[str, ...]) -> set[str]:
    """The names of these sections, and of the definitions that read them, without indices."""
    found = {_stem_of(key) for section in sections for key in document.get(section, {})}
    definitions: Mapping[str, object] = document.get("definitions", {})
    while new := {
        _stem_of(key)
        for key, text in definitions.items()
        if _stem_of(key) not in found and _reads(set(NAME.findall(str(text))), found)
    }:
        found |= new
    return found


def _stem_of(key: str) -> str:
    return spelled_out(key.partition("[")[0].strip())


def _reads(names: set[str], stems: set[str]) -> bool:
    return any(spelled_out(name) in stems for name in names)


def _names(factors: Factors) -> set[str]:
    """Every name in the factors, the free indices among them."""
    found: set[str] = set()
    for _, node in factors:
        match node:
            case Name(name, parts):
                found |= {name} | _names(tuple(("*", part) for part in parts))
            case Call(name, arguments, indices):
                found |= {name} | _names(tuple(("*", part) for part in (*arguments, *indices)))
            case Chain(first, rest):
                found |= _names((("*", first), *rest))
            case Sum(term, loops):
                found |= _names((("*", term),)) - {word for word, _ in loops}
    return found


def _multiplied_out(node: Node, is_mixed: Callable[[Node], bool]) -> Iterator[tuple[str, Factors]]:
    """Signed products that add up to the node. Only brackets that are mixed are opened."""
    if not (isinstance(node, Chain) and node.rest[0][0] != "^" and is_mixed(node)):
        yield "+", (("*", node),)
    elif node.rest[0][0] in "+-":
        for outer, part in (("+", node.first), *node.rest):
            for sign, factors in _multiplied_out(part, is_mixed) if part != 0.0 else ():
                yield _times(outer, sign), factors
    else:
        *earlier, (operator, last) = node.rest
        head = Chain(node.first, tuple(earlier)) if earlier else node.first
        tails = [("+", (("/", last),))] if operator == "/" else [*_multiplied_out(last, is_mixed)]
        for outer, first in _multiplied_out(head, is_mixed):
            for sign, second in tails:
                yield _times(outer, sign), (*first, *second)


def _times(one: str, other: str) -> str:
    return "+" if one == other else "-"


def _number(node: Node) -> float:
    """The value of an expression of numbers alone; otherwise NaN."""
    if not isinstance(node, Chain):
        return node if isinstance(node, float) else math.nan
    with np.errstate(all="ignore"):
        value = np.float64(_number(node.first))
        for sign, part in node.rest:
            operand = _number(part)
            if math.isnan(value) or math.isnan(operand):
                return math.nan
            value = OPERATORS[sign](value, operand)
    return float(value)
