"""The default sweep against the sweep that a paper's author writes in NumPy, at equal accuracy."""

import statistics
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import sympy as sp

import ocp
from benchmarks.contest import Answer, error_of
from benchmarks.table import log, markdown
from ocp.formulas.optimality import Optimality
from ocp.formulas.symbolic import symbol
from ocp.model.problem import system_of
from ocp.numerics.compiled import Array

_STEPS = (100, 200, 500, 1000, 2000, 5000)
_MOST_ITERATIONS = 200


class PlainSweep:
    """Lenhart and Workman's loop. Its formulas are plain Python functions, as if typed by hand."""

    def __init__(self, problem: ocp.Problem) -> None:
        derived = Optimality(problem)
        self.system = derived.system
        groups = [
            list(map(symbol, names))
            for names in (problem.states, problem.controls, derived.formulas.costates)
        ]
        values = {symbol(name): value for name, value in problem.parameters.items()}

        def function(formulas: list[Any], count: int) -> Callable[..., Any]:
            return sp.lambdify(
                groups[:count], [sp.sympify(f).xreplace(values) for f in formulas], "math"
            )

        self.rates = function(derived.rates, 2)
        self.running = function([derived.running], 2)
        self.adjoints = function([sp.Add(*derived.adjoint(name)) for name in problem.states], 3)
        self.law = function([derived.law(name).formula for name in problem.controls], 3)

    @np.errstate(all="ignore")
    def run(self, steps: int) -> Answer:
        from scipy.integrate import simpson

        system = self.system
        edges = np.linspace(self.system.start, self.system.end, steps + 1)
        h = edges[1] - edges[0]
        x = np.tile(system.initial, (steps + 1, 1))
        u = np.tile(system.baseline, (steps + 1, 1))
        costates = np.zeros_like(x)
        converged = False
        for _ in range(_MOST_ITERATIONS):
            for k in range(steps):
                middle = (u[k] + u[k + 1]) / 2
                k1 = np.array(self.rates(x[k], u[k]))
                k2 = np.array(self.rates(x[k] + h / 2 * k1, middle))
                k3 = np.array(self.rates(x[k] + h / 2 * k2, middle))
                k4 = np.array(self.rates(x[k] + h * k3, u[k + 1]))
                x[k + 1] = x[k] + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
            for k in range(steps, 0, -1):
                half = (x[k] + x[k - 1]) / 2, (u[k] + u[k - 1]) / 2
                k1 = np.array(self.adjoints(x[k], u[k], costates[k]))
                k2 = np.array(self.adjoints(*half, costates[k] - h / 2 * k1))
                k3 = np.array(self.adjoints(*half, costates[k] - h / 2 * k2))
                k4 = np.array(self.adjoints(x[k - 1], u[k - 1], costates[k] - h * k3))
                costates[k - 1] = costates[k] - h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
            law: Array = np.clip(
                np.array(self.law(x.T, u.T, costates.T)).T, system.lower, system.upper
            )
            converged = bool((np.abs(law - u).sum(axis=0) <= 1e-4 * np.abs(u).sum(axis=0)).all())
            if converged or not np.isfinite(law).all():
                break
            u = (u + law) / 2
        objective = float(simpson(self.running(x.T, u.T)[0], x=edges))
        return Answer(converged, objective, edges, (0.0, 1.0), np.stack([u[:-1], u[1:]], axis=1))


def _seconds(action: Callable[..., Any], *arguments: Any, **options: Any) -> float:
    started = time.perf_counter()
    action(*arguments, **options)
    return time.perf_counter() - started


def _compare(name: str, repeats: int) -> list[str]:
    problem = ocp.load(name)
    if system_of(problem).delays.size:
        return ["has no delays", "-", "-", "-"]
    plain = PlainSweep(problem)
    optimum = ocp.solve(problem, tol=1e-9).objective or np.nan
    for steps in _STEPS:
        answer = plain.run(steps)
        if not answer.success and steps >= 1000:
            break
        if answer.success and error_of(name, answer, optimum) <= 1e-6:
            pairs = [
                (_seconds(plain.run, steps), _seconds(ocp.solve, ocp.load(name), method="sweep"))
                for _ in range(repeats)
            ]
            theirs, ours = map(statistics.median, zip(*pairs, strict=True))
            return [f"{steps} steps", f"{theirs:.3f}", f"{ours:.3f}", f"{theirs / ours:.1f}"]
    return ["too coarse" if answer.success else "does not converge", "-", "-", "-"]


def measure(names: list[str], repeats: int) -> str:
    rows = []
    for name in names:
        log(f"{name}: NumPy sweep")
        rows.append([name, *_compare(name, repeats)])
    return markdown(
        ["problem", "NumPy sweep reaches 1e-6", "NumPy, s", "default sweep, s", "ratio"], rows
    )
