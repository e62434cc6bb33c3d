"""A made-up country, in which every region exchanges travellers with every other."""

from typing import Any, NamedTuple

import numpy as np

from ocp.model.problem import Problem
from ocp.numerics.compiled import Array

KINDS = ("plain", "weekly", "caps", "linear")
DAYS = 182
RATES = {"beta": 0.35, "sigma": 0.2, "gamma": 0.14}


class Country(NamedTuple):
    """`travel[i, j]` is the share of region i's contacts that are with people of region j."""

    people: Array
    seeded: Array
    travel: Array


def made_up_country(count: int, seed: int = 0) -> Country:
    """Towns of log-normal size on a strip. One contact in twenty is away, by a gravity law, and
    the epidemic starts in the two largest."""
    generator = np.random.default_rng(seed)
    people = generator.lognormal(np.log(1.6e8 / count), 1, count).round()
    places = generator.uniform(0, [5000, 1500], (count, 2))
    pull = people / (50 + np.linalg.norm(places[:, None] - places, axis=-1)) ** 2
    np.fill_diagonal(pull, 0)
    travel = 0.95 * np.eye(count) + 0.05 * pull / pull.sum(axis=1, keepdims=True)
    return Country(people, np.where(people >= np.sort(people)[-2], 2000.0, 1.0), travel)


def country_problem(country: Country, kind: str = "plain") -> Problem:
    """SEIR in each region. The control cuts contacts at a quadratic cost: freely (`plain`), by the
    week (`weekly`), or under a cap on the infected (`caps`). Or it vaccinates, at a `linear`
    cost."""
    vaccinating = kind == "linear"
    contacts = "sum(M[region, j]*I[j]/N[j] for j in region)"
    price = "3*u[j]*S[j]" if vaccinating else "0.3*N[j]*u[j]^2"
    sections: dict[str, Any] = {
        "title": f"{len(country.people)} linked regions, {kind} (made up)",
        "time": {"end": DAYS, "unit": "days"},
        "groups": {"region": len(country.people)},
        "parameters": RATES
        | {
            "N[region]": country.people.tolist(),
            "seeded[region]": country.seeded.tolist(),
            "M[region, region]": country.travel.tolist(),
        },
        "definitions": {
            "new[region]": f"beta*S[region]*{contacts}" + "*(1 - u[region])" * (not vaccinating)
        },
        "states": {
            "S[region]": {
                "initial": "N[region] - 2*seeded[region]",
                "rate": "-new[region]" + " - u[region]*S[region]" * vaccinating,
            },
            "E[region]": {"initial": "seeded[region]", "rate": "new[region] - sigma*E[region]"},
            "I[region]": {"initial": "seeded[region]", "rate": "sigma*E[region] - gamma*I[region]"},
        },
        "controls": {"u[region]": {"min": 0, "max": 0.01 if vaccinating else 0.6}},
        "objective": {"running": f"sum(I[j] + {price} for j in region)"},
    }
    if kind == "weekly":
        sections["controls"]["u[region]"]["hold"] = 7
    if kind == "caps":
        sections["constraints"] = {"path": ["I[region] <= 0.05*N[region]"]}
    return Problem(**sections)
