"""Optima that no control attains.

Where H has two minimisers along a whole arc, J improves as the control alternates ever faster
between them. The limit solves the relaxed problem, in which the equations are a weighted mean
under two sets of controls (Gamkrelidze, Principles of Optimal Control Theory, 1978).
"""

import dataclasses
from typing import Any

import numpy as np

from ocp.dynamics.timeline import instants, merge
from ocp.dynamics.trajectory import SimulationError, simulate_policy
from ocp.language.expression import plain_signs, renamed, split_relation
from ocp.language.names import fresh_name
from ocp.language.schema import declared_names
from ocp.model.compactness import only_by_products
from ocp.model.problem import Problem, core_sections, from_core, system_of
from ocp.model.system import System
from ocp.numerics.compiled import Array
from ocp.numerics.piecewise import Piecewise, gauss_rule, lobatto_nodes, locate
from ocp.search.attempt import Attempt, Reason, judge, stopped
from ocp.search.starts import Start
from ocp.solving.descents import Descents
from ocp.verification.minimum import search_controls
from ocp.verification.samples import JUMP, jump_times

# The relaxed optimum is quoted if its estimated error is below this.
_BELIEVED = 1e-4
# A weight further than this from 0 and 1 is a true mixture.
_MIXED = 0.01
# A mixture shorter than this share of the horizon is only the blur of a switch.
_BLUR = 0.02
# The control that is returned alternates this many times over the horizon.
_CYCLES = 100


def may_chatter(search: Descents) -> bool:
    system = search.system
    attempt = search.attempt
    if system.equations.decision_count or only_by_products(system) or len(system.control_delays):
        return False
    return not attempt.verified and bool(
        attempt.refuted and attempt.refuted.shortfall("minimum") > 1
    )


def examine_chattering(search: Descents) -> str:
    """Solve the relaxed problem. Start again from its control, or say that it is a mixture."""
    system = search.system
    verdict = search.attempt.refuted
    tol = search.run.tol
    assert verdict is not None
    search.run.report("looking whether the control chatters")
    found = search_controls(
        system, verdict.integrated, verdict.samples, verdict.scales, tol, beyond_slope=True
    )
    present = verdict.samples.controls.reshape(found.controls.shape)
    moves = np.abs(found.controls - present).max(axis=0)
    split = np.flatnonzero(moves > JUMP * verdict.scales.controls)
    values = np.concatenate([found.controls, present])
    relaxed = _relaxed(search.problem, split, values.min(axis=0), values.max(axis=0))
    limit = search.solve_auxiliary(system_of(relaxed), tol).best
    if limit is None or limit.error_estimate > _BELIEVED or limit.shortfall("constraints") > 100:
        return "the relaxed problem was not solved"
    mixture = _Mixture(system, limit.extremal.policy, split, verdict.scales.controls)
    try:
        path = simulate_policy(system, mixture.alternating())
    except SimulationError:
        return "its control cannot be integrated"
    if mixture.mixed.mean() < _BLUR:
        if search.direct:  # the sweep never starts from collocation's answer
            jumps = jump_times(path.policy, verdict.scales.controls)
            search.waiting.append(Start(path, near=True, jumps=jumps))
        return "the control does not chatter"
    alternating = dataclasses.replace(
        limit.extremal, policy=path.policy, states=path.states, cost=path.cost
    )
    digits = int(np.clip(-np.log10(limit.error_estimate + 1e-300), 3, 7))
    chatters = stopped(
        Reason.CHATTERS,
        **mixture.facts(),
        limit="infimum" if system.equations.sign > 0 else "supremum",
        value=f"{limit.trajectory.objective:.{digits}g}",
    )
    search.add(judge(system, alternating, tol).then(chatters))
    search.latest = Attempt()
    return "the control chatters"


class _Mixture:
    """A relaxed policy on even periods: the controls, the `split` ones' twins, and the weight."""

    def __init__(self, system: System, policy: Piecewise, split: np.ndarray, spans: Array) -> None:
        self.system = system
        self.policy = policy
        self.split = split
        self.edges = np.linspace(policy.edges[0], policy.edges[-1], _CYCLES + 1)
        nodes, weights = gauss_rule(5)
        values = weights @ policy(*instants(self.edges, nodes))
        self.first = values[:, split]
        self.second = values[:, system.m : -1]
        self.weight = values[:, -1]
        self.apart = np.abs(self.first - self.second) / spans[split]
        self.mixed = (np.abs(self.weight - 0.5) < 0.5 - _MIXED) & (self.apart > JUMP).any(axis=1)

    def alternating(self) -> Piecewise:
        """In each period, the twins take their share of the time, in its middle."""
        middles = (self.edges[:-1] + self.edges[1:]) / 2
        widths = np.diff(self.edges)
        half = widths / 2 * np.where(self.mixed, self.weight, self.weight.round())
        edges = merge(self.policy.edges, middles - half, middles + half)
        nodes = lobatto_nodes(4)
        edges = merge(edges, self.edges[1:][np.diff(half, append=0) != 0])
        at = instants(edges, nodes)
        values = self.policy(*at)
        period = locate(self.edges, at.inside)
        twins = np.abs(at.inside - middles[period]) < half[period]
        controls = values[..., : self.system.m].copy()
        controls[..., self.split] = np.where(
            twins[..., None], values[..., self.system.m : -1], values[..., self.split]
        )
        return Piecewise.through(edges, nodes, controls)

    def facts(self) -> dict[str, Any]:
        periods = np.flatnonzero(self.mixed)
        middle = periods[len(periods) // 2]
        which = int(self.apart[middle].argmax())
        low, high = (
            np.round(sorted([self.first[middle, which], self.second[middle, which]]), 5) + 0.0
        )
        name = self.system.equations.control_names[self.split[which]]
        return {
            "name": name,
            "low": low,
            "high": high,
            "start": self.edges[periods[0]],
            "end": self.edges[periods[-1] + 1],
        }


def _relaxed(problem: Problem, split: np.ndarray, lowest: Array, highest: Array) -> Problem:
    """The problem with a twin of each `split` control, and a last control that weighs the twins."""
    document = core_sections(problem)
    controls = document["controls"]
    definitions = document.setdefault("definitions", {})
    declared = declared_names(document)
    doubled = [*(problem.controls[control] for control in split), *definitions]
    twins = {name: fresh_name(f"{name}_twin", declared) for name in doubled}
    weight = fresh_name("twin_weight", declared)

    def twinned(source: str | float) -> str:
        return renamed(source, twins, declared)

    def mixed(source: str | float) -> str:
        return f"(1 - {weight})*({source}) + {weight}*({twinned(source)})"

    for control in split.tolist():
        name = problem.controls[control]
        controls[twins[name]] = controls[name] | {"guess": float(highest[control])}
        controls[name] = controls[name] | {"guess": float(lowest[control])}
    controls[weight] = {"min": 0, "max": 1}
    definitions |= {twins[name]: twinned(source) for name, source in definitions.items()}
    for state in document["states"].values():
        state["rate"] = mixed(state["rate"])
    document["objective"]["running"] = mixed(document["objective"].get("running", 0))
    constraints = document.setdefault("constraints", {})
    paths = constraints.get("path", [])
    constraints["path"] = paths + [
        twinned(text) for text in paths if twinned(text) != plain_signs(text)
    ]
    sides = (split_relation(text, "integral") for text in constraints.get("integral", []))
    constraints["integral"] = [
        f"{mixed(left)} {relation} {right}" for left, relation, right in sides
    ]
    return from_core(document, problem)
