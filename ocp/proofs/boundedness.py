"""Solutions are bounded: each total W of states obeys W' <= a - b W, or cannot rise past a level.

Totals are taken in turn, so that one which is bounded, such as the hosts, may feed the next,
such as the pathogen that they shed.
"""

from collections.abc import Iterator
from typing import NamedTuple

import sympy as sp

from ocp.formulas.exact import in_decimals
from ocp.formulas.prose import Passage, Sentence
from ocp.formulas.typesetting import Relation
from ocp.proofs.proof import Proof, Setting
from ocp.proofs.signs import Cap, NotProvedError


class Bound(NamedTuple):
    """If it `attracts`, solutions from outside approach the cap too."""

    cap: Cap
    steps: Passage
    attracts: bool


def prove_bounded(setting: Setting) -> Proof:
    """It takes for granted that no state is negative."""
    limits = {x: setting.model.numeric(cap.bound) for cap in setting.caps for x in cap.members}
    region = list(setting.caps)
    steps: Passage = [
        Sentence("No state is negative, so a bound on a sum bounds each of its terms.")
    ]
    while bound := next(
        filter(None, (_bound(setting, m, limits) for m in _sums(setting, limits))), None
    ):
        limits |= dict.fromkeys(bound.cap.members, setting.model.numeric(bound.cap.bound))
        region.append(bound.cap)
        if bound.attracts:
            setting.totals.append(bound.cap)
        if setting.is_printed(bound.cap):
            steps += bound.steps
    printed = list(filter(setting.is_printed, region))
    if len(region) > len(printed):
        steps.append(
            Sentence(
                "The other {count} sums were bounded in the same way.",
                count=len(region) - len(printed),
            )
        )
    setting.bounded = set(limits)
    caps = tuple(Relation(cap.total, in_decimals(cap.bound), "<=") for cap in printed)
    invariant = Sentence(
        "The region in which no state is negative and {caps} is positively invariant.", caps=caps
    )
    if len(region) > len(printed):
        invariant = Sentence(
            "The region in which no state is negative, {caps}, and the other sums keep their "
            "bounds is positively invariant.",
            caps=caps,
        )
    left = tuple(x for x in setting.states if x not in limits)
    if not left:
        return Proof(
            True,
            "",
            [
                Sentence("Every solution with no negative state is bounded."),
                *setting.scope,
                invariant,
            ],
            steps,
        )
    if set(left) <= set(setting.counters) and region:
        statement: Passage = [
            Sentence(
                "The running total {names} may grow without end; the other states are bounded.",
                names=left,
            ),
            invariant,
        ]
        return Proof(None, "", statement, steps)
    if growing := _growth(setting):
        return growing
    raise NotProvedError(
        "no bound was found on the rate of a sum that holds {names}", names=left[:6]
    )


def _sums(
    setting: Setting, limits: dict[sp.Symbol, sp.Rational]
) -> Iterator[tuple[sp.Symbol, ...]]:
    candidates = [*setting.populations]
    candidates += [[x for x in members if x in setting.active] for members in setting.populations]
    candidates += [setting.states, setting.active, *([x] for x in setting.states)]
    return (m for m in dict.fromkeys(map(tuple, candidates)) if not set(m) <= set(limits))


def _bound(
    setting: Setting, members: tuple[sp.Symbol, ...], limits: dict[sp.Symbol, sp.Rational]
) -> Bound | None:
    total = sp.Add(*members)
    name = members[0] if len(members) == 1 else setting.model.new_symbol("W")
    slope = setting.slope(total)
    steps: Passage = (
        [Sentence("For {total}, the equations give", total=Relation(name, total))]
        if len(members) > 1
        else [Sentence("The equation of {state} is", state=name)]
    )
    steps.append([setting.rate_is(name, slope)])
    if found := _linear_bound(setting, members, slope, limits):
        inflow, decay = found
        steps.append(
            Sentence(
                "With the bounds found so far this gives {inequality}, so by comparison {name} "
                "never "
                "exceeds the larger of its first value and {bound}, and its upper limit is at "
                "most the latter.",
                inequality=setting.rate_is(name, inflow - decay * name, "<="),
                name=name,
                bound=in_decimals(inflow / decay),
            )
        )
        return Bound(
            Cap(members, inflow / decay),
            steps,
            attracts=not slope.has(*(set(limits) - set(members))),
        )
    if setting.signs.nonnegative(-slope, setting.caps):
        start = sum(setting.model.initial[x] for x in members)
        steps.append(
            Sentence("This is never positive, so {name} never exceeds its first value.", name=name)
        )
        return Bound(Cap(members, start), steps, attracts=False)
    for level in sorted(slope.free_symbols & setting.model.values.keys(), key=sp.default_sort_key):
        excess = sp.Dummy(real=True)
        above = {x: (level + excess) * x / total for x in members}
        if setting.model.values[level].is_positive and setting.signs.nonnegative(
            -slope.xreplace(above)
        ):
            steps.append(
                Sentence(
                    "This is not positive where {above}, so the sum cannot rise there.",
                    above=Relation(name, level, ">="),
                )
            )
            return Bound(Cap(members, level), steps, attracts=False)
    return None


def _linear_bound(
    setting: Setting,
    members: tuple[sp.Symbol, ...],
    slope: sp.Expr,
    limits: dict[sp.Symbol, sp.Rational],
) -> tuple[sp.Expr, sp.Expr] | None:
    """a and b > 0 with W' <= a - b W; in the model's symbols, where those give the same numbers."""
    terms = setting.signs.terms(slope)
    shares = dict.fromkeys(setting.signs.shares, sp.Integer(1))
    known = {x: limit for x, limit in limits.items() if x not in members} | shares
    inflow = sp.Integer(0)
    decays = {x: -terms.get(x, 0) for x in members}
    for term, size in terms.items():
        if size < 0 or term in members:
            continue
        if (most := supremum(term, known)) is not None:
            inflow += size * most
            continue
        # The bounds of other states hang on the start, so b must not hang on them.
        per_head = ((x, supremum(term / x, shares)) for x in members if term.has(x))
        x, most = next(((x, most) for x, most in per_head if most is not None), (None, None))
        if most is None:
            return None
        decays[x] -= size * most
    crowded = {x: -terms[x**2] for x in members if terms.get(x**2, 0) < 0 and decays[x] <= 0}
    others = [rate for x, rate in decays.items() if x not in crowded]
    if (decay := min(others or [abs(rate) or sp.Integer(1) for rate in decays.values()])) <= 0:
        return None
    # c x - d x^2 is at most c^2/(4 d).
    inflow += sum((decay - decays[x]) ** 2 / (4 * crowding) for x, crowding in crowded.items())
    empty = dict.fromkeys(setting.states, sp.Integer(0))
    written = [term for term in sp.Add.make_args(slope) if not term.has(*setting.states)]
    rates = [-slope.coeff(x).xreplace(empty) for x in members]
    return _in_symbols(setting, inflow, [sp.Add(*written)]), _in_symbols(setting, decay, rates)


def _in_symbols(setting: Setting, value: sp.Rational, formulas: list[sp.Expr]) -> sp.Expr:
    return next((formula for formula in formulas if setting.model.numeric(formula) == value), value)


def supremum(term: sp.Expr, limits: dict[sp.Symbol, sp.Rational]) -> sp.Rational | None:
    """A bound on a product of variables over sums, such as S*I/(1 + 2*I), if it has one."""
    powers = {base: power for base, power in term.as_powers_dict().items() if base != 1}
    most = sp.Integer(1)
    for base, power in list(powers.items()):
        if power >= 0:
            continue
        parts = dict(base.as_coefficients_dict())
        if min(parts.values()) < 0 or not all(
            part == 1 or part.as_base_exp()[0].is_Symbol for part in parts
        ):
            return None
        del powers[base]
        for _ in range(-power):
            # The sum is at least any one of its parts. One that has no bound is best cancelled.
            fitting = [
                p
                for p in parts
                if p == 1 or powers.get(p.as_base_exp()[0], 0) >= p.as_base_exp()[1]
            ]
            if not fitting:
                return None
            part = min(
                fitting,
                key=lambda p: (p == 1, p.as_base_exp()[0] in limits, sp.default_sort_key(p)),
            )
            most /= parts[part]
            if part != 1:
                powers[part.as_base_exp()[0]] -= part.as_base_exp()[1]
    if any(power and base not in limits for base, power in powers.items()):
        return None
    return most * sp.Mul(*(limits[base] ** power for base, power in powers.items() if power))


def _growth(setting: Setting) -> Proof | None:
    """A counterexample: a sum with W' >= b W, which starts above zero."""
    for members in _sums(setting, {}):
        total = sp.Add(*members)
        slope = setting.slope(total)
        rate = min(setting.signs.terms(slope).get(x, 0) for x in members)
        if (
            rate > 0
            and total.xreplace(setting.model.initial) > 0
            and setting.signs.nonnegative(slope - rate * total)
        ):
            name = setting.model.new_symbol("W")
            steps: Passage = [
                Sentence("For {total}, the equations give", total=Relation(name, total)),
                [setting.rate_is(name, slope), setting.rate_is(name, rate * name, ">=")],
                Sentence(
                    "So from the model's own start {name} grows at least exponentially.", name=name
                ),
            ]
            return Proof(False, "", [Sentence("Solutions are not bounded.")], steps)
    return None
