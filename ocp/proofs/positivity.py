"""No state becomes negative: on the face where a state is zero, its rate is not negative (Smith,
Monotone Dynamical Systems, 1995, for ordinary and for delayed equations)."""

import sympy as sp

from ocp.formulas.exact import in_decimals
from ocp.formulas.prose import Passage, Sentence
from ocp.formulas.symbolic import step
from ocp.formulas.typesetting import Relation
from ocp.proofs.proof import Proof, Setting
from ocp.proofs.signs import Cap, NotProvedError, disjoint

_ZERO = sp.Integer(0)
# Operations in a rate that is still worth printing.
_LONGEST = 40


def prove_positive(setting: Setting) -> Proof:
    if negative := [x for x, value in setting.model.initial.items() if value < 0]:
        raise NotProvedError("{state} starts below zero", state=negative[0])
    _check_unique_solutions(setting)
    try:
        steps = _faces(setting, [])
    except NotProvedError:
        if not (caps := _written_caps(setting)):
            raise
        steps = _faces(setting, caps)
        setting.caps = caps
    steps += _denominators(setting)
    steps.append(
        Sentence(
            "The rates are locally Lipschitz, so solutions are unique, and none can leave "
            "through a "
            "face on which the field does not point outwards."
        )
    )
    statement: Passage = [
        Sentence(
            "A solution that starts with no state below zero has none below zero at any later time."
        )
    ]
    if any(map(setting.model.pasts, setting.rates.values())):
        statement.append(Sentence("With a delay, the start includes the history."))
    return Proof(True, "", [*statement, *setting.scope], steps)


def _check_unique_solutions(setting: Setting) -> None:
    for rate in setting.rates.values():
        numeric = setting.model.numeric(rate)
        rough = [*numeric.atoms(step, sp.log, sp.tan, sp.asin, sp.acos)]
        rough += [
            p
            for p in numeric.atoms(sp.Pow)
            if not (p.exp.is_Integer or (p.exp.is_number and p.exp > 1))
        ]
        for part in rough:
            if part.has(*setting.states):
                raise NotProvedError(
                    "{part} may not be Lipschitz, so solutions may not be unique",
                    part=in_decimals(part),
                )


def _faces(setting: Setting, caps: list[Cap]) -> Passage:
    on_face = {x: sp.sympify(rate.xreplace({x: _ZERO})) for x, rate in setting.rates.items()}
    for x, rate in on_face.items():
        if rate.has(sp.nan, sp.zoo) or not setting.signs.nonnegative(rate, caps):
            raise NotProvedError(
                "where {face}, the rate {rate} may be negative",
                face=Relation(x, _ZERO),
                rate=setting.rate_is(x, rate),
            )
    shown = {x: on_face[x] for x in setting.shown(setting.states)}
    if long := [x for x, rate in shown.items() if sp.count_ops(rate) > _LONGEST]:
        written = setting.model.written_rates(keep=True)
        shown |= {x: sp.sympify(written[x].xreplace({x: _ZERO})) for x in long}
    shown = {x: rate for x, rate in shown.items() if sp.count_ops(rate) <= _LONGEST}
    steps: Passage = [
        Sentence(
            "Where one state is zero and no other is negative, the rate of that state is as "
            "follows."
        ),
        [setting.rate_is(x, rate) for x, rate in shown.items()],
        Sentence("None of these is negative at the given values."),
    ]
    if len(shown) < len(setting.states):
        steps.append(Sentence("The states that are not printed were checked in the same way."))
    for cap in caps:
        face = Relation(cap.total, in_decimals(cap.bound))
        slope = setting.slope(cap.total)
        if not setting.signs.nonnegative(-slope, caps, full=cap):
            raise NotProvedError("where {face}, the sum may still rise", face=face)
        steps.append(
            Sentence(
                "Where {face}, the rate of this sum, {slope}, is not positive.",
                face=face,
                slope=setting.tidy(slope),
            )
        )
    return steps


def _written_caps(setting: Setting) -> list[Cap]:
    """From factors such as N - E - I, which stand for a compartment that has no name."""
    found = []
    sums = {part for rate in setting.rates.values() for part in rate.atoms(sp.Add)}
    for part in sorted(sums, key=sp.default_sort_key):
        members = tuple(x for x in setting.states if part.has(x))
        slopes = {part.diff(x) for x in members}
        if len(slopes) != 1 or (slope := slopes.pop()).has(*members):
            continue
        bound = -part.xreplace(dict.fromkeys(members, _ZERO)) / slope
        value = setting.model.numeric(bound)
        if (
            value.is_Rational
            and value > 0
            and sum(setting.model.initial[x] for x in members) <= value
        ):
            found.append(Cap(members, bound))
    return disjoint(sorted(found, key=lambda cap: -len(cap.members)))


def _denominators(setting: Setting) -> Passage:
    """A rate must not come to divide by zero. A sum Q stays positive if Q' >= -c Q."""
    powers = {power for rate in setting.rates.values() for power in rate.atoms(sp.Pow)}
    bases = {
        p.base
        for p in powers
        if p.base.has(*setting.states) and setting.model.numeric(p.exp).is_negative
    }
    for base in sorted(bases, key=sp.default_sort_key):
        terms = setting.signs.terms(base)
        if any(size < 0 for size in terms.values()):
            raise NotProvedError("the denominator {base} may be zero", base=in_decimals(base))
        if 1 in terms:
            continue
        start = setting.model.numeric(base).xreplace(setting.model.initial)
        losses = (
            term for term, size in setting.signs.terms(setting.slope(base)).items() if size < 0
        )
        linear = all(term in setting.states for term in terms)
        if not (linear and start > 0 and all(_in_proportion(loss, list(terms)) for loss in losses)):
            raise NotProvedError("the denominator {base} may be zero", base=in_decimals(base))
        setting.denominators.append(base)
    if not setting.denominators:
        return []
    return [
        Sentence(
            "What is lost from a denominator, such as {base}, is at most a multiple of it, so it "
            "falls "
            "no faster than an exponential and never reaches zero.",
            base=in_decimals(setting.denominators[0]),
        )
    ]


def _in_proportion(loss: sp.Expr, members: list[sp.Expr]) -> bool:
    """Whether the loss is one of the members, times something that is bounded on bounded sets."""
    powers = dict(loss.as_powers_dict())
    for base, power in list(powers.items()):
        if power < 0 and not base.as_coeff_Add()[0] > 0:
            for _ in range(-power):
                above = (x for x in base.as_coefficients_dict() if powers.get(x, 0) > 0)
                if (cancelled := next(above, None)) is None:
                    return False
                powers[cancelled] -= 1
    return any(powers.get(x, 0) > 0 for x in members)
