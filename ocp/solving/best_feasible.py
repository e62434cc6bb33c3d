"""The best usable policy, when nothing was verified."""

import contextlib
import dataclasses

from ocp.dynamics.breaks import hold_edges
from ocp.dynamics.extremal import unpriced
from ocp.dynamics.scales import measure_scales
from ocp.dynamics.timeline import merge
from ocp.model.system import System
from ocp.numerics.deadline import OutOfTimeError, limited_to
from ocp.numerics.piecewise import Piecewise, locate
from ocp.search.attempt import Attempt, Reason, judge
from ocp.search.run import Run
from ocp.search.starts import Starts
from ocp.search.stopping import grace
from ocp.solving.descents import Descents
from ocp.verification.feasibility import violations


def unexplained(search: Descents) -> bool:
    causes = (Reason.UNBOUNDED, Reason.INFEASIBLE, Reason.CHATTERS)
    return not (search.attempt.verified or search.attempt.reason in causes)


def keep_best_feasible(search: Descents) -> str:
    search.attempt = _best_feasible(search.system, search.run, search.starts, search.attempt)
    return search.attempt.summary


def _best_feasible(system: System, run: Run, starts: Starts, attempt: Attempt) -> Attempt:
    """Put the cheapest feasible policy met, if only a start, in the place of a worse answer."""
    verdicts = [
        verdict for verdict in (attempt.best, attempt.feasible) if verdict and verdict.feasible
    ]
    with contextlib.suppress(OutOfTimeError), limited_to(max(run.seconds_left, grace(system))):
        for path in sorted({*starts.constants, *starts.met}, key=lambda path: path.cost):
            if any(verdict.cost <= path.cost for verdict in verdicts):
                break
            if all(
                v.share <= 10 * run.tol
                for v in violations(system, path, measure_scales(system, path))
            ):
                policy = path.policy if not system.held else _held(system, path.policy)
                found = judge(
                    system, unpriced(system, policy, path.states, path.cost), run.tol
                ).best
                verdicts += [found] if found and found.feasible else []
    cheapest = min(verdicts, key=lambda verdict: verdict.cost, default=None)
    if cheapest is None or (
        attempt.best in verdicts
        and attempt.best
        and attempt.best.cost <= cheapest.cost + run.tol * cheapest.scales.objective
    ):
        return attempt
    return dataclasses.replace(attempt, best=cheapest)


def _held(system: System, policy: Piecewise) -> Piecewise:
    """A start's steps, with each held control constant over its periods."""
    periods = {control: hold_edges(system, control, policy.edges[-1]) for control in system.held}
    edges = merge(policy.edges, *periods.values())
    middles = (edges[:-1] + edges[1:]) / 2
    values = policy(middles)
    for control, period_edges in periods.items():
        values[:, control] = policy((period_edges[:-1] + period_edges[1:]) / 2)[
            locate(period_edges, middles), control
        ]
    return Piecewise.steps(edges, values)
