"""`write_report`: one page to hand over, for one problem or many."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ocp.epidemic.analyze import analyze
from ocp.errors import InputError
from ocp.files import StrPath, paths_among, protecting, writable_file, write_atomically
from ocp.fitting.fit import fit
from ocp.formulas.derivation import derive, statement
from ocp.model.infection import listed
from ocp.model.loading import load_all
from ocp.model.problem import Problem, files_of, section_of
from ocp.numerics.deadline import OutOfTimeError, limited_to
from ocp.report import html, summary
from ocp.report.blocks import Block, Chapter, Picture, Table, facts, number
from ocp.report.display import plot
from ocp.report.kinds import describe, has_figure
from ocp.report.model_summary import of_derivation, of_values
from ocp.report.study_summary import of_audit, of_strategies
from ocp.report.word import as_word, pandoc
from ocp.results.result import Result
from ocp.solving.admission import start_run
from ocp.solving.solve import solve
from ocp.studies.audit import audit_with
from ocp.studies.comparison import Comparison, compare
from ocp.studies.measures import Measure, peak_of
from ocp.studies.robust import robust
from ocp.studies.sensitivity import sensitivity
from ocp.studies.strategies import levers, rank_strategies

_MOST_CONTROLS_FOR_STRATEGIES = 4
# These parts are solves, which keep their own time.
_OF_SOLVES = ("Answer", "Fit to the data", "Under uncertainty", "Strategies")
_WITHOUT_CONTROL = ("Parameters", "Fit to the data", "Model and optimality system", "Analysis")
_OTHER_FORMATS = (
    "csv doc eps ipynb jpeg jpg json md odt pdf png pptx py rtf svg tex toml txt xls xlsx xml zip"
)


def write_report(
    problems: Sequence[Problem | StrPath] | Problem | StrPath,
    path: StrPath,
    *,
    draws: Any = None,
    tol: float = 1e-6,
    time_limit: float | None = None,
    progress: Callable[[str], None] | None = None,
) -> bool:
    """Write one self-contained HTML page, or a Word file if the path ends in .docx. Return
    whether every problem has a verified optimum.

    With `draws`, or [uncertainty], it holds a robust policy. A part that fails or does not apply
    becomes a note. `time_limit` is for each solve, and for each other part.
    """
    named = load_all(problems)
    with protecting([*paths_among(draws), *itertools.chain(*map(files_of, named.values()))]):
        target = writable_file(path)
    if target.suffix[1:].lower() in _OTHER_FORMATS.split():
        raise InputError(
            f"{path}: a report is an .html page or a .docx file. Name one; both print to PDF."
        )
    if in_word := target.suffix.lower() == ".docx":
        pandoc()
    start_run(tol, time_limit)
    reports = [_ProblemReport(problem, draws, tol, time_limit) for problem in named.values()]
    chapters = [report.chapter(progress or (lambda _: None)) for report in reports]
    title = chapters[0].title
    opening = list[Block]()
    if len(chapters) > 1:
        title = f"Optimal control of {len(chapters)} problems"
        header = ["problem", "status", "J with control", "J without", "the two methods", "policy"]
        opening = [
            Table(
                header,
                [[name, *report.headline()] for name, report in zip(named, reports, strict=True)],
            )
        ]
    write_atomically(target, (as_word if in_word else html.page)(title, opening, chapters))
    return all(report.headline()[0] in ("optimal", "no control") for report in reports)


class _ProblemReport:
    def __init__(self, problem: Problem, draws: Any, tol: float, time_limit: float | None) -> None:
        self.problem = problem
        self.draws = draws
        self.tol = tol
        self.time_limit = time_limit

    @property
    def solvable(self) -> bool:
        """A model that is only to be fitted has no answer, and lacks none."""
        return bool(
            self.problem.controls or self.problem.decisions or not section_of(self.problem, "fit")
        )

    @functools.cached_property
    def comparison(self) -> Comparison:
        return compare(self.problem, tol=self.tol, time_limit=self.time_limit)

    def headline(self) -> list[str]:
        if "comparison" not in vars(self):
            return ["failed" if self.solvable else "no control", "-", "-", "-", ""]
        direct = self.comparison.direct
        agreement = {True: "agree", False: "not confirmed", None: "sweep does not apply"}[
            self.comparison.agree
        ]
        if self.comparison.agree and not self.comparison.independent:
            agreement = "not independent"
        return [
            direct.status,
            number(direct.objective, 9),
            number(direct.baseline.objective, 9),
            agreement,
            direct.policy,
        ]

    def chapter(self, progress: Callable[[str], None]) -> Chapter:
        makers: dict[str, Callable[[], list[Block]]] = {
            "Answer": self._answer,
            "Parameters": self._values,
            **({"Fit to the data": self._fit} if section_of(self.problem, "fit") else {}),
            "Model and optimality system": lambda: of_derivation(
                (derive if self.solvable else statement)(self.problem)
            ),
            "Figures": lambda: [
                Picture(
                    plot(self.comparison),
                    "Each compartment with and without control, then the controls, from both "
                    "methods.",
                )
            ],
            "Verification": lambda: summary.of_checks(
                [self.comparison.direct, self.comparison.sweep]
            ),
            **(
                {"Under uncertainty": self._robust}
                if self.draws is not None or section_of(self.problem, "uncertainty")
                else {}
            ),
            "Sensitivity of the optimum": lambda: summary.of_sensitivity(
                self.comparison.direct, sensitivity(self.comparison.direct)
            ),
            "Analysis": lambda: _with_figure(
                analyze(self.problem, time_limit=self.time_limit),
                "Normalised sensitivity indices of R0, and the endemic branch if there is one.",
            ),
            "Audit": lambda: of_audit(
                audit_with(self.problem, vars(self).get("comparison") and self.comparison.direct)
            ),
            "Strategies": self._strategies,
        }
        if not self.solvable:
            makers = {key: make for key, make in makers.items() if key in _WITHOUT_CONTROL}
        parts: dict[str, list[Block]] = {}
        for heading, make in makers.items():
            progress(f"{self.problem.title}: {heading.lower()}")
            try:
                with limited_to(np.inf if heading in _OF_SOLVES else self.time_limit or np.inf):
                    parts[heading] = make()
            except OutOfTimeError:
                parts[heading] = [
                    f"This part is left out: the time limit of {self.time_limit:g} s passed."
                ]
            except Exception as error:  # one part must never cost the whole report
                parts[heading] = [f"This part could not be made: {error}"]
        return Chapter(self.problem.title, parts)

    def _answer(self) -> list[Block]:
        direct = self.comparison.direct
        effects = []
        if direct.objective is not None and direct.baseline._trajectory:
            measure = Measure(self.problem)
            _, averted, peak = measure.of(direct, direct.baseline)
            before = peak_of(direct.baseline._trajectory, measure.counted)
            names = listed(self.problem, measure.counted)
            label, what = (
                ("Averted", given)
                if (given := section_of(self.problem, "strategies").get("effect"))
                else ("Cases averted", f"new infections in {names}")
            )
            effects += [(label, f"{number(averted, 6)} ({what})")] * (averted is not None)
            effects += [
                (
                    "Peak",
                    f"{number(peak, 6)} in {names}, against {number(before, 6)} without control",
                )
            ] * (peak is not None)
        return summary.of_comparison(self.comparison, effects)

    def _values(self) -> list[Block]:
        document = self.problem.to_dict()
        about = facts(*((key.capitalize(), document.get(key, "")) for key in ("source", "notes")))
        return [*[about] * bool(about.rows), *of_values(self.problem)]

    def _fit(self) -> list[Block]:
        found = fit(self.problem, time_limit=self.time_limit)
        values = self.problem.parameters
        used = all(
            math.isclose(values[name], value, rel_tol=1e-3)
            for name, value in found.estimates.items()
            if name not in found.unidentifiable
        )
        remark = (
            "The other parts use the values in [parameters], which are not these "
            "estimates. Report on the fitted.toml of `ocp fit --out` to use them."
        )
        return [
            *[remark] * (not used),
            *_with_figure(found, "The data, the fit with its bands, and the residuals."),
        ]

    def _robust(self) -> list[Block]:
        found = robust(self.problem, draws=self.draws, tol=self.tol, time_limit=self.time_limit)
        return _with_figure(
            found,
            "The median and the range over the draws, under the robust policy and the "
            "ordinary optimum.",
        )

    def _strategies(self) -> list[Block]:
        names = list(levers(self.problem))
        known = self.comparison.direct
        many = len(names) > _MOST_CONTROLS_FOR_STRATEGIES
        study = rank_strategies(
            self.problem,
            [names] if many else None,
            lambda own: solve(own, tol=self.tol, time_limit=self.time_limit),
            whole=known,
        )
        if many:
            return [
                *of_strategies(study),
                "With this many controls only the full set is shown; `ocp strategies` "
                "compares subsets.",
            ]
        return (
            _with_figure(study, "The strategies together, and the cost-effectiveness plane.")
            if len(names) > 1
            else of_strategies(study)
        )


def _with_figure(result: Result, caption: str) -> list[Block]:
    _, blocks = describe(result, typeset=True)
    return [*blocks, Picture(plot(result), caption)] if has_figure(result) else blocks
