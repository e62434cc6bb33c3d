"""Global stability of the endemic equilibrium, by a Volterra function and LaSalle's principle
(as in Korobeinikov and Maini, Math. Biosci. Eng. 1, 2004).

Write z_i = x_i/x_i*, and h(z) = z - 1 - ln z, which is positive but at z = 1. For L = sum w_i
x_i* h(z_i),

    L' = sum w_i (1 - 1/z_i) f_i = sum C_m m,

over products m of the z's that are 1 at the equilibrium. As f(x*) = 0, the sums of C_m and of
C_m ln m both vanish, so L' = sum C_m h(m). It remains to find weights with every C_m <= 0: a
linear program. A saturating force G = z (1 + a)/(1 + a z) lies between 1 and z, so h(G) <= h(z)
may pay for C_G > 0.
A state that is zero at the equilibrium enters L as w x. The products that vanish there must then
have no positive coefficient either, and x itself a negative one.
"""

import collections
from collections.abc import Mapping

import sympy as sp
from sympy.solvers.simplex import InfeasibleLPError, linprog

from ocp.formulas.exact import in_decimals
from ocp.formulas.prose import Passage, Sentence
from ocp.formulas.typesetting import Relation, at_rest, derivative, ordered
from ocp.numerics.deadline import check_clock
from ocp.proofs.linear import affine, is_hurwitz
from ocp.proofs.long_run import LongRun
from ocp.proofs.proof import Proof, Setting
from ocp.proofs.signs import NotProvedError

MOST_STATES = 12
Point = Mapping[sp.Symbol, sp.Expr]
# A product, and its coefficient in the rate of each state once the product is scaled to 1 at rest.
Flows = dict[sp.Symbol, dict[sp.Expr, sp.Rational]]
_h = sp.Function("h")


def prove_endemic(long_run: LongRun, infected: list[sp.Symbol], point: Point) -> Proof:
    """The `point` is the equilibrium, in exact fractions."""
    setting = long_run.setting
    rates = {x: setting.model.numeric(rate) for x, rate in long_run.rates.items()}
    if any(rate.xreplace(point) != 0 for rate in rates.values()) or min(point.values()) < 0:
        raise NotProvedError("the equilibrium could not be written in exact fractions")
    core = _upstream(rates, infected)
    empty = [x for x in core if point[x] == 0]
    if absent := [x for x in empty if x in infected]:
        raise NotProvedError(
            "{state} is zero at the equilibrium, where a Volterra function has no value",
            state=absent[0],
        )
    terms = {x: setting.signs.terms(rates[x]) for x in core}
    if any(not term.free_symbols <= set(core) for row in terms.values() for term in row):
        raise NotProvedError("the rates are not quotients of polynomials")
    flows = {
        x: {term: size * value for term, size in row.items() if (value := term.xreplace(point))}
        for x, row in terms.items()
    }
    weights, coefficients = _weights(flows, _vanishing(terms, point), empty)
    _check_invariant_set({x: row for x, row in flows.items() if x not in empty}, coefficients)
    later = {
        x: sp.sympify(rate.xreplace({y: point[y] for y in core}))
        for x, rate in rates.items()
        if x not in core
    }
    followers = affine(setting.signs, later)
    if followers is None or not is_hurwitz(followers.matrix):
        raise NotProvedError(
            "{names} was not shown to settle once the others have", names=tuple(later)
        )
    statement: Passage = [
        Sentence(
            "The endemic equilibrium, at which {point}, is globally asymptotically stable among "
            "the solutions that start with {names} above zero.",
            point=tuple(Relation(at_rest(x), in_decimals(point[x])) for x in rates),
            names=tuple(x for x in core if x not in empty),
        ),
        *long_run.scope,
    ]
    return Proof(
        True, "", statement, _in_words(setting, weights, coefficients, tuple(later), tuple(empty))
    )


def _upstream(rates: Point, infected: list[sp.Symbol]) -> list[sp.Symbol]:
    """The infected, and all on which they depend."""
    found = set(infected) & set(rates)
    while more := {y for x in found for y in rates[x].free_symbols} - found:
        found |= more
    return [x for x in rates if x in found]


def _saturates(product: sp.Expr) -> sp.Symbol | None:
    """The state x, if the product is x/(a + b x) with a and b positive."""
    top, bottom = product.as_numer_denom()
    x = top.as_coeff_Mul()[1]
    parts = bottom.as_coefficients_dict()
    return x if x.is_Symbol and set(parts) == {1, x} and min(parts.values()) > 0 else None


def _vanishing(terms: Flows, point: Point) -> dict[sp.Expr, sp.Matrix]:
    """The products in L' that vanish at the equilibrium, with their coefficient for each weight."""
    rows = collections.defaultdict[sp.Expr, sp.Matrix](lambda: sp.zeros(1, len(terms)))
    for k, (x, row) in enumerate(terms.items()):
        for product, size in row.items():
            if product.xreplace(point) == 0:
                rows[product][k] += size
                rows[product / x][k] -= size * point[x]
            elif point[x] == 0:
                raise NotProvedError(
                    "{state} is zero at the equilibrium, where a Volterra function has no value",
                    state=x,
                )
    return rows


def _weights(
    flows: Flows, vanishing: dict[sp.Expr, sp.Matrix], empty: list[sp.Symbol]
) -> tuple[dict[sp.Symbol, sp.Rational], dict[sp.Expr, sp.Rational]]:
    """The weights, and the coefficient C_m of each product."""
    states = list(flows)
    rows = collections.defaultdict[sp.Expr, sp.Matrix](lambda: sp.zeros(1, len(states)))
    for k, x in enumerate(states):
        for product, size in flows[x].items():
            rows[product][k] += size
            rows[product / x][k] -= size
    rows.pop(sp.Integer(1), None)
    conditions = {product: row.copy() for product, row in rows.items()}
    for product, row in rows.items():
        if (x := _saturates(product)) is not None and x in conditions:
            conditions[x] += row
            conditions[product] = -row
    strict = [vanishing[x] for x in empty]
    matrix = sp.Matrix.vstack(*strict, *conditions.values(), *vanishing.values())
    most = sp.Matrix([-(max(abs(row)) or 1) for row in strict] + [0] * (matrix.rows - len(strict)))
    ones = sp.ones(len(states), 1)
    check_clock()
    try:
        weights = ones + sp.Matrix(linprog(ones.T, matrix, most - matrix * ones)[1])
    except InfeasibleLPError:
        weights = ones
    if min(weights) <= 0 or max(matrix * weights - most) > 0:
        raise NotProvedError("no weights were found for which a Volterra function never rises")
    weights /= weights[0]
    coefficients = {product: (row * weights)[0] for product, row in rows.items()}
    return dict(zip(states, weights, strict=True)), {m: c for m, c in coefficients.items() if c}


def _check_invariant_set(flows: Flows, coefficients: Mapping[sp.Expr, sp.Rational]) -> None:
    """Where L' = 0, some products are 1. Their logarithms give linear equations, and so does the
    rate of a state that is thereby constant, if it has only two kinds of term. These must fix
    every state."""
    products = {product for row in flows.values() for product in row}
    bases = sorted(
        {*flows, *(b for p in products for b in p.as_powers_dict() if b != 1)},
        key=sp.default_sort_key,
    )

    def logarithm(product: sp.Expr) -> sp.Matrix:
        return sp.Matrix([[product.as_powers_dict().get(base, 0) for base in bases]])

    ones = [m if size < 0 else _saturates(m) for m, size in coefficients.items()]
    known = sp.Matrix.vstack(sp.zeros(1, len(bases)), *map(logarithm, ones))
    for _ in bases:
        check_clock()
        free = sp.Matrix.hstack(sp.zeros(len(bases), 1), *known.nullspace())
        fixed = {x for x in flows if (logarithm(x) * free).is_zero_matrix}
        if len(fixed) == len(flows):
            return
        learnt = [logarithm(1 / base) for base in bases if base.free_symbols <= fixed]
        for x in fixed:
            kinds = collections.defaultdict[tuple[sp.Expr, ...], list[sp.Expr]](list)
            for product in flows[x]:
                kinds[tuple(logarithm(product) * free)].append(product)
            left = [
                kind[0] for kind in kinds.values() if sum(flows[x][product] for product in kind)
            ]
            if len(left) == 2:
                learnt.append(logarithm(left[0]) - logarithm(left[1]))
        known = sp.Matrix.vstack(known, *learnt)
    raise NotProvedError(
        "the set on which the Volterra function is constant was not shown to be one point"
    )


def _in_words(
    setting: Setting,
    weights: Mapping[sp.Symbol, sp.Rational],
    coefficients: Mapping[sp.Expr, sp.Rational],
    followers: tuple[sp.Symbol, ...],
    empty: tuple[sp.Symbol, ...],
) -> Passage:
    def relative(product: sp.Expr) -> sp.Expr:
        return in_decimals(product / product.xreplace({x: at_rest(x) for x in weights}))

    name = setting.model.new_symbol("L")
    z = setting.model.new_symbol("z")
    function = ordered(
        *(
            in_decimals(w) * (x if x in empty else at_rest(x) * _h(relative(x)))
            for x, w in weights.items()
        )
    )
    slope = ordered(*(in_decimals(size) * _h(relative(m)) for m, size in coefficients.items()))
    steps: Passage = [
        Sentence(
            "Let {definition}, which is positive except at {one}. Take the Volterra function",
            definition=Relation(_h(z), ordered(z, -1, -sp.log(z))),
            one=Relation(z, sp.Integer(1)),
        ),
        [Relation(name, function)],
        Sentence(
            "Its derivative along solutions, once the equations of the equilibrium are used, is"
        ),
        [Relation(derivative(name), slope, "<=" if empty else "=")],
    ]
    if empty:
        steps.append(
            Sentence(
                "The terms that hold {names} are left out. None has a positive coefficient, and "
                "the linear ones have negative ones, so the derivative is zero only where they "
                "vanish.",
                names=empty,
            )
        )
    if max(coefficients.values()) > 0:
        steps.append(
            Sentence(
                "The argument of each positive term lies between 1 and the ratio of its state to "
                "its "
                "value at rest, so the negative term in that ratio outweighs it."
            )
        )
    steps.append(
        Sentence(
            "So {name} never rises, and it is constant only where the arguments of its negative "
            "terms are 1. "
            "The only orbit that stays in that set is the equilibrium, so by LaSalle's principle "
            "it attracts every such solution.",
            name=name,
        )
    )
    if followers:
        steps.append(
            Sentence(
                "The equations of {names} are then linear and stable, so these settle too.",
                names=followers,
            )
        )
    return steps
