"""R0 by the next-generation matrix (van den Driessche and Watmough, Math. Biosci. 180, 2002)."""

import dataclasses
import functools
import itertools
from dataclasses import dataclass

import casadi as ca
import numpy as np

from ocp.dynamics.breaks import model_edges
from ocp.epidemic.equilibria import Field, followed, settle, steady, steady_inputs
from ocp.errors import InputError
from ocp.model.infection import Infection, find_infection
from ocp.model.new_infections import self_feeding
from ocp.model.problem import Problem, section_of, system_of
from ocp.model.system import System
from ocp.model.transmission import transmission_of
from ocp.numerics.compiled import Array, Pointwise, column
from ocp.numerics.deadline import OutOfTimeError, check_clock
from ocp.solving.given_policy import Controls, constant_controls

_STEP = 1e-5
_ROUNDING = 1e-10
_NEAR_ONE = 1e-4


@dataclass(frozen=True, eq=False)
class DiseaseFree:
    """`attracting` says whether it is stable while there is no disease, as R0 presumes."""

    states: Array
    continuum: bool
    attracting: bool
    at_rest: bool


class NextGeneration:
    """F, the Jacobian of new infections, and V, that of the other flows out of infected states."""

    def __init__(
        self, problem: Problem, infection: Infection, controls: Controls | None = None
    ) -> None:
        self.problem = problem
        self.infection = infection
        self.controls = controls
        self.equations = equations = system_of(problem).equations
        self.given = section_of(problem, "epidemic").get("disease_free", {})
        given = [
            equations.constant(own, f"epidemic.disease_free.{name}")
            for name, own in self.given.items()
        ]
        self._given = Pointwise([ca.SX.sym("unused"), equations.p], values=column(given))
        self.infected = np.isin(np.arange(equations.x.numel()), infection.infected)
        self.new = steady(equations, infection.new)
        self.hosts = list(transmission_of(system_of(problem)).susceptible)
        self.moves = self.new - steady(equations, equations.rates)[infection.infected]
        infected = equations.x[infection.infected]
        self._jacobians = {
            "new": ca.jacobian(self.new, infected).T,
            "moves": ca.jacobian(self.moves, infected).T,
        }
        self._matrices = Pointwise(steady_inputs(equations), **self._jacobians)

    def first_field(self, system: System, controls: Array) -> Field:
        """The rates as they are when transmission begins: at the start, or after a step."""
        first = Field(system, controls)
        later = (
            Field(system, controls, time)
            for time in ([] if self._transmits(first) else model_edges(system, system.end)[1:-1])
        )
        return next(filter(self._transmits, later), first)

    def _transmits(self, field: Field) -> bool:
        new, _ = self.matrices(
            field, np.where(field.system.initial > 0, field.system.initial, 1e-3 * field.size)
        )
        return bool(new.any())

    def at(self, system: System, controls: Array) -> float | None:
        """R0, if it is defined."""
        field = self.first_field(system, controls)
        state = self.disease_free(field)
        return self.checked(field, state.states)[0] if state and state.attracting else None

    def disease_free(self, field: Field) -> DiseaseFree | None:
        """Start from the initial state with the infected removed, and let the rest settle."""
        free = ~self.infected
        start = np.where(self.infected, 0, field.system.initial)
        given = list(map(self.problem.states.index, self.given))
        start[given] = self._given(np.zeros(1), field.system.p).values
        free[given] = False
        moving = free & ~field.counters
        starts = itertools.chain(
            [(start, free), (start, moving)],
            ((states, moving) for states in followed(field, start, moving)),
            ((np.where(free, growth * start, start), free) for growth in (30, 1e4)),
        )
        fallback = None
        for number, (first, moving) in enumerate(starts):
            settled = settle(field, first, moving)
            if settled is None:
                continue
            states, continuum = settled
            rates, jacobian = field(states)
            values = np.linalg.eigvals(jacobian[np.ix_(moving, moving)])
            attracting = bool(
                (values.real <= 1e-10 * np.abs(values).max(initial=0)).all()
                and (states.any() or not start.any())
                and (states.min() >= 0 or start.min() < 0)
            )
            found = DiseaseFree(
                states, continuum, attracting, field.at_rest(states, ~field.counters)
            )
            if rates[self.infected].any() and not self.given:
                return None
            # Newton's method may leap to a state at which a population has died out, though it
            # would not.
            lost = (start[self.hosts] > 0) & (states[self.hosts] == 0)
            if attracting and (not lost.any() or number > 1):
                return found
            fallback = found if attracting else fallback or found
        return fallback

    def matrices(self, field: Field, states: Array) -> tuple[Array, Array]:
        size = len(self.infection.infected)
        found = field.evaluate(self._matrices, states)
        return found.new.reshape(size, size), found.moves.reshape(size, size)

    def matrices_along(self, field: Field, states: Array, clocks: Array) -> tuple[Array, Array]:
        """F[..., row, column] and V, at many instants."""
        found = self._in_time(states, clocks, np.append(field.controls, field.system.p))
        shape = (*states.shape[:-1], -1, len(self.infection.infected))
        return found.new.reshape(shape), found.moves.reshape(shape)

    @functools.cached_property
    def _in_time(self) -> Pointwise:
        equations = self.equations
        inputs = [equations.x, equations.clocks, ca.vertcat(equations.u, equations.p)]
        return Pointwise(inputs, **self._jacobians)

    def number(self, field: Field, states: Array) -> float | None:
        """The spectral radius of F/V; None unless the infected, left alone, would die out."""
        new, moves = self.matrices(field, states)
        if not np.isfinite([new, moves]).all() or np.linalg.eigvals(moves).real.min() <= 0:
            return None
        return float(np.abs(np.linalg.eigvals(np.linalg.solve(moves, new))).max())

    def checked(self, field: Field, states: Array) -> tuple[float | None, str]:
        """R0 at a disease-free state, if van den Driessche and Watmough's conditions hold there and
        R0 - 1 has the sign of the growth rate; or else None, with the condition that fails."""
        new, moves = self.matrices(field, states)
        names = np.array(self.problem.states)
        infected = names[self.infection.infected]
        if not np.isfinite([new, moves]).all():
            return None, "the rates have no derivative at the disease-free state"
        rounding = _ROUNDING * max(np.abs(new).max(), np.abs(moves).max())
        jacobian = field(states).jacobian
        outside = np.abs(jacobian[self.infection.infected][:, ~self.infected]) > rounding
        if outside.any():
            row, source = np.argwhere(outside)[0]
            return (
                None,
                f"{names[~self.infected][source]} fills {infected[row]}, and is not among the "
                "infected",
            )
        if (new < -rounding).any():
            return (
                None,
                f"the new infections into {infected[np.argwhere(new < -rounding)[0, 0]]} are "
                "negative",
            )
        if (wrong := moves - np.diag(np.diag(moves)) > rounding).any():
            row, source = np.argwhere(wrong)[0]
            return (
                None,
                f"{infected[row]} loses in proportion to {infected[source]}, even when it is empty",
            )
        if (r0 := self.number(field, states)) is None:
            return None, "the infected would not die out even without new infections"
        active = ~field.counters
        growth = np.linalg.eigvals(jacobian[np.ix_(active, active)]).real.max(initial=0)
        grows = growth > max(rounding, _ROUNDING * np.abs(jacobian).max())
        if abs(r0 - 1) > _NEAR_ONE and grows != (r0 > 1) and not self.given:
            return (
                None,
                f"the number found, {r0:.4g}, does not go with the growth rate there, {growth:.3g}",
            )
        return r0, ""

    def indices(self, r0: float) -> dict[str, float]:
        """(dR0/dp)*(p/R0) by central differences, the disease-free state moving with p."""

        def moved(name: str, value: float) -> float:
            problem = self.problem.with_parameters(**{name: value})
            check_clock()
            number = self.at(system_of(problem), constant_controls(problem, self.controls))
            return np.nan if number is None else number

        indices = {}
        for name, value in self.problem.parameters.items():
            try:
                change = (
                    moved(name, value * (1 + _STEP)) - moved(name, value * (1 - _STEP))
                    if value
                    else 0.0
                )
            except InputError:  # the parameter is at the edge of what the model allows
                change = np.nan
            indices[name] = round(change / (2 * _STEP * r0), 8) + 0.0
        return indices


def next_generation(problem: Problem, controls: Controls | None = None) -> NextGeneration | None:
    """With the first reading of the new infections that gives an R0, or else with the usual one.
    None if nothing is infected."""
    infection = find_infection(problem)
    if not infection.infected:
        return None
    system = system_of(problem)
    usual = NextGeneration(problem, infection, controls)
    if "new_infections" in section_of(problem, "epidemic"):
        return usual
    field = usual.first_field(system, constant_controls(problem, controls))
    try:
        state = usual.disease_free(field)
    except OutOfTimeError:  # whoever asks for R0 next will say so
        return usual
    if not (state and state.attracting) or usual.checked(field, state.states)[0] is not None:
        return usual
    note = (
        "Every gain of the infected that is no transfer among them counts as a new infection, as "
        "they "
        "would not die out otherwise; set [epidemic] new_infections to say otherwise."
    )
    new = column(self_feeding(transmission_of(system).flows, infection.infected))
    kept = tuple(text for text in infection.notes if not text.startswith("No inflow"))
    wider = NextGeneration(
        problem, dataclasses.replace(infection, new=new, notes=(*kept, note)), controls
    )
    return wider if wider.checked(field, state.states)[0] else usual
