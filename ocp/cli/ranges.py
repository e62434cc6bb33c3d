"""Reading --vary: a range, a list of values, or the two ends for a Latin hypercube."""

import math
import re
import warnings

from ocp import limits
from ocp.cli.options import assignments
from ocp.errors import InputError, ModelWarning
from ocp.language.expression import plain_signs


def ranges(items: list[str], sampled: bool) -> dict[str, list[float]]:
    pairs = assignments("--vary", items, "beta=0.1:0.5:9")
    return {
        name: _values(f"--vary {name}={text}", plain_signs(text), sampled)
        for name, text in pairs.items()
    }


def _values(place: str, text: str, sampled: bool) -> list[float]:
    listed = ":" not in text and not sampled
    parts = re.split(r"\s*[,\s]\s*", text.strip("[] ")) if listed else text.split(":")
    try:
        numbers = [float(part) for part in parts]
    except ValueError:
        numbers = []
    if not (
        numbers and all(map(math.isfinite, numbers)) and (listed or len(numbers) == 3 - sampled)
    ):
        form = "LO:HI with --samples" if sampled else "LO:HI:COUNT, or a list such as 0.2,0.3,0.5"
        raise InputError(f"{place}: expected {form}, in plain numbers.")
    if (
        listed
        and re.search(r"(?<![\d.])0,\d+(?![\d.])|,0\d", text)
        and not text.startswith("[")
        and (len(numbers) == 2 or numbers != sorted(set(numbers)) or re.search(r",0\d", text))
    ):
        raise InputError(
            f"{place}: a comma may be a decimal mark here. Write decimals with a point, or "
            f"the list in brackets: [0,5]."
        )
    return numbers if listed or sampled else _range(place, *numbers)


def _range(place: str, low: float, high: float, count: float) -> list[float]:
    """MATLAB writes first:step:last, which often passes for ours."""
    steps = (count - low) / high if high else 0
    stepped = steps >= 1 and math.isclose(steps, round(steps))
    remedy = (
        f" If it is MATLAB's first:step:last, write {low:g}:{count:g}:{int(steps + 1e-9) + 1}."
        * (1 <= steps < limits.SCAN_POINTS)
    )
    if not (count.is_integer() and 1 <= count <= limits.SCAN_POINTS):
        raise InputError(
            f"{place}: expected LO:HI:COUNT, with a whole COUNT from 1 to "
            f"{limits.SCAN_POINTS}.{remedy}"
        )
    if (count == 1) != (low == high) or (stepped and high < low):
        raise InputError(
            f"{place}: is read as LO:HI:COUNT, or {count:g} point{'s' * (count > 1)} from "
            f"{low:g} to {high:g}, which is hardly meant.{remedy or ' Give the values as a list.'}"
        )
    if stepped and high != 1:
        warnings.warn(
            f"{place}: is read as {count:g} points from {low:g} to {high:g}.{remedy}",
            ModelWarning,
            stacklevel=2,
        )
    return [float(f"{low + (high - low) * k / max(count - 1, 1):.15g}") for k in range(int(count))]
