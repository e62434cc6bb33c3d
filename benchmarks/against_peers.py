"""Our untuned, verified solve against each peer, untuned and at its best tuning.

Tuning is a search over meshes, starts and bounds whose cost is not counted, and neither is the
simulation that gives a tuned peer its guess and scales. Our time includes reading the model file.
"""

import itertools
import statistics
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import TimeoutError as Overdue
from typing import Any, NamedTuple

import loky
import numpy as np

import ocp
from benchmarks.contest import Answer, Setup, Task, error_of
from benchmarks.peers import PEERS
from benchmarks.table import log, markdown
from ocp.nlp import ipopt

_TARGET = 1e-6
_SOLVE_LIMIT = 20
_SEARCH_SECONDS = {"yapss": 100, "Opti": 60, "GEKKO": 10}
_UNTUNED = {"yapss": Setup(10, 10), "Opti": Setup(60, 3), "GEKKO": Setup(100, 3)}
_MESHES = {
    "yapss": [
        (4, 6),
        (4, 10),
        (10, 4),
        (6, 10),
        (10, 6),
        (10, 10),
        (20, 6),
        (40, 4),
        (20, 10),
        (60, 5),
        (120, 4),
    ],
    "Opti": [
        (10, 3),
        (10, 5),
        (15, 5),
        (30, 3),
        (20, 5),
        (30, 5),
        (60, 3),
        (60, 5),
        (120, 3),
        (120, 5),
    ],
    "GEKKO": [(100, 3), (100, 5), (300, 5), (1000, 4)],
}


class Trial(NamedTuple):
    seconds: float
    error: float
    success: bool = False
    remark: str = ""


def _run_peer(peer: str, name: str, setup: Setup, optimum: float | None) -> Trial:
    task = Task(name, setup)
    started = time.perf_counter()
    try:
        answer: Answer = PEERS[peer](task)
    except NotImplementedError as reason:
        return Trial(0, np.inf, remark=str(reason))
    except Exception:  # Opti and GEKKO raise when they do not converge
        return Trial(time.perf_counter() - started, np.inf, remark="fails")
    seconds = time.perf_counter() - started
    return Trial(seconds, error_of(name, answer, optimum) if optimum else np.nan, answer.success)


def _run_ours(name: str) -> tuple[float, float]:
    """Seconds in all, and inside IPOPT."""
    inside = []
    original = ipopt.Ipopt.solve

    def timed(*arguments: Any) -> Any:
        started = time.perf_counter()
        outcome = original(*arguments)
        inside.append(time.perf_counter() - started)
        return outcome

    ipopt.Ipopt.solve = timed  # type: ignore[method-assign,assignment]
    try:
        started = time.perf_counter()
        ocp.solve(ocp.load(name))
        return time.perf_counter() - started, sum(inside)
    finally:
        ipopt.Ipopt.solve = original  # type: ignore[method-assign]


def _warm_up() -> None:
    warnings.simplefilter("ignore")  # a peer that fails says so in the table
    _run_ours("covid-seir")
    for peer in PEERS:
        _run_peer(peer, "covid-seir", Setup(5, 3, tuned=True), None)


class _Arena:
    """One worker process for everybody, replaced when a contestant overruns the time limit."""

    def __init__(self) -> None:
        self.pool: Any = None

    def run(self, function: Callable[..., Any], *arguments: Any) -> Any:
        if self.pool is None:
            self.pool = loky.ProcessPoolExecutor(1)
            self.pool.submit(_warm_up).result()
        try:
            return self.pool.submit(function, *arguments).result(_SOLVE_LIMIT)
        except (Overdue, loky.BrokenProcessPool):
            self.close()
            return Trial(_SOLVE_LIMIT, np.inf, remark="time limit")

    def close(self) -> None:
        if self.pool:
            self.pool.shutdown(kill_workers=True)
        self.pool = None


def _tunings(peer: str) -> Iterator[list[Setup]]:
    for intervals, degree in _MESHES[peer]:
        choices = itertools.product((True, False), (0.05, 0.5, 0.95), (False, True))
        yield [Setup(intervals, degree, True, *choice) for choice in choices]


def _tune(arena: _Arena, peer: str, name: str, optimum: float) -> tuple[Setup, Trial]:
    """The fastest tuning that reaches the target, from the first two meshes that do; else
    the most accurate."""
    trials: dict[Setup, Trial] = {}
    meshes_that_reach = 0
    for setups in _tunings(peer):
        for setup in setups:
            if sum(trial.seconds for trial in trials.values()) < _SEARCH_SECONDS[peer]:
                trials[setup] = arena.run(_run_peer, peer, name, setup, optimum)
        meshes_that_reach += any(
            trials[setup].error <= _TARGET for setup in setups if setup in trials
        )
        if meshes_that_reach == 2:
            break
    return min(trials.items(), key=lambda item: (max(item[1].error, _TARGET), item[1].seconds))


def _verdict(trial: Trial) -> str:
    if trial.remark:
        return trial.remark
    wrong = " (reports success)" if trial.success and trial.error > 1e-3 else ""
    return f"{trial.error:.0e}{wrong}" if trial.success or trial.error < 1e-3 else "fails"


def measure(names: list[str], repeats: int) -> str:
    arena = _Arena()
    detail = []
    summary = []
    ratios = []
    for name in names:
        optimum = ocp.solve(ocp.load(name), tol=1e-9).objective or np.nan
        ours = ocp.solve(ocp.load(name))
        tuned: dict[str, Setup] = {}
        for peer in PEERS:
            log(f"{name}: tuning {peer}")
            untuned = arena.run(_run_peer, peer, name, _UNTUNED[peer], optimum)
            setup, best = _tune(arena, peer, name, optimum)
            tuned |= {peer: setup} if best.error <= _TARGET else {}
            detail.append(
                [name, peer, _verdict(untuned), _verdict(best), "" if best.remark else str(setup)]
            )
        times: dict[str, list[float]] = {peer: [] for peer in ("ocp", "ipopt", *tuned)}
        for _ in range(repeats):  # interleaved, as a machine's speed drifts
            for key, seconds in zip(("ocp", "ipopt"), arena.run(_run_ours, name), strict=True):
                times[key].append(seconds)
            for peer, setup in tuned.items():
                times[peer].append(arena.run(_run_peer, peer, name, setup, None).seconds)
        median = {key: statistics.median(values) for key, values in times.items()}
        ratios += [min(median[peer] for peer in tuned) / median["ocp"]] if tuned else []
        summary.append(
            [
                name,
                f"{ours.status}, {abs((ours.objective or np.nan) / optimum - 1):.0e}",
                f"{median['ocp']:.3f}",
                f"{median['ipopt'] / median['ocp']:.0%}",
            ]
            + [f"{median[peer]:.3f}" if peer in tuned else "-" for peer in PEERS]
            + [f"{ratios[-1]:.2f}" if tuned else "-"]
        )
    arena.close()
    header = [
        "problem",
        "ocp: status, error",
        "ocp, s",
        "in IPOPT",
        *(f"{peer}, s" for peer in PEERS),
        "best peer / ocp",
    ]
    mean = (
        f"Geometric mean {statistics.geometric_mean(ratios):.2f}, least {min(ratios):.2f}."
        if ratios
        else ""
    )
    return "\n\n".join(
        [
            markdown(header, summary),
            mean,
            markdown(["problem", "peer", "error untuned", "error tuned", "tuning"], detail),
        ]
    )
