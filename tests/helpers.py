"""Shorthand that the tests share."""

import functools
import tomllib
from pathlib import Path

import pytest

import ocp

DATA = Path(__file__).parent / "data"
OPTIMA = tomllib.loads((DATA / "optima.toml").read_text())
PAPERS = [entry.name for entry in ocp.catalogue() if entry.group == "papers"]


def cases(*groups):
    return [name for name, case in OPTIMA.items() if case["group"] in groups]


def case(name):
    entry = OPTIMA[name]
    return ocp.load(entry.get("case", name)).with_parameters(**entry.get("set", {}))


@functools.cache
def solved(name, method="direct"):
    return ocp.solve(case(name), method=method)


def problem(
    end, states, controls, running=None, terminal=None, *, start=0, sense="min", **sections
):
    """States are (initial, rate) or (initial, rate, other keys); controls (min, max) or a table."""
    return ocp.Problem(
        time={"start": start, "end": end},
        states={
            n: {"initial": s[0], "rate": s[1], **(s[2] if len(s) > 2 else {})}
            for n, s in states.items()
        },
        controls={
            n: c if isinstance(c, dict) else {"min": c[0], "max": c[1]} for n, c in controls.items()
        },
        objective={"running": running, "terminal": terminal, "sense": sense},
        **sections,
    )


def regulator():
    """x' = u from 1, at the cost x^2 + u^2 until t = 1. J = tanh(1), and lambda = 2*tanh(1
    - t)*x."""
    return problem(1, {"x": (1, "u")}, {"u": {}}, "x^2 + u^2")


def edited(name, **changes):
    """A catalogue problem with entries replaced; states__I__max=0.3 sets states.I.max."""
    document = ocp.load(name).to_dict()
    for path, value in changes.items():
        *parents, key = path.split("__")
        functools.reduce(lambda table, part: table.setdefault(part, {}), parents, document)[key] = (
            value
        )
    return ocp.Problem(**document)


def expected(folder):
    return tomllib.loads((DATA / folder / "expected.toml").read_text())


def assert_as_expected(folder, name, method="direct"):
    """Run a case of a folder under tests/data, against the value that the folder gives for it."""
    entry = expected(folder)[name]
    model = ocp.load(DATA / folder / f"{entry.get('case', name)}.toml")
    result = ocp.simulate(model) if "run" in entry else ocp.solve(model, method=method)
    assert getattr(result, "status", "optimal") == "optimal", result.message
    if "at_most" in entry:
        assert result.objective <= entry["at_most"]
    else:
        assert result.objective == pytest.approx(entry["objective"], rel=entry["tolerance"])
    return result


def sir(contact="0.5*(1 - u)", running="I + u^2", control=(0, 0.8), **sections):
    states = {"S": (0.99, f"-{contact}*S*I"), "I": (0.01, f"{contact}*S*I - 0.25*I")}
    return problem(100, states, {"u": control}, running, **sections)
