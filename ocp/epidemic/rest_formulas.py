"""An equilibrium in symbols, by eliminating one state after another."""

from collections.abc import Mapping, Sequence

import sympy as sp

from ocp.formulas.exact import ExactModel
from ocp.formulas.symbolic import multiplied_out, product
from ocp.numerics.deadline import check_clock

_MOST_OPERATIONS = 250
_MOST_TO_FACTOR = 40
_CLOSE = 1e-6


def rest_formulas(
    model: ExactModel, equations: Sequence[sp.Expr], point: Mapping[sp.Symbol, float]
) -> dict[sp.Symbol, sp.Expr] | None:
    """The root of the equations that is numerically at this point, if each step solves an
    equation that is linear in one state. The equations are in the order of its states, and more
    may follow. A state that is zero there is taken to be zero."""
    zeros = {x: sp.Integer(0) for x, value in point.items() if value == 0}
    unknowns = [x for x in point if x not in zeros]
    pending = [sp.sympify(equation.xreplace(zeros)) for equation in equations]
    # A state that is empty only as a rate is zero would not be so in a formula that kept that rate.
    if any(equation != 0 and x in zeros for x, equation in zip(point, pending, strict=False)):
        idle = {name: value for name, value in model.values.items() if value == 0}
        pending = [sp.sympify(equation.xreplace(idle)) for equation in pending]
    if not all(equation.is_rational_function(*unknowns) for equation in pending):
        return None
    pending, sums = _with_sums_named(pending, unknowns)
    values = model.values | {name: model.numeric(body) for name, body in sums.items()}
    values |= {x: sp.Float(value) for x, value in point.items()}
    eliminated = []
    while unknowns:
        if any(sp.count_ops(equation) > _MOST_OPERATIONS for equation in pending):
            return None
        pending = [top for equation in pending if (top := _numerator(equation, unknowns)) != 0]
        fitting = _roots(pending, unknowns, values)
        if not fitting:
            short = (each for each in pending if sp.count_ops(each) <= _MOST_TO_FACTOR)
            factors = [factor for each in short for factor, _ in sp.factor_list(each)[1]]
            fitting = _roots(factors, unknowns, values)
        if not fitting:
            return None
        x, root = min(
            fitting,
            key=lambda pair: (len(pair[1].free_symbols & set(unknowns)), sp.count_ops(pair[1])),
        )
        eliminated.append((x, root))
        unknowns.remove(x)
        pending = [sp.sympify(equation.xreplace({x: root})) for equation in pending]
    found = dict(zeros)
    for x, root in reversed(eliminated):
        check_clock()
        if sp.count_ops(whole := root.xreplace(found)) > _MOST_OPERATIONS:
            return None
        whole = sp.cancel(whole)
        found[x] = (
            sp.factor(whole) if sp.count_ops(whole) <= _MOST_TO_FACTOR else sp.factor_terms(whole)
        )
    return {x: _without_leading_minus(found[x]).xreplace(sums) for x in point}


def _roots(
    equations: list[sp.Expr], unknowns: list[sp.Symbol], values: Mapping[sp.Symbol, sp.Expr]
) -> list[tuple[sp.Symbol, sp.Expr]]:
    """Each unknown in which an equation is linear, with its root, if that has the unknown's
    value."""
    roots = [
        (x, -equation.xreplace({x: 0}) / slope)
        for equation in equations
        for x in unknowns
        if not (slope := equation.diff(x)).has(x) and slope != 0
    ]
    return [(x, root) for x, root in roots if _is_close(root, values, float(values[x]))]


def _without_leading_minus(formula: sp.Expr) -> sp.Expr:
    """b - a, rather than -(a - b)."""
    size, rest = formula.as_coeff_Mul()
    differences = [
        factor
        for factor in sp.Mul.make_args(rest)
        if factor.is_Add and any(term.could_extract_minus_sign() for term in factor.args)
    ]
    if size < 0 and differences:
        return product(-size, -differences[0], rest / differences[0])
    return formula


def _with_sums_named(
    equations: list[sp.Expr], unknowns: list[sp.Symbol]
) -> tuple[list[sp.Expr], dict[sp.Symbol, sp.Expr]]:
    """A coefficient such as gamma + mu gets one name, which keeps the algebra and its result
    short."""
    names = dict[sp.Expr, sp.Symbol]()

    def named(factor: sp.Expr) -> sp.Expr:
        if factor.is_Add or factor.is_Function:
            return names.setdefault(factor, sp.Symbol(f"@k{len(names)}"))
        return factor

    renamed = []
    for equation in equations:
        gathered = dict[sp.Expr, sp.Expr]()
        for term in multiplied_out(equation):
            size, states = term.as_independent(*unknowns, as_Add=False)
            gathered[states] = gathered.get(states, 0) + size
        renamed.append(
            sp.Add(
                *(
                    sp.Mul(*map(named, sp.Mul.make_args(sp.factor_terms(size))), states)
                    for states, size in gathered.items()
                )
            )
        )
    return renamed, {name: body for body, name in names.items()}


def _numerator(equation: sp.Expr, unknowns: list[sp.Symbol]) -> sp.Expr:
    """Without the unknowns that are factors of it, as none of them is zero."""
    check_clock()
    top = sp.factor_terms(sp.numer(sp.cancel(equation)))
    return (
        sp.Mul(*(f for f in sp.Mul.make_args(top) if f.is_Add and f.has(*unknowns)))
        if top.is_Mul
        else top
    )


def _is_close(formula: sp.Expr, values: Mapping[sp.Symbol, sp.Expr], number: float) -> bool:
    value = sp.sympify(formula.xreplace(values)).evalf()
    return bool(value.is_Number and value.is_finite and abs(value - number) <= _CLOSE * abs(number))
