"""Which optimiser a transcription goes to."""

import functools

from ocp.direct.interior import Interior
from ocp.direct.ipopt import Ipopt, Outcome, Start
from ocp.direct.transcription import Iterate, Transcription
from ocp.model.intervals import Interval
from ocp.model.system import System
from ocp.search.run import Run

# From this many states on, IPOPT's factorisations cost more than passes over the equations.
MANY_STATES = 24
# Within either of these sizes IPOPT is slower but still in reach, and is the sturdier of the two.
_IPOPT_STATES = 80
_IPOPT_CONTROLS = 4


class Optimiser:
    """Set up for one transcription, to be run for any parameter values."""

    def __init__(self, nlp: Transcription, run: Run, start: Start, barrier: float = 1.0) -> None:
        self._ipopt = functools.cache(lambda: Ipopt(nlp, run, start, barrier))
        self._in_reach = nlp.system.n <= _IPOPT_STATES or nlp.system.m <= _IPOPT_CONTROLS
        self._interior = Interior(nlp, run, start, barrier) if nlp.system.n >= MANY_STATES else None

    def solve(self, system: System, start: Iterate, within: Interval | None = None) -> Outcome:
        """`within` is a corridor, which only iterates that leave the equations need."""
        if self._interior and not (within and self._in_reach):
            outcome = self._interior.solve(system, start)
            if outcome.converged or outcome.runaway or not self._in_reach:
                return outcome
        return self._ipopt().solve(system, start, within)
