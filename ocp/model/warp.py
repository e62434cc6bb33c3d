"""Times that are chosen, as fixed breaks in a time that stretches.

Each chosen time keeps its nominal place. Real time is the solver's plus a hat function about that
place, whose height is how far the time has moved. So the equations are smooth in the decision, and
no solver need move a break (the time-scaling transformation of Lee, Teo, Rehbock and Jennings).
"""

import casadi as ca
import numpy as np

from ocp.model.translation import Translator
from ocp.numerics.compiled import column


class Warp:
    """`anchors` are further parameters: for each of the `times`, whether it may move, and its
    place between the breaks on either side."""

    def __init__(self, translator: Translator) -> None:
        self.times = _distinct(translator.timings)
        self.nominal = translator.at_nominal(self.times)
        count = self.times.numel()
        moves, left, place, right = (
            ca.SX.sym(name, count) for name in ("moves", "left", "place", "right")
        )
        self.anchors = ca.vertcat(moves, left, place, right)
        t = translator.t
        inside = translator.inside
        height = moves * (self.times - place)
        rising = height * (inside > left) * (inside < place) / (place - left)
        falling = height * (inside >= place) * (inside < right) / (right - place)
        self.real_time = t + ca.sum1(rising * (t - left) + falling * (right - t))
        self.stretch = 1 + ca.sum1(rising - falling)

        def moved(time: ca.SX) -> ca.SX:
            return ca.substitute(self.real_time, ca.vertcat(t, inside), ca.vertcat(time, time))

        # No chosen time may pass a neighbour: each of these stays at or above zero.
        self.room = [
            moves[k] * (moved(side[k]) - self.times[k]) / (side[k] - place[k]) + 1 - moves[k]
            for k in range(count)
            for side in (left, right)
        ]


def _distinct(times: list[ca.SX]) -> ca.SX:
    """One of each, however it is written: told by their values at arbitrary numbers."""
    whole = column(times)
    symbols = column(ca.symvar(whole))
    values = ca.Function("times", [symbols], [whole])(
        np.random.default_rng(0).uniform(1, 2, symbols.numel())
    )
    _, first = np.unique(values.full().ravel().round(10), return_index=True)
    return whole[sorted(first.tolist())]
