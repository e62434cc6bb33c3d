"""A made-up model of any size, against which the methods' times are measured."""

from ocp.model.problem import Problem
from ocp.numerics.quasirandom import quasirandom_points


def linked_regions(count: int) -> Problem:
    """Vaccination against an SEIR epidemic in regions on a ring, each also linked to a far one."""
    people = (2e5 + 1.8e6 * quasirandom_points(count, 1).ravel()).round().tolist()
    definitions = {}
    states = {}
    for k, size in enumerate(people):
        others = " + ".join(
            f"I{j}/{people[j]}" for j in ((k - 1) % count, (k + 1) % count, (7 * k + 3) % count)
        )
        definitions[f"new{k}"] = f"0.35*(0.94*I{k}/{size} + 0.02*({others}))*S{k}"
        seed = 1 if k else 100
        states[f"S{k}"] = {"initial": size - 2 * seed, "rate": f"-new{k} - v{k}*S{k}"}
        states[f"E{k}"] = {"initial": seed, "rate": f"new{k} - 0.2*E{k}"}
        states[f"I{k}"] = {"initial": seed, "rate": f"0.2*E{k} - 0.14*I{k}"}
    return Problem(
        title=f"{count} linked regions",
        time={"end": 180},
        definitions=definitions,
        states=states,
        controls={f"v{k}": {"min": 0, "max": 0.03} for k in range(count)},
        objective={
            "running": " + ".join(f"I{k} + {20 * size}*v{k}^2" for k, size in enumerate(people))
        },
    )
