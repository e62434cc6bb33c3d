"""The sources of the methods, and the appendix with the checks and the versions."""

import warnings

from ocp.chapter.findings import Findings
from ocp.chapter.writer import Digits, Writer, quoted
from ocp.errors import ModelWarning
from ocp.formulas.prose import Sentence
from ocp.model.problem import section_of
from ocp.report.html import versions
from ocp.report.wording import tr
from ocp.studies.audit import audit_with

SOURCES = {
    "Andersson": (
        "Andersson, J. A. E., Gillis, J., Horn, G., Rawlings, J. B. and Diehl, M. (2019). "
        "CasADi: a software framework for nonlinear optimization and optimal control. "
        "Mathematical Programming Computation 11(1), 1–36."
    ),
    "Fleming": (
        "Fleming, W. H. and Rishel, R. W. (1975). Deterministic and Stochastic Optimal Control. "
        "Springer."
    ),
    "Lenhart": (
        "Lenhart, S. and Workman, J. T. (2007). Optimal Control Applied to Biological Models. "
        "Chapman & Hall/CRC."
    ),
    "Pontryagin": (
        "Pontryagin, L. S., Boltyanskii, V. G., Gamkrelidze, R. V. and Mishchenko, E. F. (1962). "
        "The Mathematical Theory of Optimal Processes. Interscience."
    ),
    "van den Driessche": (
        "van den Driessche, P. and Watmough, J. (2002). Reproduction numbers and sub-threshold "
        "endemic equilibria for compartmental models of disease transmission. Mathematical "
        "Biosciences 180, 29–48."
    ),
}


def write_appendix(w: Writer, found: Findings) -> None:
    if w.sources:
        w.section(tr("References"), numbered=False)
        for key in sorted(w.sources, key=str.lower):
            w.say(SOURCES[key])
    w.section(tr("Appendix"), numbered=False)
    if "comparison" in vars(found):
        with w.part(tr("Verification"), numbered=False):
            _checks(w, found)
    if section_of(found.problem, "claims"):
        with w.part(tr("Claims that came with the model"), numbered=False):
            _claims(w, found)
    with w.part(tr("Versions"), numbered=False):
        w.say(Sentence("This chapter was computed with {versions}", versions=versions()))


def _checks(w: Writer, found: Findings) -> None:
    meanings = {
        "objective": tr("The solver's objective against that of its control, integrated again"),
        "states": tr("The solver's states against those integrated again"),
        "bounds": tr("Excess of a control over its bounds"),
        "constraints": tr("Excess over the constraints, at the worst time"),
        "principle": tr("Residual of the minimum principle"),
        "optimality": tr("Estimated relative error of the objective"),
        "minimum": tr("Gain from any other control that was tried"),
        "curvature": tr("Gain along the direction of least curvature"),
        "periods": tr("Gain from a distant value in one period"),
        "final time": tr("Residual of the condition on the final time"),
        "costates": tr("The method's costates against those integrated again"),
        "as written": tr("The answer in a plain simulation of the model as written"),
        "decisions": tr("Gain from moving a chosen constant"),
        "true kernel": tr("The answer with the true fractional kernel"),
        "levels": tr("The search over the levels"),
    }
    names = {"direct": tr("Direct"), "sweep": tr("Indirect")}
    checks = [
        (each.method, check)
        for each in (found.comparison.direct, found.comparison.sweep)
        for check in each.checks
    ]
    if not checks:
        w.say(Sentence("There is no control to verify."))
        return
    failed = sum(not check.passed for _, check in checks)
    w.say(
        Sentence(
            "An answer is called optimal only if it passes every check in {table}.",
            table=w.next_table,
        ),
        Sentence("Of the {count} checks, {failed} failed.", count=len(checks), failed=failed)
        if failed
        else Sentence("All {count} checks passed.", count=len(checks)),
        Sentence("They are numerical evidence of a local optimum, and no proof of a global one."),
    )
    rows = [
        [
            names[method],
            meanings.get(check.name, check.name),
            Digits(check.value, 2),
            Digits(check.limit, 2),
            tr("passed") if check.passed else tr("failed"),
        ]
        for method, check in checks
    ]
    w.table(
        Sentence("The checks of each answer."),
        [tr("Method"), tr("What is measured"), tr("Value"), tr("Allowed"), tr("Result")],
        rows,
    )


def _claims(w: Writer, found: Findings) -> None:
    solution = found.comparison.direct if "comparison" in vars(found) else None
    with warnings.catch_warnings(action="ignore", category=ModelWarning):
        findings = found.in_time(lambda: audit_with(found.problem, solution)).findings
    holding = sum(bool(each.holds) for each in findings)
    w.say(
        Sentence(
            "The model came with {count} printed formulas and figures, of which {holding} were "
            "confirmed.",
            count=len(findings),
            holding=holding,
        ),
        holding < len(findings) and Sentence("The others were reported as follows."),
    )
    for each in findings:
        if not each.holds:
            w.say(quoted(f"{each.claim}: {each.detail}"))
