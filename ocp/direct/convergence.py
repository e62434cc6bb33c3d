"""One attempt of the direct method: solve, verify and refine until the answer passes."""

import numpy as np

from ocp.direct.coordinates import choose_coordinates
from ocp.direct.ipopt import Ipopt, Outcome
from ocp.direct.mesh import Mesh
from ocp.direct.radau import DEGREE, radau
from ocp.direct.transcription import Transcription
from ocp.dynamics.deadline import check_clock
from ocp.dynamics.extremal import Extremal
from ocp.dynamics.piecewise import locate
from ocp.dynamics.scales import measure_scales
from ocp.dynamics.trajectory import SimulationError
from ocp.model.compiled import Array
from ocp.model.system import System
from ocp.results.solution import Iteration
from ocp.search.refinement import control_parts, parts_for_largest, state_errors, state_parts
from ocp.search.run import Findings, Run
from ocp.verification.verdict import Verdict, state_limit, verify

MOST_ROUNDS = 20
_PATIENCE = 4
_HOPELESS = 400
# Above this local error the states are not yet resolved, and verification could tell nothing more.
_UNRESOLVED = 3e-3


class Convergence:
    """Takes IPOPT's first outcome through rounds of refinement, reporting to `findings`."""

    def __init__(
        self, system: System, run: Run, findings: Findings, sizes: Array, rounds: int = MOST_ROUNDS
    ) -> None:
        self.system, self.run, self.findings, self.sizes = system, run, findings, sizes
        self.shortfalls: list[float] = []
        self.rounds, self.barrier = rounds, 1.0

    def follow(self, transcription: Transcription, outcome: Outcome) -> None:
        system, run = self.system, self.run
        for remaining in range(self.rounds, -1, -1):
            self._record(transcription, outcome)
            if not outcome.converged:
                self.findings.obstacle = outcome.explain(transcription)
                return
            extremal = transcription.extremal(system, outcome.iterate)
            scales = measure_scales(
                system, extremal.policy, extremal.states, extremal.objective, self.sizes
            )
            edges, pieces = extremal.grid, extremal.states.edges
            owners = locate(edges, (pieces[:-1] + pieces[1:]) / 2)
            errors = np.bincount(owners, state_errors(system, extremal, scales), len(edges) - 1)
            resolved = errors.max() < _UNRESOLVED
            verdict = self._verified(extremal) if resolved else None
            if verdict and verdict.passed:
                return
            if not remaining:
                self.findings.obstacle = (
                    f"the mesh was refined {self.rounds} times, which is the cap"
                )
                return
            if self._stalled(len(edges)):
                self.findings.obstacle = (
                    self.findings.obstacle or "refining the mesh stopped helping"
                )
                return
            mesh = transcription.solved_mesh(system, outcome.iterate)
            mesh = self._refined(mesh, transcription.rule.degree, edges, errors, verdict)
            if obstacle := mesh.over_the_cap(system):
                self.findings.obstacle = obstacle
                return
            far = verdict is None or verdict.error_estimate > 1e-3
            if far and len(mesh.controls) > _HOPELESS:
                self.findings.obstacle = (
                    f"the answer was still far off on {len(edges) - 1} intervals"
                )
                return
            check_clock()
            transcription = Transcription(
                system, mesh, transcription.rule, scales, transcription.coordinates
            )
            start = transcription.warm_start(system, extremal)
            outcome = Ipopt(transcription, run, "warm", self.barrier).solve(system, start)
            if resolved and not outcome.converged:
                self._record(transcription, outcome)
                start = transcription.cold_start(extremal.policy, extremal.states)
                outcome = Ipopt(transcription, run, "near", self.barrier).solve(system, start)

    def resume(self, mesh: Mesh, extremal: Extremal) -> None:
        """Begin on this mesh from an answer found on another."""
        system = self.system
        scales = measure_scales(
            system, extremal.policy, extremal.states, extremal.objective, self.sizes
        )
        coordinates = choose_coordinates(system, extremal)
        transcription = Transcription(system, mesh, radau(DEGREE), scales, coordinates)
        guess = transcription.warm_start(system, extremal)
        self.follow(transcription, Ipopt(transcription, self.run, "warm").solve(system, guess))

    def _record(self, transcription: Transcription, outcome: Outcome) -> None:
        objective = self.system.equations.sign * outcome.iterate.f * transcription.scales.objective
        history, intervals = self.findings.history, len(transcription.widths)
        change = (
            abs(objective - history[-1].objective) / transcription.scales.objective
            if history
            else np.nan
        )
        history.append(Iteration(intervals, outcome.iterations, objective, change))
        self.run.report(f"collocation on {intervals} intervals: J = {objective:.9g}")

    def _verified(self, extremal: Extremal) -> Verdict | None:
        try:
            verdict = verify(self.system, extremal, self.run.tol)
        except SimulationError as error:
            self.findings.obstacle = f"under the control found, {error}"
            self.shortfalls.append(np.inf)
            return None
        self.findings.obstacle = ""
        self.findings.offer(verdict)
        self.shortfalls.append(verdict.shortfall())
        if len(self.shortfalls) > 1 and verdict.shortfall("principle") > 1:
            self.barrier = max(self.barrier / 100, 1e-8)
        return verdict

    def _stalled(self, size: int) -> bool:
        patience = _PATIENCE if size < _HOPELESS else 2
        earlier, recent = self.shortfalls[:-patience], self.shortfalls[-patience:]
        return bool(earlier) and not min(recent) < 0.7 * min(earlier)

    def _refined(
        self, mesh: Mesh, order: int, edges: Array, errors: Array, verdict: Verdict | None
    ) -> Mesh:
        system, tol = self.system, self.run.tol
        for_states = parts_for_largest(errors, state_limit(tol) / 10, order)
        if verdict is None:
            for_controls = np.ones(len(mesh.controls) - 1, dtype=int)
            cells = locate(mesh.controls, (edges[:-1] + edges[1:]) / 2)
            rough = errors > max(_UNRESOLVED, errors.max() / 100)
            np.maximum.at(for_controls, cells[rough], for_states[rough])
            for_states = np.maximum(for_states, 2 * (errors >= errors.max() / 2))
            return mesh.refined(system, for_controls, edges, for_states, np.empty(0))
        for_controls, junctions = control_parts(verdict, tol)
        forced = for_controls.max() == 1 and not len(junctions)
        for_states = np.maximum(for_states, state_parts(verdict, errors, order, tol, forced))
        return mesh.refined(system, for_controls, edges, for_states, junctions)
