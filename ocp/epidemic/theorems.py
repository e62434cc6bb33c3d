"""The four theorems that papers state: each is refuted by a counterexample, proved, or left
open."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np
import sympy as sp

from ocp.dynamics.trajectory import SimulationError, constant_policy, simulate_policy
from ocp.epidemic.equilibria import Field
from ocp.epidemic.rest_formulas import rest_formulas
from ocp.epidemic.stability import Equilibrium
from ocp.formulas.exact import ExactModel
from ocp.formulas.prose import Passage, Sentence, in_plain_text
from ocp.formulas.symbolic import TooLargeError, symbol
from ocp.formulas.typesetting import Relation, Typesetter
from ocp.model.transmission import transmission_of
from ocp.numerics.deadline import OutOfTimeError
from ocp.numerics.piecewise import lobatto_nodes
from ocp.proofs import endemic
from ocp.proofs.boundedness import prove_bounded
from ocp.proofs.disease_free import prove_disease_free
from ocp.proofs.long_run import LongRun
from ocp.proofs.positivity import prove_positive
from ocp.proofs.proof import Proof, Setting
from ocp.proofs.signs import NotProvedError

NAMES = ("positive", "bounded", "disease_free_global", "endemic_global")
MOST_STATES = 100
# A simulated state is below zero, and not merely rounded, beyond this share of its largest size.
_CLEARLY = 1e-6


def setting_of(model: ExactModel, field: Field) -> Setting:
    population = transmission_of(field.system).flows.populations
    populations = [
        np.flatnonzero(population == each).tolist() for each in dict.fromkeys(population)
    ]
    return Setting(model, populations, np.flatnonzero(field.counters).tolist())


def tried(prove: Callable[[], Proof]) -> Proof:
    try:
        return prove()
    except NotProvedError as error:
        step = error.step
    except TooLargeError:
        step = Sentence("the formulas are too long for exact algebra")
    except OutOfTimeError:
        step = Sentence("the time for exact algebra ran out")
    return Proof(None, "", [], [Sentence("Not proved: {step}.", step=step)])


class Theorems:
    """An `obstacle` is something in the model that none of the arguments takes."""

    def __init__(
        self,
        model: ExactModel,
        field: Field,
        infected: list[int],
        equilibria: Sequence[Equilibrium],
        obstacle: Sentence | None,
    ) -> None:
        self.model = model
        self.field = field
        self.infected = [model.states[k] for k in infected]
        self.equilibria = [each for each in equilibria if not each.negative]
        self.obstacle = obstacle
        self.setting: Setting | None = None

    def all(self, typesetter: Typesetter) -> dict[str, Proof]:
        tries = (self._positive, self._bounded, self._disease_free, self._endemic)
        attempts = [self._obstructed] * len(NAMES) if self.obstacle else tries
        proofs = dict(zip(NAMES, map(tried, attempts), strict=True))
        return {
            name: dataclasses.replace(
                proof, argument=in_plain_text([*proof._statement, *proof._steps], typesetter)
            )
            for name, proof in proofs.items()
        }

    def _obstructed(self) -> Proof:
        raise NotProvedError("{step}", step=self.obstacle)

    def _established(self) -> Setting:
        if self.setting is None:
            raise NotProvedError(
                "the argument needs states that are never negative, which was not shown"
            )
        return self.setting

    def _positive(self) -> Proof:
        try:
            if self.field.n > MOST_STATES:
                raise NotProvedError("proofs are tried for up to {count} states", count=MOST_STATES)
            setting = setting_of(self.model, self.field)
            proof = prove_positive(setting)
        except (NotProvedError, TooLargeError):
            if counterexample := self._negative_run():
                return counterexample
            raise
        self.setting = setting
        return proof

    def _negative_run(self) -> Proof | None:
        system = self.field.system
        if system.initial.min() < 0:
            return None
        try:
            states = simulate_policy(system, constant_policy(system, self.field.controls)).states
        except SimulationError:
            return None
        values = states.at(lobatto_nodes(5))[..., : len(self.model.states)]
        depth = values / (np.abs(values).max(axis=(0, 1)) + 1e-3 * self.field.size)
        if depth.min() > -_CLEARLY:
            return None
        piece, node, state = np.unravel_index(depth.argmin(), depth.shape)
        time = states.edges[piece] + lobatto_nodes(5)[node] * np.diff(states.edges)[piece]
        run = Sentence(
            "Simulated from the model's own start, {state} reaches {value} at time {time}.",
            state=self.model.states[state],
            value=float(values[piece, node, state]),
            time=float(time),
        )
        return Proof(False, "", [Sentence("A state does become negative.")], [run])

    def _bounded(self) -> Proof:
        return prove_bounded(self._established())

    def _of_kind(self, kind: str) -> list[Equilibrium]:
        return [each for each in self.equilibria if each.kind == kind]

    def _disease_free(self) -> Proof:
        if not (free := self._of_kind("disease-free")):
            raise NotProvedError("no disease-free equilibrium was found")
        denial = Sentence("The disease-free equilibrium is not globally stable.")
        return _refuted(denial, free[0], self._of_kind("endemic")) or prove_disease_free(
            self._established(), self.infected
        )

    def _endemic(self) -> Proof:
        if not (found := self._of_kind("endemic")):
            raise NotProvedError("no endemic equilibrium was found")
        first, *others = sorted(found, key=lambda each: not each.stable)
        # Strains that are absent stay absent, so an equilibrium without one refutes nothing.
        rivals = [each for each in others if all(each.state[x.name] > 0 for x in self.infected)]
        rivals += [each for each in self._of_kind("disease-free") if each.stable]
        denial = Sentence("The endemic equilibrium is not globally stable.")
        if refuted := _refuted(denial, first, rivals):
            return refuted
        long_run = LongRun(self._established())
        if len(long_run.rates) > endemic.MOST_STATES:
            raise NotProvedError(
                "a Volterra function is sought for up to {count} states", count=endemic.MOST_STATES
            )
        equations = [
            *long_run.rates.values(),
            *(cap.total - cap.bound for cap in long_run.conserved),
        ]
        guess = {x: first.state[x.name] for x in long_run.rates}
        point = rest_formulas(self.model, list(map(self.model.numeric, equations)), guess)
        if point is None or not all(value.is_Rational for value in point.values()):
            raise NotProvedError("the equilibrium could not be written in exact fractions")
        return endemic.prove_endemic(long_run, self.infected, point)


def _refuted(denial: Sentence, equilibrium: Equilibrium, rivals: list[Equilibrium]) -> Proof | None:
    steps: Passage
    if equilibrium.stable is False:
        growth = max(value.real for value in equilibrium.eigenvalues)
        steps = [
            Sentence(
                "It is unstable: an eigenvalue there has the real part {growth}, so solutions "
                "that start near it move away.",
                growth=growth,
            )
        ]
    elif rivals:
        values = list(rivals[0].state.items())[:8]
        point = tuple(
            Relation(symbol(name), sp.Float(f"{value:.6g}", 15)) for name, value in values
        )
        steps = [
            Sentence(
                "Solutions can also stay at another equilibrium, at which {point}.", point=point
            )
        ]
        if rivals[0].stable:
            steps.append(Sentence("That one attracts all starts near it."))
    else:
        return None
    return Proof(False, "", [denial], steps)
