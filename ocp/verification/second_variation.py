"""The Lagrangian's second derivative on a basis of changes, as a share of J; and the directions in
which it curves down. Changes that move an active constraint are held back by penalties.

For most models it is formed whole. For a wide one only its products with vectors are, as
differences of gradients, and its least eigenvalue is sought by LOBPCG (Knyazev, SIAM J. Sci.
Comput. 23, 2001).
"""

import dataclasses
import warnings
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from ocp.dynamics.explicit_steps import Shot, Steps
from ocp.dynamics.extremal import Extremal
from ocp.dynamics.grids import stable_steps
from ocp.dynamics.hamiltonian import control_derivatives
from ocp.dynamics.linearisation import respond
from ocp.dynamics.scales import Scales
from ocp.dynamics.slices import Slice, control_forms
from ocp.dynamics.timeline import instants
from ocp.model.point import Instants
from ocp.model.system import System, equalities
from ocp.numerics.compiled import Array
from ocp.numerics.piecewise import gauss_rule, locate
from ocp.numerics.tableaus import RK4
from ocp.verification.variations import Variations

# The penalties, in shares of J for the squared share of the constraint's scale. Steps cannot
# follow a path constraint exactly.
_ON_TOTALS = 1e7
_ON_PATHS = 1e4
# A multiplier that is worth less than this share of J is a trace, and holds nothing back.
_TRACE = 1e-7
# The amount of a change by which gradients are differenced.
_DIFFERENCE = 1e-5
# Iterations of LOBPCG, each of which costs one gradient.
_ITERATIONS = 15


class WholeForm:
    """`active[interval, constraint]` says where the path constraints bind."""

    def __init__(
        self,
        system: System,
        extremal: Extremal,
        scales: Scales,
        variations: Variations,
        active: np.ndarray,
    ) -> None:
        response = respond(
            system, dataclasses.replace(extremal, policy=variations.ramped()), variations.changes()
        )
        curvature = response.curvature + np.diag(_of_switches(system, extremal, variations))
        curvature = np.nan_to_num(curvature + curvature.T) / 2 / scales.objective
        on_paths, on_ends = _penalties(
            system, extremal, scales, active, response.at, response.weights
        )
        rows = np.concatenate(
            [
                np.sqrt(on_ends)[:, None] * np.concatenate([response.integral, response.final]),
                (response.path * np.sqrt(on_paths)[..., None])[on_paths > 0],
            ]
        )
        self._penalty = rows.T @ rows
        self._form = curvature + self._penalty

    def along(self, amounts: Array) -> tuple[float, float]:
        """The second derivative in this direction, and the penalties' part of it."""
        return amounts @ self._form @ amounts, amounts @ self._penalty @ amounts

    def least(self, used: np.ndarray) -> Iterator[Array]:
        """The direction of least curvature among these changes, if that is negative."""
        values, vectors = np.linalg.eigh(self._form[np.ix_(used, used)])
        if values[0] < 0:
            yield vectors[:, 0]


class FormByProducts:
    """As `WholeForm`, for a model that explicit steps can follow."""

    def __init__(
        self,
        system: System,
        extremal: Extremal,
        scales: Scales,
        variations: Variations,
        active: np.ndarray,
    ) -> None:
        pieces = variations.edges
        edges = stable_steps(system, extremal.policy, extremal.states, pieces, np.iinfo(int).max)
        assert edges is not None
        nodes, weights = gauss_rule(4)
        probes = (*nodes, 1.0) if system.equations.constraints["path"] else ()
        self._steps = steps = Steps(system, edges, RK4, probes)
        self._size = scales.objective
        self._piece = locate(pieces, edges[:-1] + steps.widths / 2)
        self._changes = variations.matrix
        self._controls = variations.ramped()(*steps.at)
        self._shot = steps.forward(self._controls)

        multipliers = extremal.multipliers
        self._on_ends = np.append(multipliers.integral, multipliers.final)
        self._on_paths = np.zeros(self._shot.path.shape)
        at = instants(edges, probes or (1.0,))
        durations = np.outer(steps.widths, np.append(weights, 0) if probes else 0)
        if probes:
            self._on_paths = multipliers.path(*at) * durations[..., None]
            self._on_paths[-1, -1] = multipliers.path_end
        flat = Instants(at.times.ravel(), at.inside.ravel())
        on_paths, self._holding_ends = _penalties(
            system, extremal, scales, active, flat, durations.ravel()
        )
        self._holding_paths = on_paths.reshape(self._on_paths.shape)
        self._gradient = self._gradient_at(self._shot, 0.0, 0.0)

        found = control_derivatives(system, extremal, instants(pieces, (0.5,)))
        squares = self._changes.power(2).T.tocsr()
        widths = np.diff(pieces)[:, None]
        shifting = np.isin(np.arange(squares.shape[0]), variations.switching)
        # A jump that shifts takes no new values, so H's curvature in the controls does not act.
        own = squares @ (widths * found.curvature[:, 0]).ravel()
        self._diagonal = (_of_switches(system, extremal, variations) - shifting * own) / self._size
        usual = np.abs(own) + squares @ (widths * found.terms[:, 0] / scales.controls).ravel() / 20
        usual = np.where(shifting, np.abs(self._diagonal), np.nan_to_num(usual) / self._size)
        self._units = 1 / np.sqrt(usual + 1e-12)

    def _gradient_at(self, shot: Shot, on_paths: Array | float, on_ends: Array | float) -> Array:
        slopes = self._steps.backward(shot, self._on_paths + on_paths, self._on_ends + on_ends)
        by_piece = np.zeros((self._piece[-1] + 1, self._controls.shape[-1]))
        np.add.at(by_piece, self._piece, slopes.controls.sum(axis=1))
        return by_piece.ravel() @ self._changes / self._size

    def _product(self, amounts: Array, penalised: bool) -> tuple[Array, float]:
        step = _DIFFERENCE / (np.abs(amounts).max() + 1e-300)
        change = (self._changes @ (step * amounts)).reshape(-1, self._controls.shape[-1])
        shot = self._steps.forward(self._controls + change[self._piece, None])
        moves = shot.path - self._shot.path, shot.ends - self._shot.ends
        pulls = (
            penalised * self._holding_paths * moves[0],
            penalised * self._holding_ends * moves[1],
        )
        gradient = self._gradient_at(shot, self._size * pulls[0], self._size * pulls[1])
        penalty = ((pulls[0] * moves[0]).sum() + pulls[1] @ moves[1]) / step**2
        return np.nan_to_num((gradient - self._gradient) / step) + self._diagonal * amounts, penalty

    def along(self, amounts: Array) -> tuple[float, float]:
        product, penalty = self._product(amounts, True)
        return float(amounts @ product), penalty

    def least(self, used: np.ndarray) -> Iterator[Array]:
        """The penalties only add curvature, and slow the search. So they come in only if there is
        a way down without them."""
        start = np.random.default_rng(0).normal(size=(np.count_nonzero(used), 1))
        value, vector = self._search(used, start, False)
        if value < 0 and (self._holding_paths.any() or self._holding_ends.any()):
            value, vector = self._search(used, vector, True)
        if value < 0:
            yield self._units[used] * vector.ravel()

    def _search(self, used: np.ndarray, start: Array, penalised: bool) -> tuple[float, Array]:
        from scipy.sparse.linalg import LinearOperator, lobpcg  # slow to import

        spread = sparse.diags(self._units, format="csc")[:, used]

        def product(scaled: Array) -> Array:
            return self._product(spread @ scaled.ravel(), penalised)[0] @ spread

        form = LinearOperator((len(start), len(start)), matvec=product, dtype=float)
        # It warns when it has not converged, and a rough eigenvalue is all that is wanted.
        with warnings.catch_warnings(action="ignore"):
            values, vectors = lobpcg(form, start, largest=False, tol=0.02, maxiter=_ITERATIONS)
        return values[0], vectors


def _of_switches(system: System, extremal: Extremal, variations: Variations) -> Array:
    """For each change, what a late jump costs by itself: how fast H's preference for the new value
    grows."""
    stiffness = np.zeros(len(variations.least))
    for index, switch in zip(variations.switching, variations.switches, strict=True):
        step = switch.reach / 20
        times = switch.time + np.array([-step, step])
        at = Instants(times, times)
        if control_forms(system.equations).quadratic[switch.control]:
            slope, curvature, _ = (
                part[:, switch.control] for part in control_derivatives(system, extremal, at)
            )
            middle = (switch.before + switch.after) / 2 - extremal.policy(*at)[:, switch.control]
            preference = (slope + curvature * middle) * (switch.before - switch.after)
        else:
            h = Slice(system, extremal, (switch.control,), at)
            old, new = (
                h(np.full((2, 1), value)).value.ravel() for value in (switch.before, switch.after)
            )
            preference = old - new
        stiffness[index] = np.diff(preference).item() / (2 * step) * switch.reach**2
    return stiffness


def _penalties(
    system: System,
    extremal: Extremal,
    scales: Scales,
    active: np.ndarray,
    at: Instants,
    weights: Array,
) -> tuple[Array, Array]:
    """On the squared moves of the path constraints at these instants, which have these quadrature
    `weights`; and on those of the integral and the final ones."""
    multipliers = extremal.multipliers
    trace = _TRACE * scales.objective
    prices = np.append(multipliers.integral, multipliers.final)
    sizes = np.append(scales.constraints["integral"], scales.constraints["final"])
    equal = np.append(equalities(system, "integral"), equalities(system, "final"))
    on_ends = _ON_TOTALS / sizes**2 * (equal | (np.abs(prices) * sizes > trace))
    mass = np.abs(multipliers.path(*at)) * weights[:, None]
    mass *= active[locate(extremal.policy.edges, at.inside)]
    mass = np.where(equalities(system, "path"), weights[:, None], mass)
    sizes = scales.constraints["path"]
    mass[-1] += multipliers.path_end * (multipliers.path_end * sizes > trace)
    return _ON_PATHS * mass / (mass.sum(axis=0) + 1e-300) / sizes**2, on_ends
