"""Where each constraint is active, and what it costs."""

import numpy as np

from ocp.dynamics.lagrangian import end_excess
from ocp.model.constraint import Constraint
from ocp.model.system import System
from ocp.numerics.piecewise import gauss_rule
from ocp.results.solution import ConstraintReport
from ocp.verification.feasibility import probe_paths
from ocp.verification.verdict import Verdict

Spans = tuple[tuple[float, float], ...]


def shadow_price(system: System, constraint: Constraint, multiplier: float) -> float:
    """dJ/db, where b is added to the constraint's right side."""
    return float(-system.equations.sign * constraint.orientation * multiplier) + 0.0


def report_constraints(system: System, verdict: Verdict) -> tuple[ConstraintReport, ...]:
    """A shadow price is the constraint's whole multiplier, so the mesh does not enter it."""
    equations = system.equations
    multipliers = verdict.extremal.multipliers
    end = verdict.trajectory.end
    nodes, weights = gauss_rule(5)
    masses = np.diff(multipliers.path.edges) @ (weights @ multipliers.path.at(nodes))
    totals = {
        "path": masses + multipliers.path_end,
        "integral": multipliers.integral,
        "final": multipliers.final,
    }
    excess = end_excess(system, verdict.trajectory)
    on_path = path_spans(system, verdict)
    reports = []
    for kind, constraints in equations.constraints.items():
        for index, constraint in enumerate(constraints):
            if kind == "path":
                active = on_path[index]
            else:
                tight = excess[kind][index] > -1e-5 * verdict.scales.constraints[kind][index]
                active = ((system.start if kind == "integral" else end, end),) if tight else ()
            price = shadow_price(system, constraint, totals[kind][index]) if active else 0.0
            reports.append(ConstraintReport(constraint.text, kind, active, price))
    return tuple(reports)


def path_spans(system: System, verdict: Verdict) -> list[Spans]:
    """The stretches on which a path constraint is at its limit and has a multiplier to show."""
    constraints = system.equations.constraints["path"]
    trajectory = verdict.trajectory
    if not constraints:
        return []
    cells = trajectory.policy.edges
    horizon = trajectory.end - system.start
    probes = probe_paths(system, trajectory, verdict.scales)
    times = probes.times.ravel()
    found = []
    for index, constraint in enumerate(constraints):
        scale = verdict.scales.constraints["path"][index]
        tight = probes.shares[..., index].ravel() > -10 * verdict.checks["constraints"].limit
        flips = np.flatnonzero(np.diff(np.concatenate([[0], tight, [0]])))
        spans: list[tuple[float, float]] = []
        for start, end in zip(
            times[flips[::2]].tolist(), times[flips[1::2] - 1].tolist(), strict=True
        ):
            if spans and start - spans[-1][1] < 2e-3 * horizon:
                start = spans.pop()[0]
            spans.append((start, end))
        pressed = verdict.constraints.active[:, index]
        atom = (
            verdict.extremal.multipliers.path_end[index] * scale > 1e-6 * verdict.scales.objective
        )
        found.append(
            tuple(
                (start, end)
                for start, end in spans
                if constraint.equality
                or (atom and end == times[-1])
                or pressed[(cells[1:] >= start) & (cells[:-1] <= end)].any()
            )
        )
    return found
