"""Which models are wide. Only those pay for importing the rest of this room, and SciPy's
optimisers."""

from ocp.model.compactness import beyond_explicit_steps, only_by_products
from ocp.model.system import System

# From this many states on, shooting is faster than factorising the equations of collocation.
FEWEST_STATES = 24
# A model without couplings is left to collocation, if its constraints' responses are larger.
_LARGEST_RESPONSE = 60_000


def is_wide(system: System) -> bool:
    """Whether shooting is the first choice."""
    equations = system.equations
    if only_by_products(system):
        return True
    if system.n < FEWEST_STATES or beyond_explicit_steps(system):
        return False
    from ocp.wide.responses import response_size

    return response_size(equations) <= _LARGEST_RESPONSE
