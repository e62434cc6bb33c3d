"""Approaching the optimum in strides, where one leap leaves the dynamics behind.

On a fixed mesh, IPOPT gains from states that the mesh cannot follow, or that cross a pole. So each
stride keeps the states in a corridor about the last trajectory. It counts only if its control
proves better when simulated, and the mesh is then drawn anew.
"""

from collections.abc import Iterator

import numpy as np

from ocp.direct.convergence import converge, record
from ocp.direct.coordinates import choose_coordinates
from ocp.direct.corridor import corridor
from ocp.direct.optimiser import Optimiser
from ocp.direct.transcription import Transcription
from ocp.direct.transfer import cold_start, read_extremal
from ocp.dynamics.deadline import check_clock
from ocp.dynamics.extremal import unpriced
from ocp.dynamics.extremes import with_true_extremes
from ocp.dynamics.radau import radau
from ocp.dynamics.scales import measure_scales
from ocp.dynamics.trajectory import SimulationError, Trajectory, simulate_policy
from ocp.model.system import System
from ocp.search.attempt import Attempt, Reason, keeps_best, stopped
from ocp.search.mesh import DEGREE, evened_mesh, first_mesh
from ocp.search.refining import interval_errors
from ocp.search.run import Run
from ocp.search.smoothing import smooth
from ocp.search.starts import Starts, merit

# The corridor's factor in the first stride. It is squared after a stride that kept its promise,
# and rooted after a loss.
_FIRST_FACTOR = 10.0
_LEAST_FACTOR = 1.5
_LARGEST_FACTOR = 1e4
_MOST_STRIDES = 30
# A mesh that has grown this many times is following an artefact.
_MOST_GROWTH = 6
# A stride is judged by a rough simulation.
_TOLERANCE = 1e-6
# The local error that the first stride's mesh aims at, and by how much a broken promise cuts that.
_AIM = 1e-3
_FINER = 5
# Strides end when one changes J by less than this share: the rest is a small step for IPOPT.
_ARRIVED = 5e-3


@keeps_best
def solve_by_strides(
    system: System, run: Run, starts: Starts, start: Trajectory
) -> Iterator[Attempt]:
    mesh = first_mesh(system, start)
    factor = _FIRST_FACTOR
    aim = _AIM
    arrived = False
    largest = _MOST_GROWTH * len(mesh.controls)
    for remaining in range(_MOST_STRIDES, -1, -1):
        check_clock()
        if len(mesh.controls) > largest or mesh.over_the_cap(system):
            yield stopped(Reason.FAR_OFF, count=len(mesh.controls) - 1)
            return
        scales = measure_scales(system, start, starts.sizes)
        guide = unpriced(system, start.policy, start.states, start.cost)
        smoothed = smooth(system, start, scales)
        coordinates = choose_coordinates(system, start, eager=True)
        nlp = Transcription(smoothed, mesh, radau(DEGREE), scales, coordinates, guide)
        first = cold_start(nlp, start.policy, start.states)
        if arrived or not remaining or factor < _LEAST_FACTOR:
            outcome = Optimiser(nlp, run, "near").solve(smoothed, first)
            yield converge(smoothed, run, starts.sizes, nlp, outcome, anchor=start)
            return
        outcome = Optimiser(nlp, run, "stride").solve(smoothed, first, corridor(nlp, start, factor))
        record(system, run, nlp, outcome)
        if outcome.runaway or not outcome.iterations:
            yield Attempt(obstacle=outcome.explain(nlp))
            return
        promised = read_extremal(nlp, smoothed, outcome.iterate)
        try:
            reached = simulate_policy(system, promised.policy, _TOLERANCE, promised.states.peak)
            _, reached = with_true_extremes(system, reached)
        except SimulationError:
            factor = np.sqrt(factor)
            continue
        gain = merit(system, start, scales) - merit(system, reached, scales)
        broken = abs(promised.cost - reached.cost) / scales.objective
        arrived = max(abs(gain), broken) < _ARRIVED
        if gain > 0:
            starts.met.append(start := reached)
            factor = min(factor**2, _LARGEST_FACTOR) if broken < gain / 4 else factor
        else:
            factor = np.sqrt(factor)
            aim = aim / _FINER
        errors = interval_errors(smoothed, promised, measure_scales(system, promised, starts.sizes))
        mesh = evened_mesh(system, promised.grid, errors, aim / (_FINER**2 if arrived else 1))
