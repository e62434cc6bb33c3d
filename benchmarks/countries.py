"""Whole countries against a plain shooting script, and the optimisers against one another."""

import contextlib
import itertools
import time
from typing import Any
from unittest import mock

import casadi as ca
import numpy as np

import ocp
from benchmarks.country import KINDS, country_problem, made_up_country
from benchmarks.plain_shooting import PlainShooting
from benchmarks.scaling import in_fresh_process, peak_megabytes, with_shared_doses
from benchmarks.table import log, markdown
from ocp.model.problem import Problem, system_of
from ocp.nlp import ipopt
from ocp.studies.regions import linked_regions
from ocp.wide.admission import is_wide

_LIMIT = 60


def _both(count: int, kind: str) -> list[str]:
    country = made_up_country(count)
    started = time.perf_counter()
    rough = PlainShooting(country, kind).solve()
    script = time.perf_counter() - started
    started = time.perf_counter()
    solution = ocp.solve(country_problem(country, kind), time_limit=300)
    ours = time.perf_counter() - started
    gap = rough / (solution.objective or np.nan) - 1
    sizes = [
        f"{ours:.1f}",
        f"{peak_megabytes():.0f}",
        f"{script:.1f}",
        f"{gap:+.0e}",
        f"{ours / script:.1f}",
    ]
    return [str(count), kind, solution.status, *sizes]


def against_the_script(_repeats: int) -> str:
    rows = []
    for count, kind in itertools.product((38, 100, 514), KINDS):
        log(f"{count} regions, {kind}")
        rows.append(in_fresh_process(_both, count, kind))
    header = [
        "regions",
        "kind",
        "status",
        "seconds",
        "peak MB",
        "script, s",
        "its J against ours",
        "ratio",
    ]
    return markdown(header, rows)


def _delayed(count: int) -> Problem:
    """The vaccine takes a week to protect."""
    sections = linked_regions(count).to_dict()
    for k in range(count):
        sections["states"][f"S{k}"]["rate"] = f"-new{k} - v{k}(t - 7)*S{k}"
    return Problem(**sections)


_MODELS = {
    "38 regions": lambda: linked_regions(38),
    "with shared doses": lambda: with_shared_doses(38),
    "with a delay": lambda: _delayed(38),
}


def _by_ocp(problem: Problem, optimiser: str) -> str:
    exact = ipopt._ipopt_options
    changes: dict[str, Any] = {}
    if optimiser != "shooting, L-BFGS-B":
        changes["ocp.wide.admission.FEWEST_STATES"] = 10**9
    elif not is_wide(system_of(problem)):
        return "does not apply"
    if "IPOPT" in optimiser:
        changes["ocp.nlp.optimiser.WIDE"] = 10**9
    if "limited" in optimiser:
        limited = {"hessian_approximation": "limited-memory", "max_iter": 1000}
        changes["ocp.nlp.ipopt._ipopt_options"] = lambda *given: exact(*given) | limited
    with contextlib.ExitStack() as stack:
        for target, value in changes.items():
            stack.enter_context(mock.patch(target, value))
        solution = ocp.solve(problem, time_limit=_LIMIT)
    return f"{solution.seconds:.1f}" if solution.status == "optimal" else f"not in {_LIMIT}"


def _by_fatrop(problem: Problem, steps: int = 90) -> str:
    """One solve by multiple shooting, from a simulated start. It is neither refined nor
    verified."""
    system = system_of(problem)
    equations = system.equations
    if equations.lags:
        return "does not apply"
    started = time.perf_counter()
    width = system.end / steps
    sizes = np.repeat(system.initial[::3], 3)
    x, u = ca.SX.sym("x", system.n), ca.SX.sym("u", system.m)
    parts = [
        equations.rates / sizes,
        equations.running / sizes.sum(),
        equations.excess("path") / sizes.sum() * 600,
    ]
    flow = ca.Function("flow", [equations.x, equations.u], parts)
    stage, end, cost = x, x, 0
    for reach, weight in zip((0.5, 0.5, 1, 0), (1, 2, 2, 1), strict=True):
        rates, running, _ = flow(stage * sizes, u * system.upper)
        end += width * weight / 6 * rates
        cost += width * weight / 6 * running
        stage = x + width * reach * rates
    step = ca.Function("step", [x, u], [end, cost, flow(x * sizes, u * system.upper)[2]])
    opti = ca.Opti()
    states, controls = [opti.variable(system.n)], []
    for _ in range(steps):
        controls.append(opti.variable(system.m))
        states.append(opti.variable(system.n))
    guess = system.initial / sizes
    total = 0
    for index, (start, control, following) in enumerate(
        zip(states, controls, states[1:], strict=False)
    ):
        reached, cost, excess = step(start, control)
        opti.subject_to(following == reached)
        if not index:
            opti.subject_to(start == guess)
        opti.subject_to(opti.bounded(0, control, 1))
        if excess.numel():
            opti.subject_to(excess <= 0)
        opti.set_initial(start, guess)
        opti.set_initial(control, 0.3)
        guess = step(guess, 0.3)[0]
        total += cost
    opti.set_initial(states[-1], guess)
    opti.minimize(total)
    opti.solver(
        "fatrop",
        {
            "structure_detection": "auto",
            "print_time": False,
            "fatrop": {"print_level": 0, "max_iter": 150},
        },
    )
    try:
        opti.solve()
    except RuntimeError:
        return f"failed in {time.perf_counter() - started:.0f}"
    return f"{time.perf_counter() - started:.1f}"


def _one(model: str, optimiser: str) -> str:
    problem = _MODELS[model]()
    return _by_fatrop(problem) if "Fatrop" in optimiser else _by_ocp(problem, optimiser)


def optimisers(_repeats: int) -> str:
    rows = []
    for optimiser in (
        "shooting, L-BFGS-B",
        "collocation, reduced space",
        "collocation, IPOPT",
        "collocation, IPOPT with limited memory",
        "multiple shooting, Fatrop (one unverified solve)",
    ):
        log(optimiser)
        rows.append([optimiser, *(in_fresh_process(_one, model, optimiser) for model in _MODELS)])
    return markdown(["seconds", *_MODELS], rows)
