"""The standard incremental ranking of strategies by cost and effect."""

from collections.abc import Sequence
from typing import NamedTuple


class Rank(NamedTuple):
    """`dominance` is "simple", "extended", or None for a strategy on the efficient frontier."""

    icer: float | None
    dominance: str | None


def rank(pairs: Sequence[tuple[float, float]]) -> list[Rank]:
    """Rank (cost, effect) pairs, the baseline among them; the result is in the same order.

    Sort by effect. Drop a strategy if another gives at least its effect for no more cost. Drop
    one whose ICER exceeds that of the next, and recompute, until the ICERs rise.
    """

    def icer(before: int, after: int) -> float:
        return (pairs[after][0] - pairs[before][0]) / (pairs[after][1] - pairs[before][1])

    ranks = [Rank(None, "simple")] * len(pairs)
    undominated: list[int] = []
    for index in sorted(range(len(pairs)), key=lambda i: (-pairs[i][1], pairs[i][0])):
        if not undominated or pairs[index][0] < pairs[undominated[-1]][0]:
            undominated.append(index)
    frontier: list[int] = []
    for index in reversed(undominated):
        while len(frontier) > 1 and icer(frontier[-2], frontier[-1]) > icer(frontier[-1], index):
            ranks[frontier.pop()] = Rank(None, "extended")
        frontier.append(index)
    for position, index in enumerate(frontier):
        ranks[index] = Rank(icer(frontier[position - 1], index) if position else None, None)
    return ranks
