"""The working that a paper shows: the flows, F and V, and the equilibria as formulas."""

import dataclasses
from typing import Any

import sympy as sp

from ocp.epidemic.compartments import flows_of
from ocp.epidemic.equilibria import Field
from ocp.epidemic.formula import matrices_in_symbols
from ocp.epidemic.reproduction import NextGeneration
from ocp.epidemic.rest_formulas import rest_formulas
from ocp.epidemic.stability import Equilibrium
from ocp.formulas.exact import ExactModel, in_decimals
from ocp.formulas.symbolic import TooLargeError
from ocp.formulas.typesetting import Typesetter

_MOST_STATES_FOR_FLOWS = 200
_MOST_INFECTED = 12
_MOST_STATES_AT_REST = 10
_LONGEST_FORMULA = 45


def flows(model: ExactModel, typesetter: Typesetter) -> dict[str, Any]:
    if len(model.states) > _MOST_STATES_FOR_FLOWS:
        raise TooLargeError
    found = flows_of(model)
    return {
        "_flows": found,
        "flows": tuple(
            {"from": flow.source, "to": flow.target, "rate": typesetter.line(flow.rate)}
            for flow in found
        ),
    }


def matrices(generation: NextGeneration, field: Field, typesetter: Typesetter) -> dict[str, Any]:
    if len(generation.infection.infected) > _MOST_INFECTED:
        raise TooLargeError
    found = matrices_in_symbols(generation, field)
    new, moves = (
        tuple(tuple(map(typesetter.line, row)) for row in each.tolist()) for each in found
    )
    return {"F": new, "V": moves, "_matrices": found}


def with_formulas(
    equilibrium: Equilibrium, model: ExactModel, field: Field, typesetter: Typesetter
) -> Equilibrium:
    """Each state that has a short formula gets it."""
    active = [x for x, counter in zip(model.states, field.counters, strict=True) if not counter]
    if len(active) > _MOST_STATES_AT_REST or equilibrium.negative:
        return equilibrium
    at_rest = {
        past: sp.Symbol(past.name, real=True)
        for x in active
        for past in model.pasts(model.rates[x])
    }
    equations = [model.rates[x].xreplace(at_rest) for x in active]
    found = rest_formulas(model, equations, {x: equilibrium.state[x.name] for x in active}) or {}
    short = {
        x.name: in_decimals(formula)
        for x, formula in found.items()
        if sp.count_ops(formula) <= _LONGEST_FORMULA
    }
    written = {name: typesetter.line(formula) for name, formula in short.items()}
    return dataclasses.replace(equilibrium, formulas=written, _formulas=short)
