"""What `scan --of` evaluates at each point, with no optimisation: R0, or an outcome of the
baseline."""

import contextlib
import time

import numpy as np

from ocp.dynamics.peaks import run_policy
from ocp.dynamics.trajectory import SimulationError, Trajectory, constant_policy
from ocp.epidemic.reproduction import next_generation
from ocp.epidemic.seasons import NoPeriodicNumberError, Seasons, clocks_read, period_of
from ocp.errors import InputError
from ocp.model.point import PointLayout
from ocp.model.problem import Problem, dynamics_alone, from_document, system_of
from ocp.numerics.deadline import OutOfTimeError, limited_to
from ocp.studies.scan_point import ScanPoint, has_orders, sampled_curves
from ocp.threads import one_at_a_time

EVALUATED = "evaluated"
R0 = "R0"


class NoValueError(ArithmeticError):
    """The message says why."""


class Outcome:
    """`of` is "R0", or anything that a terminal cost could be, such as max(I) or R(30)/N."""

    @one_at_a_time
    def __init__(self, problem: Problem, of: str, centre: dict[str, float]) -> None:
        if not isinstance(of, str) or not of.strip():
            raise InputError('of: expected "R0", or an expression such as "max(I)".')
        self.is_reproduction = of.strip() == R0 and R0 not in problem.states
        self.problem = (
            dynamics_alone(problem) if self.is_reproduction else _with_outcome(problem, of)
        )
        if self.is_reproduction:
            # Who infects whom is read in the middle of the ranges, where no rate is likely to be
            # zero.
            with contextlib.suppress(InputError):
                self.problem = self.problem.with_parameters(**centre)
            self.generation = next_generation(self.problem)
            if self.generation is None or self.generation.infection.new.is_zero():
                raise InputError(
                    "of R0: no new infections were found in the equations. Give them under "
                    "[epidemic]; "
                    "`ocp analyze` shows what is read."
                )

    @one_at_a_time
    @np.errstate(all="ignore")
    def at(self, parameters: dict[str, float], time_limit: float | None) -> ScanPoint:
        began = time.perf_counter()
        value = None
        curves = None
        message = ""
        try:
            with limited_to(time_limit or np.inf):
                problem = self.problem.with_parameters(**parameters)
                if self.is_reproduction:
                    value = self._r0(problem)
                else:
                    path = _simulated(problem)
                    value = path.objective
                    curves = sampled_curves(problem, path) if has_orders(problem) else None
        except OutOfTimeError:
            message = "the time limit passed"
        except (InputError, SimulationError, NoValueError, NoPeriodicNumberError) as error:
            message = str(error)
        status = "failed" if value is None else EVALUATED
        return ScanPoint(
            parameters,
            status,
            None,
            None,
            message,
            time.perf_counter() - began,
            value=value,
            _controls=curves,
        )

    def _r0(self, problem: Problem) -> float:
        system = system_of(problem)
        generation = self.generation
        if generation is None or system.equations is not generation.equations:
            generation = next_generation(problem)
        if generation is None:
            raise NoValueError("nothing is infected")
        field = generation.first_field(system, system.baseline)
        if clocks_read(field) - {PointLayout.INSIDE}:
            if (period := period_of(field)) is None:
                raise NoValueError(
                    "the rates depend on time and are not periodic, so there is no R0"
                )
            return Seasons(generation, field, period).number()
        state = generation.disease_free(field)
        if state is None or not state.attracting:
            raise NoValueError("there is no disease-free state at which the population settles")
        r0, fault = generation.checked(field, state.states)
        if r0 is None:
            raise NoValueError(fault)
        return r0


def _with_outcome(problem: Problem, of: str) -> Problem:
    """The model, with the outcome as its whole objective."""
    document = problem.to_dict()
    for section in ("constraints", "claims", "strategies", "fit"):
        document.pop(section, None)
    for event in document.get("events", ()):
        event.pop("cost", None)
    try:
        return from_document(document | {"objective": {"terminal": of}})
    except InputError as error:
        raise InputError(str(error).replace("objective.terminal", "of", 1)) from None


def _simulated(problem: Problem) -> Trajectory:
    system = system_of(problem)
    return run_policy(system, constant_policy(system, system.baseline))[1]
