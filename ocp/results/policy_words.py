"""A policy in words."""

from collections.abc import Mapping

import numpy as np

from ocp.dynamics.timeline import instants, merge
from ocp.model.system import System
from ocp.numerics.piecewise import Piecewise, lobatto_nodes
from ocp.results.solution import Arc


def _course(policy: Piecewise, control: int, arc: Arc) -> str:
    """What a control does between its bounds: "falling from 0.17 to 0"."""
    edges = merge(np.array([arc.start, arc.end]), policy.edges, spacing=1e-7)
    values = policy.select([control])(*instants(edges, lobatto_nodes(9))).ravel()
    low = values.min()
    high = values.max()
    first = values[0]
    last = values[-1]

    def shown(value: float) -> str:
        return f"{value:.3g}" if abs(value) > 1e-3 * np.abs(values).max() else "0"

    if shown(low) == shown(high):
        return f"at {shown(high)}"
    slack = 0.02 * (high - low)
    turns = [f"up to {shown(high)}"] * bool(high > max(first, last) + slack)
    turns += [f"down to {shown(low)}"] * bool(low < min(first, last) - slack)
    if not turns:
        return f"{'rising' if last > first else 'falling'} from {shown(first)} to {shown(last)}"
    order = 1 if values.argmax() < values.argmin() else -1
    return f"going from {shown(first)} {' and '.join(turns[::order])} and on to {shown(last)}"


def describe_arcs(system: System, policy: Piecewise, arcs: list[list[Arc]]) -> str:
    """The policy in words: "u at its maximum until t = 9.602, then 0"."""
    sentences = []
    for control, course in enumerate(arcs[: system.decisions.start]):
        lower = system.lower[control]
        upper = system.upper[control]
        words = {
            "minimum": "0" if lower == 0 else "at its minimum",
            "maximum": "at its maximum",
            "singular": "on a singular arc",
            "constrained": "following a constraint",
        }
        if np.isfinite(system.max_change[control]):
            del words["constrained"]
        doings = [words.get(arc.kind) or _course(policy, control, arc) for arc in course]
        # Years such as 2021.35 need more digits than days counted from 0.
        digits = 4 + int(
            np.log10(max(abs(course[-1].end) / (course[-1].end - course[0].start), 1)) + 0.5
        )
        phrases = [
            f"{doing} until t = {arc.end:.{digits}g}"
            for doing, arc in zip(doings, course[:-1], strict=False)
        ]
        phrases.append(doings[-1] + " throughout" * (len(course) == 1 and course[0].kind in words))
        if len(phrases) > 7:
            phrases[5:-1] = [f"{len(phrases) - 6} more arcs"]
        text = ", then ".join(phrases)
        text = f"fixed at {lower:g}" if lower == upper else text
        if np.isfinite(system.hold[control]):
            text += f" (changing every {system.hold[control]:g})"
        sentences.append(f"{course[0].control} {'at ' if text.startswith('0') else ''}{text}")
    chosen = list(zip(system.equations.control_names, policy.final, strict=True))[system.decisions]
    del chosen[len(chosen) - len(system.equations.extremes) :]
    return "; ".join([*sentences, *(f"{name} = {value:.6g}" for name, value in chosen)])


def describe_policy(
    system: System, policy: Piecewise, arcs: list[list[Arc]], decisions: Mapping[str, float]
) -> str:
    """The controls, and then the decisions that the system holds as parameters."""
    chosen = (f"{name} = {value:.6g}" for name, value in decisions.items())
    return "; ".join(filter(None, [describe_arcs(system, policy, arcs), *chosen]))
