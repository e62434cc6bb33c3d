"""The sweep as the papers print it: an even grid, RK4, and old and new controls averaged by halves
(Lenhart and Workman, Optimal Control Applied to Biological Models, 2007). It often cycles."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from ocp.dynamics.breaks import policy_edges
from ocp.dynamics.extremal import Multipliers
from ocp.dynamics.timeline import merge
from ocp.dynamics.trajectory import objective_of
from ocp.indirect.law import held, slope_and_curvature
from ocp.indirect.passes import Passes
from ocp.model.system import System
from ocp.numerics.deadline import check_clock
from ocp.numerics.piecewise import Piecewise
from ocp.results.solution import Iteration
from ocp.search.attempt import Attempt, Reason, judge, keeps_best, stopped
from ocp.search.run import Run
from ocp.verification.verdict import control_limit

STEPS = 1000
MOST_ITERATIONS = 1500


def refusal(system: System) -> str:
    """Why the textbook sweep cannot treat this problem; empty if it can."""
    constraints = [c.text for items in system.equations.constraints.values() for c in items]
    if system.equations.free_end:
        return "the textbook sweep needs a fixed final time; use another method"
    return (
        f"the textbook sweep cannot enforce '{constraints[0]}'; use another method"
        if constraints
        else ""
    )


@keeps_best
def solve_textbook(system: System, run: Run, steps: int) -> Iterator[Attempt]:
    scheme = f"textbook sweep with {steps} RK4 steps, averaged by halves"
    edges = merge(
        np.linspace(system.start, system.end, steps + 1), policy_edges(system, system.end)
    )
    passes = Passes(system, edges, np.ones(system.n + 1), by_halves=True)
    none = np.empty(0)
    multipliers = Multipliers(
        Piecewise.steps(edges, np.empty((len(edges) - 1, 0))), none, none, none
    )
    controls = np.tile(system.baseline, (len(edges) - 1, 3, 1))
    converged = False
    for count in range(1, MOST_ITERATIONS + 1):
        check_clock()
        extremal = passes.backward(passes.forward(controls), multipliers)
        objective = objective_of(system, extremal.cost, system.end)
        slope, curvature = slope_and_curvature(passes, extremal)
        law = np.clip(controls - slope / np.maximum(curvature, 1e-300), system.lower, system.upper)
        if not (np.isfinite(law).all() and np.isfinite(objective)):
            yield stopped(Reason.TEXTBOOK_OVERFLOWED, count=count, steps=steps)
            return
        law[:, 1] = (law[:, 0] + law[:, 2]) / 2
        move = held(passes, law) - controls
        change = float(
            (np.abs(move).sum(axis=(0, 1)) / (np.abs(law).sum(axis=(0, 1)) + 1e-300)).max()
        )
        run.history.append(Iteration(len(edges) - 1, 1, objective, min(change, 1e300)))
        if count % 20 == 0:
            run.report(f"textbook sweep {count}: J = {objective:.9g}")
        if converged := change <= control_limit(run.tol) / 10:
            break
        controls = controls + move / 2
    reason = Reason.TEXTBOOK_COARSE if converged else Reason.TEXTBOOK_CYCLED
    yield stopped(reason, count=MOST_ITERATIONS, steps=steps)
    yield judge(system, dataclasses.replace(extremal, scheme=scheme), run.tol)
