"""R0 in symbols."""

import numpy as np
import sympy as sp

from ocp.epidemic.equilibria import Field, steady
from ocp.epidemic.reproduction import DiseaseFree, NextGeneration
from ocp.formulas.symbolic import (
    MOST_OPERATIONS,
    TIME,
    Formulas,
    TooLargeError,
    restored,
    step,
    symbol,
    without_abs,
)
from ocp.model.point import PointLayout

_MOST_INFECTED_FOR_FORMULA = 6
_LONGEST_INPUT = 150
_LONGEST_FORMULA = 60


def matrices_in_symbols(
    model: NextGeneration, field: Field, longest: int = MOST_OPERATIONS
) -> tuple[sp.Matrix, sp.Matrix]:
    """F and V, in which a state stands for its disease-free value."""
    formulas = Formulas(model.equations)
    infected = [symbol(model.problem.states[index]) for index in model.infection.infected]
    flows = [
        sp.Matrix([formulas.convert(f) for f in part.elements()])
        for part in (model.new, model.moves)
    ]
    if sum(sp.count_ops(part) for part in flows) > longest:
        raise TooLargeError
    # Each step has the value that it has in this field.
    now = dict(
        zip(map(symbol, model.equations.parameter_names), field.system.p.tolist(), strict=True)
    )
    now |= dict.fromkeys(infected, 0.0)
    now[TIME] = float(field.clocks[PointLayout.INSIDE])
    arguments = {
        each: sp.sympify(each.args[0].xreplace(now)) for part in flows for each in part.atoms(step)
    }
    steps = {
        each: sp.Integer(bool(value >= 0)) for each, value in arguments.items() if value.is_Number
    }
    empty = dict.fromkeys(infected, 0)
    new, moves = (part.xreplace(steps).jacobian(infected).xreplace(empty) for part in flows)
    return new, moves


def r0_formula(
    model: NextGeneration, field: Field, state: DiseaseFree, r0: float
) -> sp.Expr | None:
    """R0 in symbols, where it stays short and reproduces the number."""
    names = model.problem.states
    formulas = Formulas(model.equations)
    infected = [symbol(names[index]) for index in model.infection.infected]
    if len(infected) > _MOST_INFECTED_FOR_FORMULA:
        return None
    try:
        new, moves = matrices_in_symbols(model, field, _LONGEST_INPUT)
    except TooLargeError:
        return None
    empty = dict.fromkeys(infected, 0)
    (new, moves), back = formulas.shielded([sp.ImmutableMatrix(new), sp.ImmutableMatrix(moves)])
    generation = moves.T.LUsolve(new.T).T
    rows = [row for row in range(len(infected)) if not new[row, :].is_zero_matrix]
    small = generation.extract(rows, rows)
    candidates = [small.trace(), *small.diagonal()]
    if len(rows) == 2:
        cross = small[0, 1] * small[1, 0]
        spread = (small[0, 0] - small[1, 1]) / 2
        candidates.append(small.trace() / 2 + sp.sqrt(spread**2 + cross))
    known = [*names, *model.equations.control_names, *model.equations.parameter_names]
    numbers = np.concatenate([state.states, field.controls, field.system.p]).tolist()
    values = dict(zip(map(symbol, known), numbers, strict=True))
    values |= {stand_in: factor.xreplace(values) for stand_in, factor in back.items()}
    matching = [
        c for c in candidates if sp.count_ops(c) <= 3 * _LONGEST_FORMULA and _equals(c, values, r0)
    ]
    if not matching or (
        len(rows) > 1 and matching[0] != small.trace() and matching[0] in small.diagonal()
    ):
        return None  # one strain among several is R0 only while it leads
    formula = sp.factor_terms(matching[0])
    explicit = formula.xreplace(_explicit_state(model, formulas, state, empty))
    if sp.count_ops(explicit) <= _LONGEST_FORMULA * 2 // 3 and _equals(explicit, values, r0):
        formula = sp.factor_terms(sp.together(explicit))
    formula = restored(without_abs(formula, values), back)
    return formula if sp.count_ops(formula) <= _LONGEST_FORMULA else None


def _explicit_state(
    model: NextGeneration, formulas: Formulas, state: DiseaseFree, empty: dict[sp.Expr, int]
) -> dict[sp.Expr, sp.Expr]:
    """The disease-free state in terms of the parameters, where it solves a small linear
    system."""
    others = np.flatnonzero(~model.infected).tolist()
    if state.continuum or model.given or not 0 < len(others) <= 4:
        return {}
    rates = steady(model.equations, model.equations.rates)
    unknowns = [symbol(model.problem.states[index]) for index in others]
    try:
        flows = sp.Matrix([formulas.convert(rates[index]) for index in others]).xreplace(empty)
        matrix = flows.jacobian(unknowns)
        if matrix.has(*unknowns) or sp.count_ops(flows) > _LONGEST_INPUT // 3:
            return {}
        solution = matrix.LUsolve(-flows.xreplace(dict.fromkeys(unknowns, 0)))
    except (TooLargeError, ValueError):
        return {}
    return dict(zip(unknowns, map(sp.factor, solution), strict=True))


def _equals(formula: sp.Expr, values: dict[sp.Expr, float], number: float) -> bool:
    value = sp.sympify(formula.xreplace({key: sp.Float(item) for key, item in values.items()}))
    return bool(value.is_Number and value.is_finite and abs(value - number) <= 1e-8 * number)
