"""An SEIR model with sixteen age groups, each with its own vaccination rate, built in Python.

The population, contacts and severities are made up, but shaped like real ones.
"""

import math

import ocp


def age_structured(count: int = 16) -> ocp.Problem:
    groups = range(count)
    people = [4e6 * (1 - 0.7 * i / count) for i in groups]
    parameters = {"beta": 0.05, "sigma": 0.2, "gamma": 0.14, "effort": 2000.0}
    definitions, states, controls, costs = {}, {}, {}, []
    for i in groups:
        parameters[f"N{i}"] = people[i]
        parameters[f"severity{i}"] = 0.2 * math.exp(3 * i / count)
        for j in groups:
            # People mix most with their own age, and contacts are reciprocal.
            closeness = 0.4 + 2.5 * math.exp(-abs(i - j))
            parameters[f"c{i}_{j}"] = 10 * closeness * people[j] / sum(people)
        definitions[f"force{i}"] = (
            "beta*(" + " + ".join(f"c{i}_{j}*I{j}/N{j}" for j in groups) + ")"
        )
        states |= {
            f"S{i}": {"initial": f"0.999*N{i}", "rate": f"-force{i}*S{i} - v{i}*S{i}"},
            f"E{i}": {"initial": f"0.0006*N{i}", "rate": f"force{i}*S{i} - sigma*E{i}"},
            f"I{i}": {"initial": f"0.0004*N{i}", "rate": f"sigma*E{i} - gamma*I{i}"},
            f"R{i}": {"initial": 0, "rate": f"gamma*I{i} + v{i}*S{i}"},
        }
        controls[f"v{i}"] = {"min": 0, "max": 0.02}
        costs.append(f"severity{i}*I{i} + effort*N{i}*v{i}^2/10")
    return ocp.Problem(
        title=f"SEIR with {count} age groups",
        time={"end": 180, "unit": "days"},
        parameters=parameters,
        definitions=definitions,
        states=states,
        controls=controls,
        objective={"running": " + ".join(costs)},
        epidemic={"infected": [f"{stage}{i}" for i in groups for stage in "EI"]},
    )


if __name__ == "__main__":
    solution = ocp.solve(age_structured())
    print(solution.status, solution.objective, f"{solution.seconds:.1f} s")
    print(solution.to_frame([0, 30, 60])[["t", "v0", "v8", "v15"]])
