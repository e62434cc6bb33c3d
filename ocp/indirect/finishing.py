"""Finishing the sweep's answer by Newton's method, refining its grid until it passes."""

import dataclasses
import itertools
from collections.abc import Iterator

import numpy as np

from ocp.dynamics.extremal import Extremal
from ocp.dynamics.mesh import Mesh
from ocp.dynamics.scales import measure_scales
from ocp.dynamics.smoothing import narrower, smooth, working_tolerance
from ocp.dynamics.timeline import subdivide
from ocp.dynamics.trajectory import objective_of
from ocp.indirect.conditions import Conditions
from ocp.indirect.newton import Newton
from ocp.model.system import System
from ocp.numerics.compiled import Array
from ocp.results.solution import Iteration
from ocp.search.attempt import Attempt, Reason, judge, keeps_best, stopped
from ocp.search.first_mesh import first_mesh, over_the_cap
from ocp.search.local_errors import interval_errors
from ocp.search.refinement import refine_judged, refine_unresolved, solver_scales
from ocp.search.run import Run
from ocp.search.stopping import Stopping
from ocp.verification.samples import jump_times
from ocp.verification.verdict import Verdict

NEWTON = "finished by Newton's method on the optimality system"
_MOST_ROUNDS = 14
# A state that falls below this share of its peak has died out, and is followed no further down.
_EXTINCT = 1e-20


@keeps_best
def finish(system: System, run: Run, sizes: Array, verdict: Verdict) -> Iterator[Attempt]:
    """Start from the sweep's own iterate, which `verdict` has judged."""
    extremal = verdict.integrated
    scales = solver_scales(system, verdict, sizes)
    error = verdict.error_estimate
    jumps = (
        jump_times(extremal.policy, 10 * verdict.scales.controls)
        if verdict.shortfall("minimum") > 0
        else np.empty(0)
    )
    mesh = dataclasses.replace(
        first_mesh(system, verdict.trajectory, 2).with_jumps(system, jumps), jumps=np.empty(0)
    )
    system = smooth(system, extremal, scales)
    stopping = Stopping(_MOST_ROUNDS)
    for done in itertools.count():
        conditions = Conditions(system, mesh, scales)
        tol = working_tolerance(system, run.tol)
        newton = Newton(conditions, _positive(conditions, extremal))
        if (found := newton.solve(*conditions.unknowns_of(extremal), error, tol)) is None:
            if done > 2:
                yield stopped(Reason.SWEEP_OVERFLOWED)
                return
            mesh = Mesh(
                mesh.controls, subdivide(conditions.edges, np.full(len(conditions.edges) - 1, 3))
            )
            continue
        extremal = dataclasses.replace(found, scheme=f"{verdict.extremal.scheme}; {NEWTON}")
        count = len(conditions.edges) - 1
        objective = objective_of(system, extremal.cost, extremal.end)
        run.history.append(Iteration(count, newton.iterations, objective, newton.change))
        run.report(f"Newton's method on {count} steps: J = {objective:.9g}")
        scales = measure_scales(system, extremal, sizes)
        judged = judge(system, extremal, tol)
        errors = interval_errors(system, extremal, scales)
        if tol == run.tol:
            yield judged
            if judged.verified or judged.refuted:
                return
            stopping.shortfalls.append(judged.best.shortfall() if judged.best else np.inf)
        if not newton.feasible and done:
            yield stopped(
                Reason.SWEEP_STALLED, count=sum(entry.iterations for entry in run.history)
            )
            return
        mesh = Mesh(
            np.interp(mesh.controls, conditions.edges, extremal.grid),
            np.interp(mesh.extra, conditions.edges, extremal.grid),
        )
        if judged.best:
            scales = solver_scales(system, judged.best, sizes)
            error = judged.best.error_estimate
            mesh = refine_judged(system, mesh, judged.best, errors, tol)
        else:
            mesh = refine_unresolved(system, mesh, extremal.grid, errors, tol)
        if obstacle := stopping.obstacle(done, mesh, judged.best) or over_the_cap(system, mesh):
            yield Attempt(obstacle=judged.obstacle or obstacle)
            return
        system = narrower(system, extremal, scales, run.tol)


def _positive(conditions: Conditions, extremal: Extremal) -> np.ndarray:
    x = extremal.states(*conditions.at)
    above = x.min(axis=(0, 1)) > _EXTINCT * conditions.scales.states
    return above & ~(conditions.system.state_final <= 0) & ~(conditions.system.state_min < 0)
