"""Global stability of the disease-free state, by comparison and a linear Lyapunov function (as in
Shuai and van den Driessche, SIAM J. Appl. Math. 73, 2013).

The argument is made on the limit set of a solution. That set is made of whole bounded orbits, so
every bound that holds in the limit holds there exactly.
"""

import sympy as sp

from ocp.formulas.exact import in_decimals
from ocp.formulas.prose import Passage, Sentence
from ocp.formulas.typesetting import Relation, bold
from ocp.proofs.linear import affine, decay_weights, is_hurwitz, is_metzler
from ocp.proofs.long_run import LongRun, with_totals
from ocp.proofs.proof import Proof, Setting
from ocp.proofs.signs import Cap, NotProvedError, disjoint

_ZERO = sp.Integer(0)
_MOST_PRINTED = 8


def prove_disease_free(setting: Setting, infected: list[sp.Symbol]) -> Proof:
    long_run = LongRun(setting)
    infected = [x for x in infected if x in long_run.rates]
    signs = setting.signs
    settled = [cap for cap in setting.totals if _settles(setting, cap)]
    rates = with_totals(long_run.rates, settled)
    empty = dict.fromkeys(infected, _ZERO)
    if fed := [x for x in infected if not signs.is_zero(rates[x].xreplace(empty))]:
        raise NotProvedError("{state} is fed even without disease", state=fed[0])
    rest = _rest(long_run, infected)
    slopes = sp.Matrix([long_run.rates[x] for x in infected]).jacobian(infected).xreplace(empty)
    matrix = setting.model.numeric(slopes).xreplace(rest)
    if not (
        all(entry.is_Rational for entry in matrix) and is_metzler(matrix) and is_hurwitz(matrix)
    ):
        raise NotProvedError("the linearised equations of the infected were not shown to decay")
    linear = dict(zip(infected, matrix * sp.Matrix(infected), strict=True))
    totals = [*long_run.conserved, *setting.totals, *setting.caps]
    ceilings = _ceilings(setting, {x: rate for x, rate in rates.items() if x not in empty}, empty)
    for caps in ([], disjoint([*totals, *ceilings]), disjoint([*ceilings, *totals])):
        failed = next(
            (x for x in infected if not signs.nonnegative(linear[x] - rates[x], caps)), None
        )
        if failed is None:
            break
    else:
        raise NotProvedError(
            "the rate of {state} was not shown to be at most its linear part, {linear}",
            state=failed,
            linear=setting.tidy(linear[failed]),
        )
    used = [
        cap
        for cap in caps
        if any(rates[x].has(*set(cap.members) - set(infected)) for x in infected)
    ]
    steps: Passage = [
        Sentence(
            "Solutions are bounded, so each has a limit set, which is made of whole bounded orbits."
        ),
        *_bounds_in_words(setting, used, ceilings, settled, empty),
        Sentence(
            "On that set the infected obey the following, where the right sides are the rows of "
            "{matrix} at the disease-free state.",
            matrix=bold(sp.Symbol("F")) - bold(sp.Symbol("V")),
        ),
        [setting.rate_is(x, linear[x], "<=") for x in setting.shown(infected)],
        *_lyapunov(setting, infected, matrix),
        Sentence(
            "Without the infected the other equations are linear, and all their eigenvalues have "
            "negative "
            "real parts. Their only bounded orbit is the equilibrium, which is therefore the "
            "whole limit "
            "set. The same eigenvalues, with those of the infected, make it locally stable."
        ),
    ]
    point = tuple(Relation(x, in_decimals(rest[x])) for x in setting.shown(list(rest)) if rest[x])
    statement: Passage = [
        Sentence(
            "The disease-free equilibrium, at which {point}, is globally asymptotically stable "
            "among the solutions with no negative state.",
            point=point or (Relation(infected[0], _ZERO),),
        ),
        *long_run.scope,
    ]
    return Proof(True, "", statement, steps)


def _settles(setting: Setting, cap: Cap) -> bool:
    """Whether W' = b (bound - W) exactly, so that W tends to its bound."""
    slope = setting.slope(cap.total)
    decay = -setting.signs.terms(slope).get(cap.members[0], 0)
    return bool(decay > 0 and setting.signs.is_zero(slope - decay * (cap.bound - cap.total)))


def _rest(long_run: LongRun, infected: list[sp.Symbol]) -> dict[sp.Symbol, sp.Rational]:
    """The one state at which the uninfected settle. A conserved total gives one of its members."""
    empty = dict.fromkeys(infected, _ZERO)
    given = dict[sp.Symbol, sp.Expr]()
    for cap in long_run.conserved:
        if healthy := [x for x in cap.members if x not in empty]:
            given[healthy[0]] = cap.bound - sp.Add(*healthy[1:])
    rates = {
        x: sp.sympify(rate.xreplace(empty).xreplace(given))
        for x, rate in long_run.rates.items()
        if x not in empty and x not in given
    }
    system = affine(long_run.setting.signs, rates)
    if system is None or not is_hurwitz(system.matrix):
        raise NotProvedError(
            "without disease, the other equations are not linear with one stable equilibrium"
        )
    rest = system.rest()
    return {x: sp.sympify(formula.xreplace(rest)) for x, formula in given.items()} | rest


def _ceilings(
    setting: Setting, rates: dict[sp.Symbol, sp.Expr], empty: dict[sp.Symbol, sp.Expr]
) -> list[Cap]:
    """Uninfected states that the disease only drains end at or below their disease-free values."""
    free = {x: sp.sympify(rate.xreplace(empty)) for x, rate in rates.items()}
    drained = {
        x: rate
        for x, rate in free.items()
        if setting.signs.nonnegative(rate - rates[x], setting.caps)
    }
    while fed := [
        x
        for x, rate in drained.items()
        if setting.model.numeric(rate).has(*(set(free) - set(drained)))
    ]:
        del drained[fed[0]]
    system = affine(setting.signs, drained)
    if system is None or not (is_metzler(system.matrix) and is_hurwitz(system.matrix)):
        return []
    return [Cap((x,), value) for x, value in system.rest().items()]


def _bounds_in_words(
    setting: Setting,
    used: list[Cap],
    ceilings: list[Cap],
    settled: list[Cap],
    empty: dict[sp.Symbol, sp.Expr],
) -> Passage:
    def bounds(caps: list[Cap], sign: str) -> tuple[Relation, ...]:
        return tuple(Relation(cap.total, in_decimals(cap.bound), sign) for cap in caps[:3])

    steps: Passage = []
    if totals := bounds([cap for cap in used if cap not in ceilings + settled], "<=") + bounds(
        settled, "="
    ):
        steps.append(Sentence("By the bounds on the totals, {bounds} there.", bounds=totals))
    if any(cap in ceilings for cap in used):
        drained = setting.shown([cap.members[0] for cap in ceilings])
        steps += [
            Sentence("The disease only takes from some of the uninfected, so that"),
            [setting.rate_is(x, setting.rates[x].xreplace(empty), "<=") for x in drained],
            Sentence(
                "By comparison with these linear equations, {bounds} there.",
                bounds=bounds([cap for cap in ceilings if cap.members[0] in drained], "<="),
            ),
        ]
    return steps


def _lyapunov(setting: Setting, infected: list[sp.Symbol], matrix: sp.Matrix) -> Passage:
    """The weights are rounded as far as the function still falls."""
    exact = decay_weights(matrix)
    for digits in range(3, 15):
        weights = [sp.Rational(f"{float(weight / max(exact)):.{digits}g}") for weight in exact]
        if max(sp.Matrix([weights]) * matrix) < 0:
            break
    else:
        weights = exact
    name = setting.model.new_symbol("L")
    states = sp.Matrix(infected)
    function = (sp.Matrix([weights]) * states)[0]
    falls = (sp.Matrix([weights]) * matrix * states)[0]
    conclusion = Sentence(
        "So {name} falls at least exponentially while it is positive. On an orbit that is "
        "bounded for all "
        "past time it must be zero, and so must every infected state.",
        name=name,
    )
    if len(infected) > _MOST_PRINTED:
        opening = Sentence(
            "A sum {name} of the infected with positive weights was found, in whose rate every "
            "coefficient is negative.",
            name=name,
        )
        return [opening, conclusion]
    return [
        Sentence("Take the linear Lyapunov function"),
        [Relation(name, in_decimals(function, 14)), setting.rate_is(name, falls, "<=")],
        conclusion,
    ]
