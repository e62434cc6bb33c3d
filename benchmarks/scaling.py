"""How the cost grows: with further scan points, with the mesh, with the model; and start-up."""

import functools
import itertools
import re
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import loky
import numpy as np

import ocp
from benchmarks.table import log, markdown
from ocp.direct.mesh_iteration import resume
from ocp.dynamics.breaks import policy_edges
from ocp.dynamics.mesh import Mesh
from ocp.dynamics.timeline import merge
from ocp.model.catalogue import paper_names
from ocp.model.problem import system_of
from ocp.results.solution import extremal_of
from ocp.search.run import Run
from ocp.search.starts import Starts
from ocp.studies.regions import linked_regions
from ocp.verification.verdict import verify

_EXAMPLE = Path(__file__).parent.parent / "docs" / "sixteen-groups" / "model.toml"
_SCANNED = {"ebola": "A", "diphtheria": "c1", "tuberculosis": "B", "seir-delay": "B1"}
_MESHED = ("ebola", "seir-delay", "covid-sivr-supply")


def peak_megabytes() -> float:
    """From Linux's own account; getrusage would include what the parent held when it forked."""
    status = Path("/proc/self/status")
    found = re.search(r"VmHWM:\s*(\d+)", status.read_text()) if status.exists() else None
    return int(found[1]) / 1e3 if found else np.nan


def in_fresh_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with loky.ProcessPoolExecutor(1) as pool:
        return pool.submit(function, *arguments).result()


def scan_points(repeats: int) -> str:
    rows = []
    for name, parameter in _SCANNED.items():
        log(f"{name}: scan")
        values = ocp.load(name).parameters[parameter] * np.linspace(0.75, 1.25, 20)
        firsts = []
        furthers = []
        for _ in range(repeats):
            firsts.append(ocp.solve(ocp.load(name)).seconds)
            points = ocp.scan(ocp.load(name), {parameter: values}, jobs=1).points
            furthers.append(statistics.mean(point.seconds for point in points[1:]))
        first = statistics.median(firsts)
        further = statistics.median(furthers)
        rows.append(
            [name, f"{parameter} +-25%", f"{first:.3f}", f"{further:.3f}", f"{further / first:.2f}"]
        )
    return markdown(["problem", "scanned", "first solve, s", "further point, s", "ratio"], rows)


def _on_mesh(name: str, intervals: int) -> tuple[int, float, float]:
    """Build, solve and verify once on an even mesh, from the known solution."""
    problem = ocp.load(name)
    system = system_of(problem)
    known = verify(system, extremal_of(ocp.solve(problem)), 1e-6)
    mesh = Mesh(
        merge(
            policy_edges(system, system.end), np.linspace(system.start, system.end, intervals + 1)
        ),
        np.empty(0),
    )
    sizes = Starts(system).sizes
    times = []
    for _ in range(3):
        run = Run()
        resume(system, run, sizes, mesh, known, rounds=0)
        times.append(run.seconds)
    return len(mesh.states(system)) - 1, statistics.median(times), peak_megabytes()


def meshes(_repeats: int) -> str:
    rows = []
    for name in _MESHED:
        log(f"{name}: meshes")
        few, many = (in_fresh_process(_on_mesh, name, intervals) for intervals in (300, 3000))
        rows.append(
            [
                name,
                f"{few[0]}, {many[0]}",
                f"{few[1]:.2f}, {many[1]:.2f}",
                f"{many[1] / few[1]:.1f}",
                f"{few[2]:.0f}, {many[2]:.0f}",
                f"{many[2] / few[2]:.1f}",
            ]
        )
    return markdown(["problem", "intervals", "seconds", "ratio", "peak MB", "ratio"], rows)


def with_shared_doses(regions: int) -> ocp.Problem:
    problem = linked_regions(regions)
    given = " + ".join(f"v{k}*S{k}" for k in range(regions))
    limit = system_of(problem).initial.sum() / 200
    return ocp.Problem(**problem.to_dict(), constraints={"path": [f"{given} <= {limit}"]})


def _large_model(regions: int, method: str, *, doses: bool = False) -> list[str]:
    started = time.perf_counter()
    problem = linked_regions(regions) if regions else ocp.load(_EXAMPLE)
    if doses:
        problem = with_shared_doses(regions)
    solution = ocp.solve(problem, method=method, time_limit=120)
    return [
        str(len(problem.states)),
        method,
        solution.status,
        f"{time.perf_counter() - started:.1f}",
        f"{peak_megabytes():.0f}",
    ]


def large_model(_repeats: int) -> str:
    rows = []
    for regions, method in itertools.product((0, 10, 38, 100), ("direct", "sweep")):
        log(name := f"{regions} regions" if regions else "sixteen groups")
        rows.append([name, *in_fresh_process(_large_model, regions, method)])
    rows.append(
        [
            "38 regions, shared doses",
            *in_fresh_process(functools.partial(_large_model, 38, "direct", doses=True)),
        ]
    )
    return markdown(["model", "states", "method", "status", "seconds", "peak MB"], rows)


def scenarios(_repeats: int) -> str:
    rows = []
    new = "(1 - u)*beta*S*I/1e6"
    for count, cap in itertools.product((10, 25, 50, 100), (np.inf, 30_000)):
        log(f"{count} scenarios")
        problem = ocp.Problem(
            time={"end": 150},
            parameters={"beta": 0.4},
            uncertainty={"beta": {"values": np.linspace(0.3, 0.5, count)}},
            states={
                "S": {"initial": 998_000, "rate": f"-{new} - v*S"},
                "E": {"initial": 1000, "rate": f"{new} - 0.2*E"},
                "I": {"initial": 1000, "rate": "0.2*E - 0.14*I", "max": cap},
                "R": {"initial": 0, "rate": "0.14*I + v*S"},
            },
            controls={"u": {"min": 0, "max": 0.7}, "v": {"min": 0, "max": 0.01}},
            objective={"running": "I + 3e5*u^2 + 3e8*v^2"},
        )
        found = ocp.robust(problem, time_limit=120)
        rows.append(
            [str(count), "yes" if cap < np.inf else "no", found.status, f"{found.seconds:.1f}"]
        )
    return markdown(["scenarios", "cap", "status", "seconds"], rows)


def commands(repeats: int) -> str:
    papers = paper_names()
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for shown, words, count in (
            ("--help", ["--help"], repeats),
            ("list", ["list"], repeats),
            ("solve ebola", ["solve", "ebola"], repeats),
            ("scan ebola --vary A=100:300:200", ["scan", "ebola", "--vary", "A=100:300:200"], 1),
            ("report (the eight paper problems)", ["report", *papers], 1),
        ):
            log(f"ocp {shown}")
            times = []
            for _ in range(count):
                started = time.perf_counter()
                subprocess.run(
                    [sys.executable, "-m", "ocp", *words],
                    cwd=folder,
                    check=True,
                    capture_output=True,
                )
                times.append(time.perf_counter() - started)
            rows.append([f"`ocp {shown}`", f"{statistics.median(times):.2f}"])
    return markdown(["whole process", "seconds"], rows)
