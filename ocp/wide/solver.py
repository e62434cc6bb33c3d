"""Single shooting from one start: solve, verify, and refine the steps until the answer passes."""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ocp import limits
from ocp.dynamics.explicit_steps import Steps, along_policy
from ocp.dynamics.extremal import Extremal
from ocp.dynamics.hamiltonian import control_derivatives
from ocp.dynamics.scales import Scales, measure_scales
from ocp.dynamics.slices import control_forms
from ocp.dynamics.timeline import instants
from ocp.dynamics.trajectory import objective_of
from ocp.model.system import System
from ocp.numerics.compiled import Array
from ocp.numerics.deadline import OutOfTimeError, limited_to
from ocp.numerics.tableaus import dormand_prince
from ocp.results.solution import Iteration
from ocp.search.attempt import Attempt, Reason, judge, keeps_best, stopped
from ocp.search.run import Run
from ocp.search.starts import Start
from ocp.search.stopping import grace
from ocp.wide.bang_bang import find_switching
from ocp.wide.controls import (
    NO_SWITCHING,
    Controls,
    Shape,
    Switching,
    beyond_bounds,
    nearest_parabolas,
)
from ocp.wide.descent import minimise
from ocp.wide.multipliers import UnmetError, meet_constraints
from ocp.wide.program import Point, Program
from ocp.wide.rows import rows_from
from ocp.wide.step_sizes import first_edges, refined_edges

SCHEME = "single shooting with Dormand-Prince steps, solved by L-BFGS-B"


@dataclass(frozen=True)
class Settings:
    most_rounds: int = 8
    # Rounds that may fail to halve the shortfall.
    patience: int = 2
    # The tolerance of the solve that only shows where the controls switch.
    rough: float = 1e-4
    # A parabola within this share of its range of a bound gets Bernstein coefficients. The solve
    # is repeated, at most so often, while another one leaves its bounds.
    clearance: float = 2e-3
    most_guardings: int = 6


SETTINGS = Settings()


@keeps_best
def shoot_to_optimum(system: System, run: Run, sizes: Array, start: Start) -> Iterator[Attempt]:
    edges = first_edges(system, start.trajectory, run.tol, start.density)
    if edges is None:
        yield stopped(Reason.TOO_STIFF)
        return
    guide = along_policy(Steps(system, edges, dormand_prince()), start.trajectory.policy)
    penalties = np.zeros(sum(map(len, system.equations.constraints.values())))
    shortfalls = []
    for _ in range(start.most_rounds or SETTINGS.most_rounds):
        solves = _Round(system, run, edges, measure_scales(system, guide, sizes), guide, penalties)
        try:
            guide = solves.solve()
            if not np.isfinite(guide.cost):
                yield stopped(Reason.UNDEFINED)
                return
            run.report(f"verifying J = {objective_of(system, guide.cost, system.end):.9g}")
            judged = judge(system, guide, run.tol)
        except UnmetError:
            yield stopped(Reason.CONSTRAINTS_UNMET)
            return
        except OutOfTimeError:
            # The latest solve is far better than the start, and worth the wait for its checks.
            if solves.guide.scheme:
                with limited_to(grace(system)):
                    latest = judge(system, solves.guide, run.tol)
                yield latest
            raise
        yield judged
        if judged.best is None or judged.verified or judged.refuted:
            return
        shortfalls.append(judged.best.shortfall())
        earlier = min(shortfalls[: -SETTINGS.patience], default=np.inf)
        if min(shortfalls[-SETTINGS.patience :]) > earlier / 2:
            yield stopped(Reason.STALLED)
            return
        edges = refined_edges(system, edges, judged.best, run.tol)
        if len(edges) > limits.MESH_INTERVALS:
            yield stopped(Reason.MESH_CAP, count=len(edges) - 1, cap=limits.MESH_INTERVALS)
            return
    yield stopped(Reason.ROUNDS_CAP, rounds=SETTINGS.most_rounds)


@dataclass
class _Round:
    """The solves on one set of steps. Each starts from the `guide`, and replaces it."""

    system: System
    run: Run
    edges: Array
    scales: Scales
    guide: Extremal
    penalties: Array

    def solve(self) -> Extremal:
        system = self.system
        polynomial = control_forms(system.equations).quadratic
        switching = self._switching(polynomial)
        # Between the Gauss points a parabola may leave its bounds, where u^1.5 would be undefined.
        guarded = np.tile(~polynomial, (len(self.edges) - 1, 1))
        none = np.zeros(system.m, bool)
        if not self.guide.scheme:
            self._solve(
                Shape(self.edges, guarded, none, switching), max(SETTINGS.rough, self.run.tol)
            )
        for _ in range(SETTINGS.most_guardings):
            guarded |= self._beyond_bounds() > -SETTINGS.clearance
            self._solve(Shape(self.edges, guarded, none, switching), self.run.tol)
            if not (self._beyond_bounds()[~guarded] > self.run.tol / 10).any():
                break
        return self.guide

    def _beyond_bounds(self) -> Array:
        """[step, control], as a share of the range."""
        coefficients = nearest_parabolas(self.guide.policy, self.edges)
        return beyond_bounds(self.system, coefficients) / self.scales.controls

    def _switching(self, polynomial: np.ndarray) -> Switching:
        """Solve with the linear controls constant on each step, and read off their jumps."""
        system = self.system
        middles = instants(self.edges, (0.5,))
        flat = (control_derivatives(system, self.guide, middles).curvature == 0).all(axis=(0, 1))
        ranges = system.upper - system.lower
        linear = flat & polynomial & np.isnan(system.hold) & np.isfinite(ranges) & (ranges > 0)
        if not linear.any():
            return NO_SWITCHING
        guarded = np.tile(~polynomial, (len(self.edges) - 1, 1))
        self._solve(Shape(self.edges, guarded, linear), max(SETTINGS.rough, self.run.tol))
        return find_switching(system, self.edges, self.guide.policy(*middles)[:, 0], linear)

    def _solve(self, shape: Shape, tol: float) -> None:
        system = self.system
        controls = Controls(system, shape)
        unknowns = controls.nearest(self.guide.policy)
        program = Program(controls, self.scales, self.guide, unknowns)
        rows = rows_from(system, self.edges, self.scales, self.guide.multipliers)
        if any(system.equations.constraints.values()):
            point, rows = meet_constraints(
                program, unknowns, rows, self.penalties, tol, self._report
            )
        else:
            point = minimise(program, program.evaluate(unknowns, rows), rows, tol)
        objective = objective_of(system, point.shot.cost, system.end)
        change = abs(point.shot.cost - self.guide.cost) / self.scales.objective
        self.run.history.append(
            Iteration(len(self.edges) - 1, program.evaluations, objective, change)
        )
        self._report(point)
        policy = controls.policy(point.unknowns)
        multipliers = rows.in_users_units(rows.multipliers)
        found = program.steps.extremal(policy, point.shot, point.costates, multipliers)
        if len(policy.edges) > len(self.edges):
            # Within a step that holds a jump, the states were those under its nearest parabola.
            exact = along_policy(Steps(system, policy.edges, dormand_prince()), policy)
            found = dataclasses.replace(found, states=exact.states)
        scheme = SCHEME + " with an augmented Lagrangian" * bool(len(rows.multipliers))
        scheme += ", with each control's own switching times" * bool(len(shape.switching.times))
        self.guide = dataclasses.replace(found, scheme=scheme)

    def _report(self, point: Point, violation: float = 0.0) -> None:
        objective = objective_of(self.system, point.shot.cost, self.system.end)
        words = f"shooting on {len(self.edges) - 1} steps: J = {objective:.9g}"
        self.run.report(words + f", constraints met to {violation:.0e}" * bool(violation))
