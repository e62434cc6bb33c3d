"""From several starts to the distinct optima of the likelihood."""

from collections.abc import Callable, Sequence

import numpy as np

from ocp.fitting.descent import Descended, descend
from ocp.fitting.likelihood import Evaluation, Likelihood
from ocp.fitting.valleys import follow_valley
from ocp.numerics.compiled import Array

# A start is integrated and descended only this finely.
_TOLERANCE = 1e-6
_GAIN = 1e-3
_MOST_STEPS = 70
# Optima whose likelihoods differ by less are one.
_SAME = 0.02
_ROUGH_PATIENCE = 12
_OPEN_DIRECTIONS = 3
_FEWEST_STARTS = 4


def _default_starts(count: int) -> int:
    return min(4 + 3 * count, 30)


class Search:
    """`optima` holds each one found, the best first, with how many descents ended there."""

    def __init__(self, likelihood: Likelihood, report: Callable[[str], None]) -> None:
        self.likelihood = likelihood
        self.report = report
        self.box = likelihood.scaling.box
        self.optima: list[tuple[Descended, int]] = []
        self.crawls = 0

    def run(self, wanted: int | None, seed: int) -> None:
        count = wanted or _default_starts(len(self.box.low))
        noises = self.likelihood.noises
        starts = self.likelihood.scaling.starts(count, seed)
        rough = ["rough"] * len(noises)
        settled = list[Evaluation]()
        for number, theta in enumerate(starts):
            if not wanted and number >= _FEWEST_STARTS and self.crawls > 1 and self.on_a_ridge:
                break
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

    @property
    def on_a_ridge(self) -> bool:
        """Whether descents crawl, to an optimum with several directions that the data leave open.
        Further starts would only end elsewhere on it."""
        if not (self.crawls and self.optima):
            return False
        curvatures = np.linalg.eigvalsh(self.optima[0][0].point.information)
        return int((curvatures < 1).sum()) >= _OPEN_DIRECTIONS

    def _under(
        self, noises: Sequence[str | None], theta: Array, known: Sequence[Evaluation] = ()
    ) -> Descended:
        objective = self.likelihood.objective(_TOLERANCE, noises)
        start = objective(theta, None)
        if list(noises) != self.likelihood.noises:
            return descend(
                objective, start, self.box, 30 * _GAIN, _MOST_STEPS // 2, known, _ROUGH_PATIENCE
            )
        scaling = self.likelihood.scaling
        found = follow_valley(objective, scaling, start, self.box, _GAIN, _MOST_STEPS, known)
        self.crawls += found.crawling
        return found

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
