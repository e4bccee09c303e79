"""The variants in which the C source is compiled, and the padding that their vectors need."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Build:
    """How the source is compiled."""

    lanes: int = 1  # the numbers in a vector, which the source calls a pack
    across_runs: bool = False  # whether the lanes hold several runs, or else several terms of one run
    fixed_sizes: bool = True  # faster, but each size of model needs its own library
    real: str = "double"
    unknown: int = 0  # how many inputs the filter estimates
    observes: bool = False  # whether measured outputs correct the state, through the model's observer

    @property
    def in_pack(self) -> int:
        return 1 if self.across_runs else self.lanes

    @property
    def dtype(self) -> type[np.floating]:
        return np.float32 if self.real == "float" else np.float64

    @property
    def optimisation(self) -> str:
        """The code for one run is unrolled by hand, and would only compile more slowly at -O3."""
        return "-O3" if self.across_runs else "-O2"

    def padded(self, values: np.ndarray) -> np.ndarray:
        """Appends zeros along the last axis, up to whole packs."""
        return widened(values, self.whole(values.shape[-1]))

    def aligned(self, values: np.ndarray) -> np.ndarray:
        """Returns a flat copy in this build's reals, at an address where a pack can begin."""
        room = np.empty(values.size + self.lanes, self.dtype)
        inside = room[-room.ctypes.data // room.itemsize % self.lanes :][: values.size]
        inside[:] = values.ravel()
        return inside

    def whole(self, count: int) -> int:
        """Rounds `count` up to whole packs."""
        return math.ceil(count / self.in_pack) * self.in_pack


def widened(values: np.ndarray, width: int) -> np.ndarray:
    """Appends zeros along the last axis, up to that width."""
    if values.shape[-1] == width:
        return values
    wide = np.zeros((*values.shape[:-1], width))
    wide[..., : values.shape[-1]] = values
    return wide
