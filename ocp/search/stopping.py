"""When refining a mesh is no longer worth it."""

from dataclasses import dataclass, field

from ocp.dynamics.mesh import Mesh
from ocp.model.system import System
from ocp.search.attempt import Obstacle, Reason
from ocp.verification.verdict import Verdict

# A mesh this large that is still far off is resolving an artefact, and each round is slow.
LARGE_MESH = 400
# An estimated error of J above this is more than refinement of a good answer would leave.
FAR_OFF = 1e-3
# Rounds without progress that are borne. Errors at a kink
# fall by fits and starts, as edges happen to land near it.
_PATIENCE = 4
_PROGRESS = 0.7


def grace(system: System) -> float:
    """The seconds that verifying a policy may take after the time limit has passed."""
    return max(2.0, system.n / 200)


def has_stalled(errors: list[float]) -> bool:
    """Whether the last rounds, which left these errors, have brought no progress."""
    earlier = errors[:-_PATIENCE]
    recent = errors[-_PATIENCE:]
    return bool(earlier) and not min(recent) < _PROGRESS * min(earlier)


@dataclass
class Stopping:
    """Follows the `shortfalls` of the rounds that were verified."""

    rounds: int
    shortfalls: list[float] = field(default_factory=list)

    def obstacle(self, done: int, mesh: Mesh, verdict: Verdict | None) -> Obstacle | None:
        """Why not to solve on this next mesh, after `done` refinements."""
        large = len(mesh.controls) > LARGE_MESH
        if done == self.rounds:
            return Reason.ROUNDS_CAP.given(rounds=self.rounds)
        if has_stalled(self.shortfalls):
            return Reason.STALLED.given()
        if large and (verdict is None or verdict.error_estimate > FAR_OFF):
            return Reason.FAR_OFF.given(count=len(mesh.controls) - 1)
        return None
