"""`analyze`: equilibria, their stability and the reproduction number, under constant controls."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import casadi as ca
import numpy as np
import sympy as sp

from ocp.epidemic import seasons, working
from ocp.epidemic.bifurcation import (
    MOST_STATES,
    Bifurcation,
    Branch,
    transmission_parameter,
    with_numbers_named,
)
from ocp.epidemic.compartments import Flow
from ocp.epidemic.equilibria import Field, endemic_states
from ocp.epidemic.formula import r0_formula
from ocp.epidemic.reproduction import DiseaseFree, NextGeneration, next_generation
from ocp.epidemic.stability import Equilibrium, classify
from ocp.epidemic.strains import Invasion, Strain, Strains
from ocp.epidemic.theorems import Theorems
from ocp.formulas.exact import ExactModel
from ocp.formulas.notation import Text
from ocp.formulas.prose import Sentence
from ocp.formulas.symbolic import Formulas, TooLargeError
from ocp.formulas.typesetting import Typesetter
from ocp.model.infection import Infection, find_infection
from ocp.model.parameter_map import defined_from
from ocp.model.point import PointLayout
from ocp.model.problem import Problem, dynamics_alone, system_of
from ocp.numerics.compiled import Array
from ocp.numerics.deadline import OutOfTimeError, check_clock, limited_to, within
from ocp.proofs.proof import Proof
from ocp.results.result import Result, plain
from ocp.solving.admission import start_run
from ocp.solving.given_policy import Controls, constant_controls
from ocp.threads import one_at_a_time

_MOST_EQUILIBRIA = 8
_LONGEST_TERM = 300
# For each part that is exact algebra.
_SECONDS_FOR_SYMBOLS = 20


@dataclass(frozen=True, eq=False, repr=False)
class Analysis(Result):
    """What does not exist, or cannot be decided, is None or empty, with the reason in `notes`.

    `sensitivity` holds the normalised indices (dR0/dp)*(p/R0). States in `R0_formula`, `F` and
    `V` stand for their disease-free values. Under periodic rates `R0` is the periodic one, and
    `R0_averaged` that of the mean rates.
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
    bifurcation: Bifurcation | None = None
    R0_averaged: float | None = None
    strains: tuple[Strain, ...] = ()
    invasion: tuple[Invasion, ...] = ()
    flows: tuple[dict[str, str | None], ...] = ()
    F: tuple[tuple[str, ...], ...] = ()
    V: tuple[tuple[str, ...], ...] = ()
    proofs: dict[str, Proof] = field(default_factory=dict)
    _flows: list[Flow] = field(default_factory=list, repr=False)
    _matrices: tuple[sp.Matrix, sp.Matrix] | None = field(default=None, repr=False)

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        return plain(self)


@one_at_a_time
def analyze(
    problem: Problem, *, controls: Controls | None = None, time_limit: float | None = None
) -> Analysis:
    """Analyse the model with each control at its baseline, or at the constant given for it. What
    is not done within the `time_limit` is left out, with a note."""
    with limited_to(start_run(1e-6, time_limit).seconds_left):
        return analyzed(problem, controls, whole=True)


@np.errstate(all="ignore")
def analyzed(problem: Problem, controls: Controls | None, *, whole: bool) -> Analysis:
    """Unless it is `whole`, it stops at R0."""
    written = problem
    problem = dynamics_alone(problem)
    system = system_of(problem)
    values = constant_controls(problem, controls)
    generation = next_generation(problem, controls)
    infection = generation.infection if generation else find_infection(problem)
    typesetter = Typesetter(Formulas(system.equations, keep=True), Text())
    notes = list(infection.notes)
    found = dict[str, Any]()
    if written.to_dict().get("events"):
        notes.append("Events are left out: this is the model between them.")
    if written.decisions:
        notes.append("Decisions are at their baseline; --set gives others.")
    flow = generation.first_field(system, values) if generation else Field(system, values)
    if generation and not infection.new.is_zero():
        found["R_initial"] = generation.number(flow, system.initial)
    clocks = seasons.clocks_read(flow)
    if clocks - {PointLayout.INSIDE}:
        _in_season(generation, flow, found, notes)
    else:
        if clocks:
            notes.append(
                f"The rates change in steps. This is the model as it is from t = "
                f"{flow.time:g} until the next."
            )
        _at_rest(generation, flow, infection, typesetter, found, notes, whole=whole)
    named_controls = dict(zip(problem.controls, values.tolist(), strict=True))
    if whole:
        model = ExactModel(problem, named_controls)
        _in_symbols(model, generation, flow, typesetter, found, notes)
        with within(_SECONDS_FOR_SYMBOLS):
            theorems = Theorems(
                model, flow, infection.infected, found.get("equilibria", ()), _obstacle(written)
            )
            found["proofs"] = theorems.all(typesetter)
    split = {
        problem.states[i]: _written(typesetter, term)
        for i, term in zip(infection.infected, infection.new.elements(), strict=True)
    }
    return Analysis(
        written,
        named_controls,
        split,
        tuple(notes),
        **found,
    )


@contextlib.contextmanager
def _if_in_time(part: str, notes: list[str]) -> Iterator[None]:
    try:
        yield
    except OutOfTimeError:
        notes.append(f"Left out, as the time limit passed: {part}.")
    except TooLargeError:
        notes.append(f"Left out, as too long to write out: {part}.")


def _obstacle(problem: Problem) -> Sentence | None:
    if system_of(problem).fractional:
        return Sentence(
            "the argument holds for ordinary derivatives, and this model has a fractional order"
        )
    if problem.to_dict().get("events"):
        return Sentence("events change the states, which these arguments do not take")
    return None


def _in_symbols(
    model: ExactModel,
    generation: NextGeneration | None,
    flow: Field,
    typesetter: Typesetter,
    found: dict[str, Any],
    notes: list[str],
) -> None:
    with _if_in_time("the flows", notes), within(_SECONDS_FOR_SYMBOLS):
        found |= working.flows(model, typesetter)
    if generation and found.get("R0") is not None:
        with _if_in_time("F and V", notes), within(_SECONDS_FOR_SYMBOLS):
            found |= working.matrices(generation, flow, typesetter)
    with _if_in_time("the formulas of the equilibria", notes), within(_SECONDS_FOR_SYMBOLS):
        found["equilibria"] = tuple(
            working.with_formulas(each, model, flow, typesetter)
            for each in found.get("equilibria", ())
        )


def _in_season(
    generation: NextGeneration | None, flow: Field, found: dict[str, Any], notes: list[str]
) -> None:
    """Fill in what holds of rates that change with time: an R0, if they are periodic."""
    period = (
        seasons.period_of(flow) if generation and not generation.infection.new.is_zero() else None
    )
    if generation is None or period is None:
        notes.append(
            "The rates depend explicitly on time, so equilibria, the eigenvalue test and R0 do "
            "not apply."
        )
        return
    notes.append(
        f"The rates depend explicitly on time, with the period {period:.6g}, so there are no "
        "equilibria to test."
    )
    with _if_in_time("the periodic R0", notes):
        try:
            season = seasons.Seasons(generation, flow, period)
            found["R0_averaged"] = season.averaged
            found["R0"] = season.number()
        except seasons.NoPeriodicNumberError as error:
            notes.append(f"There is no periodic R0: {error}.")
        else:
            notes.append(
                "R0 is that of the periodic rates, by Floquet theory. It alone says whether the "
                "disease can invade."
            )


def _at_rest(
    generation: NextGeneration | None,
    flow: Field,
    infection: Infection,
    typesetter: Typesetter,
    found: dict[str, Any],
    notes: list[str],
    *,
    whole: bool,
) -> None:
    """Fill in what holds of rates that do not change: R0, what it hangs on, and the equilibria."""
    state = None
    near = list[Array]()
    if generation:
        with _if_in_time("R0", notes):
            notes += _about_disease_free(state := generation.disease_free(flow))
    if generation and state and state.attracting and not infection.new.is_zero():
        found["R0"], fault = generation.checked(flow, state.states)
        if found["R0"] is None:
            notes.append(
                f"R0 is not defined: {fault}. Check [epidemic] infected and new_infections."
            )
        if whole and found["R0"]:
            with _if_in_time("the invasion numbers", notes):
                strains = Strains(generation, flow, state.states)
                found["strains"] = strains.listed()
                found["invasion"] = strains.invasions(notes)
            with _if_in_time("the sensitivity indices and the endemic branch", notes):
                found |= _reproduction(generation, flow, state, found["R0"], typesetter, notes)
                if state.at_rest:
                    found["bifurcation"], near = _bifurcation(
                        generation, flow, found["R0"], found["sensitivity"], notes
                    )
    if whole:
        with _if_in_time("the equilibria", notes):
            check_clock()
            found["equilibria"] = _equilibria(flow, infection, state, near, notes)


def _bifurcation(
    generation: NextGeneration, flow: Field, r0: float, indices: dict[str, float], notes: list[str]
) -> tuple[Bifurcation | None, list[Array]]:
    """With the points of the branch that are near the model's own equilibria."""
    if flow.n > MOST_STATES:
        notes.append(
            f"The endemic branch is followed for up to {MOST_STATES} states, and is left out."
        )
        return None, []
    named = transmission_parameter(generation, indices)
    if (parameter := named) is None:
        problem = with_numbers_named(generation.problem)
        generation = NextGeneration(problem, find_infection(problem), generation.controls)
        flow = Field(system_of(problem), flow.controls, flow.time)
        parameter = transmission_parameter(generation, generation.indices(r0))
    branch = Branch(generation, flow, parameter) if parameter else None
    if branch is None or (found := branch.follow(r0)) is None:
        notes.append("No endemic branch was found at R0 = 1.")
        return None, []
    return dataclasses.replace(
        found, parameter=named or f"the coefficient {branch.value:g}"
    ), branch.crossings()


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
        return [
            "No disease-free equilibrium was found, so there is no R0. Cases may be "
            "imported, or the population may grow without end; [epidemic] disease_free can "
            "give a state."
        ]
    if not state.attracting:
        return [
            "No disease-free state was found at which the population settles, so there is no "
            "R0. [epidemic] disease_free can give one."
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
    flow: Field,
    infection: Infection,
    state: DiseaseFree | None,
    near: list[Array],
    notes: list[str],
) -> tuple[Equilibrium, ...]:
    infected = np.isin(np.arange(flow.n), infection.infected)
    anchors = [flow.system.initial, *([state.states] if state else [])]
    others = endemic_states(flow, infected, anchors, near)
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
    r0: float,
    typesetter: Typesetter,
    notes: list[str],
) -> dict[str, Any]:
    if flow.delay_matters(state.states):
        notes.append("R0 counts delayed flows as if they were immediate.")
    formula = r0_formula(generation, flow, state, r0)
    written = None if formula is None else typesetter.line(formula)
    indices = generation.indices(r0)
    for name, others in defined_from(generation.problem).items():
        if moved := [other for other in others if indices[other]]:
            notes.append(
                f"The index of {name} includes its effect through {', '.join(moved)}, defined "
                f"from it."
            )
    return {
        "R0_formula": written,
        "_formula": formula,
        "sensitivity": indices,
    }
