"""The sweep as the papers print it: an even grid, RK4, and old and new controls averaged by halves
(Lenhart and Workman, Optimal Control Applied to Biological Models, 2007). It often cycles."""

import numpy as np

from ocp.dynamics.deadline import check_clock
from ocp.dynamics.extremal import Multipliers
from ocp.dynamics.piecewise import Piecewise
from ocp.dynamics.timeline import merge, policy_edges
from ocp.dynamics.trajectory import SimulationError
from ocp.indirect.law import held, slope_and_curvature
from ocp.indirect.passes import Passes
from ocp.indirect.solver import refusal as sweep_refusal
from ocp.model.system import System
from ocp.results.solution import Iteration
from ocp.search.run import Findings, Run
from ocp.verification.verdict import control_limit, verify

STEPS = 1000
MOST_ITERATIONS = 1500


def refusal(system: System) -> str:
    """Why the textbook sweep cannot treat this problem; empty if it can."""
    constraints = [c.text for items in system.equations.constraints.values() for c in items]
    if constraints and not sweep_refusal(system):
        return f"the textbook sweep cannot enforce '{constraints[0]}'; use another method"
    return sweep_refusal(system)


@np.errstate(all="ignore")
def solve_textbook(system: System, run: Run, findings: Findings, steps: int) -> None:
    findings.scheme = f"textbook sweep with {steps} RK4 steps, averaged by halves"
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
        slope, curvature = slope_and_curvature(passes, extremal)
        law = np.clip(controls - slope / np.maximum(curvature, 1e-300), system.lower, system.upper)
        if not (np.isfinite(law).all() and np.isfinite(extremal.objective)):
            findings.obstacle = (
                f"the textbook sweep overflowed in iteration {count}: "
                f"{steps} RK4 steps are unstable on this model, or its control law is unbounded"
            )
            return
        law[:, 1] = (law[:, 0] + law[:, 2]) / 2
        move = held(passes, law) - controls
        change = float(
            (np.abs(move).sum(axis=(0, 1)) / (np.abs(law).sum(axis=(0, 1)) + 1e-300)).max()
        )
        findings.history.append(
            Iteration(len(edges) - 1, 1, extremal.objective, min(change, 1e300))
        )
        if count % 20 == 0:
            run.report(f"textbook sweep {count}: J = {extremal.objective:.9g}")
        if converged := change <= control_limit(run.tol) / 10:
            break
        controls = controls + move / 2
    findings.obstacle = (
        f"the textbook sweep converged, but {steps} steps are too few"
        if converged
        else f"the textbook sweep did not converge in {MOST_ITERATIONS} iterations"
    )
    try:
        findings.offer(verify(system, extremal, run.tol))
    except SimulationError as error:
        findings.obstacle += f"; under its control, {error}"
