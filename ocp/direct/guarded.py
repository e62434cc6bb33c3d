"""Solving again on a finer mesh, for a model whose states must be kept to a trust region."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

from ocp.collocation.coordinates import choose_coordinates
from ocp.collocation.state_box import state_box
from ocp.collocation.transcription import Transcription
from ocp.collocation.transfer import warm_start
from ocp.direct.discretisation import DiscreteSolution, Discretisation
from ocp.dynamics.extremal import Extremal
from ocp.dynamics.mesh import DEGREE, Mesh
from ocp.dynamics.scales import Scales
from ocp.model.system import System
from ocp.nlp.program import Closeness
from ocp.numerics.radau import radau
from ocp.search.run import Run


@dataclass(frozen=True)
class Settings:
    # On a singular arc of a stiff model, the optimiser gains from cubic controls that oscillate,
    # unless the states have this degree.
    degree: int = 7
    # With more states than this, that degree makes each iteration too slow.
    most_states: int = 10
    # The factor by which one solve may move the states.
    radius: float = 100.0
    # Runs of the optimiser that may follow the first.
    further_runs: int = 3


SETTINGS = Settings()


@dataclass(frozen=True)
class GuardedRound:
    """A solve that starts from the last round's `extremal`, and keeps the states near its."""

    system: System
    run: Run
    extremal: Extremal
    scales: Scales
    barrier_factor: float = 1.0

    def solve(self, mesh: Mesh) -> DiscreteSolution:
        *_, last = self.runs(mesh)
        return last

    def runs(self, mesh: Mesh, gap: float = 0.0) -> Iterator[DiscreteSolution]:
        """What each run of the optimiser reaches. A `gap` is the share of J that may be left."""
        system = self.system
        coordinates = choose_coordinates(system, self.extremal, eager=True)
        rule = radau(SETTINGS.degree if system.n <= SETTINGS.most_states else DEGREE)
        transcription = Transcription(system, mesh, rule, self.scales, coordinates, self.extremal)
        box = state_box(transcription, self.extremal, SETTINGS.radius, shifting=True)
        optimiser = Discretisation(
            transcription, self.run, Closeness.FLAT, self.barrier_factor, gap
        )
        start = warm_start(transcription, system, self.extremal)
        yield (first := optimiser.solve(system, self.run, start, box))
        yield from itertools.islice(
            optimiser.further_runs(first, self.run, box), SETTINGS.further_runs
        )
