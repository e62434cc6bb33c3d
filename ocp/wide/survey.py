"""The merit of a step policy, by which the valleys of a wide model are surveyed."""

import numpy as np

from ocp.dynamics.blocks import blocks_of
from ocp.dynamics.explicit_steps import Shot, Steps, along_policy
from ocp.dynamics.scales import Scales
from ocp.model.system import System, equalities
from ocp.numerics.compiled import Array
from ocp.numerics.piecewise import Piecewise, locate
from ocp.numerics.tableaus import RK4
from ocp.wide.program import stiffness_of_controls


class WideMerit:
    """asinh of the cost plus the squared violations, by the controls[period, control] in their
    `units`. Those are larger for a control that matters less, as the optimiser needs."""

    def __init__(
        self,
        system: System,
        periods: Array,
        edges: Array,
        scales: Scales,
        guide: Piecewise,
        penalty: float,
        stretch: float,
    ) -> None:
        capped = bool(system.equations.constraints["path"])
        self._steps = Steps(system, edges, RK4, (1.0,) * capped)
        self._period = locate(periods, (edges[:-1] + edges[1:]) / 2)
        self._stretch = stretch
        self._size = scales.objective
        widths = np.diff(edges)
        stiffness = stiffness_of_controls(system, along_policy(self._steps, guide), edges, scales)
        worth = widths @ stiffness * scales.controls**2
        self.units = scales.controls * np.sqrt(worth.max() / worth)
        # A region's cap weighs as much as the controls that can keep it.
        shares = (blocks_of(system.equations).steered > 0).T @ (worth / worth.sum())
        on_paths = np.where(shares > 0, shares, 1) / scales.constraints["path"] ** 2
        self._on_paths = penalty * np.outer(widths / widths.sum(), on_paths)[:, None]
        sizes = np.append(scales.constraints["integral"], scales.constraints["final"])
        self._on_ends = penalty / sizes**2 / max(len(sizes), 1)
        self._least_on_paths = np.where(equalities(system, "path"), -np.inf, 0)
        equal = np.append(equalities(system, "integral"), equalities(system, "final"))
        self._least_on_ends = np.where(equal, -np.inf, 0)

    def _shoot(self, scaled: Array) -> tuple[Shot, float, Array, Array]:
        """With its penalised cost, and the slopes of that in the constraints."""
        values = (scaled.reshape(-1, len(self.units)) * self.units)[self._period]
        shot = self._steps.forward(np.repeat(values[:, None], len(self._steps.nodes), axis=1))
        on_paths = self._on_paths * np.maximum(shot.path, self._least_on_paths)
        on_ends = self._on_ends * np.maximum(shot.ends, self._least_on_ends)
        cost = shot.cost / self._size + (on_paths * shot.path).sum() + on_ends @ shot.ends
        return shot, cost, 2 * on_paths, 2 * on_ends

    def value(self, scaled: Array) -> list[Array]:
        return [np.arcsinh(self._stretch * self._shoot(scaled)[1])]

    def with_gradient(self, scaled: Array) -> list[Array]:
        shot, cost, on_paths, on_ends = self._shoot(scaled)
        found = self._steps.backward(shot, self._size * on_paths, self._size * on_ends)
        gradient = np.zeros(scaled.size).reshape(-1, len(self.units))
        np.add.at(gradient, self._period, found.controls.sum(axis=1))
        factor = self._stretch / np.hypot(1, self._stretch * cost) / self._size
        return [np.arcsinh(self._stretch * cost), factor * gradient * self.units]
