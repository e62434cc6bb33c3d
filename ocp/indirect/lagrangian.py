"""Constraints for the sweep, by the augmented Lagrangian (the method of multipliers).

Each constraint c <= 0, scaled to 1, adds (max(0, m + rho*c)^2 - m^2) / (2*rho) to the scaled
cost. The sweep minimises the sum; then m becomes max(0, m + rho*c), and rho grows if that did
not cut the violation enough. For an equality the max is left out.
"""

import casadi as ca
import numpy as np

from ocp.dynamics.extremal import Multipliers
from ocp.dynamics.scales import Scales
from ocp.dynamics.trajectory import end_values, right_sides
from ocp.indirect.passes import Forward, Passes
from ocp.indirect.stepping import STAGES
from ocp.model.constraint import Kind
from ocp.model.equations import Equations, per_model
from ocp.model.system import equalities
from ocp.numerics.compiled import Array, Pointwise
from ocp.numerics.piecewise import Piecewise

# Soft enough at first for the sweep to converge, and never so stiff that rounding decides.
_FIRST_PENALTY = 10.0
_LARGEST_PENALTY = 1e7


@per_model
def _path_curvature(equations: Equations) -> Pointwise:
    """For each control: the squared slopes of the path constraints in it, weighted and added."""
    excess = equations.excess("path")
    weights = ca.SX.sym("weights", excess.numel())
    squares = ca.mtimes(ca.jacobian(excess, equations.u).T ** 2, weights)
    return Pointwise([equations.point, weights, equations.p], squares=squares)


class Lagrangian:
    """The estimates `m` are scaled, and those of path constraints are given at the grid's nodes."""

    def __init__(
        self,
        passes: Passes,
        scales: Scales,
        known: Multipliers | None = None,
        penalty: dict[Kind, Array] | None = None,
    ) -> None:
        self.passes = passes
        self.system = passes.system
        self.scales = scales
        constraints = self.system.equations.constraints
        horizon = passes.widths.sum()
        self.kinds = [kind for kind, items in constraints.items() if items]
        self._least = {
            kind: np.where(equalities(self.system, kind), -np.inf, 0) for kind in constraints
        }
        self._shares: dict[Kind, Array | float] = {
            "path": passes.weights[..., None] / horizon,
            "integral": 1.0,
            "final": 1.0,
        }
        self._units = {kind: scales.controllable / scales.constraints[kind] for kind in constraints}
        self._units["path"] = self._units["path"] / horizon
        self.m = {kind: np.zeros(len(items)) for kind, items in constraints.items()}
        self.m["path"] = np.zeros((*passes.weights.shape, len(constraints["path"])))
        if known:
            given: dict[Kind, Array] = {
                "path": known.path(*passes.at),
                "integral": known.integral,
                "final": known.final,
            }
            self.m = {
                kind: np.maximum(given[kind] / self._units[kind], self._least[kind])
                for kind in given
            }
        self.penalty = penalty or {
            kind: np.full(len(items), _FIRST_PENALTY) for kind, items in constraints.items()
        }
        self._violation = {kind: np.full(len(items), np.inf) for kind, items in constraints.items()}

    def _estimates(self, forward: Forward) -> dict[Kind, Array]:
        if not self.kinds:
            return self.m
        system = self.system
        final = forward.point[-1, -1, system.layout.states]
        end = end_values(system, self.passes.edges[-1], final, forward.controls[-1, -1])
        excess: dict[Kind, Array] = {
            "final": end.excess,
            "integral": forward.integrals - end.allowances,
        }
        excess["path"] = right_sides(system, forward.point).excess
        steps = {
            kind: self.penalty[kind] * excess[kind] / self.scales.constraints[kind]
            for kind in self.m
        }
        return {kind: np.maximum(m + steps[kind], self._least[kind]) for kind, m in self.m.items()}

    def merit(self, forward: Forward) -> float:
        value = forward.cost / self.scales.controllable
        estimates = self._estimates(forward)
        for kind in self.kinds:
            value += np.sum(
                self._shares[kind]
                * (estimates[kind] ** 2 - self.m[kind] ** 2)
                / (2 * self.penalty[kind])
            )
        return float(value) if np.isfinite(value) and np.isfinite(forward.point).all() else np.inf

    def multipliers(self, forward: Forward) -> Multipliers:
        """The multipliers with which the Hamiltonian's derivatives are those of the merit."""
        raw = {kind: m * self._units[kind] for kind, m in self._estimates(forward).items()}
        path = Piecewise.through(self.passes.edges, STAGES, raw["path"])
        return Multipliers(path, np.zeros(raw["path"].shape[-1]), raw["integral"], raw["final"])

    def curvature(self, forward: Forward) -> Array | float:
        """What the penalty on active mixed constraints adds to H's curvature in each control."""
        if "path" not in self.kinds:
            return 0.0
        active = self._estimates(forward)["path"] != 0
        stiffness = (
            active * self.penalty["path"] * self._units["path"] / self.scales.constraints["path"]
        )
        return _path_curvature(self.system.equations)(
            forward.point, stiffness, self.system.p
        ).squares

    def update(self, forward: Forward, tol: float, *, may_stiffen: bool) -> float:
        """Take the next estimates. Return the largest scaled violation or misplaced slack."""
        estimates = self._estimates(forward)
        for kind in self.kinds:
            penalty = self.penalty[kind]
            violation = (
                np.abs(estimates[kind] - self.m[kind]).reshape(-1, len(penalty)).max(axis=0)
                / penalty
            )
            slow = may_stiffen & (violation > np.maximum(self._violation[kind] / 2, tol))
            self.penalty[kind] = np.where(slow, np.minimum(4 * penalty, _LARGEST_PENALTY), penalty)
            self._violation[kind] = violation
        self.m = estimates
        return max(float(self._violation[kind].max()) for kind in self.kinds)
