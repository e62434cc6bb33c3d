"""Solving a problem again, at other parameter values, from a solution already known."""

import numpy as np

from ocp.direct.convergence import converge
from ocp.direct.coordinates import choose_coordinates
from ocp.direct.optimiser import Optimiser
from ocp.direct.transcription import Transcription
from ocp.direct.transfer import warm_start
from ocp.dynamics.breaks import policy_edges
from ocp.dynamics.extremal import Extremal
from ocp.dynamics.radau import radau
from ocp.dynamics.scales import measure_scales
from ocp.model.system import System
from ocp.search.attempt import Attempt
from ocp.search.mesh import DEGREE, Mesh
from ocp.search.run import Run
from ocp.search.starts import Starts


class Continuation:
    """Keeps the anchor's NLP built. Every point starts from the anchor, never from the point
    before, so its result does not depend on the order of the work or on who does it."""

    def __init__(self, system: System, anchor: Extremal, run: Run) -> None:
        self.system = system
        self.sizes = Starts(system).sizes
        self._breaks = policy_edges(system, anchor.end)
        scales = measure_scales(system, anchor, self.sizes)
        mesh = Mesh(anchor.policy.edges, anchor.grid)
        self._transcription = Transcription(
            system, mesh, radau(DEGREE), scales, choose_coordinates(system, anchor)
        )
        self._start = warm_start(self._transcription, system, anchor)
        self._ipopt = Optimiser(self._transcription, run, "moved")

    def serves(self, system: System) -> bool:
        """Whether the anchor's mesh fits: the same horizon, delays, holds and steps."""
        own = self.system
        end = self._breaks[-1]
        timing = [
            np.concatenate([[s.start, *s.end_range], s.delays, s.hold, s.jump_times])
            for s in (own, system)
        ]
        return (
            system.equations is own.equations
            and not system.equations.kinked
            and np.array_equal(timing[0], timing[1], equal_nan=True)
            and np.array_equal(policy_edges(system, end), self._breaks)
        )

    def solve(self, system: System, run: Run) -> Attempt:
        outcome = self._ipopt.solve(system, self._start)
        return converge(system, run, self.sizes, self._transcription, outcome)
