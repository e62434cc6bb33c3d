"""Running IPOPT on a transcription."""

from dataclasses import dataclass
from typing import Literal

import casadi as ca
import numpy as np

from ocp.direct.transcription import Iterate, Transcription
from ocp.model.compiled import Array, Buffered
from ocp.model.intervals import Interval
from ocp.model.system import System
from ocp.search.attempt import Obstacle, Reason
from ocp.search.run import Run

_INPUTS = ("x0", "lam_g0", "lam_x0", "p", "lbx", "ubx", "lbg", "ubg")
_OUTPUTS = ("x", "lam_g", "lam_x", "f", "g")
_CONVERGED = ("Solve_Succeeded", "Solved_To_Acceptable_Level", "Search_Direction_Becomes_Too_Small")
_REASONS = {
    "Infeasible_Problem_Detected": Reason.OFF_THE_EQUATIONS,
    "Maximum_WallTime_Exceeded": Reason.TIME_LIMIT,
    "Invalid_Number_Detected": Reason.UNDEFINED,
}
# The scaled cost and unknowns begin near 1, so nothing bounded reaches this.
_RUNAWAY = 1e7
# An iterate whose scaled defects are below this follows the dynamics well enough to be refined.
_ON_THE_EQUATIONS = 1e-5
# In scaled units. A warm start gives a bound its multiplier only from this close.
_AT_A_BOUND = 1e-3

Start = Literal["cold", "near", "warm", "moved", "stride"]
_PUSHES = ("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac")
# The closer the start, the smaller the first barrier and the push off the bounds, which would
# otherwise undo it. theta_max_fact keeps the iterates from straying far from the dynamics.
_STARTS: dict[Start, dict[str, object]] = {
    "cold": {"mu_init": 1e-3, "theta_max_fact": 3.0, "bound_mult_init_method": "mu-based"}
    | dict.fromkeys(_PUSHES, 1e-4),
    "near": {
        "mu_init": 1e-6,
        "max_iter": 150,
        "theta_max_fact": 1.0,
        "bound_mult_init_method": "mu-based",
    }
    | dict.fromkeys(_PUSHES, 1e-4),
    "warm": {
        "mu_init": 1e-8,
        # A new mesh changes which bounds are active, and a fixed low barrier jams on that.
        "mu_strategy": "adaptive",
        "max_iter": 70,
        "theta_max_fact": 1.0,
        "warm_start_init_point": "yes",
        "warm_start_mult_bound_push": 1e-8,
    }
    | {f"warm_start_{push}": 1e-6 for push in _PUSHES},
}
# One stride of many is solved only roughly.
_STARTS["stride"] = _STARTS["near"] | {
    "mu_init": 1e-5,
    "max_iter": 30,
    "tol": 1e-4,
    "compl_inf_tol": 1e-7,
}
_STARTS["moved"] = _STARTS["warm"] | {"mu_init": 1e-10, "mu_strategy": "monotone"}


@dataclass(frozen=True, eq=False)
class Outcome:
    iterate: Iterate
    status: str
    iterations: int
    defect: float = np.inf

    @property
    def converged(self) -> bool:
        return self.status in _CONVERGED and not self.runaway

    @property
    def usable(self) -> bool:
        """Whether it is worth verifying: along a flat valley IPOPT crawls on to no purpose."""
        crawling = self.status == "Maximum_Iterations_Exceeded" and self.defect < _ON_THE_EQUATIONS
        return self.converged or (crawling and not self.runaway)

    @property
    def runaway(self) -> bool:
        """Whether the cost has fallen without end, in units in which it began near 1."""
        return self.iterate.f < -_RUNAWAY and np.abs(self.iterate.x).max() > _RUNAWAY

    def explain(self, transcription: Transcription) -> Obstacle:
        if not self.runaway and self.status != "Diverging_Iterates":
            return _REASONS.get(self.status, Reason.NOT_CONVERGED).given()
        unknown = int(np.argmax(np.abs(self.iterate.x)))
        name, time = transcription.layout.identify(unknown)
        value = self.iterate.x[unknown] * transcription.unit[unknown]
        reason = Reason.UNBOUNDED if self.runaway else Reason.DIVERGED
        return reason.given(name=name, value=value, time=time)


def _options(run: Run, start: Start, barrier: float) -> dict[str, object]:
    tol = min(run.tol, 1e-6)
    options: dict[str, object] = {
        "print_level": 5 if run.verbose else 0,
        "sb": "yes",
        "option_file_name": "",  # or any ipopt.opt in the working folder would steer it
        "max_iter": 250,
        "nlp_scaling_method": "none",
        # IPOPT must be well within the tolerance, to leave all of that to the mesh.
        "tol": max(tol * 1e-3, 1e-12),
        # The barrier holds a control off its bound by the root of this, over a weight that is
        # small where the control hardly affects J.
        "compl_inf_tol": max(tol * 1e-7 * barrier, 1e-22),
        "mu_min": 1e-25,
        "acceptable_tol": tol * 1e-1,
        "acceptable_compl_inf_tol": tol * 1e-4,
        "acceptable_iter": 8,
        "bound_relax_factor": tol * 1e-4,
        "diverging_iterates_tol": 1e15,
        # The NLP is scaled already, and ordered well enough by QAMD; more costs time only.
        "mumps_pivot_order": 6,
        "mumps_permuting_scaling": 0,
        "mumps_scaling": 0,
        "mumps_mem_percent": 100,
        "min_refinement_steps": 0,
    }
    options |= _STARTS[start]
    if np.isfinite(run.seconds_left):
        options["max_wall_time"] = max(run.seconds_left, 1e-3)
    return options


class Ipopt:
    """IPOPT set up for one transcription, to be run for any parameter values."""

    def __init__(
        self,
        transcription: Transcription,
        run: Run,
        start: Start,
        barrier: float = 1.0,
    ) -> None:
        self.transcription = transcription
        nlp, derivatives = transcription.assembled
        options = derivatives | {
            "ipopt": _options(run, start, barrier),
            "print_time": False,
            "show_eval_warnings": False,
            "no_nlp_grad": True,
            "calc_lam_p": False,
        }
        self._solver = Buffered(ca.nlpsol("nlp", "ipopt", nlp, options), _INPUTS, _OUTPUTS)

    def solve(self, system: System, start: Iterate, within: Interval | None = None) -> Outcome:
        """`within` holds further bounds on the unknowns."""
        arguments = self.transcription.arguments(system)
        if within:
            own = arguments["lbx"], arguments["ubx"]
            arguments["lbx"], arguments["ubx"] = (np.clip(side, *own) for side in within)
        if not (arguments["lbx"] <= arguments["ubx"]).all():  # the scales have overflowed
            return Outcome(start, "Invalid_Number_Detected", 0)
        arguments["x0"] = np.clip(start.x, arguments["lbx"], arguments["ubx"])
        arguments["lam_g0"] = (
            np.zeros(len(arguments["lbg"])) if start.lam_g is None else start.lam_g
        )
        arguments["lam_x0"] = (
            np.zeros(len(start.x))
            if start.lam_x is None
            else self._bound_multipliers(start, arguments)
        )
        x, lam_g, lam_x, f, g = map(np.ravel, self._solver(*(arguments[name] for name in _INPUTS)))
        x = self.transcription.without_noise(x)
        stats = self._solver.stats()
        if stats["return_status"] == "NonIpopt_Exception_Thrown":
            raise KeyboardInterrupt  # CasADi swallows Ctrl-C and reports it so
        return Outcome(
            Iterate(x, lam_g, lam_x, f.item()),
            stats["return_status"],
            stats["iter_count"],
            float(np.abs(g[self.transcription.rows.defects]).max()),
        )

    def _bound_multipliers(self, start: Iterate, arguments: dict[str, Array]) -> Array:
        """Give each control at a bound the multiplier that makes the NLP stationary in it."""
        assert start.lam_x is not None and start.lam_g is not None
        transcription = self.transcription
        lam_x = start.lam_x.copy()
        x = arguments["x0"]
        controls = np.concatenate([own.ravel() for own in transcription.layout.controls])
        ((slope,),) = transcription.stationarity(x, arguments["p"], start.lam_g)
        at_bound = np.where(slope > 0, x - arguments["lbx"], arguments["ubx"] - x) < _AT_A_BOUND
        lam_x[controls] = np.where(at_bound, -np.nan_to_num(slope), 0)[controls]
        return lam_x
