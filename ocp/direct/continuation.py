"""Solving a problem again, at other parameter values, from a solution already known."""

import numpy as np

from ocp.collocation.coordinates import choose_coordinates
from ocp.collocation.transcription import Transcription
from ocp.collocation.transfer import warm_start
from ocp.direct.discretisation import Discretisation
from ocp.direct.mesh_iteration import refine_until_verified
from ocp.dynamics.breaks import policy_edges
from ocp.dynamics.extremal import Extremal
from ocp.dynamics.mesh import DEGREE, Mesh
from ocp.dynamics.scales import measure_scales
from ocp.model.system import System
from ocp.nlp.program import Closeness
from ocp.numerics.radau import radau
from ocp.search.attempt import Attempt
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
        self._discretisation = Discretisation(self._transcription, run, Closeness.PERTURBED)

    def serves(self, system: System) -> bool:
        """Whether the anchor's mesh fits: the same horizon, delays, holds and steps."""
        anchored = self.system
        end = self._breaks[-1]
        timing = [
            np.concatenate([[s.start, *s.end_range], s.delays, s.hold, s.jump_times])
            for s in (anchored, system)
        ]
        return (
            system.equations is anchored.equations
            and not system.equations.kinked
            and np.array_equal(timing[0], timing[1], equal_nan=True)
            and np.array_equal(policy_edges(system, end), self._breaks)
        )

    def solve(self, system: System, run: Run) -> Attempt:
        solved = self._discretisation.solve(system, run, self._start)
        return refine_until_verified(solved, run, self.sizes)
