"""The settings and the clock of one solve, and what a solver hands back."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ocp.results.solution import Iteration
from ocp.verification.verdict import Verdict


@dataclass
class Run:
    tol: float = 1e-6
    time_limit: float | None = None
    verbose: bool = False
    progress: Callable[[str], None] | None = None
    started: float = field(default_factory=time.perf_counter)

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.started

    @property
    def seconds_left(self) -> float:
        return np.inf if self.time_limit is None else self.time_limit - self.seconds

    def report(self, text: str) -> None:
        if self.progress:
            self.progress(text)


@dataclass
class Findings:
    """The best answer so far, and why the search for a better one stopped."""

    best: Verdict | None = None
    obstacle: str = ""
    infeasible: bool = False
    scheme: str = ""
    history: list[Iteration] = field(default_factory=list)

    @property
    def verified(self) -> bool:
        return self.best is not None and self.best.passed

    def offer(self, verdict: Verdict) -> None:
        """Keep the better J among verified answers, and otherwise the one closest to passing."""
        if self.best is None or _rank(verdict) < _rank(self.best):
            self.best = verdict


def unbounded(name: str, value: float, time: float) -> str:
    return (
        f"the cost is unbounded: it keeps improving as {name} runs to {value:.3g} at "
        f"t = {time:.6g}. Bound it, or add a cost on it"
    )


def _rank(verdict: Verdict) -> tuple[bool, float]:
    return (False, verdict.cost) if verdict.passed else (True, verdict.shortfall())
