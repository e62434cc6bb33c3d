"""The parts of the results that take further solves."""

import math
import warnings
from typing import Any

from ocp.chapter.figures import on_a_page
from ocp.chapter.findings import MOST_LEVERS, Findings
from ocp.chapter.writer import Digits, Writer, percent, quoted
from ocp.errors import ModelWarning
from ocp.formulas.prose import Sentence
from ocp.model.problem import by_family
from ocp.report.blocks import Symbol
from ocp.report.wording import tr
from ocp.studies.robust import robust
from ocp.studies.sensitivity import sensitivity
from ocp.studies.strategies import Strategies, Strategy, levers

_MOST_ROWS = 12
_MOST_TOLD = 7


def _name(row: Strategy) -> Any:
    return tuple(map(Symbol, row.controls)) or tr("no control")


def write_strategies(w: Writer, found: Findings) -> None:
    study = found.strategies()
    given = found.problem.to_dict().get("strategies", {})
    count = len(levers(found.problem))
    w.say(
        Sentence(
            "A strategy uses some of the controls, each in the best way, and leaves the others "
            "at their baseline."
        ),
        count > MOST_LEVERS
        and Sentence("With this many controls, only all of them together are compared with none."),
        Sentence(
            "Its cost is the integral of {cost}, less that without control.",
            cost=str(given["cost"]),
        )
        if "cost" in given
        else Sentence("Its cost is what the controls add to the objective directly."),
        Sentence("Its effect is the fall in the integral of {effect}.", effect=str(given["effect"]))
        if "effect" in given
        else Sentence("Its effect is the number of new infections that it averts."),
    )
    told = [_told(number, row) for number, row in enumerate(study.strategies, 1) if row.controls]
    w.say(
        Sentence("{table} lists the strategies in the order of their effect.", table=w.next_table),
        *told[-_MOST_TOLD:],
    )
    rows = [
        [number, _name(row), Digits(row.objective, 7), row.cost, row.averted, row.peak]
        for number, row in enumerate(study.strategies, 1)
    ]
    w.table(
        Sentence("The strategies."),
        [tr("No."), tr("Controls"), tr("Objective"), tr("Cost"), tr("Effect"), tr("Peak")],
        rows,
    )
    if any(row.dominated is not None and row.controls for row in study.strategies):
        _ranking(w, study, drawn=1 < count <= MOST_LEVERS)
    else:
        w.say(Sentence("No effect could be measured, so the strategies are not ranked."))


def _told(number: int, row: Strategy) -> Sentence:
    values = {"number": number, "controls": _name(row)}
    if row.status != "optimal":
        return Sentence(
            "Strategy {number}, with {controls}, has no verified optimum, and is not ranked.",
            **values,
        )
    if row.averted is None:
        return Sentence(
            "Strategy {number}, with {controls}, gives an objective of {value}.",
            value=Digits(row.objective, 7),
            **values,
        )
    return Sentence(
        "Strategy {number}, with {controls}, has an effect of {effect} at a cost of {cost}.",
        effect=row.averted,
        cost=row.cost,
        **values,
    )


def _ranking(w: Writer, study: Strategies, *, drawn: bool) -> None:
    numbered = [
        (number, row)
        for number, row in enumerate(study.strategies, 1)
        if row.controls and row.dominated is not None
    ]
    useful = [
        (number, row) for number, row in numbered if row.acer is not None and (row.averted or 0) > 0
    ]
    dominated = tuple(number for number, row in numbered if row.dominated)
    sentences = [
        Sentence(
            "In {table}, the ACER is a strategy's cost for each unit of effect. The ICER is its "
            "extra cost for each extra unit, over the next less effective strategy that is not "
            "dominated.",
            table=w.next_table,
        )
    ]
    if useful:
        number, row = min(useful, key=lambda pair: pair[1].acer or 0)
        sentences.append(
            Sentence(
                "Strategy {number} has the least cost for each unit of effect, {acer}.",
                number=number,
                acer=row.acer,
            )
        )
    if dominated:
        sentences.append(
            Sentence(
                "Another strategy, or a mix of two, does better for the same cost than strategy "
                "{numbers}.",
                numbers=dominated,
            )
        )
    w.say(*sentences)
    rows = [
        [number, _name(row), row.acer, tr("dominated") if row.dominated else row.icer]
        for number, row in numbered
    ]
    w.table(
        Sentence("Cost-effectiveness of the strategies."),
        [tr("No."), tr("Controls"), "ACER", "ICER"],
        rows,
    )
    if drawn:
        w.say(
            Sentence(
                "{figure} sets the strategies side by side. The greatest effect is that of "
                "strategy {number}.",
                figure=w.next_figure,
                number=max(numbered, key=lambda pair: pair[1].averted or 0)[0],
            )
        )
        panels = 2 + len(by_family(study.problem, study.problem.controls))
        w.figure(
            on_a_page(study, panels, row=2.4),
            Sentence(
                "The infected and the controls under each strategy, and the cost-effectiveness "
                "plane."
            ),
        )


def write_sensitivity(w: Writer, found: Findings) -> None:
    best = found.best
    with warnings.catch_warnings(action="ignore", category=ModelWarning):
        slopes = found.in_time(lambda: sensitivity(best))
    values = found.problem.parameters
    shares = {
        name: slope * values[name] / abs(best.objective or math.nan)
        for name, slope in slopes.items()
    }
    ranked = sorted(
        (name for name, share in shares.items() if not math.isnan(share)),
        key=lambda name: -abs(shares[name]),
    )
    withheld = tuple(Symbol(name) for name, slope in slopes.items() if math.isnan(slope))
    if not ranked:
        w.say(Sentence("No sensitivity of the objective could be given."))
        return
    w.say(
        Sentence(
            "{table} shows how the optimal objective moves with the parameters. It is most "
            "sensitive to {name}: a rise of 1% in that changes it by {share}%.",
            table=w.next_table,
            name=Symbol(ranked[0]),
            share=Digits(shares[ranked[0]], 3),
        ),
        len(ranked) > _MOST_ROWS
        and Sentence("Only the largest {count} are listed.", count=_MOST_ROWS),
        withheld
        and Sentence(
            "The derivative by {names} could not be verified, and is withheld.",
            names=withheld[:_MOST_ROWS],
        ),
    )
    rows = [
        [Symbol(name), Digits(values[name], 6), slopes[name], Digits(shares[name], 3)]
        for name in ranked[:_MOST_ROWS]
    ]
    w.table(
        Sentence("Sensitivity of the optimal objective."),
        [tr("Parameter"), tr("Value"), tr("Derivative"), tr("Change in % for 1%")],
        rows,
    )


def write_robust(w: Writer, found: Findings) -> None:
    result = robust(found.problem, draws=found.draws, tol=found.tol, time_limit=found.time_limit)
    w.say(
        Sentence(
            "A robust policy is one policy for many possible values of the parameters, with the "
            "best mean objective."
        ),
        result.status != "optimal"
        and Sentence("It was not verified: {reason}", reason=quoted(result.message)),
    )
    if result.checked is None:
        return
    tested = [
        (tr("robust policy"), result.checked),
        *([(tr("ordinary optimum"), result.nominal)] if result.nominal else []),
    ]
    w.say(
        Sentence(
            "{table} tests it on {draws} draws, where its mean objective is {mean} and it breaks "
            "a constraint in {share} of them.",
            table=w.next_table,
            draws=result.checked.draws,
            mean=Digits(result.checked.objective, 6),
            share=percent(result.checked.violated),
        )
    )
    rows = [
        [name, Digits(each.objective, 6), Digits(each.worst, 6), percent(each.violated)]
        for name, each in tested
    ]
    w.table(
        Sentence("The policies under uncertainty."),
        [tr("Policy"), tr("Mean objective"), tr("Worst objective"), tr("Constraint broken")],
        rows,
    )
    names = list(by_family(found.problem, [*found.problem.states, *found.problem.controls]))[
        -_MOST_ROWS:
    ]
    w.say(
        Sentence(
            "{figure} shows the spread of the states. The worst objective of the robust policy "
            "is {worst}.",
            figure=w.next_figure,
            worst=Digits(result.checked.worst, 6),
        )
    )
    w.figure(
        on_a_page(result, len(names), names), Sentence("The median and the range over the draws.")
    )
