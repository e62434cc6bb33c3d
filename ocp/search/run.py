"""The settings, the clock and the log of one solve."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ocp.results.solution import HAND_OVER, Iteration, RouteStep


@dataclass
class Run:
    tol: float = 1e-6
    time_limit: float | None = None
    verbose: bool = False
    progress: Callable[[str], None] | None = None
    started: float = field(default_factory=time.perf_counter)
    history: list[Iteration] = field(default_factory=list)
    route: list[RouteStep] = field(default_factory=list)
    faults: list[Exception] = field(default_factory=list)

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.started

    @property
    def seconds_left(self) -> float:
        return np.inf if self.time_limit is None else self.time_limit - self.seconds

    def note_hand_overs(self, inner: "Run") -> None:
        """The route of a helping solve is dropped, but for the sweep's use of the direct method."""
        self.route += [step for step in inner.route if step.stage == HAND_OVER]

    def report(self, text: str) -> None:
        if self.progress:
            self.progress(text)
