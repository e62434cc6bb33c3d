"""IPOPT, a full-space interior-point method (Waechter and Biegler, Math. Program. 106, 2006)."""

import casadi as ca
import numpy as np

from ocp.nlp.program import Closeness, Ending, Instance, Iterate, Options, Outcome, Program
from ocp.numerics.compiled import Array, Buffered

_INPUTS = ("x0", "lam_g0", "lam_x0", "p", "lbx", "ubx", "lbg", "ubg")
_OUTPUTS = ("x", "lam_g", "lam_x", "f", "g")
NAME = "IPOPT"
_ENDINGS = {
    "Solve_Succeeded": Ending.CONVERGED,
    "Solved_To_Acceptable_Level": Ending.CONVERGED,
    "Search_Direction_Becomes_Too_Small": Ending.CONVERGED,
    "Maximum_Iterations_Exceeded": Ending.ITERATION_LIMIT,
    "Maximum_WallTime_Exceeded": Ending.TIME_LIMIT,
    "Infeasible_Problem_Detected": Ending.INFEASIBLE,
    "Invalid_Number_Detected": Ending.UNDEFINED,
    "Diverging_Iterates": Ending.DIVERGED,
}
# In scaled units. A warm start gives a bound its multiplier only from this close.
_AT_A_BOUND = 1e-3

_PUSHES = ("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac")
# The closer the start, the smaller the first barrier and the push off the bounds, which would
# otherwise undo it. theta_max_fact keeps the iterates from straying far from the equations.
_STARTS: dict[Closeness, dict[str, object]] = {
    Closeness.COLD: {"mu_init": 1e-3, "theta_max_fact": 3.0, "bound_mult_init_method": "mu-based"}
    | dict.fromkeys(_PUSHES, 1e-4),
    Closeness.NEAR: {
        "mu_init": 1e-6,
        "max_iter": 150,
        "theta_max_fact": 1.0,
        "bound_mult_init_method": "mu-based",
    }
    | dict.fromkeys(_PUSHES, 1e-4),
    Closeness.WARM: {
        "mu_init": 1e-8,
        # A like program differs in which bounds are active, and a fixed low barrier jams on that.
        "mu_strategy": "adaptive",
        "max_iter": 70,
        "theta_max_fact": 1.0,
        "warm_start_init_point": "yes",
        "warm_start_mult_bound_push": 1e-8,
    }
    | {f"warm_start_{push}": 1e-6 for push in _PUSHES},
}
_STARTS[Closeness.ROUGH] = _STARTS[Closeness.NEAR] | {
    "mu_init": 1e-5,
    "max_iter": 30,
    "tol": 1e-4,
    "compl_inf_tol": 1e-7,
}
_STARTS[Closeness.FLAT] = _STARTS[Closeness.WARM] | {
    "mu_init": 1e-13,
    "mu_strategy": "monotone",
    "max_iter": 25,
    # With smaller pivots, MUMPS mistakes a flat direction for one that curves down.
    "mumps_pivtol": 1e-4,
    "mumps_pivot_order": 2,  # AMF, which is the faster where sliding edges tie intervals together
    # Or IPOPT would spend them all on the first barrier, along directions that gain nothing.
    "barrier_tol_factor": 1e5,
}
_STARTS[Closeness.PERTURBED] = _STARTS[Closeness.WARM] | {
    "mu_init": 1e-10,
    "mu_strategy": "monotone",
}


def _within(gap: float, independent: int) -> dict[str, object]:
    """Options that end a run once the cost is within the gap, or has stopped changing by it."""
    # The barrier costs about its parameter for each unknown that it holds off a bound.
    barrier = gap / independent
    return {
        "mu_init": barrier,
        "tol": gap * 1e-3,
        "compl_inf_tol": barrier / 30,
        "acceptable_iter": 3,
        "acceptable_tol": 1e-3,
        "acceptable_compl_inf_tol": barrier,
        "acceptable_obj_change_tol": gap / 30,
    }


def _ipopt_options(given: Options, independent: int) -> dict[str, object]:
    tol = min(given.tol, 1e-6)
    options: dict[str, object] = {
        "print_level": 5 if given.verbose else 0,
        "sb": "yes",
        "option_file_name": "",  # or any ipopt.opt in the working folder would steer it
        "max_iter": 250,
        "nlp_scaling_method": "none",
        # IPOPT must be well within the tolerance, which the caller needs for its own errors.
        "tol": max(tol * 1e-3, 1e-12),
        # The barrier holds an unknown off its bound by the root of this, over a weight that is
        # small where the unknown hardly affects the cost.
        "compl_inf_tol": max(tol * 1e-7 * given.barrier_factor, 1e-22),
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
    options |= _STARTS[given.closeness]
    if given.gap:
        options |= _within(given.gap, independent)
    if np.isfinite(given.seconds):
        options["max_wall_time"] = max(given.seconds, 1e-3)
    return options


class Ipopt:
    """IPOPT set up for one program, to be run on any of its instances."""

    def __init__(self, program: Program, options: Options) -> None:
        self.program = program
        functions, derivatives = program.assembled
        independent = int(np.count_nonzero(program.staircase.defining_row < 0))
        settings = derivatives | {
            "ipopt": _ipopt_options(options, independent),
            "print_time": False,
            "show_eval_warnings": False,
            "no_nlp_grad": True,
            "calc_lam_p": False,
        }
        self._solver = Buffered(ca.nlpsol("nlp", "ipopt", functions, settings), _INPUTS, _OUTPUTS)

    def solve(self, instance: Instance, start: Iterate) -> Outcome:
        if not (instance.lower <= instance.upper).all():  # the scales have overflowed
            return Outcome(NAME, start, Ending.UNDEFINED)
        first = np.clip(start.x, instance.lower, instance.upper)
        multipliers = self._first_multipliers(instance, start, first)
        x, lam_g, lam_x, f, g = map(np.ravel, self._solver(first, *multipliers, *instance))
        stats = self._solver.stats()
        if stats["return_status"] == "NonIpopt_Exception_Thrown":
            raise KeyboardInterrupt  # CasADi swallows Ctrl-C and reports it so
        defining = self.program.staircase.defining_row
        return Outcome(
            NAME,
            Iterate(x, lam_g, lam_x, f.item()),
            _ENDINGS.get(stats["return_status"], Ending.STALLED),
            stats["iter_count"],
            float(np.abs(g[defining[defining >= 0]]).max()),
        )

    def _first_multipliers(
        self, instance: Instance, start: Iterate, x: Array
    ) -> tuple[Array, Array]:
        """Those of the rows and of the bounds. One that is to be estimated makes the Lagrangian
        stationary in its unknown, if that is at a bound."""
        if start.lam_g is None or start.lam_x is None:
            return np.zeros(len(instance.row_lower)), np.zeros(len(x))
        ((slope,),) = self.program.lagrangian_gradient(x, instance.data, start.lam_g)
        distance = np.where(slope > 0, x - instance.lower, instance.upper - x)
        estimate = np.where(distance < _AT_A_BOUND, -np.nan_to_num(slope), 0)
        return start.lam_g, np.where(np.isnan(start.lam_x), estimate, start.lam_x)
