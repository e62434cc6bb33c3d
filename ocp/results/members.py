"""The members of a large group that matter most, for a summary or a figure that cannot show all."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import casadi as ca
import numpy as np

from ocp.model.problem import Problem, by_family, compact, member_label, system_of
from ocp.numerics.compiled import Array
from ocp.results.simulation import Simulation, trajectory_of

if TYPE_CHECKING:
    from ocp.results.solution import Solution

# A group with more members than this is shown by its total and its leading members.
MOST_SHOWN = 20
_LEADING = 6
_SAMPLES = 1001


class Leading(NamedTuple):
    """The `labels` of the members in which the states called `stems` have the highest peak, the
    highest first, of `total` in all. `states` holds the positions of those states, for each."""

    labels: list[str]
    stems: list[str]
    states: list[list[int]]
    total: int


def leading_members(result: Solution | Simulation) -> Leading | None:
    """By the states that the objective counts; by all, if it counts none. None if no group is
    large."""
    problem = result.problem
    large = {
        stem: members
        for stem, members in by_family(problem, problem.states).items()
        if len(members) > MOST_SHOWN
    }
    if not large or result.objective is None:
        return None
    stems = _counted(problem, large) or list(large)
    by_member: dict[str, list[int]] = {}
    for state in (state for stem in stems for state in large[stem]):
        by_member.setdefault(member_label(problem, problem.states[state]), []).append(state)
    _, values = sampled_states(result)
    peaks = {label: values[:, own].sum(axis=1).max() for label, own in by_member.items()}
    labels = sorted(peaks, key=lambda label: -peaks[label])[:_LEADING]
    return Leading(labels, stems, [by_member[label] for label in labels], len(by_member))


def sampled_states(result: Solution | Simulation) -> tuple[Array, Array]:
    """Even times, and the states[time, state] there."""
    states = trajectory_of(result).states
    times = np.linspace(states.edges[0], states.edges[-1], _SAMPLES)
    return times, states(times)


def _counted(problem: Problem, families: dict[str, list[int]]) -> list[str]:
    """The states that cost something even while no control is used."""
    equations = system_of(compact(problem)).equations
    cost = equations.couplings.on_diagonals(equations.running + equations.terminal)
    idle = ca.substitute(cost, equations.u, ca.SX.zeros(equations.u.shape))
    return [stem for stem, members in families.items() if ca.depends_on(idle, equations.x[members])]
