"""The methods, each with the ways in which `solve` can call on it."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

from ocp.direct.solver import solve_again, solve_direct, solve_from
from ocp.dynamics.trajectory import Trajectory
from ocp.indirect.solver import solve_sweep, sweep_again, sweep_from
from ocp.model.compiled import Array
from ocp.model.system import System
from ocp.search.attempt import Attempt
from ocp.search.escapes import Restart
from ocp.search.run import Run
from ocp.search.starts import Starts
from ocp.solving.escaping import escape


@dataclass(frozen=True)
class Method:
    """`search` chooses its own starts; `descend` takes a rough one; `again` takes a close one."""

    search: Callable[[System, Run, Starts], Attempt]
    descend: Callable[[System, Run, Starts, Trajectory], Attempt]
    again: Callable[[System, Run, Array, Restart], Attempt]

    def settle(self, system: System, run: Run, sizes: Array, attempt: Attempt) -> Attempt:
        """Follow up an attempt that ended at the wrong answer."""
        if attempt.verified or not attempt.refuted:
            return attempt
        again = functools.partial(self.again, system, run, sizes)
        return attempt.then(escape(system, run, attempt.refuted, again))

    def solve(self, system: System, run: Run, starts: Starts) -> Attempt:
        return self.settle(system, run, starts.sizes, self.search(system, run, starts))

    def solve_from(self, system: System, run: Run, starts: Starts, start: Trajectory) -> Attempt:
        return self.settle(system, run, starts.sizes, self.descend(system, run, starts, start))


DIRECT = Method(solve_direct, solve_from, solve_again)
SWEEP = Method(solve_sweep, sweep_from, sweep_again)
