"""What is known of the estimated parameters beforehand."""

from typing import NamedTuple

import numpy as np

from ocp.errors import InputError
from ocp.model.distributions import Distribution, distribution
from ocp.model.problem import Problem, section_of
from ocp.numerics.compiled import Array


class Penalty(NamedTuple):
    """Minus the log of the priors' density, but for constants; and by each value, its `slopes` and
    `curvatures`."""

    value: float
    slopes: Array
    curvatures: Array


def priors_of(problem: Problem) -> list[Distribution | None]:
    priors: list[Distribution | None] = []
    for name, entry in section_of(problem, "fit")["estimate"].items():
        place = f"fit.estimate.{name}.prior"
        if "values" in entry.get("prior", ()):
            raise InputError(
                f"{place}: cannot be a list of values. Use uniform, normal or lognormal."
            )
        priors.append(distribution(problem, place, entry["prior"]) if "prior" in entry else None)
    return priors


def penalty(priors: list[Distribution | None], values: Array) -> Penalty:
    """The density is that of each value itself, so a log-normal one has the factor 1/x."""
    total = 0.0
    slopes = np.zeros(len(values))
    curvatures = np.zeros(len(values))
    for index, (prior, value) in enumerate(zip(priors, values, strict=True)):
        if prior is None or prior.kind == "uniform":
            continue
        centre, deviation = prior.numbers
        if prior.kind == "normal":
            distance = (value - centre) / deviation
            total += distance**2 / 2
            slopes[index] = distance / deviation
            curvatures[index] = deviation**-2
        else:
            value = max(value, 1e-100 * centre)
            distance = np.log(value / centre) / deviation
            total += distance**2 / 2 + np.log(value / centre)
            slopes[index] = (distance / deviation + 1) / value
            curvatures[index] = (deviation * value) ** -2
    return Penalty(float(total), slopes, curvatures)
