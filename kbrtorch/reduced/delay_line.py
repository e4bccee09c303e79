"""Inputs on their way through a dead time, for loops that give one at a time."""

from __future__ import annotations

import bisect
import copy
import itertools
import math
from collections.abc import Sequence

import numpy as np

BLUR = 1e-3  # of a step: an arrival this near to its start or end counts as there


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

    def arrivals(self, time: float, u: np.ndarray, duration: float) -> list[tuple[np.ndarray, float]]:
        """What arrives while u is held from `time` on, and for how long each."""
        line, blur, edges = self.after(time, u), BLUR * duration, [0.0]
        for edge in sorted(sent + delay - time for sent in line._times for delay in set(self._delays)):
            edges += [edge] if edges[-1] + blur < edge < duration - blur else []
        spans = itertools.pairwise([*edges, duration])
        return [(line.arriving(time + (begin + end) / 2), end - begin) for begin, end in spans]
