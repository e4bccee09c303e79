"""Parameters of a plant: inputs that keep one value in each run, and have other values in other runs."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.stats import qmc
from torch import Tensor

from kbrtorch.model.storage import storable
from kbrtorch.support.arrays import to_numpy

_DECADES = 1.5  # the least that the magnitudes must span for a logarithmic scale
_OVERHANG = 0.08  # of the range at each end. A design's points there are moved to that end
_MARGIN = 0.15  # likewise, beyond which a model holds a parameter


@storable
@dataclass(frozen=True)
class Parameters:
    """Each has a scale, which is linear or else asinh(p/unit). The second is logarithmic beyond the unit.

    Attributes:
        places: among the inputs.
        low, high: the ends of their ranges.
        units: 0 for a linear scale.
    """

    places: Sequence[int]
    low: Sequence[float]
    high: Sequence[float]
    units: Sequence[float]

    @classmethod
    def among(cls, inputs: Tensor) -> Parameters | None:
        """Returns those of `inputs` (runs, T, m), if there are any."""
        is_constant = (inputs == inputs[:, :1]).flatten(0, 1).all(0)
        places = (is_constant & (inputs[:, 0] != inputs[0, 0]).any(0)).nonzero()[:, 0].tolist()
        if not places:
            return None
        values = to_numpy(inputs[:, 0, places])
        return cls(places, values.min(0).tolist(), values.max(0).tolist(), list(map(_unit_of, values.T)))

    def design(self, count: int, seed: int) -> np.ndarray:
        """Returns values (count, k) that fill the ranges evenly, as any first few of them do too."""
        shares = qmc.Halton(len(self.places), seed=int(seed)).random(count)
        return self._at((1 + 2 * _OVERHANG) * shares - _OVERHANG)

    def corners(self, most: int) -> np.ndarray:
        """Returns values (up to `most`, k) at the ends of all ranges. Each second is opposite the last."""
        n_free = min(len(self.places) - 1, (most // 2).bit_length() - 1)
        bits = np.array(list(itertools.product((0, 1), repeat=n_free)), int).reshape(2**n_free, n_free)
        # Beyond the full factorial design, each parameter follows the parity of some of the first ones.
        subsets = sorted(itertools.product((0, 1), repeat=n_free), key=sum)
        half = bits @ np.array(subsets, int).reshape(bits.shape).T % 2
        half = half[:, np.arange(len(self.places)) % len(subsets)]
        return self._at(np.stack([half, 1 - half], 1).reshape(-1, len(self.places)))

    def widened(self) -> Parameters:
        """Returns them with a margin on each one's scale, as new values often lie beyond a few given ones.

        No end comes more than half way to zero, where a loss or a stiffness would vanish.
        """
        low, high = self._on_scale(np.array([[-_MARGIN], [1 + _MARGIN]]))
        low = np.where(np.greater_equal(self.low, 0), np.maximum(low, np.divide(self.low, 2)), low)
        high = np.where(np.less_equal(self.high, 0), np.minimum(high, np.divide(self.high, 2)), high)
        return replace(self, low=low.tolist(), high=high.tolist())

    def are_at_a_corner(self, inputs: Tensor) -> Tensor:
        """Returns a mask (runs,) for `inputs` (runs, T, m)."""
        values = inputs[:, 0, list(self.places)]
        return ((values <= values.new_tensor(self.low)) | (values >= values.new_tensor(self.high))).all(1)

    def for_inputs(self, kept: Sequence[int]) -> Parameters | None:
        """Returns those that are left in a model that has only the `kept` inputs."""
        left = [k for k, place in enumerate(self.places) if place in kept]
        places = [list(kept).index(self.places[k]) for k in left]
        low, high, units = ([each[k] for k in left] for each in (self.low, self.high, self.units))
        return Parameters(places, low, high, units) if left else None

    def fault(self, n_inputs: int) -> str | None:
        """Says what is wrong with parameters that were read from a file, if anything is."""
        are_inputs = all(type(each) is int and 0 <= each < n_inputs for each in self.places)
        have_ranges = len(self.places) == len(self.low) == len(self.high) == len(self.units) > 0
        return None if are_inputs and have_ranges else "have parameters that do not fit the inputs"

    def _at(self, shares: np.ndarray) -> np.ndarray:
        """As `_on_scale`, but within the ranges, and exactly at their ends."""
        within = self._on_scale(shares).clip(self.low, self.high)
        return np.select([shares <= 0, shares >= 1], [np.array(self.low), np.array(self.high)], within)

    def _on_scale(self, shares: np.ndarray) -> np.ndarray:
        """Returns the values (N, k) at those shares of the ranges, each on its own scale."""
        low, high, units = map(np.array, (self.low, self.high, self.units))
        divisors = np.where(units > 0, units, 1)
        first, last = np.arcsinh(low / divisors), np.arcsinh(high / divisors)
        logarithmic = divisors * np.sinh(first + shares * (last - first))
        return np.where(units > 0, logarithmic, low + shares * (high - low))


def _unit_of(values: np.ndarray) -> float:
    """The scale is logarithmic if the `values` span decades, and lie at least as evenly on that scale."""
    magnitudes = abs(values[values != 0])
    if magnitudes.max() < 10**_DECADES * magnitudes.min():
        return 0.0
    unit = float(magnitudes.min()) / 2
    return unit if _unevenness(np.arcsinh(values / unit)) <= _unevenness(values) else 0.0


def _unevenness(values: np.ndarray) -> float:
    distinct = np.unique(values)
    return float(abs((distinct - distinct[0]) / np.ptp(distinct) - np.linspace(0, 1, len(distinct))).mean())
