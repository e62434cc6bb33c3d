"""What to do when a check shows that the answer is the wrong one."""

from collections.abc import Callable, Iterator

from ocp.model.system import System
from ocp.search.attempt import Attempt, keeps_best
from ocp.search.escapes import Restart, better_start
from ocp.search.run import Run
from ocp.verification.verdict import Verdict

# Each restart places the jumps about ten times better, where they are not unknowns themselves.
_MOST_RESTARTS = 10
# Restarts that fail to halve the possible gain, in a row, before the search is given up.
_PATIENCE = 2


@keeps_best
def escape(
    system: System, run: Run, refuted: Verdict, again: Callable[[Restart], Attempt]
) -> Iterator[Attempt]:
    """Start again from the better control that the check found, for as long as that helps."""
    least, idle = refuted.error_estimate, 0
    for _ in range(_MOST_RESTARTS):
        run.report("starting again from a better control")
        if (restart := better_start(system, refuted, run.tol)) is None:
            return
        yield (attempt := again(restart))
        if attempt.verified or not attempt.refuted:
            return
        refuted = attempt.refuted
        idle = 0 if refuted.error_estimate < least / 2 else idle + 1
        least = min(least, refuted.error_estimate)
        if idle > _PATIENCE:
            return
