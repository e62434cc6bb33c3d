"""The means of the data and their exact derivatives, by the forward sensitivity equations.

With S = dx/dtheta, S' = f_x S + f_z Z + f_theta, where Z = S(t - tau) - x'(t - tau) dtau. At a
break that moves by db, S gains (f before - f after) db; an event maps it by its Jacobian too
(Galan, Feehery and Barton, Appl. Numer. Math. 31, 1999).
"""

import functools
from typing import NamedTuple

import casadi as ca
import numpy as np

from ocp.dynamics.breaks import feature_edges, model_edges
from ocp.dynamics.deferred_correction import NODES, Flow
from ocp.dynamics.integration import Integration
from ocp.dynamics.jumps import jump_map
from ocp.dynamics.timeline import instants, merge, with_shifts
from ocp.dynamics.trajectory import delayed_values
from ocp.fitting.linear_sensitivities import solve_linear
from ocp.fitting.observation import Observation
from ocp.model.point import Instants
from ocp.model.system import System
from ocp.numerics.compiled import Array, Pointwise
from ocp.numerics.piecewise import Piecewise

# Pieces that the first try has, which suits a batch of the integrator.
_FIRST_PIECES = 6
# With no more states than the first, and more sensitivities than the second, they are found in
# turn.
_SMALL = 16
_FEW = 10


class Prediction(NamedTuple):
    """For each series, [row, 0] is its mean and [row, 1:] the derivatives."""

    series: list[Array]
    states: Piecewise


class Sensitivities:
    """All is in terms of `given`: the estimates' values, and their slopes by theta."""

    def __init__(self, observation: Observation) -> None:
        self.observation = observation
        equations = observation.equations
        self.equations = equations
        self.count = len(observation.names)
        self._estimates = observation.map.symbols
        self._slopes = ca.SX.sym("slope", self.count)
        self._given = ca.vertcat(self._estimates, self._slopes)
        self._S, self._Z = (
            ca.SX.sym("S", own.numel(), self.count) for own in (equations.x, equations.z)
        )
        self._y = ca.vertcat(equations.x, ca.vec(self._S))
        self._inputs = ca.vertcat(equations.inputs, ca.vec(self._Z))
        rates = self._with_derivatives(equations.rates)
        both = [self._y, self._inputs, self._given]
        plain = observation.in_estimates(equations.rates)
        smooth = not (
            equations.lags or equations.jumps or self.observation.enter(equations.crossings).any()
        )
        self.in_turn = smooth and equations.x.numel() <= _SMALL and self._S.numel() > _FEW
        if self.in_turn:
            self.flow = Flow(equations.x, self._inputs, self._given, plain)
            self.linearised = Pointwise(
                [equations.x, self._inputs, self._given],
                by_states=ca.jacobian(plain, equations.x).T,
                forcing=self._by_theta(equations.rates).T,
            )
        else:
            self.flow = Flow(self._y, self._inputs, self._given, rates)
        self.local = Pointwise(
            both, rates=rates, readings=self._with_derivatives(observation.readings)
        )
        own = equations.settings
        crossings = equations.crossings
        self.constants = Pointwise(
            [ca.SX(0, 1), self._given],
            initial=self._with_derivatives(equations.initial),
            **{
                key: self._by_theta(own[key]).T for key in ("delays", "series_delays", "jump_times")
            },
        )
        self.in_time = Pointwise(
            [equations.clocks, self._given],
            history=self._by_theta(equations.history).T,
            history_rate=observation.in_estimates(ca.jacobian(equations.history, equations.t)),
            crossings=observation.in_estimates(crossings),
            crossing_rates=observation.in_estimates(ca.jacobian(crossings, equations.t)),
            crossing_moves=self._by_theta(crossings).T,
        )
        self.event = functools.cache(self._event)

    def _by_theta(self, expression: ca.SX) -> ca.SX:
        return ca.mtimes(
            ca.jacobian(self.observation.in_estimates(expression), self._estimates),
            ca.diag(self._slopes),
        )

    def _with_derivatives(self, expression: ca.SX) -> ca.SX:
        own = self.observation.in_estimates(expression)
        moving = ca.vertcat(self.equations.x, self.equations.z)
        through = ca.mtimes(ca.jacobian(own, moving), ca.vertcat(self._S, self._Z))
        return ca.cse(ca.vertcat(own, ca.vec(through + self._by_theta(expression))))

    def _event(self, kinds: tuple[int, ...]) -> Pointwise:
        after = jump_map(self.equations, kinds).after
        by_time = self.observation.in_estimates(ca.jacobian(after, self.equations.t))
        return Pointwise(
            [self._y, self._inputs, self._given],
            after=self._with_derivatives(after),
            by_time=by_time,
        )

    def predict(
        self, values: Array, slopes: Array, tolerance: float, like: Piecewise | None, most_cuts: int
    ) -> Prediction:
        """`like` is an earlier solution, whose pieces are a good first try."""
        run = _Run(self, self.observation.map.system_at(values), np.append(values, slopes))
        states = run.integrate(tolerance, like, most_cuts)
        at = self.observation.instants
        readings = self.local(states(*at), run.inputs(at, states), run.given).readings
        readings = readings.reshape(len(readings), 1 + self.count, -1).transpose(0, 2, 1)
        return Prediction(self.observation.means(readings), states)


class _Run:
    def __init__(self, model: Sensitivities, system: System, given: Array) -> None:
        self.model = model
        self.system = system
        self.given = given
        self.policy = model.observation.policy
        constants = vars(model.constants(np.empty(0), given))
        self.initial = constants.pop("initial")
        self.moves = {key: own.reshape(-1, model.count) for key, own in constants.items()}

    def integrate(self, tolerance: float, like: Piecewise | None, most_cuts: int) -> Piecewise:
        system = self.system
        n = self.system.n
        breaks = self._moving_breaks()
        edges = with_shifts(merge(feature_edges(system, system.end), breaks), system.state_delays)
        earlier = like.edges if like else edges[[0, -1]]
        count = max(_FIRST_PIECES, int(0.9 * (len(earlier) - len(edges))))
        tried = np.interp(
            np.linspace(0, len(earlier) - 1, count + 1), np.arange(len(earlier)), earlier
        )
        sizes = (
            np.abs(system.initial)
            if like is None
            else np.abs(like.final[:n]) / 100 + np.abs(system.initial)
        )
        sizes = np.where(sizes > 0, sizes, sizes[sizes > 0].min(initial=1.0))
        carried = 0 if self.model.in_turn else self.model.count
        integration = Integration(
            self.model.flow,
            self.given,
            self.inputs,
            typical=np.tile(sizes, 1 + carried),
            tolerance=tolerance,
            floor=np.append(np.full(n, 1e-14), np.ones(n * carried)),
            delay=system.state_delays.min(initial=np.inf),
            most_cuts=most_cuts,
        )
        events = dict(system.jumps)
        jumps = [
            (
                time,
                functools.partial(
                    self._jump, integration, time, events.get(time, ()), breaks.get(time)
                ),
            )
            for time in {*events, *breaks}
        ]
        initial = self.initial[: n * (1 + carried)]
        found = integration.run(merge(edges, tried, spacing=1e-4), initial, jumps)
        return self._with_sensitivities(found) if self.model.in_turn else found

    def _with_sensitivities(self, states: Piecewise) -> Piecewise:
        n = self.system.n
        at = instants(states.edges, NODES[1:])
        local = self.model.linearised(states.at(NODES[1:]), self.inputs(at, states), self.given)
        shape = (*at.times.shape, n, -1)
        initial = self.initial[n:].reshape(-1, n).T
        by_states = np.nan_to_num(local.by_states).reshape(shape)
        found = solve_linear(
            np.diff(states.edges), by_states, local.forcing.reshape(shape), initial
        )
        by_parameter = found.swapaxes(-1, -2).reshape(*found.shape[:2], -1)
        return Piecewise.through(
            states.edges, NODES, np.concatenate([states.at(NODES), by_parameter], axis=-1)
        )

    def inputs(self, at: Instants, past: Piecewise) -> Array:
        system = self.system
        n = self.system.n
        count = self.model.count
        shape = at.times.shape
        own = system.layout.join_inputs(
            system.clocks(at),
            np.broadcast_to(system.baseline, (*shape, system.m)),
            delayed_values(system, self.policy, past, at),
        )
        changes = np.zeros((*shape, count, len(system.delays)))
        for delay, lags, sources in system.lag_groups:
            then = at.shifted(-delay)
            known = np.zeros((*shape, count, n + system.m))
            rates = np.zeros((*shape, n + system.m))
            known[..., :n] = past(*then)[..., n:].reshape(*shape, count, n)
            if self.moves["delays"][lags].any():
                rates[..., :n] = past.select(slice(n)).derivative()(*then)
            if (early := then.inside < system.start).any():
                local = self.model.in_time(
                    system.clocks(Instants(then.times[early], then.inside[early])), self.given
                )
                known[early] = local.history.reshape(early.sum(), -1, count).transpose(0, 2, 1)
                rates[early] = local.history_rate
            changes[..., lags] = (
                known[..., sources] - rates[..., None, sources] * self.moves["delays"][lags].T
            )
        return np.concatenate([own, changes.reshape(*shape, -1)], axis=-1)

    def _moving_breaks(self) -> dict[float, Array]:
        """Each time at which the rates jump and that moves with theta, with its derivative."""
        system = self.system
        moves = self.moves
        gap = 1e-9 * (self.system.end - self.system.start)
        if not self.model.observation.timed.any() and not system.equations.crossings.numel():
            return {}
        found = list(zip(system.jump_times, moves["jump_times"], strict=True))
        for time, move in [(system.start, 0.0), *found]:
            found += [
                (time + delay, move + own)
                for delay, own in zip(system.delays, moves["delays"], strict=True)
            ]
        for series, delay, own in zip(
            system.equations.series, system.series_delays, moves["series_delays"], strict=True
        ):
            found += [
                (time + delay, own)
                for time in series.knots(system.start - delay, system.end - delay)
                if own.any()
            ]
        if system.equations.crossings.numel() and len(
            edges := model_edges(system, system.end)[1:-1]
        ):
            local = self.model.in_time(system.clocks(Instants(edges, edges)), self.given)
            shifts = (
                local.crossing_moves.reshape(*local.crossings.shape, -1)
                / -local.crossing_rates[..., None]
            )
            rows, own = np.nonzero(np.abs(local.crossings) < gap * np.abs(local.crossing_rates))
            found += list(zip(edges[rows], shifts[rows, own], strict=True))
        breaks: dict[float, Array] = {}
        for time, move in found:
            if move.any() and system.start < time < system.end - gap:
                same = (own for own in (*dict(system.jumps), *breaks) if abs(own - time) < gap)
                breaks.setdefault(next(same, float(time)), move)
        return breaks

    def _jump(
        self,
        integration: Integration,
        time: float,
        kinds: tuple[int, ...],
        move: Array | None,
        y: Array,
    ) -> Array:
        n = self.system.n
        nudge = 1e-9 * (self.system.end - self.system.start)

        def inputs(side: int) -> Array:
            return self.inputs(
                Instants(np.array([time]), np.array([time + side * nudge])), integration.so_far(y)
            )[0]

        def drift(side: int) -> Array:
            rates = self.model.local(y, inputs(side), self.given).rates[:n]
            return np.append(
                np.zeros(n), np.outer(np.zeros(self.model.count) if move is None else move, rates)
            )

        y = y + drift(-1)
        if kinds:
            made = self.model.event(kinds)(
                y, inputs(-1 if time > self.system.start else 1), self.given
            )
            y = made.after + (
                0 if move is None else np.append(np.zeros(n), np.outer(move, made.by_time))
            )
        return y - drift(1)
