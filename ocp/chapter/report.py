"""`write_report`: a results chapter for each problem, in one document."""

import itertools
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from ocp.chapter.analysis import R0, write_analysis
from ocp.chapter.appendix import write_appendix
from ocp.chapter.control import write_control
from ocp.chapter.data import write_data
from ocp.chapter.findings import Findings
from ocp.chapter.model import write_model
from ocp.chapter.results import (
    J_DIGITS,
    agreement,
    benefit,
    outcome,
    write_results,
    write_simulation,
)
from ocp.chapter.writer import Digits, Writer
from ocp.errors import InputError
from ocp.files import StrPath, paths_among, protecting, writable_file, write_atomically
from ocp.formulas.prose import Sentence
from ocp.model.loading import load_all
from ocp.model.problem import Problem, files_of, section_of
from ocp.report import html
from ocp.report.blocks import Block, Picture, Subheading
from ocp.report.flow_diagram import flow_diagram
from ocp.report.latex import as_latex_chapter
from ocp.report.style import laid_out, render
from ocp.report.word import as_word, pandoc
from ocp.report.wording import speaking, tr
from ocp.solving.admission import start_run
from ocp.threads import one_at_a_time

_OTHER_FORMATS = (
    "csv doc eps ipynb jpeg jpg json md odt pdf png pptx py rtf svg toml txt xls xlsx xml zip"
)


@one_at_a_time
def write_report(
    problems: Sequence[Problem | StrPath] | Problem | StrPath,
    path: StrPath,
    *,
    language: str = "en",
    draws: Any = None,
    tol: float = 1e-6,
    time_limit: float | None = None,
    progress: Callable[[str], None] | None = None,
) -> bool:
    """Write one self-contained HTML page; or a Word file if the path ends in .docx; or, for
    .tex, a LaTeX document with its figures beside it. The flow diagram is written beside it too,
    as SVG and PDF. Return whether every problem has a verified optimum.

    language: "en" or "id". With `draws`, or [uncertainty], it holds a robust policy. A part that
    fails or does not apply becomes a note. `time_limit` is for each solve, and for each other
    part.
    """
    named = load_all(problems)
    inputs = [*paths_among(draws), *itertools.chain(*map(files_of, named.values()))]
    with protecting(inputs), speaking(language):
        target = writable_file(path)
        kind = target.suffix[1:].lower()
        if kind in _OTHER_FORMATS.split():
            raise InputError(
                f"{path}: a report is an .html page or a .docx or .tex file. Name one; each "
                "prints to PDF."
            )
        if kind == "docx":
            pandoc()
        start_run(tol, time_limit)
        every = {name: Findings(problem, draws, tol, time_limit) for name, problem in named.items()}
        title, blocks = document(every, progress or (lambda _: None))
        # LaTeX cannot read a figure whose name has a space or a sign in it.
        stem = re.sub(r"[^A-Za-z0-9-]+", "-", target.stem)
        if kind == "tex":
            write_atomically(target, as_latex_chapter(title, blocks, f"{stem}-figure-"))
            for picture in (block for block in blocks if isinstance(block, Picture)):
                file = target.with_name(f"{stem}-figure-{picture.number}.pdf")
                write_atomically(file, render(laid_out(picture.figure), "pdf"))
        else:
            write_atomically(target, (as_word if kind == "docx" else html.page)(title, blocks))
        for number, found in enumerate(every.values(), 1):
            _write_diagram(
                found, target.with_name(f"{stem}-flows" + f"-{number}" * (len(every) > 1))
            )
    return all(found.verified or not found.solvable for found in every.values())


def document(
    every: dict[str, Findings], progress: Callable[[str], None]
) -> tuple[str, list[Block]]:
    w = Writer()
    several = len(every) > 1
    if several:
        _overview(w, every, progress)
    for found in every.values():
        problem = found.problem
        w.turn_to(problem)
        w.blocks += [Subheading(problem.title, 0)] * several
        sections = [
            _summary,
            write_model,
            *[write_data] * bool(section_of(problem, "fit")),
            write_analysis,
        ]
        sections += [write_control, write_results] if found.solvable else [write_simulation]
        for number, write in enumerate([*sections, write_appendix], 1):
            progress(f"{problem.title}: part {number} of {len(sections) + 1}")
            write(w, found)
    title = (
        w.text(Sentence("Optimal control of {count} problems", count=len(every)))
        if several
        else problem.title
    )
    return str(title), w.blocks


def _summary(w: Writer, found: Findings) -> None:
    w.section(tr("Summary"), numbered=False)
    sentences: list[Any] = []
    with w.part():
        if found.solvable:
            sentences += [*outcome(found), *benefit(found), agreement(found.comparison)]
        else:
            sentences.append(
                Sentence("This model has no control, so it is analysed and simulated.")
            )
    with w.part():
        if found.analysis.R0 is not None:
            sentences.insert(
                0,
                Sentence(
                    "Without control, the basic reproduction number is {R0} = {value}.",
                    R0=R0,
                    value=found.analysis.R0,
                ),
            )
    w.say(*sentences)


def _overview(w: Writer, every: dict[str, Findings], progress: Callable[[str], None]) -> None:
    rows: list[list[Any]] = []
    for name, found in every.items():
        progress(found.problem.title)
        row: list[Any] = [tr("failed") if found.solvable else tr("no control"), None, None, ""]
        with w.part():
            if found.solvable:
                comparison = found.comparison
                words = {
                    True: tr("agree"),
                    False: tr("not confirmed"),
                    None: tr("sweep does not apply"),
                }
                both = (
                    tr("not independent")
                    if comparison.agree and not comparison.independent
                    else words[comparison.agree]
                )
                direct = comparison.direct
                row = [
                    tr(direct.status),
                    Digits(direct.objective, J_DIGITS),
                    Digits(direct.baseline.objective, J_DIGITS),
                    both,
                ]
        rows.append([name, *row])
    verified = sum(found.verified for found in every.values())
    w.say(
        Sentence(
            "{table} lists the problems, of which {count} have a verified optimum.",
            table=w.next_table,
            count=verified,
        )
    )
    header = [
        tr("Problem"),
        tr("Status"),
        tr("Objective"),
        tr("Without control"),
        tr("The two methods"),
    ]
    w.table(Sentence("The problems of this report."), header, rows)


def _write_diagram(found: Findings, stem: Path) -> None:
    flows = found.analysis._flows if "analysis" in vars(found) else []
    if diagram := flows and flow_diagram(found.problem, flows, alone=True):
        for kind in ("svg", "pdf"):
            write_atomically(f"{stem}.{kind}", render(diagram.figure, kind))
