"""The NLP's constraints: their numbering, and how the nodes' outputs add up to each."""

import numpy as np

from ocp.collocation.layout import Layout
from ocp.collocation.nodes import NodeFunctions, general_paths
from ocp.collocation.slacks import choose_slacks
from ocp.dynamics.extremal import Extremal
from ocp.dynamics.scales import Scales
from ocp.dynamics.timeline import instants
from ocp.model.equations import mixed_paths
from ocp.model.system import equalities
from ocp.numerics.compiled import Array
from ocp.numerics.triplets import Triplets


class Rows:
    """`linear` acts on the unknowns, `scatter` on the nodes' outputs, `end_scatter` at the end."""

    def __init__(
        self,
        layout: Layout,
        functions: NodeFunctions,
        scales: Scales,
        state_unit: Array,
        guide: Extremal | None,
    ) -> None:
        self.system = layout.system
        self.layout = layout
        self.rule = layout.rule
        self.functions = functions
        self.scales = scales
        self.state_unit = state_unit
        equations = self.system.equations
        self.paths = general_paths(equations)
        self.mixed = mixed_paths(equations)
        # A control may jump at an edge, so a mixed constraint is imposed on both sides of it.
        self.nodes = self.rule.support if self.mixed.any() else self.rule.nodes
        self.quadrature = np.diff(layout.edges)[:, None] * self.rule.weights
        shape = (len(self.quadrature), len(self.nodes), functions.along.values.numel_out(0))
        self.outputs = np.arange(np.prod(shape)).reshape(shape)
        self.at = instants(layout.edges, self.nodes)
        self.weights = np.zeros(shape[:2])
        self.weights[:, -self.rule.degree :] = self.quadrature
        self.slacks = choose_slacks(self.system, guide, self.at, self.weights, scales)
        layout.add_slacks(self.slacks.count)
        self._equal: list[np.ndarray] = []
        self._scatter = Triplets()
        linear = Triplets()
        end_scatter = Triplets()
        self._add_dynamics(linear)
        self.jumps = self._rows(np.ones(layout.before_jumps.shape, dtype=bool))
        linear.add(self.jumps, layout.states[layout.jumping, 0], -1.0)
        self._add_totals(end_scatter)
        self._add_paths()
        self._add_gaps(end_scatter)
        # Under tension, each gap between free instants has a least and a greatest stretch.
        elastic_gaps = len(layout.gaps) if layout.mesh.tension else 0
        self.stretches = self._rows(np.zeros((elastic_gaps, 2), dtype=bool))
        self.equal = np.concatenate(self._equal)
        self.linear = linear.matrix(len(self.equal), layout.size)
        self.scatter = self._scatter.matrix(len(self.equal), self.outputs.size)
        self.end_scatter = end_scatter.matrix(len(self.equal), functions.end.values.numel_out(0))

    def _rows(self, equal: np.ndarray) -> np.ndarray:
        """Number a new block of constraints, shaped as `equal`."""
        first = sum(len(block) for block in self._equal)
        self._equal.append(equal.ravel())
        return first + np.arange(equal.size).reshape(equal.shape)

    def _add_dynamics(self, linear: Triplets) -> None:
        states = self.layout.states
        self.defects = self._rows(np.ones(states[:, 1:].shape, dtype=bool))
        slopes = self.rule.differentiation * self.rule.weights[:, None]
        linear.add(self.defects[:, :, None], states[:, None], -slopes[..., None])
        rates = self.outputs[:, -self.rule.degree :][..., self.functions.rates]
        self._scatter.add(self.defects, rates, self.quadrature[..., None] / self.state_unit)

    def _add_totals(self, end_scatter: Triplets) -> None:
        """The final constraints, then the integral ones."""
        system = self.system
        scales = self.scales.constraints
        final = self._rows(equalities(system, "final"))
        integral = self._rows(equalities(system, "integral"))
        self.totals = np.append(final, integral)
        self.total_units = np.append(scales["final"], scales["integral"])
        signs = np.append(np.ones(len(final)), -np.ones(len(integral)))
        end_scatter.add(self.totals, self.functions.totals, signs / self.total_units)
        integrands = self.outputs[:, -self.rule.degree :, self.functions.integrands]
        self._scatter.add(integral, integrands, self.quadrature[..., None] / scales["integral"])

    def _add_paths(self) -> None:
        count = len(self.quadrature)
        degree = self.rule.degree
        self.path_rows: dict[int, np.ndarray] = {}
        for position, index in zip(self.functions.paths, self.paths, strict=True):
            outputs = self.outputs[..., position]
            scale = self.scales.constraints["path"][index]
            if self.system.equations.constraints["path"][index].equality:
                # As many conditions as a control has coefficients: more could not all be met.
                positions = 2 * np.array(self.rule.nodes) - 1
                tests = np.polynomial.legendre.legvander(positions, self.rule.control_degree).T
                rows = self._rows(np.ones((count, len(tests)), dtype=bool))
                tests = tests * self.rule.weights / scale
                self._scatter.add(rows[..., None], outputs[:, None, -degree:], tests)
            elif self.mixed[index]:
                # Between nodes, a control would cut the corner where it leaves the constraint.
                self.path_rows[index] = rows = self._rows(np.zeros(outputs.shape, dtype=bool))
                self._scatter.add(rows[..., None], outputs[:, None], self.rule.hull / scale)
            else:
                self.path_rows[index] = self._rows(np.zeros((count, degree), dtype=bool))
                self._scatter.add(self.path_rows[index], outputs[:, -degree:], 1 / scale)

    def _add_gaps(self, end_scatter: Triplets) -> None:
        """Each slack is at least its kink's argument."""
        self.gaps = self._rows(np.zeros(self.slacks.count, dtype=bool))
        functions = self.functions
        interval, node, kink = np.nonzero(self.slacks.chosen)
        factors = 1 / self.slacks.units
        along = kink < len(functions.gaps)
        outputs = self.outputs[interval[along], node[along], functions.gaps[kink[along]]]
        self._scatter.add(self.gaps[along], outputs, factors[along])
        outputs = functions.end_gaps[kink[~along] - len(functions.gaps)]
        end_scatter.add(self.gaps[~along], outputs, factors[~along])
