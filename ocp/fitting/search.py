"""From several starts to the distinct optima of the likelihood."""

from collections.abc import Callable, Sequence

import numpy as np

from ocp.fitting.descent import Descended, descend
from ocp.fitting.likelihood import Evaluation, Likelihood
from ocp.numerics.compiled import Array

# A start is integrated and descended only this finely.
_TOLERANCE = 1e-6
_GAIN = 1e-3
_MOST_STEPS = 70
# Optima whose likelihoods differ by less are one.
_SAME = 0.02


def default_starts(count: int) -> int:
    return min(4 + 3 * count, 30)


class Search:
    """`optima` holds each one found, the best first, with how many descents ended there."""

    def __init__(self, likelihood: Likelihood, report: Callable[[str], None]) -> None:
        self.likelihood = likelihood
        self.report = report
        self.box = likelihood.scaling.box
        self.optima: list[tuple[Descended, int]] = []

    def run(self, count: int, seed: int) -> None:
        noises = self.likelihood.noises
        starts = self.likelihood.scaling.starts(count, seed)
        rough = ["rough"] * len(noises)
        settled = list[Evaluation]()
        for number, theta in enumerate(starts):
            self.report(f"start {number + 1} of {count}")
            if number % 3 == 0:
                self._descend(theta)
            # Those that come to a known point on the rough scale would go on as it did.
            if number % 3 or not number:
                found = self._under(rough, theta, settled).point
                if np.isfinite(found.value) and found not in settled:
                    settled.append(found)
                    self._descend(found.theta)
        # With a spread of its own for each series, an optimum can follow one and give up another.
        for index in range(len(noises) if len(noises) > 1 and count > 1 and self.optima else 0):
            self.report(f"starting from the fit without {self.likelihood.data.series[index].name}")
            fewer = [None if other == index else noise for other, noise in enumerate(noises)]
            self._descend(self._under(fewer, self.optima[0][0].point.theta).point.theta)

    def _under(
        self, noises: Sequence[str | None], theta: Array, known: Sequence[Evaluation] = ()
    ) -> Descended:
        objective = self.likelihood.objective(_TOLERANCE, noises)
        own = list(noises) == self.likelihood.noises
        return descend(
            objective,
            objective(theta, None),
            self.box,
            _GAIN if own else 30 * _GAIN,
            _MOST_STEPS if own else _MOST_STEPS // 2,
            known,
        )

    def _descend(self, theta: Array) -> None:
        known = [found.point for found, _ in self.optima if found.gain < _GAIN]
        found = self._under(self.likelihood.noises, theta, known)
        if np.isfinite(found.point.value):
            twins = [
                own for own in self.optima if abs(own[0].point.value - found.point.value) < _SAME
            ]
            best = min([found, *(own for own, _ in twins)], key=lambda own: own.point.value)
            others = [own for own in self.optima if own not in twins]
            self.optima = sorted(
                [*others, (best, 1 + sum(count for _, count in twins))],
                key=lambda own: own[0].point.value,
            )
