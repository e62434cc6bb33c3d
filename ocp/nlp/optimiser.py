"""The one interface to the optimisers, and the choice between them."""

import functools

from ocp.nlp.ipopt import Ipopt
from ocp.nlp.program import Instance, Iterate, Options, Outcome, Program

# From blocks this wide, IPOPT's factorisations cost more than passes over the equations.
WIDE = 24
# Within either of these sizes IPOPT is slower but still in reach, and is the sturdier of the two.
_IPOPT_DEPENDENT = 80
_IPOPT_INDEPENDENT = 4


class Optimiser:
    """Set up for one program, to be run on any of its instances."""

    def __init__(self, program: Program, options: Options) -> None:
        self.program = program
        self.options = options

    @functools.cached_property
    def _ipopt(self) -> Ipopt:
        return Ipopt(self.program, self.options)

    def solve(self, instance: Instance, start: Iterate, guarded: Instance | None = None) -> Outcome:
        """`guarded` is the instance with tighter bounds on the dependent unknowns. Only IPOPT needs
        them, as only its iterates can leave the equations."""
        shape = self.program.staircase
        in_reach = shape.dependent <= _IPOPT_DEPENDENT or shape.independent <= _IPOPT_INDEPENDENT
        if shape.dependent >= WIDE and not (guarded and in_reach):
            from ocp.nlp.reduced_space import solve_in_reduced_space  # with SciPy's factorisations

            outcome = solve_in_reduced_space(self.program, instance, start, self.options)
            if outcome.converged or outcome.unbounded or not in_reach:
                return outcome
        return self._ipopt.solve(guarded or instance, start)
