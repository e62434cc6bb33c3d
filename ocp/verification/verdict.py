"""The checks that stand between a solver's answer and the word "optimal"."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from ocp.dynamics.costates import integrate_costates
from ocp.dynamics.extremal import Extremal
from ocp.dynamics.integration import IntegrationError
from ocp.dynamics.scales import Scales, measure_scales
from ocp.dynamics.timeline import instants
from ocp.dynamics.trajectory import SimulationError, Trajectory, simulate_policy
from ocp.model.system import System
from ocp.numerics.compiled import any_along
from ocp.numerics.piecewise import lobatto_nodes
from ocp.verification.check import Check
from ocp.verification.controllable import with_controllable_part
from ocp.verification.curvature import Rival, find_descent
from ocp.verification.feasibility import ConstraintFit, constraint_check, fit_constraints
from ocp.verification.kinks import KinkFit, fit_kinks
from ocp.verification.minimum import search_controls
from ocp.verification.periods import try_periods
from ocp.verification.principle import PrincipleFit, end_time_residual, fit_principle
from ocp.verification.samples import Samples, take_samples

_DISPROOFS = ("minimum", "curvature", "periods")


def state_limit(tol: float) -> float:
    return 100 * tol


def control_limit(tol: float) -> float:
    """J is flat at an optimum, so an error of tol in J goes with one of sqrt(tol) in the
    control."""
    return float(np.sqrt(tol)) / 4


@dataclass(frozen=True, eq=False)
class Verdict:
    """The outcome of the checks, with what was measured on each interval.

    `integrated` is the extremal with the costates that
    verification integrated in place of the solver's. `rival` is a better policy that a check
    came upon.
    """

    extremal: Extremal
    integrated: Extremal
    trajectory: Trajectory
    scales: Scales
    checks: dict[str, Check]
    constraints: ConstraintFit
    kinks: KinkFit
    principle: PrincipleFit
    samples: Samples
    rival: Rival | None

    @property
    def cost(self) -> float:
        return self.trajectory.cost

    @property
    def passed(self) -> bool:
        return all(check.passed for check in self.checks.values())

    @property
    def error_estimate(self) -> float:
        return max(
            self.checks[name].value for name in ("optimality", *_DISPROOFS) if name in self.checks
        )

    @property
    def constrained(self) -> np.ndarray:
        """The intervals on which a path constraint or a kink is in play."""
        return any_along(self.constraints.active) | self.kinks.active

    @property
    def feasible(self) -> bool:
        return self.shortfall("constraints", "bounds") <= 10

    @property
    def refuted(self) -> bool:
        """Whether the answer is the wrong one, and not merely a rough version of the right one."""
        return self.shortfall(*_DISPROOFS) > max(1, self.shortfall("optimality"))

    def shortfall(self, *names: str) -> float:
        """The worst of the named checks (or of all), as a multiple of its limit."""
        checks = [self.checks[name] for name in names or self.checks if name in self.checks]
        ratios = [check.value / check.limit for check in checks]
        return float(np.nan_to_num(ratios, nan=1e300).max(initial=0))


def verify(system: System, extremal: Extremal, tol: float) -> Verdict:
    """Check an answer against adaptive integrations of the states and the costates.

    Raises SimulationError if the control cannot even be integrated.
    """
    tolerance = max(min(tol, 1e-5) * 1e-4, 1e-13)
    trajectory = simulate_policy(system, extremal.policy, tolerance, extremal.states.peak)
    scales = measure_scales(system, trajectory)
    try:
        costates = integrate_costates(
            system, extremal, 10 * tolerance, 1e-4 * scales.objective / scales.states
        )
    except IntegrationError as error:
        name = system.equations.state_names[int(np.argmax(np.abs(error.values)))]
        raise SimulationError(f"the costate of {name} blows up at t = {-error.time:.6g}") from None
    constraints = fit_constraints(system, trajectory, extremal, scales)
    integrated = dataclasses.replace(extremal, costates=costates)
    samples = take_samples(system, integrated, scales.controls)
    scales = with_controllable_part(system, trajectory, samples, scales)
    kinks = fit_kinks(system, integrated, trajectory, samples, scales)
    # A multiplier that is given by its masses is known at each instant, and not only in the mean.
    constrained = (
        any_along(constraints.active) & (not extremal.multipliers.masses)
    ) | kinks.resting
    principle = fit_principle(system, integrated, samples, scales, constrained)

    mismatch = abs(trajectory.cost - extremal.cost) / scales.objective
    estimate = mismatch + principle.gain.sum() + constraints.path_cost.sum() + constraints.end_cost
    estimate += kinks.cost.sum() + kinks.end_cost
    checks = [
        Check(
            "objective", mismatch, tol / 2, "the solver's J against J integrated from its control"
        ),
        _check_states(system, extremal, trajectory, scales, tol),
        _check_bounds(system, extremal, scales, tol),
        Check("optimality", float(estimate), tol, "estimated relative error of J"),
        _check_principle(system, principle, tol),
        _check_minimum(system, integrated, samples, scales, tol),
    ]
    if constraints.worst:
        checks.append(constraint_check(constraints.worst, tol))
    if system.equations.free_end:
        residual = end_time_residual(system, extremal, scales)
        checks.append(Check("final time", residual, control_limit(tol), "transversality in T"))
    rival = None
    # These two look for a better policy by simulation, which says little of an answer that is off.
    if all(check.passed for check in checks):
        rival = find_descent(system, integrated, trajectory, scales, constraints.active, tol)
        checks.append(
            _check_rival("curvature", rival, tol, "J gained along the direction of least curvature")
        )
    if system.held and all(check.passed for check in checks):
        rival = try_periods(system, integrated, trajectory, samples, scales, tol)
        checks.append(
            _check_rival("periods", rival, tol, "J gained by a distant value in one period")
        )
    named = {check.name: check for check in checks}
    return Verdict(
        extremal,
        integrated,
        trajectory,
        scales,
        named,
        constraints,
        kinks,
        principle,
        samples,
        rival,
    )


def _check_rival(name: str, rival: Rival | None, tol: float, detail: str) -> Check:
    return Check(name, max(float(rival.gain), 0.0) if rival else 0.0, tol, detail)


def _check_minimum(
    system: System, extremal: Extremal, samples: Samples, scales: Scales, tol: float
) -> Check:
    found = search_controls(system, extremal, samples, scales, tol, beyond_slope=True)
    gain = float(samples.weights.ravel() @ found.gains / scales.controllable)
    detail = "J gained by the best of all admissible controls in H"
    if gain > tol / 2:
        worst = int(found.gains.argmax())
        moves = np.abs(found.controls - samples.controls.reshape(-1, system.m))[worst]
        control = int(np.argmax(moves / scales.controls))
        name = system.equations.control_names[control]
        value = found.controls[worst, control]
        detail += f", such as {name} = {value:.3g} at t = {samples.flat.times[worst]:.4g}"
    return Check("minimum", gain, tol / 2, detail)


def _check_states(
    system: System, extremal: Extremal, trajectory: Trajectory, scales: Scales, tol: float
) -> Check:
    at = instants(extremal.states.edges, lobatto_nodes(9))
    errors = np.abs(extremal.states(*at) - trajectory.states(*at))
    errors = errors.reshape(-1, system.n) / scales.states
    probe, state = np.unravel_index(np.argmax(errors), errors.shape)
    name = system.equations.state_names[state]
    time = at.times.flat[probe]
    detail = f"the solver's states against integrated ones; worst is {name} at t = {time:.6g}"
    return Check("states", float(errors[probe, state]), state_limit(tol), detail)


def _check_bounds(system: System, extremal: Extremal, scales: Scales, tol: float) -> Check:
    values = extremal.policy.at(lobatto_nodes(17))
    excess = np.maximum(values - system.upper, system.lower - values) / scales.controls
    return Check("bounds", float(excess.max(initial=0)), tol, "control bounds, between nodes too")


def _check_principle(system: System, principle: PrincipleFit, tol: float) -> Check:
    worst = int(np.argmax(principle.residuals))
    name = system.equations.control_names[worst]
    detail = f"RMS distance of {name} from the minimiser of H, as a share of its range"
    return Check("principle", float(principle.residuals[worst]), control_limit(tol), detail)
