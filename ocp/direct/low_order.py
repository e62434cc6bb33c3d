"""A rough policy for a stiff model, by collocation of low degree with the states kept positive.

Polynomials of degree 5 can overshoot a fast transient, cross a pole of a rate, and earn what the
true dynamics do not pay. Those of degree 2 on a fine even mesh have far less room for that.
"""

import dataclasses
from dataclasses import dataclass

import numpy as np

from ocp.collocation.coordinates import SINH, choose_coordinates, plain_coordinates
from ocp.collocation.transcription import Transcription
from ocp.collocation.transfer import cold_start
from ocp.direct.discretisation import Discretisation
from ocp.dynamics.breaks import policy_edges
from ocp.dynamics.mesh import Mesh
from ocp.dynamics.scales import measure_scales
from ocp.dynamics.smoothing import smooth
from ocp.dynamics.timeline import merge
from ocp.dynamics.trajectory import SimulationError, Trajectory, simulate_policy
from ocp.model.system import System
from ocp.nlp.program import Closeness
from ocp.numerics.compiled import Array
from ocp.numerics.intervals import Interval
from ocp.numerics.radau import radau
from ocp.search.run import Run
from ocp.search.starts import START_TOLERANCE


@dataclass(frozen=True)
class Settings:
    degree: int = 2
    intervals: int = 200
    tolerance: float = 1e-4


SETTINGS = Settings()


def low_order_policy(
    system: System, run: Run, start: Trajectory, sizes: Array
) -> Trajectory | None:
    """The simulation of the policy found; None if it cannot be integrated."""
    even = np.linspace(system.start, start.end, SETTINGS.intervals + 1)
    mesh = Mesh(merge(policy_edges(system, start.end), even, spacing=1e-3), np.empty(0))
    coordinates = plain_coordinates(system)
    falling = choose_coordinates(system, start, eager=True)
    if not (falling.kinds == SINH).any():  # which would not conserve what passes through the state
        coordinates = falling
    scales = measure_scales(system, start, sizes)
    smoothed = smooth(system, start, scales)
    transcription = Transcription(smoothed, mesh, radau(SETTINGS.degree), scales, coordinates)
    lowest = start.states.at((0.0, 0.5, 1.0)).min(axis=(0, 1))
    positive = (lowest >= -1e-9 * start.states.peak) & ~coordinates.logarithmic
    box = Interval(*np.outer([-np.inf, np.inf], np.ones(transcription.layout.size)))
    box.low[transcription.layout.states[..., positive]] = 0
    rough = dataclasses.replace(run, tol=SETTINGS.tolerance)
    first = cold_start(transcription, start.policy, start.states)
    solved = Discretisation(transcription, rough, Closeness.COLD).solve(smoothed, rough, first, box)
    try:
        return simulate_policy(system, solved.extremal().policy, START_TOLERANCE)
    except SimulationError:
        return None
