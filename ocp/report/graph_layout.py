"""Places for the nodes of a small graph on a grid, such that arrows are short and seldom cross."""

import functools
import itertools
import math
import random

Cell = tuple[int, int]
_COLUMNS = 4
_RESTARTS = 6


def grid_places(count: int, edges: list[tuple[int, int]]) -> list[Cell]:
    """(column, row) for each node. From a few seeded starts, nodes are moved or swapped for as
    long as that lowers the cost."""
    rows = 2 if count <= 3 else math.ceil(count / _COLUMNS) + 1
    cells = [(column, row) for row in range(rows) for column in range(_COLUMNS)]
    links = sorted({(min(edge), max(edge)) for edge in edges})
    generator = random.Random(0)
    starts = [cells[:count], *(generator.sample(cells, count) for _ in range(_RESTARTS))]
    best = min(
        (_improved(start, cells, links) for start in starts),
        key=lambda places: _cost(places, links),
    )
    columns, rows_used = (sorted(set(axis)) for axis in zip(*best, strict=True))
    return [(column - columns[0], row - rows_used[0]) for column, row in best]


def _improved(places: list[Cell], cells: list[Cell], links: list[tuple[int, int]]) -> list[Cell]:
    cost = _cost(places, links)
    before = math.inf
    while cost < before:
        before = cost
        for node, cell in itertools.product(range(len(places)), cells):
            moved = [places[node] if place == cell else place for place in places]
            moved[node] = cell
            if (tried := _cost(moved, links)) < cost:
                places = moved
                cost = tried
    return places


def _cost(places: list[Cell], links: list[tuple[int, int]]) -> float:
    """A link runs from the earlier node to the later, and reads best from left to right."""
    lines = [(places[first], places[last]) for first, last in links]
    taken = set(places)
    cost = 0.02 * sum(column + 2 * row for column, row in places) + 0.3 * places[0][0]
    for start, end in lines:
        cost += math.dist(start, end) + 0.2 * (start[1] != end[1]) + 0.5 * (end[0] < start[0])
        cost += 6 * len(taken.intersection(cells_between(start, end)))
    return cost + 2.5 * sum(itertools.starmap(_cross, itertools.combinations(lines, 2)))


@functools.cache
def cells_between(start: Cell, end: Cell) -> tuple[Cell, ...]:
    """Those on which a node would stand in the way of a straight line."""
    spans = (range(min(pair), max(pair) + 1) for pair in zip(start, end, strict=True))
    near = 0.35 * math.dist(start, end)
    cells = ((column, row) for column, row in itertools.product(*spans))
    return tuple(
        cell for cell in cells if cell not in (start, end) and abs(_turn(start, end, cell)) < near
    )


def _turn(start: Cell, end: Cell, point: Cell) -> int:
    return (end[0] - start[0]) * (point[1] - start[1]) - (end[1] - start[1]) * (point[0] - start[0])


@functools.cache
def _cross(one: tuple[Cell, Cell], other: tuple[Cell, Cell]) -> bool:
    return all(
        _turn(*line, ends[0]) * _turn(*line, ends[1]) < 0
        for line, ends in ((one, other), (other, one))
    )
