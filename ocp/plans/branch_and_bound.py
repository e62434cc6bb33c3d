"""The best schedule of levels, by branch and bound on the relaxation (Land and Doig, 1960).

A node lets each period take any value within a range of levels, and SQP chooses those values, the
other controls and the decisions together. Its optimum bounds every schedule within the ranges, as
far as it is global: the dynamics are not convex. So the best schedule's neighbours are tried too.
"""

import heapq
import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ocp.numerics.compiled import Array
from ocp.numerics.intervals import Interval
from ocp.plans.dynamic_programming import grow_schedules
from ocp.plans.program import Candidate, PlanProgram
from ocp.plans.schedules import Schedules
from ocp.plans.sqp import ROUGH, Subproblem, optimise
from ocp.plans.survey import DOUBT, promising


@dataclass(frozen=True)
class Settings:
    # Operations that may go into trying every schedule, into the tree, and into one neighbourhood.
    enumeration_work: float = 1e9
    tree_work: float = 7e8
    neighbourhood_work: float = 1e8
    most_nodes: int = 400
    most_moves: int = 40
    # Of a batch of schedules, so many have their other shares chosen anew.
    reoptimised: int = 6
    # A share this close to a level is at it.
    integrality: float = 1e-4


SETTINGS = Settings()


class LevelResult(NamedTuple):
    """`ranked` are the schedules met, the best first. None is cheaper than `bound`, which is None
    if every schedule was tried or ruled out. `pairs` words the neighbourhood that was searched."""

    ranked: list[Candidate]
    enumerated: bool
    bound: float | None
    pairs: str


class LevelSearch:
    def __init__(self, program: PlanProgram, schedules: Schedules) -> None:
        self.program = program
        self.schedules = schedules
        self.bounds = Interval(program.form.lower, program.form.upper)
        free = self.bounds.low < self.bounds.high
        self.alone = not np.delete(free, schedules.columns).any()
        self._met: dict[bytes, Candidate] = {}
        self._optimised: set[bytes] = set()
        self._ceiling = np.inf

    @property
    def ranked(self) -> list[Candidate]:
        return sorted(self._met.values(), key=lambda found: found.rank(DOUBT))

    def run(self, surveyed: list[Candidate], relaxed: list[Candidate]) -> LevelResult:
        """`relaxed` are the local optima of the relaxation, each the root of a tree."""
        schedules = self.schedules
        work = schedules.count * self.program.simulator.work_per_plan
        if self.alone and work <= SETTINGS.enumeration_work:
            self._note(self.program.judged(schedules.plans(schedules.all(), relaxed[0].plan)))
            return LevelResult(self.ranked, True, None, "")
        self._survey(np.array([candidate.plan for candidate in surveyed]))
        for root in relaxed:
            self._try(schedules.plans(schedules.roundings(root.plan), root.plan), 2)
        if schedules.count > len(surveyed):
            grown = grow_schedules(self.program, schedules, self.ranked[0].plan)
            if len(grown):
                self._try(grown, SETTINGS.reoptimised)
        self._search_neighbours()
        bound = self._branch(relaxed)
        ceiling = self._ceiling
        pairs = self._search_neighbours()
        if bound is None and self._ceiling < ceiling - DOUBT:
            bound = min(relaxed[0].cost, self._ceiling)  # a node's optimum was not global
        return LevelResult(self.ranked, False, bound, pairs)

    def _key(self, plan: Array) -> bytes:
        return self.schedules.nearest(plan).tobytes()

    def _note(self, candidates: list[Candidate]) -> None:
        for found in candidates:
            known = self._met.setdefault(self._key(found.plan), found)
            if found.rank(DOUBT) < known.rank(DOUBT):
                self._met[self._key(found.plan)] = found
            # One that the grid may have let pass is kept, but rules nothing out.
            if found.violation <= 1e-7:
                self._ceiling = min(self._ceiling, found.cost)

    def _with_others_optimised(self, plan: Array) -> Candidate:
        self._optimised.add(self._key(plan))
        bounds = self.schedules.fixed_at(plan, self.bounds)
        return optimise(Subproblem(self.program, plan, bounds), ROUGH)

    def _survey(self, plans: Array) -> None:
        """The surveyed plans, with their levels rounded; or, where they are few, all in turn."""
        schedules = self.schedules.nearest(plans)
        if 8 * self.schedules.count <= len(plans):
            drawn = np.random.default_rng(0).permutation(len(plans)) % int(self.schedules.count)
            schedules = self.schedules.all()[drawn]
        tried = self.program.judged(self.schedules.plans(schedules, plans))
        self._note(tried)
        if not self.alone:
            best = promising(self.program.form, tried, 2 * SETTINGS.reoptimised)
            self._note([self._with_others_optimised(found.plan) for found in best])

    def _try(self, plans: Array, reoptimised: int) -> None:
        tried = sorted(self.program.judged(plans), key=lambda found: found.merit)
        self._note(tried)
        if not self.alone:
            fresh = [found for found in tried if self._key(found.plan) not in self._optimised]
            self._note([self._with_others_optimised(found.plan) for found in fresh[:reoptimised]])

    def _search_neighbours(self) -> str:
        most = max(int(SETTINGS.neighbourhood_work / self.program.simulator.work_per_plan), 100)
        for _ in range(SETTINGS.most_moves):
            centre = self.ranked[0]
            near, pairs = self.schedules.neighbours(self.schedules.nearest(centre.plan), most)
            self._try(self.schedules.plans(near, centre.plan), SETTINGS.reoptimised)
            if self.ranked[0].merit > centre.merit - 1e-9:
                return pairs
        return ""

    def _branch(self, roots: list[Candidate]) -> float | None:
        """Take the node of least bound, and dive from it. Return the least bound left open."""
        simulator = self.program.simulator
        limit = simulator.work + SETTINGS.tree_work
        order = itertools.count()
        heap = [(root.merit, next(order), root.plan, self.bounds) for root in roots]
        heapq.heapify(heap)
        nodes = 0
        while heap and self._may_improve(heap[0][0]):
            if simulator.work > limit or nodes > SETTINGS.most_nodes:
                return heap[0][0]
            _, _, plan, bounds = heapq.heappop(heap)
            while children := self._children(node := self._relax(plan, bounds), bounds):
                nodes += 1
                bounds, other = children
                plan = node.plan
                heapq.heappush(heap, (node.merit, next(order), plan, other))
            nodes += 1
        return None

    def _may_improve(self, bound: float) -> bool:
        return bound < self._ceiling - 1e-7

    def _relax(self, plan: Array, bounds: Interval) -> Candidate:
        node = optimise(Subproblem(self.program, plan, bounds), ROUGH)
        if self._may_improve(node.merit) and node.violation <= DOUBT:
            self._try(self.schedules.plans(self.schedules.roundings(node.plan), node.plan), 0)
        return node

    def _children(self, node: Candidate, bounds: Interval) -> tuple[Interval, Interval] | None:
        """The two halves, the nearer first, at the earliest period that is between levels. Early
        periods steer all later ones. None if the node is a schedule, or cannot hold a better
        one."""
        if not self._may_improve(node.merit) or node.violation > 10 * DOUBT:
            return None
        schedules = self.schedules
        shares = node.plan[schedules.columns]
        between = np.abs(shares[:, None] - schedules.table).min(axis=1) > SETTINGS.integrality
        if not between.any():
            plan = schedules.plans(schedules.nearest(node.plan)[None], node.plan)[0]
            self._note([self._with_others_optimised(plan)])
            return None
        period = int(between.argmax())
        levels = schedules.table[period]
        below = levels[levels < shares[period]].max()
        above = levels[levels > shares[period]].min()
        down = Interval(bounds.low, bounds.high.copy())
        up = Interval(bounds.low.copy(), bounds.high)
        down.high[schedules.columns[period]] = below
        up.low[schedules.columns[period]] = above
        return (down, up) if shares[period] - below < above - shares[period] else (up, down)
