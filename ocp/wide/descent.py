"""Minimising the augmented Lagrangian within the bounds, by L-BFGS-B in well-scaled unknowns."""

import contextlib
from dataclasses import dataclass

import numpy as np
from scipy.optimize import Bounds, minimize

from ocp.numerics.compiled import Array
from ocp.wide.program import Point, Program
from ocp.wide.rows import Rows


@dataclass(frozen=True)
class Settings:
    memory: int = 15
    most_evaluations: int = 250
    most_cuts: int = 8


SETTINGS = Settings()


def minimise(program: Program, start: Point, rows: Rows, tol: float) -> Point:
    if program.shortfall(start, tol) <= 1:
        return start
    lower = program.controls.lower
    upper = program.controls.upper
    # L-BFGS-B's first step has length 1. In these units that is the Newton step of the metric.
    length = np.linalg.norm(program.newton_move(start) / program.units)
    units = length * program.units
    best = start

    def merit_and_gradient(scaled: Array) -> tuple[float, Array]:
        nonlocal best
        unknowns = np.clip(start.unknowns + units * scaled, lower, upper)
        point = program.evaluate(unknowns, rows) if scaled.any() else start
        if not (np.isfinite(point.merit) and np.isfinite(point.gradient).all()):
            return (best.merit - start.merit) / length**2 + 1, np.zeros(len(scaled))
        if point.merit < best.merit:
            best = point
            if program.shortfall(best, tol) <= 1:
                raise StopIteration
        return (point.merit - start.merit) / length**2, point.gradient * units / length**2

    options = {
        "maxcor": SETTINGS.memory,
        "maxfun": SETTINGS.most_evaluations,
        "maxls": SETTINGS.most_cuts,
    }
    with contextlib.suppress(StopIteration):
        minimize(
            merit_and_gradient,
            np.zeros(len(units)),
            jac=True,
            method="L-BFGS-B",
            bounds=Bounds((lower - start.unknowns) / units, (upper - start.unknowns) / units),
            options=options | {"ftol": 0, "gtol": 0},
        )
    return best
