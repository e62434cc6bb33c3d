"""The system in which decisions are chosen with the controls, and its stretched time."""

from collections.abc import Mapping

import casadi as ca
import numpy as np

from ocp.dynamics.breaks import hold_edges, model_edges
from ocp.dynamics.timeline import merge
from ocp.model.equations import Equations, per_model
from ocp.model.problem import Problem, equations_of, system_at
from ocp.model.system import System, evaluate_system
from ocp.numerics.compiled import Array, Pointwise
from ocp.numerics.piecewise import locate

# Breaks closer than this share of the horizon are one.
_TOGETHER = 1e-6


def choosing_system(problem: Problem, nominal: Mapping[str, float]) -> System:
    """Each chosen time is anchored where these values of the decisions put it."""
    plain = system_at(problem, nominal)
    if not (problem.decisions or plain.equations.extremes):
        return plain
    equations = equations_of(problem, choosing=True)
    if equations.warp is None:
        return evaluate_system(equations, plain.p)
    times = chosen_times(equations, plain.p)
    breaks = _breaks(plain)
    gap = _TOGETHER * (plain.end - plain.start)
    moves = (times > plain.start + gap) & (times < plain.end - gap)
    left = np.where(moves, breaks[locate(breaks, times - gap)], times - 1)
    right = np.where(moves, breaks[locate(breaks, times + gap) + 1], times + 1)
    return evaluate_system(equations, np.concatenate([plain.p, moves, left, times, right]))


def _breaks(system: System) -> Array:
    holds = (hold_edges(system, control, system.end) for control in system.held)
    return merge(model_edges(system, system.end), *holds)


def nominal_decisions(system: System) -> dict[str, float]:
    equations = system.equations
    values = dict(zip(equations.parameter_names, system.p.tolist(), strict=False))
    names = equations.control_names[system.decisions]
    return {name: values[name] for name in names[: len(names) - len(equations.extremes)]}


@per_model
def _timing(equations: Equations) -> tuple[Pointwise, Pointwise]:
    assert equations.warp is not None
    plain_parameters = equations.p[: len(equations.parameter_names)]
    clocks = ca.vertcat(equations.t, equations.inside)
    return (
        Pointwise([ca.SX.sym("unused"), plain_parameters], times=equations.warp.nominal),
        Pointwise(
            [clocks, ca.vertcat(equations.translator.chosen, equations.p)],
            times=equations.warp.real_time,
        ),
    )


def chosen_times(equations: Equations, p: Array) -> Array:
    nominal, _ = _timing(equations)
    return nominal(np.zeros(1), p).times


def real_times(system: System, decided: Array, times: Array) -> Array:
    """Where these decisions put the solver's times."""
    if system.equations.warp is None or not len(times):
        return times
    _, real = _timing(system.equations)
    return real(np.stack([times, times], axis=-1), np.append(decided, system.p)).times.ravel()


def crowded(problem: Problem, nominal: Mapping[str, float]) -> bool:
    """Whether a chosen time falls on another break, from which it could then not part."""
    plain = system_at(problem, nominal)
    equations = equations_of(problem, choosing=True)
    times = chosen_times(equations, plain.p)
    gap = 100 * _TOGETHER * (plain.end - plain.start)
    # Of the breaks near a chosen time, those that stay when the decisions shift are fixed ones.
    shifted = system_at(
        problem,
        {name: value * (1 + 1e-7) + 1e-7 * k for k, (name, value) in enumerate(nominal.items(), 1)},
    )
    near = [np.abs(_breaks(system)[:, None] - times) < gap for system in (plain, shifted)]
    at_ends = np.abs(times[:, None] - [plain.start, plain.end]) < gap
    return bool(max(close.sum(axis=0).max() for close in near) > 1 or at_ends.any())
