"""Controls that take one of a few levels in each period.

The relaxed problem gives a bound and a start. Schedules are then screened in batches, and those
that the screen cannot tell from the best are solved and verified with their levels fixed.
"""

import dataclasses
import functools

import casadi as ca
import numpy as np

from ocp.dynamics.batch import screen
from ocp.dynamics.breaks import policy_edges
from ocp.dynamics.grids import resolving_edges, stable_steps
from ocp.dynamics.scales import measure_scales
from ocp.dynamics.timeline import with_shifts
from ocp.model.problem import Problem, core_sections, decision_ranges, from_core, system_at
from ocp.model.system import System, equalities
from ocp.numerics.compiled import Array, column
from ocp.numerics.deadline import OutOfTimeError, check_clock, limited_to
from ocp.results.simulation import trajectory_of
from ocp.results.solution import Solution, extremal_of
from ocp.solving.request import Request, Solver
from ocp.solving.rewriting import with_controls_given
from ocp.solving.schedules import Schedules
from ocp.solving.way_back import restated, with_check
from ocp.verification.check import Check

# Schedules times steps times states in one batch: a few seconds' work.
_BATCH = 12_000_000
# The screen's steps: at least this many, and short enough for this error in the states.
_STEPS = 100
_ERROR = 1e-6
_MOST_STEPS = 5000
# The screen is not believed to less than this share of J, or of a constraint's scale.
_DOUBT = 1e-5
# With other things to choose, the screen only ranks, and this many schedules are solved in a round.
_RESOLVED = 6
# If the screen cannot part more schedules than this, the answer is not called optimal.
_MOST_CONFIRMED = 200
_MOST_ROUNDS = 60


def choose_levels(problem: Problem, request: Request, solve: Solver) -> Solution:
    core = core_sections(problem)
    for control in core["controls"].values():
        control.pop("levels", None)
    request.run.report("solving with the levels relaxed")
    relaxed = solve(from_core(core, problem), request)
    if relaxed.objective is None:
        return dataclasses.replace(relaxed, problem=problem)
    search = _Search(problem, request, solve, relaxed)
    try:
        with limited_to(request.run.seconds_left):
            check = search.run()
    except OutOfTimeError:
        check = Check(
            "levels", np.inf, request.run.tol, "the time limit passed in the search over levels"
        )
    if (best := search.best) is None:
        return search.without_answer(check)
    solution = with_check(search.solved[best], check)
    if solution.status == "optimal":
        solution = dataclasses.replace(solution, message=f"verified: {check.detail}")
    return dataclasses.replace(
        solution, relaxed_bound=relaxed.objective if relaxed.status == "optimal" else None
    )


class _Search:
    """`solved` holds the verified solve of each schedule that was looked at closely."""

    def __init__(
        self, problem: Problem, request: Request, solve: Solver, relaxed: Solution
    ) -> None:
        self.problem = problem
        self.request = request
        self.solve = solve
        self.relaxed = relaxed
        system = system_at(problem, relaxed.decisions)
        self.tol = request.run.tol
        self.schedules = Schedules(problem, system)
        self.solved = dict[bytes, Solution]()
        free = (system.lower < system.upper).sum() + sum(
            low < high for low, high in decision_ranges(problem).values()
        )
        self.alone = free <= sum(len(own) > 1 for own in self.schedules.levels.values())
        self.scales = measure_scales(system, trajectory_of(relaxed))
        self.sign = system.equations.sign
        self.most = max(_BATCH // (len(self._steps(system, relaxed)) * (system.n + 1)), 500)
        self.complete = True
        self.doubt = _DOUBT

    @property
    def best(self) -> bytes | None:
        verified = [key for key, own in self.solved.items() if own.status == "optimal"]
        return min(verified, key=self._cost, default=None)

    def _cost(self, key: bytes) -> float:
        return trajectory_of(self.solved[key]).cost / self.scales.objective

    def run(self) -> Check:
        schedules = self.schedules
        if self.alone and schedules.count <= self.most:
            self._improve(schedules.everyone(), self.relaxed)
            return self._check(f"the best of all {schedules.count:.0f} schedules of levels")
        batch = schedules.roundings(trajectory_of(self.relaxed).policy)
        centre = self._improve(batch, self.relaxed)
        for _ in range(_MOST_ROUNDS):
            batch, pairs = schedules.neighbours(centre, self.most)
            guide = self.solved[self.best] if self.best else self.relaxed
            if np.array_equal(centre, centre := self._improve(batch, guide, centre)):
                others = (
                    ""
                    if self.alone
                    else f"; all else was held, and chosen anew for the {_RESOLVED} likeliest"
                )
                return self._check(
                    f"no better schedule differs in one period, or in {pairs}{others}"
                )
        return Check(
            "levels", np.inf, self.tol, f"the schedule still improved after {_MOST_ROUNDS} rounds"
        )

    def _check(self, detail: str) -> Check:
        if not self.complete:
            return Check(
                "levels", np.inf, self.tol, "a schedule that may be better could not be verified"
            )
        return Check("levels", 0.0, self.tol, detail)

    def _improve(
        self, batch: np.ndarray, guide: Solution, centre: np.ndarray | None = None
    ) -> np.ndarray:
        """Solve the promising schedules. Return the best yet, or else the one that breaks the
        least."""
        self.request.run.report(f"screening {len(batch)} schedules of levels")
        cost, priced, broken, fixed = self._screened(batch, guide)
        before = self.best
        if not self.alone:
            order = np.lexsort((priced, fixed > self.doubt))
            fresh = [
                row
                for row in order
                if batch[row].tobytes() not in self.solved and fixed[row] <= self.doubt
            ]
            for row in fresh[:_RESOLVED]:
                self._solve(batch[row])
        for count, row in enumerate(row for row in np.argsort(cost) if broken[row] <= self.doubt):
            if (best := self.best) and cost[row] - self.doubt > self._cost(best) - self.tol:
                break
            if count == _MOST_CONFIRMED:
                self.complete = False
                break
            found = self._solve(batch[row])
            self.complete &= found.status in ("optimal", "infeasible")
            if self.alone and found.status == "optimal":
                self.doubt = max(self.doubt, 10 * abs(self._cost(batch[row].tobytes()) - cost[row]))
        if (best := self.best) is None:
            closest = np.lexsort((cost, broken.round(9)))[0]
            return batch[closest]
        # A gain within the tolerance is no reason to go on.
        if centre is not None and before and self._cost(best) > self._cost(before) - self.tol:
            return centre
        return np.frombuffer(best, dtype=batch.dtype)

    def _solve(self, schedule: np.ndarray) -> Solution:
        if (key := schedule.tobytes()) not in self.solved:
            check_clock()
            given = self.schedules.steps(schedule)
            inner = self.solve(with_controls_given(self.problem, given), self.request)
            self.solved[key] = restated(self.problem, inner, given=given)
        return self.solved[key]

    def _steps(self, system: System, guide: Solution) -> Array:
        path = trajectory_of(guide)
        horizon = system.end - system.start
        breaks = with_shifts(policy_edges(system, system.end), system.control_delays)
        widest = max(
            min(horizon / _STEPS, system.state_delays.min(initial=np.inf)), horizon / _MOST_STEPS
        )
        edges = resolving_edges(path.states, breaks, widest, 4, _ERROR)
        stable = stable_steps(system, path.policy, path.states, edges, _MOST_STEPS)
        return edges if stable is None else stable

    def _screened(self, batch: np.ndarray, guide: Solution) -> tuple[Array, Array, Array, Array]:
        """As shares: the cost; the cost with the constraints priced; by how much they are broken;
        and by how much those are that nothing but the levels can mend."""
        system = system_at(self.problem, guide.decisions)
        multipliers = extremal_of(guide).multipliers
        controls = functools.partial(self.schedules.controls, batch, trajectory_of(guide).policy)
        found = screen(system, controls, self._steps(system, guide), multipliers.path)
        priced = found.cost + found.priced + found.excess["final"] @ multipliers.final
        priced += found.excess["integral"] @ multipliers.integral
        shares = np.column_stack(
            [np.zeros(len(batch))]
            + [
                np.where(equalities(system, kind), np.abs(own), own) / self.scales.constraints[kind]
                for kind, own in found.excess.items()
            ]
        )
        cost, priced, shares = (
            np.nan_to_num(own, nan=1e100) for own in (found.cost, priced, shares)
        )
        # What overflows in fixed steps may yet be the best.
        self.complete = bool((np.abs(cost) < 1e100).all())
        broken = np.maximum(shares, 0).sum(axis=1)
        return (
            cost / self.scales.objective,
            priced,
            broken,
            shares[:, np.append(True, self._of_levels(system))].max(axis=1),
        )

    def _of_levels(self, system: System) -> np.ndarray:
        """Which constraints read no variable but the controls with levels."""
        sources = system.layout.sources
        equations = system.equations
        slots = np.flatnonzero(
            (sources >= 0) & ~np.isin(sources - system.n, list(self.schedules.levels))
        )
        others = column(
            [
                equations.point[slots.tolist()],
                equations.extreme_symbols,
                *(equations.translator.parameters[name] for name in self.problem.decisions),
            ]
        )
        return np.array(
            [
                not ca.depends_on(c.excess, others)
                for own in equations.constraints.values()
                for c in own
            ],
            dtype=bool,
        )

    def without_answer(self, check: Check) -> Solution:
        everyone = check.passed and self.alone and self.schedules.count <= self.most
        message = (
            f"none of the {self.schedules.count:.0f} schedules of levels meets the constraints"
            if everyone
            else "no schedule of levels was found that meets the constraints"
            if check.passed
            else check.detail
        )
        message += (
            f"; between the levels, J = {self.relaxed.objective:.7g} can be had. Add a level, or "
            "shorten the hold"
        )
        refused = self.request.refused(self.problem, message)
        return dataclasses.replace(refused, status="infeasible") if everyone else refused
