"""`analyze`: equilibria, their stability and the reproduction number, under constant controls."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import casadi as ca
import numpy as np
import sympy as sp

from ocp.epidemic.equilibria import Field, endemic_states
from ocp.epidemic.infection import Infection, find_infection
from ocp.epidemic.reproduction import DiseaseFree, NextGeneration
from ocp.epidemic.stability import Equilibrium, classify
from ocp.formulas.notation import Text
from ocp.formulas.symbolic import Formulas, TooLargeError
from ocp.formulas.typesetting import Typesetter
from ocp.model.problem import Problem, core_of, from_core, system_of
from ocp.results.result import Result, plain
from ocp.solving.simulate import Controls, constant_controls

_MOST_EQUILIBRIA = 8
_LONGEST_TERM = 300


@dataclass(frozen=True, eq=False)
class Analysis(Result):
    """What does not exist, or cannot be decided, is None or empty, with the reason in `notes`.

    `sensitivity` holds the normalised indices (dR0/dp)*(p/R0). States in `R0_formula` stand for
    their disease-free values.
    """

    problem: Problem
    controls: dict[str, float]
    new_infections: dict[str, str]
    notes: tuple[str, ...]
    R0: float | None = None
    R0_formula: str | None = None
    R_initial: float | None = None
    sensitivity: dict[str, float] = field(default_factory=dict)
    equilibria: tuple[Equilibrium, ...] = ()
    _formula: sp.Expr | None = field(default=None, repr=False)

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        return plain(self)


@np.errstate(all="ignore")
def analyze(problem: Problem, *, controls: Controls | None = None) -> Analysis:
    """Analyse the model with each control at its baseline, or at the constant given for it."""
    written, problem = problem, _dynamics_alone(problem)
    system, values = system_of(problem), constant_controls(problem, controls)
    infection, flow = find_infection(problem), Field(system, values)
    typesetter = Typesetter(Formulas(system.equations), Text())
    notes, found = list(infection.notes), dict[str, Any]()
    if written.to_dict().get("events"):
        notes.append("Events are left out: this is the model between them.")
    if written.decisions:
        notes.append("Decisions are at their baseline; --set gives others.")
    generation = NextGeneration(problem, infection, controls) if infection.infected else None
    if generation and not infection.new.is_zero():
        found["R_initial"] = generation.number(flow, system.initial)

    if ca.depends_on(system.equations.rates, system.equations.clocks):
        notes.append(
            "The rates depend explicitly on time, so equilibria, the "
            "eigenvalue test and R0 do not apply."
        )
    else:
        state = generation.disease_free(problem) if generation else None
        if generation:
            notes += _about_disease_free(state)
        found["equilibria"] = _equilibria(flow, infection, state, notes)
        if generation and state and state.attracting and not infection.new.is_zero():
            found |= _reproduction(generation, flow, state, typesetter, notes)
    split = {
        problem.states[i]: _written(typesetter, term)
        for i, term in zip(infection.infected, infection.new.elements(), strict=True)
    }
    return Analysis(
        written,
        dict(zip(problem.controls, values.tolist(), strict=True)),
        split,
        tuple(notes),
        **found,
    )


def _dynamics_alone(problem: Problem) -> Problem:
    """Without the states that only keep a value for the cost."""
    if not system_of(problem).equations.jumps:
        return problem
    core = core_of(problem)
    states = {name: core["states"][name] for name in problem.states}
    constants = dict.fromkeys(set(core["states"]) - set(states), 0)
    definitions = core.get("definitions", {}) | constants
    return from_core(
        core | {"states": states, "definitions": definitions, "events": [], "constraints": {}},
        problem,
    )


def _written(typesetter: Typesetter, term: ca.SX) -> str:
    try:
        text = (
            typesetter.line(typesetter.formulas.convert(term))
            if ca.n_nodes(term) < _LONGEST_TERM // 4
            else ""
        )
    except TooLargeError:
        text = ""
    return text if 0 < len(text) <= _LONGEST_TERM else "(too long to print)"


def _about_disease_free(state: DiseaseFree | None) -> list[str]:
    if state is None:
        return ["There is no disease-free equilibrium, so R0 is not defined."]
    if not state.attracting:
        return [
            "Without disease the population settles at no positive size, so there is no "
            "disease-free state at which R0 is defined."
        ]
    if not state.at_rest:
        return [
            "The given disease-free state is not an equilibrium; R0 is evaluated there as asked."
        ]
    return [
        "The disease-free states form a continuum; the one used is reached from the initial state "
        "with the infected removed. Set [epidemic] disease_free to choose another."
    ] * state.continuum


def _equilibria(
    flow: Field, infection: Infection, state: DiseaseFree | None, notes: list[str]
) -> tuple[Equilibrium, ...]:
    infected = np.isin(np.arange(flow.n), infection.infected)
    anchors = [flow.system.initial, *([state.states] if state else [])]
    others = endemic_states(flow, infected, anchors)
    if len(others) > _MOST_EQUILIBRIA:
        notes.append(
            f"{len(others)} further equilibria were found, perhaps a continuum; the "
            f"first {_MOST_EQUILIBRIA} are shown."
        )
    if infected.any() and not others:
        notes.append("No endemic equilibrium was found.")
    if others and flow.counters.any():
        names = ", ".join(np.array(flow.system.equations.state_names)[flow.counters])
        notes.append(
            f"Nothing depends on {names}, which may keep growing and is shown at its initial value."
        )
    found = [classify(flow, state.states, "disease-free")] if state and state.at_rest else []
    found += [
        classify(flow, x, "endemic" if infected.any() else "equilibrium")
        for x in others[:_MOST_EQUILIBRIA]
    ]
    if len(flow.system.state_delays) and any(equilibrium.eigenvalues for equilibrium in found):
        notes.append(
            "Where eigenvalues are given, the delayed terms drop out of the linearisation, "
            "so the test holds despite the delay."
        )
    return tuple(found)


def _reproduction(
    generation: NextGeneration,
    flow: Field,
    state: DiseaseFree,
    typesetter: Typesetter,
    notes: list[str],
) -> dict[str, Any]:
    r0 = generation.number(flow, state.states)
    if r0 is None:
        notes.append(
            "Without new infections the infected would not die out, so R0 is not "
            "defined. Check [epidemic] new_infections."
        )
    if not r0:
        return {"R0": r0}
    if flow.delay_matters(state.states):
        notes.append("R0 counts delayed flows as if they were immediate.")
    formula = generation.formula(flow, state, r0)
    written = None if formula is None else typesetter.line(formula)
    return {
        "R0": r0,
        "R0_formula": written,
        "_formula": formula,
        "sensitivity": generation.indices(r0),
    }
