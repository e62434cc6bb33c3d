"""The stage that follows up an answer which a check showed to be the wrong one."""

from collections.abc import Iterator
from dataclasses import dataclass

from ocp.search.attempt import Attempt, keeps_best
from ocp.search.restarts import better_start
from ocp.solving.descents import Descents
from ocp.verification.samples import jump_times
from ocp.verification.verdict import Verdict


@dataclass(frozen=True)
class Settings:
    # Where jumps are not unknowns themselves, each restart places them a few times better.
    most_restarts: int = 20
    # Restarts in a row that may fail to halve the possible gain.
    patience: int = 2
    # Jumps that go on doubling past this number are the sign of a control that chatters.
    few_jumps: int = 8


SETTINGS = Settings()


def restart(search: Descents) -> str:
    """Start again from the better control that the check found, for as long as that helps."""
    assert search.latest.refuted is not None
    outcome = search.add(_restarts(search, search.latest.refuted))
    search.latest = Attempt()
    return outcome


@keeps_best
def _restarts(search: Descents, refuted: Verdict) -> Iterator[Attempt]:
    least_gain = refuted.error_estimate
    without_progress = 0
    jumps = len(jump_times(refuted.extremal.policy, refuted.scales.controls))
    for _ in range(SETTINGS.most_restarts):
        search.run.report("starting again from a better control")
        start = better_start(search.system, refuted, search.run.tol)
        if start is None or len(start.jumps) > max(SETTINGS.few_jumps, 2 * jumps):
            return
        jumps = len(start.jumps)
        attempt = search.descend(start)
        yield attempt
        if attempt.verified or not attempt.refuted:
            return
        refuted = attempt.refuted
        without_progress = 0 if refuted.error_estimate < least_gain / 2 else without_progress + 1
        least_gain = min(least_gain, refuted.error_estimate)
        if without_progress > SETTINGS.patience:
            return
