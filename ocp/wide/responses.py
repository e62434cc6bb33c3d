"""How the constraints respond to the controls, with what other members add to each sum held fixed.

The blocks of states are then independent, so the matrix is sparse, and one difference quotient
serves a state or a control of every block at once (Curtis, Powell and Reid, IMA J. Appl. Math. 13,
1974). It is only a model for choosing steps: what it leaves out slows the iteration a little, and
does not move the answer.
"""

import casadi as ca
import numpy as np
from scipy import sparse

from ocp.dynamics.blocks import blocks_of
from ocp.dynamics.explicit_steps import Shot, Steps
from ocp.dynamics.scales import Scales
from ocp.model.equations import Equations, controlled_paths, per_model
from ocp.numerics.compiled import Array, BlockDiagonal, Pointwise
from ocp.numerics.deadline import check_clock
from ocp.numerics.piecewise import gauss_rule, lagrange_basis
from ocp.numerics.triplets import Triplets
from ocp.wide.controls import TERMS, legendre_at
from ocp.wide.rows import PROBES, Rows

_DIFFERENCE = 1e-6
_QUADRATURE = gauss_rule(len(PROBES)).weights @ lagrange_basis(
    PROBES, np.array(gauss_rule(len(PROBES)).nodes)
)


class _Colours:
    """Variables of one colour share no block. `states[colour, state]` is the state of that colour
    in this state's block, or -1; `controls[colour, state]` likewise."""

    def __init__(self, equations: Equations) -> None:
        blocks = blocks_of(equations)
        n = len(blocks.of_state)
        members = sparse.csc_matrix((np.ones(n), (blocks.of_state, np.arange(n))))
        self.states = _coloured(members)[:, blocks.of_state]
        self.controls = _coloured(blocks.controls.tocsc())[:, blocks.of_state]


def _coloured(touches: sparse.csc_matrix) -> np.ndarray:
    """[colour, block]: the variable, given which blocks each variable's column touches."""
    colours: list[np.ndarray] = []
    for variable, blocks in enumerate(np.split(touches.indices, touches.indptr[1:-1])):
        free = next((colour for colour in colours if (colour[blocks] < 0).all()), None)
        if free is None:
            colours.append(free := np.full(touches.shape[0], -1))
        free[blocks] = variable
    return np.array(colours)


_colours = per_model(_Colours)


def response_size(equations: Equations) -> int:
    """The numbers that describe one instant."""
    if not _slopes(equations).through_states:
        return 0
    colours = _colours(equations)
    return colours.states.size + TERMS * colours.controls.size


class _Slopes:
    """Of the path constraints, the integrands and the final constraints. A path constraint that
    reads a control is taken to respond at once and not through the states, which is its main
    part, and leaves each step a block of its own."""

    def __init__(self, equations: Equations) -> None:
        parts = ca.vertcat(
            equations.excess("path"), equations.integrands, equations.excess("final")
        )
        parts = equations.couplings.on_diagonals(parts)
        inputs = [equations.point, equations.p]
        self.by_controls = BlockDiagonal(inputs, ca.jacobian(parts, equations.u))
        parts[np.flatnonzero(controlled_paths(equations)).tolist()] = 0
        self.through_states = ca.depends_on(parts, equations.x)
        self.by_states = BlockDiagonal(inputs, ca.jacobian(parts, equations.x))


_slopes = per_model(_Slopes)


@per_model
def _local_rates(equations: Equations) -> Pointwise:
    rates = equations.couplings.on_diagonals(equations.rates)
    return Pointwise([equations.point, equations.p], rates=rates)


class Responses:
    """Along one shot, whose `steps` have probes."""

    def __init__(self, steps: Steps, shot: Shot, scales: Scales) -> None:
        system = steps.system
        self.steps = steps
        self._starts = shot.states[:-1]
        self._stages = system.equations.couplings.from_others(shot.points, system.p)
        probed = system.equations.couplings.from_others(shot.probed, system.p)
        slopes = _slopes(system.equations)
        count = len(steps.widths)
        at_probes = sparse.kron(legendre_at(PROBES), sparse.identity(system.m))
        at_probes = sparse.kron(sparse.identity(count), at_probes, "csr")
        self._by_controls = slopes.by_controls(probed, system.p).tocsr() @ at_probes
        if not slopes.through_states:
            return
        by_states = slopes.by_states(probed, system.p).tocsr()
        from_states, from_controls = self._within_steps(scales)
        self._by_starts = by_states @ from_states
        self._by_controls += by_states @ from_controls
        ends = np.arange(from_states.shape[0]).reshape(count, len(PROBES), -1)[:, -1].ravel()
        self._transitions = from_states[ends], from_controls[ends]

    def _stepped(self, state_change: Array, control_change: Array) -> Array:
        """The states at the probes, had each step alone begun with this change of its states, and
        had this `control_change[stage]`."""
        steps = self.steps
        system = steps.system
        starts = self._starts + state_change
        points = self._stages.copy()
        points[..., system.layout.controls] += control_change
        rates = np.zeros((*points.shape[:2], system.n))
        for index, row in enumerate(steps.tableau.matrix):
            points[:, index, system.layout.states] = starts + steps.widths[:, None] * (row @ rates)
            rates[:, index] = _local_rates(system.equations)(points[:, index], system.p).rates
        return steps.within(starts, rates, PROBES)

    def _within_steps(self, scales: Scales) -> list[sparse.csr_matrix]:
        """The slopes of states[step, probe, state], by that step's first states and by its
        coefficients[degree, control]."""
        steps = self.steps
        n = steps.system.n
        m = steps.system.m
        colours = _colours(steps.system.equations)
        unchanged = self._stepped(np.zeros(n), np.zeros(m))
        rows = np.arange(unchanged.size).reshape(unchanged.shape)
        step = np.arange(len(steps.widths))[:, None, None]
        from_states = Triplets()
        from_controls = Triplets()
        changes = _DIFFERENCE * np.maximum(np.abs(self._starts), _DIFFERENCE * scales.states)
        for owners in colours.states:
            reached = owners >= 0
            moved = self._stepped(changes * (owners == np.arange(n)), np.zeros(m)) - unchanged
            slopes = (moved / changes[:, None, owners])[..., reached]
            from_states.add(rows[..., reached], step * n + owners[reached], slopes)
        changes = _DIFFERENCE * scales.controls
        for owners in colours.controls:
            reached = owners >= 0
            for degree, shape in enumerate(legendre_at(steps.tableau.nodes).T):
                change = np.outer(shape, changes * np.isin(np.arange(m), owners))
                moved = self._stepped(np.zeros(n), change) - unchanged
                slopes = np.nan_to_num(moved / changes[owners])[..., reached]
                from_controls.add(
                    rows[..., reached], (step * TERMS + degree) * m + owners[reached], slopes
                )
        count = len(steps.widths)
        return [
            from_states.matrix(rows.size, count * n).tocsr(),
            from_controls.matrix(rows.size, count * TERMS * m).tocsr(),
        ]

    def of(self, rows: Rows, chosen: np.ndarray) -> sparse.csr_matrix:
        """The slopes of the chosen rows by the flattened coefficients: one pass backward."""
        n = self.steps.system.n
        width = TERMS * self.steps.system.m
        weights = sparse.diags(1 / rows.sizes[chosen]) @ self._weights(rows)[chosen]
        if not _slopes(self.steps.system.equations).through_states:
            return weights @ self._by_controls
        by_starts = (weights @ self._by_starts).tocsc()
        of_states, of_controls = self._transitions
        by_end = sparse.csr_matrix((len(chosen), n))
        later = []
        for step in range(len(self.steps.widths) - 1, -1, -1):
            check_clock()
            states = slice(step * n, (step + 1) * n)
            later.append(by_end @ of_controls[states, step * width : (step + 1) * width])
            by_end = by_end @ of_states[states, states] + by_starts[:, states]
        return weights @ self._by_controls + sparse.hstack(later[::-1], "csr")

    def _weights(self, rows: Rows) -> sparse.csr_matrix:
        """Each row as a sum over [step, probe, constraint of any kind]."""
        paths, integrals, finals = map(len, self.steps.system.equations.constraints.values())
        widths = self.steps.widths
        shape = len(widths), len(PROBES), paths + integrals + finals
        index = np.arange(np.prod(shape)).reshape(shape)
        entries = Triplets()
        on_paths = rows.interpolation.tocoo()
        entries.add(on_paths.row, index[..., :paths].ravel()[on_paths.col], on_paths.data)
        first = len(rows.points)
        quadrature = np.outer(widths, _QUADRATURE)[..., None]
        entries.add(first + np.arange(integrals), index[..., paths : paths + integrals], quadrature)
        entries.add(first + integrals + np.arange(finals), index[-1, -1, paths + integrals :], 1.0)
        return entries.matrix(len(rows.sizes), index.size).tocsr()
