"""Verification of an indirect answer, whose costates must be right as well as its control."""

import dataclasses

from ocp.dynamics.costates import costate_distance
from ocp.dynamics.extremal import Extremal
from ocp.model.system import System
from ocp.search.attempt import Attempt, judge
from ocp.verification.check import Check

# Far above the error of any grid that passes the other checks, and below that of a wrong equation.
_LIMIT = 0.01


def judge_with_costates(system: System, extremal: Extremal, tol: float) -> Attempt:
    """Wrong costates can give the right control, as where it is bang-bang. They are no evidence for
    it, so they are compared with those that verification integrates by itself."""
    judged = judge(system, extremal, tol)
    verdict = judged.best
    if verdict is None or not verdict.passed:
        return judged
    distance = costate_distance(verdict.integrated.costates, extremal.costates, verdict.scales)
    detail = "the solver's costates against integrated ones, as a share of each one's peak"
    check = Check("costates", distance, max(_LIMIT, 10 * tol**0.5), detail)
    return Attempt(dataclasses.replace(verdict, checks=verdict.checks | {check.name: check}))
