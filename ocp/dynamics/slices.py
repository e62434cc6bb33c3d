"""H as a function of a few controls, all else staying as it is along an extremal."""

from types import SimpleNamespace

import casadi as ca
import numpy as np

from ocp.dynamics.extremal import Extremal
from ocp.dynamics.hamiltonian import arguments, hamiltonian
from ocp.model.equations import Equations, per_model
from ocp.model.kinks import exact
from ocp.model.offsets import split_offset
from ocp.model.point import Instants
from ocp.model.system import System, equalities
from ocp.numerics.compiled import Array, Pointwise, any_along, column
from ocp.numerics.intervals import Enclosure


class ControlForms:
    """What H's form says of the controls. `blocks` are those that multiply one another, and
    `tied[block]` adds those that share a constraint with them. H is at most quadratic in the
    `quadratic` ones."""

    def __init__(self, equations: Equations) -> None:
        h = hamiltonian(equations, True)
        layout = equations.layout
        slots = np.flatnonzero(layout.sources >= equations.x.numel())
        owner = layout.sources[slots] - equations.x.numel()
        variables = equations.point[slots.tolist()]
        gradient = h.by(variables)
        count = equations.u.numel()

        def links(expressions: ca.SX) -> np.ndarray:
            """[expression, control]: whether the one depends on the other."""
            rows, columns = ca.jacobian_sparsity(expressions, variables).get_triplet()
            found = np.zeros((expressions.numel(), count), dtype=bool)
            found[rows, owner[columns]] = True
            return found

        coupled = np.eye(count, dtype=bool)
        np.logical_or.at(coupled, owner, links(gradient))
        self.blocks = _components(coupled)
        shared = links(equations.excess("path"))
        groups = _components(coupled | (shared.T @ shared))
        self.tied = {block: next(g for g in groups if block[0] in g) for block in self.blocks}
        second = ca.vertcat(ca.SX(0, 1), *ca.jacobian(gradient, variables).nonzeros())
        self.quadratic = ~any_along(links(ca.vertcat(second, exact(equations).arguments)), 0)


def _components(linked: np.ndarray) -> list[tuple[int, ...]]:
    linked = linked | linked.T
    while not np.array_equal(wider := (1.0 * linked @ linked) > 0, linked):
        linked = wider
    return sorted({tuple(np.flatnonzero(row).tolist()) for row in linked})


control_forms = per_model(ControlForms)


class _Slice:
    """The block's values at t enter H at t, and at t + delay through each group of `lags`."""

    def __init__(
        self, equations: Equations, block: tuple[int, ...], lags: tuple[tuple[int, ...], ...]
    ) -> None:
        h = hamiltonian(equations, True)
        layout = equations.layout
        v = ca.SX.sym("v", len(block))
        n = equations.x.numel()
        parts = ca.Function(
            "parts", [h.arguments, equations.p], [h.value, equations.excess("path"), h.mu]
        )
        groups = [list(range(layout.controls.start, layout.controls.stop))]
        groups += [[layout.delayed.start + lag for lag in group] for group in lags]
        given = ca.SX.sym("given", h.arguments.numel(), len(groups))
        within = ca.SX.sym("within", len(groups))
        value = ca.SX(0)
        excess = []
        multipliers = []
        self.constraints = []
        for shift, slots_read in enumerate(groups):
            replaced = given[:, shift]
            for slot in slots_read:
                if layout.sources[slot] - n in block:
                    replaced[slot] = v[block.index(layout.sources[slot] - n)]
            there, broken, mu = parts(replaced, equations.p)
            value += within[shift] * there
            for index in np.flatnonzero([ca.depends_on(g, v) for g in broken.elements()]).tolist():
                excess.append(within[shift] * broken[index])
                multipliers.append(mu[index])
                self.constraints.append(index)
        inputs = [ca.vertcat(ca.vec(given), within), equations.p]
        # All that does not depend on v is worked out once for each instant.
        value, _ = split_offset(value, v)
        core, symbols, known = ca.extract_parametric(
            ca.vertcat(value, *excess), ca.vertcat(*inputs)
        )
        made = {symbol.element_hash() for symbol in [*symbols, *v.elements()]}
        bare = [symbol for symbol in ca.symvar(core) if symbol.element_hash() not in made]
        self.prepare = Pointwise(
            inputs, known=column([*known, *bare]), multipliers=column(multipliers)
        )
        value = core[0]
        broken = core[1:, 0]
        gradient = ca.gradient(core[0], v)
        reduced = [v, column([*symbols, *bare]), ca.SX(0, 1)]
        self.at = Pointwise(reduced, value=value, gradient=gradient, excess=broken)
        self.hessian = Pointwise(reduced, value=ca.jacobian(gradient, v))
        self.value_bounds, self.gradient_bounds, self.excess_bounds = (
            Enclosure(reduced[:-1], part) for part in (value, gradient, broken)
        )


_slice = per_model(_Slice)


class Slice:
    """H in a block of controls at each of some instants, which `rows` pick out in the calls."""

    def __init__(
        self, system: System, extremal: Extremal, block: tuple[int, ...], at: Instants
    ) -> None:
        groups = [
            (delay, tuple(lags.tolist()))
            for delay, lags, sources in system.lag_groups
            if np.isin(sources - system.n, block).any()
        ]
        self.form = _slice(system.equations, block, tuple(lags for _, lags in groups))
        # A multiplier dips below 0 between nodes, where it would reward breaking its constraint.
        least = np.where(equalities(system, "path"), -np.inf, 0)
        now = arguments(system, extremal, at, least)
        given = [now]
        within = [np.isfinite(at.times)]
        for delay, _ in groups:
            within.append(at.inside + delay < extremal.end)
            given.append(
                np.where(
                    within[-1][:, None], arguments(system, extremal, at.shifted(delay), least), now
                )
            )
        prepared = self.form.prepare(np.column_stack([*given, *within]), system.p)
        self.known = prepared.known
        self.multipliers = prepared.multipliers
        self.controls = now[:, system.layout.controls][:, block]

    def __call__(self, values: Array, rows: np.ndarray | slice = slice(None)) -> SimpleNamespace:
        """H's `value` and `gradient`, and the `excess` of the constraints that the block enters."""
        return self.form.at(values, self.known[rows], np.empty(0))

    def hessians(self) -> Array:
        count, size = self.controls.shape
        return self.form.hessian(self.controls, self.known, np.empty(0)).value.reshape(
            count, size, size
        )
