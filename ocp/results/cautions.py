"""Signs that the equations, though rightly solved, no longer describe a population."""

from collections.abc import Iterator

import numpy as np

from ocp.dynamics.timeline import instants
from ocp.dynamics.trajectory import Trajectory
from ocp.model.contacts import Contacts
from ocp.model.infection import infected_states, listed
from ocp.model.problem import Problem, compact, system_of
from ocp.numerics.compiled import Array
from ocp.numerics.piecewise import lobatto_nodes

# States that add up to less than this are shares, and not individuals.
_LEAST_POPULATION = 50
# Far less than one person: as a count, and as a share of any population on Earth.
_FRACTION_OF_ONE = 0.05
_SHARE_OF_ANY = 1e-11
_REGROWN = 100
_MOST_STATES_TO_READ = 100


def cautions(problem: Problem, path: Trajectory | None) -> tuple[str, ...]:
    """For a model of an epidemic; in others a state may well change sign."""
    found = [*negative_states(problem, path, "under this policy")]
    negative = found if found and infected_states(problem)[0] else []
    return (*from_nowhere(problem), *negative, *regrowth(problem, path))


def from_nowhere(problem: Problem) -> Iterator[str]:
    """Two states that gain the same flow, which none loses."""
    system = system_of(compact(problem))
    if system.n > _MOST_STATES_TO_READ or system.initial.min() < 0:
        return
    names = system.equations.state_names
    for one, other in Contacts(system).from_nowhere()[:3]:
        yield (
            f"{names[one.state]} and {names[other.state]} gain the same flow, and no compartment "
            "loses it, so "
            f"it comes from nowhere. Has a sign slipped in the rate of {names[one.state]}?"
        )


def _sampled(path: Trajectory) -> tuple[Array, Array]:
    times = instants(path.states.edges, nodes := lobatto_nodes(33)).times.ravel()
    return times, path.states.at(nodes).reshape(len(times), -1)


def negative_states(problem: Problem, path: Trajectory | None, setting: str) -> Iterator[str]:
    if path is None or (system_of(compact(problem)).initial < 0).any():
        return
    times, values = _sampled(path)
    for name, curve in zip(problem.states, values.T, strict=False):
        if curve.min() < -1e-6 * np.abs(curve).max():
            when = times[curve.argmin()]
            yield f"{name} goes negative {setting}: it reaches {curve.min():.6g} at t = {when:.4g}"


def regrowth(problem: Problem, path: Trajectory | None) -> Iterator[str]:
    if path is None:
        return
    times, values = _sampled(path)
    size = system_of(compact(problem)).initial.sum()
    least = _FRACTION_OF_ONE if size >= _LEAST_POPULATION else _SHARE_OF_ANY * size

    def troughs(curves: Array) -> np.ndarray:
        """Where a curve has fallen that low, and later comes back."""
        before = np.maximum.accumulate(curves)
        after = np.maximum.accumulate(curves[::-1])[::-1]
        return (curves < least) & (before > 2 * least) & (after > _REGROWN * least)

    if least > 0 and troughs(values).any():
        infected, _ = infected_states(problem)
        total = values[:, infected].sum(axis=1)
        if total.min() >= -least and (low := troughs(total)).any():
            when = int(np.argmin(np.where(low, total, np.inf)))
            yield (
                f"the infected ({listed(problem, infected)}) fall to "
                f"{max(total[when], 0):.2g} at t = {times[when]:.4g}, far less than one "
                f"person, and regrow to {total[when:].max():.3g}. A real outbreak would have "
                f"ended there"
            )
