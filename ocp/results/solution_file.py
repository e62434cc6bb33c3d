"""Saving a solution as JSON, with its model, and loading it again without solving."""

import dataclasses
import json
from pathlib import Path
from typing import Any

import numpy as np

from ocp import limits
from ocp.dynamics.extremal import Extremal, Multipliers
from ocp.dynamics.trajectory import Trajectory, objective_of
from ocp.errors import InputError
from ocp.files import StrPath, protecting, read_text, write_atomically
from ocp.model.problem import compact, files_of, from_document, system_at
from ocp.numerics.piecewise import Piecewise
from ocp.results.result import plain
from ocp.results.solution import Arc, ConstraintReport, Iteration, LocalOptimum, RouteStep, Solution
from ocp.threads import one_at_a_time
from ocp.verification.check import Check

FORMAT_VERSION = 1
_SCALARS = (
    "method",
    "status",
    "message",
    "tol",
    "seconds",
    "scheme",
    "objective",
    "error_estimate",
    "policy",
)


@one_at_a_time
def save_solution(solution: Solution, path: StrPath) -> Path:
    """Write the solution, its model and its curves to one JSON file."""
    data = {
        "format_version": FORMAT_VERSION,
        **solution.to_dict(),
        "model": solution.problem.to_dict(),
    }
    if solution._trajectory and solution._extremal:
        curves = plain({"integrated": solution._trajectory, "solver": solution._extremal})
        # The file holds J; the cost follows from it and the model.
        system = system_at(compact(solution.problem), solution.decisions)
        solver = curves["solver"]
        solver["objective"] = objective_of(system, solver.pop("cost"), solution._extremal.end)
        del curves["integrated"]["cost"]
        del curves["solver"]["scheme"]
        del solver["multipliers"]["masses"]  # which only verification reads
        data["curves"] = curves
    with protecting(files_of(solution.problem)):
        return write_atomically(path, json.dumps(data, allow_nan=False) + "\n")


@one_at_a_time
def load_solution(path: StrPath) -> Solution:
    """Read a file written by `save_solution` or by `--out`, given the file or its folder."""
    file = Path(path) / "solution.json" if Path(path).is_dir() else Path(path)
    text = read_text(file, limits.SOLUTION_BYTES)
    try:
        data = json.loads(text)
        if data["format_version"] != FORMAT_VERSION:
            raise InputError(
                f"has format version {data['format_version']}, and this release reads "
                f"{FORMAT_VERSION}. Upgrade ocp."
            )
        return _solution(data)
    except InputError as error:
        raise InputError(f"{file}: {error}") from None
    except (ValueError, KeyError, TypeError, IndexError, RecursionError) as error:
        raise InputError(
            f"{file}: not a complete saved solution ({type(error).__name__}: {error}). Solve again."
        ) from None


def _solution(data: dict[str, Any]) -> Solution:
    def records(kind: Any, key: str) -> Any:
        return tuple(
            kind(**{k: np.nan if v is None else v for k, v in row.items()}) for row in data[key]
        )

    reports = [
        dataclasses.replace(report, active=tuple(map(tuple, report.active)))
        for report in records(ConstraintReport, "constraints")
    ]
    problem = from_document(data["model"])
    trajectory = None
    extremal = None
    if curves := data.get("curves"):
        system, integrated, solver = (
            system_at(compact(problem), data.get("decisions", {})),
            *map(_arrays, (curves["integrated"], curves["solver"])),
        )
        offset = objective_of(system, 0.0, solver["policy"].edges[-1])
        sign = system.equations.sign
        trajectory = Trajectory(**integrated, cost=sign * (integrated["objective"] - offset))
        extremal = Extremal(cost=sign * (solver.pop("objective") - offset), **solver)
    return Solution(
        problem,
        **{key: data[key] for key in _SCALARS},
        arcs=records(Arc, "arcs"),
        constraints=tuple(reports),
        checks=records(Check, "checks"),
        history=records(Iteration, "history"),
        local_optima=records(LocalOptimum, "local_optima"),
        _trajectory=trajectory,
        _extremal=extremal,
        decisions=data.get("decisions", {}),
        relaxed_bound=data.get("relaxed_bound"),
        notes=tuple(data.get("notes", ())),
        route=records(RouteStep, "route") if "route" in data else (),
    )


def _arrays(data: dict[str, Any]) -> dict[str, Any]:
    def restore(key: str, value: Any) -> Any:
        if isinstance(value, dict):
            return (Multipliers if key == "multipliers" else Piecewise)(**_arrays(value))
        return np.array(value, dtype=float) if isinstance(value, list) else value

    return {key: restore(key, value) for key, value in data.items()}
