"""The input of one run."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

_JUMP = 1e-6  # of an input's size. The pieces of a smooth signal meet more closely


class Inputs(NamedTuple):
    t: np.ndarray  # (T,)
    u: np.ndarray  # (T, m): at each time, and just after it
    pieces: np.ndarray  # (T − 1, terms, m): on each interval, a polynomial in the share of it that has passed

    def at(self, k: int, time: float) -> np.ndarray:
        """By the polynomial of interval k."""
        if (terms := self.pieces.shape[1]) == 1:
            return self.pieces[k, 0]
        return ((time - self.t[k]) / (self.t[k + 1] - self.t[k])) ** np.arange(terms) @ self.pieces[k]

    def mixed(self, k: int, time: float, smooth: list[int]) -> np.ndarray:
        """As `at`, but only the `smooth` inputs move. A discrete one keeps its sample's value."""
        u = self.u[k].copy()
        u[smooth] = self.at(k, time)[smooth]
        return u

    def slopes(self) -> np.ndarray:
        """(T − 1,): whether the input moves within each interval."""
        return (abs(self.pieces[:, 1:]) > 1e-12 * abs(self.u).max(0)).any((1, 2))

    def jumps(self) -> np.ndarray:
        """(T,): whether it jumps at each time."""
        slack = _JUMP * abs(self.u).max(0) * (self.pieces.shape[1] > 1)
        return np.append(False, (abs(self.pieces.sum(1) - self.u[1:]) > slack).any(1))
