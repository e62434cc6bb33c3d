"""The section on the optimum: both methods, the policy, and what it does."""

from typing import Any

import numpy as np

from ocp.chapter.figures import MOST_PANELS, on_a_page
from ocp.chapter.findings import Findings
from ocp.chapter.model import named
from ocp.chapter.studies import write_robust, write_sensitivity, write_strategies
from ocp.chapter.writer import Digits, Writer, percent, quoted
from ocp.formulas.prose import Sentence
from ocp.model.problem import by_family, member_label, section_of
from ocp.report.blocks import Symbol
from ocp.report.wording import tr
from ocp.results.simulation import trajectory_of
from ocp.results.solution import Solution
from ocp.solving.simulate import simulate
from ocp.studies.comparison import Comparison
from ocp.studies.measures import peak_of

J_DIGITS = 7
_MOST_ROWS = 24


def write_results(w: Writer, found: Findings) -> None:
    w.section(tr("Results"))
    with w.part(tr("The two methods")):
        _methods(w, found)
    if "comparison" not in vars(found) or found.best.objective is None:
        return
    with w.part(tr("The policy")):
        _policy(w, found)
    with w.part(tr("Its effect")):
        _effect(w, found)
        _constraints(w, found.best)
    with w.part(tr("Strategies and cost-effectiveness")):
        write_strategies(w, found)
    if found.best.status == "optimal" and found.problem.parameters:
        with w.part(tr("Sensitivity of the optimum")):
            write_sensitivity(w, found)
    if found.uncertain:
        with w.part(tr("Under uncertainty")):
            write_robust(w, found)


def write_simulation(w: Writer, found: Findings) -> None:
    """For a model with nothing to choose."""
    w.section(tr("Simulation"))
    with w.part():
        run = simulate(found.problem)
        if run.objective is None:
            w.say(Sentence("The simulation failed: {reason}", reason=quoted(run.message)))
            return
        totals = _totals(run)
        changed = max(totals, key=lambda stem: abs(totals[stem][-1] - totals[stem][0]))
        w.say(
            Sentence(
                "{figure} shows the states over time. The largest change is in {name}, from "
                "{first} to {last}.",
                figure=w.next_figure,
                name=Symbol(changed),
                first=float(totals[changed][0]),
                last=float(totals[changed][-1]),
            )
        )
        names = list(totals)[:MOST_PANELS]
        w.figure(on_a_page(run, len(names), names), Sentence("The states over time."))


def agreement(comparison: Comparison) -> Sentence:
    if comparison.agree is None:
        return Sentence(
            "The indirect method does not apply to this problem, so the answer was not "
            "cross-checked."
        )
    if not comparison.agree:
        return Sentence(
            "The two methods do not confirm each other: {reason}", reason=quoted(comparison.message)
        )
    if not comparison.independent:
        return Sentence(
            "The indirect method was finished by the direct one, so their agreement is no "
            "cross-check."
        )
    return Sentence("The two methods agree, and were independent of each other.")


def outcome(found: Findings) -> list[Any]:
    best = found.best
    if best.objective is None:
        return [Sentence("No control was found: {reason}", reason=quoted(best.message))]
    values = {
        "value": Digits(best.objective, J_DIGITS),
        "baseline": Digits(best.baseline.objective, J_DIGITS),
    }
    if best.status != "optimal":
        return [
            Sentence(
                "The best control found gives an objective of {value}, and is not verified as "
                "optimal: {reason}",
                reason=quoted(best.message),
                **values,
            )
        ]
    if best.baseline.objective is None:
        return [
            Sentence(
                "The optimal control, a verified local optimum, gives an objective of {value}.",
                **values,
            )
        ]
    return [
        Sentence(
            "The optimal control, a verified local optimum, gives an objective of {value}, "
            "against {baseline} without control.",
            **values,
        )
    ]


def benefit(found: Findings) -> list[Any]:
    effect = found.effect
    sentences = []
    if effect.averted is not None and effect.burden:
        sizes = {
            "count": abs(effect.averted),
            "share": percent(abs(effect.averted / effect.burden)),
        }
        if given := found.problem.to_dict().get("strategies", {}).get("effect"):
            sentences.append(
                Sentence(
                    "The integral of {effect} falls by {count}.",
                    effect=str(given),
                    count=effect.averted,
                )
            )
        elif effect.averted >= 0:
            sentences.append(
                Sentence(
                    "New infections fall by {count}, which is {share} of those without control.",
                    **sizes,
                )
            )
        else:
            sentences.append(
                Sentence(
                    "New infections rise by {count}, which is {share} of those without control.",
                    **sizes,
                )
            )
    if effect.peak is not None:
        sentences.append(
            Sentence(
                "The peak of the infected is {peak}, against {before} without control.",
                peak=effect.peak,
                before=effect.peak_before,
            )
        )
    return sentences


def _methods(w: Writer, found: Findings) -> None:
    comparison = found.comparison
    ran = [comparison.direct, comparison.sweep][: 1 if comparison.agree is None else 2]
    w.sources |= {"Andersson", *["Lenhart"] * (len(ran) > 1)}
    w.say(
        Sentence(
            "The direct method turns the problem into a finite optimisation, which is built with "
            "CasADi (Andersson et al., 2019)."
        ),
        len(ran) > 1
        and Sentence(
            "The indirect method solves the necessary conditions, beginning with a "
            "forward-backward sweep (Lenhart and Workman, 2007)."
        ),
        Sentence("Each answer was then integrated again and checked, as the appendix records."),
    )
    w.say(
        Sentence("{table} gives the results.", table=w.next_table),
        *outcome(found),
        agreement(comparison),
        comparison.objective_difference is not None
        and Sentence(
            "The relative difference of their objectives is {difference}.",
            difference=Digits(comparison.objective_difference, 2),
        ),
    )
    names = {"direct": tr("Direct"), "sweep": tr("Indirect")}
    rows = [
        [
            names[each.method],
            tr(each.status),
            Digits(each.objective, 9),
            Digits(each.error_estimate, 2),
        ]
        for each in ran
    ]
    w.table(
        Sentence("The objective by each method."),
        [tr("Method"), tr("Status"), tr("Objective"), tr("Estimated relative error")],
        rows,
    )
    others = tuple(Digits(each.objective, J_DIGITS) for each in found.best.local_optima[1:4])
    w.say(
        others
        and Sentence("Other local optima were found, with objectives of {values}.", values=others),
        found.best.relaxed_bound is not None
        and Sentence(
            "With any value between the levels allowed, the objective would be {value}.",
            value=Digits(found.best.relaxed_bound, J_DIGITS),
        ),
    )


def _policy(w: Writer, found: Findings) -> None:
    best = found.best
    problem = found.problem
    families = by_family(problem, problem.controls)
    chosen = tuple(
        Sentence("{name} = {value}", name=Symbol(name), value=value)
        for name, value in list(best.decisions.items())[:_MOST_ROWS]
    )
    free = isinstance(section_of(problem, "time")["end"], dict)
    w.say(
        chosen and Sentence("The constants chosen are {values}.", values=chosen),
        free and Sentence("The final time chosen is {end}.", end=w.time(best.final_time or 0)),
    )
    if not families:
        return
    frame = best.to_frame()
    times = frame["t"].to_numpy()
    controls = frame.to_numpy()[:, 1 + len(problem.states) :][:, : len(problem.controls)]
    means = np.diff(times) @ (controls[1:] + controls[:-1]) / 2 / np.ptp(times)
    names = list(families)[:MOST_PANELS]
    sentences = [Sentence("{figure} shows the controls over time.", figure=w.next_figure)]
    for stem in names[:6]:
        members = families[stem]
        if len(members) == 1:
            values = {
                "first": _clean(controls[:, members[0]])[0],
                "last": _clean(controls[:, members[0]])[-1],
                "mean": means[members[0]],
                "most": controls[:, members[0]].max(),
            }
            sentences.append(
                Sentence(
                    "The control {name} starts at {first} and ends at {last}, with a mean of "
                    "{mean} and a greatest value of {most}.",
                    name=named(problem, "controls", stem),
                    **{key: Digits(float(value), 3) for key, value in values.items()},
                )
            )
        else:
            most = max(members, key=means.__getitem__)
            sentences.append(
                Sentence(
                    "The control {name} is used most for {member}, with a mean of {mean}.",
                    name=named(problem, "controls", stem),
                    member=member_label(problem, problem.controls[most]),
                    mean=Digits(float(means[most]), 3),
                )
            )
    w.say(*sentences)
    w.figure(
        on_a_page(found.comparison, len(names), names, 2.3),
        Sentence("The controls over time."),
    )
    if len(best.arcs) <= _MOST_ROWS and len(families) == len(problem.controls):
        _arcs(w, best, times, controls)


def _clean(values: np.ndarray) -> np.ndarray:
    """What is left of a zero by the solver's tolerance is no figure to print."""
    return np.where(np.abs(values) < 1e-4 * np.abs(values).max(), 0.0, values)


def _arcs(w: Writer, best: Solution, times: np.ndarray, controls: np.ndarray) -> None:
    kinds = {
        "minimum": tr("at its least"),
        "maximum": tr("at its greatest"),
        "interior": tr("between its bounds"),
        "singular": tr("on a singular arc"),
        "constrained": tr("set by a constraint"),
    }
    rows = []
    for arc in best.arcs:
        values = controls[:, best.problem.controls.index(arc.control)]
        middles = arc.start + (arc.end - arc.start) * (np.arange(400) + 0.5) / 400
        mean = (
            0.0
            if arc.kind == "minimum" and _clean(values).min() == 0
            else float(np.interp(middles, times, values).mean())
        )
        rows.append([Symbol(arc.control), arc.start, arc.end, kinds[arc.kind], Digits(mean, 3)])
    longest = max(best.arcs, key=lambda arc: arc.end - arc.start)
    w.say(
        Sentence(
            "{table} divides the policy into stretches. In the longest, which lasts {length}, "
            "{name} is {kind}.",
            table=w.next_table,
            length=w.time(longest.end - longest.start),
            name=Symbol(longest.control),
            kind=kinds[longest.kind],
        )
    )
    header = [
        tr("Control"),
        w.in_time(tr("From")),
        w.in_time(tr("To")),
        tr("Course"),
        tr("Mean"),
    ]
    w.table(Sentence("The policy, stretch by stretch."), header, rows)


def _totals(result: Any) -> dict[str, np.ndarray]:
    frame = result.to_frame().to_numpy()[:, 1:]
    families = by_family(result.problem, result.problem.states)
    return {stem: frame[:, members].sum(axis=1) for stem, members in families.items()}


def _effect(w: Writer, found: Findings) -> None:
    best = found.best
    after = _totals(best)
    names = list(after)[:MOST_PANELS]
    w.say(
        Sentence("{figure} shows each state with and without control.", figure=w.next_figure),
        len(names) < len(after)
        and Sentence("Only the first {count} states are drawn.", count=len(names)),
        *benefit(found),
    )
    w.figure(
        on_a_page(found.comparison, len(names), names),
        Sentence("The states with and without control."),
    )
    if best.baseline.objective is not None:
        before = _totals(best.baseline)
        changed = max(after, key=lambda stem: abs(after[stem][-1] - before[stem][-1]))
        w.say(
            Sentence(
                "{table} gives the final and the greatest values. The control changes the end of "
                "{name} most, from {before} to {after}.",
                table=w.next_table,
                name=named(found.problem, "states", changed),
                before=float(before[changed][-1]),
                after=float(after[changed][-1]),
            )
        )
        families = by_family(found.problem, found.problem.states)
        paths = [trajectory_of(result) for result in (best.baseline, best)]
        rows = [
            [
                Symbol(stem),
                float(before[stem][-1]),
                float(after[stem][-1]),
                *(peak_of(path, members) for path in paths),
            ]
            for stem, members in families.items()
        ]
        header = [
            tr("State"),
            tr("Final, without"),
            tr("Final, with"),
            tr("Peak, without"),
            tr("Peak, with"),
        ]
        w.table(Sentence("The states without and with control."), header, rows[: 2 * _MOST_ROWS])
    if best.warnings:
        w.say(Sentence("The result came with these warnings:"), *map(quoted, best.warnings))


def _constraints(w: Writer, best: Solution) -> None:
    if not best.constraints:
        return
    binding = [each for each in best.constraints if each.active]
    if not binding:
        w.say(Sentence("No constraint binds at the optimum."))
        return
    rows = [
        [
            each.constraint,
            *((each.active[0][0], each.active[-1][1]) if each.kind == "path" else (None, None)),
            each.shadow_price,
        ]
        for each in binding[:_MOST_ROWS]
    ]
    w.say(
        Sentence(
            "Of the {count} constraints, {binding} bind, and {table} lists them.",
            count=len(best.constraints),
            binding=len(binding),
            table=w.next_table,
        )
        if len(binding) > 1
        else Sentence("One constraint binds, as {table} shows.", table=w.next_table),
        Sentence(
            "A shadow price is the change in the objective for each unit that is added to the "
            "right side."
        ),
        any(np.isnan(each.shadow_price) for each in binding)
        and Sentence("A price that could not be verified is withheld."),
    )
    header = [
        tr("Constraint"),
        w.in_time(tr("First binds")),
        w.in_time(tr("Last binds")),
        tr("Shadow price"),
    ]
    w.table(Sentence("The constraints that bind."), header, rows)
