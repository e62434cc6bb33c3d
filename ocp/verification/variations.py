"""A basis of small changes that a policy's bounds allow, and the policy after such a change."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ocp.dynamics.breaks import hold_edges, model_edges
from ocp.dynamics.extremal import Extremal
from ocp.dynamics.hamiltonian import control_derivatives
from ocp.dynamics.linearisation import Changes
from ocp.dynamics.scales import Scales
from ocp.dynamics.slices import control_forms
from ocp.dynamics.timeline import instants, merge
from ocp.model.system import System
from ocp.numerics.compiled import Array
from ocp.numerics.piecewise import Piecewise, gauss_rule, lobatto_nodes, locate
from ocp.numerics.triplets import Triplets
from ocp.verification.samples import SWITCH

# Stretches of time for one control, and changes in all. A saddle shows on a coarse basis, as
# curvature that is negative only for fast changes makes H itself nonconvex.
_CELLS = 16
_MOST_CHANGES = 240
_SLICES = 32
# A control counts as free where it has this share of its peak as room on both sides.
_FREE = 1e-3
# A jump is looked for, and smoothed, over this share of the horizon.
_BLUR = 1 / 400
# The share of the horizon by which a jump or the final time is moved at most.
_SHIFT = 0.05


class Switch(NamedTuple):
    control: int
    time: float
    before: float
    after: float
    reach: float


class Variations:
    """Each change is scaled so that any multiple from `least` to 1 of it is within the bounds.

    There are three kinds: a free control moves over one stretch of time; a jump shifts; the final
    time moves. A control that rests on a bound without being pressed there moves one way only.
    The sparse `matrix` takes amounts of the changes to that of the controls[piece, control]. With
    `many`, each control has its full number of stretches, however many controls there are.
    """

    def __init__(
        self, system: System, extremal: Extremal, scales: Scales, tol: float, *, many: bool
    ) -> None:
        self.system = system
        self._most_changes = _CELLS * system.m if many else _MOST_CHANGES
        self.policy = extremal.policy
        self.horizon = extremal.end - system.start
        self.half_width = _BLUR * self.horizon
        self.switches = find_switches(system, extremal, scales)
        sides = [s.time + side * self.half_width for s in self.switches for side in (-1, 1)]
        even = np.linspace(system.start, extremal.end, _SLICES + 1)
        self.edges = edges = merge(merge(self.policy.edges, sides), even, spacing=1e-3)
        middles = (edges[:-1] + edges[1:]) / 2
        shifts = Triplets()
        self._sudden = np.zeros(len(middles), bool)
        for index, switch in enumerate(self.switches):
            within = np.flatnonzero(np.abs(middles - switch.time) < self.half_width)
            area = (switch.before - switch.after) * switch.reach
            shifts.add(within * system.m + switch.control, index, area / (2 * self.half_width))
            self._sudden[within] = True
        both_ways, one_way = (
            self._in_cells(room * ~self._sudden[:, None], scales)
            for room in self._room(extremal, scales, tol)
        )
        self._moves = sparse.hstack([both_ways, one_way], "csc")
        rows, moves = self._moves.shape
        self._last_break = model_edges(system, extremal.end)[-2]
        room = min(extremal.end - system.end_range[0], system.end_range[1] - extremal.end)
        free_end = room > _FREE * self.horizon
        others = shifts.matrix(rows, len(self.switches) + int(free_end))
        self.matrix = sparse.hstack([self._moves, others], "csc")
        self._stretch = np.zeros(self.matrix.shape[1])
        self._stretch[-1:] = free_end * min(room / (extremal.end - self._last_break), _SHIFT)
        self.least = np.full(len(self._stretch), -1.0)
        self.least[both_ways.shape[1] : moves] = 0
        self.switching = moves + np.arange(len(self.switches))

    def changes(self) -> Changes:
        controls = self.matrix.toarray().reshape(len(self._sudden), self.system.m, -1)
        return Changes(self.edges, controls, self._stretch, self._sudden)

    def _room(self, extremal: Extremal, scales: Scales, tol: float) -> tuple[Array, Array]:
        """On each piece, how far each control can move either way; and, where it rests unpressed
        on a bound, how far inward."""
        system = self.system
        spans = scales.controls
        at = instants(self.edges, lobatto_nodes(5))
        u = self.policy(*at)
        slope = control_derivatives(system, extremal, at).slope
        down = (u - system.lower).min(axis=1)
        up = (system.upper - u).min(axis=1)
        pressure = np.abs(slope).max(axis=1) * spans * self.horizon / scales.controllable
        for control in system.held:
            period = locate(hold_edges(system, control, extremal.end), at.inside[:, 0])
            pressed = np.bincount(period, pressure[:, control] > tol)
            pressure[:, control] = np.where(pressed[period] > 0, np.inf, 0)
        room = np.clip(np.minimum(down, up), 0, spans)
        inward = np.where(down < up, np.minimum(up, spans), -np.minimum(down, spans))
        return room, np.where((room < _FREE * spans) & (pressure <= tol), inward, 0)

    def _in_cells(self, room: Array, scales: Scales) -> sparse.csc_matrix:
        """Changes by this room, over cells that share out the free time."""
        system = self.system
        edges = self.edges
        free = np.abs(room) > _FREE * np.minimum(self.policy.peak, scales.controls)
        time = free * np.diff(edges)[:, None]
        if not (moving := np.flatnonzero(time.any(axis=0))).size:
            return sparse.csc_matrix((room.size, 0))
        shares = (time[:, moving] / time[:, moving].sum(axis=0)).mean(axis=1)
        count = max(2, min(_CELLS * min(len(moving), 2), self._most_changes // len(moving)))
        cells = np.tile(((np.cumsum(shares) - shares / 2) * count).astype(int)[:, None], system.m)
        for control in system.held:
            period = locate(hold_edges(system, control, edges[-1]), (edges[:-1] + edges[1:]) / 2)
            cells[:, control] = cells[period.searchsorted(period), control]
        piece, owner = np.nonzero(free)
        _, change = np.unique(owner * (count + 1) + cells[piece, owner], return_inverse=True)
        entries = room[piece, owner], (piece * system.m + owner, change)
        return sparse.csc_matrix(entries, (room.size, change.max() + 1))

    def ramped(self) -> Piecewise:
        """The policy with a ramp for each jump, along which derivatives add up to differences."""
        if not self.switches:
            return self.policy
        nodes = lobatto_nodes(4)
        at = instants(self.edges, nodes)
        values = self.policy(*at)
        for switch in self.switches:
            near = np.abs(at.inside - switch.time) < self.half_width
            share = (at.times - switch.time) / self.half_width
            values[near, switch.control] = np.interp(
                share[near], [-1, 1], [switch.before, switch.after]
            )
        return Piecewise.through(self.edges, nodes, values)

    def warp(self, amounts: Array, times: Array) -> Array:
        return times + amounts @ self._stretch * np.maximum(times - self._last_break, 0)

    def apply(self, amounts: Array) -> Piecewise:
        """The policy after this much of each change."""
        moved = [
            s.time + s.reach * a
            for s, a in zip(self.switches, amounts[self.switching], strict=True)
        ]
        edges = merge(self.edges, moved)
        nodes = lobatto_nodes(4)
        at = instants(edges, nodes)
        moves = self._moves @ amounts[: self._moves.shape[1]]
        steps = Piecewise.steps(self.edges, moves.reshape(-1, self.system.m))
        values = self.policy(*at) + steps(*at)
        for switch, time in zip(self.switches, moved, strict=True):
            values[
                (at.inside > switch.time - self.half_width) & (at.inside < time), switch.control
            ] = switch.before
            values[
                (at.inside < switch.time + self.half_width) & (at.inside > time), switch.control
            ] = switch.after
        return Piecewise.through(self.warp(amounts, edges), nodes, values)


def find_switches(system: System, extremal: Extremal, scales: Scales) -> list[Switch]:
    """The jumps, sharp or blurred, of the controls in which H is not strictly convex."""
    policy = extremal.policy
    horizon = extremal.end - system.start
    curvature = control_derivatives(system, extremal, instants(policy.edges, (0.5,))).curvature
    may_jump = ~control_forms(system.equations).quadratic | (curvature <= 0).any(axis=(0, 1))
    if not (controls := np.flatnonzero(may_jump & np.isnan(system.hold))).size:
        return []
    even = np.linspace(system.start, extremal.end, round(2 / _BLUR) + 1)
    edges = merge(even, policy.edges)
    nodes, weights = gauss_rule(2)
    areas = np.cumsum(np.diff(edges)[:, None] * (weights @ policy(*instants(edges, nodes))), axis=0)
    on_even = policy(even)
    found = []
    for control in controls.tolist():
        area = np.interp(even, edges, np.append(0, areas[:, control]))
        values = on_even[:, control]
        rise = np.abs(values[3:] - values[:-3])
        times = list[tuple[float, float, float]]()
        while rise.max() > SWITCH * scales.controls[control] and len(times) < _CELLS:
            first = int(rise.argmax())
            before = values[first]
            after = values[first + 3]
            width = even[first + 3] - even[first]
            share = ((area[first + 3] - area[first]) / width - after) / (before - after)
            times.append((even[first] + np.clip(share, 0, 1) * width, before, after))
            rise[max(first - 7, 0) : first + 8] = 0
        marks = np.array([system.start, extremal.end, *(time for time, _, _ in times)])
        for time, before, after in times:
            gap = np.sort(np.abs(marks - time))[1]
            if gap > _BLUR * horizon:
                found.append(Switch(control, time, before, after, min(gap / 2, _SHIFT * horizon)))
    return found
