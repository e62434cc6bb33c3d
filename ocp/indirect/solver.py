"""The default sweep: choose a grid, converge on it, verify, and refine the grid."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from ocp import limits
from ocp.dynamics.breaks import policy_edges
from ocp.dynamics.extremal import Extremal, Multipliers
from ocp.dynamics.grids import resolving_edges, stable_steps
from ocp.dynamics.scales import Scales, measure_scales
from ocp.dynamics.timeline import merge, subdivide
from ocp.dynamics.trajectory import Trajectory
from ocp.indirect.finishing import finish
from ocp.indirect.iteration import Sweep
from ocp.indirect.judging import judge_with_costates
from ocp.indirect.lagrangian import Lagrangian
from ocp.indirect.law import held, within_bounds
from ocp.indirect.passes import Passes
from ocp.indirect.stepping import STAGES
from ocp.model.compactness import only_by_products
from ocp.model.system import System
from ocp.numerics.compiled import Array
from ocp.numerics.piecewise import Piecewise, locate
from ocp.results.arcs import find_arcs
from ocp.search.attempt import Attempt, Reason, keeps_best, stopped
from ocp.search.local_errors import state_errors
from ocp.search.refinement import control_parts, fit_by_solver, solver_scales, state_parts
from ocp.search.run import Run
from ocp.search.starts import Start
from ocp.search.stopping import FAR_OFF
from ocp.verification.samples import SWITCH
from ocp.verification.verdict import Verdict

EXPLICIT = "forward-backward sweep with RK4 steps"
IMPLICIT = "forward-backward sweep; the model is stiff, so implicit Lobatto IIIC steps replace RK4"
# The first grid has this many steps or more, and parabolas on it follow the start this closely.
_FIRST_STEPS = 48
_FIRST_ERROR = 3e-5
# The sweep stalls long before this many refinements.
_MOST_ROUNDS = 10
# Past this many steps for stability alone, implicit steps are the cheaper.
_MOST_FOR_STABILITY = 1000
# A control this many times its natural size is running away.
_RUNAWAY = 1e9
# Sweeps between updates of the multipliers, and updates on one grid; and sweeps without any.
# What is not settled by then, the boundary-value problem settles sooner.
_SWEEPS_PER_UPDATE = 20
_MOST_UPDATES = 6
_MOST_SWEEPS = 100
# Where H is convex a slow sweep still gets there, and stopping it would have the grid blamed.
_FURTHER_SWEEPS = 400
# A round that cuts the shortfall less than this is the sign to go on to the boundary-value problem.
_PROGRESS = 4
_MOST_FINISHES = 3
_STIFFER = 30


@keeps_best
def sweep_from(system: System, run: Run, sizes: Array, given: Start) -> Iterator[Attempt]:
    start = given.trajectory
    jumps = np.add.outer(given.jumps, np.append(0, system.control_delays))
    edges = merge(_first_grid(system, start), jumps.ravel())
    scales = measure_scales(system, start, sizes)
    guide: Trajectory | Extremal = start
    multipliers: Multipliers | None = None
    penalty = None
    shortfalls = []
    for _ in range(_MOST_ROUNDS):
        if len(edges) > limits.SWEEP_STEPS:
            yield stopped(Reason.GRID_CAP, cap=limits.SWEEP_STEPS)
            return
        stable = stable_steps(system, guide.policy, guide.states, edges, _MOST_FOR_STABILITY)
        if stable is None and only_by_products(system):
            yield stopped(Reason.TOO_STIFF)
            return
        scheme = IMPLICIT if stable is None else EXPLICIT
        edges = edges if stable is None else stable
        passes = Passes(system, edges, _marched_sizes(scales), implicit=stable is None)
        lagrangian = Lagrangian(passes, scales, multipliers, penalty)
        extremal = _converge(passes, lagrangian, guide.policy, run)
        if extremal is None:
            yield stopped(Reason.SWEEP_OVERFLOWED)
            edges = subdivide(edges, np.full(len(edges) - 1, 2))
        elif (extremal.policy.peak > _RUNAWAY * sizes).any():
            yield _runaway(system, extremal, sizes)
            return
        else:
            guide = extremal
            multipliers = extremal.multipliers
            penalty = lagrangian.penalty
            yield stopped(Reason.SWEEP_STALLED, count=len(run.history))
            judged = judge_with_costates(
                system, dataclasses.replace(extremal, scheme=scheme), run.tol
            )
            yield judged
            if judged.best is None or judged.verified or judged.refuted:
                return
            scales = solver_scales(system, judged.best, sizes)
            shortfalls.append(judged.best.shortfall())
            slow = len(shortfalls) > 2 and shortfalls[-1] > shortfalls[-2] / _PROGRESS
            singular = any(
                arc.kind == "singular" for arcs in find_arcs(system, judged.best) for arc in arcs
            )
            if slow or singular or lagrangian.kinds or system.equations.free_end:
                if only_by_products(system):
                    yield stopped(Reason.TOO_WIDE_FOR_NEWTON)
                    return
                finished = finish(system, run, sizes, judged.best)
                yield finished
                unmet = judged.best.shortfall("constraints") * run.tol > FAR_OFF
                if finished.best or not unmet or len(shortfalls) == _MOST_FINISHES:
                    return
                # The iterate was too far from the constraints for Newton's method.
                penalty = {kind: _STIFFER * weights for kind, weights in penalty.items()}
                continue
            edges = _refined(system, judged.best, run.tol)


def _runaway(system: System, extremal: Extremal, sizes: Array) -> Attempt:
    values = extremal.policy.at((0.5,))[:, 0]
    step, control = np.unravel_index(np.argmax(np.abs(values) / sizes), values.shape)
    name = system.equations.control_names[control]
    time = extremal.policy.edges[step]
    return stopped(Reason.UNBOUNDED, name=name, value=values[step, control], time=time)


def _marched_sizes(scales: Scales) -> Array:
    return np.concatenate([scales.states, [scales.objective], scales.constraints["integral"]])


def _first_grid(system: System, start: Trajectory) -> Array:
    width = (start.end - system.start) / _FIRST_STEPS
    return resolving_edges(start.states, policy_edges(system, start.end), width, 2, _FIRST_ERROR)


def _converge(
    passes: Passes, lagrangian: Lagrangian, policy: Piecewise, run: Run
) -> Extremal | None:
    system = passes.system
    forward = passes.forward(within_bounds(system, held(passes, policy(*passes.at))))
    if not np.isfinite(lagrangian.merit(forward)):
        return None
    sweep = Sweep(passes, lagrangian, forward, run)
    if not lagrangian.kinds:
        extremal = sweep.converge(run.tol, _MOST_SWEEPS)
        if sweep.cut_short and not sweep.linear.any():
            extremal = sweep.converge(run.tol, _FURTHER_SWEEPS)
    else:
        violation = 1.0
        for _ in range(_MOST_UPDATES):
            # There is no point in converging further than the multipliers are right.
            extremal = sweep.converge(
                max(run.tol / 1000, min(violation**2, 1e-3)), _SWEEPS_PER_UPDATE
            )
            # A stiffer penalty would only slow a sweep that is already struggling.
            violation = lagrangian.update(sweep.forward, run.tol, may_stiffen=sweep.settled)
            if violation < run.tol / 4:
                break
    return extremal if np.isfinite(extremal.costates.coefficients).all() else None


def _refined(system: System, verdict: Verdict, tol: float) -> Array:
    edges = verdict.extremal.policy.edges
    for_controls, junctions = control_parts(system, verdict, fit_by_solver(system, verdict), tol)
    errors = state_errors(system, verdict.extremal, verdict.scales)
    for_states = state_parts(verdict, errors, 3.5, tol, forced=for_controls.max() == 1)
    finer = subdivide(edges, np.maximum(for_controls, for_states))
    finer = merge(edges, junctions, finer, spacing=1e-9)
    # A jump of a delayed control reaches the rates later, and needs edges there too.
    values = verdict.extremal.policy.at(STAGES)
    swings = np.maximum(np.ptp(values, axis=1), np.abs(values[:, 0] - np.roll(values[:, 2], 1, 0)))
    abrupt = (swings > SWITCH * verdict.scales.controls).any(axis=1)
    jumps = finer[abrupt[locate(edges, finer)] | np.isin(finer, edges[1:][abrupt])]
    return merge(finer, np.add.outer(jumps, system.control_delays).ravel(), spacing=1e-9)
