"""The section on the data, and the fit to them."""

import math

from ocp.chapter.figures import on_a_page
from ocp.chapter.findings import Findings
from ocp.chapter.writer import Digits, Writer, percent, quoted
from ocp.fitting.fit import fit
from ocp.fitting.result import Fit
from ocp.formulas.prose import Sentence
from ocp.model.problem import data_file_of
from ocp.report.blocks import Symbol
from ocp.report.wording import tr

_MOST_SERIES = 3


def write_data(w: Writer, found: Findings) -> None:
    w.section(tr("The data and the fit"))
    with w.part():
        result = fit(found.problem, time_limit=found.time_limit)
        if result.objective is None:
            w.say(Sentence("The fit gave no estimate: {reason}", reason=quoted(result.message)))
            return
        frame = result.to_frame()
        file = data_file_of(found.problem)
        noises = tuple(
            Sentence("{series} with {noise} noise", series=name, noise=tr(each["noise"]))
            for name, each in result.noise.items()
        )
        w.say(
            Sentence(
                "The data are {rows} rows of the file {file}, from time {first} to {last}.",
                rows=result.rows,
                file=file.name if file else "",
                first=float(frame.t.min()),
                last=w.time(frame.t.max()),
            ),
            Sentence(
                "The parameters were estimated from the likelihood of {noises}.", noises=noises[:8]
            ),
            Sentence("The estimate passed its checks as a local optimum.")
            if result.status == "optimal"
            else Sentence("The estimate was not verified: {reason}", reason=quoted(result.message)),
            Sentence(
                "The negative log-likelihood is {value}, the AIC {aic} and the BIC {bic}.",
                value=Digits(result.objective, 6),
                aic=Digits(result.aic, 6),
                bic=Digits(result.bic, 6),
            ),
        )
        _estimates(w, result)
        inside = float(((frame.observed >= frame.least) & (frame.observed <= frame.most)).mean())
        names = list(result.noise)[:_MOST_SERIES]
        w.say(
            Sentence(
                "{figure} sets the fit beside the data, of which {share} lie within the 95% "
                "prediction band.",
                figure=w.next_figure,
                share=percent(inside),
            ),
            len(names) < len(result.noise)
            and Sentence("Only the first {count} series are drawn.", count=len(names)),
        )
        w.figure(
            on_a_page(result, 2 * len(names), names, row=2.4),
            Sentence("The data, the fit with its bands, and the residuals."),
        )
        if remarks := list(filter(None, map(quoted, result.notes))):
            w.say(Sentence("The fit came with these cautions:"), *remarks)


def _estimates(w: Writer, result: Fit) -> None:
    def remark(name: str) -> str:
        if name in result.unidentifiable:
            return tr("not determined")
        return tr("an end is a bound") if result.bounds_only.get(name) else ""

    rows = [
        [Symbol(name), value, *result.intervals.get(name, (None, None)), remark(name)]
        for name, value in result.estimates.items()
    ]
    if result.R0 is not None:
        rows.append([Symbol("R0"), result.R0, *(result.R0_interval or (None, None)), ""])
    values = result.problem.parameters
    known = [name for name in result.estimates if name not in result.unidentifiable]
    used = all(math.isclose(values[name], result.estimates[name], rel_tol=1e-3) for name in known)
    w.say(
        Sentence(
            "{table} gives the estimates, with 95% intervals from the profile likelihood.",
            table=w.next_table,
        ),
        Sentence(
            "The data do not determine {names}.", names=tuple(map(Symbol, result.unidentifiable))
        )
        if result.unidentifiable
        else Sentence("The data determine each of them."),
        result.R0 is not None
        and Sentence(
            "They give a reproduction number of {value} when transmission begins.", value=result.R0
        ),
        Sentence("The rest of this chapter uses these estimates.")
        if used
        else Sentence(
            "The rest of this chapter uses the values in the table of parameters, which are not "
            "these estimates."
        ),
    )
    w.table(
        Sentence("The estimated parameters."),
        [tr("Parameter"), tr("Estimate"), tr("Lower end"), tr("Upper end"), tr("Remark")],
        rows,
    )
