"""Which optimiser a transcription goes to."""

import os

from ocp.direct.interior import Interior
from ocp.direct.ipopt import Ipopt, Start
from ocp.direct.transcription import Transcription
from ocp.model.system import System
from ocp.search.run import Run

# From this many states on, IPOPT's factorisations cost more than passes over the equations.
_MANY_STATES = int(os.environ.get("MANY", 24))


def is_large(system: System) -> bool:
    return system.n >= _MANY_STATES


def optimiser(nlp: Transcription, run: Run, start: Start, barrier: float = 1.0) -> Ipopt | Interior:
    return (Interior if is_large(nlp.system) else Ipopt)(nlp, run, start, barrier)
