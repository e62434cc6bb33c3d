"""No status depends on rounding: moving every number by parts in 1e12 changes nothing."""

import re

import numpy as np
import pytest
from helpers import DATA, expected

import ocp

MODELS = [entry.name for entry in ocp.catalogue()]
MODELS += [
    DATA / "hard" / f"{entry.get('case', name)}.toml" for name, entry in expected("hard").items()
]


def moved(problem, seed):
    """Each rate is scaled, as many models write their numbers in place."""
    generator = np.random.default_rng(seed)
    document = problem.to_dict()
    for entry in document["states"].values():
        entry["rate"] = f"({entry['rate']})*{1 + 3e-12 * generator.uniform(-1, 1)!r}"
    return ocp.Problem(**document)


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS, ids=lambda name: re.sub(r".*/|\.toml", "", str(name)))
def test_the_status_does_not_depend_on_rounding(name):
    solution = ocp.solve(moved(ocp.load(name), seed=0))
    assert solution.status == "optimal", solution.message


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.parametrize("name", ["fed-batch", "penicillin", "hiv-adams", "seir-cap-linear"])
def test_nor_where_j_lies_in_a_flat_valley(name, seed):
    solution = ocp.solve(moved(ocp.load(DATA / "hard" / f"{name}.toml"), seed))
    assert solution.status == "optimal", solution.message
