"""An optimal control exists, by the theorem of Filippov and Cesari (Fleming and Rishel,
Deterministic and Stochastic Optimal Control, 1975, chapter III)."""

import itertools
from collections.abc import Callable

import numpy as np
import sympy as sp

from ocp.formulas.exact import ExactModel, fraction
from ocp.formulas.prose import Passage, Sentence
from ocp.formulas.symbolic import step, symbol
from ocp.model.problem import levels_of, section_of
from ocp.proofs.boundedness import prove_bounded, supremum
from ocp.proofs.positivity import prove_positive
from ocp.proofs.proof import Proof, Setting
from ocp.proofs.signs import NotProvedError


def prove_existence(model: ExactModel, setting_of: Callable[[], Setting]) -> Proof:
    """The model's controls are then no longer constants, but any values within their bounds."""
    system = model.system
    equations = system.equations
    problem = model.problem
    if (
        equations.lags
        or equations.jumps
        or equations.extremes
        or equations.free_end
        or problem.decisions
        or levels_of(problem)
    ):
        raise NotProvedError(
            "the usual theorem does not take delays, events, peaks, decisions, levels or a free "
            "final time"
        )
    if system.fractional:
        raise NotProvedError(
            "the argument holds for ordinary derivatives, and this model has a fractional order"
        )
    if any(equations.constraints.values()):
        raise NotProvedError(
            "whether some control meets the constraints was not settled in exact arithmetic"
        )
    if not np.isfinite([system.lower, system.upper]).all():
        raise NotProvedError("a control has no bounds")
    setting = setting_of()
    controls = list(map(symbol, problem.controls))
    for u, low, high in zip(
        controls, map(fraction, system.lower), map(fraction, system.upper), strict=True
    ):
        share = sp.Dummy(real=True)
        setting.signs.shares.add(share)
        model.values[u] = low + (high - low) * share
    objective = section_of(problem, "objective")
    running, terminal = (
        int(equations.sign) * model.formula(objective.get(key, 0))
        for key in ("running", "terminal")
    )
    for x, rate in setting.rates.items():
        if any(rate.diff(u).has(*controls) for u in rate.free_symbols.intersection(controls)):
            raise NotProvedError("the rate of {state} is not linear in the controls", state=x)
    for cost in (running, terminal):
        powers = [
            model.numeric(p.exp)
            for p in cost.atoms(sp.Pow)
            if p.base.has(*setting.states, *controls)
        ]
        rough = [
            f
            for f in cost.atoms(step, sp.log, sp.tan, sp.Abs, sp.Min, sp.Max)
            if f.has(*setting.states, *controls)
        ]
        if rough or not all(power.is_Integer and power > 0 for power in powers):
            raise NotProvedError("the cost was not shown to be smooth")
    slopes = {u: running.diff(u) for u in controls}
    coupled = any(slopes[u].has(v) for u, v in itertools.permutations(controls, 2))
    if coupled or not all(setting.signs.nonnegative(slope.diff(u)) for u, slope in slopes.items()):
        raise NotProvedError("the running cost was not shown to be convex in the controls")
    prove_positive(setting)
    if not (_grows_at_most_linearly(setting) or prove_bounded(setting).holds):
        raise NotProvedError("the states were not shown to be bounded under every control")
    steps: Passage = [
        Sentence(
            "The controls take their values in a closed, bounded box, which is convex, and every "
            "constant in it is admissible."
        ),
        Sentence(
            "The rates are linear in the controls, and the running cost is smooth, with no "
            "negative second derivative in them."
        ),
        Sentence(
            "For every value in the box, no state can become negative, and the rate of the sum "
            "of the states is at most "
            "a constant plus a multiple of that sum, or the states are bounded outright. So on "
            "the horizon all trajectories lie in one bounded set."
        ),
        Sentence(
            "These are the conditions of the existence theorem of Filippov and Cesari (Fleming "
            "and Rishel, 1975)."
        ),
    ]
    return Proof(
        True,
        "",
        [Sentence("Among the admissible controls there is one that makes the objective best.")],
        steps,
    )


def _grows_at_most_linearly(setting: Setting) -> bool:
    terms = setting.signs.terms(setting.slope(sp.Add(*setting.states)))
    shares = dict.fromkeys(setting.signs.shares, sp.Integer(1))
    return all(
        any(supremum(term / x, shares) is not None for x in (1, *term.free_symbols))
        for term, size in terms.items()
        if size > 0
    )
