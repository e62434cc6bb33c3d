"""What to do when a check shows that the answer is the wrong one."""

from collections.abc import Callable, Iterator

from ocp.model.system import System
from ocp.search.attempt import Attempt, keeps_best
from ocp.search.escapes import Restart, better_start
from ocp.search.run import Run
from ocp.verification.samples import jump_times
from ocp.verification.verdict import Verdict

# Where jumps are not unknowns themselves, each restart places them a few times better.
_MOST_RESTARTS = 20
# Restarts that fail to halve the possible gain, in a row, before the search is given up.
_PATIENCE = 2
# Jumps that go on doubling past this number are the sign of a control that chatters.
_FEW_JUMPS = 8


@keeps_best
def escape(
    system: System, run: Run, refuted: Verdict, again: Callable[[Restart], Attempt]
) -> Iterator[Attempt]:
    """Start again from the better control that the check found, for as long as that helps."""
    least = refuted.error_estimate
    idle = 0
    jumps = len(jump_times(refuted.extremal.policy, refuted.scales.controls))
    for _ in range(_MOST_RESTARTS):
        run.report("starting again from a better control")
        if (restart := better_start(system, refuted, run.tol)) is None:
            return
        if len(restart.jumps) > max(_FEW_JUMPS, 2 * jumps):
            return
        jumps = len(restart.jumps)
        yield (attempt := again(restart))
        if attempt.verified or not attempt.refuted:
            return
        refuted = attempt.refuted
        idle = 0 if refuted.error_estimate < least / 2 else idle + 1
        least = min(least, refuted.error_estimate)
        if idle > _PATIENCE:
            return
