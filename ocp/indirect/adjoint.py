"""The conditions of the minimum principle, as the indirect method solves them.

With H = L + lambda.f + mu.g + nu.q, and z(t) = x(t - tau) a delayed state,

    lambda'(t) = -dH/dx(t) - dH/dz(t + tau),    lambda(T) = d(phi + kappa.psi + eta.g)/dx,

where phi is the terminal cost, psi the final constraints, and eta the part of a path constraint's
multiplier that stands at T (Hartl, Sethi and Vickson, SIAM Review 37, 1995). Both the sweep and the
boundary-value problem take their costates from here, and from nowhere else.
"""

import casadi as ca

from ocp.dynamics.hamiltonian import hamiltonian
from ocp.model.equations import Equations, per_model
from ocp.numerics.compiled import column


class Adjoint:
    """`present` is dH/dx and `final` is lambda(T), one for each state. `advanced` is dH/dz, one for
    each of the `state_lags`, which number the delayed values that repeat a state. Where the
    model has couplings, the slopes `by_sums` pass through them and add to the first two."""

    def __init__(self, equations: Equations) -> None:
        self.hamiltonian = h = hamiltonian(equations)
        states = equations.x.numel()
        sources = equations.lag_sources
        self.state_lags = [lag for lag, source in enumerate(sources) if source < states]
        self.end_function = h.end_value + ca.dot(h.mu, h.equations.excess("path"))
        self.present = h.by(equations.x)
        self.advanced = h.by(column([equations.z[lag] for lag in self.state_lags]))
        self.final = ca.gradient(self.end_function, equations.x)
        self.present_by_sums = h.by(equations.y)
        self.final_by_sums = ca.gradient(self.end_function, equations.y)


adjoint_of = per_model(Adjoint)
