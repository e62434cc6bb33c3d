"""What a user asked of one solve."""

from dataclasses import dataclass

from ocp.model.problem import Problem
from ocp.numerics.piecewise import Piecewise
from ocp.results.solution import Solution
from ocp.search.run import Run


@dataclass(frozen=True)
class Request:
    """`count` is the number of starts. An `auxiliary` solve serves a stage of another, and does
    not look into why it fails. `start` is a policy that is known to be close."""

    run: Run
    method: str = "direct"
    count: int = 1
    seed: int = 0
    steps: int | None = None
    auxiliary: bool = False
    start: Piecewise | None = None

    def refused(self, problem: Problem, reason: str) -> Solution:
        return Solution(problem, self.method, "failed", reason, self.run.tol, self.run.seconds)
