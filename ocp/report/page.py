"""`write_report`: one page to hand over, for one problem or many."""

import functools
from collections.abc import Callable, Sequence
from pathlib import Path

from ocp.epidemic.analyze import analyze
from ocp.files import StrPath, writable_file, write_atomically
from ocp.formulas.derivation import derive, written_sections
from ocp.formulas.notation import MathML
from ocp.formulas.symbolic import Formulas
from ocp.formulas.typesetting import Typesetter
from ocp.model.loading import load_all
from ocp.model.problem import Problem, decision_ranges, system_of
from ocp.report import html, summary
from ocp.report.blocks import Table, number
from ocp.report.display import plot
from ocp.report.html import Part
from ocp.solving.admission import start_run
from ocp.studies.audit import audit_with
from ocp.studies.comparison import Comparison, compare
from ocp.studies.sensitivity import sensitivity
from ocp.studies.strategies import levers, strategies

_MOST_CONTROLS_FOR_STRATEGIES = 4


def write_report(
    problems: Sequence[Problem | StrPath] | Problem | StrPath,
    path: StrPath,
    *,
    tol: float = 1e-6,
    time_limit: float | None = None,
    progress: Callable[[str], None] | None = None,
) -> bool:
    """Write one self-contained HTML page. Return whether every problem has a verified optimum.

    A part that fails or does not apply becomes a note. `time_limit` is for each solve.
    """
    named, target = load_all(problems), writable_file(path)
    start_run(tol, time_limit)
    reports = [_ProblemReport(problem, tol, time_limit) for problem in named.values()]
    chapters = [report.chapter(progress or (lambda _: None)) for report in reports]
    title, opening = chapters[0].title, Part()
    if len(chapters) > 1:
        title = f"Optimal control of {len(chapters)} problems"
        header = ["problem", "status", "J with control", "J without", "the two methods", "policy"]
        opening = [
            Table(
                header,
                [[name, *report.headline()] for name, report in zip(named, reports, strict=True)],
            )
        ]
    write_atomically(Path(target), html.page(title, opening, chapters))
    return all(report.headline()[0] == "optimal" for report in reports)


class _ProblemReport:
    def __init__(self, problem: Problem, tol: float, time_limit: float | None) -> None:
        self.problem, self.tol, self.time_limit = problem, tol, time_limit

    @functools.cached_property
    def comparison(self) -> Comparison:
        return compare(self.problem, tol=self.tol, time_limit=self.time_limit)

    def headline(self) -> list[str]:
        if "comparison" not in vars(self):
            return ["failed", "-", "-", "-", ""]
        direct = self.comparison.direct
        agreement = {True: "agree", False: "not confirmed", None: "sweep does not apply"}[
            self.comparison.agree
        ]
        return [
            direct.status,
            number(direct.objective, 9),
            number(direct.baseline.objective, 9),
            agreement,
            direct.policy,
        ]

    def chapter(self, progress: Callable[[str], None]) -> html.Chapter:
        makers: dict[str, Callable[[], Sequence[object]]] = {
            "Answer": lambda: summary.of_comparison(self.comparison),
            "Model and optimality system": self._model,
            "Figures": self._figures,
            "Verification": lambda: summary.of_checks(
                [self.comparison.direct, self.comparison.sweep]
            ),
            "Sensitivity of the optimum": lambda: summary.of_sensitivity(
                self.comparison.direct, sensitivity(self.comparison.direct)
            ),
            "Analysis": self._analysis,
            "Audit": lambda: summary.of_audit(
                audit_with(self.problem, vars(self).get("comparison") and self.comparison.direct)
            ),
            "Strategies": self._strategies,
        }
        parts: dict[str, Part] = {}
        for heading, make in makers.items():
            progress(f"{self.problem.title}: {heading.lower()}")
            try:
                parts[heading] = list(make())  # type: ignore[arg-type]
            except Exception as error:  # one part must never cost the whole report
                parts[heading] = [f"This part could not be made: {error}"]
        return html.Chapter(self.problem.title, parts)

    def _model(self) -> Part:
        problem, document, system = self.problem, self.problem.to_dict(), system_of(self.problem)
        ranges = zip(problem.controls, system.lower, system.upper, system.baseline, strict=True)
        facts = {
            "Source": document.get("source"),
            "Notes": document.get("notes"),
            "Parameters": ", ".join(
                f"{name} = {value:.10g}" for name, value in problem.parameters.items()
            ),
            "Initial state": ", ".join(
                f"{n} = {x:.10g}" for n, x in zip(problem.states, system.initial, strict=False)
            ),
            "Controls": "; ".join(
                f"{n} from {low:g} to {high:g}, without control {base:g}"
                for n, low, high, base in ranges
            ),
            "Decisions": "; ".join(
                f"{n} from {low:g} to {high:g}"
                for n, (low, high) in decision_ranges(problem).items()
            ),
        }
        part: Part = [Table([], [[label, text] for label, text in facts.items() if text])]
        for heading, note, relations in written_sections(derive(problem), MathML()):
            part += [
                html.Subheading(heading),
                *[note] * bool(note),
                *(html.formula("".join(r)) for r in relations),
            ]
        return part

    def _figures(self) -> Part:
        caption = "Each compartment with and without control, then the controls, from both methods."
        return [html.picture(plot(self.comparison), caption)]

    def _analysis(self) -> Part:
        analysis = analyze(self.problem)
        part: Part = list(summary.of_analysis(analysis, formula=False))
        if analysis._formula is not None:
            notation = MathML()
            written = Typesetter(Formulas(system_of(self.problem).equations), notation).write(
                analysis._formula
            )
            part.insert(1, html.formula(notation.name("R0") + notation.operator("=") + written))
        if summary.of_indices(analysis):
            part.append(html.picture(plot(analysis), "Normalised sensitivity indices of R0."))
        return part

    def _strategies(self) -> Part:
        names = list(levers(self.problem))
        many = len(names) > _MOST_CONTROLS_FOR_STRATEGIES
        study = strategies(
            self.problem,
            subsets=[names] if many else None,
            tol=self.tol,
            time_limit=self.time_limit,
        )
        part: Part = list(summary.of_strategies(study))
        if many:
            part.append(
                "With this many controls only the full set is shown; `ocp "
                "strategies` compares subsets."
            )
        elif len(names) > 1:
            part.append(
                html.picture(
                    plot(study), "The strategies together, and the cost-effectiveness plane."
                )
            )
        return part
