"""Studies that take no optimisation, and the chapter."""

import statistics
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import ocp
from benchmarks.table import markdown


def times(repeats: int) -> str:
    seir = ocp.Problem(
        time={"end": 200},
        parameters={"beta": 0.6, "sigma": 0.3, "gamma": 0.175, "mu": 0.0125},
        states={
            "S": {"initial": 0.99, "rate": "mu - beta*S*I - mu*S"},
            "E": {"initial": 0, "rate": "beta*S*I - (sigma + mu)*E"},
            "I": {"initial": 0.01, "rate": "sigma*E - (gamma + mu)*I"},
            "R": {"initial": 0, "rate": "gamma*I - mu*R"},
        },
    )
    ranges = {name: (value / 2, 2 * value) for name, value in seir.parameters.items()}
    with tempfile.TemporaryDirectory() as folder:
        runs: dict[str, Callable[[], object]] = {
            "`analyze` of an SEIR model, with its proofs": lambda: ocp.analyze(seir),
            "`scan --of R0` of it, at 1,000 points": lambda: ocp.scan(
                seir, ranges, of="R0", samples=1000
            ),
            "`solve fractional-sir`": lambda: ocp.solve(ocp.load("fractional-sir")),
            "`report diphtheria`, as LaTeX": lambda: ocp.write_report(
                "diphtheria", Path(folder, "r.tex")
            ),
        }
        rows = [
            [name, f"{statistics.median(_timed(run) for _ in range(repeats)):.2f}"]
            for name, run in runs.items()
        ]
    return markdown(["study", "seconds"], rows)


def _timed(run: Callable[[], object]) -> float:
    started = time.perf_counter()
    run()
    return time.perf_counter() - started
