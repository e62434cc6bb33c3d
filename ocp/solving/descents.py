"""The state of a search for the optimum of one system, on which the stages of `strategy` work."""

from __future__ import annotations

import dataclasses
from collections import deque
from collections.abc import Sequence

import numpy as np

from ocp.direct.mesh_iteration import collocate_from
from ocp.dynamics.trajectory import Trajectory
from ocp.model.compactness import only_by_products
from ocp.model.problem import Problem
from ocp.model.system import System
from ocp.search.attempt import Attempt, Reason, stopped
from ocp.search.starts import Start, Starts
from ocp.solving.request import Request
from ocp.solving.stage import Stage, run_stages
from ocp.verification.verdict import Verdict


class Descents:
    """`attempt` holds the best answer so far, and `latest` what came of the `current` start.

    Starts wait in `rough` for shooting, and in `waiting` for the method. `optima` are the verified
    answers, one for each descent. The methods that found the answers `with_placed_switches` have
    moved their switching times already. `stepped_to` is the best policy that the latest trust
    region met. `starts.system` is the `whole` system, or that without its inactive limits, of
    which `kept_limits` then tells.
    """

    def __init__(
        self, problem: Problem, system: System, request: Request, stages: Sequence[Stage[Descents]]
    ) -> None:
        self.problem = problem
        self.whole = system
        self.request = request
        self.run = request.run
        self.stages = stages
        self.kept_limits: np.ndarray | None = None
        self.begin(Starts(system))

    def begin(self, starts: Starts) -> None:
        """Forget every answer, and search the system of these starts."""
        self.starts = starts
        self.done: set[str] = set()
        self.attempt = Attempt()
        self.latest = Attempt()
        self.current: Start | None = None
        self.rough: list[Trajectory] = []
        self.waiting: deque[Start] = deque()
        self.optima: list[Verdict] = []
        self.with_placed_switches: list[Verdict] = []
        self.stepped_to: Trajectory | None = None
        self.stiff = False
        self.resumed = 0
        self.further_starts_tried = 0
        self.random_starts_tried = 0

    @property
    def system(self) -> System:
        return self.starts.system

    @property
    def direct(self) -> bool:
        return self.request.method == "direct"

    @property
    def collocating(self) -> bool:
        """Collocation needs every term written out."""
        return self.direct and not only_by_products(self.system)

    @property
    def unfinished(self) -> bool:
        fresh = not self.done - {"inactive limits"} and self.run.seconds_left > 0
        return bool(self.rough or self.waiting or fresh)

    def give_up(self) -> None:
        self.rough.clear()
        self.waiting.clear()
        if self.run.seconds_left <= 0 and self.attempt.reason is not Reason.INFEASIBLE:
            self.attempt = self.attempt.then(stopped(Reason.TIME_LIMIT))

    def descend(self, start: Start) -> Attempt:
        """Run the requested method from this start."""
        if self.direct:
            return self.descend_directly(start)
        from ocp.indirect.solver import sweep_from  # a direct solve need not import it

        return sweep_from(self.system, self.run, self.starts.sizes, start)

    def descend_directly(self, start: Start) -> Attempt:
        """By collocation, if that can take the model."""
        if only_by_products(self.system):
            return self.shoot_wide(start)
        return collocate_from(self.system, self.run, self.starts.sizes, start)

    def shoot_wide(self, start: Start) -> Attempt:
        from ocp.wide.solver import shoot_to_optimum  # which imports SciPy's optimisers

        return shoot_to_optimum(self.system, self.run, self.starts.sizes, start)

    def add(self, attempt: Attempt) -> str:
        """Take in what a stage found, and word it for the route."""
        self.latest = attempt
        self.attempt = self.attempt.then(attempt)
        if attempt.best and attempt.verified:
            self.optima.append(attempt.best)
        return attempt.summary

    def solve_auxiliary(self, system: System, tol: float) -> Attempt:
        """Solve a helping problem by the requested method. It leaves no trace in the result, but
        for the route saying so if the sweep had to hand it over."""
        run = dataclasses.replace(self.run, tol=tol, progress=None, history=[], route=[])
        request = Request(run, self.request.method, auxiliary=True)
        helper = Descents(self.problem, system, request, self.stages)
        run_stages(self.stages, helper)
        self.run.note_hand_overs(run)
        return helper.attempt
