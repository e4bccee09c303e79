"""Inputs on their way through a dead time, for loops that give one at a time."""

from __future__ import annotations

import bisect
import copy
import itertools
import math
from collections.abc import Iterable, Sequence

import numpy as np

BLUR = 1e-3  # of a step: an arrival this near to its start or end counts as there

Held = list[tuple[np.ndarray, float]]  # inputs, and for how long each


def split_step(duration: float, arrivals: Iterable[float]) -> list[tuple[float, float]]:
    """The middle and the length of each part of a step, between the times at which an input arrives."""
    edges, blur = [0.0], BLUR * duration
    for edge in sorted(arrivals):
        edges += [edge] if edges[-1] + blur < edge < duration - blur else []
    return [((begin + end) / 2, end - begin) for begin, end in itertools.pairwise([*edges, duration])]


class DelayLine:
    """Before any was sent, the input was `before`. If that is not known, it was like the first."""

    def __init__(self, delays: Sequence[float], before: np.ndarray | None) -> None:
        self._delays = list(delays)
        self._times, self._values = ([], []) if before is None else ([-math.inf], [before])

    def after(self, time: float, u: np.ndarray) -> DelayLine:
        """The line once u has been sent, without what can no longer matter."""
        line, first = copy.copy(self), max(bisect.bisect(self._times, time - max(self._delays)) - 2, 0)
        line._times, line._values = [*self._times[first:], time], [*self._values[first:], u.copy()]
        return line

    def arriving(self, time: float) -> np.ndarray:
        places = (max(bisect.bisect(self._times, time - delay) - 1, 0) for delay in self._delays)
        return np.array([self._values[place][k] for k, place in enumerate(places)])

    def send(self, time: float, u: np.ndarray, duration: float) -> tuple[Held, DelayLine]:
        """What arrives while u is held from `time` on, and the line after that."""
        if not self._delays:
            return [(u, duration)], self
        line = self.after(time, u)
        parts = split_step(duration, (sent + delay - time for sent in line._times for delay in self._delays))
        return [(line.arriving(time + middle), length) for middle, length in parts], line
