"""Seeded planning questions that mix any three features, and an oracle that shares no code with
ocp.

Run as a script, `python tests/questions.py FIRST COUNT` prints every verdict but "ok", and the
counts.
"""

import random
import sys
from collections import Counter

import numpy as np
from scipy.optimize import minimize

import ocp

FEATURES = [
    "decision",
    "chosen time",
    "event",
    "hold",
    "levels",
    "max_change",
    "peak",
    "series",
    "groups",
    "delay",
    "path",
    "integral",
    "final",
    "free end",
    "maximise",
]
END, PERIOD, STEPS, KNOTS, MOST = 80, 16, 240, 9, 0.6
# The oracle's steps are good to about a tenth of this.
CLOSE = 2e-3
SEASON = ([0, 25, 55, 80], [1.0, 1.25, 0.8, 1.0])


class Question:
    """An SIR model with distancing u. A plan is the scalars, then the control's values: one for
    each period if it is held, and otherwise changes to a given control at a few knots."""

    def __init__(self, seed):
        draw = random.Random(seed)
        self.has = set(draw.sample(FEATURES, 3))
        self.beta = round(draw.uniform(0.3, 0.5), 3)
        self.gamma = round(draw.uniform(0.12, 0.2), 3)
        self.weight = round(draw.uniform(0.1, 1), 3)
        self.tau = round(draw.uniform(1.5, 5), 2)
        self.day = round(draw.uniform(8, 40), 1)
        self.contacts = np.array([[1.0, 0.4], [0.4, 0.7]] if "groups" in self.has else [[1.0]])
        self.held = bool(self.has & {"hold", "levels"})
        self.change = 0.3 if "levels" in self.has else 0.15 if self.held else 0.02
        ranges = {"decision": (0, 0.5), "chosen time": (1, 45), "free end": (50, END)}
        self.scalars = {name: ends for name, ends in ranges.items() if name in self.has}
        self.count = END // PERIOD if self.held else KNOTS
        self.limits = {}
        # The limits are those that one moderate plan just meets, so each question has an answer.
        moderate = [np.mean(ends) for ends in self.scalars.values()] + [0.3] * self.count
        if "max_change" in self.has and "levels" not in self.has:
            moderate[-self.count] = 0.15 * self.held
            moderate[-self.count + 1] = 0.3 if self.held else 0.15
        _, measures = self.outcomes(np.array([moderate]))
        self.limits = {
            key: float(f"{1.02 * measures[key][0]:.4g}")
            for key in self.has & set(measures) - {"max_change"}
        }

    def model(self):
        has = self.has
        index = "[g]" * ("groups" in has)
        total = "sum({})".format if index else str
        late = f"(t - {self.tau})" * ("delay" in has)
        pressure = f"sum(C[g, j]*I[j]{late} for j in g)" if index else f"I{late}"
        contact = "beta*(1 - u)" + "*season" * ("series" in has)
        contact += "*(1 - 0.4*closed)" * ("chosen time" in has)
        sections = {"parameters": {"beta": self.beta, "gamma": self.gamma}, "time": {"end": END}}
        definitions = {f"new{index}": f"{contact}*S{index}*{pressure}"}
        running = f"{total('I')} + {self.weight}*u^2"
        terminal = "0"
        sign = "-" * ("maximise" in has)
        decisions = {}
        if index:
            sections["groups"] = {"g": 2}
            sections["parameters"]["C[g, g]"] = self.contacts.tolist()
        if "series" in has:
            sections["series"] = {"season": {"times": SEASON[0], "values": SEASON[1]}}
        if "decision" in has:
            decisions["cover"] = {"min": 0, "max": 0.5}
            terminal += " + 10*cover^2"
        if "chosen time" in has:
            decisions["start"] = {"min": 1, "max": 45}
            definitions["closed"] = "step(t - start) - step(t - start - 14)"
            running += " + 0.0004*t*closed"
        if "event" in has:
            sections["events"] = [
                {
                    "at": self.day,
                    "set": {f"S{index}": f"0.85*S{index}"},
                    "cost": f"{sign}0.2*{total('S')}",
                }
            ]
        if "peak" in has:
            terminal += f" + 20*max({total('I')})"
        if "free end" in has:
            sections["time"]["end"] = {"min": 50, "max": END}
            terminal += f" + 60*{total('I')} + 0.01*t"
        control = {"levels": [0, 0.3, MOST]} if "levels" in has else {"min": 0, "max": MOST}
        control |= {"hold": PERIOD} if self.held else {}
        control |= {"max_change": self.change} if "max_change" in has else {}
        written = {
            "path": total("I"),
            "integral": "u",
            "final": f"{len(self.contacts)} - {total('S')}",
        }
        return ocp.Problem(
            **sections,
            decisions=decisions,
            definitions=definitions,
            states={
                f"S{index}": {
                    "initial": "0.99" + "*(1 - cover)" * ("decision" in has),
                    "rate": f"-new{index}",
                },
                f"I{index}": {"initial": 0.01, "rate": f"new{index} - gamma*I{index}"},
            },
            controls={"u": control},
            objective={
                "running": f"{sign}({running})",
                "terminal": f"{sign}({terminal})",
                "sense": "maximize" if sign else "minimize",
            },
            constraints={
                kind: [f"{written[kind]} <= {limit}"] for kind, limit in self.limits.items()
            },
        )

    def _control(self, values, times, base):
        if self.held:
            period = np.minimum(times // PERIOD, self.count - 1).astype(int)
            return np.take_along_axis(values, period, axis=1)
        knots = np.linspace(0, END, KNOTS)
        change = np.array(
            [np.interp(row, knots, plan) for row, plan in zip(times, values, strict=True)]
        )
        return np.clip(change + (base(times) if base else 0), 0, MOST)

    def outcomes(self, plans, base=None):
        """The cost of each plan, and what each kind of constraint measures, by RK4."""
        has = self.has
        rows = np.arange(len(plans))
        chosen = dict(zip(self.scalars, plans.T, strict=False))
        cover, start, end = (
            chosen.get(name, np.full(len(plans), absent))
            for name, absent in (("decision", 0), ("chosen time", 2.0 * END), ("free end", END))
        )
        fixed = [*np.linspace(0, END, STEPS + 1), self.day, self.tau]
        edges = np.column_stack([np.tile(fixed, (len(plans), 1)), start, start + 14, end])
        edges = np.sort(np.minimum(edges, end[:, None]), axis=1)
        widths = np.diff(edges)
        middles = edges[:, :-1] + widths / 2
        values = plans[:, len(self.scalars) :]
        u = self._control(values, middles, base)
        closed = (middles > start[:, None]) & (middles < start[:, None] + 14)
        beta = self.beta * (1 - u) * (1 - 0.4 * closed)
        beta *= np.interp(middles, *SEASON) if "series" in has else 1
        cost = (widths * (self.weight * u**2 + 0.0004 * middles * closed)).sum(
            axis=1
        ) + 10 * cover**2
        s = np.outer(0.99 * (1 - cover), np.ones(len(self.contacts)))
        infected = np.full((edges.shape[1], *s.shape), 0.01)
        back = np.array([np.interp(row - self.tau, row, np.arange(len(row))) for row in edges])

        def delayed(k):
            whole = back[:, k].astype(int)
            part = (back[:, k] - whole)[:, None]
            return (1 - part) * infected[whole, rows] + part * infected[whole + 1, rows]

        waiting = np.full(len(plans), "event" in has)
        for k in range(widths.shape[1]):
            today = waiting & (edges[:, k] >= self.day)
            cost += today * 0.2 * s.sum(axis=1)
            s = s * (1 - 0.15 * today[:, None])
            waiting &= ~today
            h = widths[:, [k]]
            before, after = (delayed(k), delayed(k + 1)) if "delay" in has else (None, None)
            y = np.array([s, infected[k], 0 * s])
            slopes = []
            for share in (0, 0.5, 0.5, 1):
                stage = y + share * h * slopes[-1] if slopes else y
                infectious = stage[1] if before is None else before + share * (after - before)
                new = beta[:, [k]] * stage[0] * (infectious @ self.contacts)
                slopes.append(np.array([-new, new - self.gamma * stage[1], stage[1]]))
            s, infected[k + 1], days = y + h / 6 * (
                slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3]
            )
            cost += days.sum(axis=1)
        peak = infected.sum(axis=2).max(axis=0)
        cost += 20 * peak * ("peak" in has) + (60 * infected[-1].sum(axis=1) + 0.01 * end) * (
            "free end" in has
        )
        if self.held:
            fastest = np.abs(np.diff(values, prepend=0)).max(axis=1)
        else:
            days = np.tile(np.arange(0.0, 51 if "free end" in has else END + 1), (len(plans), 1))
            daily = self._control(values, days, base)
            fastest = np.maximum(np.abs(np.diff(daily)).max(axis=1), 100 * daily[:, 0])
        final = len(self.contacts) - s.sum(axis=1)
        return cost, {
            "path": peak,
            "integral": (widths * u).sum(axis=1),
            "final": final,
            "max_change": fastest,
        }

    def judged(self, plans, base=None):
        """Columns: the cost, then each constraint's excess as a share of its limit."""
        cost, measures = self.outcomes(plans, base)
        limits = self.limits | ({"max_change": self.change} if "max_change" in self.has else {})
        return np.column_stack(
            [cost, *(measures[key] / limit - 1 for key, limit in limits.items())]
        )

    def best_nearby(self, plan, base):
        """The least cost that SLSQP finds from the plan, breaking no constraint more than it
        does."""
        free = len(self.scalars) if "levels" in self.has else len(plan)
        bounds = [
            *self.scalars.values(),
            *[(0, MOST) if self.held else (-MOST, MOST)] * self.count,
        ][:free]
        here = self.judged(plan[None], base)[0]
        allowed = np.append(np.inf, np.maximum(here[1:], 0) + 1e-9)
        spans = np.ptp(np.reshape(bounds, (-1, 2)), axis=1)
        seen = {}

        def linearised(x):
            if x.tobytes() not in seen:
                plans = np.tile(plan, (free + 1, 1))
                plans[:, :free] = (x + 1e-6 * np.eye(free + 1, free, -1)) * spans
                values = self.judged(plans, base) / np.append(here[0], np.ones(len(here) - 1))
                seen[x.tobytes()] = values[0], (values[1:] - values[0]).T / 1e-6
            return seen[x.tobytes()]

        if free:
            limits = {
                "type": "ineq",
                "fun": lambda x: -linearised(x)[0][1:],
                "jac": lambda x: -linearised(x)[1][1:],
            }
            minimize(
                lambda x: linearised(x)[0][0],
                plan[:free] / spans,
                jac=lambda x: linearised(x)[1][0].copy(),
                bounds=np.array(bounds) / spans[:, None],
                constraints=[limits] * (len(here) > 1),
                method="SLSQP",
                options={"maxiter": 6},
            )
        return here[0] * min(
            [1, *(values[0] for values, _ in seen.values() if (values <= allowed).all())]
        )

    def best_at_random(self):
        generator = np.random.default_rng(0)
        scalars = [generator.uniform(*ends, 600) for ends in self.scalars.values()]
        values = generator.uniform(-0.2, 0.8, (600, self.count)).clip(0, MOST)
        if "levels" in self.has:
            values = generator.choice([0, 0.3, MOST], values.shape)
        found = self.judged(np.column_stack([*scalars, values]))
        return found[(found[:, 1:] <= 1e-12).all(axis=1), 0].min(initial=np.inf)


def judge(seed, method="direct", time_limit=20):
    """WRONG: called optimal, and not so. worse: a distant plan is better. short: not optimal."""
    question = Question(seed)
    solution = ocp.solve(question.model(), method=method, time_limit=time_limit)
    if solution.status != "optimal":
        refused = [step.stage for step in solution.route] == ["admission"]
        return "refused" if refused else "short", solution.message
    given = {
        "decision": solution.decisions.get("cover"),
        "chosen time": solution.decisions.get("start"),
        "free end": solution.final_time,
    }
    times = np.linspace(0, solution.final_time, 4001)
    control = solution.to_frame(times)["u"].to_numpy()

    def base(when):
        return np.interp(when, times, control)

    values = base(np.arange(PERIOD / 2, END, PERIOD)) if question.held else np.zeros(KNOTS)
    plan = np.append([given[name] for name in question.scalars], values)
    cost, *excess = question.judged(plan[None], base)[0]
    if abs(cost / abs(solution.objective) - 1) > CLOSE or max(excess, default=0) > CLOSE:
        return "WRONG", f"J = {solution.objective:.6g} costs {cost:.6g}, with excess {excess}"
    if (nearby := question.best_nearby(plan, base)) < cost * (1 - CLOSE):
        return "WRONG", f"J = {cost:.6g}, and SLSQP goes on to {nearby:.6g}"
    if (distant := question.best_at_random()) < cost * (1 - CLOSE):
        return "worse", f"J = {cost:.6g}, for {distant:.6g}"
    return "ok", f"{solution.seconds:.1f} s"


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:3])
    verdicts = Counter()
    for seed in range(first, first + count):
        verdict, detail = judge(seed)
        verdicts[verdict] += 1
        if verdict != "ok":
            print(verdict, seed, sorted(Question(seed).has), detail, flush=True)
    print(dict(verdicts))
