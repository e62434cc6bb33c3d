"""The rates as flows between compartments, as a flow diagram shows them."""

import collections
from collections.abc import Mapping
from typing import NamedTuple

import casadi as ca
import sympy as sp
from sympy.core.function import AppliedUndef

from ocp.formulas.exact import ExactModel, in_decimals
from ocp.formulas.symbolic import TIME, multiplied_out, product, symbol
from ocp.model.problem import section_of
from ocp.numerics.deadline import check_clock

_MOST_TO_EXPAND = 20


class Flow(NamedTuple):
    """None stands for the outside."""

    source: str | None
    target: str | None
    rate: sp.Expr


def flows_of(model: ExactModel) -> list[Flow]:
    """What flows in, less what flows out, is each state's rate. Definitions keep their names,
    unless writing them out shows more flows between compartments."""
    equations = model.system.equations
    variables = ca.vertcat(equations.x, equations.z)
    definitions = equations.translator.expansions.items()
    moving = {symbol(name) for name, body in definitions if ca.depends_on(body, variables)}
    moving |= set(model.states)
    probe = _probe(model)
    readings = [matched_flows(model.written_rates(keep=True), moving, probe)]
    if section_of(model.problem, "definitions") and len(model.states) <= _MOST_TO_EXPAND:
        readings.append(matched_flows(model.rates, moving, probe))
    return max(readings, key=lambda flows: sum(bool(f.source and f.target) for f in flows))


def _probe(model: ExactModel) -> dict[sp.Expr, sp.Expr]:
    """Values at which no flow happens to vanish."""
    system = model.system
    values = {name: value or sp.Rational(1, 10**9) for name, value in model.values.items()}
    for name, low, high in zip(model.problem.controls, system.lower, system.upper, strict=False):
        if abs(high - low) < float("inf"):
            values[symbol(name)] = sp.Float(low + (high - low) / 3)
    return values | {TIME: sp.Float(system.start)}


def matched_flows(
    rates: Mapping[sp.Symbol, sp.Expr], moving: set[sp.Symbol], probe: Mapping[sp.Expr, sp.Expr]
) -> list[Flow]:
    """Terms in the same `moving` symbols are compared. A gain is a transfer from a state that loses
    those symbols at least as fast, at the `probe`, and by some of the same parameters."""
    moving_names = {x.name for x in moving}
    by_kernel = collections.defaultdict[sp.Expr, dict[sp.Symbol, sp.Expr]](dict)
    for x, rate in rates.items():
        check_clock()
        for term in _terms(rate, moving):
            factors = sp.Mul.make_args(term)
            kernel = sp.Mul(
                *(
                    f
                    for f in factors
                    if any(a.name in moving_names for a in f.atoms(sp.Symbol, AppliedUndef))
                )
            )
            by_kernel[kernel][x] = by_kernel[kernel].get(x, 0) + term / kernel

    def size(formula: sp.Expr) -> float:
        value = sp.sympify(formula.xreplace(probe))
        unknown = dict.fromkeys(value.atoms(sp.Symbol, AppliedUndef), sp.Rational(1, 2))
        number = sp.sympify(value.xreplace(unknown)).evalf()
        return float(number) if number.is_real else 0.0

    found = collections.defaultdict[tuple[str | None, str | None], list[sp.Expr]](list)
    for kernel, parts in by_kernel.items():
        losses = {x: -part for x, part in parts.items() if size(part) < 0}
        gains = {x: part for x, part in parts.items() if x not in losses and part != 0}
        written = dict(losses)
        for target, gain in sorted(gains.items(), key=lambda item: item[1] not in written.values()):
            sources = [
                x
                for x, loss in losses.items()
                if size(loss - gain) >= -1e-12 * size(gain)
                and (kernel != 1 or loss == gain)
                and (gain.is_number or gain.free_symbols & written[x].free_symbols)
            ]
            source = min(
                sources, key=lambda x: (losses[x] != gain, not kernel.has(x)), default=None
            )
            if source is not None:
                losses[source] -= gain
            found[None if source is None else source.name, target.name].append(_rate(gain, kernel))
        for source, loss in losses.items():
            if loss != 0:
                found[source.name, None].append(_rate(loss, kernel))
    order = {x.name: k for k, x in enumerate(rates)} | {None: len(rates)}
    pairs = sorted(
        found, key=lambda pair: (order[pair[0] or pair[1]], pair[0] is not None, order[pair[1]])
    )
    return [Flow(*pair, in_decimals(_gathered(found[pair]), 14)) for pair in pairs]


def _terms(formula: sp.Expr, moving: set[sp.Symbol]) -> list[sp.Expr]:
    """Multiplied out, but for a bracket like 1 - I/K, whose parts are no flows of their own."""
    brackets = {
        factor: sp.Dummy()
        for term in formula.atoms(sp.Mul)
        for factor in term.args
        if factor.is_Add
        and factor.has(*moving)
        and len({part.could_extract_minus_sign() for part in factor.args}) > 1
        and not all(part.has(*moving) for part in factor.args)
    }
    back = {stand_in: bracket for bracket, stand_in in brackets.items()}
    terms = multiplied_out(sp.sympify(formula.xreplace(brackets)))
    return [
        product(*(factor.xreplace(back) for factor in sp.Mul.make_args(term)))
        for term in terms
        if term != 0
    ]


def _rate(size: sp.Expr, kernel: sp.Expr) -> sp.Expr:
    return product(_gathered([size]), kernel)


def _gathered(parts: list[sp.Expr]) -> sp.Expr:
    """With the symbols that all terms share taken out, and (1 - u) rather than -(u - 1)."""
    total = sp.Add(*parts)
    terms = sp.Add.make_args(total)
    shared = set.intersection(
        *({f for f in sp.Mul.make_args(term) if not f.is_Number} for term in terms)
    )
    common = sp.Mul(*shared)
    return product(common, sp.Add(*(term / common for term in terms)))
