"""Seeded compartment models whose R0 is known by construction. Nothing here uses `ocp`.

R0 is counted as an epidemiologist would: the infections that one case causes in each stage, times
the chance of reaching that stage.
"""

import collections
import math
import random
import re
from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_ivp

_NAMES = [
    "S",
    "E",
    "I",
    "R",
    "V",
    "Q",
    "D",
    "H",
    "A",
    "X",
    "Y",
    "Z",
    "M",
    "P",
    "T",
    "U",
    "B",
    "C",
    "G",
    "K",
]


class Model(NamedTuple):
    sections: dict
    r0: float
    features: list


class _Builder:
    def __init__(self, seed):
        self.random = random.Random(seed)
        self.rates = collections.defaultdict(list)
        self.initial = {}
        self.parameters = {}
        self.features = []

    def maybe(self, feature, chance):
        if chosen := self.random.random() < chance:
            self.features.append(feature)
        return chosen

    def rate(self, low, high):
        """A new parameter: its name and its value."""
        return self.constant(
            float(f"{math.exp(self.random.uniform(math.log(low), math.log(high))):.3g}")
        )

    def constant(self, value):
        name = f"k{len(self.parameters)}"
        self.parameters[name] = value
        return name, value

    def flow(self, source, target, rate):
        if source:
            self.rates[source].append(f"- {rate}")
        if target:
            self.rates[target].append(f"+ {rate}")

    def sections(self):
        states = list(self.initial)
        self.random.shuffle(states)
        names = dict(zip(states, self.random.sample(_NAMES, len(states)), strict=True))

        def renamed(text):
            return re.sub(r"\b[a-z_]+\d*\b", lambda word: names.get(word[0], word[0]), text)

        return {
            "time": {"end": 100},
            "parameters": self.parameters,
            "states": {
                names[x]: {"initial": self.initial[x], "rate": renamed(" ".join(self.rates[x]))}
                for x in states
            },
        }


def draw(seed):
    b = _Builder(seed)
    size = b.random.choice([1, 1000, 1e6])
    mu, death = b.rate(0.005, 0.05)
    b.flow(None, "s", b.constant(size * death)[0])
    b.initial |= {"s": 0.9 * size, "r": 0}
    hosts = ["s", "r"]
    by_vector = b.maybe("vector", 0.3)
    susceptible = {"s": ("", size)}
    if b.maybe("predator", 0.15):
        attack, attack_rate = b.constant(1 / size)
        starving, starving_rate = b.rate(0.1, 0.3)
        b.initial["hunter"] = 0.01 * size
        b.flow("s", None, f"{attack}*s*hunter")
        b.flow(None, "hunter", f"0.5*{attack}*s*hunter")
        b.flow("hunter", None, f"{starving}*hunter")
        susceptible = {"s": ("", starving_rate / (0.5 * attack_rate))}
    elif b.maybe("vaccine", 0.35):
        nu, uptake = b.rate(0.005, 0.1)
        leak, leaking = b.rate(0.05, 0.6)
        b.initial["shielded"] = 0
        hosts.append("shielded")
        b.flow("s", "shielded", f"{nu}*s")
        share = uptake / (uptake + death)
        susceptible = {
            "s": ("", size * (1 - share)),
            "shielded": (f"{leak}*", leaking * size * share),
        }
    reachable = sum(weight for _, weight in susceptible.values())
    standard = "predator" not in b.features and b.maybe("standard incidence", 0.4)
    per_head = "/TOTAL" if standard else f"/{b.constant(size)[0]}"
    if b.maybe("waning", 0.3):
        b.flow("r", "s", f"{b.rate(0.005, 0.1)[0]}*r")

    numbers = []
    for strain in "ab"[: 1 if by_vector else 1 + b.maybe("strains", 0.3)]:
        stages = [f"{strain}{k}" for k in range(b.random.randint(1, 3))]
        first_infectious = b.random.randrange(len(stages))
        hosts += stages
        b.initial |= dict.fromkeys(stages, 0) | {b.random.choice(stages): 0.01 * size}
        reaching = 1.0
        caused = 0.0
        force = []
        for k, (stage, after) in enumerate(zip(stages, [*stages[1:], "r"], strict=True)):
            onward, leaving = b.rate(0.05, 0.5)
            b.flow(stage, after, f"{onward}*{stage}")
            other = death
            if b.random.random() < 0.25:
                fatal, dying = b.rate(0.005, 0.1)
                b.initial.setdefault("dead", 0)
                b.flow(stage, "dead", f"{fatal}*{stage}")
                other += dying
            if k >= first_infectious:
                beta, transmitting = b.rate(0.04, 0.6)
                force.append(f"{beta}*{stage}")
                caused += reaching * transmitting / (leaving + other)
            reaching *= leaving / (leaving + other)
        pressure = f"({' + '.join(force)})"
        if by_vector:
            caused = _vectors(b, pressure + per_head, caused, size)
            pressure = "carrier"
        elif b.maybe("saturation", 0.25):
            pressure += f"/(1 + {b.constant(3 / size)[0]}*{stages[-1]})"
        for victim, (factor, _) in susceptible.items():
            b.flow(victim, stages[0], f"{factor}{victim}*{pressure}{per_head}")
        numbers.append((caused * reachable / size) ** (0.5 if by_vector else 1))
        if strain == "a" and b.maybe("tracing", 0.25):
            _tracing(b, stages, size)
            hosts.append("isolated")
    for host in hosts:
        b.flow(host, None, f"{mu}*{host}")
    total = f"({' + '.join(hosts)})"
    b.rates = {x: [term.replace("TOTAL", total) for term in terms] for x, terms in b.rates.items()}
    return Model(b.sections(), max(numbers), b.features)


def _vectors(b, pressure, caused, size):
    """Returns the host-to-host number, were every host susceptible."""
    dying, death = b.rate(0.05, 0.2)
    count = size * b.random.choice([0.1, 0.3])
    b.initial |= {"fly": count, "carrier": 0}
    if b.maybe("mating", 0.4):
        # Births b f^2/(f + h) and deaths (d + c f) f balance at the count, which is stable.
        half = b.constant(count / 20)[0]
        crowding = b.constant(death / count)[0]
        b.flow(None, "fly", f"{b.constant(2 * death * 1.05)[0]}*fly^2/(fly + {half})")
        b.flow("fly", None, f"{crowding}*fly^2")
    else:
        b.flow(None, "fly", b.constant(death * count)[0])
    b.flow("fly", None, f"{dying}*fly")
    b.flow("fly", "carrier", f"fly*{pressure}")
    b.flow("carrier", None, f"{dying}*carrier")
    return caused * count / size / death


def _tracing(b, stages, size):
    """Cases are found through the isolated, of whom there are none without disease."""
    kappa = b.constant(2 / size)[0]
    b.initial["isolated"] = 0.001 * size
    for stage in stages:
        b.flow(stage, "isolated", f"{kappa}*isolated*{stage}")
    b.flow("isolated", "r", f"{b.rate(0.05, 0.3)[0]}*isolated")


def long_runs(sections, seed, count, end):
    """From random starts, by SciPy on the text of the rates. Each run is states[time, state]."""
    names = list(sections["states"])
    rates = ", ".join(state["rate"] for state in sections["states"].values()).replace("^", "**")
    code = compile(f"[{rates}]", "rates", "eval")
    size = max(state["initial"] for state in sections["states"].values())
    generator = np.random.default_rng(seed)

    def field(_, x):
        return eval(code, sections["parameters"] | dict(zip(names, x, strict=True)))

    for _ in range(count):
        start = size * 10 ** generator.uniform(-3, 0.5, len(names))
        run = solve_ivp(field, (0, end), start, "LSODA", rtol=1e-9, atol=1e-40 * size)
        yield run.y.T / size
