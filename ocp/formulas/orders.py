"""How the equations of a state and of its costate read, with an order of 1 or below (Agrawal,
Nonlinear Dynamics 38, 2004)."""

import sympy as sp

from ocp.formulas.prose import Sentence
from ocp.formulas.typesetting import caputo, derivative, right_derivative, right_integral

RATES = (derivative, caputo)
ON_STATES = Sentence("The fractional derivative is Caputo's, taken from the start.")
ON_COSTATES = Sentence(
    "For a state of fractional order, the right-sided Riemann-Liouville derivative of the "
    "costate takes the place of minus its rate, so it equals plus the derivative of the "
    "Hamiltonian."
)
ON_THE_END = Sentence(
    "For such a state it is the right-sided fractional integral of the costate that is fixed. "
    "Where that is not zero, the costate itself grows without bound towards the end."
)


class Order:
    """`formula` is None for an ordinary derivative. `sign` is that of dH/dx in the adjoint
    equation."""

    def __init__(self, formula: sp.Expr | None, end: sp.Expr) -> None:
        self.formula = formula
        self.end = end
        self.sign = -1 if formula is None else 1

    def of_state(self, state: sp.Expr) -> sp.Expr:
        return derivative(state) if self.formula is None else caputo(state, self.formula)

    def of_costate(self, costate: sp.Expr) -> sp.Expr:
        return (
            derivative(costate)
            if self.formula is None
            else right_derivative(costate, self.formula, self.end)
        )

    def at_the_end(self, value: sp.Expr) -> sp.Expr:
        return value if self.formula is None else right_integral(value, 1 - self.formula, self.end)
