"""Finishing the sweep: solve the boundary-value problem from its iterate, verify, and refine."""

import dataclasses
import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ocp.dynamics.extremal import Extremal
from ocp.dynamics.mesh import Mesh
from ocp.dynamics.scales import Scales, measure_scales
from ocp.dynamics.smoothing import narrower, smooth, working_tolerance
from ocp.dynamics.trajectory import objective_of
from ocp.indirect.boundary_value import BoundaryValueProblem
from ocp.indirect.judging import judge_with_costates
from ocp.indirect.translation import extremal_of, values_of
from ocp.indirect.unknowns import Unknowns
from ocp.model.system import System
from ocp.numerics.compiled import Array
from ocp.numerics.complementarity import find_root
from ocp.results.solution import Iteration
from ocp.search.attempt import Attempt, Reason, keeps_best, stopped
from ocp.search.first_mesh import first_mesh, over_the_cap
from ocp.search.local_errors import interval_errors
from ocp.search.refinement import refine_judged, refine_unresolved, solver_scales
from ocp.search.run import Run
from ocp.search.stopping import FAR_OFF, Stopping
from ocp.verification.samples import jump_times
from ocp.verification.verdict import Verdict

FINISH = "finished by solving the boundary-value problem of the minimum principle"


@dataclass(frozen=True)
class Settings:
    most_rounds: int = 14
    # The smoothing of complementarity moves J by about its own size. It begins at this share of the
    # error of J, within this range, and ends at this share of the tolerance.
    share_of_error: float = 0.1
    first_smoothing: tuple[float, float] = (1e-8, 1e-3)
    last_smoothing: float = 1e-4
    # While the principle fails, the smoothing may be what holds a control off its bound.
    cut: float = 0.1
    # The error is only estimated, so an answer above this share of the tolerance is refined again.
    margin: float = 0.8
    # A second try begins with this many times the smoothing.
    second_try: float = 300.0
    # Beyond both this many Newton steps, and this many times their unknowns, the method gives up.
    steps: int = 150
    work: float = 1.2e6


SETTINGS = Settings()


@keeps_best
def finish(system: System, run: Run, sizes: Array, verdict: Verdict) -> Iterator[Attempt]:
    """Start from the sweep's own iterate and costates, which `verdict` has judged."""
    extremal = verdict.extremal
    scheme = f"{extremal.scheme}; {FINISH}"
    scales = solver_scales(system, verdict, sizes)
    error = verdict.error_estimate
    mesh = _first_mesh(system, verdict)
    system = smooth(system, extremal, scales)
    stopping = Stopping(SETTINGS.most_rounds)
    solver = _Solver(run)
    passed_before = False
    for done in itertools.count():
        if solver.exhausted:
            yield stopped(Reason.NEWTON_CAP, count=solver.steps)
            return
        tol = working_tolerance(system, run.tol)
        index = Unknowns(system, mesh)
        if (found := solver.solve(index, extremal, scales, error)) is None:
            yield stopped(Reason.NO_ROOT)
            return
        extremal = dataclasses.replace(found, scheme=scheme)
        scales = measure_scales(system, extremal, sizes)
        judged = judge_with_costates(system, extremal, tol)
        errors = interval_errors(system, extremal, scales)
        if tol == run.tol:
            yield judged
            narrowly = judged.best and judged.best.error_estimate > SETTINGS.margin * tol
            if judged.refuted or (judged.verified and (passed_before or not narrowly)):
                return
            passed_before = passed_before or judged.verified
            stopping.shortfalls.append(judged.best.shortfall() if judged.best else np.inf)
        mesh = Mesh(
            np.interp(mesh.controls, index.edges, extremal.grid),
            np.interp(mesh.extra, index.edges, extremal.grid),
        )
        if judged.best:
            scales = solver_scales(system, judged.best, sizes)
            error = judged.best.error_estimate
            if judged.best.shortfall("principle") > 1:
                solver.last_smoothing *= SETTINGS.cut
            mesh = refine_judged(system, mesh, judged.best, errors, tol)
        else:
            mesh = refine_unresolved(system, mesh, extremal.grid, errors, tol)
        if obstacle := stopping.obstacle(done, mesh, judged.best) or over_the_cap(system, mesh):
            yield Attempt(obstacle=judged.obstacle or obstacle)
            return
        system = narrower(system, extremal, scales, run.tol)


def _first_mesh(system: System, verdict: Verdict) -> Mesh:
    """Where H has several minima, the control keeps the jumps between them."""
    jumps = np.empty(0)
    if verdict.shortfall("minimum") > 0:
        jumps = jump_times(verdict.extremal.policy, 10 * verdict.scales.controls)
    mesh = first_mesh(system, verdict.trajectory, density=2).with_jumps(system, jumps)
    return Mesh(mesh.controls, mesh.extra)


class _Solver:
    """Solves on one mesh after another, and counts the work."""

    def __init__(self, run: Run) -> None:
        self.run = run
        self.last_smoothing = SETTINGS.last_smoothing
        self.steps = 0
        self.work = 0

    @property
    def exhausted(self) -> bool:
        return self.steps > SETTINGS.steps and self.work > SETTINGS.work

    def solve(
        self, index: Unknowns, start: Extremal, scales: Scales, error: float
    ) -> Extremal | None:
        """`error` is that of the start's J."""
        system = index.system
        problem = BoundaryValueProblem(system, index, scales, start.costates.peak)
        unknowns = values_of(index, start) / problem.units
        first = float(np.clip(SETTINGS.share_of_error * error, *SETTINGS.first_smoothing))
        last = min(self.last_smoothing * working_tolerance(system, self.run.tol), first)
        for smoothing in (first, SETTINGS.second_try * first):
            root = find_root(problem, unknowns, smoothing, last)
            self.steps += root.iterations
            self.work += root.iterations * index.size
            if root.smoothing < smoothing or root.smoothing == last:
                break
        if root.unknowns is None or root.smoothing > FAR_OFF / 100:
            return None
        extremal = extremal_of(index, root.unknowns * problem.units)
        count = len(index.widths)
        objective = objective_of(system, extremal.cost, extremal.end)
        change = float(np.sqrt(problem.weights @ (root.unknowns - unknowns) ** 2))
        self.run.history.append(Iteration(count, root.iterations, objective, change))
        self.run.report(f"the boundary-value problem on {count} intervals: J = {objective:.9g}")
        return extremal
